"""The steps of pansharpening by detail injection. A missing neighbour counts as the pixel itself."""

import numpy as np

from wholescene.kernels.jit import Array, kernel

_MIN_FACTOR, _MAX_FACTOR = np.float32(0.05), np.float32(8)


@kernel
def convolved(plane: Array, weights: Array) -> Array:
    """Correlate with a square of weights. The result is undefined within half their side of the block's edge."""
    (height, width), side = plane.shape, len(weights)
    result, reach = np.zeros_like(plane), side // 2
    for y in range(reach, height - reach):
        centre, target = plane[y, reach:], result[y, reach:]
        for v in range(side):
            for u in range(side):
                weight, other = weights[v, u], plane[y + v - reach, u:]
                for x in range(width - 2 * reach if weight else 0):
                    target[x] += weight * (other[x] if other[x] == other[x] else centre[x])
    return result


@kernel
def sharpened(values: Array, amount: np.float32) -> Array:
    """Apply an unsharp mask to (band, y, x), within the range of each pixel and its four neighbours."""
    result = values.copy()
    for band in range(len(values)):
        for y in range(1, values.shape[1] - 1):
            above, below, target = values[band, y - 1, 1:], values[band, y + 1, 1:], result[band, y, 1:]
            left, centre, right = values[band, y], values[band, y, 1:], values[band, y, 2:]
            for x in range(values.shape[2] - 2):
                own = centre[x]
                a, b = above[x] if above[x] == above[x] else own, below[x] if below[x] == below[x] else own
                c, d = left[x] if left[x] == left[x] else own, right[x] if right[x] == right[x] else own
                value = own + amount * (own - np.float32(0.25) * (a + b + c + d))
                target[x] = min(max(value, min(own, a, b, c, d)), max(own, a, b, c, d)) if own == own else own
    return result


@kernel
def modulated(both: Array, pan: Array, gains: Array, floor: np.float32) -> Array:
    """Multiply the bands by the ratio of `pan` to its blurred version, each as strongly as its gain says.

    `both` holds the bands and then that blurred plane.
    """
    fused, excess = np.empty((len(gains), *pan.shape), np.float32), np.empty(pan.shape[1], np.float32)
    zero, one = np.float32(0), np.float32(1)
    for y in range(len(pan)):
        fine, coarse = pan[y], both[-1, y]
        for x in range(len(excess)):
            ratio = (max(fine[x], zero) + floor) / (max(coarse[x], zero) + floor) if coarse[x] == coarse[x] else one
            excess[x] = min(ratio, _MAX_FACTOR) - one if fine[x] == fine[x] else fine[x]
        for band in range(len(gains)):
            gain, source, target = gains[band], both[band, y], fused[band, y]
            for x in range(len(excess)):
                factor = one + gain * excess[x]
                target[x] = source[x] * (_MIN_FACTOR if factor < _MIN_FACTOR else factor)
    return fused
