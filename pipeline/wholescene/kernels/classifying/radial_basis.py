"""Radial basis functions of Mahalanobis distance, with compact support: one at the mean, and zero far from it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from wholescene.kernels.jit import Array, kernel

SUPPORT = 4.0
"""The Mahalanobis distance at which a basis function reaches zero."""
_LANES = 256


class RadialBasis(NamedTuple):
    """Function k is `radial_profile(‖matrices[k] · (x − means[k])‖²)`, and the matrices are lower triangular."""

    means: Array
    matrices: Array

    @classmethod
    def of(cls, means: Array, covariances: Array) -> "RadialBasis":
        return cls(
            np.array(means, np.float32), (np.linalg.inv(np.linalg.cholesky(covariances)) / SUPPORT).astype(np.float32)
        )

    def activations(self, features: Array) -> Array:
        """Evaluate each function at (feature, pixel), as (function, pixel)."""
        return np.array([self.weighted_sum(features, row) for row in np.eye(len(self.means))])

    def weighted_sum(self, features: Array, coefficients: ArrayLike) -> Array:
        """Return the functions' weighted sum at (feature, ...)."""
        flat = np.ascontiguousarray(features, np.float32).reshape(len(features), -1)
        return _weighted_sum(flat, *self, np.asarray(coefficients, np.float32)).reshape(features.shape[1:])


def radial_profile(squared_distances: Array) -> Array:
    """Return (1 − d²)⁴ from squared distances d² in units of the support, and zero beyond it."""
    return np.square(np.square(np.maximum(1 - squared_distances, 0)))


@kernel
def _weighted_sum(features: Array, means: Array, matrices: Array, coefficients: Array) -> Array:
    size, count = features.shape
    total = np.zeros(count, np.float32)
    offsets = np.empty((size, _LANES), np.float32)
    row, remainder = np.empty(_LANES, np.float32), np.empty(_LANES, np.float32)
    for start in range(0, count, _LANES):
        used, sums = min(_LANES, count - start), total[start:]
        for k in range(len(means)):
            if coefficients[k] == 0:
                continue
            remainder[:] = 1
            for i in range(size):
                source, mean, own = features[i, start:], means[k, i], offsets[i]
                for lane in range(used):
                    own[lane], row[lane] = source[lane] - mean, 0
                for j in range(i + 1):
                    factor, offset = matrices[k, i, j], offsets[j]
                    for lane in range(used):
                        row[lane] += factor * offset[lane]
                for lane in range(used):
                    remainder[lane] -= row[lane] * row[lane]
            coefficient = coefficients[k]
            for lane in range(used):
                square = remainder[lane] * remainder[lane] if remainder[lane] > 0 else np.float32(0)
                sums[lane] += coefficient * (square * square)
    return total


def fit_coefficients(activations: Array, logits: Array, targets: Array, weights: Array, ridge: float) -> Array:
    """Fit non-negative coefficients by ridge logistic regression, with `logits` as the offset.

    `activations` are signed, as (function, pixel), and `weights` are the pixels'.
    """
    from scipy.optimize import minimize  # slow to import, and only training needs it

    def loss(coefficients: Array) -> tuple[float, Array]:
        shifted = logits + coefficients @ activations
        value = weights @ (np.logaddexp(0, shifted) - targets * shifted) + ridge * coefficients @ coefficients / 2
        return value, activations @ (weights * (expit(shifted) - targets)) + ridge * coefficients

    activations = activations.astype(np.float64)
    return minimize(
        loss, np.zeros(len(activations)), jac=True, method="L-BFGS-B", bounds=[(0, None)] * len(activations)
    ).x
