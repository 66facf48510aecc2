"""Statistics of the pixels in each of many polygons. They are in pixel coordinates, and may overlap."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import shapely

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.statistics.quantiles import OrderStatistics, select
from wholescene.chunked.statistics.reductions import cell_side, concatenate
from wholescene.chunked.window import CHUNK, Shape, Window
from wholescene.kernels.jit import Array
from wholescene.kernels.ranks import count_digits
from wholescene.kernels.regions.spans import polygon_spans, pooled, span_counts, span_statistics, span_values

_RANKED_TOGETHER = 2500
"""How many quantiles of large polygons are found in the same passes. Each takes 32 kB."""


class Zones(NamedTuple):
    """What one task measures: polygons, their `numbers`, and the `window` that it reads of the raster `source`."""

    numbers: Array
    polygons: Array
    window: Window
    source: int = 0

    def spans(self) -> Array:
        """Return the polygons' spans, whose regions are places in `numbers`."""
        parts, owners = shapely.get_parts(self.polygons, return_index=True)
        rings, of_rings = shapely.get_rings(parts, return_index=True)
        points, of_points = shapely.get_coordinates(rings, return_index=True)
        is_edge = of_points[:-1] == of_points[1:]
        edges = np.hstack([points[:-1], points[1:]])[is_edge]
        return polygon_spans(edges, owners[of_rings[of_points[1:][is_edge]]], self.window)

    def spans_of_each(self) -> list[Array]:
        spans = self.spans()
        return np.split(spans, np.searchsorted(spans[:, 0], np.arange(1, len(self.numbers))))


class RasterPolygons(NamedTuple):
    """A raster of floats, and the numbers and shapes of the polygons that touch it."""

    raster: Raster
    numbers: Array
    polygons: Array

    def only(self, wanted: Array) -> "RasterPolygons":
        is_wanted = np.isin(self.numbers, wanted)
        return RasterPolygons(self.raster, self.numbers[is_wanted], self.polygons[is_wanted])


def _boxes(polygons: Array, shape: Shape) -> Array:
    """Return each polygon's window in the scene."""
    left, top, right, bottom = np.nan_to_num(shapely.bounds(polygons)).T
    boxes = np.column_stack([np.floor(top), np.floor(left), np.ceil(bottom), np.ceil(right)])
    return boxes.clip(0, [*shape, *shape]).astype(np.int64)


def _by_cell(numbers: Array, polygons: Array, shape: Shape, side: int, *, whole: bool = False) -> Iterator[Zones]:
    """Assign each polygon to every cell that its box touches; or, with `whole`, uncut to the first of them."""
    boxes, members = _boxes(polygons, shape), defaultdict(list)
    for index, box in enumerate(map(Window._make, boxes.tolist())):
        if not box.is_empty:
            for cell in box.coarsened(side).split(1)[: 1 if whole else None]:
                members[cell].append(index)
    for cell, own in sorted(members.items()):
        around = Window(*boxes[own, :2].min(axis=0).tolist(), *boxes[own, 2:].max(axis=0).tolist())
        yield Zones(numbers[own], polygons[own], around if whole else around.clip(cell.enlarged(side)))


def _window_of(zones: Zones) -> Window:
    return zones.window


def count_in_polygons(layers: Sequence[Raster], polygons: Array, values: int) -> Array:
    """Return how many pixels of uint8 planes hold 0, 1 and so on, as (polygon, layer, value)."""
    totals = np.zeros((len(polygons), len(layers), values), np.int64)
    if zones := list(_by_cell(np.arange(len(polygons)), polygons, layers[0].shape, CHUNK)):
        work = partial(_count, layers, values)
        found = run_tasks("Measuring districts", work, zones, layers, footprint=_window_of, merge=concatenate)
        np.add.at(totals, found["numbers"], found["counts"])
    return totals


def _count(layers: Sequence[Raster], values: int, reader: Reader, zones: Zones) -> Summary:
    spans, counts = zones.spans(), np.empty((len(zones.numbers), len(layers), values), np.int64)
    for index, layer in enumerate(layers):
        plane = np.ascontiguousarray(reader.read(layer, zones.window))
        counts[:, index] = span_counts(plane, spans, len(counts))[:, :values]
    return {"numbers": zones.numbers, "counts": counts}


def zonal_statistics(parts: Sequence[RasterPolygons], count: int, shares: Sequence[float]) -> tuple[Array, Array]:
    """Return the statistics of `count` polygons as (polygon, band, column), and their quantiles likewise.

    The parts are tiles of one raster. A small polygon on one of them is read whole and sorted. The others are measured
    cell by cell, and take further passes for their quantiles.
    """
    rasters, bands = [part.raster for part in parts], parts[0].raster.bands or 1
    side, is_cut = min(2 * cell_side(rasters[0]), CHUNK), np.zeros(count, bool)
    for part in parts:
        boxes = _boxes(part.polygons, part.raster.shape)
        is_cut[part.numbers] |= (boxes[:, 2:] - boxes[:, :2]).max(axis=1) > side // 2
    is_cut |= np.bincount(np.concatenate([part.numbers for part in parts]), minlength=count) > 1
    statistics, quantiles = np.zeros((count, bands, 5)), np.full((count, bands, len(shares)), np.nan)
    cut = np.flatnonzero(is_cut)
    for numbers, own_shares in ((np.flatnonzero(~is_cut), shares), (cut, ())):
        if zones := _zones(parts, numbers, side, whole=numbers is not cut):
            found = _measure(rasters, zones, partial(_statistics, shares=own_shares), concatenate)
            measured, totals = pooled(found["numbers"], found["statistics"])
            statistics[measured] = totals
            quantiles[found["ranked"], :, : len(own_shares)] = found["quantiles"]
    cut, step = cut[statistics[cut, :, 0].any(axis=1)], max(_RANKED_TOGETHER // (bands * len(shares) or 1), 1)
    for start in range(0, len(cut) if len(shares) else 0, step):
        numbers = cut[start : start + step]
        counted = partial(_digits, rasters, _zones(parts, numbers, side, whole=False), numbers)
        ranked = select(counted, len(numbers) * bands, shares, rasters[0].dtype).linear
        quantiles[numbers] = ranked.reshape(len(numbers), bands, -1)
    return statistics, quantiles


def _zones(parts: Sequence[RasterPolygons], numbers: Array, side: int, *, whole: bool) -> list[Zones]:
    return [
        zones._replace(source=index)
        for index, part in enumerate(parts)
        for zones in _by_cell(*part.only(numbers)[1:], part.raster.shape, side, whole=whole)
    ]


def _measure(
    rasters: Sequence[Raster],
    zones: Sequence[Zones],
    summarise: Callable[[Array, Zones], Summary],
    merge: Callable[[Sequence[Summary]], Summary],
) -> Summary:
    work = partial(_read_and_summarise, rasters, summarise)
    return run_tasks("Measuring districts", work, zones, rasters, footprint=_window_of, merge=merge)


def _read_and_summarise(
    rasters: Sequence[Raster], summarise: Callable[[Array, Zones], Summary], reader: Reader, zones: Zones
) -> Summary:
    planes = reader.read(rasters[zones.source], zones.window).reshape(-1, *zones.window.shape)
    return summarise(np.ascontiguousarray(planes), zones)


def _statistics(planes: Array, zones: Zones, shares: Sequence[float]) -> Summary:
    each = zones.spans_of_each()
    spans = np.concatenate(each)
    places, statistics = pooled(spans[:, 0], span_statistics(planes, spans))
    quantiles = np.full((len(each), len(planes), len(shares)), np.nan)
    if len(shares):
        counts = np.zeros(quantiles.shape[:2])
        counts[places] = statistics[..., 0]
        ranks = np.maximum(counts - 1, 0)[..., None] * shares
        wanted = np.concatenate([np.floor(ranks), np.ceil(ranks)], axis=-1).astype(np.intp)
        ends = np.full(wanted.shape, np.nan)
        for index, band in zip(*np.nonzero(counts), strict=True):
            values = span_values(planes[band], each[index])
            values.sort()
            ends[index, band] = values[wanted[index, band]]
        quantiles = OrderStatistics(ends[..., : len(shares)], ends[..., len(shares) :], ranks % 1).linear
    return {"numbers": zones.numbers[places], "statistics": statistics, "ranked": zones.numbers, "quantiles": quantiles}


def _digits(
    rasters: Sequence[Raster], zones: Sequence[Zones], numbers: Array, prefixes: Array, shift: int, width: int
) -> Array:
    prefixes = prefixes.reshape(len(numbers), -1, prefixes.shape[-1])
    count = partial(_count_digits, numbers=numbers, prefixes=prefixes, shift=shift, width=width)
    return _measure(rasters, zones, count, _add_by_number)["counts"].reshape(-1, prefixes.shape[-1], 2**width)


def _count_digits(planes: Array, zones: Zones, numbers: Array, prefixes: Array, shift: int, width: int) -> Summary:
    counts = [
        [count_digits(span_values(plane, spans), own, shift, width) for plane, own in zip(planes, theirs, strict=True)]
        for spans, theirs in zip(zones.spans_of_each(), prefixes[np.searchsorted(numbers, zones.numbers)], strict=True)
    ]
    return {"numbers": zones.numbers, "counts": np.array(counts)}


def _add_by_number(summaries: Sequence[Summary]) -> Summary:
    numbers = np.unique(np.concatenate([each["numbers"] for each in summaries]))
    counts = np.zeros((len(numbers), *summaries[0]["counts"].shape[1:]), np.int64)
    for each in summaries:
        counts[np.searchsorted(numbers, each["numbers"])] += each["counts"]
    return {"numbers": numbers, "counts": counts}
