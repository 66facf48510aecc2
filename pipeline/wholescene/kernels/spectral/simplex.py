"""How many materials a cube holds, and which pixels are the corners of their simplex."""

import numpy as np

from wholescene.kernels.jit import Array

_NOISE_FLOOR = 1e-3
"""A share of the mean power: −30 dB. What is fainter in a real cube is variation within its materials."""
_MARGIN = 1.1
"""A factor on the largest eigenvalue that noise alone gives, since the noise is itself an estimate."""


def count_materials(gram: Array, noise: Array, pixels: int) -> int:
    """Count the directions whose power stands out from the noise, by the edge of Marchenko and Pastur's law."""
    floored = np.maximum(noise, _NOISE_FLOOR * np.trace(gram) / len(gram))
    powers = np.linalg.eigvalsh(gram / np.sqrt(np.outer(floored, floored)))
    return int(np.count_nonzero(powers > _MARGIN * (1 + np.sqrt(len(gram) / pixels)) ** 2))


def largest_simplex(points: Array) -> list[int]:
    """N-FINDR: choose as many of (axis, point) as there are axes, to span the largest volume with the origin."""
    rest, corners = points.copy(), []
    for _ in points:
        corners.append(int(np.einsum("ap,ap->p", rest, rest).argmax()))
        direction = rest[:, corners[-1]] / max(np.linalg.norm(rest[:, corners[-1]]), 1e-300)
        rest -= np.outer(direction, direction @ rest)
    for _ in range(10 * len(points)):
        # By Cramer's rule, a point's coordinate is the factor by which it would change the volume in that corner.
        factors = np.abs(np.linalg.pinv(points[:, corners]) @ points)
        corner, point = np.unravel_index(factors.argmax(), factors.shape)
        if factors[corner, point] < 1 + 1e-6:
            break
        corners[corner] = int(point)
    return corners
