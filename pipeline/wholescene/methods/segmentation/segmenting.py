"""The three segmentations, with defaults that suit the scene."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.seams.merging import find_regions
from wholescene.chunked.seams.regions import Regions
from wholescene.chunked.statistics.reductions import cell_side
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.io.outputs.records import Fitted
from wholescene.kernels.jit import Array
from wholescene.kernels.regions.components import links_of
from wholescene.kernels.regions.mean_shift import mean_shift_halo, mean_shift_links
from wholescene.kernels.regions.region_merging import Rule
from wholescene.kernels.regions.watershed import WATERSHED_HALO, watershed_links
from wholescene.methods.segmentation.settings import SegmentSettings

STANDARD_CONTRAST = 150.0
"""The bands' deviations add up to about this in an 8-bit RGB picture of a town."""

_PUBLISHED_SCALE = 100.0
"""The paper's scale. It names no bit depth, and 11 bits are assumed."""
_SCALE_AT_ONE_METRE = 9.0
"""At the standard contrast, it cuts a house into a few segments."""
_RANGE_RADIUS = 15.0
"""Mean shift's usual radius, in levels of 8-bit RGB."""
_MIN_SQUARE_METRES = 2.0
"""A smaller segment is a chimney or a branch, and joins its neighbour."""
_MIN_PIXELS = 10
"""The same for coarse pixels."""
_SCALED_PIXEL_SIZES = (0.05, 0.7)
"""Metres. Beyond them the scale is constant, or segments would be huge, or single pixels."""
_PUBLISHED_WEIGHTS = (0.1, 0.9)
"""The paper's weights of shape and of compactness."""
_DEFAULT_WEIGHTS = (0.6, 0.8)
"""The default weights, which give roofs less ragged segments."""
_MIN_CONTRAST = 0.08
"""A share of the brightness. It keeps a nearly uniform scene's noise from becoming segments."""
_MAX_11_BIT = 2047.0
"""The largest value of the paper's kind of sensor."""
_MAX_REFLECTANCE = 1.5
"""Values under it are taken to run from 0 to 1."""


@dataclass(frozen=True)
class Segmentation:
    regions: Regions
    fitted: Fitted


def default_scale(pixel_size: float) -> float:
    """Return a scale that keeps segments the same size on the ground, as a merge's cost grows with its pixels."""
    return _SCALE_AT_ONE_METRE / float(np.clip(pixel_size, *_SCALED_PIXEL_SIZES))


def segment_raster(
    values: Raster,
    settings: SegmentSettings,
    pixel_size: float,
    gain: float | None = None,
    *,
    fineness: float = 1.0,
    from_basins: bool = False,
) -> Segmentation:
    """Segment (band, y, x). A `gain` from an earlier fit replaces this scene's own contrast.

    `from_basins` starts multiresolution merging from watershed basins, not pixels, which is three times as fast.
    """
    weights = np.array(settings.band_weights or np.ones(values.bands or 1))
    if settings.scale or settings.range_radius:
        gain = 1.0
    elif gain is None:
        gain = _gain(values, weights, settings.published and settings.method == "multiresolution")
    weighted = _weighted(values, weights * gain)
    cell = cell_side(values)
    if settings.method == "multiresolution":
        scale = settings.scale or (_PUBLISHED_SCALE if settings.published else fineness * default_scale(pixel_size))
        default_shape, default_compactness = _PUBLISHED_WEIGHTS if settings.published else _DEFAULT_WEIGHTS
        shape = default_shape if settings.shape is None else settings.shape
        compactness = default_compactness if settings.compactness is None else settings.compactness
        link, halo = (watershed_links, WATERSHED_HALO) if from_basins else (_unlinked, 0)
        regions = find_regions(
            "Merging regions", link, weighted, Rule(scale**2, shape, compactness), halo=halo, cell=cell
        )
        return Segmentation(regions, {"gain": gain, "scale": scale})
    min_size = settings.min_size or max(round(_MIN_SQUARE_METRES / pixel_size**2), _MIN_PIXELS)
    rule, fitted = Rule(min_size=float(min_size)), Fitted(gain=gain, min_size=min_size)
    if settings.method == "watershed":
        regions = find_regions(
            "Watershed segmentation", watershed_links, weighted, rule, halo=WATERSHED_HALO, cell=cell
        )
        return Segmentation(regions, fitted)
    radius = settings.spatial_radius
    range_radius = settings.range_radius or _RANGE_RADIUS * float(np.sqrt(3 / np.count_nonzero(weights)))
    regions = find_regions(
        "Mean-shift segmentation",
        mean_shift_links,
        weighted,
        rule,
        halo=mean_shift_halo(radius),
        cell=cell,
        radius=radius,
        range_radius=range_radius,
    )
    return Segmentation(regions, fitted | {"range_radius": range_radius})


def _gain(values: Raster, weights: Array, to_eleven_bits: bool) -> float:
    """Return the factor that brings the values to the range that the default scales are meant for."""
    side = min(cell_side(values), 256)
    sample = sample_patches("Measuring contrast", values, 30_000, side=side, patch_count=32)["values"]
    if not len(sample):
        return 1.0
    low, high, top = np.percentile(sample.astype(np.float64), [2, 98, 99.9], axis=0)
    if to_eleven_bits:
        brightest = float(top.max())
        if brightest <= _MAX_REFLECTANCE:
            return _MAX_11_BIT
        return 8.0 if brightest <= 255 else min(_MAX_11_BIT / brightest, 1.0)
    contrast = float(weights @ np.clip(sample, low, high).std(axis=0))
    return STANDARD_CONTRAST / (max(contrast, _MIN_CONTRAST * float(weights @ np.abs(high))) or STANDARD_CONTRAST)


def _weighted(values: Raster, factors: Array) -> Raster:
    return map_windows(_scale_bands, values, dtype=np.float32, bands=int(np.count_nonzero(factors)), factors=factors)


def _scale_bands(values: Array, factors: Array) -> Array:
    return values[factors != 0] * factors[factors != 0, None, None].astype(np.float32)


def _unlinked(values: Array) -> tuple[Array, Array]:
    return values, links_of(~np.isnan(values[0]))


def id_layer(regions: Regions) -> tuple[Raster, int]:
    """Return the regions' ids, in a type wide enough for them, and their count."""
    ids, count = regions.ids()
    return ids.paint(id_type(count)), count


def id_type(count: int) -> type[np.unsignedinteger[Any]]:
    return np.uint32 if count < 2**32 else np.uint64
