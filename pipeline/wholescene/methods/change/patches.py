"""From two dates' probabilities to the patches that surely changed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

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
from wholescene.methods.classifier.interface import LIKELY

GAIN, LOSS = 1, 2
_PRESENT, _ABSENT = 70, 20
"""Percent. A pixel surely changed if one date is over the first, and the other is under the second all around it."""
_AROUND_METRES = 1.2
"""How far that is: crowns sway and grow, and roofs lean."""
_NARROWEST_METRES = {"buildings": 3.0}
_NARROWEST_OTHERS = 1.8
"""A narrower strip is the rim of something that has stayed."""
_SURE_SHARE = 0.2
"""The share of a patch that must surely have changed."""


@dataclass(frozen=True)
class Change:
    """One class's change in blocks: its `codes`, each block's probability in `percent`, and the patches."""

    codes: Raster
    percent: Raster
    polygons: Polygons


def find_change(before: Raster, after: Raster, name: str, grid: Grid, metres: float, min_area: float) -> Change:
    around = max(round(_AROUND_METRES / metres), 1)
    narrowest = max(round(_NARROWEST_METRES.get(name, _NARROWEST_OTHERS) / metres), 1)
    options = {"plane": PLANES.index(name), "around": around, "narrowest": narrowest}
    evidence = map_windows(_evidence, before, after, dtype=np.uint8, bands=3, halo=max(around, narrowest), **options)
    regions = connected_labels(map_windows(_without_nodata, Bands(evidence, 0), dtype=np.uint8))
    totals, keep = (
        regions.totals("Measuring changes", _measure, evidence),
        partial(_is_kept, least=min_area / metres**2),
    )
    codes = map_windows(_kept, Bands(evidence, 0), totals.paint(np.uint8, keep), dtype=np.uint8)
    polygons = Polygons.of(regions.ids()[0], totals, grid, partial(_describe, name=name, metres=metres), keep)
    return Change(codes, Bands(evidence, 2), polygons)


def _evidence(before: Array, after: Array, plane: int, around: int, narrowest: int) -> Array:
    """Return each block's code, whether that is sure, and the probability of a change."""
    valid, shade = (before[0] != MASK_NODATA) & (after[0] != MASK_NODATA), PLANES.index("shadow")
    codes, sure = np.zeros((2, *valid.shape), np.uint8)
    for code, (has, lacks) in {GAIN: (after, before), LOSS: (before, after)}.items():
        differs = as_mask((has[plane] >= LIKELY) & (lacks[plane] < LIKELY), valid)
        differs = opening(differs, square(narrowest)) == 1
        codes += differs * np.uint8(code)
        # What lies in shadow may be there unseen.
        is_absent = (dilation(lacks[plane], square(2 * around + 1)) <= _ABSENT) & (lacks[shade] < LIKELY)
        sure |= differs & is_absent & (has[plane] >= _PRESENT)
    low, high = np.minimum(before[plane], after[plane]), np.maximum(before[plane], after[plane])
    percent = (high * (100 - low.astype(np.int16)) + 50) // 100
    return np.where(valid, np.array([codes, sure, percent], np.uint8), np.uint8(MASK_NODATA))


def _without_nodata(codes: Array) -> Array:
    return codes * (codes != MASK_NODATA)


def _measure(labels: Array, count: int, evidence: Array) -> Array:
    return sum_by_label(labels, np.concatenate([np.ones((1, *labels.shape), np.uint8), evidence]), count)


def _is_kept(totals: Array, least: float) -> Array:
    blocks, _, sure, _ = totals.T
    return (blocks >= least) & (sure >= _SURE_SHARE * blocks)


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
