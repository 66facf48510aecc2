"""Mixtures of full-rank PCA models (Gaussians), fitted to samples."""

from typing import NamedTuple

import numpy as np

from wholescene.kernels.jit import Array

_SAMPLES_PER_COMPONENT = 150
"""The fewest that a full covariance is fitted to."""
_RIDGE = 0.005
"""A share of the scene's variance, added so that no component collapses."""


class Mixture(NamedTuple):
    weights: Array
    means: Array
    covariances: Array

    def whitened(self) -> tuple[Array, Array, Array]:
        """Return A, b and c such that a component's log density is c − ‖Ax + b‖², up to a constant."""
        factors = np.linalg.cholesky(self.covariances)
        matrices = np.linalg.inv(factors) / np.sqrt(2)
        constants = np.log(self.weights) - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        return matrices, -np.einsum("kij,kj->ki", matrices, self.means), constants

    def log_densities(self, points: Array) -> Array:
        """Return each component's weighted log density as (component, point)."""
        return self.whitened()[2][:, None] - self.squared_distances(points) / 2

    def squared_distances(self, points: Array) -> Array:
        """Return the squared Mahalanobis distances as (component, point)."""
        matrices, shifts, _ = self.whitened()
        whitened = (points @ matrix.T + shift for matrix, shift in zip(matrices, shifts, strict=True))
        return 2 * np.array([np.einsum("ij,ij->i", each, each) for each in whitened])

    def joined(self, other: "Mixture", weight: float) -> "Mixture":
        """Append the components of `other`, with their weights scaled."""
        return Mixture(*map(np.concatenate, zip(self, other._replace(weights=other.weights * weight), strict=True)))


def fit_mixture(points: Array, components: int, spread: Array, *, rounds: int = 15) -> Mixture:
    """Fit by expectation-maximisation. `spread` is each feature's scale, which also sets the least variance."""
    points = points.astype(np.float64)
    shares = _split_in_turn(points / spread, int(np.clip(len(points) // _SAMPLES_PER_COMPONENT, 1, components)))
    for _ in range(rounds):
        mixture = _maximise(points, shares[shares.sum(axis=1) > 0.5], spread)
        densities = mixture.log_densities(points)
        shares = np.exp(densities - densities.max(axis=0))
        shares /= shares.sum(axis=0)
    return mixture


def _split_in_turn(points: Array, count: int) -> Array:
    """Halve the widest group across its main axis until there are `count`, and return the memberships.

    Unlike a random start, this moves only a little when the pixels do, as with another bit depth.
    """
    groups = [np.ones(len(points), bool)]
    while len(groups) < count:
        widest = groups.pop(int(np.argmax([points[group].var(axis=0).sum() * group.sum() for group in groups])))
        offsets = points - points[widest].mean(axis=0)
        beyond = offsets @ np.linalg.eigh(offsets[widest].T @ offsets[widest])[1][:, -1] > 0
        if not (widest & beyond).any() or not (widest & ~beyond).any():
            return np.array([*groups, widest], np.float64)
        groups += [widest & beyond, widest & ~beyond]
    return np.array(groups, np.float64)


def _maximise(points: Array, shares: Array, spread: Array) -> Mixture:
    counts = shares.sum(axis=1)
    means = shares @ points / counts[:, None]
    covariances = [
        (points - mean).T * share @ (points - mean) / count + np.diag(spread**2) * (_RIDGE + 1 / count)
        for share, mean, count in zip(shares, means, counts, strict=True)
    ]
    return Mixture(counts / counts.sum(), means, np.array(covariances))
