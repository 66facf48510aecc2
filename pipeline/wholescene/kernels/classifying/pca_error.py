"""The published model error: the reconstruction error of a pixel's features under a class's bounded PCA model."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wholescene.kernels.jit import Array, fused_kernel, inline

_LANES = 128
_ARCTAN_SERIES = tuple(np.float32((-1) ** n / (2 * n + 1)) for n in range(7, -1, -1))
MAX_ERROR = 1e30
_TAN_67_DEGREES = 2.4142137
"""tan(3π/8). This and the next are the limits of the range reduction, after which the series converges fast."""
_TAN_22_DEGREES = 0.41421357
"""tan(π/8)."""


class BoundedModel(NamedTuple):
    """A class's mean, its eigenvectors as rows, and the scale of the bound on each score."""

    mean: Array
    axes: Array
    limits: Array

    @classmethod
    def of(cls, mean: ArrayLike, axes: ArrayLike, variances: ArrayLike, bound: float) -> "BoundedModel":
        """Build a model from its eigenvectors and eigenvalues. `bound` is q in the formula of `error`."""
        limits = 2 / np.pi * bound * np.sqrt(np.maximum(variances, 1e-300))
        return cls(np.array(mean, np.float64), np.array(axes, np.float64, order="C"), limits)

    def error(self, features: Array) -> Array:
        """Return ψ = ‖d − q·U·Λ^½·s(Uᵀd)‖ / ‖v̄‖ for (feature, ...), as float32.

        s(z) = (2/π)·atan(βz) with β = π / (2q·√λ), which has slope one at zero.
        """
        flat = np.ascontiguousarray(features, np.float64).reshape(len(features), -1)
        # A tuple's length is known to the compiler, which then unrolls the loops over the features.
        return _error(flat, *self, (0,) * len(flat)).reshape(features.shape[1:])


@fused_kernel
def _error(features: Array, mean: Array, axes: Array, limits: Array, per_feature: tuple) -> Array:
    # With scores a = Uᵀd and bounded scores z, the squared distance is ‖d‖² + Σ z(z − 2a).
    count, size = features.shape[1], len(per_feature)
    error, unit = np.empty(count, np.float32), 1 / max(np.sqrt(np.dot(mean, mean)), 1e-30)
    deviations, score, total = np.zeros(size * _LANES), np.empty(_LANES), np.empty(_LANES)
    angles = np.empty(_LANES, np.float32)
    for start in range(0, count, _LANES):
        used = min(_LANES, count - start)
        for i in range(size):
            source, deviation, centre = features[i, start:], deviations[i * _LANES :], mean[i]
            for lane in range(used):
                deviation[lane] = source[lane] - centre
        for lane in range(used):
            squares = 0.0
            for i in range(size):
                squares += deviations[i * _LANES + lane] * deviations[i * _LANES + lane]
            total[lane] = squares
        for j in range(len(axes)):
            axis, limit, inverse = axes[j], limits[j], 1 / limits[j]
            for lane in range(used):
                projection = 0.0
                for i in range(size):
                    projection += axis[i] * deviations[i * _LANES + lane]
                score[lane] = projection
            for lane in range(used):
                angles[lane] = score[lane] * inverse
            for lane in range(used):
                angles[lane] = _arctan(angles[lane])
            for lane in range(used):
                bounded = limit * angles[lane]
                total[lane] += bounded * (bounded - 2 * score[lane])
        target = error[start:]
        for lane in range(used):
            relative = unit * np.sqrt(0.0 if total[lane] < 0 else total[lane])
            target[lane] = MAX_ERROR if relative > MAX_ERROR else relative
    return error


@inline
def _arctan(value: np.float32) -> np.float32:
    """Return the arctangent by a series, which vectorises, unlike the C library's call."""
    size, one = abs(value), np.float32(1)
    large, middle = size > np.float32(_TAN_67_DEGREES), size > np.float32(_TAN_22_DEGREES)
    t = (-one if large else size - one if middle else size) / (size if large else size + one if middle else one)
    series = np.float32(0)
    for coefficient in _ARCTAN_SERIES:
        series = series * (t * t) + coefficient
    angle = t * series + (np.float32(np.pi / 2) if large else np.float32(np.pi / 4) if middle else np.float32(0))
    return -angle if value < 0 else angle
