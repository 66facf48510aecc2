"""The blocks of pixels that the networks see, and a scene's radiometric calibration."""

from collections.abc import Sequence

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.resampling import Coarsened
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration, detail, measure_calibration
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.model import StoredCalibration

_WORKING_METRES = 0.6
"""The side of the blocks that the network sees: small enough for a crown, and its reach then spans a house."""
_FINEST_METRES = 0.3
"""The finest blocks that it learnt from."""
_LEAST_FACTOR = 3
"""Very fine imagery is seen in more detail than `_WORKING_METRES`, as long as that saves nine pixels in ten."""
_TONE_PIXELS = 30_000
"""Enough for the quantile that stands for the deepest shade."""
_TONE_PATCHES = 48
"""They are many and small, so that they see every part of a scene."""
_TONE_PATCH_SIDE = 96
"""In blocks."""
_LEAST_LEVELS = 25.0
"""Of 255. A tile of open sea spans fewer, and must not be stretched until its waves look like land."""
_SMALL_METRES, _HIGHEST_BLACKS = (40.0, 200.0), (40.0, 160.0)
"""Over this range of a scene's side, its black may be this high, of 255."""
COARSEST_METRES = 2.5
"""The network has seen no coarser pixels."""
_ROUNDING_UP = 0.3
"""A block may be this share of a pixel wider than wanted, since larger blocks save much time."""
_OTHER_UNITS = 3.5
"""A scene whose white differs from an earlier fit's by more than this factor is stored in other units."""


def working_factor(pixel_size: float) -> int:
    """Return the side of the blocks of pixels that the network takes as one."""
    metres = np.clip(_LEAST_FACTOR * pixel_size, _FINEST_METRES, _WORKING_METRES)
    return max(int(metres / pixel_size + _ROUNDING_UP), 1)


def working_colours(scene: Scene, roles: Sequence[str]) -> Raster:
    colours, factor = scene.bands(roles, "cover"), working_factor(scene.pixel_size)
    return Coarsened(colours, factor) if factor > 1 else colours


def calibrate(scene: Scene, roles: Sequence[str], leave_out: Raster | None = None) -> Calibration:
    """Measure a scene's calibration, where the log odds `leave_out` are low."""
    colours = working_colours(scene, roles)
    inputs = [colours] if leave_out is None else [colours, leave_out]
    described = map_windows(_with_detail, *inputs, dtype=np.float32, bands=len(roles) + 1, halo=2)
    *pixels, details = sample_patches(
        "Calibrating", described, _TONE_PIXELS, side=_TONE_PATCH_SIDE, patch_count=_TONE_PATCHES
    )["values"].T
    shortest = roles.index("blue" if "blue" in roles else "green")
    is_8_bit = scene.raw.stored_type == "uint8"
    calibration = measure_calibration(
        np.array(pixels), details, shortest, is_8_bit=is_8_bit, least_span=_LEAST_LEVELS * is_8_bit
    )
    return _without_false_haze(calibration, scene) if is_8_bit else calibration


def _without_false_haze(calibration: Calibration, scene: Scene) -> Calibration:
    """A small scene may hold nothing dark. Its asphalt must not be taken for the deepest shade under a haze."""
    highest = np.interp(np.sqrt(np.prod(scene.grid.shape)) * scene.pixel_size, _SMALL_METRES, _HIGHEST_BLACKS)
    share = float(highest / max(calibration.black[:2].mean(), highest))
    return calibration._replace(black=calibration.black * share, gamma=calibration.gamma ** (share**2))


def _with_detail(values: Array, leave_out: Array | None = None) -> Array:
    values = values if leave_out is None else np.where(leave_out > 0, np.float32(np.nan), values)
    return np.concatenate([values, detail(values)[None]])


def is_in_units_of(scene: Scene, own: Calibration, levels: StoredCalibration) -> bool:
    if levels.stored_type == scene.raw.stored_type == "uint8":
        return True
    return bool(1 / _OTHER_UNITS < np.mean(own.white) / np.mean(levels.white) < _OTHER_UNITS)
