"""A run's outlines, or those of a job's scenes merged into one table."""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.cluster.hierarchy import DisjointSet

from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.grid import Grid
from wholescene.io.vectors.features import apply_affine, in_pixels
from wholescene.runs.jobs.objects import CUT
from wholescene.runs.single.fingerprints import fingerprint
from wholescene.viewer.scene_layers import SceneLayers
from wholescene.viewer.tools.context import ToolContext
from wholescene.viewer.tools.edits import in_pixel_table, shapes_of
from wholescene.viewer.tools.job_state import read_state, write_state

_GAP = 1.0
"""Pixels. Two pieces of an object, each traced in its own scene, end this near to the scenes' edge."""
_MIN_CONTACT = 3.0
"""Pixels along that edge."""
_MITRED: dict[str, Any] = {"join_style": "mitre"}


def outlines_of(scene_layers: SceneLayers, grid: Grid) -> gpd.GeoDataFrame:
    found = scene_layers.table("outlines")
    table = (
        gpd.GeoDataFrame(columns=["outline", "confidence", "geometry"])
        if found is None
        else in_pixel_table(found, grid)
    )
    return table.rename(columns=lambda name: f"seed_{name}" if name.lower() in ("review", "square") else name)


def outlines_fingerprint(table: gpd.GeoDataFrame) -> str:
    """Fingerprint the outlines. Edits refer to them by number, and so are invalid for another run."""
    return fingerprint(table.outline.tolist(), np.nan_to_num(shapely.area(shapes_of(table))).round().tolist())


class RunOutlines:
    """In a job, each scene's numbers get an offset, which stays when other scenes come and go."""

    def __init__(self, context: ToolContext):
        self.context, self.joined, self._offsets = context, dict[int, int](), dict[str, list[Any]]()
        self._tables = {
            index: outlines_of(context.tile_source.scenes[index], context.scene.grid) for index in context.members
        }
        self.is_shared = (
            context.job_edits is not None and context.edits != context.job_edits / context.scene_layers.name
        )
        self.table = self._tables[context.members[0]]
        self.name = "a job's scenes" if self.is_shared else outlines_fingerprint(self.table)
        self._spans, self._places = {context.members[0]: (0, np.inf)}, dict[int, shapely.Geometry]()
        self._labels_under = cache(self._read_labels)

    def number(self, edited: Iterable[int]) -> None:
        """Merge the scenes' tables under unique numbers. The `edited` numbers keep their outlines."""
        if not self.is_shared:
            return
        edited, self._offsets = np.array(list(edited), int), read_state(self.context, "numbers") or {}
        parts, self._spans, self._places = [], {}, self._stored_places()
        unplaced = edited[~np.isin(edited, list(self._places))]
        highest = max([0, *edited, *(offset + count for offset, count, _ in self._offsets.values())])
        for index, table in self._tables.items():
            scene, name = self.context.tile_source.scenes[index].name, self._fingerprint(index)
            offset, count, known = self._offsets.get(scene, (0, 0, None))
            if known == outlines_fingerprint(table):
                known = self._offsets[scene][2] = name
            if known != name and ((unplaced > offset) & (unplaced <= offset + count)).any():
                raise InputError(
                    f"{self.context.edits} holds the edits of other outlines than those of {scene}. "
                    "Choose another --edits folder."
                )
            if len(table):
                if known != name:
                    offset, count = int(highest), int(table.outline.max())
                    self._offsets[scene], highest = [offset, count, name], offset + count
                self._spans[index] = offset, count
                parts.append(table.assign(outline=table.outline + offset, scene=scene))
        if parts:
            table, settled = pd.concat(parts, ignore_index=True), self._settled(set(edited.tolist()))
            self.joined |= (successors := self._successors(table, settled))
            self.table = self._across_edges(table, settled | successors)

    def _stored_places(self) -> dict[int, shapely.Geometry]:
        """Return the run's outlines that have been edited, as they were then."""
        stored, grid = read_state(self.context, "places") or {"shapes": {}}, self.context.scene.grid
        if not (stored["shapes"] and grid.is_georeferenced):
            return {}
        shapes = gpd.GeoSeries.from_wkt(list(stored["shapes"].values()), crs=stored["crs"])
        return dict(zip(map(int, stored["shapes"]), in_pixels(gpd.GeoDataFrame(geometry=shapes), grid), strict=True))

    def _successors(self, table: gpd.GeoDataFrame, settled: Mapping[int, int]) -> dict[int, int]:
        """Match edits to the outlines that cover their places, where a tile was mapped again with other numbers."""
        shapes, found = shapes_of(table), {}
        tree, present = shapely.STRtree(shapes), {settled.get(number) for number in table.outline}
        for number, place in self._places.items():
            if number in settled and number not in present and len(near := tree.query(place, "intersects")):
                shared = shapely.area(shapely.intersection(shapes[near], place))
                if shared.max() > min(place.area, shapes[best := near[shared.argmax()]].area) / 2:
                    found[int(table.outline[best])] = number
        return {piece: number for piece, number in found.items() if piece not in settled}

    def _fingerprint(self, index: int) -> str:
        """Fingerprint a scene's outlines in its own pixels, since the job's first scene may change."""
        scene_layers = self.context.tile_source.scenes[index]
        if not len(table := self._tables[index]):
            return outlines_fingerprint(table)
        return outlines_fingerprint(outlines_of(scene_layers, scene_layers.grid))

    def _settled(self, edited: set[int]) -> dict[int, int]:
        """Return the merged outline's number for each edited piece. Scenes that are added later change none."""
        if (pairs := read_state(self.context, "joined")) is None:
            return {}
        self.joined = {piece: whole for piece, whole in pairs if whole in edited}
        return {number: number for number in edited} | self.joined

    def save_state(self, edited: Iterable[int]) -> None:
        if self._offsets:
            wholes = set(edited)
            write_state(self.context, "numbers", self._offsets)
            write_state(self.context, "joined", sorted([*pair] for pair in self.joined.items() if pair[1] in wholes))
            self._save_places(wholes)

    def _save_places(self, edited: set[int]) -> None:
        if (grid := self.context.scene.grid).is_georeferenced:
            own = self.table[self.table.outline.isin(edited) & self.table.geometry.notna()]
            self._places |= dict(zip(own.outline.tolist(), shapes_of(own), strict=True))
            shapes = shapely.to_wkt(apply_affine(np.array(list(self._places.values()), object), grid.to_map), -1)
            stored = dict(zip(map(str, self._places), shapes, strict=True))
            write_state(self.context, "places", {"crs": grid.map_crs and grid.map_crs.to_wkt(), "shapes": stored})

    @property
    def highest(self) -> int:
        ends = (offset + count for offset, count, _ in self._offsets.values())
        return int(max([0, *ends, *self.table.outline.nlargest(1)]) if len(self.table) else max([0, *ends]))

    def from_scene(self, index: int, number: int) -> int | None:
        """Return the number in the merged table of one of a scene's own outlines."""
        if number not in self._tables[index].outline.to_numpy():
            return None
        return self.joined.get(own := number + self._spans[index][0], own)

    def labels(self, numbers: Iterable[int]) -> dict[int, list[int]]:
        """Return these outlines' labels in each scene's raster layer."""
        chosen = set(map(int, numbers))
        chosen |= {piece for piece, whole in self.joined.items() if whole in chosen}
        labels: dict[int, list[int]] = {index: [] for index in self.context.members}
        labels |= {
            index: sorted(number - offset for number in chosen if 0 < number - offset <= count)
            for index, (offset, count) in self._spans.items()
        }
        for index, label in (pair for number in chosen if CUT in self.table for pair in self._labels_under(number)):
            labels[index].append(label)
        return labels

    def _read_labels(self, number: int) -> list[tuple[int, int]]:
        """Return an outline's (scene, label) in each tile that it reaches into, as each labels its own part."""
        context, found = self.context, []
        for shape in shapes_of(self.table[(self.table.outline == number) & self.table.geometry.notna()]):
            for index in context.under(shape):
                scene_layers = context.tile_source.scenes[index]
                own = apply_affine(shape, ~context.from_member(index))
                part = own.intersection(shapely.box(0, 0, *scene_layers.grid.shape[::-1]))
                for source in (
                    each for (_, name), each in scene_layers.layers.items() if name == "outlines" and part.area >= 1
                ):
                    inside = part.point_on_surface()
                    label = source.read(Window.pixel(int(inside.y), int(inside.x))).item()
                    found += [(index, label)] if label else []
        return found

    def _across_edges(self, table: gpd.GeoDataFrame, settled: Mapping[int, int]) -> gpd.GeoDataFrame:
        """Join the pieces that are each other's best match in a neighbouring scene."""
        shapes, scenes = shapes_of(table).copy(), table.scene.to_numpy()
        edges = shapely.buffer(shapely.boundary(self.context.extents.geometries), _GAP, **_MITRED)
        cut = np.unique(shapely.STRtree(shapes).query(edges, "intersects")[1])
        if CUT in table:  # the other outlines of joined tiles are whole
            cut = cut[table[CUT].to_numpy()[cut] != 0]
        grown = shapely.buffer(shapes[cut], _GAP, **_MITRED)
        first, second = shapely.STRtree(grown).query(grown, "intersects")
        contact = shapely.area(shapely.intersection(grown[first], grown[second])) / (2 * _GAP)
        pairs = pd.DataFrame(
            {"own": cut[first], "other": cut[second], "scene": scenes[cut[second]], "contact": contact}
        )
        wholes = np.array([settled.get(number, 0) for number in table.outline])
        pairs = pairs[(scenes[pairs.own] != pairs.scene) & (pairs.contact >= _MIN_CONTACT)]
        pairs = pairs[wholes[pairs.own] == wholes[pairs.other]]
        best = pairs.sort_values("contact", kind="stable").drop_duplicates(["own", "scene"], keep="last")
        matches, parent = set(zip(best.own, best.other, strict=True)), DisjointSet(cut.tolist())
        for own, other in matches & {pair[::-1] for pair in matches}:
            parent.merge(own, other)
        table = table.assign(outline=np.where(wholes > 0, wholes, table.outline))
        confidence, dropped = table.confidence.to_numpy(float).copy(), []
        for kept, *others in (sorted(each) for each in parent.subsets() if len(each) > 1):
            pieces = shapely.buffer(shapes[[kept, *others]], _GAP, **_MITRED)
            shapes[kept] = shapely.buffer(shapely.union_all(pieces), -_GAP, **_MITRED)
            confidence[kept] = confidence[[kept, *others]].min()
            if not wholes[kept]:
                self.joined |= dict.fromkeys(table.outline[others].tolist(), int(table.outline[kept]))
            dropped += others
        table = table.assign(geometry=shapes, confidence=confidence).drop(dropped)
        return table.drop_duplicates("outline", ignore_index=True)
