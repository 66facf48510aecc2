"""The shift between two dates, from the cross-correlation of their probabilities."""

import math

import numpy as np
from scipy import fft, ndimage

from wholescene.chunked.persistence.storage import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.reductions import reduce_cells
from wholescene.chunked.statistics.sampling import patches
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.spatial.matching import best_shift
from wholescene.methods.change.dates import PLANES

_LASTING = [index for index, name in enumerate(PLANES) if name != "shadow"]
_PATCH_SIDE, _PATCHES = 256, 36
_DETAIL = 11
"""Blocks. What is broader says little about a shift."""
_LEAST_PEAK, _LEAST_LEAD = 0.1, 2.5
"""The correlation at the best shift; and by how many standard deviations it stands above the furthest shifts'."""


def measure_shift(before: Raster, after: Raster, reach: float) -> Array | None:
    """Return the (columns, rows) by which the earlier date must move, or None if no shift within `reach` stands out."""
    steps = math.ceil(reach) + 2
    windows = patches(after.shape, _PATCH_SIDE, _PATCHES)
    sums = reduce_cells("Aligning the dates", _correlate, before, after, windows=windows, halo=steps, steps=steps)
    scores = sums["products"] / max(math.sqrt(sums["energies"].prod()), 1e-9)
    distance = np.hypot(*np.mgrid[-steps : steps + 1, -steps : steps + 1])
    peak, far = scores[distance <= reach].max(), scores[distance > reach]
    if peak < max(_LEAST_PEAK, far.max(), far.mean() + _LEAST_LEAD * far.std()):
        return None
    return best_shift(scores / peak, reach, 0)


def _correlate(window: Window, before: Array, after: Array, steps: int) -> Summary:
    inner = window.within(window.grow(steps))
    early, late = _details(before), np.zeros((len(_LASTING), *after.shape[1:]), np.float32)
    late[inner] = _details(after)[inner]
    shape = [fft.next_fast_len(side, real=True) for side in late.shape[1:]]
    spectrum = (fft.rfft2(late, shape) * np.conj(fft.rfft2(early, shape))).sum(axis=0)
    products = np.roll(fft.irfft2(spectrum, shape), steps, (0, 1))[: 2 * steps + 1, : 2 * steps + 1]
    energies = [np.square(each[inner], dtype=np.float64).sum() for each in (early, late)]
    return {"products": products.astype(np.float64), "energies": np.array(energies)}


def _details(percent: Array) -> Array:
    valid = (percent[0] != MASK_NODATA).astype(np.float32)
    values = percent[_LASTING] * valid
    means = ndimage.uniform_filter(values, (1, _DETAIL, _DETAIL)) / ndimage.uniform_filter(valid, _DETAIL).clip(1e-3)
    return (values - means) * valid
