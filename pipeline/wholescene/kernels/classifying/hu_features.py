"""The published features: hue and saturation, their window means, and Hu's invariants of their windows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from wholescene.kernels.jit import Array, fused_kernel, inline, kernel

FEATURES = 18
"""The number of features, not counting the two of brightness."""
_LANES = 256
_MAX_UNROLLED_RADIUS = 5
"""The largest radius for which a kernel is compiled with its loops unrolled."""
_PIXELS_PER_STRIP = 2048
"""Few enough that a strip's features fit the processor's cache."""
_STRIPS_PER_SLAB = 32
"""Hue and saturation are computed once for so many strips, which then share one margin."""


def hu_features(rgb: Array, radius: int, scale: float = 1.0, white: float | None = None) -> Array:
    """Return float64 (18, y, x): value, mean and seven invariants of hue, then the same of saturation.

    Both range from 0 to `scale`. Given a `white`, brightness on that scale and its mean follow.
    Nodata has no mass and counts in no mean. A window with no mass has invariants of zero.
    """
    features = np.empty((FEATURES + 2 if white else FEATURES, *rgb.shape[1:]))
    for rows, strip in hu_feature_strips(rgb, radius, scale, white):
        features[:, rows] = strip
    features[:, np.isnan(rgb[0])] = np.nan
    return features


def hu_feature_strips(rgb: Array, radius: int, scale: float, white: float | None) -> Iterator[tuple[slice, Array]]:
    """Yield the features a few rows at a time, in one array that stays in the cache. Nodata is not marked."""
    rgb, (_, height, width) = np.ascontiguousarray(rgb, np.float32), rgb.shape
    rows = max(_PIXELS_PER_STRIP // width, 1)
    strip, slab_rows = np.empty((FEATURES + 2 if white else FEATURES, rows, width)), rows * _STRIPS_PER_SLAB
    for top in range(0, height, rows):
        if top % slab_rows == 0:
            planes = _hue_saturation(rgb, top, min(top + slab_rows, height), radius, scale, scale / (white or 1))
        strip = strip if top + rows <= height else np.empty((len(strip), height - top, width))
        _window_features(planes, (0,) * radius, top % slab_rows, strip)
        yield slice(top, top + rows), strip


def hu_invariants(plane: Array, radius: int) -> Array:
    """Return float64 (7, y, x): the invariants of each pixel's window. NaN, and what lies beyond, have no mass."""
    invariants = np.empty((7, *plane.shape))
    steps = (0,) * radius if radius <= _MAX_UNROLLED_RADIUS else np.zeros(radius)
    _window_invariants(np.pad(np.nan_to_num(plane.astype(np.float64), copy=False), radius), steps, invariants)
    return invariants


@fused_kernel
def _window_invariants(plane: Array, steps: Any, invariants: Array) -> None:
    (_, height, width), columns, results = invariants.shape, np.zeros((4, plane.shape[1])), np.empty(8 * _LANES)
    for y in range(height):
        _column_moments(plane, y, steps, columns)
        for start in range(0, width, _LANES):
            used = min(_LANES, width - start)
            _mass_and_invariants(columns, start, used, steps, results)
            for index in range(7):
                source, target = results[(index + 1) * _LANES :], invariants[index, y, start:]
                for x in range(used):
                    target[x] = source[x]


@kernel
def _hue_saturation(rgb: Array, first: int, stop: int, margin: int, scale: float, gain: float) -> Array:
    """Return hue, saturation, validity and brightness of these rows and a margin, which is zero beyond the block."""
    _, height, width = rgb.shape
    planes = np.zeros((4, stop - first + 2 * margin, width + 2 * margin))
    for y in range(max(first - margin, 0), min(stop + margin, height)):
        row = y - first + margin
        hues, saturations, present = planes[0, row, margin:], planes[1, row, margin:], planes[2, row, margin:]
        brightness = planes[3, row, margin:]
        for x in range(width):
            red, green, blue = np.float64(rgb[0, y, x]), np.float64(rgb[1, y, x]), np.float64(rgb[2, y, x])
            top = max(red, green, blue)
            chroma = top - max(min(red, green, blue), 0.0)
            sector = (
                red - green + 4 * chroma if blue == top else blue - red + 2 * chroma if green == top else green - blue
            )
            hue = sector / (6 * chroma)
            hues[x] = scale * (hue + 1 if hue < 0 else hue) if chroma > 0 else 0.0
            saturations[x] = scale * chroma / top if chroma > 0 else 0.0
            present[x] = red == red
            brightness[x] = gain * (red + green + blue) / 3 if red == red else 0.0
    return planes


@fused_kernel
def _window_features(planes: Array, steps: tuple, top: int, features: Array) -> None:
    """Fill `features` for the rows from `top`.

    `steps` is as long as the radius. The compiler knows a tuple's length, and unrolls the loops over it.
    """
    (_, height, width), radius = features.shape, len(steps)
    columns, counts = np.zeros((4, width + 2 * radius)), np.empty(width)
    # One flat buffer with constant offsets lets the compiler vectorise a loop that writes many rows.
    results = np.empty(8 * _LANES)
    for y in range(height):
        _column_moments(planes[2], top + y, steps, columns)
        for x in range(width):
            counts[x] = _moments_along(columns[0], x, steps)[0]
        if len(features) > FEATURES:
            _column_moments(planes[3], top + y, steps, columns)
            for x in range(width):
                features[FEATURES, y, x] = planes[3, top + y + radius, radius + x]
                features[FEATURES + 1, y, x] = _moments_along(columns[0], x, steps)[0] / counts[x]
        for plane in range(2):
            _column_moments(planes[plane], top + y, steps, columns)
            for start in range(0, width, _LANES):
                used = min(_LANES, width - start)
                _mass_and_invariants(columns, start, used, steps, results)
                own, count = planes[plane, top + y + radius, radius + start :], counts[start:]
                value, mean = features[9 * plane, y, start:], features[9 * plane + 1, y, start:]
                for x in range(used):
                    value[x], mean[x] = own[x], results[x] / count[x]
                for index in range(1, 8):
                    source, target = results[index * _LANES :], features[9 * plane + 1 + index, y, start:]
                    for x in range(used):
                        target[x] = source[x]


@inline
def _column_moments(plane: Array, top: int, steps: tuple, columns: Array) -> None:
    for x in range(plane.shape[1]):
        columns[0, x], columns[1, x], columns[2, x], columns[3, x] = _moments_along(plane[:, x], top, steps)


@inline
def _moments_along(line: Array, first: int, steps: tuple) -> tuple[float, float, float, float]:
    """Return the moments of order 0 to 3, about its centre, of the window that begins at `first`."""
    centre = np.uint64(first + len(steps))
    m0, m1, m2, m3 = line[centre], 0.0, 0.0, 0.0
    for step in range(1, len(steps) + 1):
        before, after = line[centre - np.uint64(step)], line[centre + np.uint64(step)]
        even, odd = after + before, after - before
        m0, m1, m2, m3 = m0 + even, m1 + step * odd, m2 + step * step * even, m3 + step * step * step * odd
    return m0, m1, m2, m3


@inline
def _mass_and_invariants(columns: Array, start: int, used: int, steps: tuple, results: Array) -> None:
    """Fill eight rows with m00 and Hu's invariants of the normalised central moments."""
    c0, c1, c2, c3 = columns[0, start:], columns[1, start:], columns[2, start:], columns[3, start:]
    for x in range(used):
        m00, m01, m02, m03 = _moments_along(c0, x, steps)
        m10, m11, m12, _ = _moments_along(c1, x, steps)
        m20, m21, _, _ = _moments_along(c2, x, steps)
        m30 = _moments_along(c3, x, steps)[0]
        inverse = 1 / m00 if m00 > 0 else 0.0
        r, c, second = m10 * inverse, m01 * inverse, inverse * inverse
        third = second * np.sqrt(inverse)
        n20, n02, n11 = (m20 - r * m10) * second, (m02 - c * m01) * second, (m11 - r * m01) * second
        n30 = (m30 - 3 * r * m20 + 2 * r * r * m10) * third
        n03 = (m03 - 3 * c * m02 + 2 * c * c * m01) * third
        n21 = (m21 - 2 * r * m11 - c * m20 + 2 * r * r * m01) * third
        n12 = (m12 - 2 * c * m11 - r * m02 + 2 * c * c * m10) * third
        s, t, u, v = n30 + n12, n21 + n03, n30 - 3 * n12, 3 * n21 - n03
        a, b = s * (s * s - 3 * t * t), t * (3 * s * s - t * t)
        results[x] = m00
        results[x + _LANES] = n20 + n02
        results[x + 2 * _LANES] = (n20 - n02) * (n20 - n02) + 4 * n11 * n11
        results[x + 3 * _LANES] = u * u + v * v
        results[x + 4 * _LANES] = s * s + t * t
        results[x + 5 * _LANES] = u * a + v * b
        results[x + 6 * _LANES] = (n20 - n02) * (s * s - t * t) + 4 * n11 * s * t
        results[x + 7 * _LANES] = v * a - u * b
