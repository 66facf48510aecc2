"""Scores every shift of a shape over an image. Scores are (down, across), with no shift in the middle."""

import numpy as np
from scipy.signal import fftconvolve

from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.filters import gradients

_LOG_OFFSET = 0.05
"""A share of white, added before the logarithm so that noise in shade has no colour."""
_NIR_WEIGHT = 0.5
"""What NIR against red adds to the plane that shows foliage."""
_HALF_EDGE_STRENGTH = 0.01
"""A squared gradient of log colour that counts as half an edge."""


def log_colours(shares_of_white: Array) -> Array:
    """Turn red, green, blue and perhaps NIR into three planes that keep shading apart from hue."""
    red, green, blue, *infrared = np.log(np.maximum(shares_of_white, 0) + _LOG_OFFSET)
    foliage = 3 * (green - (red + blue) / 2) + (_NIR_WEIGHT * (infrared[0] - red) if infrared else 0)
    return np.array([(red + green + blue) / 2, 2 * (red - blue), foliage])


def sum_under(image: Array, template: Array, steps: int) -> Array:
    return fftconvolve(np.pad(image, steps), template[::-1, ::-1], "valid")


def edge_alignment(gradient: Array, shape: Array, steps: int) -> Array:
    """Return from −1 to 1 how well the `gradients` of `log_colours` follow the boundary of a mask."""
    # Squaring a gradient as a complex number doubles its angle, so an edge's polarity does not matter.
    edges = ((gradient[1] + 1j * gradient[0]) ** 2).sum(axis=0)
    down, across = gradients(shape)
    boundary = (across + 1j * down) ** 2
    agreement = sum_under(edges / (np.abs(edges) + _HALF_EDGE_STRENGTH), np.conj(boundary), steps).real
    return agreement / max(np.abs(boundary).sum(), 1e-9)


def best_shift(scores: Array, max_shift: float, cost: float) -> Array:
    """Choose (x, y) within `max_shift` pixels. A penalty grows to `cost` there, so that ties go to the nearest."""
    steps = len(scores) // 2
    distance = np.hypot(*np.mgrid[-steps : steps + 1, -steps : steps + 1]) / max(max_shift, 1)
    net = np.where(distance <= 1, np.round(scores - cost * distance**2, 5), -np.inf)
    row, column = divmod(int(np.argmax(net)), len(scores))
    x, y = column + _subpixel_offset(scores[row], column), row + _subpixel_offset(scores[:, column], row)
    return np.array([x, y]) - steps


def _subpixel_offset(scores: Array, best: int) -> float:
    """Return the offset from `best` of the vertex of the parabola through it and its neighbours."""
    if not 0 < best < len(scores) - 1:
        return 0.0
    before, own, after = scores[best - 1 : best + 2]
    return round(float(np.clip((after - before) / max(4 * own - 2 * before - 2 * after, 1e-3), -0.5, 0.5)), 2)
