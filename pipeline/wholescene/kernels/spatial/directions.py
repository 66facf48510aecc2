"""Edge and corner points, their directions, and the main pairs of directions. Angles are whole degrees."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from wholescene.kernels.jit import Array, fused_kernel
from wholescene.kernels.spatial.filters import GRADIENT_HALO, gradients, smoothed

RESPONSE_HALO = GRADIENT_HALO + 2
MAX_PAIRS = 4
"""The paper gives no stopping rule, and its example has three pairs."""
_BANDWIDTH = np.degrees(0.1)
"""The paper's kernel bandwidth, read as radians."""
_PEAK_BASE = 0.02
"""The paper's share of a peak's height at which it ends."""
_MIN_PEAK = 0.2
"""The lowest peak that counts, as a share of the highest. A lower one is a few houses, or noise."""
_VALLEY_DEPTH = 0.7
"""A dip under this share of a peak's height separates it from the next."""


def edge_response(grey: Array) -> Array:
    """Return the larger eigenvalue of the structure tensor."""
    down, across = gradients(grey)
    a, b, c = smoothed(np.stack([down * down, down * across, across * across]), 2)
    return (a + c) / 2 + np.sqrt(((a - c) / 2) ** 2 + b * b)


def point_directions(grey: Array, response: Array, threshold: float, radius: int, margin: int) -> Array:
    """Count the directions of the points inside `margin`: each is the peak of its window's gradient directions."""
    response = np.nan_to_num(response)
    points = (response > threshold) & (response == ndimage.maximum_filter(response, 3))
    rows, columns = np.nonzero(points[margin:-margin, margin:-margin])
    down, across = map(np.nan_to_num, gradients(grey))
    degrees = np.rint(np.degrees(np.arctan2(-down, across))).astype(np.int32) % 180
    votes = _window_votes(degrees, np.hypot(down, across), rows + margin, columns + margin, radius)
    gaps = (np.subtract.outer(np.arange(180), np.arange(180)) + 90) % 180 - 90
    return np.bincount(
        np.argmax(votes @ np.exp(-0.5 * (gaps / _BANDWIDTH) ** 2).astype(np.float32), axis=1), minlength=180
    )


@fused_kernel
def _window_votes(degrees: Array, magnitudes: Array, rows: Array, columns: Array, radius: int) -> Array:
    votes = np.zeros((len(rows), 180), np.float32)
    for point in range(len(rows)):
        for y in range(rows[point] - radius, rows[point] + radius + 1):
            for x in range(columns[point] - radius, columns[point] + radius + 1):
                votes[point, degrees[y, x]] += magnitudes[y, x]
    return votes


class Pair(NamedTuple):
    """The directions `angle` and `angle` + 90°, the σ of their Gaussians, and the share of points they explain."""

    angle: float
    spread: float
    share: float


def main_pairs(counts: Array) -> list[Pair]:
    """Take the highest peak and its partner, clear both, and repeat while a peak reaches a fifth of the first.

    A peak ends where it falls to 0.02 of its height, or in the valley before the next.
    """
    heights = ndimage.gaussian_filter1d(counts.astype(float), 2, mode="wrap")
    remaining, first, pairs = np.ones(180, bool), heights.max(), list[Pair]()
    while len(pairs) < MAX_PAIRS and (heights * remaining).max() > _MIN_PEAK * first:
        peak = int(np.argmax(heights * remaining))
        before, after = (_peak_extent(heights, peak, sign) for sign in (-1, 1))
        taken = np.zeros(180, bool)
        taken[np.add.outer([peak, peak + 90], np.arange(-before, after + 1)) % 180] = True
        pairs.append(Pair(peak % 90, (before + after) / 3, float(counts[taken & remaining].sum() / counts.sum())))
        remaining &= ~taken
    return pairs


def _peak_extent(heights: Array, peak: int, sign: int) -> int:
    slope = heights[(peak + sign * np.arange(46)) % 180]
    ends = (slope[:-1] <= _PEAK_BASE * slope[0]) | ((slope[1:] > slope[:-1]) & (slope[:-1] < _VALLEY_DEPTH * slope[0]))
    return int(np.argmax(ends)) if ends.any() else 45
