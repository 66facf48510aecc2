"""The published features: hue and saturation, their window means, and Hu's invariants of their windows."""

from collections.abc import Iterator

import numpy as np

from wholescene.kernels.jit import Array, fused_kernel, inline, kernel

FEATURES = 18
_LANES = 256
_PIXELS_PER_STRIP = 4096


def hu_features(rgb: Array, radius: int) -> Array:
    """Return float64 (18, y, x): value, mean and seven invariants of hue, then the same of saturation.

    Nodata has no mass and counts in no mean. A window with no mass has invariants of zero.
    """
    features = np.empty((FEATURES, *rgb.shape[1:]))
    for rows, strip in hu_feature_strips(rgb, radius):
        features[:, rows] = strip
    features[:, np.isnan(rgb[0])] = np.nan
    return features


def hu_feature_strips(rgb: Array, radius: int) -> Iterator[tuple[slice, Array]]:
    """Yield the features a few rows at a time, so that they stay in the cache. Nodata is not marked."""
    planes = _hue_saturation(np.ascontiguousarray(rgb, np.float32), radius)
    _, height, width = rgb.shape
    rows = max(_PIXELS_PER_STRIP // width, 1)
    for top in range(0, height, rows):
        strip = np.empty((FEATURES, min(rows, height - top), width))
        _window_features(planes, radius, top, strip)
        yield slice(top, top + rows), strip


@kernel
def _hue_saturation(rgb: Array, margin: int) -> Array:
    """Return hue, saturation and validity, with a margin of zeros."""
    _, height, width = rgb.shape
    planes = np.zeros((3, height + 2 * margin, width + 2 * margin))
    for y in range(height):
        hues, saturations, present = (
            planes[0, y + margin, margin:],
            planes[1, y + margin, margin:],
            planes[2, y + margin, margin:],
        )
        for x in range(width):
            red, green, blue = np.float64(rgb[0, y, x]), np.float64(rgb[1, y, x]), np.float64(rgb[2, y, x])
            top = max(red, green, blue)
            chroma = top - max(min(red, green, blue), 0.0)
            turn = (
                red - green + 4 * chroma if blue == top else blue - red + 2 * chroma if green == top else green - blue
            )
            hue = turn / (6 * chroma)
            hues[x] = (hue + 1 if hue < 0 else hue) if chroma > 0 else 0.0
            saturations[x] = chroma / top if chroma > 0 else 0.0
            present[x] = red == red
    return planes


@fused_kernel
def _window_features(planes: Array, radius: int, top: int, features: Array) -> None:
    _, height, width = features.shape
    columns = np.zeros((4, width + 2 * radius))
    counts = np.empty(width)
    # One flat buffer with constant offsets lets the compiler vectorise loops that touch many moments.
    moments = np.zeros(17 * _LANES)
    for y in range(height):
        _count_window(planes[2], top + y, radius, columns[0], counts)
        for plane in range(2):
            _column_moments(planes[plane], top + y, radius, columns)
            for start in range(0, width, _LANES):
                used = min(_LANES, width - start)
                _row_moments(columns, start, used, radius, moments)
                _invariants(moments, used)
                own, count = planes[plane, top + y + radius, radius + start :], counts[start:]
                value, mean = features[9 * plane, y, start:], features[9 * plane + 1, y, start:]
                for x in range(used):
                    value[x], mean[x] = own[x], moments[x] / count[x]
                for index in range(7):
                    source, target = moments[(10 + index) * _LANES :], features[9 * plane + 2 + index, y, start:]
                    for x in range(used):
                        target[x] = source[x]


@inline
def _count_window(present: Array, y: int, radius: int, column: Array, counts: Array) -> None:
    column[:] = 0
    for offset in range(2 * radius + 1):
        row = present[y + offset]
        for x in range(len(row)):
            column[x] += row[x]
    counts[:] = 0
    for offset in range(2 * radius + 1):
        shifted = column[offset:]
        for x in range(len(counts)):
            counts[x] += shifted[x]


@inline
def _column_moments(plane: Array, y: int, radius: int, columns: Array) -> None:
    c0, c1, c2, c3, centre = columns[0], columns[1], columns[2], columns[3], plane[y + radius]
    for x in range(len(centre)):
        c0[x], c1[x], c2[x], c3[x] = centre[x], 0.0, 0.0, 0.0
    for step in range(1, radius + 1):
        above, below, d = plane[y + radius - step], plane[y + radius + step], np.float64(step)
        for x in range(len(centre)):
            even, odd = below[x] + above[x], below[x] - above[x]
            c0[x] += even
            c1[x] += d * odd
            c2[x] += d * d * even
            c3[x] += d * d * d * odd


@inline
def _row_moments(columns: Array, start: int, used: int, radius: int, moments: Array) -> None:
    """Fill the first ten rows with m00, m01, m02, m03, m10, m11, m12, m20, m21 and m30."""
    centre = start + radius
    c0, c1, c2, c3 = columns[0, centre:], columns[1, centre:], columns[2, centre:], columns[3, centre:]
    for x in range(used):
        moments[x], moments[x + 4 * _LANES], moments[x + 7 * _LANES], moments[x + 9 * _LANES] = (
            c0[x],
            c1[x],
            c2[x],
            c3[x],
        )
        moments[x + _LANES] = moments[x + 2 * _LANES] = moments[x + 3 * _LANES] = 0.0
        moments[x + 5 * _LANES] = moments[x + 6 * _LANES] = moments[x + 8 * _LANES] = 0.0
    for step in range(1, radius + 1):
        left, right, d = centre - step, centre + step, np.float64(step)
        l0, l1, l2, l3 = columns[0, left:], columns[1, left:], columns[2, left:], columns[3, left:]
        r0, r1, r2, r3 = columns[0, right:], columns[1, right:], columns[2, right:], columns[3, right:]
        for x in range(used):
            even, odd = r0[x] + l0[x], r0[x] - l0[x]
            moments[x] += even
            moments[x + _LANES] += d * odd
            moments[x + 2 * _LANES] += d * d * even
            moments[x + 3 * _LANES] += d * d * d * odd
        for x in range(used):
            even, odd = r1[x] + l1[x], r1[x] - l1[x]
            moments[x + 4 * _LANES] += even
            moments[x + 5 * _LANES] += d * odd
            moments[x + 6 * _LANES] += d * d * even
        for x in range(used):
            even, odd = r2[x] + l2[x], r2[x] - l2[x]
            moments[x + 7 * _LANES] += even
            moments[x + 8 * _LANES] += d * odd
            moments[x + 9 * _LANES] += r3[x] + l3[x]


@inline
def _invariants(moments: Array, used: int) -> None:
    """Fill the next seven rows with Hu's invariants of the normalised central moments."""
    for x in range(used):
        m00, m01, m02, m03 = moments[x], moments[x + _LANES], moments[x + 2 * _LANES], moments[x + 3 * _LANES]
        m10, m11, m12 = moments[x + 4 * _LANES], moments[x + 5 * _LANES], moments[x + 6 * _LANES]
        m20, m21, m30 = moments[x + 7 * _LANES], moments[x + 8 * _LANES], moments[x + 9 * _LANES]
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
        moments[x + 10 * _LANES] = n20 + n02
        moments[x + 11 * _LANES] = (n20 - n02) * (n20 - n02) + 4 * n11 * n11
        moments[x + 12 * _LANES] = u * u + v * v
        moments[x + 13 * _LANES] = s * s + t * t
        moments[x + 14 * _LANES] = u * a + v * b
        moments[x + 15 * _LANES] = (n20 - n02) * (s * s - t * t) + 4 * n11 * s * t
        moments[x + 16 * _LANES] = v * a - u * b
