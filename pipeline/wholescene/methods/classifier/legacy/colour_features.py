"""Colour and texture features, built from integers so that every chunking gives the same bits."""

from typing import NamedTuple

import numpy as np

from wholescene.kernels.classifying.log_planes import LOG_UNIT, log_planes
from wholescene.kernels.jit import Array, kernel
from wholescene.kernels.spatial.boxes import box_sum

_NOISE_VARIANCE = 0.003
"""Of log brightness. It keeps the texture of flat surfaces alike."""


class Radii(NamedTuple):
    """Half-widths of the feature windows, in pixels."""

    near: int
    far: int


def brightness_features(count: int) -> list[int]:
    """Return which of `count` features are brightnesses."""
    bands = (count - 4) // 2
    return [0, bands, 2 * bands]


def feature_halo(radii: Radii) -> int:
    return radii.far + radii.near


def colour_features(values: Array, dark: Array, white: Array, radii: Radii, stride: int = 1) -> Array:
    """Describe every `stride`-th pixel, as float32 (feature, y, x) with NaN for nodata.

    The features are each log plane's mean over the near window, then over the far one; the pixel's own
    brightness; the deviation of brightness in both windows; and its fine texture over the far one.
    """
    planes, valid = log_planes(values, dark, white)
    bands, lattice = len(planes), valid[::stride, ::stride]
    features = np.empty((2 * bands + 4, *lattice.shape), np.float32)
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
