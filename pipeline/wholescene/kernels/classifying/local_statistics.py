"""Features of a few planes: each one's value, and its mean and deviation in windows of several sizes."""

from collections.abc import Sequence

import numpy as np

from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.boxes import box_sum

_STEPS, _LIMIT = 32, 8
"""Windows are summed in integers: values are clipped to ±`_LIMIT`, and quantised to `_STEPS` per unit."""
_MIN_DEVIATION = np.float32(0.03)


def local_statistics(planes: Array, valid: Array, radii: Sequence[int]) -> Array:
    """Return the mean and the log deviation of each plane, for each radius in turn. Planes have about unit spread."""
    steps = np.rint(planes.clip(-_LIMIT, _LIMIT) * _STEPS, where=valid, out=np.zeros_like(planes)).astype(np.int32)
    found = np.empty((len(radii), len(planes), 2, *valid.shape), np.float32)
    for own, radius in zip(found, radii, strict=True):
        shares = np.float32(1 / _STEPS) / np.maximum(box_sum(valid, radius), 1).astype(np.float32)
        for (mean, deviation), plane in zip(own, steps, strict=True):
            np.multiply(box_sum(plane, radius), shares, out=mean, dtype=np.float32)
            np.multiply(box_sum(plane * plane, radius), shares / np.float32(_STEPS), out=deviation, dtype=np.float32)
            deviation[:] = np.log(np.sqrt(np.maximum(deviation - mean * mean, 0)) + _MIN_DEVIATION)
    return found.reshape(-1, *valid.shape)


def ramps(planes: Array, knots: Array) -> Array:
    """Return piecewise-linear basis functions of each plane, which rise from 0 to 1 between consecutive `knots`."""
    starts, widths = (each[..., None, None].astype(np.float32) for each in (knots[:, :-1], np.diff(knots)))
    fractions = (planes[:, None] - starts) / np.maximum(widths, np.float32(1e-3))
    return np.clip(fractions, 0, 1).reshape(-1, *planes.shape[1:])
