"""Geometries as a lazy raster."""

from functools import cached_property
from typing import Any

import numpy as np
import shapely
from affine import Affine
from numpy.typing import DTypeLike
from rasterio.features import rasterize

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import Shape, Window
from wholescene.kernels.jit import Array


class Burned(Raster):
    """Each geometry's value on the pixels whose centres it covers, and zero elsewhere. Later ones win."""

    is_sparse, gap_value = True, 0

    def __init__(self, shape: Shape, geometries: Array, values: Array, dtype: DTypeLike = np.uint8):
        super().__init__(shape, dtype, None)
        self.geometries, self.values = geometries, np.asarray(values)

    def recipe(self) -> Any:
        return shapely.to_wkb(self.geometries, hex=True), self.values

    @cached_property
    def _bounds(self) -> Array:
        return shapely.bounds(self.geometries)

    def near(self, window: Window) -> Array:
        """Return the indices of the geometries whose bounds touch `window`."""
        left, top, right, bottom = self._bounds.T
        return np.flatnonzero(
            (left <= window.right) & (right >= window.left) & (top <= window.bottom) & (bottom >= window.top)
        )

    def may_have_data(self, window: Window) -> bool:
        box = shapely.box(window.left, window.top, window.right, window.bottom)
        return any(box.intersects(each) for each in self.geometries[self.near(window)])

    def compute(self, window: Window, reader: Reader) -> Array:
        near = self.near(window)
        return burn(self.geometries[near], self.values[near], window, self.dtype)


def burn(geometries: Any, values: Any, window: Window, dtype: DTypeLike) -> Array:
    """Rasterise geometries in pixel coordinates over a window."""
    shapes = [
        (shape, int(value)) for shape, value in zip(geometries, values, strict=True) if shape and not shape.is_empty
    ]
    if not shapes:
        return np.zeros(window.shape, dtype)
    return rasterize(shapes, window.shape, transform=Affine.translation(window.left, window.top), dtype=dtype)


def bounding_window(geometries: Any) -> Window:
    """Return the pixels under the bounds of geometries in pixel coordinates."""
    left, top, right, bottom = np.round(shapely.total_bounds(geometries), 4)
    top, left = int(np.floor(top)), int(np.floor(left))
    return Window(top, left, max(int(np.ceil(bottom)), top + 1), max(int(np.ceil(right)), left + 1))
