"""Picks background endmembers: each is the pixel that those before it explain worst."""

import numpy as np

from wholescene.kernels.jit import Array

_RESIDUAL_TOLERANCE = 1e-6
"""A residual under this share of a target's length is the rounding of single precision."""


def residuals(endmembers: Array, weights: Array, pixels: Array) -> Array:
    """Return P·l for (band, pixel), where P = I − M(MᵀWM)⁻¹MᵀW."""
    root = np.sqrt(weights)[:, None]
    basis = _basis(endmembers.T * root)
    return pixels - (basis / root) @ ((basis * root).T @ pixels)


def residual_norms(endmembers: Array, weights: Array, pixels: Array) -> tuple[Array, Array]:
    """Return ‖P·l‖, and the weighted norm, which can only shrink as endmembers are added."""
    squares = residuals(endmembers, weights, pixels) ** 2
    return np.sqrt(squares.sum(axis=0)), np.sqrt(weights @ squares)


def _basis(columns: Array) -> Array:
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > 1e-10 * values[0]]


def growth_bound(earlier: Array, later: Array, weights: Array) -> tuple[float, float]:
    """Bound ‖P·l‖ under `later` endmembers by multiples of the plain and the weighted norm under `earlier` ones.

    The plain norm can grow, since the projection is oblique unless all weights are equal.
    """
    identity, root = np.eye(len(weights)), np.sqrt(weights)
    after = residuals(later, weights, identity)
    reachable = _basis(residuals(earlier, weights, identity))
    return float(np.linalg.norm(after @ reachable, 2)), float(np.linalg.norm(after / root, 2))


def negligible_residual(targets: Array, limit: float | None) -> float:
    return max(limit or 0.0, _RESIDUAL_TOLERANCE * float(np.linalg.norm(targets, axis=1).max()))


def pick_endmembers(targets: Array, weights: Array, pixels: Array, count: int, limit: float | None = None) -> Array:
    """Return the targets followed by up to `count` of the pixels (band, pixel), which are held in memory."""
    endmembers, remaining = list(targets), residuals(targets, weights, pixels)
    negligible = negligible_residual(targets, limit)
    for _ in range(min(count, pixels.shape[1])):
        norms = np.einsum("bp,bp->p", remaining, remaining)
        if norms.max() <= negligible**2:
            break
        endmembers.append(pixels[:, np.argmax(norms)])
        direction = remaining[:, np.argmax(norms)].copy()
        remaining -= np.outer(direction, direction * weights / (direction**2 @ weights) @ remaining)
    return np.array(endmembers)
