"""Shadows as polygons, with their lengths."""

import math
from functools import partial

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.seams.merging import connected_labels
from wholescene.io.scene import Scene
from wholescene.io.vectors.polygons import Polygons
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.regions.components import count_by_label
from wholescene.kernels.spatial.sun_rays import SHADED, UNKNOWN, ray_lengths
from wholescene.methods.building_shadows.azimuth import towards_sun
from wholescene.methods.building_shadows.casters import max_ray_pixels
from wholescene.methods.building_shadows.sun import Sun

_LENGTH_BINS = 40
"""Logarithmic bins, which span rays of up to 1,400 pixels."""
_BIN_RATIO = 1.2
"""The ratio between successive bins. A shadow's median length is taken as the mean of the bin that holds it."""


def measured_shadows(scene: Scene, mask: Raster, sun: Sun, casters: Raster | None) -> Polygons:
    """Give each shadow the median length of its rays and the height that implies. Shadows are split by `casters`."""
    down, across, stretch = towards_sun(scene.grid, sun.azimuth or 0)
    labels = map_windows(_labels, mask, *([] if casters is None else [casters]), dtype=np.uint32)
    halo, regions = max_ray_pixels(scene), connected_labels(labels)
    rows = regions.totals(
        "Measuring shadows", _ray_lengths, mask, labels, halo=halo, towards=(down, across), margin=halo
    )
    metres = math.nan if sun.azimuth is None else scene.pixel_size * stretch
    describe = partial(
        _describe, pixel_size=scene.pixel_size, metres=metres, elevation=sun.elevation, has_casters=casters is not None
    )
    return Polygons.of(regions.ids()[0], rows, scene.grid, describe)


def _labels(mask: Array, casters: Array | int = 0) -> Array:
    return (mask == 1) * (casters + np.uint32(1))


def _ray_lengths(
    labels: Array, count: int, mask: Array, casters: Array, towards: tuple[float, float], margin: int
) -> Array:
    """Return each shadow's pixels and their `_labels`' sum, then their rays' count and sum in logarithmic bins."""
    state = np.where(mask == MASK_NODATA, np.uint8(UNKNOWN), (mask == 1) * np.uint8(SHADED))
    lengths = ray_lengths(state, towards)[margin:-margin, margin:-margin]
    measured = (labels > 0) & (lengths > 0)
    lengths = lengths[measured]
    length_bins = np.minimum(np.log(lengths) / math.log(_BIN_RATIO), _LENGTH_BINS - 1).astype(np.intp)
    bins = (labels[measured] - 1) * _LENGTH_BINS + length_bins
    tallies = (
        np.bincount(bins, weights, count * _LENGTH_BINS).reshape(count, _LENGTH_BINS) for weights in (None, lengths)
    )
    summed = np.bincount(labels.ravel(), casters[margin:-margin, margin:-margin].ravel(), count + 1)[1:]
    return np.column_stack([count_by_label(labels, count), summed, *tallies]).astype(np.float64)


def _describe(
    rows: Array, pixel_size: float, metres: float, elevation: float | None, has_casters: bool
) -> dict[str, Array]:
    counts, sums = np.split(rows[:, 2:], 2, axis=1)
    middle = np.arange(len(rows)), np.argmax(2 * counts.cumsum(axis=1) >= counts.sum(axis=1, keepdims=True), axis=1)
    lengths = metres * np.divide(sums[middle], counts[middle], out=np.full(len(rows), np.nan), where=counts[middle] > 0)
    columns = {"pixels": rows[:, 0].astype(np.int64), "area_m2": rows[:, 0] * pixel_size**2, "length_m": lengths}
    if has_casters:
        columns["footprint"] = np.rint(rows[:, 1] / rows[:, 0]).astype(np.int64) - 1
    return columns | ({} if elevation is None else {"height_m": lengths * math.tan(math.radians(elevation))})
