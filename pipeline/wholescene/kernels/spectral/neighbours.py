"""Planes of (plane, y, x) against their neighbouring pixels. Nodata is NaN in every plane, and enters no mean."""

import numpy as np
from scipy import ndimage

from wholescene.kernels.jit import Array

BLUR_RADIUS = 2
_POINT_SPREAD = np.array([1, 4, 6, 4, 1]) / 16


def minus_neighbour_mean(planes: Array) -> Array:
    """Take the mean of its eight neighbours from each pixel. One that has none becomes zero."""
    valid, values = ~np.isnan(planes[0]), np.nan_to_num(planes).astype(np.float64)
    counts = _correlate(valid.astype(np.float64), np.ones(3))
    return (planes * counts - _correlate(values, np.ones(3))) / np.maximum(counts - 1, 1)


def blurred(planes: Array) -> Array:
    """Return the mean around each pixel, weighted like a sensor's point spread function."""
    weights = _correlate((~np.isnan(planes[0])).astype(np.float32), _POINT_SPREAD)
    return _correlate(np.nan_to_num(planes), _POINT_SPREAD) / np.maximum(weights, 1e-6)


def _correlate(values: Array, taps: Array) -> Array:
    rows = ndimage.correlate1d(values, taps, axis=-2, mode="constant")
    return ndimage.correlate1d(rows, taps, axis=-1, mode="constant")
