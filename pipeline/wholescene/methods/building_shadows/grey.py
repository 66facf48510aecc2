"""The 8-bit planes that the morphology works on: brightness, and the greatest band. 255 is nodata."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.resampling import Enlarged
from wholescene.chunked.statistics.histograms import histogram
from wholescene.chunked.views import Bands
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask

PAPER_PIXEL = 0.6
"""Metres. The paper gives its sizes in pixels of this side."""
_MAX_ZOOM = 12
"""At a larger zoom, as for pixels under 5 cm, the paper's structuring elements would outgrow a cell."""
_WHITE = 254
_SPATIAL_SIGMA = 0.5
"""The spatial sigma of the paper's bilateral filter, in pixels."""
_RANGE_SIGMA = 2.0
"""Its range sigma, in grey levels."""


@dataclass(frozen=True)
class Planes:
    """The mean and the maximum of the bands. A pixel is `factor` scene pixels, or `metres`, wide."""

    brightness: Raster
    brightest: Raster
    factor: int
    metres: float

    @classmethod
    def of(cls, both: Raster, scene: Scene, factor: int = 1) -> Self:
        stored = checkpoint("Preparing brightness", both)
        return cls(Bands(stored, 0), Bands(stored, 1), factor, scene.pixel_size * factor)

    @property
    def zoom(self) -> float:
        """How many of these pixels make one of the paper's."""
        return min(PAPER_PIXEL / self.metres, _MAX_ZOOM)


def stretched(rgb: Raster, black: Array, white: Array, white_level: int) -> Raster:
    """Stretch red, green and blue between the classifier's black and white points."""
    gain = white_level / (white - black)
    return map_windows(_stretch, rgb, dtype=np.uint8, bands=2, dark=black[:, None, None], gain=gain[:, None, None])


def as_published(rgb: Raster, is_deep: bool) -> Raster:
    """Equalise and filter imagery deeper than 8 bits; take 8 bits as they are."""
    if is_deep:
        counted = histogram(rgb, 4096)
        shares = np.append(0, np.cumsum(counted.counts)) / max(counted.counts.sum(), 1)
        rgb = map_windows(
            _equalise_and_filter, rgb, dtype=np.float32, bands=3, halo=1, step=512, edges=counted.edges, shares=shares
        )
    return rgb


def unstretched(rgb: Raster) -> Raster:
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


def upsample_to(coarse: Raster, factor: int, like: Raster) -> Raster:
    """Upsample a coarse plane to the grid of `like`, and copy its nodata."""
    return map_windows(_where_data, Enlarged(coarse, factor, like.shape), like, dtype=coarse.dtype, fill=coarse.fill)


def _where_data(values: Array, like: Array, fill: float) -> Array:
    missing = like[0] == MASK_NODATA if like.dtype == np.uint8 else np.isnan(like[0])
    return np.where(missing, values.dtype.type(fill), values) if missing.any() else values
