"""PCA models as bumps: one at a model's mean, and falling smoothly to zero a few deviations away."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from wholescene.kernels.jit import Array, kernel

RIM = 4.0
"""The distance, in deviations, at which a bump reaches zero."""
_LANES = 256


class RadialBasis(NamedTuple):
    """Bump k is `_profile(‖matrices[k] · (x − means[k])‖²)`, and the matrices are lower triangular."""

    means: Array
    matrices: Array

    @classmethod
    def of(cls, means: Array, covariances: Array) -> "RadialBasis":
        return cls(
            np.array(means, np.float32), (np.linalg.inv(np.linalg.cholesky(covariances)) / RIM).astype(np.float32)
        )

    def heights(self, features: Array) -> Array:
        """Return each bump at (feature, pixel), as (bump, pixel)."""
        return np.array([self.weighted(features, row) for row in np.eye(len(self.means))])

    def weighted(self, features: Array, strengths: ArrayLike) -> Array:
        """Return the bumps' weighted sum at (feature, ...)."""
        flat = np.ascontiguousarray(features, np.float32).reshape(len(features), -1)
        return _weighted(flat, *self, np.asarray(strengths, np.float32)).reshape(features.shape[1:])


def nearness(squared_distances: Array) -> Array:
    """Return a bump's height from squared distances in units of its rim."""
    return np.square(np.square(np.maximum(1 - squared_distances, 0)))


@kernel
def _weighted(features: Array, means: Array, matrices: Array, strengths: Array) -> Array:
    size, count = features.shape
    total = np.zeros(count, np.float32)
    offsets, row, left = (
        np.empty((size, _LANES), np.float32),
        np.empty(_LANES, np.float32),
        np.empty(_LANES, np.float32),
    )
    for start in range(0, count, _LANES):
        used, sums = min(_LANES, count - start), total[start:]
        for bump in range(len(means)):
            if strengths[bump] == 0:
                continue
            left[:] = 1
            for i in range(size):
                source, mean, own = features[i, start:], means[bump, i], offsets[i]
                for lane in range(used):
                    own[lane], row[lane] = source[lane] - mean, 0
                for j in range(i + 1):
                    factor, offset = matrices[bump, i, j], offsets[j]
                    for lane in range(used):
                        row[lane] += factor * offset[lane]
                for lane in range(used):
                    left[lane] -= row[lane] * row[lane]
            strength = strengths[bump]
            for lane in range(used):
                square = left[lane] * left[lane] if left[lane] > 0 else np.float32(0)
                sums[lane] += strength * (square * square)
    return total


def fit_weights(heights: Array, odds: Array, truths: Array, weights: Array, ridge: float) -> Array:
    """Return the strengths, none negative, with which signed (bump, pixel) `heights` turn log `odds` into `truths`."""
    from scipy.optimize import minimize  # slow to import, and only training needs it

    def loss(strengths: Array) -> tuple[float, Array]:
        shifted = odds + strengths @ heights
        value = weights @ (np.logaddexp(0, shifted) - truths * shifted) + ridge * strengths @ strengths / 2
        return value, heights @ (weights * (expit(shifted) - truths)) + ridge * strengths

    heights = heights.astype(np.float64)
    return minimize(loss, np.zeros(len(heights)), jac=True, method="L-BFGS-B", bounds=[(0, None)] * len(heights)).x
