"""Weighted linear unmixing of (band, pixel): unconstrained, sum-to-one, non-negative and fully constrained."""

from dataclasses import dataclass

import numpy as np

from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.active_sets import drop_negative, exact_nonnegative
from wholescene.kernels.spectral.variance_components import MAX_FACTOR, MIN_REDUNDANCY, estimate

MAX_RESTARTS = 3


@dataclass(frozen=True)
class Solver:
    """How to unmix. `unit` is the value of full reflectance, which sets the published sum-to-one row's scale."""

    name: str = "uclsu"
    exact: bool = True
    variance_components: bool = False
    unit: float = 1.0

    @property
    def sum_to_one(self) -> bool:
        return self.name in ("sclsu", "fclsu")

    @property
    def nonnegative(self) -> bool:
        return self.name in ("nclsu", "fclsu")


def unmix(endmembers: Array, weights: Array, pixels: Array, solver: Solver) -> Array:
    """Return the abundances (endmember, pixel) of `endmembers` (endmember, band)."""
    root = np.sqrt(weights)[:, None]
    if solver.exact and not solver.variance_components:
        return _exact(endmembers.T, root, pixels, solver)
    design = endmembers.T
    if solver.sum_to_one:
        design, pixels = (np.vstack([each, np.full(each.shape[1], solver.unit)]) for each in (design, pixels))
        weights = np.append(weights, weights.max())
    if solver.variance_components:
        return _with_variance_components(design, weights, pixels, solver)
    if solver.nonnegative:
        return _heuristic(design, weights[:, None], pixels)
    return _exact(design, np.sqrt(weights)[:, None], pixels, Solver())


def _exact(design: Array, root: Array, pixels: Array, solver: Solver) -> Array:
    if solver.nonnegative:
        return exact_nonnegative(design * root, pixels * root, sum_to_one=solver.sum_to_one)
    inverse = np.linalg.pinv(design * root, rcond=1e-10)
    abundances = (inverse * root.T) @ pixels
    if solver.sum_to_one:
        direction = inverse @ inverse.sum(axis=0)
        abundances += np.outer(direction / direction.sum(), 1 - abundances.sum(axis=0))
    return abundances


def _heuristic(design: Array, weights: Array, pixels: Array) -> Array:
    size = design.shape[1]
    grams = weights.T @ (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    return drop_negative(grams.reshape(-1, size, size), (weights * pixels).T @ design).T


def _with_variance_components(design: Array, start: Array, pixels: Array, solver: Solver) -> Array:
    count = pixels.shape[1]
    weights = np.repeat(start[:, None], count, axis=1)
    if not solver.nonnegative:
        all_active = np.ones((design.shape[1], count))
        abundances, weights = estimate(design, pixels, weights, all_active, own_group=solver.sum_to_one)
    else:
        abundances, pending = _heuristic(design, start[:, None], pixels), np.arange(count)
        for _ in range(MAX_RESTARTS):
            found = estimate(
                design, pixels[:, pending], weights[:, pending], abundances[:, pending] > 0, own_group=solver.sum_to_one
            )
            abundances[:, pending], weights[:, pending] = found
            pending = pending[(found.abundances < 0).any(axis=0)]
            if not len(pending):
                break
            abundances[:, pending] = _heuristic(design, weights[:, pending], pixels[:, pending])
    if solver.exact and solver.name != "uclsu":
        bands = slice(-1 if solver.sum_to_one else None)
        for index, (pixel, root) in enumerate(zip(pixels[bands].T, np.sqrt(weights[bands]).T, strict=True)):
            abundances[:, index] = _exact(design[bands], root[:, None], pixel[:, None], solver)[:, 0]
    return abundances


def pooled_weights(endmembers: Array, start: Array, pixels: Array, rounds: int = 2) -> Array:
    """Estimate one variance component for each band from the residuals of many pixels together."""
    weights = start
    for _ in range(rounds):
        root = np.sqrt(weights)[:, None]
        basis = np.linalg.qr(endmembers.T * root)[0]
        residuals = pixels * root - basis @ (basis.T @ (pixels * root))
        redundancy = 1 - (basis**2).sum(axis=1)
        components = np.where(
            redundancy > MIN_REDUNDANCY / 10, (residuals**2).mean(axis=1) / np.maximum(redundancy, 1e-9), 1
        )
        weights = np.clip(weights / np.maximum(components, 1e-30), start / MAX_FACTOR, start)
    return weights
