"""A run's outlines, or those of a job's scenes merged into one table."""

from collections.abc import Iterable, Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.cluster.hierarchy import DisjointSet

from wholescene.errors import InputError
from wholescene.io.grid import Grid
from wholescene.runs.jobs.objects import CUT
from wholescene.runs.single.fingerprints import fingerprint
from wholescene.viewer.scene_layers import SceneLayers
from wholescene.viewer.tools.context import ToolContext
from wholescene.viewer.tools.edits import in_pixel_table, shapes_of
from wholescene.viewer.tools.job_state import read_state, write_state

_GAP = 1.0
"""Pixels. Two pieces of an object, each traced in its own scene, end this near to the scenes' edge."""
_LEAST_CONTACT = 3.0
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
        self._spans = {context.members[0]: (0, np.inf)}

    def number(self, edited: Iterable[int]) -> None:
        """Merge the scenes' tables under unique numbers. The `edited` numbers keep their outlines."""
        if not self.is_shared:
            return
        edited, self._offsets = np.array(list(edited), int), read_state(self.context, "numbers") or {}
        parts, self._spans = [], {}
        highest = max([0, *edited, *(offset + count for offset, count, _ in self._offsets.values())])
        for index, table in self._tables.items():
            scene, name = self.context.tile_source.scenes[index].name, self._fingerprint(index)
            offset, count, known = self._offsets.get(scene, (0, 0, None))
            if known == outlines_fingerprint(table):
                known = self._offsets[scene][2] = name
            if known != name and ((edited > offset) & (edited <= offset + count)).any():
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
            self.table = self._across_edges(pd.concat(parts, ignore_index=True), self._settled(set(edited.tolist())))

    def _fingerprint(self, index: int) -> str:
        """In the scene's own pixels, since the job's first scene may change."""
        scene_layers = self.context.tile_source.scenes[index]
        if not len(table := self._tables[index]):
            return outlines_fingerprint(table)
        return outlines_fingerprint(outlines_of(scene_layers, scene_layers.grid))

    def _settled(self, edited: set[int]) -> dict[int, int]:
        """Return the whole of each piece that an edit applies to. A scene that is added later joins none of them."""
        if (pairs := read_state(self.context, "joined")) is None:
            return {}
        self.joined = {piece: whole for piece, whole in pairs if whole in edited}
        return {number: number for number in edited} | self.joined

    def save_state(self, edited: Iterable[int]) -> None:
        if self._offsets:
            wholes = set(edited)
            write_state(self.context, "numbers", self._offsets)
            write_state(self.context, "joined", sorted([*pair] for pair in self.joined.items() if pair[1] in wholes))

    @property
    def highest(self) -> int:
        ends = (offset + count for offset, count, _ in self._offsets.values())
        return int(max([0, *ends, *self.table.outline.nlargest(1)]) if len(self.table) else max([0, *ends]))

    def from_scene(self, index: int, number: int) -> int | None:
        """Return the number in the merged table of one of a scene's own outlines."""
        if number not in self._tables[index].outline.to_numpy():
            return None
        return self.joined.get(own := number + self._spans[index][0], own)

    def labels(self, numbers: Iterable[int]) -> dict[tuple[int, str], list[int]]:
        """Return these outlines' labels in each scene's raster layer."""
        chosen = set(map(int, numbers))
        chosen |= {piece for piece, whole in self.joined.items() if whole in chosen}
        return {
            (index, "outlines"): sorted(number - offset for number in chosen if 0 < number - offset <= count)
            for index, (offset, count) in self._spans.items()
        }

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
        pairs = pairs[(scenes[pairs.own] != pairs.scene) & (pairs.contact >= _LEAST_CONTACT)]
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
