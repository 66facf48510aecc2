"""Vectors on top of the map: the user's own and the districts."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from wholescene.io.vectors.features import apply_affine, in_pixels, name_of, read_in_pixels
from wholescene.kernels.jit import Array
from wholescene.report.numbers import shown
from wholescene.viewer.map_frame import MapFrame

COLOURS = ("#ffffff", "#ff8a3d", "#ff6ad5", "#7df9ff", "#c6a0ff")
_MAX_LINES = 20_000
_FIGURES = re.compile(r"(^|_)(m2?|share|confidence|coverage|score|mean|std|abundance|angle|azimuth)(_|$)")
"""The fields of our own tables that are rounded."""
_MAX_FIELDS = 60
_LONGEST_VALUE = 200


class Overlay:
    """`read` returns its features, and their geometries in the map frame. A table that `is_ours` has our figures."""

    def __init__(
        self, title: str, colour: str, read: Callable[[], tuple[gpd.GeoDataFrame, Array]], *, is_ours: bool = False
    ):
        self.title, self.colour, self._read, self._is_ours = title, colour, read, is_ours

    @cached_property
    def _indexed(self) -> tuple[gpd.GeoDataFrame, shapely.STRtree]:
        features, shapes = self._read()
        return features, shapely.STRtree(shapes)

    def described(self) -> dict[str, Any]:
        return {"title": self.title, "step": "Vectors", "colour": self.colour, "is_vector": True}

    def in_view(self, box: Sequence[float], step: float) -> dict[str, Any]:
        """Return the `lines` and `points` in a box, and a dot for whatever is under two steps wide."""
        tree = self._indexed[1]
        parts = shapely.get_parts(shapely.get_parts(tree.geometries[tree.query(shapely.box(*box))]))
        kinds, bounds = shapely.get_dimensions(parts), shapely.bounds(parts).reshape(-1, 4)
        sizes = np.where(kinds > 0, (bounds[:, 2:] - bounds[:, :2]).max(axis=1), 0)
        is_line = sizes >= max(2 * step, np.sort(sizes)[-_MAX_LINES] if len(sizes) > _MAX_LINES else 0)
        lines = np.concatenate([shapely.boundary(parts[is_line & (kinds == 2)]), parts[is_line & (kinds == 1)]])
        lines = shapely.get_parts(
            shapely.simplify(shapely.clip_by_rect(lines, *box), step / 3, preserve_topology=False)
        )
        return {
            "lines": [shapely.get_coordinates(line).round(3).tolist() for line in lines if not line.is_empty],
            "points": _thinned(bounds[kinds == 0, :2], 4 * step),
            "dots": _thinned(bounds[~is_line & (kinds > 0), :2], 3 * step),
        }

    def feature_at(self, place: shapely.Point, radius: float) -> dict[str, Any] | None:
        """Describe the smallest feature at a place. Points and lines may be `radius` away."""
        features, tree = self._indexed
        near = tree.query(place.buffer(radius), "intersects")
        near = near[(shapely.area(tree.geometries[near]) == 0) | shapely.intersects(tree.geometries[near], place)]
        if not len(near):
            return None
        index = near[np.argmin(shapely.area(tree.geometries[near]))]
        return described_feature(self.title, features.iloc[[index]], tree.geometries[index], is_ours=self._is_ours)


def _thinned(places: Array, side: float) -> list[list[float]]:
    """Keep one place in each square."""
    return list(places[np.unique(places // side, axis=0, return_index=True)[1]].round(3).tolist())


def vector_overlay(source: Any, colour: str, frame: MapFrame) -> Overlay:
    """Read it now, so that a wrong file is refused before the viewer starts."""
    features, shapes = read_in_pixels(source, frame.extent, "The vectors", only_near=True)
    found = features, apply_affine(shapes, frame.placement(0, frame.extent))
    return Overlay(name_of(source, "Vectors").replace("\\", "/").rpartition("/")[2], colour, lambda: found)


def in_frame(features: gpd.GeoDataFrame, frame: MapFrame) -> tuple[gpd.GeoDataFrame, Array]:
    return features, in_pixels(features, frame.grid)


def described_feature(title: str, row: gpd.GeoDataFrame, shape: shapely.Geometry, *, is_ours: bool) -> dict[str, Any]:
    values = ((str(name), row[name].iloc[0]) for name in row.dropna(axis=1) if name != row.geometry.name)
    fields = [(name, shown(value) if is_ours and _FIGURES.search(name) else as_text(value)) for name, value in values]
    return {"title": title, "fields": fields[:_MAX_FIELDS], "shape": shapely.geometry.mapping(shape)}


def as_text(value: Any) -> str:
    """Show a user's value with all its digits."""
    return (
        np.format_float_positional(value, trim="-")
        if isinstance(value, float | np.floating)
        else str(value)[:_LONGEST_VALUE]
    )
