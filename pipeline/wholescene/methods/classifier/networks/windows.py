"""Sliding-window inference. The windows are fixed to the scene, and blended where they overlap."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from PIL import Image

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array


@dataclass(frozen=True)
class Axis:
    """Windows of `side` along an axis of `length`, which share `overlap`. The last is moved back, to end with it."""

    length: int
    side: int
    overlap: int

    @property
    def step(self) -> int:
        return self.side - self.overlap

    @property
    def count(self) -> int:
        return 1 - (self.side - self.length) // self.step

    def start(self, index: int) -> int:
        return min(index * self.step, self.length - self.side)

    def over(self, start: int, stop: int) -> range:
        """Return the windows that touch these pixels."""
        last = self.count if stop > self.length - self.side else (stop - 1) // self.step + 1
        return range(max((start - self.side) // self.step + 1, 0), last)

    def weights(self) -> Array:
        inside = np.minimum(np.arange(self.side), np.arange(self.side)[::-1]) + 0.5
        return np.square(np.minimum(inside / max(self.overlap, 1), 1)).astype(np.float32)


class Windows(Raster):
    """What `predict(values, shape)` gives for every window, side by side.

    A pixel of a window is `factor` pixels of the `source`, of which `predict` gets `margin` more on each side.
    """

    has_wide_halo = True

    def __init__(
        self,
        source: Raster,
        axes: Sequence[Axis],
        predict: Callable[[Array, Sequence[int]], Array],
        bands: int,
        dtype: DTypeLike,
        factor: int = 1,
        margin: int = 0,
    ):
        rows, columns = (axis.count * axis.side for axis in axes)
        super().__init__((rows, columns), dtype, bands, [source])
        self.axes, self.predict, self.factor, self.margin = axes, predict, factor, margin

    def recipe(self) -> Any:
        return self.axes, self.predict, self.factor, self.margin

    def footprint(self, window: Window) -> Window:
        down, across = self.axes
        top, left = down.start(window.top // down.side), across.start(window.left // across.side)
        bottom, right = (
            axis.start((end - 1) // axis.side) + axis.side for axis, end in zip(self.axes, window[2:], strict=True)
        )
        return Window(top, left, bottom, right).enlarged(self.factor).grow(self.margin)

    def compute(self, window: Window, reader: Reader) -> Array:
        found, (height, width) = np.zeros_like(self.empty(window)), (axis.side for axis in self.axes)
        aligned = Window(window.top // height * height, window.left // width * width, *window[2:])
        for corner in aligned.split((height, width)):
            own = Window(0, 0, height, width).shift(corner.top, corner.left)
            values, part = reader.fresh().read(self.inputs[0], self.footprint(own)), own.clip(window)
            if not np.isnan(values[0]).all():
                found[part.within(window)] = self.predict(values, own.shape)[part.within(own)]
        return found


class Blended(Raster):
    """The mosaic of the windows, feathered where they overlap."""

    def __init__(self, windows: Raster, axes: Sequence[Axis]):
        super().__init__((axes[0].length, axes[1].length), np.float32, windows.bands, [windows])
        self.axes = axes

    def recipe(self) -> Any:
        return self.axes

    def _under(self, window: Window) -> tuple[range, range]:
        return self.axes[0].over(window.top, window.bottom), self.axes[1].over(window.left, window.right)

    def footprint(self, window: Window) -> Window:
        (rows, columns), (height, width) = self._under(window), (axis.side for axis in self.axes)
        return Window(rows.start * height, columns.start * width, rows.stop * height, columns.stop * width)

    def compute(self, window: Window, reader: Reader) -> Array:
        down, across = self.axes
        weights, one = np.outer(down.weights(), across.weights()), Window(0, 0, down.side, across.side)
        sums, totals = np.zeros_like(self.empty(window)), np.zeros(window.shape, np.float32)
        for row, column in product(*self._under(window)):
            place = one.shift(down.start(row), across.start(column))
            part = place.clip(window)
            stored = part.shift(row * down.side - place.top, column * across.side - place.left)
            sums[part.within(window)] += reader.fresh().read(self.inputs[0], stored) * weights[part.within(place)]
            totals[part.within(window)] += weights[part.within(place)]
        sums /= totals
        return sums


def resized(planes: Array, shape: Sequence[int], method: Image.Resampling = Image.Resampling.BICUBIC) -> Array:
    return np.array([Image.fromarray(plane).resize((shape[1], shape[0]), method) for plane in planes])
