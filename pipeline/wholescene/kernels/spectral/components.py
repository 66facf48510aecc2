"""The axes of principal components and of the minimum noise fraction, as rows, the strongest first."""

import numpy as np

from wholescene.kernels.jit import Array

_NO_NOISE = 1e-10
"""A share of the largest noise variance. A direction with less is one in which the bands repeat each other."""


def principal_axes(covariance: Array) -> tuple[Array, Array]:
    """Return the variances and the axes. Each axis's largest term is positive."""
    values, vectors = np.linalg.eigh(covariance)
    axes = vectors.T[::-1]
    return values[::-1].clip(0), axes * _signs(axes)


def noise_adjusted_axes(covariance: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Return the variances, the axes that give the noise a variance of one, and the rows that undo them."""
    varies = (np.diag(noise) > 0) & (np.diag(covariance) > 0)
    scale = varies / np.sqrt(np.where(varies, np.diag(noise), 1))
    levels, directions = principal_axes(noise * np.outer(scale, scale))
    kept = levels > _NO_NOISE * levels[0]
    whitening = directions[kept] / np.sqrt(levels[kept, None]) * scale
    if not kept.any():
        return levels[kept], whitening, whitening
    values, rotation = principal_axes(whitening @ covariance @ whitening.T)
    axes = rotation @ whitening
    axes *= _signs(axes)
    return values, axes, axes @ noise


def _signs(axes: Array) -> Array:
    return np.sign(np.take_along_axis(axes, np.abs(axes).argmax(axis=1, keepdims=True), axis=1))
