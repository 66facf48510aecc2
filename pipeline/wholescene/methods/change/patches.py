"""From two dates' probabilities to the patches of confident change."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.seams.merging import connected_labels
from wholescene.chunked.views import Bands
from wholescene.io.grid import Grid
from wholescene.io.vectors.polygons import Polygons
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.kernels.regions.components import sum_by_label
from wholescene.kernels.spatial.morphology import dilation, opening, square
from wholescene.methods.change.dates import PLANES
from wholescene.methods.classifier.interface import THRESHOLD_PERCENT

GAIN, LOSS = 1, 2
_PRESENT, _ABSENT = 70, 20
"""Percent. A change is confident if one date is over the first, and the other under the second in a neighbourhood."""
_NEIGHBOURHOOD_METRES = 1.2
"""The radius of that neighbourhood: crowns sway and grow, and roofs lean."""
_MIN_WIDTH_METRES = {"buildings": 3.0}
_DEFAULT_MIN_WIDTH = 1.8
"""A narrower strip is the edge of an unchanged object."""
_MIN_CONFIDENT_SHARE = 0.2
"""The share of a patch whose change must be confident."""


@dataclass(frozen=True)
class Change:
    """One class's change in blocks: its `codes`, each block's probability in `percent`, and the patches."""

    codes: Raster
    percent: Raster
    polygons: Polygons


def find_change(before: Raster, after: Raster, name: str, grid: Grid, metres: float, min_area: float) -> Change:
    radius = max(round(_NEIGHBOURHOOD_METRES / metres), 1)
    min_width = max(round(_MIN_WIDTH_METRES.get(name, _DEFAULT_MIN_WIDTH) / metres), 1)
    options: dict[str, Any] = {"plane": PLANES.index(name), "radius": radius, "min_width": min_width}
    candidates = map_windows(
        _candidates, before, after, dtype=np.uint8, bands=3, halo=max(radius, min_width), **options
    )
    regions = connected_labels(map_windows(_without_nodata, Bands(candidates, 0), dtype=np.uint8))
    totals = regions.totals("Measuring changes", _measure, candidates)
    keep = partial(_is_kept, min_blocks=min_area / metres**2)
    codes = map_windows(_kept, Bands(candidates, 0), totals.paint(np.uint8, keep), dtype=np.uint8)
    polygons = Polygons.of(regions.ids()[0], totals, grid, partial(_describe, name=name, metres=metres), keep)
    return Change(codes, Bands(candidates, 2), polygons)


def _candidates(before: Array, after: Array, plane: int, radius: int, min_width: int) -> Array:
    """Return each block's code, whether that is confident, and the probability of a change."""
    valid, shade = (before[0] != MASK_NODATA) & (after[0] != MASK_NODATA), PLANES.index("shadow")
    codes, confident = np.zeros((2, *valid.shape), np.uint8)
    for code, (has, lacks) in {GAIN: (after, before), LOSS: (before, after)}.items():
        differs = as_mask((has[plane] >= THRESHOLD_PERCENT) & (lacks[plane] < THRESHOLD_PERCENT), valid)
        differs = opening(differs, square(min_width)) == 1
        codes += differs * np.uint8(code)
        # An object in shadow may be present but undetected.
        is_absent = (dilation(lacks[plane], square(2 * radius + 1)) <= _ABSENT) & (lacks[shade] < THRESHOLD_PERCENT)
        confident |= differs & is_absent & (has[plane] >= _PRESENT)
    low, high = np.minimum(before[plane], after[plane]), np.maximum(before[plane], after[plane])
    percent = (high * (100 - low.astype(np.int16)) + 50) // 100
    return np.where(valid, np.array([codes, confident, percent], np.uint8), np.uint8(MASK_NODATA))


def _without_nodata(codes: Array) -> Array:
    return codes * (codes != MASK_NODATA)


def _measure(labels: Array, count: int, candidates: Array) -> Array:
    return sum_by_label(labels, np.concatenate([np.ones((1, *labels.shape), np.uint8), candidates]), count)


def _is_kept(totals: Array, min_blocks: float) -> Array:
    blocks, _, confident, _ = totals.T
    return (blocks >= min_blocks) & (confident >= _MIN_CONFIDENT_SHARE * blocks)


def _kept(codes: Array, is_kept: Array) -> Array:
    return codes * ((is_kept == 1) | (codes == MASK_NODATA))


def _describe(totals: Array, name: str, metres: float) -> dict[str, Array]:
    blocks, codes, _, percent = totals.T
    return {
        "class": np.full(len(blocks), name),
        "change": np.where(codes == GAIN * blocks, "gain", "loss"),
        "area_m2": (blocks * metres**2).round(2),
        "confidence": (percent / blocks / 100).round(3),
    }


def all_patches(changes: Mapping[str, Change]) -> Iterator[gpd.GeoDataFrame]:
    """Yield the polygons of every class, numbered from 1."""
    count = 0
    for change in changes.values():
        for batch in change.polygons():
            yield batch.assign(id=np.arange(len(batch)) + count + 1)
            count += len(batch)
