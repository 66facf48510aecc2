"""Noise weights, and the classical detectors, from a scene's moments."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.products import padded_size, project, summed_squares, whitened_squares

_RANK_TOLERANCE = 1e-11
"""The share of a band's variance that rounding alone leaves unexplained."""
_CERTAIN_SIGMAS = 6.0
"""Standard deviations above which a filter's response is certainly a target."""
_SAME_TARGET_COSINE = 0.98
"""A cosine in whitened space, from which two targets cannot be told apart."""
_SMALL_SAMPLE_LOADING = 1e-3
"""The share of each variance that is added where there are too few pixels for the bands."""
_MIN_REGRESSED_BANDS = 20
"""With fewer bands, a band's residual on the others is signal and not noise."""
_MIN_SIGNAL_RATIO, _MAX_NOISY_RATIO, _NOISY_FACTOR = 0.5, 10.0, 100.0
"""A band is bad if its signal has under half the variance of its noise; or under ten times, and that noise is a
hundred times the median band's."""
_OUTLIER_FACTOR = 200.0
"""A bad band's ratio of signal to noise is also this many times under the median band's, so that uniform ground, or
noise that weights can handle, costs no band."""
_MAX_FLOAT32_GAIN = 3000
"""The largest gain of the whitening for which single precision is good to about 1e-4."""


def distinct_bands(covariance: Array) -> list[int]:
    """Return the bands that are neither constant nor a copy of an earlier one."""
    varying, correlations = _correlations(covariance)
    return varying[~np.triu(correlations > 1 - _RANK_TOLERANCE, 1).any(axis=0)].tolist()


def _correlations(covariance: Array) -> tuple[Array, Array]:
    variances = np.diag(covariance)
    varying = np.flatnonzero(variances > 1e-14 * variances.max())
    deviations = np.sqrt(variances[varying])
    return varying, covariance[np.ix_(varying, varying)] / np.outer(deviations, deviations)


def independent_bands(covariance: Array, count: int) -> list[int]:
    """Return the bands that are neither constant nor a combination of earlier ones."""
    varying, residual = _correlations(covariance)
    if count <= 2 * len(varying):
        # With so few pixels every band is a combination of others, so only copies are dropped.
        return distinct_bands(covariance) if count > 2 else varying.tolist()
    kept = []
    for index, band in enumerate(varying.tolist()):
        if residual[index, index] > _RANK_TOLERANCE:
            kept.append(band)
            column = residual[index:, index]
            residual[index:, index:] -= np.outer(column, column / column[0])
    return kept


def diagonally_loaded(matrix: Array, count: int) -> Array:
    """Make a covariance or Gram matrix invertible. The loading is tiny unless it comes from too few pixels."""
    diagonal = np.maximum(np.diag(matrix), 1e-12 * np.diag(matrix).max() + 1e-300)
    return matrix + np.diag(diagonal) * (1e-13 if count > 2 * len(matrix) else _SMALL_SAMPLE_LOADING)


def noise_variances(gram: Array, count: int) -> Array:
    """Return the mean squared residual of each band, regressed on all the others."""
    return 1 / (whitening(diagonally_loaded(gram, count)) ** 2).sum(axis=0)


def noisy_bands(pixels: Array) -> Array:
    """Tell which bands of (band, pixel) have far more noise than the others, and little signal beside it."""
    bands, count = pixels.shape
    if bands < _MIN_REGRESSED_BANDS or count < 4 * bands:
        return np.zeros(bands, bool)
    covariance = diagonally_loaded(np.cov(pixels), count)
    noise = noise_variances(covariance, count) * count / (count - bands)
    ratios = np.where(np.ptp(pixels, axis=1) > 0, np.diag(covariance) / noise - 1, np.inf)
    if np.median(ratios) < _MAX_NOISY_RATIO:  # no band stands out where all are noisy
        return np.zeros(bands, bool)
    is_noisy = (ratios < _MAX_NOISY_RATIO) & (noise > _NOISY_FACTOR * np.median(noise))
    return ((ratios < _MIN_SIGNAL_RATIO) | is_noisy) & (ratios < np.median(ratios) / _OUTLIER_FACTOR)


def whitening(covariance: Array) -> Array:
    """Return the lower-triangular W for which W·covariance·Wᵀ is the identity."""
    for loading in (0, 1e-10, 1e-7, 1e-4):
        try:
            factor = np.linalg.cholesky(covariance + loading * np.diag(np.diag(covariance)))
            break
        except np.linalg.LinAlgError:
            continue
    return solve_triangular(factor, np.eye(len(factor)), lower=True)


class Whitened(NamedTuple):
    """A background's centre and whitening, with a matched filter for each target, scaled to 1 on the pure target."""

    centre: Array
    matrix: Array
    filters: Array
    lengths: Array
    target_cosines: Array

    @classmethod
    def of(cls, centre: Array, covariance: Array, targets: Array) -> "Whitened":
        matrix = whitening(covariance)
        directions = (targets - centre) @ matrix.T
        lengths = np.maximum(np.linalg.norm(directions, axis=1), 1e-30)
        # Single precision is twice as fast, and will do unless the bands are nearly dependent.
        single = np.abs(matrix * np.sqrt(np.diag(covariance) + centre**2)).max() < _MAX_FLOAT32_GAIN
        target_cosines = directions @ directions.T / np.outer(lengths, lengths)
        filters = directions @ matrix / lengths[:, None] ** 2
        padded = np.pad(matrix, (0, padded_size(len(matrix)) - len(matrix)))
        return cls(
            centre, padded.astype(np.float32 if single else np.float64, order="C"), filters, lengths, target_cosines
        )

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


def score_limits(sigmas: Array, target_cosines: Array) -> Array:
    """Return an upper limit on each target's response: what a stronger, certain target does not explain.

    `sigmas` are (target, …) in standard deviations. Where no other target is certain, there is no limit.
    """
    limits = np.full_like(sigmas, np.inf)
    certain = sigmas.max(axis=0) > _CERTAIN_SIGMAS
    responses = sigmas[:, certain]
    cosines = target_cosines[:, responses.argmax(axis=0)]
    rest = (responses - cosines * responses.max(axis=0)) / np.sqrt(np.maximum(1 - cosines**2, 1e-6))
    limits[:, certain] = np.where(cosines < _SAME_TARGET_COSINE, np.maximum(rest, _CERTAIN_SIGMAS / 2), np.inf)
    return limits


def spectral_angles(pixels: Array, targets: Array) -> Array:
    """Return the degrees between (target, band) and (band, pixel). A pixel of zeros is at right angles to all."""
    lengths = np.linalg.norm(targets, axis=1)[:, None] * np.sqrt(summed_squares(np.ascontiguousarray(pixels)))
    return np.degrees(np.arccos(np.clip(project(targets, pixels) / np.maximum(lengths, 1e-300), -1, 1)))
