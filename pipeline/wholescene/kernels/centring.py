"""Deviations from the mean, in one sweep of pixels that are in the cache."""

import numpy as np

from wholescene.kernels.jit import Array, fused_kernel


@fused_kernel
def centred(pixels: Array, start: int, stop: int) -> tuple[Array, Array]:
    """Return the float64 deviations of the pixels from `start` to `stop` in (band, pixel), and their mean."""
    deviations, means = np.empty((len(pixels), stop - start)), np.empty(len(pixels))
    for band in range(len(pixels)):
        source, target, total = pixels[band, start:stop], deviations[band], 0.0
        for index in range(len(source)):
            total += np.float64(source[index])
        mean = means[band] = total / len(source)
        for index in range(len(source)):
            target[index] = source[index] - mean
    return deviations, means
