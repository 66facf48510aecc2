"""Flat morphology, with any footprint or with an element on uint8 planes in which 255 is nodata.

An element is a list of shifts: it is every sum of some of them. Each shift is one vectorised pass and
doubles the element, so a line or a square of n pixels costs about log₂ n passes.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

Element: TypeAlias = Sequence[tuple[int, int]]


def line(length: int, degrees: float) -> Element:
    """Return a digital line about `length` pixels long, turned anticlockwise from the rows' direction."""
    down, across = -math.sin(math.radians(degrees)), math.cos(math.radians(degrees))
    major = max(abs(down), abs(across))
    count, covered, balance, shifts = round((length - 1) * major) + 1, 1, 0, []
    while covered < count:
        step = min(covered, count - covered)
        shifts.append(step)
        covered += step
    # Negating a shift only translates the element, so signs are chosen to keep it centred.
    for index in np.argsort(shifts)[::-1]:
        shifts[index] *= -1 if balance > 0 else 1
        balance += shifts[index]
    return [(round(step * down / major), round(step * across / major)) for step in shifts]


def square(side: int) -> Element:
    return [*line(side, 0), *line(side, 90)]


def extent(element: Element) -> int:
    """Return how far apart two of an element's pixels can be, along rows or columns."""
    return max(sum(abs(shift[axis]) for shift in element) for axis in (0, 1))


def _sweep(plane: Array, element: Element, choose: np.ufunc, sign: int) -> Array:
    for down, across in element:
        (rows, from_rows), (columns, from_columns) = _overlap(sign * down), _overlap(sign * across)
        swept = plane.copy()
        choose(plane[rows, columns], plane[from_rows, from_columns], out=swept[rows, columns])
        plane = swept
    return plane


def _overlap(shift: int) -> tuple[slice, slice]:
    return (slice(-shift or None), slice(shift, None)) if shift >= 0 else (slice(-shift, None), slice(shift))


def _zero_nodata(plane: Array) -> Array:
    return plane * (plane != MASK_NODATA)


def _keep_nodata(result: Array, plane: Array) -> Array:
    return np.maximum(result, (plane == MASK_NODATA) * np.uint8(MASK_NODATA))


def dilation(plane: Array, element: Element) -> Array:
    return _keep_nodata(_sweep(_zero_nodata(plane), element, np.maximum, -1), plane)


def opening(plane: Array, element: Element) -> Array:
    """Open; where the element hangs over nodata, only its pixels with data count."""
    return _keep_nodata(_sweep(_sweep(plane, element, np.minimum, 1), element, np.maximum, -1), plane)


def closing(plane: Array, element: Element) -> Array:
    return _keep_nodata(_sweep(_sweep(_zero_nodata(plane), element, np.maximum, -1), element, np.minimum, 1), plane)


def local_range(plane: Array) -> Array:
    """Return the greatest less the least value within one pixel."""
    element = square(3)
    return (dilation(plane, element) - _sweep(plane, element, np.minimum, 1)) * (plane != MASK_NODATA)


def feature_contrast(plane: Array, texture: Element, feature: Element) -> Array:
    """Return max(f − γ(φ(f)), 0) plus the `dark_contrast`: details that stand out from texture. Nodata has none."""
    upper = opening(closing(plane, texture), feature)
    return (np.maximum(plane, upper) - upper) + dark_contrast(plane, texture, feature)


def dark_contrast(plane: Array, texture: Element, feature: Element) -> Array:
    """Return max(φ(γ(f)) − f, 0). The first operation joins texture, and the second removes isolated details."""
    return np.maximum(plane, closing(opening(plane, texture), feature)) - plane


def footprint_filter(values: Array, footprint: Array, choose: np.ufunc, neutral: float) -> Array:
    """Return the minimum or maximum under a footprint with odd sides, for (..., y, x) of any type.

    The footprint is taken as runs along its rows. A run doubles with each pass, and so does a stack of equal runs.
    """
    (height, width), (down, across) = values.shape[-2:], np.array(footprint.shape) // 2
    lines = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(down, down), (across, across)], constant_values=neutral)
    steps = np.diff(footprint.astype(np.int8), axis=1, prepend=0, append=0)
    (rows, starts), stops = np.nonzero(steps == 1), np.nonzero(steps == -1)[1]
    result, covered = np.full_like(values, neutral), 1
    for length, start in sorted(set(zip(stops - starts, starts, strict=True))):
        lines, covered = _extended(lines, covered, length, choose), length
        own = rows[(stops - starts == length) & (starts == start)]
        for stack in np.split(own, np.flatnonzero(np.diff(own) > 1) + 1):
            part = lines[..., stack[0] : stack[-1] + height, start : start + width].swapaxes(-1, -2)
            choose(result, _extended(part, 1, len(stack), choose).swapaxes(-1, -2), out=result)
    return result


def _extended(lines: Array, covered: int, length: int, choose: np.ufunc) -> Array:
    """From the extremes of runs of `covered` values along the last axis, make those of runs of `length`."""
    while covered < length:
        step = min(covered, length - covered)
        lines, covered = choose(lines[..., :-step], lines[..., step:]), covered + step
    return lines
