"""Walks from shadows towards the sun, to see what casts them and how long they are."""

import numpy as np

from wholescene.kernels.jit import Array, kernel

LIT, SHADED, UNKNOWN = 0, 1, 2
_LEAST_FACING = 0.25
"""A cosine. A rim that runs nearly along the sun's direction says nothing."""
_PARALLEL = 0.04
"""One less the cosine between two rims at which their weight falls to 1/e: 16°."""


def walk_to_sun(
    state: Array, likeness: Array, towards: tuple[float, float], depth: float, gap: float, unknown: int
) -> tuple[Array, Array]:
    """For each shaded pixel, return the mean `likeness` of what casts it, and the length of its ray in pixels.

    `towards` is the (down, across) direction to the sun. The caster is the first `depth` pixels beyond the
    shadow; a lit `gap`, such as a car, is passed over. A ray that leaves the data has the likeness `unknown`,
    and one whose two ends are not both seen has no length.
    """
    down, across = towards
    if abs(across) > abs(down):
        casters, lengths = walk_to_sun(state.T, likeness.T, (across, down), depth, gap, unknown)
        return casters.T, lengths.T
    rows = slice(None, None, -1 if down > 0 else 1)
    slope = -across / abs(down)
    step = float(np.hypot(1, slope))
    offsets = np.rint(np.arange(len(state)) * slope).astype(np.int64)
    state, likeness = np.ascontiguousarray(state[rows]), np.ascontiguousarray(likeness[rows])
    casters, counts = _walk(state, likeness, offsets, max(round(depth / step), 1), round(gap / step), unknown)
    return casters[rows], (counts * np.float32(step))[rows]


@kernel
def _walk(state: Array, likeness: Array, offsets: Array, depth: int, gap: int, unknown: int) -> tuple[Array, Array]:
    """The sun lies above the first row, and a ray moves sideways by the change in `offsets`."""
    height, width = state.shape
    casters, counts = np.zeros((height, width), np.uint8), np.zeros((height, width), np.int16)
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
                    casters[y, x], counts[y, x], seen = (
                        casters[v, u],
                        min(counts[v, u] + back, 32000) if counts[v, u] else 0,
                        0,
                    )
                    break
                # Masks bleed a little over a rim, so what lies further in counts for more.
                weight = min(back, depth // 2 + 1)
                total, seen = total + weight * likeness[v, u], seen + weight
            if seen:
                casters[y, x], counts[y, x] = total // seen, 1
    for y in range(height - 1, -1, -1):
        for x in range(width):
            if counts[y, x]:
                for ahead in range(1, gap + 2):
                    v = min(y + ahead, height - 1)
                    u = x - offsets[y] + offsets[v]
                    if v < y + ahead or not 0 <= u < width or state[v, u] == UNKNOWN:
                        counts[y, x] = 0
                        break
                    if state[v, u] == SHADED:
                        counts[y, x] = counts[v, u]
                        break
    return casters, counts


@kernel
def matched_rims(
    shade: Array, normals: Array, oddness: Array, starts: Array, angles: Array, shortest: int, longest: int
) -> Array:
    """Cross the shadow from each of `starts` on its rim, away from a sun at each angle (clockwise from up).

    A shadow's far rim is its near rim moved along the sun's direction. For each angle, return the weight of
    the crossings whose rims are parallel, and their weighted `oddness` at the near rim less that at the far.
    """
    height, width = shade.shape
    found = np.zeros((2, len(angles)))
    for index in range(len(angles)):
        down, across = np.cos(angles[index]), -np.sin(angles[index])
        for point in range(len(starts)):
            y, x = starts[point, 0], starts[point, 1]
            facing = normals[0, y, x] * down + normals[1, y, x] * across
            for step in range(1, longest if facing > _LEAST_FACING else 0):
                v, u = int(y + down * step + 0.5), int(x + across * step + 0.5)
                if not (0 <= v < height and 0 <= u < width) or np.isnan(shade[v, u]):
                    break
                if shade[v, u] < 0.5:
                    if step >= shortest:
                        parallel = -(normals[0, y, x] * normals[0, v, u] + normals[1, y, x] * normals[1, v, u])
                        weight = facing * np.exp((parallel - 1) / _PARALLEL)
                        found[0, index] += weight
                        found[1, index] += weight * (oddness[y, x] - oddness[v, u])
                    break
    return found
