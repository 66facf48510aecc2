"""Any raster on another grid, in any CRS."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
import shapely
from affine import Affine

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import CHUNK, Window
from wholescene.io.grid import Grid, same_crs
from wholescene.kernels.jit import Array

_LATTICE = 64
"""Pixels between the points that are projected exactly. These are fixed to the scene, so chunks leave no seams."""
_POINTS_PER_SIDE = 8
_INTERPOLATED_PIECE = 256


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def apply_transform(affine: Affine, xs: Any, ys: Any) -> tuple[Array, Array]:
    """Apply a transform. A row of x and a column of y keep their shapes, unless it rotates them."""
    a, b, c, d, e, f = affine[:6]
    return a * xs + (b * ys if b else 0) + c, (d * xs if d else 0) + e * ys + f


def between_grids(source: Grid, target: Grid, columns: Any, rows: Any) -> tuple[Array, Array]:
    """Return the columns and rows on `target` of places on `source`."""
    if same_crs(source.map_crs, target.map_crs):
        return apply_transform(source.relative_to(target), columns, rows)
    assert source.map_crs and target.map_crs
    projection = _transformer(source.map_crs.to_wkt(), target.map_crs.to_wkt())
    with np.errstate(invalid="ignore"):
        return apply_transform(~target.to_map, *projection.transform(*source.map_coordinates(rows, columns)))


def extent_on(source: Grid, target: Grid) -> shapely.Geometry:
    """Return the outline of one grid in the pixels of another. It is empty beyond the reach of a projection."""
    outline = shapely.box(0, 0, *source.shape[::-1]).segmentize(max(source.shape) / _POINTS_PER_SIDE)
    places = np.column_stack(between_grids(source, target, *shapely.get_coordinates(outline).T))
    return shapely.make_valid(shapely.Polygon(places)) if np.isfinite(places).all() else shapely.Polygon()


class Warped(Raster):
    """The nearest pixels of a raster that lies on the grid `own`, with nodata beyond it."""

    def __init__(self, source: Raster, own: Grid, grid: Grid):
        super().__init__(grid.shape, source.dtype, source.bands, [source])
        self.own, self.grid = own, grid
        self.is_affine = same_crs(own.map_crs, grid.map_crs)
        zoom = math.sqrt(math.prod(grid.shape) / max(extent_on(grid, own).area, 1e-9))
        self.piece = int(np.clip(CHUNK * zoom, 16, CHUNK))

    def recipe(self) -> Any:
        return [(tuple(each.to_map), str(each.map_crs)) for each in (self.own, self.grid)]

    def _places(self, rows: Array, columns: Array) -> list[Array]:
        """Return the source's columns and rows under the centres of these rows and columns."""
        return [np.floor(each).astype(np.intp) for each in self._positions(rows, columns)]

    def _positions(self, rows: Array, columns: Array) -> list[Array]:
        if self.is_affine:
            places = between_grids(self.grid, self.own, columns[None] + 0.5, rows[:, None] + 0.5)
        else:
            (down, lower), (across, further) = (np.divmod((each + 0.5) / _LATTICE, 1) for each in (rows, columns))
            ys, xs = (np.arange(each[0], each[-1] + 2) * _LATTICE for each in (down, across))
            down, across = ((each - each[0]).astype(np.intp) for each in (down, across))

            def interpolated(exact: Array) -> Array:
                exact = np.where(np.isfinite(exact), exact, -1.0)
                exact = exact[down] + (exact[down + 1] - exact[down]) * lower[:, None]
                return exact[:, across] + (exact[:, across + 1] - exact[:, across]) * further

            first, second = map(interpolated, between_grids(self.grid, self.own, *np.meshgrid(xs, ys)))
            places = first, second
        ends = self.own.shape[::-1]
        return [np.clip(each, -1, end) for each, end in zip(places, ends, strict=True)]

    def displacement(self) -> Array:
        """Return the mean (columns, rows) by which taking the nearest pixel moves the source."""
        places = np.array([np.arange(_LATTICE) + side // 2 + 0.5 for side in self.shape[::-1]])
        centres = (np.floor(each) + 0.5 for each in between_grids(self.grid, self.own, *places))
        return np.nan_to_num(np.mean(places - between_grids(self.own, self.grid, *centres), axis=1))

    def footprint(self, window: Window) -> Window:
        rows, columns = (np.linspace(start, stop - 1, 17) for start, stop in (window[::2], window[1::2]))
        return _around(*self._places(rows, columns)).grow(2)

    def compute(self, window: Window, reader: Reader) -> Array:
        values = self.empty(window)
        for part in window.split(self.piece):
            xs, ys = self._places(np.arange(part.top, part.bottom), np.arange(part.left, part.right))
            around = _around(xs, ys)
            source, xs, ys = reader.fresh().read(self.inputs[0], around), xs - around.left, ys - around.top
            is_aligned = len(xs) == ys.shape[1] == 1
            values[part.within(window)] = (
                source.take(ys[:, 0], -2).take(xs[0], -1) if is_aligned else source[..., ys, xs]
            )
        return values


class Interpolated(Warped):
    """Bilinear resampling of floats, from the neighbours that have data. It is NaN where the nearest pixel is."""

    def compute(self, window: Window, reader: Reader) -> Array:
        values = self.empty(window)
        for part in window.split(min(self.piece, _INTERPOLATED_PIECE)):
            xs, ys = self._positions(np.arange(part.top, part.bottom), np.arange(part.left, part.right))
            (left, across), (top, down) = (np.divmod(each - 0.5, 1) for each in (xs, ys))
            around = _around(left, top).grow(1)
            source = reader.fresh().read(self.inputs[0], around)
            left, top = left.astype(np.intp) - around.left, top.astype(np.intp) - around.top
            total, weights = np.zeros((2, *values[part.within(window)].shape))
            for row, column in np.ndindex(2, 2):
                corner = source[..., top + row, left + column]
                weight = (down if row else 1 - down) * (across if column else 1 - across) * ~np.isnan(corner)
                total, weights = total + weight * np.nan_to_num(corner), weights + weight
            nearest = source[..., top + (down >= 0.5), left + (across >= 0.5)]
            values[part.within(window)] = total / np.where(np.isnan(nearest), np.nan, weights)
        return values


def _around(xs: Array, ys: Array) -> Window:
    return Window(int(ys.min()), int(xs.min()), int(ys.max()) + 1, int(xs.max()) + 1)
