"""Spectral indices of (band, y, x) blocks. They are NaN where there is no data, and zero for black."""

import numpy as np

from wholescene.kernels.jit import Array


def ratio(numerator: Array, denominator: Array) -> Array:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator != 0)


def normalised_difference(pair: Array) -> Array:
    return ratio(pair[0] - pair[1], pair[0] + pair[1])


def vari(rgb: Array) -> Array:
    """(G − R) / (G + R − B), held to [−1, 1] since the denominator passes through zero."""
    red, green, blue = rgb
    return np.clip(ratio(green - red, green + red - blue), -1, 1)


def excess_green(rgb: Array) -> Array:
    red, green, blue = rgb
    return ratio(2 * green - red - blue, red + green + blue)


def c3(rgb: Array) -> Array:
    """atan(B / max(R, G))."""
    return np.arctan2(rgb[2], np.maximum(np.maximum(rgb[0], rgb[1]), 0))


def c3_new(blue_and_pan: Array) -> Array:
    """atan(B / PAN)."""
    return np.arctan2(blue_and_pan[0], np.maximum(blue_and_pan[1], 0))
