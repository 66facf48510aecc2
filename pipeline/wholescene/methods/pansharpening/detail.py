"""Detail injection by high-pass modulation: each band is multiplied by pan over low-pass filtered pan."""

from functools import reduce
from itertools import product

import numpy as np
from affine import Affine
from scipy.optimize import nnls

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.resampling import Coarsened, CubicResampled, Resampled
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.chunked.views import Crop
from wholescene.chunked.window import Window
from wholescene.io.grid import compose
from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.filters import smoothed
from wholescene.kernels.spatial.fusion import convolved, modulated, sharpened

_REACH = 2
"""Pixels of the bands: how far their blur, and their offset from pan, may reach."""
_SIDE = 2 * _REACH + 1
_FLOOR = 0.02
"""A share of pan's mean, which is added to both sides of the ratio to steady it in the dark."""
_MAX_GAIN = 1.25
_MISFIT_SHARE = 0.75
"""The share to remove of the detail that the bands have and pan lacks. Some of that detail is real colour."""


def inject_detail(pan: Raster, bands: Raster, to_bands: Affine) -> Raster:
    """Return the fused bands on pan's grid. `to_bands` maps pan's pixels to those of the bands."""
    count, coarse = bands.bands or 1, _on_grid_of(bands, pan, to_bands)
    terms = map_windows(_terms, bands, coarse, dtype=np.float32, bands=2 * count + 1 + _SIDE**2, halo=_REACH + 2)
    sample = sample_patches("Matching pan to the bands", terms, 30_000, side=64, patch_count=48)["values"]
    response, weights, gains, floor = _fit(sample.astype(np.float64), count)
    both = map_windows(
        _as_seen, bands, coarse, dtype=np.float32, bands=count + 1, halo=_REACH + 2, response=response, weights=weights
    )
    is_rotated = to_bands.b or to_bands.d
    enlarged = (Resampled if is_rotated else CubicResampled)(both, pan.shape, tuple(to_bands[:6]))
    return map_windows(_modulate, pan, enlarged, dtype=np.float32, bands=count, gains=gains, floor=floor)


def _on_grid_of(bands: Raster, pan: Raster, to_bands: Affine) -> Raster:
    """Average pan over blocks, which are the bands' pixels where the grids nest."""
    factor = max(round(abs(to_bands.determinant) ** -0.5), 1)
    left, top = (round(each) % factor - factor for each in ((~to_bands).c, (~to_bands).f))
    blocks = Coarsened(Crop(pan, Window(top, left, *pan.shape)), factor)
    to_blocks = compose(Affine.scale(1 / factor), compose(Affine.translation(-left, -top), ~to_bands))
    return Resampled(blocks, bands.shape, tuple(to_blocks[:6]))


def _terms(bands: Array, pan: Array) -> Array:
    """Return the bands' detail, their means and pan's, and pan's detail at each offset."""
    both = np.concatenate([bands, pan])
    means = smoothed(both, 2)
    detail, offsets = both - means, range(_REACH, -_REACH - 1, -1)
    shifted = [np.roll(detail[-1], offset, (0, 1)) for offset in product(offsets, repeat=2)]
    terms = np.concatenate([detail[:-1], means, shifted])
    return np.where(np.isnan(terms).any(axis=0), np.float32(np.nan), terms)


def _fit(sample: Array, count: int) -> tuple[Array, Array, Array, float]:
    """Return the filter and the mixture that make pan and the bands alike, each band's gain, and the floor."""
    detail, means, mean, shifted = np.split(sample, [count, 2 * count, 2 * count + 1], axis=1)
    response, weights, gains = np.eye(_SIDE**2)[_SIDE**2 // 2], np.zeros(count), np.ones(count)
    floor = max(_FLOOR * float(np.abs(mean).mean()) if len(sample) else 0, 1e-12)
    if len(sample) > 20 * _SIDE**2:
        intensity = detail @ nnls(detail, shifted @ response)[0]
        if (taps := nnls(shifted, intensity)[0]).any():
            response = taps / taps.sum()
            weights = nnls(detail, shifted @ response)[0]
            expected = means / (np.abs(mean) + floor) * (shifted @ response)[:, None]
            slopes = (detail * expected).sum(axis=0) / np.maximum((expected**2).sum(axis=0), 1e-30)
            gains = np.clip(slopes / max(np.median(slopes), 1e-6), 0, _MAX_GAIN)
    return (
        response.reshape(_SIDE, _SIDE).astype(np.float32),
        weights.astype(np.float32),
        gains.astype(np.float32),
        floor,
    )


def _as_seen(bands: Array, pan: Array, response: Array, weights: Array) -> Array:
    """Append pan, low-pass filtered to match the bands, and undo a part of the blur that they then share."""
    offsets = np.arange(_SIDE)
    variance = float(np.mean([np.cov(offsets, aweights=response.sum(axis), ddof=0) for axis in (0, 1)]))
    seen = convolved(np.ascontiguousarray(pan[0]), response)
    if weights.any():  # the steps that a resampling left in the bands then divide out
        misfit = reduce(np.add, map(np.multiply, weights, bands)) - seen
        seen = np.maximum(seen + _MISFIT_SHARE * (misfit - smoothed(misfit)), seen / 2)
    both = np.concatenate([bands, seen[None]])
    return sharpened(both, np.float32(0.2 + 0.7 * min(variance, 0.5)))


def _modulate(pan: Array, both: Array, gains: Array, floor: float) -> Array:
    return modulated(np.ascontiguousarray(both), np.ascontiguousarray(pan[0]), gains, np.float32(floor))
