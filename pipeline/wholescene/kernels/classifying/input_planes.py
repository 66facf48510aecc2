"""The networks' inputs: calibrated brightness and colour, which are alike for every sensor."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.jit import Array, inline, kernel

ROLES = ("red", "green", "blue", "nir")
PLANES = 5
"""Brightness; green, blue and NIR against red; and whether the pixel has data. A band that is absent gives zeros."""
TRAITS = 6
"""The length of the conditioning vector: whether the scene has green, blue and NIR, and the colour cast of each."""
TRAIT_LIMIT = 3
"""The largest absolute value in the conditioning vector."""

_STEPS, _TABLE_END = 2048, 8
"""The look-up table has this many steps from black to white, and ends at this multiple of white."""
_LOG_OFFSET = 0.25
"""Added before the logarithm, so that noise in deep shade is not amplified."""
_MID_GREY = 0.55
"""The fraction of white at which the brightness plane is zero."""
_BRIGHTNESS_GAIN = 2.5
"""Scales the brightness plane's standard deviation to about one."""
_COLOUR_GAINS = np.array([12, 8, 4], np.float32)
"""Scale each colour plane's standard deviation to about one."""
_MAX_CAST = 1.0
"""The largest colour cast in the training data, as a log ratio."""


def input_planes(values: Array, calibration: Calibration, roles: Sequence[str]) -> Array:
    """Turn (band, y, x), with NaN for nodata, into float32 (plane, y, x), with zeros there."""
    bands = np.array([roles.index(role) if role in roles else -1 for role in ROLES])
    return _input_planes(np.ascontiguousarray(values), *_look_up(calibration), bands, _COLOUR_GAINS)


def brightness_plane(values: Array, calibration: Calibration) -> Array:
    """Return the first of the `input_planes` alone, from bands that start with red and green. Nodata is NaN."""
    return _brightness_plane(np.ascontiguousarray(values[:2]), *_look_up(calibration))


def _look_up(calibration: Calibration) -> tuple[Array, Array, Array]:
    gain = (_STEPS / (calibration.white - calibration.black)).astype(np.float32)
    return calibration.black.astype(np.float32), gain, _table(calibration.gamma)


@lru_cache(maxsize=8)
def _table(gamma: float) -> Array:
    levels = (np.arange(_STEPS * _TABLE_END) / _STEPS) ** gamma
    # Rounded, so that the last bit of another processor's logarithm does not show.
    return (np.rint(4096 * np.log((levels + _LOG_OFFSET) / (_MID_GREY + _LOG_OFFSET))) / 4096).astype(np.float32)


def conditioning_vector(calibration: Calibration, roles: Sequence[str]) -> Array:
    """Return which bands there are, and the colour cast that the calibration removed from each.

    The network needs the cast because in a forest it is really the colour of the leaves.
    """
    spans = dict(zip(roles, calibration.white - calibration.black, strict=True))
    casts = [calibration.gamma * np.log(spans.get(role, spans["red"]) / spans["red"]) for role in ROLES[1:]]
    present = [role in roles for role in ROLES[1:]]
    return np.array([*present, *TRAIT_LIMIT * np.clip(casts, -_MAX_CAST, _MAX_CAST).round(4)], np.float32)


@kernel
def _input_planes(values: Array, black: Array, gain: Array, table: Array, bands: Array, colour_gains: Array) -> Array:
    count, height, width = values.shape
    planes = np.zeros((PLANES, height, width), np.float32)
    logs, steps = np.empty((count, width), np.float32), np.empty(width, np.int32)
    for y in range(height):
        for band in range(count):
            _calibrated_logs(values[band, y], black[band], gain[band], table, steps, logs[band])
        valid, red, green = planes[PLANES - 1, y], logs[bands[0]], logs[max(bands[1], bands[0])]
        for x in range(width):
            valid[x] = values[0, y, x] == values[0, y, x]
        brightness = planes[0, y]
        for x in range(width):
            brightness[x] = valid[x] * (red[x] + green[x]) * np.float32(_BRIGHTNESS_GAIN / 2)
        for role in range(1, len(bands)):
            if bands[role] >= 0:
                own, colour, factor = logs[bands[role]], planes[role, y], colour_gains[role - 1]
                for x in range(width):
                    colour[x] = valid[x] * (own[x] - red[x]) * factor
    return planes


@kernel
def _brightness_plane(values: Array, black: Array, gain: Array, table: Array) -> Array:
    _, height, width = values.shape
    plane, green, steps = np.empty((height, width), np.float32), np.empty(width, np.float32), np.empty(width, np.int32)
    for y in range(height):
        first, row = values[0, y], plane[y]
        _calibrated_logs(first, black[0], gain[0], table, steps, row)
        _calibrated_logs(values[1, y], black[1], gain[1], table, steps, green)
        for x in range(width):
            row[x] = (
                (row[x] + green[x]) * np.float32(_BRIGHTNESS_GAIN / 2) if first[x] == first[x] else np.float32(np.nan)
            )
    return plane


@inline
def _calibrated_logs(row: Array, black: np.float32, gain: np.float32, table: Array, steps: Array, logs: Array) -> None:
    top = np.float32(len(table) - 1)
    # The look-up has a loop of its own, so that the arithmetic is vectorised.
    for x in range(len(row)):
        level = (np.float32(row[x]) - black) * gain + np.float32(0.5)
        steps[x] = np.int32((level if level < top else top) if level > 0 else np.float32(0))
    for x in range(len(row)):
        logs[x] = table[np.uint32(steps[x])]
