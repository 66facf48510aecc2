"""The paper's features: main directions, edges along them, and their fusion with shadows.

Its sizes are pixels of 0.6 m. `zoom` is how many of the scene's pixels make one of those.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from wholescene.chunked.per_cell import PerCell
from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, Reader, map_windows
from wholescene.chunked.scheduling.tasks import run_tasks
from wholescene.chunked.seams.cell_tree import CellTree
from wholescene.chunked.statistics.histograms import histogram
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.views import stacked
from wholescene.chunked.window import CHUNK, Window, cells
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.kernels.spatial.directions import (
    MAX_PAIRS,
    RESPONSE_HALO,
    Pair,
    edge_response,
    main_pairs,
    point_directions,
)
from wholescene.kernels.spatial.filters import GRADIENT_HALO
from wholescene.kernels.spatial.morphology import Element, closing, dilation, extent, line, local_range, opening, square
from wholescene.methods.building_shadows.grey import Planes

_DIRECTION_WINDOW = 15
"""The paper's side of the window in which a point's direction is measured."""
_STEP_LINE = 11
"""The default's minimum length of an edge, which is about a small house's wall."""
_MIN_STEP = 45
"""Grey levels across an edge: more than a roof's own texture, and less than the boundary of a shadow."""
_FUSING_LINE = 3
"""The paper's length of the dilation that brings edges onto shadows."""
_FUSING_BLOCK = 5
"""The paper's side of the last closing."""
_NEIGHBOUR_WEIGHT = 0.15
"""The weight of a point in a neighbouring cell. The eight neighbours weigh about as much as the cell itself."""
_MIN_SIDE = 16
"""Pixels. A smaller cell has too few points for a direction."""


def pixels(size: float, zoom: float) -> int:
    return max(round(size * zoom), 1)


@dataclass(frozen=True)
class MainDirections:
    """The main pairs of directions in grid cells of `side` blocks, which are `factor` pixels wide."""

    side: int
    factor: int
    pairs: list[list[Pair]]
    counts: Array
    """The points' directions over the whole scene."""
    threshold: float

    def angles(self) -> Array:
        """Return each cell's angles, padded with NaN."""
        return np.array(
            [[pair.angle for pair in pairs] + [np.nan] * (MAX_PAIRS - len(pairs)) for pairs in self.pairs], float
        )


def find_directions(planes: Planes, side_metres: float, threshold: float | None) -> MainDirections:
    """Find the main directions of each cell. Its neighbours' points get a small weight, so that they vary smoothly."""
    grey, side = planes.brightness, int(np.clip(round(side_metres / planes.metres), _MIN_SIDE, CHUNK))
    values = map_windows(_as_float, grey, dtype=np.float32)
    response = checkpoint(
        "Finding points", map_windows(edge_response, values, dtype=np.float32, halo=RESPONSE_HALO, step=512)
    )
    threshold = threshold or histogram(response).otsu()[0]
    radius = pixels(_DIRECTION_WINDOW, planes.zoom) // 2
    margin = radius + GRADIENT_HALO + 1
    counts = reduce_cells(
        "Finding directions",
        _count_directions,
        values,
        response,
        merge=concatenate,
        windows=cells(grey.shape, side),
        halo=margin,
        threshold=threshold,
        radius=radius,
        margin=margin,
    )["counts"]
    by_cell = counts.reshape(*CellTree(grey.shape, side).counts(0), 180).astype(float)
    blended = by_cell + _NEIGHBOUR_WEIGHT * (9 * ndimage.uniform_filter(by_cell, (3, 3, 1), mode="constant") - by_cell)
    rows = run_tasks("Finding directions", _pairs_of_row, list(blended.round(6)))
    return MainDirections(side, planes.factor, [pairs for row in rows for pairs in row], counts.sum(axis=0), threshold)


def _pairs_of_row(reader: Reader, counts: Array) -> list[list[Pair]]:
    return list(map(main_pairs, counts))


def _as_float(grey: Array) -> Array:
    return np.where(grey == MASK_NODATA, np.float32(np.nan), grey)


def _count_directions(
    window: Window, grey: Array, response: Array, threshold: float, radius: int, margin: int
) -> Summary:
    return {"counts": point_directions(grey, response, threshold, radius, margin)[None]}


def _lines(angles: Array, length: int) -> list[Element]:
    return [line(length, angle + turn) for angle in angles[~np.isnan(angles)] for turn in (0, 90)]


def step_edges(planes: Planes, directions: MainDirections) -> Raster:
    """Return lines of steps in brightness. Feature contrast finds almost no edges among dense houses."""
    steps = map_windows(_steps, planes.brightness, dtype=np.uint8, halo=1)
    return checkpoint("Finding edges", oriented_edges(steps, directions, pixels(_STEP_LINE, planes.zoom)))


def _steps(grey: Array) -> Array:
    return as_mask(local_range(grey) > _MIN_STEP, grey != MASK_NODATA)


def oriented_edges(details: Raster, directions: MainDirections, length: int) -> Raster:
    """Keep those of a mask's details that hold a line of this length along a main direction."""
    return PerCell(_edges, details, directions.side, directions.angles(), halo=length + 3, length=length)


def _edges(details: Array, angles: Array, length: int) -> Array:
    edges, found = np.zeros_like(details), (details == 1).view(np.uint8)
    for element in _lines(angles, length):
        edges |= opening(found, element)
    return as_mask(edges, details != MASK_NODATA)


def fused(edges: Raster, shadows: Raster, directions: MainDirections, zoom: float) -> Raster:
    """Intersect the edges, dilated along the main directions, with the shadows, and close the result."""
    length, block = pixels(_FUSING_LINE, zoom), square(pixels(_FUSING_BLOCK, zoom))
    both = stacked(edges, shadows)
    return PerCell(
        _fuse, both, directions.side, directions.angles(), halo=length + extent(block) + 2, length=length, block=block
    )


def _fuse(both: Array, angles: Array, length: int, block: Element) -> Array:
    edges, shadow = both
    near = np.maximum.reduce([edges, *(dilation(edges, element) for element in _lines(angles, length))])
    return closing(as_mask(near & shadow, edges != MASK_NODATA), block)
