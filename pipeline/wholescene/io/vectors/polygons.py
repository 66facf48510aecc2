"""Regions as polygons that are whole across seams, and are streamed from storage."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import contourpy
import geopandas as gpd
import numpy as np
import shapely
from affine import Affine
from rasterio.features import shapes
from scipy import ndimage

from wholescene.chunked.persistence.checkpoints import SavedSummaries, save_summaries
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.seams.cell_tree import Block, CellTree
from wholescene.chunked.seams.regions import PerRegion, Regions
from wholescene.chunked.window import Window
from wholescene.io.grid import Grid
from wholescene.io.outputs.tables import on_map
from wholescene.kernels.jit import Array
from wholescene.kernels.regions.components import count_by_label

_ROWS_PER_BATCH = 20_000
"""Polygons held at once, which bounds the client's memory."""
_FAR_BELOW = -9.0


def trace(labels: Array, window: Window) -> tuple[Array, Array]:
    """Return a valid polygon in pixel coordinates for each 4-connected patch of a non-zero label, and that label."""
    rings, ring_ends, polygon_ends, values = [], [0], [0], []
    for shape, value in shapes(
        labels.astype(np.int32), labels != 0, transform=Affine.translation(window.left, window.top)
    ):
        for ring in shape["coordinates"]:
            rings.append(np.array(ring))
            ring_ends.append(ring_ends[-1] + len(ring))
        polygon_ends.append(len(rings))
        values.append(value)
    if not rings:
        return np.zeros(0, object), np.zeros(0, np.intp)
    polygons = shapely.from_ragged_array(
        shapely.GeometryType.POLYGON, np.concatenate(rings), (np.array(ring_ends), np.array(polygon_ends))
    )
    return shapely.make_valid(polygons, method="structure"), np.array(values, np.intp)


def zero_contour(field: Array, mask: Array, least_hole: float, tolerance: float) -> shapely.Geometry:
    """Return the zero contour of a field around a mask of its positive pixels, simplified to `tolerance` pixels."""
    field = np.pad(np.where(ndimage.binary_dilation(mask), field, _FAR_BELOW), 1, constant_values=_FAR_BELOW)
    filled: Any = contourpy.contour_generator(z=field, fill_type="OuterOffset").filled(0, np.inf)
    rings = (np.split(each - 0.5, ends[1:-1]) for each, ends in zip(*filled, strict=True))
    parts = [
        shapely.Polygon(shell, [hole for hole in holes if shapely.Polygon(hole).area > least_hole])
        for shell, *holes in rings
    ]
    return shapely.simplify(shapely.union_all(shapely.make_valid(parts)), tolerance)


@dataclass(frozen=True)
class Polygons:
    """Traced regions. Calling the object yields their polygons in batches.

    `describe` turns the regions' rows into named columns, and `measure` their polygons, in pixel coordinates.
    """

    levels: Sequence[SavedSummaries]
    grid: Grid
    describe: Callable[[Array], dict[str, Array]]
    measure: Callable[[Array], dict[str, Array]] | None = None

    @classmethod
    def of(
        cls,
        ids: PerRegion,
        rows: PerRegion,
        grid: Grid,
        describe: Callable[[Array], dict[str, Array]],
        keep: Callable[[Array], Array] | None = None,
        measure: Callable[[Array], dict[str, Array]] | None = None,
    ) -> "Polygons":
        """Trace the regions, or those whose rows `keep` accepts.

        The first column of `rows` is their pixel count, which tells when one is whole.
        """
        tree = ids.regions.tree
        cells = save_summaries(
            "Tracing polygons",
            _trace_cell,
            tree.blocks(0),
            [ids.regions.labels],
            footprint=tree.window,
            stand_ins=ids.regions.levels[0].stand_ins,
            ids=ids,
            rows=rows,
            keep=keep,
        )
        return cls(tree.ascend("Joining polygons", cells, _join_children), grid, describe, measure)

    def __call__(self) -> Iterator[gpd.GeoDataFrame]:
        pending, count = [], sum(saved.count for saved in self.levels)
        for number, summary in enumerate(chain(*self.levels), 1):
            pending.append(_unpack(summary, "whole"))
            if number == count or sum(len(ids) for ids, _, _ in pending) > _ROWS_PER_BATCH:
                ids, rows, polygons = map(np.concatenate, zip(*pending, strict=True))
                measured = self.measure(polygons) if self.measure else {}
                yield on_map({"id": ids, **self.describe(rows), **measured}, polygons, self.grid)
                pending = []


def region_shapes(regions: Regions, grid: Grid) -> Array:
    """Return all regions as polygons in pixel coordinates."""
    traced = Polygons.of(regions.ids()[0], regions.totals("Measuring regions", count_by_label), grid, lambda rows: {})
    return np.concatenate([_unpack(summary, "whole")[2] for summary in chain(*traced.levels)])


def _trace_cell(
    reader: Reader, cell: Block, labels: Raster, ids: PerRegion, rows: PerRegion, keep: Callable[[Array], Array] | None
) -> Summary:
    window = ids.regions.tree.window(cell)
    distinct, first, numbers = np.unique(ids.of(cell), return_index=True, return_inverse=True)
    own = rows.of(cell)
    numbers = (numbers + 1) * (keep(own) if keep else 1)
    polygons, found = trace(np.insert(numbers, 0, 0)[reader.read(labels, window)], window)
    return _unite(distinct[found - 1], own[first[found - 1]], polygons)


def _join_children(tree: CellTree, block: Block, below: SavedSummaries) -> Summary:
    keys = [f"open {name}" for name in ("ids", "rows", "bytes", "ends")]
    parts = [_unpack(below.load(child.number, keys), "open") for child in tree.children(block)]
    return _unite(*map(np.concatenate, zip(*parts, strict=True)))


def _unite(ids: Array, rows: Array, polygons: Array) -> Summary:
    order = np.argsort(ids, kind="stable")
    ids, first, counts = np.unique(ids[order], return_index=True, return_counts=True)
    rows, united = rows[order[first]], polygons[order[first]]
    for index in np.flatnonzero(counts > 1):
        united[index] = shapely.union_all(polygons[order[first[index] : first[index] + counts[index]]])
    whole = shapely.area(united) > rows[:, 0] - 0.5
    return _pack("whole", ids[whole], rows[whole], united[whole]) | _pack(
        "open", ids[~whole], rows[~whole], united[~whole]
    )


def pack_geometries(geometries: Array) -> tuple[Array, Array]:
    """Return geometries as plain arrays: their WKB end to end, and where each ends."""
    encoded = [b"" if each is None else each for each in shapely.to_wkb(geometries)]
    return np.frombuffer(b"".join(encoded), np.uint8), np.cumsum([0, *map(len, encoded)])


def unpack_geometries(content: Array, ends: Array) -> Array:
    return shapely.from_wkb(np.array([content[start:stop].tobytes() or None for start, stop in pairwise(ends)], object))


def _pack(kind: str, ids: Array, rows: Array, polygons: Array) -> Summary:
    content, ends = pack_geometries(polygons)
    return {f"{kind} ids": ids, f"{kind} rows": rows, f"{kind} bytes": content, f"{kind} ends": ends}


def _unpack(summary: Summary, kind: str) -> tuple[Any, ...]:
    return (
        summary[f"{kind} ids"],
        summary[f"{kind} rows"],
        unpack_geometries(summary[f"{kind} bytes"], summary[f"{kind} ends"]),
    )
