"""The map's coordinate frame: the first scene's pixel grid, extended to cover all scenes."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyproj
import shapely
from affine import Affine

from wholescene.chunked.window import Window
from wholescene.io.grid import WGS84, Grid, compose, same_crs
from wholescene.io.imagery.warping import apply_transform
from wholescene.kernels.jit import Array
from wholescene.report.pictures import has_data
from wholescene.viewer.scene_layers import SceneLayers
from wholescene.viewer.sources import Source

_PITCH = 1.05
"""Scenes that are not georeferenced are laid out in rows, at this multiple of their size."""


class MapFrame:
    """`boxes` hold each scene's left, top, right and bottom. One of the `dates` is drawn at a time."""

    def __init__(self, scenes: Sequence[SceneLayers], dates: Mapping[str, str]):
        self.scenes, self.grid = scenes, scenes[0].grid
        stated = [self._stated_box(scene_layers) for scene_layers in scenes] if len(scenes) > 1 else [None]
        self.is_map = all(box is not None for box in stated)
        self.boxes = (
            np.array(stated, float) if self.is_map else _in_rows([scene_layers.grid.shape for scene_layers in scenes])
        )
        self.is_dated = all(each.name in dates for each in scenes) and (self.is_map or len(scenes) == 1)
        self.dates = np.array([dates[each.name] if self.is_dated else "" for each in scenes])

    def _stated_box(self, scene_layers: SceneLayers) -> Array | None:
        """Place a job's scene by its summary, without opening it."""
        summary, first = scene_layers.summary, self.scenes[0].summary
        if not (summary and first):
            return None
        bounds = summary.get("bounds")
        if bounds and summary["crs"] != first["crs"]:
            bounds = first["item"]["bbox"] and summary["item"]["bbox"]
            bounds = bounds and self._from_degrees.transform_bounds(*bounds)
        if not (bounds and first.get("bounds") and np.isfinite(bounds).all()):
            return None
        corners = apply_transform(~self.grid.to_map, np.take(bounds, [0, 0, 2, 2]), np.take(bounds, [1, 3, 1, 3]))
        return np.concatenate([np.min(corners, axis=1), np.max(corners, axis=1)]).round(3)

    @cached_property
    def _from_degrees(self) -> pyproj.Transformer:
        return pyproj.Transformer.from_crs(WGS84, self.grid.map_crs, always_xy=True)

    @cached_property
    def has_overlaps(self) -> bool:
        """Whether a scene hides much of another of its date."""
        shapes = shapely.box(*self.boxes.T)
        centres, under = shapely.STRtree(shapes).query(shapely.centroid(shapes))
        return bool(((centres != under) & (self.dates[centres] == self.dates[under])).any())

    @cached_property
    def extent(self) -> Grid:
        """The first scene's grid, extended to cover all georeferenced scenes."""
        if not self.is_map:
            return self.grid
        (left, top), (right, bottom) = np.floor(self.boxes[:, :2].min(axis=0)), np.ceil(self.boxes[:, 2:].max(axis=0))
        return self.grid.crop(Window(int(top), int(left), int(bottom), int(right)))

    def placement(self, index: int, grid: Grid) -> Affine:
        """Return the transform to the map frame from the pixels of a grid that belongs to a scene."""
        scene_layers = self.scenes[index]
        if not self.is_map:
            own = Affine.translation(*self.boxes[index, :2])
        elif same_crs(scene_layers.grid.map_crs, self.grid.map_crs):
            own = scene_layers.grid.relative_to(self.grid)
        else:
            own = compose(~self.grid.to_map, _nearest_affine(scene_layers.grid, self.grid))
        return compose(own, scene_layers.from_grid(grid))

    def from_frame(self, index: int, grid: Grid, x: Any, y: Any) -> tuple[Array, Array]:
        """Return the column and row, on one of a scene's grids, of a point in the map frame."""
        return apply_transform(~self.placement(index, grid), x, y)

    def under(self, window: Window, top: int) -> list[int]:
        """Return the scenes of the `top` one's date that a window touches, in the order of drawing. It comes last."""
        left, upper, right, lower = self.boxes.T
        touched = (left < window.right) & (right > window.left) & (upper < window.bottom) & (lower > window.top)
        touched &= self.dates == self.dates[min(top, len(self.dates) - 1)]
        return sorted(np.flatnonzero(touched).tolist(), key=lambda index: index == top)

    def window_of(self, index: int) -> Window:
        left, top, right, bottom = self.boxes[index]
        return Window(math.floor(top), math.floor(left), math.ceil(bottom), math.ceil(right))

    def paste(self, values: Array, window: Window, step: int, index: int, source: Source) -> None:
        """Put a source's nearest pixels into `values`, which hold every `step`-th map frame pixel in `window`."""
        part = self.window_of(index).coarsened(step).clip(window)
        to_source = compose(~self.placement(index, source.grid), Affine.scale(step))
        own_step = 2 ** int(math.log2(max(math.sqrt(abs(to_source.determinant)), 1)) + 1e-6)
        rows, columns = (each + 0.5 for each in np.ogrid[part.top : part.bottom, part.left : part.right])
        xs, ys = (np.floor(each / own_step).astype(np.intp) for each in apply_transform(to_source, columns, rows))
        if not (xs.size and ys.size):
            return
        read = Window(int(ys.min()), int(xs.min()), int(ys.max()) + 1, int(xs.max()) + 1)
        picked = source.read(read, own_step)[:, ys - read.top, xs - read.left]
        np.copyto(values[part.within(window)], picked, casting="unsafe", where=has_data(picked))


def _nearest_affine(grid: Grid, other: Grid) -> Affine:
    """Fit an affine transform from a grid's pixels to another's CRS. Over one scene it is nearly exact."""
    rows, columns = (each.ravel() for each in np.meshgrid(*(np.linspace(0, size, 3) for size in grid.shape)))
    moved = pyproj.Transformer.from_crs(grid.map_crs, other.map_crs, always_xy=True)
    places = np.column_stack(moved.transform(*grid.map_coordinates(rows, columns)))
    return Affine(*np.linalg.lstsq(np.column_stack([columns, rows, np.ones(len(rows))]), places)[0].T.ravel())


def _in_rows(shapes: Sequence[tuple[int, int]]) -> Array:
    sizes = np.array(shapes)[:, ::-1]
    places = np.column_stack(np.divmod(np.arange(len(sizes)), math.ceil(math.sqrt(len(sizes))))[::-1])
    corners = places * np.ceil(sizes.max(axis=0) * _PITCH)
    return np.hstack([corners, corners + sizes])
