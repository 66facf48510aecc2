"""The published model error: how badly a class's bounded PCA model rebuilds a pixel's features."""

import numpy as np

from wholescene.kernels.hu_features import FEATURES
from wholescene.kernels.jit import Array, fused_kernel, inline

_LANES = 128
_ARCTAN_SERIES = tuple(np.float32((-1) ** n / (2 * n + 1)) for n in range(7, -1, -1))


def pca_error(features: Array, mean: Array, axes: Array, variances: Array, bound: float) -> Array:
    """Return ψ = ‖d − q·U·Λ^½·s(Uᵀd)‖ / ‖v̄‖ for (feature, ...), with the eigenvectors as rows of `axes`.

    `bound` is q, and s(z) = (2/π)·atan(βz) with β = π / (2q·√λ), which has slope one at zero.
    """
    reach = 2 / np.pi * bound * np.sqrt(np.maximum(variances, 1e-300))
    flat = np.ascontiguousarray(features, np.float64).reshape(len(features), -1)
    distance = _distance(flat, np.asarray(mean, np.float64), np.ascontiguousarray(axes, np.float64), reach)
    distance *= 1 / max(float(np.linalg.norm(mean)), 1e-30)
    return distance.reshape(features.shape[1:])


@fused_kernel
def _distance(features: Array, mean: Array, axes: Array, reach: Array) -> Array:
    # With scores a = Uᵀd and bounded scores z, the squared distance is ‖d‖² + Σ z(z − 2a).
    count = features.shape[1]
    distance = np.empty(count)
    deviations, score, total = np.zeros(FEATURES * _LANES), np.empty(_LANES), np.empty(_LANES)
    angles = np.empty(_LANES, np.float32)
    for start in range(0, count, _LANES):
        used = min(_LANES, count - start)
        total[:] = 0
        for i in range(FEATURES):
            source, deviation, centre = features[i, start:], deviations[i * _LANES :], mean[i]
            for lane in range(used):
                deviation[lane] = source[lane] - centre
                total[lane] += deviation[lane] * deviation[lane]
        for j in range(len(axes)):
            axis, limit, inverse = axes[j], reach[j], 1 / reach[j]
            for lane in range(used):
                projection = 0.0
                for i in range(FEATURES):
                    projection += axis[i] * deviations[i * _LANES + lane]
                score[lane] = projection
            for lane in range(used):
                angles[lane] = score[lane] * inverse
            for lane in range(used):
                angles[lane] = _arctan(angles[lane])
            for lane in range(used):
                bounded = limit * angles[lane]
                total[lane] += bounded * (bounded - 2 * score[lane])
        target = distance[start:]
        for lane in range(used):
            target[lane] = np.sqrt(0.0 if total[lane] < 0 else total[lane])
    return distance


@inline
def _arctan(value: np.float32) -> np.float32:
    """A series that vectorises, unlike the C library's call."""
    size, one = abs(value), np.float32(1)
    large, middle = size > np.float32(2.4142137), size > np.float32(0.41421357)
    t = (-one if large else size - one if middle else size) / (size if large else size + one if middle else one)
    series = np.float32(0)
    for coefficient in _ARCTAN_SERIES:
        series = series * (t * t) + coefficient
    angle = t * series + (np.float32(np.pi / 2) if large else np.float32(np.pi / 4) if middle else np.float32(0))
    return -angle if value < 0 else angle
