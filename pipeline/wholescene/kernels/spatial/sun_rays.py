"""Traces rays from shadows towards the sun, to find what casts them and how long they are."""

from typing import NamedTuple

import numpy as np

from wholescene.kernels.jit import Array, kernel

LIT, SHADED, UNKNOWN = 0, 1, 2
_MIN_COSINE = 0.25
"""The least cosine between a boundary's normal and the sun's direction. One along the rays is uninformative."""
_PARALLEL_SCALE = 0.04
"""One less the cosine between two boundaries at which the weight falls to 1/e: 16°."""


class _Orientation(NamedTuple):
    """Transposes and flips planes so that the sun lies above the first row. A ray moves `slope` columns per row."""

    swapped: bool
    order: int
    slope: float

    @classmethod
    def of(cls, towards: tuple[float, float]) -> "_Orientation":
        swapped = abs(towards[1]) > abs(towards[0])
        down, across = towards[::-1] if swapped else towards
        return cls(swapped, -1 if down > 0 else 1, -across / abs(down))

    @property
    def step(self) -> float:
        return float(np.hypot(1, self.slope))

    def offsets(self, oriented: Array) -> Array:
        return np.rint(np.arange(len(oriented)) * self.slope).astype(np.int64)

    def of_plane(self, plane: Array) -> Array:
        return np.ascontiguousarray((plane.T if self.swapped else plane)[:: self.order])

    def back(self, oriented: Array) -> Array:
        return oriented[:: self.order].T if self.swapped else oriented[:: self.order]


def caster_scores(
    state: Array, scores: Array, towards: tuple[float, float], depth: float, gap: float, unknown: int
) -> Array:
    """For each shaded pixel, return the mean `scores` of what casts it.

    `towards` is the (down, across) direction to the sun. The caster is the first `depth` pixels beyond the
    shadow; a lit `gap`, such as a car, is passed over. A ray that leaves the data has the score `unknown`.
    """
    orientation = _Orientation.of(towards)
    state, rows = orientation.of_plane(state), (max(round(depth / orientation.step), 1), round(gap / orientation.step))
    return orientation.back(_casters(state, orientation.of_plane(scores), orientation.offsets(state), *rows, unknown))


def ray_lengths(state: Array, towards: tuple[float, float]) -> Array:
    """For each shaded pixel, return the length of its ray in pixels, or 0 unless both its ends are seen."""
    orientation = _Orientation.of(towards)
    state = orientation.of_plane(state)
    return orientation.back(_ray_rows(state, orientation.offsets(state)) * np.float32(orientation.step))


@kernel
def _casters(state: Array, scores: Array, offsets: Array, depth: int, gap: int, unknown: int) -> Array:
    height, width = state.shape
    casters = np.zeros((height, width), np.uint8)
    for y in range(height):
        for x in range(width):
            if state[y, x] != SHADED:
                continue
            total, seen, casters[y, x] = 0, 0, unknown
            for back in range(1, min(depth, y) + 1):
                v, u = y - back, x - offsets[y] + offsets[y - back]
                if not 0 <= u < width or state[v, u] == UNKNOWN:
                    break
                if state[v, u] == SHADED and back <= gap + 1:
                    casters[y, x], seen = casters[v, u], 0
                    break
                # Masks bleed a little over a boundary, so pixels further in get more weight.
                weight = min(back, depth // 2 + 1)
                total, seen = total + weight * scores[v, u], seen + weight
            if seen:
                casters[y, x] = total // seen
    return casters


@kernel
def _ray_rows(state: Array, offsets: Array) -> Array:
    """Count rows from a ray's sunward end, then propagate the count at its far end back along it."""
    height, width = state.shape
    counts = np.zeros((height, width), np.int16)
    for y in range(1, height - 1):
        for x in range(width):
            u = x - offsets[y] + offsets[y - 1]
            if state[y, x] == SHADED and 0 <= u < width and (state[y - 1, u] == LIT or counts[y - 1, u]):
                counts[y, x] = min(counts[y - 1, u] + 1, 32000)
    for y in range(height - 2, 0, -1):
        for x in range(width):
            u = x - offsets[y] + offsets[y + 1]
            if counts[y, x] and not (0 <= u < width and state[y + 1, u] == LIT):
                counts[y, x] = counts[y + 1, u] if 0 <= u < width else 0
    return counts


@kernel
def match_boundaries(
    shade: Array, normals: Array, anomaly: Array, starts: Array, angles: Array, shortest: int, longest: int
) -> Array:
    """Cross the shadow from each of `starts` on its boundary, away from a sun at each angle (clockwise from up).

    A shadow's far boundary is its near boundary moved along the sun's direction. For each angle, return the weight of
    the crossings between parallel boundaries, and their weighted `anomaly` at the near one less that at the far.
    """
    height, width = shade.shape
    found = np.zeros((2, len(angles)))
    for index in range(len(angles)):
        down, across = np.cos(angles[index]), -np.sin(angles[index])
        for point in range(len(starts)):
            y, x = starts[point, 0], starts[point, 1]
            facing = normals[0, y, x] * down + normals[1, y, x] * across
            for step in range(1, longest if facing > _MIN_COSINE else 0):
                v, u = int(y + down * step + 0.5), int(x + across * step + 0.5)
                if not (0 <= v < height and 0 <= u < width) or np.isnan(shade[v, u]):
                    break
                if shade[v, u] < 0.5:
                    if step >= shortest:
                        parallel = -(normals[0, y, x] * normals[0, v, u] + normals[1, y, x] * normals[1, v, u])
                        weight = facing * np.exp((parallel - 1) / _PARALLEL_SCALE)
                        found[0, index] += weight
                        found[1, index] += weight * (anomaly[y, x] - anomaly[v, u])
                    break
    return found
