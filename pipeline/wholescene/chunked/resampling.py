"""A raster on another grid."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.statistics.reductions import cell_side
from wholescene.chunked.views import read_compactly
from wholescene.chunked.window import CELL, Shape, Window
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.interpolation import bilinear, block_means, block_percentages, cubic, cubic_taps

_ROUNDING = 0.01
"""Pixel sizes are approximate: three pixels of 0.2001 m should make a block of 0.6 m."""


def blocks_within(metres: float, pixel_size: float) -> int:
    """Return the side of the largest block of pixels that is no wider than so many metres."""
    return max(int(metres / pixel_size + _ROUNDING), 1)


class Resampled(Raster):
    """Bilinear values of (band, y, x). `to_source` is the affine map (a, b, c, d, e, f) of (column, row)."""

    def __init__(self, source: Raster, shape: Shape, to_source: tuple[float, ...]):
        super().__init__(shape, np.float32, source.bands, [source])
        self.to_source = to_source

    def recipe(self) -> Any:
        return self.to_source

    def footprint(self, window: Window) -> Window:
        corners = np.array([(x, y, 1) for x in (window.left, window.right) for y in (window.top, window.bottom)])
        columns, rows = np.reshape(self.to_source, (2, 3)) @ corners.T
        return Window(int(rows.min()), int(columns.min()), int(rows.max()), int(columns.max())).grow(3)

    def compute(self, window: Window, reader: Reader) -> Array:
        around = self.footprint(window)
        source = np.ascontiguousarray(reader.read(self.inputs[0], around))
        return bilinear(source, around.top, around.left, np.array(self.to_source), *window)


class CubicResampled(Resampled):
    """Values by cubic convolution, for grids whose axes are parallel."""

    def compute(self, window: Window, reader: Reader) -> Array:
        around, (across, _, left, _, down, top) = self.footprint(window), self.to_source
        rows, row_weights = cubic_taps(down * (np.arange(window.top, window.bottom) + 0.5) + top)
        columns, column_weights = cubic_taps(across * (np.arange(window.left, window.right) + 0.5) + left)
        source = np.ascontiguousarray(reader.read(self.inputs[0], around))
        return cubic(source, rows - around.top, row_weights, columns - around.left, column_weights)


class _ByBlocks(Raster):
    """One pixel for each `factor` × `factor` block of a raster, which is read in pieces of about `side` pixels."""

    def __init__(self, source: Raster, factor: int, dtype: DTypeLike, side: int):
        super().__init__(Window.whole(source.shape).coarsened(factor).shape, dtype, source.bands, [source])
        self.factor, self.side = factor, side

    @abstractmethod
    def reduced(self, fine: Array) -> Array: ...

    def recipe(self) -> Any:
        return self.factor

    def footprint(self, window: Window) -> Window:
        return window.enlarged(self.factor)

    def compute(self, window: Window, reader: Reader) -> Array:
        values = self.empty(window)
        for part in window.split(max(self.side // self.factor, 1)):
            values[part.within(window)] = self.reduced(self._fine(self.footprint(part), reader.fresh()))
        return values

    def _fine(self, window: Window, reader: Reader) -> Array:
        return reader.read(self.inputs[0], window)


class Coarsened(_ByBlocks):
    """The means of the blocks of (band, y, x), over their pixels with data."""

    def __init__(self, source: Raster, factor: int):
        super().__init__(source, factor, np.float32, CELL)

    def reduced(self, fine: Array) -> Array:
        return block_means(np.ascontiguousarray(fine), self.factor)

    def _fine(self, window: Window, reader: Reader) -> Array:
        return read_compactly(self.inputs[0], window, reader)


class Strided(_ByBlocks):
    """Every `step`-th pixel of a raster."""

    def __init__(self, source: Raster, step: int):
        super().__init__(source, step, source.dtype, cell_side(source))

    def reduced(self, fine: Array) -> Array:
        return strided(fine, self.factor)


def strided(values: Array, step: int, top: int = 0, left: int = 0) -> Array:
    """Return the pixels of a block at (`top`, `left`) that lie on every `step`-th row and column of the scene."""
    return values[..., -top % step :: step, -left % step :: step]


class CoarsenedPercent(_ByBlocks):
    """The rounded means of the blocks of uint8 percentages. A block with any nodata is nodata."""

    def __init__(self, source: Raster, factor: int):
        super().__init__(source, factor, np.uint8, 3 * CELL)

    def footprint(self, window: Window) -> Window:
        return window.enlarged(self.factor).clip(Window.whole(self.inputs[0].shape))

    def reduced(self, fine: Array) -> Array:
        return block_percentages(np.ascontiguousarray(fine), self.factor)


class Enlarged(Raster):
    """A raster with each pixel repeated `factor` times both ways, cut to `shape`."""

    def __init__(self, source: Raster, factor: int, shape: Shape):
        super().__init__(shape, source.dtype, source.bands, [source])
        self.factor = factor

    def recipe(self) -> Any:
        return self.factor

    def footprint(self, window: Window) -> Window:
        return window.coarsened(self.factor)

    def compute(self, window: Window, reader: Reader) -> Array:
        coarse = self.footprint(window)
        values = reader.read(self.inputs[0], coarse).repeat(self.factor, axis=-1).repeat(self.factor, axis=-2)
        return values[window.within(coarse.enlarged(self.factor))]
