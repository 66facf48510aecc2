"""Per-pixel variance component estimation with growing band groups.

Every iteration needs a pixel's normal matrix, its inverse and each band's leverage. The first and last are
matrix products over many pixels at once, and the inverse is vectorised across them. When a pixel finishes,
the next takes its lane.
"""

from typing import NamedTuple

import numpy as np

from wholescene.kernels.jit import Array, fused_kernel, inline

MAX_GROUPS = 20
"""Groups of bands. This bounds the time per pixel."""
MAX_ITERATIONS = 6
"""For each number of groups."""
MISFIT_TOLERANCE = 0.1
"""F, the root mean square of the components' distances from one."""
ABUNDANCE_TOLERANCE = 0.01
"""The root mean square of the abundances' changes, under which no more groups are added."""
MIN_REDUNDANCY = 0.5
"""In bands. A group with less has no residual to estimate its variance by."""
MAX_FACTOR = 1e4
"""How far a group's weight may move from its start, either way."""

_LANES = 64


class Estimate(NamedTuple):
    abundances: Array
    weights: Array


def estimate(design: Array, pixels: Array, weights: Array, active: Array, *, own_group: bool = False) -> Estimate:
    """Unmix (row, pixel) by `design` (row, endmember), re-estimating the rows' weights for each pixel.

    `weights` (row, pixel) is where they start, and `active` (endmember, pixel) says which take part. With
    `own_group` the last row, the sum-to-one condition, is a group by itself.
    """
    lower = np.tril_indices(design.shape[1])
    products = np.ascontiguousarray(design[:, lower[0]] * design[:, lower[1]])
    pixels, weights, active = (np.ascontiguousarray(each.T, np.float64) for each in (pixels, weights, active))
    abundances, final = _estimate(np.ascontiguousarray(design), products, pixels, weights, active, int(own_group))
    return Estimate(abundances.T, final.T)


@fused_kernel
def _estimate(
    design: Array, products: Array, pixels: Array, start: Array, active: Array, extra: int
) -> tuple[Array, Array]:
    (rows, size), count = design.shape, len(pixels)
    abundances, weights = np.zeros((count, size)), start.copy()
    lane_pixel, groups, iterations = np.full(_LANES, -1), np.zeros(_LANES, np.int64), np.zeros(_LANES, np.int64)
    observed, weight, lane_active = np.zeros((_LANES, rows)), np.ones((_LANES, rows)), np.ones((size, _LANES))
    log_residuals, membership = np.zeros((_LANES, rows)), np.zeros((_LANES, rows), np.int64)
    inverse, leverage = np.empty((products.shape[1], _LANES)), np.empty((_LANES, rows))
    alpha, fitted, work = np.empty((size, _LANES)), np.empty((_LANES, rows)), np.empty((3, MAX_GROUPS + 1))
    next_pixel, busy = 0, 0
    while next_pixel < count or busy:
        for lane in range(_LANES):
            if lane_pixel[lane] < 0 and next_pixel < count:
                lane_pixel[lane], groups[lane], iterations[lane] = next_pixel, 1, 0
                for row in range(rows):
                    observed[lane, row], weight[lane, row] = pixels[next_pixel, row], start[next_pixel, row]
                for endmember in range(size):
                    lane_active[endmember, lane] = active[next_pixel, endmember]
                next_pixel, busy = next_pixel + 1, busy + 1
        np.dot(products.T, weight.T, inverse)
        _solve(inverse, np.dot(design.T, (weight * observed).T), lane_active, alpha)
        np.dot(inverse.T, products.T, leverage)
        np.dot(alpha.T, design.T, fitted)
        for lane in range(_LANES):
            pixel = lane_pixel[lane]
            if pixel < 0:
                continue
            squares, shares, current = fitted[lane], leverage[lane], weight[lane]
            for row in range(rows):
                squares[row] -= observed[lane, row]
            done = groups[lane] == 1 and not _scale_residuals(
                squares, observed[lane], rows - extra, log_residuals[lane]
            )
            for row in range(rows):
                squares[row] *= squares[row] * current[row]
                shares[row] *= current[row]
            if (
                0 < iterations[lane] < MAX_ITERATIONS
                and _components(squares, shares, membership[lane], groups[lane] + extra, work) > MISFIT_TOLERANCE
            ):
                _reweigh(current, current, start[pixel], membership[lane], work[0])
                iterations[lane] += 1
                continue
            change = 0.0
            for endmember in range(size):
                change += (alpha[endmember, lane] - abundances[pixel, endmember]) ** 2 / size
                abundances[pixel, endmember] = alpha[endmember, lane]
            if done or groups[lane] == MAX_GROUPS or (groups[lane] > 1 and change < ABUNDANCE_TOLERANCE**2):
                for row in range(rows):
                    weights[pixel, row] = current[row]
                lane_pixel[lane], busy = -1, busy - 1
                continue
            groups[lane], iterations[lane] = groups[lane] + 1, 1
            for row in range(rows):
                membership[lane, row] = (
                    min(int(log_residuals[lane, row] * groups[lane]), groups[lane] - 1)
                    if row < rows - extra
                    else groups[lane]
                )
            # The new groups start from the noise weights, but from the latest residuals.
            for row in range(rows):
                squares[row] *= start[pixel, row] / current[row]
            _components(squares, shares, membership[lane], groups[lane] + extra, work)
            _reweigh(current, start[pixel], start[pixel], membership[lane], work[0])
    return abundances, weights


@inline
def _scale_residuals(residuals: Array, observed: Array, bands: int, log_residuals: Array) -> bool:
    """Put absolute residuals on [1, 10] and take their logarithms. False for a pixel that is itself an endmember."""
    low, high, largest = np.inf, 0.0, 0.0
    for row in range(bands):
        low, high = min(low, abs(residuals[row])), max(high, abs(residuals[row]))
        largest = max(largest, abs(observed[row]))
    if not high - low > 1e-6 * largest:
        return False
    for row in range(bands):
        log_residuals[row] = np.log10(1 + 9 * (abs(residuals[row]) - low) / (high - low))
    return True


@inline
def _components(squares: Array, leverages: Array, membership: Array, groups: int, work: Array) -> float:
    """Put each group's variance component in `work[0]`, and return F."""
    for group in range(groups):
        work[1, group] = work[2, group] = 0.0
    for row in range(len(squares)):
        work[1, membership[row]] += squares[row]
        work[2, membership[row]] += 1 - leverages[row]
    misfit, total, redundancy = 0.0, 0.0, 0.0
    for group in range(groups):
        work[0, group] = work[1, group] / work[2, group] if work[2, group] > MIN_REDUNDANCY else 1.0
        misfit += (work[0, group] - 1) ** 2
        total, redundancy = total + work[1, group], redundancy + work[2, group]
    if redundancy > MIN_REDUNDANCY:
        misfit += (total / redundancy - 1) ** 2
    return np.sqrt(misfit / (groups + 1))


@inline
def _reweigh(target: Array, weights: Array, start: Array, membership: Array, components: Array) -> None:
    for row in range(len(target)):
        target[row] = min(
            max(weights[row] / components[membership[row]], start[row] / MAX_FACTOR), start[row] * MAX_FACTOR
        )


@fused_kernel
def _solve(packed: Array, right: Array, lane_active: Array, alpha: Array) -> None:
    """Solve each lane's system, and replace its packed lower triangle by the inverse's, off-diagonals doubled."""
    size = len(right)
    column, scaled, floors = np.empty((size, _LANES)), np.empty((size, _LANES)), np.empty((size, _LANES))
    for k in range(size):
        for lane in range(_LANES):
            floors[k, lane] = 1e-13 * packed[k * (k + 3) // 2, lane] if lane_active[k, lane] else np.inf
    inverse = np.empty(_LANES)
    # A symmetric sweep on each endmember in turn leaves minus the inverse. An endmember left out gets zeros.
    for k in range(size):
        pivot = packed[k * (k + 3) // 2]
        for lane in range(_LANES):
            inverse[lane] = 1 / pivot[lane] if pivot[lane] > floors[k, lane] else 0.0
        for i in range(size):
            entry = packed[max(i, k) * (max(i, k) + 1) // 2 + min(i, k)]
            for lane in range(_LANES):
                column[i, lane] = entry[lane]
                scaled[i, lane] = entry[lane] * inverse[lane]
        for i in range(size):
            base = i * (i + 1) // 2
            for j in range(i + 1):
                for lane in range(_LANES):
                    packed[base + j, lane] -= scaled[i, lane] * column[j, lane]
        for i in range(size):
            entry = packed[max(i, k) * (max(i, k) + 1) // 2 + min(i, k)]
            for lane in range(_LANES):
                entry[lane] = -inverse[lane] if i == k else scaled[i, lane]
    alpha[:] = 0
    for i in range(size):
        for j in range(i + 1):
            entry, twice = packed[i * (i + 1) // 2 + j], 1.0 if j < i else 0.0
            for lane in range(_LANES):
                alpha[i, lane] -= entry[lane] * right[j, lane]
            for lane in range(_LANES):
                alpha[j, lane] -= twice * entry[lane] * right[i, lane]
            for lane in range(_LANES):
                entry[lane] *= -1 - twice
