"""Linear maps of feature planes, summed in a fixed order so that no pixel depends on where its chunk starts."""

import numpy as np

from wholescene.kernels.jit import Array, kernel

_RUN = 512
"""Pixels whose features stay in the processor's cache while every output is summed."""


def project(features: Array, weights: Array) -> Array:
    """Multiply (feature, y, x) by weights as (output, feature), and return float32 (output, y, x)."""
    flat = np.ascontiguousarray(features).reshape(len(features), -1)
    padded = np.pad(weights.astype(np.float32), ((0, 0), (0, -len(features) % 4)))
    return _project(flat, padded).reshape(len(weights), *features.shape[1:])


@kernel
def _project(features: Array, weights: Array) -> Array:
    count, pixels = features.shape
    sums, run = np.zeros((len(weights), pixels), np.float32), np.zeros((weights.shape[1], _RUN), np.float32)
    for start in range(0, pixels, _RUN):
        length = min(_RUN, pixels - start)
        for feature in range(count):
            source, target = features[feature, start:], run[feature]
            for x in range(length):
                target[x] = source[x]
        for output in range(len(weights)):
            target = sums[output, start:]
            for first in range(0, count, 4):
                a, b, c, d = run[first], run[first + 1], run[first + 2], run[first + 3]
                own = weights[output, first:]
                wa, wb, wc, wd = own[0], own[1], own[2], own[3]
                for x in range(length):
                    target[x] += (wa * a[x] + wb * b[x]) + (wc * c[x] + wd * d[x])
    return sums


@kernel
def upsample_2x(planes: Array) -> Array:
    """Enlarge float32 (plane, y, x) twofold, bilinearly. The pixels at the edges are repeated beyond them."""
    count, height, width = planes.shape
    large, row = np.empty((count, 2 * height, 2 * width), np.float32), np.empty(width + 2, np.float32)
    near, far = np.float32(0.75), np.float32(0.25)
    middle, after = row[1:], row[2:]
    for plane in range(count):
        for y in range(2 * height):
            own, other = planes[plane, y // 2], planes[plane, min(max(y // 2 + 2 * (y % 2) - 1, 0), height - 1)]
            for x in range(width):
                middle[x] = near * own[x] + far * other[x]
            row[0], row[width + 1] = row[1], row[width]
            target = large[plane, y]
            for x in range(width):
                target[2 * x] = near * middle[x] + far * row[x]
                target[2 * x + 1] = near * middle[x] + far * after[x]
    return large
