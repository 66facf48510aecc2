"""Vectors on top of the map: the user's own and the districts, drawn as tiles."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from PIL import Image, ImageDraw

from wholescene.io.vectors.features import apply_affine, in_pixels, name_of, read_placed
from wholescene.kernels.jit import Array
from wholescene.viewer.map_frame import MapFrame
from wholescene.viewer.pyramids import TILE

COLOURS = ("#ffffff", "#ff8a3d", "#ff6ad5", "#7df9ff", "#c6a0ff")
_POINT_RADIUS = 4
_MOST_FIELDS = 60
_LONGEST_VALUE = 200


class Overlay:
    """`read` returns its features, and their geometries in the map frame."""

    def __init__(self, title: str, colour: str, read: Callable[[], tuple[gpd.GeoDataFrame, Array]]):
        self.title, self.colour, self._read = title, colour, read

    @cached_property
    def _indexed(self) -> tuple[gpd.GeoDataFrame, shapely.STRtree]:
        features, shapes = self._read()
        return features, shapely.STRtree(shapes)

    def described(self) -> dict[str, Any]:
        return {"title": self.title, "step": "Vectors", "colour": self.colour, "is_vector": True}

    def tile(self, level: int, row: int, column: int) -> Array:
        tree, step, margin = self._indexed[1], 2**level, 2 * _POINT_RADIUS
        corner, clip_box = np.array([column, row]) * TILE, np.array([-margin, -margin, TILE + margin, TILE + margin])
        shapes = tree.geometries[tree.query(shapely.box(*(np.tile(corner, 2) + clip_box) * step))]
        parts = shapely.get_parts(shapely.transform(shapes, lambda points: points / step - corner))
        kinds, bounds = shapely.get_dimensions(parts), shapely.bounds(parts).reshape(-1, 4)
        is_tiny = (kinds > 0) & ((bounds[:, 2:] - bounds[:, :2]).max(axis=1) < 2)
        lines = np.concatenate([shapely.boundary(parts[~is_tiny & (kinds == 2)]), parts[~is_tiny & (kinds == 1)]])
        lines = shapely.get_parts(
            shapely.simplify(shapely.clip_by_rect(lines, *clip_box), 0.4, preserve_topology=False)
        )
        paths = [shapely.get_coordinates(line).ravel().tolist() for line in lines]
        draw = ImageDraw.Draw(image := Image.new("RGBA", (TILE, TILE)))
        for colour, width in (("#000000a0", 4), (self.colour, 2)):
            for path in paths:
                draw.line(path, colour, width)
        draw.point(np.unique(bounds[is_tiny, :2].round(), axis=0).ravel().tolist(), self.colour)
        for place in np.unique(bounds[kinds == 0, :2].round(), axis=0):
            draw.ellipse([*place - _POINT_RADIUS, *place + _POINT_RADIUS], self.colour, "black")
        return np.asarray(image)

    def feature_at(self, place: shapely.Point, radius: float) -> dict[str, Any] | None:
        """Describe the smallest feature at a place. Points and lines may be `radius` away."""
        features, tree = self._indexed
        near = tree.query(place.buffer(radius), "intersects")
        near = near[(shapely.area(tree.geometries[near]) == 0) | shapely.intersects(tree.geometries[near], place)]
        if not len(near):
            return None
        index = near[np.argmin(shapely.area(tree.geometries[near]))]
        return described_feature(self.title, features.iloc[index].drop(features.geometry.name), tree.geometries[index])


def vector_overlay(source: Any, colour: str, frame: MapFrame) -> Overlay:
    """Read it now, so that a wrong file is refused before the viewer starts."""
    features, shapes = read_placed(source, frame.extent, "The vectors", only_near=True)
    found = features, apply_affine(shapes, frame.placement(0, frame.extent))
    return Overlay(name_of(source, "Vectors").replace("\\", "/").rpartition("/")[2], colour, lambda: found)


def in_frame(features: gpd.GeoDataFrame, frame: MapFrame) -> tuple[gpd.GeoDataFrame, Array]:
    return features, in_pixels(features, frame.grid)


def described_feature(title: str, row: "pd.Series[Any]", shape: shapely.Geometry) -> dict[str, Any]:
    fields = [(str(name), _as_text(value)) for name, value in row.dropna().items()][:_MOST_FIELDS]
    return {"title": title, "fields": fields, "shape": shapely.geometry.mapping(shape)}


def _as_text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(float(value)) >= 1000 else f"{value:.4g}"
    return str(value)[:_LONGEST_VALUE]
