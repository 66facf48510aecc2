"""The shift between two dates, from the cross-correlation of their probabilities."""

import math

import numpy as np
from scipy import fft, ndimage

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.statistics.sampling import data_patches
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.spatial.matching import best_shift
from wholescene.methods.change.dates import PLANES

_STABLE_PLANES = [index for index, name in enumerate(PLANES) if name != "shadow"]
_PATCH_SIDE, _PATCHES = 256, 36
_LOCAL_SIDE, _MIN_LOCAL_SHIFTS = 96, 4
_HIGH_PASS_SIDE = 11
"""The side of the high-pass filter, in blocks. Broader structure says little about a shift."""
_MIN_PEAK, _MIN_PEAK_SIGMAS = 0.1, 2.5
"""The correlation at the best shift; and by how many standard deviations it stands above the furthest shifts'."""


def measure_shift(before: Raster, after: Raster, max_shift: float) -> Array | None:
    """Return the (columns, rows) by which the earlier date must move, or None without a clear peak in `max_shift`."""
    steps = math.ceil(max_shift) + 2
    windows = data_patches(after, _PATCH_SIDE, _PATCHES)
    sums = reduce_cells("Aligning the dates", _correlate, before, after, windows=windows, halo=steps, steps=steps)
    return _peak(sums["products"], sums["energies"], max_shift)


def measure_drift(before: Raster, after: Raster, max_shift: float) -> float:
    """Return by how many blocks the shifts of small patches typically differ, of those that have a clear one."""
    steps, windows = math.ceil(max_shift) + 2, data_patches(after, _LOCAL_SIDE, _PATCHES)
    each = reduce_cells(
        "Comparing shifts", _correlate_one, before, after, merge=concatenate, windows=windows, halo=steps, steps=steps
    )
    peaks = (_peak(*sums, max_shift) for sums in zip(each["products"], each["energies"], strict=True))
    shifts = np.array([peak for peak in peaks if peak is not None])
    if len(shifts) < _MIN_LOCAL_SHIFTS:
        return 0.0
    return float(np.median(np.hypot(*(shifts - np.median(shifts, axis=0)).T)))


def _peak(products: Array, energies: Array, max_shift: float) -> Array | None:
    scores, steps = products / max(math.sqrt(energies.prod()), 1e-9), len(products) // 2
    distance = np.hypot(*np.mgrid[-steps : steps + 1, -steps : steps + 1])
    peak, far = scores[distance <= max_shift].max(), scores[distance > max_shift]
    if peak < max(_MIN_PEAK, far.max(), far.mean() + _MIN_PEAK_SIGMAS * far.std()):
        return None
    return best_shift(scores / peak, max_shift, 0)


def _correlate_one(window: Window, before: Array, after: Array, steps: int) -> Summary:
    return {name: values[None] for name, values in _correlate(window, before, after, steps).items()}


def _correlate(window: Window, before: Array, after: Array, steps: int) -> Summary:
    inner = window.within(window.grow(steps))
    early, late = _high_pass(before), np.zeros((len(_STABLE_PLANES), *after.shape[1:]), np.float32)
    late[inner] = _high_pass(after)[inner]
    shape = [fft.next_fast_len(side, real=True) for side in late.shape[1:]]
    spectrum = (fft.rfft2(late, shape) * np.conj(fft.rfft2(early, shape))).sum(axis=0)
    products = np.roll(fft.irfft2(spectrum, shape), steps, (0, 1))[: 2 * steps + 1, : 2 * steps + 1]
    energies = [np.square(each[inner], dtype=np.float64).sum() for each in (early, late)]
    return {"products": products.astype(np.float64), "energies": np.array(energies)}


def _high_pass(percent: Array) -> Array:
    valid = (percent[0] != MASK_NODATA).astype(np.float32)
    values = percent[_STABLE_PLANES] * valid
    valid_share = ndimage.uniform_filter(valid, _HIGH_PASS_SIDE).clip(1e-3)
    means = ndimage.uniform_filter(values, (1, _HIGH_PASS_SIDE, _HIGH_PASS_SIDE)) / valid_share
    return (values - means) * valid
