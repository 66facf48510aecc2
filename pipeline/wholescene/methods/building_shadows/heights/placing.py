"""Moves footprints onto the roofs that the image shows."""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from affine import Affine
from scipy import ndimage, sparse

from wholescene.chunked.persistence.checkpoints import save_summaries
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.resampling import blocks_within
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.io.vectors.burned import bounding_window, burn
from wholescene.io.vectors.features import apply_affine
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.spatial.filters import gradients
from wholescene.kernels.spatial.interpolation import block_means
from wholescene.kernels.spatial.matching import best_shift, edge_alignment, log_colours, sum_under
from wholescene.methods.groups import groups_by_place

_BLOCK_METRES = 0.4
"""Finer pixels are averaged to about this."""
_MAX_PIXELS = 250_000
"""A larger window is averaged down."""
_WALL_METRES = 0.2
"""Footprints this close share a wall, and move as one: alone, a terraced house could slide along its row."""
_BOUNDARY_METRES = 1.6
"""The depth inside and outside a boundary at which shadow is compared."""
_SHADOW_WEIGHT = 0.5
"""Relative to edges, which place an accurate footprint more exactly. The shadow helps with a rough one."""
_SHIFT_COST = 0.1
"""The cost of the largest shift, so that a footprint moves only for a clearly better match."""
_MAX_HELD_PIXELS = 4_000_000
"""A group's window of up to this many pixels is read at once."""
_TERRACES_PER_TASK = 200


@dataclass(frozen=True)
class _Group:
    """Each of the `rows` holds the WKB of footprints that share walls."""

    reach: Window
    rows: list[list[bytes]]


def footprint_shifts(scene: Scene, shapes: Array, shadow: Raster, away: Array, max_shift: float) -> Array:
    """Return how far to move each footprint, as (x, y) in pixels. `away` is the direction of the shadows."""
    shifts = np.zeros((len(shapes), 2))
    if not max_shift:
        return shifts
    rows = _terraces(shapes, _WALL_METRES / scene.pixel_size)
    boxes = np.array([shapely.box(*shapely.total_bounds(shapes[row])) for row in rows], object)
    members, wkb = groups_by_place(boxes, _TERRACES_PER_TASK), shapely.to_wkb(shapes)
    margin = math.ceil((max_shift + _BOUNDARY_METRES + 1) / scene.pixel_size) + 2
    groups = [
        _Group(bounding_window(boxes[own]).grow(margin + 64), [wkb[rows[row]].tolist() for row in own])
        for own in members
    ]
    saved = save_summaries(
        "Placing footprints",
        _place_group,
        groups,
        [scene.true_colour("building-shadows"), shadow],
        footprint=lambda group: group.reach,
        pixel_size=scene.pixel_size,
        away=away,
        max_shift=max_shift,
        margin=margin,
    )
    for own, found in zip(members, saved, strict=True):
        for row, shift in zip(own, found["shifts"], strict=True):
            shifts[rows[row]] = shift
    return shifts


def _terraces(shapes: Array, gap: float) -> list[Array]:
    """Return the indices of each set of footprints that share walls."""
    present = np.flatnonzero(~shapely.is_missing(shapes))
    pairs = shapely.STRtree(shapes[present]).query(shapes[present], predicate="dwithin", distance=gap)
    links = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(len(present),) * 2)
    labels = sparse.csgraph.connected_components(links, directed=False)[1]
    return np.split(present[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels)))[:-1]


def _place_group(
    reader: Reader,
    group: _Group,
    colours: Raster,
    shadow: Raster,
    pixel_size: float,
    away: Array,
    max_shift: float,
    margin: int,
) -> Summary:
    whole = Window.whole(colours.shape)
    if math.prod(group.reach.clip(whole).shape) < _MAX_HELD_PIXELS:
        for raster in (colours, shadow):
            reader.read(raster, group.reach.clip(whole))
    shifts = []
    for row in group.rows:
        shapes = shapely.from_wkb(np.array(row, object))
        fine = bounding_window(shapes).grow(margin).clip(whole)
        min_factor = math.ceil(math.sqrt(math.prod(fine.shape) / _MAX_PIXELS))
        factor = max(blocks_within(_BLOCK_METRES, pixel_size), min_factor)
        window, metres = fine.coarsened(factor), pixel_size * factor
        rgb, percent = (reader.read(raster, window.enlarged(factor)) for raster in (colours, shadow))
        shares = np.where(percent == MASK_NODATA, 0, percent / np.float32(100))[None]
        rgb, shares = (block_means(np.ascontiguousarray(each), factor) for each in (rgb, shares))
        own = burn(apply_affine(shapes, Affine.scale(1 / factor)), np.ones(len(row)), window, np.float32)
        scores = _shift_scores(own, rgb, shares[0], away * max(_BOUNDARY_METRES / metres, 1), int(max_shift / metres))
        shifts.append(best_shift(scores, max_shift / metres, _SHIFT_COST) * factor)
    return {"shifts": np.array(shifts)}


def _shift_scores(own: Array, rgb: Array, shadow: Array, step: Array, steps: int) -> Array:
    """Score each shift by the edges on the footprint's boundary, and by shadow outside its far walls but not inside."""
    if not own.any() or np.isnan(rgb[0]).all():
        return np.zeros((2 * steps + 1,) * 2)
    gradient = np.nan_to_num(gradients(log_colours(rgb / max(np.nanmax(rgb), 1e-30))))
    cast, back = (ndimage.shift(own, sign * step[::-1], order=0, mode="nearest") for sign in (1, -1))
    outside, inside = np.maximum(cast - own, 0), np.maximum(own - back, 0)
    shaded = sum_under(shadow, outside - inside, steps) / max(outside.sum(), inside.sum(), 1)
    return edge_alignment(gradient, own, steps) + _SHADOW_WEIGHT * shaded
