"""Outlines from clicks and strokes, and the review of a run's own."""

from functools import lru_cache, partial
from itertools import count
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from wholescene.errors import InputError
from wholescene.methods.outlines.overlaps import without_overlaps
from wholescene.methods.outlines.seed_window import Outline
from wholescene.viewer.tools.context import Request, ToolContext
from wholescene.viewer.tools.edits import Edits, shapes_of, with_row
from wholescene.viewer.tools.job_state import unmerged_folders
from wholescene.viewer.tools.run_outlines import RunOutlines, outlines_fingerprint, outlines_of
from wholescene.viewer.tools.surroundings import SceneDelineator

DRAWN, ACCEPTED, REJECTED = "drawn", "accepted", "rejected"
_COLUMNS = {"seeds": ["outline"], "background": [], "outlines": ["outline", "review", "confidence", "square"]}
_OWN_FIELDS = {"outline", "geometry", "status", "confidence", "area_m2"}
_LISTED_FIELDS = 8
_CACHED_DELINEATORS = 16


class Outliner:
    """An object keeps one `outline` number in the run and in the edits, where the latest edit wins."""

    ACTIONS = ("open", "close", "draw", "extend", "bar", "square", "accept", "remove", "undo", "review", "save")

    def __init__(self, context: ToolContext):
        self.context, self.found = context, RunOutlines(context)
        self._delineator = lru_cache(_CACHED_DELINEATORS)(partial(SceneDelineator.of, context))
        self._is_warm = False
        self.found.number(
            Edits(context.edits, context.scene.grid, _COLUMNS, self.found.name)["outlines"].outline.dropna()
        )
        self.run, self.tree = self.found.table, shapely.STRtree(shapes_of(self.found.table))
        self.edits = Edits(context.edits, context.scene.grid, _COLUMNS, self.found.name, self._numbered)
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

    def _delineator_at(self, shape: shapely.Geometry) -> SceneDelineator:
        return self._delineator(
            (self.context.under(shape.representative_point()) or self.context.under(shape) or self.context.members)[-1]
        )

    def open(self, request: Request) -> dict[str, Any]:
        """Calibrate the scene and load the kernels, so that the first click is as quick as the rest."""
        if not self._is_warm:
            self._delineate(shapely.Point(np.divide(self.context.scene.grid.shape[::-1], 2)), None, square=True)
            self._is_warm = True
        return self._state(None)

    def close(self, request: Request) -> dict[str, Any]:
        """Show the run's own outlines again."""
        self.context.tile_source.hide({})
        return {}

    def draw(self, request: Request) -> dict[str, Any]:
        """Outline a new object, or redraw the one with the request's number. A click on an outline selects it."""
        mark, number = self.context.mark(request), request.number
        if number is None and not mark.length and len(there := self._current_outlines(mark)):
            return self._state(int(there.outline.iloc[-1]))
        if number is None and mark.length:
            # A stroke on an unreviewed outline of the run replaces it.
            there = self._current_outlines(mark.interpolate(0.5, normalized=True)).outline
            number = next(iter(there[~there.isin(self.edits["outlines"].outline)]), None)
        number = self._highest(self.edits["outlines"]) + 1 if number is None else number
        return self._redraw(number, mark, request.square)

    def extend(self, request: Request) -> dict[str, Any]:
        row = self._chosen(request)
        seed = shapely.union(self._seed_of(row), self.context.mark(request))
        return self._redraw(row.outline, seed, request.square)

    def bar(self, request: Request) -> dict[str, Any]:
        """Mark background, and redraw the outline under the mark, or else the chosen one."""
        mark = self.context.mark(request)
        background, under = with_row(self.edits["background"], mark), self._current_outlines(mark)
        if request.number is None and not len(under):
            self.edits.change(background=background)
            return self._state(None)
        is_chosen = not len(under) or request.number in under.outline.to_numpy()
        row = self._chosen(request) if is_chosen else under.iloc[-1]
        return self._redraw(row.outline, self._seed_of(row), request.square, background)

    def square(self, request: Request) -> dict[str, Any]:
        row, seeds = self._chosen(request), self.edits["seeds"]
        if (seeds.outline == row.outline).any() or not request.square:
            return self._redraw(row.outline, self._seed_of(row), request.square)
        shape = self._delineator_at(row.geometry).squared(row.geometry)
        self.edits.change(outlines=self._with(row.outline, shape, DRAWN, row.confidence, square=True))
        return self._state(row.outline)

    def accept(self, request: Request) -> dict[str, Any]:
        row = self._chosen(request)
        if row.outline not in self.edits["outlines"].outline.to_numpy():
            self.edits.change(outlines=self._with(row.outline, row.geometry, ACCEPTED, row.confidence, square=False))
        return self.review(request)

    def remove(self, request: Request) -> dict[str, Any]:
        number = self._chosen(request).outline
        seeds, outlines = (self._without(name, number) for name in ("seeds", "outlines"))
        if is_the_runs := number in self.run.outline.to_numpy():
            outlines = self._with(number, None, REJECTED, np.nan, square=False)
        self.edits.change(seeds=seeds, outlines=outlines)
        return self.review(request) if is_the_runs else self._state(None)

    def undo(self, request: Request) -> dict[str, Any]:
        self.edits.undo()
        return self._state(request.number)

    def review(self, request: Request) -> dict[str, Any]:
        """Select the least confident unreviewed outline, or the one after the request's."""
        order = self.run.sort_values("confidence", kind="stable").outline.to_numpy()
        order = np.roll(order, -1 - np.argmax(order == request.number)) if request.number in order else order
        return self._state(next(iter(order[np.isin(order, self._unreviewed().outline)]), None)) | {"go": True}

    def save(self, request: Request) -> dict[str, Any]:
        """Write the run's outlines and the edits as one file. Where they overlap, the edits take precedence."""
        edited = self.edits["outlines"].set_index("outline")
        merged = edited.combine_first(self.run.set_index("outline")) if len(self.run) else edited
        merged = gpd.GeoDataFrame(merged[(merged.review != REJECTED) & merged.geometry.notna()].reset_index())
        if not len(merged):
            raise InputError("There is no outline to save yet.")
        shapes, is_edited = shapes_of(merged).copy(), merged.review.notna().to_numpy()
        near = np.unique(shapely.STRtree(shapes).query(shapes[is_edited])[1])
        shapes[near] = without_overlaps(shapes[near], 1.0 * is_edited[near], shapes[near])
        merged = merged.assign(geometry=shapes, area_m2=shapely.area(shapes) * self.context.scene.pixel_size**2)
        path = self.edits.export("all_outlines", merged.infer_objects())
        return self._state(request.number) | {"message": f"Saved {len(merged):,} in {path}"}

    def _redraw(
        self, number: int, seed: shapely.Geometry, square: bool, background: gpd.GeoDataFrame | None = None
    ) -> dict[str, Any]:
        shape, confidence = self._delineate(seed, number, square=square, background=background)
        others = shapes_of(self._without("outlines", number))
        shapes = np.append(others[shapely.intersects(others, shape)], np.array([shape], object))
        shape = without_overlaps(shapes, -np.arange(len(shapes)), shapes)[-1]
        if shape is None:
            raise InputError("No outline was found there: it has no data, or belongs to another outline.")
        self.edits.change(
            seeds=self._replaced("seeds", number, seed),
            outlines=self._with(number, shape, DRAWN, round(confidence, 4), square=square),
            **({} if background is None else {"background": background}),
        )
        return self._state(number)

    def _delineate(
        self, seed: shapely.Geometry, number: int | None, *, square: bool, background: gpd.GeoDataFrame | None = None
    ) -> Outline:
        delineator = self._delineator_at(seed)
        near = self._current_outlines(seed.buffer(delineator.reach))
        other_seeds = np.array([self._seed_of(row) for row in near[near.outline != number].itertuples()], object)
        excluded = shapes_of(self.edits["background"] if background is None else background)
        return delineator.draw(seed, other_seeds, excluded, square=square)

    def _current_outlines(self, area: shapely.Geometry) -> gpd.GeoDataFrame:
        """Return the outlines that touch an area, with the edits applied."""
        edited, run = self.edits["outlines"], self.run.iloc[self.tree.query(area, predicate="intersects")]
        parts = [run[~run.outline.isin(edited.outline)], edited[shapely.intersects(shapes_of(edited), area)]]
        return pd.concat([part for part in parts if len(part)] or [edited[:0]])

    def _unreviewed(self) -> gpd.GeoDataFrame:
        return self.run[self.run.geometry.notna() & ~self.run.outline.isin(self.edits["outlines"].outline)]

    def _row(self, number: int | None) -> Any:
        for table in (self.edits["outlines"], self.run):
            if len(rows := table[table.outline == number]):
                return None if rows.geometry.iloc[0] is None else rows.iloc[0]
        return None

    def _chosen(self, request: Request) -> Any:
        if (row := self._row(request.number)) is None:
            raise InputError("Choose an outline first, by clicking on it.")
        return row

    def _seed_of(self, row: Any) -> shapely.Geometry:
        seeds = self.edits["seeds"]
        return (
            next(iter(shapes_of(seeds)[seeds.outline.to_numpy() == row.outline]), None)
            or row.geometry.point_on_surface()
        )

    def _without(self, name: str, number: int) -> gpd.GeoDataFrame:
        return self.edits[name][self.edits[name].outline != number]

    def _with(self, number: int, shape: Any, review: str, confidence: float, *, square: bool) -> gpd.GeoDataFrame:
        return self._replaced("outlines", number, shape, review=review, confidence=float(confidence), square=square)

    def _replaced(self, name: str, number: int, shape: Any, **values: Any) -> gpd.GeoDataFrame:
        """Return a table with a new shape for this number. Fields that the user has added stay."""
        table = self.edits[name]
        old: dict[str, Any] = next(
            iter(table[table.outline == number].drop(columns="geometry").dropna(axis=1).to_dict("records")), {}
        )
        changed = with_row(self._without(name, number), shape, **old | {"outline": int(number), **values})
        return changed.sort_values("outline", kind="stable")

    def _state(self, number: int | None) -> dict[str, Any]:
        context, edited = self.context, self.edits["outlines"]
        context.tile_source.hide(self.found.labels(edited.outline))
        if len(edited):
            self.found.save_state(edited.outline)
        return {
            "outlines": [
                {"review": row.review, "shape": context.in_frame(row.geometry)}
                for row in edited.itertuples()
                if row.geometry
            ],
            **{
                name: list(map(context.in_frame, self.edits[name].geometry.dropna()))
                for name in ("seeds", "background")
            },
            "chosen": self._described(row) if (row := self._row(number)) is not None else None,
            "waiting": len(self._unreviewed()),
            "reviewable": int(self.run.geometry.notna().sum()),
            "can_undo": self.edits.can_undo,
            "folder": str(context.edits),
        }

    def _described(self, row: Any) -> dict[str, Any]:
        own = self.run[self.run.outline == row.outline]
        names = [name for name in own if name not in _OWN_FIELDS][:_LISTED_FIELDS] if len(own) else []
        fields = [
            ("Area", f"{row.geometry.area * self.context.scene.pixel_size**2:,.0f} m²"),
            ("Confidence", f"{row.confidence:.2f}"),
            *((str(name), str(own[name].iloc[0])) for name in names),
        ]
        shape = self.context.in_frame(row.geometry)
        return {"number": int(row.outline), "shape": shape, "square": bool(row.get("square", False)), "fields": fields}
