"""The 8-bit planes that the morphology works on: brightness, and the greatest band. 255 is nodata."""

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.histograms import histogram
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import as_mask
from wholescene.methods.cover.model import CoverModel

_WHITE = 254
_WHITES = {1: 230, 2: 190}
"""Where each model version's white is put. It is the brightest roofs in the first, and bright ground since."""
_SPATIAL_SIGMA, _RANGE_SIGMA = 0.5, 2.0


def stretched(rgb: Raster, model: CoverModel) -> Raster:
    """Stretch red, green and blue between the levels that a complete model found."""
    assert model.levels is not None
    bands = [0, 1, 2 if "blue" in model.bands else 1]
    dark, white = (np.array(each, np.float32)[bands, None, None] for each in (model.levels.dark, model.levels.white))
    return map_windows(_stretch, rgb, dtype=np.uint8, bands=2, dark=dark, gain=_WHITES[model.version] / (white - dark))


def as_published(rgb: Raster, is_deep: bool) -> Raster:
    """Equalise and filter imagery deeper than 8 bits; take 8 bits as they are."""
    if is_deep:
        counted = histogram(rgb, 4096)
        shares = np.append(0, np.cumsum(counted.counts)) / max(counted.counts.sum(), 1)
        rgb = map_windows(
            _equalise_and_filter, rgb, dtype=np.float32, bands=3, halo=1, step=512, edges=counted.edges, shares=shares
        )
    return map_windows(_stretch, rgb, dtype=np.uint8, bands=2, dark=0, gain=1)


def _stretch(rgb: Array, dark: Array, gain: Array) -> Array:
    values = np.clip((np.nan_to_num(rgb) - dark) * gain, 0, _WHITE)
    return as_mask(np.rint([values.mean(axis=0), values.max(axis=0)]).astype(np.uint8), ~np.isnan(rgb[0]))


def _equalise_and_filter(rgb: Array, edges: Array, shares: Array) -> Array:
    values = (255 * np.interp(rgb, edges, shares)).astype(np.float32)
    total, weights = np.zeros_like(values), np.zeros_like(values)
    for down, across in np.ndindex(3, 3):
        other = np.roll(values, (down - 1, across - 1), axis=(1, 2))
        distance = ((down - 1) ** 2 + (across - 1) ** 2) / _SPATIAL_SIGMA**2
        weight = np.nan_to_num(np.exp(-0.5 * (distance + ((other - values) / _RANGE_SIGMA) ** 2)))
        total += weight * np.nan_to_num(other)
        weights += weight
    return np.divide(total, weights, out=np.full_like(total, np.nan), where=weights > 0)
