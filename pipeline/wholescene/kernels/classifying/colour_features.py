"""Colour and texture features, built from integers so that every chunking gives the same bits."""

from typing import NamedTuple

import numpy as np

from wholescene.kernels.jit import Array, kernel
from wholescene.kernels.spatial.boxes import box_sum

LOG_UNIT = 256
"""Integer planes count logarithms in steps of 1 / LOG_UNIT."""

LARGEST_RADIUS = 16
"""Keeps a window's sum of squared logarithms inside int32."""

_WHITE_STEP = 4096
"""The look-up table's steps from black to white."""
_BLACK = 0.02
"""A share of white, added before the logarithm so that noise in shade has no colour."""
_LOG_TABLE = np.rint(LOG_UNIT * np.log(np.arange(4 * _WHITE_STEP) / _WHITE_STEP + _BLACK)).astype(np.int32)
_ROUNDING_UP = 0.45
"""Pixels. Just under a half, so that round sizes do not lie on the step."""
_NOISE_VARIANCE = 0.003
"""Of log brightness. It keeps the texture of flat surfaces alike."""


class Radii(NamedTuple):
    """Half-widths of the feature windows, in pixels."""

    near: int
    far: int


def radius_in_pixels(metres: float, pixel_size: float, least: int = 0) -> int:
    return int(np.clip(np.floor(metres / pixel_size + _ROUNDING_UP), least, LARGEST_RADIUS))


def log_planes(values: Array, dark: Array, white: Array) -> tuple[Array, Array]:
    """Turn red, green, blue and perhaps NIR into integer planes, and return them with the valid pixels.

    The planes are brightness (R + G) / 2, greenness G − (R + B) / 2, blueness B − R and NIR − R, of the
    logarithms of the bands scaled from `dark` to `white`. Light scales brightness and leaves the rest.
    """
    gain = (_WHITE_STEP / (np.asarray(white) - dark)).astype(np.float32)
    return _log_planes(np.ascontiguousarray(values), np.asarray(dark, np.float32), gain, _LOG_TABLE)


@kernel
def _log_planes(values: Array, dark: Array, gain: Array, table: Array) -> tuple[Array, Array]:
    bands, height, width = values.shape
    planes, valid = np.empty((bands, height, width), np.int32), np.empty((height, width), np.int32)
    logs, steps = np.empty((bands, width), np.int32), np.empty(width, np.int32)
    top = np.float32(len(table) - 1)
    for y in range(height):
        for band in range(bands):
            row, black, factor = values[band, y], dark[band], gain[band]
            # The look-up has a loop of its own, so that the arithmetic is vectorised.
            for x in range(width):
                level = (row[x] - black) * factor + np.float32(0.5)
                steps[x] = np.int32((level if level < top else top) if level > 0 else np.float32(0))
            for x in range(width):
                logs[band, x] = table[np.uint32(steps[x])]
        for x in range(width):
            valid[y, x] = values[0, y, x] == values[0, y, x]
        for x in range(width):
            planes[0, y, x] = valid[y, x] * ((logs[0, x] + logs[1, x]) >> 1)
        for x in range(width):
            planes[1, y, x] = valid[y, x] * (logs[1, x] - ((logs[0, x] + logs[2, x]) >> 1))
        for x in range(width):
            planes[2, y, x] = valid[y, x] * (logs[2, x] - logs[0, x])
        if bands > 3:
            for x in range(width):
                planes[3, y, x] = valid[y, x] * (logs[3, x] - logs[0, x])
    return planes, valid


def feature_count(bands: int) -> int:
    return 2 * bands + 4


def brightness_features(count: int) -> list[int]:
    """Return which of `count` features are brightnesses."""
    bands = (count - 4) // 2
    return [0, bands, 2 * bands]


def feature_halo(radii: Radii) -> int:
    return radii.far + radii.near


def colour_features(values: Array, dark: Array, white: Array, radii: Radii, stride: int = 1) -> Array:
    """Describe every `stride`-th pixel, as float32 (feature, y, x) with NaN for nodata.

    The features are each log plane's mean over the near window, then over the far one; the pixel's own
    brightness; the spread of brightness in both windows; and its fine grain over the far one.
    """
    planes, valid = log_planes(values, dark, white)
    bands, lattice = len(planes), valid[::stride, ::stride]
    features = np.empty((feature_count(bands), *lattice.shape), np.float32)
    squares = planes[0] * planes[0]
    for scale, radius in enumerate(radii):
        counts = box_sum(valid, radius, stride)
        for band in range(bands):
            _mean(box_sum(planes[band], radius, stride), counts, features[scale * bands + band])
        _spread(box_sum(squares, radius, stride), counts, features[scale * bands], features[2 * bands + 1 + scale])
    deviations = _deviation(planes[0], valid, box_sum(planes[0], radii.near), box_sum(valid, radii.near))
    _mean(box_sum(deviations, radii.far, stride), counts, features[-1])
    features[-1] = np.sqrt(np.sqrt(features[-1] + np.float32(_NOISE_VARIANCE)))
    features[2 * bands] = planes[0, ::stride, ::stride].astype(np.float32) / LOG_UNIT
    if not lattice.all():
        features[:, lattice == 0] = np.nan
    return features


@kernel
def _mean(sums: Array, counts: Array, means: Array) -> None:
    for y in range(sums.shape[0]):
        for x in range(sums.shape[1]):
            means[y, x] = np.float32(sums[y, x]) / np.float32(LOG_UNIT * counts[y, x])


@kernel
def _spread(square_sums: Array, counts: Array, means: Array, spread: Array) -> None:
    for y in range(means.shape[0]):
        for x in range(means.shape[1]):
            variance = (
                np.float32(square_sums[y, x]) / np.float32(LOG_UNIT**2 * counts[y, x]) - means[y, x] * means[y, x]
            )
            # An eighth root acts like a logarithm, but is quick and rounds alike on every processor.
            spread[y, x] = np.sqrt(np.sqrt(np.sqrt(max(variance, np.float32(0)) + np.float32(1e-4))))


@kernel
def _deviation(brightness: Array, valid: Array, sums: Array, counts: Array) -> Array:
    deviation = np.empty_like(brightness)
    for y in range(sums.shape[0]):
        for x in range(sums.shape[1]):
            mean = np.float32(sums[y, x]) / np.float32(max(counts[y, x], 1))
            deviation[y, x] = valid[y, x] * np.int32(abs(np.float32(brightness[y, x]) - mean))
    return deviation
