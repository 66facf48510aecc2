"""A run's outlines with the edits applied: what is shown, and what is saved."""

from itertools import count
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from wholescene.io.outputs.dataset import nested_attribute
from wholescene.io.vectors.attributes import nullable
from wholescene.viewer.tools.context import ToolContext
from wholescene.viewer.tools.edits import Edits, shapes_of, with_row
from wholescene.viewer.tools.job_state import unmerged_folders
from wholescene.viewer.tools.reshaping import beside
from wholescene.viewer.tools.run_outlines import RunOutlines, outlines_fingerprint, outlines_of

DRAWN, ACCEPTED, REJECTED = "drawn", "accepted", "rejected"
_COLUMNS = {
    "seeds": ["outline"],
    "background": [],
    "outlines": ["outline", "review", "confidence", "square"],
    "unsquared": ["outline"],
}


class OutlineTable:
    """An object keeps one `outline` number in the run and in the edits. An edit trims the run's outlines under it."""

    def __init__(self, context: ToolContext):
        self.context, self.found = context, RunOutlines(context)
        self.found.number(
            Edits(context.edits, context.scene.grid, _COLUMNS, self.found.name)["outlines"].outline.dropna()
        )
        records = context.scene_layers.records.values()
        is_square = any(nested_attribute(record.get("settings")).get("square") for record in records)
        self.run = self.found.table.assign(square=is_square)
        self._tree = shapely.STRtree(shapes_of(self.run))
        self.edits = Edits(context.edits, context.scene.grid, _COLUMNS, self.found.name, self._numbered)
        self._trimmed_by: tuple[Any, Any] = None, None
        for index, folder in unmerged_folders(context, "outline"):
            self._merge(index, folder)

    def _merge(self, index: int, folder: Path) -> None:
        """Take over one scene's own edits, with the numbers that they have in the job's list."""
        scene_layers = self.context.tile_source.scenes[index]
        name = outlines_fingerprint(outlines_of(scene_layers, scene_layers.scene.grid))
        own = Edits(folder, self.context.scene.grid, _COLUMNS, name, self._numbered)
        free = count(self._highest(self.edits["outlines"]) + 1)
        numbers = {each: self.found.from_scene(index, each) or next(free) for each in own["outlines"].outline}
        # Both pieces of an object that is now one may have been edited.
        taken = set(self.edits["outlines"].outline)
        numbers = {old: next(free) if new in taken else new for old, new in numbers.items()}
        tables = {
            name: own[name].assign(outline=own[name].outline.map(numbers)) if columns else own[name]
            for name, columns in _COLUMNS.items()
        }
        self.found.save_state(taken | set(numbers.values()))
        self.edits.extend(**tables)

    def _numbered(self, name: str, table: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
        """Give a number to each outline that was drawn or split in a GIS."""
        if name != "outlines":
            return table
        is_new = table.outline.isna() | table.outline.duplicated()
        numbers = table.outline.mask(is_new, self._highest(table) + is_new.cumsum()).astype(int)
        square = table.square.isin([True, "True"])
        return table.assign(
            outline=numbers, review=table.review.fillna(DRAWN), confidence=table.confidence.astype(float), square=square
        )

    def _highest(self, edited: gpd.GeoDataFrame) -> int:
        return int(max([self.found.highest, *edited.outline.dropna()]))

    @property
    def next_number(self) -> int:
        return self._highest(self.edited) + 1

    @property
    def edited(self) -> gpd.GeoDataFrame:
        return self.edits["outlines"]

    @property
    def trimmed(self) -> gpd.GeoDataFrame:
        """The run's outlines that edits overlap, with what is left of them, which may be nothing."""
        if self._trimmed_by[0] is not (edited := self.edited):
            shapes = shapes_of(edited)
            near = self.run.iloc[np.unique(self._tree.query(shapes, "intersects")[1])]
            near, tree = near[~near.outline.isin(edited.outline)], shapely.STRtree(shapes)
            left = np.array([beside(each, shapes[tree.query(each)]) for each in near.geometry], object)
            is_changed = np.array([new is not old for new, old in zip(left, near.geometry, strict=True)], bool)
            self._trimmed_by = edited, near.set_geometry(gpd.GeoSeries(left, near.index))[is_changed]
        return self._trimmed_by[1]

    def unreviewed(self, area: shapely.Geometry | None = None) -> gpd.GeoDataFrame:
        """Return those that are left, or only those about an area."""
        run = self.run if area is None else self.run.iloc[np.sort(self._tree.query(area))]
        run, trimmed = run[~run.outline.isin(self.edited.outline)].copy(), self.trimmed
        own = trimmed.index.intersection(run.index)
        run.loc[own, "geometry"] = trimmed.geometry[own]
        return run[run.geometry.notna()]

    def touching(self, area: shapely.Geometry) -> gpd.GeoDataFrame:
        parts = [each[shapely.intersects(shapes_of(each), area)] for each in (self.unreviewed(area), self.edited)]
        return pd.concat([part for part in parts if len(part)] or [self.edited[:0]])

    def row(self, number: int | None) -> Any:
        for table in (self.edited, self.trimmed, self.run):
            if len(rows := table[table.outline == number]):
                return None if rows.geometry.iloc[0] is None else rows.iloc[0]
        return None

    def merged(self) -> gpd.GeoDataFrame:
        """Return all outlines, each with the fields that it has in the run and in the edits."""
        edited, run = self.edited[self.edited.geometry.notna() & (self.edited.review != REJECTED)], self.unreviewed()
        theirs = [name for name in self.run if name == "outline" or name not in edited]
        edited = edited.assign(**nullable(edited.drop(columns=run.columns, errors="ignore")))
        parts = [run, edited.merge(nullable(pd.DataFrame(self.run[theirs])), how="left", on="outline")]
        table = pd.concat([part for part in parts if len(part)] or parts[1:], ignore_index=True).sort_values("outline")
        areas = shapely.area(shapes_of(table)) * self.context.scene.pixel_size**2
        return table.assign(area_m2=areas, review=table.get("review"))

    def shape_in(self, name: str, number: int) -> shapely.Geometry | None:
        return next(iter(shapes_of(self.edits[name])[self.edits[name].outline.to_numpy() == number]), None)

    def without(self, name: str, number: int) -> gpd.GeoDataFrame:
        return self.edits[name][self.edits[name].outline != number]

    def replaced(self, name: str, number: int, shape: Any, **values: Any) -> gpd.GeoDataFrame:
        """Return a table with a new shape for this number. Fields that the user has added stay."""
        table = self.edits[name]
        old: dict[str, Any] = next(
            iter(table[table.outline == number].drop(columns="geometry").dropna(axis=1).to_dict("records")), {}
        )
        changed = with_row(self.without(name, number), shape, **old | {"outline": int(number), **values})
        return changed.sort_values("outline", kind="stable")

    def change(self, **tables: gpd.GeoDataFrame) -> None:
        self.edits.change(**tables)
        if len(self.edited):
            self.found.save_state(self.edited.outline)
