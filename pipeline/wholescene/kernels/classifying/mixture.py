"""Gaussian mixtures with full covariances (full-rank PCA models), fitted to samples."""

from typing import NamedTuple

import numpy as np

from wholescene.kernels.jit import Array

_MIN_SAMPLES_PER_COMPONENT = 150
"""The fewest samples that a full covariance is fitted to."""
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


def fit_mixture(points: Array, components: int, scale: Array, *, iterations: int = 15) -> Mixture:
    """Fit by expectation-maximisation. `scale` is each feature's scale, which also sets the minimum variance."""
    points = points.astype(np.float64)
    memberships = _bisecting_clusters(
        points / scale, int(np.clip(len(points) // _MIN_SAMPLES_PER_COMPONENT, 1, components))
    )
    for _ in range(iterations):
        mixture = _maximise(points, memberships[memberships.sum(axis=1) > 0.5], scale)
        densities = mixture.log_densities(points)
        memberships = np.exp(densities - densities.max(axis=0))
        memberships /= memberships.sum(axis=0)
    return mixture


def _bisecting_clusters(points: Array, count: int) -> Array:
    """Bisect the cluster of most scatter along its principal axis until there are `count`. Return the memberships.

    Unlike a random initialisation, this is stable under small changes of the pixels, such as another bit depth.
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


def _maximise(points: Array, memberships: Array, scale: Array) -> Mixture:
    counts = memberships.sum(axis=1)
    means = memberships @ points / counts[:, None]
    covariances = [
        (points - mean).T * membership @ (points - mean) / count + np.diag(scale**2) * (_RIDGE + 1 / count)
        for membership, mean, count in zip(memberships, means, counts, strict=True)
    ]
    return Mixture(counts / counts.sum(), means, np.array(covariances))
