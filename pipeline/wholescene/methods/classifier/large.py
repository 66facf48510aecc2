"""The large network. A transformer sees all of its window, so its windows are fixed to the scene, and blended."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from PIL import Image

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, Reader, map_windows
from wholescene.chunked.resampling import Coarsened, blocks_within
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.calibrating import working_factor
from wholescene.methods.classifier.model import OUTPUTS
from wholescene.networks.backbone import CELL, HEAD_OUTPUTS, PATCH, PATCH_METRES, SIDE, load_backbone, patch_features
from wholescene.networks.runtime import run_network

_MIN_OVERLAP = 1 / 8
"""The minimum overlap of a window with the next, as a share of its side."""
_MIN_PATCH = 4
"""In blocks. Coarse imagery is not enlarged further."""
_FINEST_METRES = 0.35
"""Finer pixels are averaged as they are read."""
_DISPLAY_WHITE = 0.72
"""The display value of the white point."""
_HEAD_WEIGHT = 0.75
"""The head's weight in the ensemble. The default network makes different errors, and also uses near infrared."""


@dataclass(frozen=True)
class _Axis:
    """Windows of `side` blocks along an axis of `length`. The last is moved back, to end with the axis."""

    length: int
    side: int

    @property
    def step(self) -> int:
        return self.side - int(_MIN_OVERLAP * self.side)

    @property
    def count(self) -> int:
        return 1 - (self.side - self.length) // self.step

    def start(self, index: int) -> int:
        return min(index * self.step, self.length - self.side)

    def over(self, start: int, stop: int) -> range:
        """Return the windows that touch these blocks."""
        last = self.count if stop > self.length - self.side else (stop - 1) // self.step + 1
        return range(max((start - self.side) // self.step + 1, 0), last)

    def weights(self) -> Array:
        inside = np.minimum(np.arange(self.side), np.arange(self.side)[::-1]) + 0.5
        return np.square(np.minimum(inside / max(self.side - self.step, 1), 1)).astype(np.float32)


def large_logits(
    scene: Scene, calibration: Calibration, roles: Sequence[str], default: Raster, *, stored: bool
) -> Raster:
    """Return the logits of the `OUTPUTS`. Shadow and cloud are the `default` network's alone."""
    load_backbone()  # so that what is missing is reported before any long work
    factor = working_factor(scene.pixel_size)
    patch = max(PATCH_METRES / (factor * scene.pixel_size), _MIN_PATCH)
    axes = [_Axis(length, min(round(SIDE * patch), length)) for length in default.shape]
    averaged = max(each for each in range(1, blocks_within(_FINEST_METRES, scene.pixel_size) + 1) if not factor % each)
    colours = scene.bands([role for role in roles if role != "nir"], "cover")
    is_for_display = scene.raw.stored_type == "uint8" and "blue" in roles and calibration.white.max() > 25
    windows: Raster = _Windows(
        Coarsened(colours, averaged) if averaged > 1 else colours,
        factor // averaged,
        axes,
        patch,
        None if is_for_display else calibration._replace(confidence=1.0),
    )
    if stored:
        windows = checkpoint("Running the large network", windows, (2 * axes[0].side, 2 * axes[1].side))
    return map_windows(_ensemble, default, _Blended(windows, axes), dtype=np.float32, bands=len(OUTPUTS))


def _ensemble(default: Array, head: Array) -> Array:
    logits, own = default.copy(), [OUTPUTS.index(name) for name in HEAD_OUTPUTS]
    logits[own] += np.float32(_HEAD_WEIGHT) * (head - default[own])
    return logits


class _Windows(Raster):
    """The head's logits for every window, side by side. A block is `factor` pixels of the colours."""

    has_wide_halo = True

    def __init__(
        self, colours: Raster, factor: int, axes: Sequence[_Axis], patch: float, calibration: Calibration | None
    ):
        rows, columns = (axis.count * axis.side for axis in axes)
        super().__init__((rows, columns), np.float16, len(HEAD_OUTPUTS), [colours])
        self.factor, self.axes, self.patch, self.calibration = factor, axes, patch, calibration

    def recipe(self) -> Any:
        return self.factor, self.axes, self.patch, self.calibration

    def footprint(self, window: Window) -> Window:
        down, across = self.axes
        top, left = down.start(window.top // down.side), across.start(window.left // across.side)
        bottom, right = (
            axis.start((end - 1) // axis.side) + axis.side for axis, end in zip(self.axes, window[2:], strict=True)
        )
        return Window(top, left, bottom, right).enlarged(self.factor)

    def compute(self, window: Window, reader: Reader) -> Array:
        logits, (height, width) = self.empty(window), (axis.side for axis in self.axes)
        aligned = Window(window.top // height * height, window.left // width * width, *window[2:])
        for corner in aligned.split((height, width)):
            own = Window(0, 0, height, width).shift(corner.top, corner.left)
            found, part = self._predict(reader.fresh().read(self.inputs[0], self.footprint(own))), own.clip(window)
            logits[part.within(window)] = found[part.within(own)]
        return logits

    def _predict(self, values: Array) -> Array:
        shape = [axis.side for axis in self.axes]
        if (missing := np.isnan(values[0])).all():
            return np.zeros((len(HEAD_OUTPUTS), *shape), np.float32)
        picture, patches = _for_display(values, self.calibration), [max(round(side / self.patch), 1) for side in shape]
        picture[:, missing] = picture[:, ~missing].mean(axis=1, keepdims=True)
        fine, coarse = (_resized(picture, [count * side for count in patches]).clip(0, 1) for side in (PATCH, CELL))
        return _resized(run_network("large_head", features=patch_features(fine), picture=coarse), shape)


def _for_display(values: Array, calibration: Calibration | None) -> Array:
    """Return red, green and blue from 0 to 1. Without a blue band, the darker of the others replaces it."""
    if calibration is None:
        return values / np.float32(255)
    black, white = (level[: len(values), None, None] for level in (calibration.black, calibration.white))
    picture = (_DISPLAY_WHITE * np.maximum((values - black) / (white - black), 0) ** calibration.gamma).astype(
        np.float32
    )
    return picture if len(picture) == 3 else np.concatenate([picture, picture.min(axis=0)[None]])


def _resized(planes: Array, shape: Sequence[int]) -> Array:
    return np.array([Image.fromarray(plane).resize((shape[1], shape[0]), Image.Resampling.BICUBIC) for plane in planes])


class _Blended(Raster):
    """The mosaic of the windows, feathered where they overlap."""

    def __init__(self, windows: Raster, axes: Sequence[_Axis]):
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
        (down, across), around = self.axes, self.footprint(window)
        windows, weights = reader.fresh().read(self.inputs[0], around), np.outer(down.weights(), across.weights())
        sums, totals = np.zeros((len(windows), *window.shape), np.float32), np.zeros(window.shape, np.float32)
        for row, column in product(*self._under(window)):
            one = Window(0, 0, down.side, across.side)
            logits = windows[one.shift(row * down.side, column * across.side).within(around)]
            place = one.shift(down.start(row), across.start(column))
            part = place.clip(window)
            sums[part.within(window)] += (logits * weights)[part.within(place)]
            totals[part.within(window)] += weights[part.within(place)]
        return sums / totals
