"""The blocks of pixels that the networks take as input, and a scene's radiometric calibration."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.resampling import Coarsened
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.chunked.views import cropped
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration, gradient_magnitude, measure_calibration
from wholescene.kernels.jit import Array
from wholescene.methods.settings import StrictModel

_WORKING_METRES = 0.6
"""The side of a block: small enough to resolve a crown, and large enough for the receptive field to span a house."""
_FINEST_METRES = 0.3
"""The finest blocks in the training data."""
_MIN_FACTOR = 3
"""Very fine imagery gets blocks under `_WORKING_METRES`, as long as a block still replaces at least nine pixels."""
_SAMPLE_PIXELS = 30_000
"""Enough for the dark object's quantile."""
_SAMPLE_PATCHES = 48
"""Many small patches, so that they cover every part of a scene."""
_SAMPLE_PATCH_SIDE = 96
"""In blocks."""
_MIN_SPAN = 25.0
"""In 8-bit levels. A tile of open sea spans fewer, and must not be stretched until its waves look like land."""
_SMALL_METRES, _MAX_BLACK_POINTS = (40.0, 200.0), (40.0, 160.0)
"""As a scene's side grows over the first range, the limit on its black point rises over the second, of 255."""
COARSEST_METRES = 2.5
"""The coarsest pixels in the training data."""
_ROUNDING_UP = 0.3
"""A block may be this share of a pixel wider than wanted, since larger blocks save much time."""
_MAX_WHITE_RATIO = 3.5
"""A scene whose white differs from an earlier fit's by more than this factor is stored in other units."""


class StoredCalibration(StrictModel):
    """The black point and white point of each band, as stored values, and the data type of those."""

    dark: list[float]
    white: list[float]
    stored_type: str = ""
    gamma: float = Field(1.0, gt=0, le=4, description="The power that values are raised to between them.")
    is_rural: bool = Field(False, description="Whether it was measured where there are hardly any buildings.")

    @classmethod
    def of(cls, calibration: Calibration, scene: Scene, *, is_rural: bool = False) -> Self:
        black, white, gamma, _ = calibration
        return cls(
            dark=black.tolist(), white=white.tolist(), gamma=gamma, stored_type=scene.raw.stored_type, is_rural=is_rural
        )

    def calibration(self) -> Calibration:
        return Calibration(np.array(self.dark), np.array(self.white), self.gamma, 1.0)

    def suits(self, bands: Sequence[str]) -> bool:
        return len(self.dark) == len(self.white) == len(bands) and bool(np.less(self.dark, self.white).all())


def working_factor(pixel_size: float) -> int:
    """Return the side of the blocks of pixels that the network takes as one."""
    metres = np.clip(_MIN_FACTOR * pixel_size, _FINEST_METRES, _WORKING_METRES)
    return max(int(metres / pixel_size + _ROUNDING_UP), 1)


def working_colours(scene: Scene, roles: Sequence[str]) -> Raster:
    colours, factor = scene.bands(roles, "cover"), working_factor(scene.pixel_size)
    return Coarsened(colours, factor) if factor > 1 else colours


def tile_window(scene: Scene) -> Window:
    """Return a scene's own tile among the blocks of its surroundings."""
    return scene.surroundings()[2].tile.coarsened(working_factor(scene.pixel_size))


def own_blocks(scene: Scene, blocks: Raster, margin: int = 0) -> Raster:
    return cropped(blocks, tile_window(scene).grow(margin))


def calibrate(scene: Scene, roles: Sequence[str], leave_out: Raster | None = None, *, margin: int = 0) -> Calibration:
    """Measure a scene's calibration, from the pixels where the logits `leave_out` are not positive.

    A `margin` takes in that many blocks of the surroundings.
    """
    colours = working_colours(scene.surroundings()[0], roles)
    inputs = [own_blocks(scene, each, margin) for each in ([colours] if leave_out is None else [colours, leave_out])]
    stack = map_windows(_with_gradient, *inputs, dtype=np.float32, bands=len(roles) + 1, halo=2)
    *pixels, gradients = sample_patches(
        "Calibrating", stack, _SAMPLE_PIXELS, side=_SAMPLE_PATCH_SIDE, patch_count=_SAMPLE_PATCHES
    )["values"].T
    shortest = roles.index("blue" if "blue" in roles else "green")
    is_8_bit = scene.raw.stored_type == "uint8"
    min_span = _MIN_SPAN if is_8_bit else 0.0
    calibration = measure_calibration(np.array(pixels), gradients, shortest, is_8_bit=is_8_bit, min_span=min_span)
    return _limit_black_point(calibration, scene) if is_8_bit else calibration


def _limit_black_point(calibration: Calibration, scene: Scene) -> Calibration:
    """Limit the black point of a small scene, which may hold nothing dark: its asphalt is not shadow under haze."""
    highest = np.interp(np.sqrt(np.prod(scene.grid.shape)) * scene.pixel_size, _SMALL_METRES, _MAX_BLACK_POINTS)
    share = float(highest / max(calibration.black[:2].mean(), highest))
    return calibration._replace(black=calibration.black * share, gamma=calibration.gamma ** (share**2))


def _with_gradient(values: Array, leave_out: Array | None = None) -> Array:
    values = values if leave_out is None else np.where(leave_out > 0, np.float32(np.nan), values)
    return np.concatenate([values, gradient_magnitude(values)[None]])


def is_in_units_of(scene: Scene, own: Calibration, levels: StoredCalibration) -> bool:
    if levels.stored_type == scene.raw.stored_type == "uint8":
        return True
    return bool(1 / _MAX_WHITE_RATIO < np.mean(own.white) / np.mean(levels.white) < _MAX_WHITE_RATIO)
