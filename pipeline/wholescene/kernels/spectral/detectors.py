"""Noise weights, and the classical detectors, from a scene's moments."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.products import padded_size, project, summed_squares, whitened_squares

_DEPENDENT = 1e-11
"""The share of a band's variance that rounding alone leaves unexplained."""
_CLEAR_SIGMAS = 6.0
"""Deviations from which a filter's answer is surely a target."""
_SAME_TARGET = 0.98
"""A cosine in whitened space, from which two targets cannot be told apart."""
_FEW_PIXELS_LOAD = 1e-3
"""The share of each variance that is added where there are too few pixels for the bands."""
_SINGLE_CONDITION = 3000
"""The largest gain of the whitening for which single precision is good to about 1e-4."""


def independent_bands(covariance: Array, count: int) -> list[int]:
    """Return the bands that are neither constant nor a combination of earlier ones."""
    variances = np.diag(covariance)
    varying = np.flatnonzero(variances > 1e-14 * variances.max())
    deviations = np.sqrt(variances[varying])
    residual = covariance[np.ix_(varying, varying)] / np.outer(deviations, deviations)
    if count <= 2 * len(varying):
        # With so few pixels every band is a combination of others, so only copies are dropped.
        copies = np.triu(residual > 1 - _DEPENDENT, 1).any(axis=0) & (count > 2)
        return varying[~copies].tolist()
    kept = []
    for index, band in enumerate(varying.tolist()):
        if residual[index, index] > _DEPENDENT:
            kept.append(band)
            column = residual[index:, index]
            residual[index:, index:] -= np.outer(column, column / column[0])
    return kept


def loaded(matrix: Array, count: int) -> Array:
    """Make a covariance or Gram matrix invertible: barely, unless it comes from too few pixels."""
    diagonal = np.maximum(np.diag(matrix), 1e-12 * np.diag(matrix).max() + 1e-300)
    return matrix + np.diag(diagonal) * (1e-13 if count > 2 * len(matrix) else _FEW_PIXELS_LOAD)


def noise_variances(gram: Array, count: int) -> Array:
    """Return the mean squared residual of each band, regressed on all the others."""
    return 1 / (whitening(loaded(gram, count)) ** 2).sum(axis=0)


def whitening(covariance: Array) -> Array:
    """Return the lower-triangular W for which W·covariance·Wᵀ is the identity."""
    for load in (0, 1e-10, 1e-7, 1e-4):
        try:
            factor = np.linalg.cholesky(covariance + load * np.diag(np.diag(covariance)))
            break
        except np.linalg.LinAlgError:
            continue
    return solve_triangular(factor, np.eye(len(factor)), lower=True)


class Whitened(NamedTuple):
    """A background's centre and whitening, with a filter for each target that answers 1 to the pure target."""

    centre: Array
    matrix: Array
    filters: Array
    lengths: Array
    likeness: Array

    @classmethod
    def of(cls, centre: Array, covariance: Array, targets: Array) -> "Whitened":
        matrix = whitening(covariance)
        directions = (targets - centre) @ matrix.T
        lengths = np.maximum(np.linalg.norm(directions, axis=1), 1e-30)
        # Single precision is twice as fast, and will do unless the bands are nearly dependent.
        single = np.abs(matrix * np.sqrt(np.diag(covariance) + centre**2)).max() < _SINGLE_CONDITION
        likeness = directions @ directions.T / np.outer(lengths, lengths)
        filters = directions @ matrix / lengths[:, None] ** 2
        padded = np.pad(matrix, (0, padded_size(len(matrix)) - len(matrix)))
        return cls(centre, padded.astype(np.float32 if single else np.float64, order="C"), filters, lengths, likeness)

    def abundances(self, pixels: Array) -> Array:
        """Return the matched filter of (band, pixel) as (target, pixel)."""
        return self.filters @ (pixels - self.centre[:, None])

    def measure(self, pixels: Array) -> tuple[Array, Array]:
        """Return the matched filter and the squared Mahalanobis distance."""
        centre, filters = (each.astype(self.matrix.dtype, order="C") for each in (self.centre, self.filters))
        return whitened_squares(np.ascontiguousarray(pixels), centre, self.matrix, filters)

    def cosines(self, abundances: Array, distances: Array) -> Array:
        """Return ACE: the squared cosine to each target in whitened space, with the cosine's sign."""
        return abundances * np.abs(abundances) * self.lengths[:, None] ** 2 / np.maximum(distances, 1e-30)


def ceilings(sigmas: Array, likeness: Array) -> Array:
    """Return what is left of each target's answer, without what a stronger, clear answer of another accounts for.

    `sigmas` are (target, …) in deviations. Where no other target is clear, there is no ceiling.
    """
    highest = np.full_like(sigmas, np.inf)
    clear = sigmas.max(axis=0) > _CLEAR_SIGMAS
    answers = sigmas[:, clear]
    alike = likeness[:, answers.argmax(axis=0)]
    rest = (answers - alike * answers.max(axis=0)) / np.sqrt(np.maximum(1 - alike**2, 1e-6))
    highest[:, clear] = np.where(alike < _SAME_TARGET, np.maximum(rest, _CLEAR_SIGMAS / 2), np.inf)
    return highest


def spectral_angles(pixels: Array, targets: Array) -> Array:
    """Return the degrees between (target, band) and (band, pixel). A pixel of zeros is at right angles to all."""
    lengths = np.linalg.norm(targets, axis=1)[:, None] * np.sqrt(summed_squares(np.ascontiguousarray(pixels)))
    return np.degrees(np.arccos(np.clip(project(targets, pixels) / np.maximum(lengths, 1e-300), -1, 1)))
