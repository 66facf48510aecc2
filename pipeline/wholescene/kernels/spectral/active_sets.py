"""Non-negative least squares on a swept normal-equation tableau, where one sweep adds or drops an endmember.

With the endmembers in a set swept, the tableau's last row holds their abundances, and for every other endmember
the slope by which it would lower the residual.
"""

import numpy as np

from wholescene.kernels.jit import Array, fused_kernel, inline

_RANK_TOLERANCE = 1e-13
"""The share of an endmember's square that rounding alone leaves unexplained."""


@inline
def _sweep(tableau: Array, endmember: int, leaving: bool, pivots: Array) -> None:
    size = len(pivots)
    inverse = 1 / tableau[endmember, endmember]
    for j in range(size):
        pivots[j] = tableau[endmember, j]
    for i in range(len(tableau)):
        factor = tableau[i, endmember] * inverse
        for j in range(size):
            tableau[i, j] -= factor * pivots[j]
        tableau[i, endmember] = -factor if leaving else factor
    for j in range(size):
        tableau[endmember, j] = pivots[j] * (-inverse if leaving else inverse)
    tableau[endmember, endmember] = -inverse


def exact_nonnegative(design: Array, pixels: Array, *, sum_to_one: bool) -> Array:
    """Minimise ‖design·α − pixel‖ with α ≥ 0, by Lawson and Hanson's method. Pixels are columns."""
    scale = np.abs(design).max() * np.sqrt(len(design))
    design = design / scale
    products, squares = pixels.T @ design / scale, np.einsum("bp,bp->p", pixels, pixels) / scale**2
    return _lawson_hanson(design.T @ design, products, squares, sum_to_one).T


@fused_kernel
def _lawson_hanson(gram: Array, products: Array, squares: Array, sum_to_one: bool) -> Array:
    count, size = products.shape
    abundances = np.zeros((count, size))
    padded = -(-size // 8) * 8
    tableau, pivots = np.zeros((size + 1, padded)), np.zeros(padded)
    inside, floors = np.zeros(size, np.bool_), np.empty(size)
    for pixel in range(count):
        alpha, product = abundances[pixel], products[pixel]
        # With Σα = 1 the residual is (M − l1ᵀ)α. Adding a row of ones makes that a plain non-negative
        # problem whose solution, divided by its sum, is the exact one.
        constant = max(squares[pixel], 1e-6) * 0.01
        for i in range(size):
            if sum_to_one:
                shift = squares[pixel] + constant - product[i]
                for j in range(size):
                    tableau[i, j] = gram[i, j] - product[j] + shift
            else:
                for j in range(size):
                    tableau[i, j] = gram[i, j]
            tableau[size, i] = constant if sum_to_one else product[i]
            inside[i], floors[i] = False, _RANK_TOLERANCE * tableau[i, i]
        min_gain = 1e-22 * (constant if sum_to_one else squares[pixel])
        for _ in range(6 * size):
            entering, best = -1, min_gain
            for i in range(size):
                slope = tableau[size, i]
                if not inside[i] and slope > 0 and tableau[i, i] > floors[i] and slope * slope > best * tableau[i, i]:
                    entering, best = i, slope * slope / tableau[i, i]
            if entering < 0:
                break
            changing, leaving = entering, False
            while changing >= 0:
                _sweep(tableau, changing, leaving, pivots)
                inside[changing] = not leaving
                # Step towards the new solution, as far as the first endmember that reaches zero.
                changing, leaving, step = -1, True, 1.0
                for i in range(size):
                    if inside[i] and tableau[size, i] < 0 and alpha[i] <= step * (alpha[i] - tableau[size, i]):
                        changing, step = i, alpha[i] / (alpha[i] - tableau[size, i])
                for i in range(size):
                    alpha[i] = max(alpha[i] + step * (tableau[size, i] - alpha[i]), 0.0) if inside[i] else 0.0
        if sum_to_one:
            alpha /= alpha.sum()
    return abundances


@fused_kernel
def drop_negative(grams: Array, products: Array) -> Array:
    """The published heuristic: drop the most negative endmember until none is, then try each dropped one again.

    `grams` is (pixel, endmember, endmember), or one for all; `products` and the result are (pixel, endmember).
    """
    count, size = products.shape
    abundances = np.zeros((count, size))
    tableau, pivots = np.zeros((size + 1, size)), np.zeros(size)
    inside, dropped = np.zeros(size, np.bool_), np.empty(size, np.int64)
    for pixel in range(count):
        gram = grams[pixel % len(grams)]
        for i in range(size):
            tableau[size, i] = products[pixel, i]
            for j in range(size):
                tableau[i, j] = gram[i, j]
        for i in range(size):
            inside[i] = tableau[i, i] > _RANK_TOLERANCE * gram[i, i]
            if inside[i]:
                _sweep(tableau, i, False, pivots)
        drops = 0
        for _ in range(size):
            worst = _most_negative(tableau[size], inside)
            if worst < 0:
                break
            _sweep(tableau, worst, True, pivots)
            inside[worst], dropped[drops] = False, worst
            drops += 1
        for endmember in dropped[:drops]:
            abundance = tableau[size, endmember] / tableau[endmember, endmember]
            fits = abundance > 0
            for i in range(size):
                fits &= not inside[i] or tableau[size, i] >= abundance * tableau[endmember, i]
            if fits:
                _sweep(tableau, endmember, False, pivots)
                inside[endmember] = True
        for i in range(size):
            abundances[pixel, i] = tableau[size, i] if inside[i] else 0.0
    return abundances


@inline
def _most_negative(abundances: Array, inside: Array) -> int:
    worst, lowest = -1, 0.0
    for i in range(len(inside)):
        if inside[i] and abundances[i] < lowest:
            worst, lowest = i, abundances[i]
    return worst
