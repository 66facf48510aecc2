"""Edits of one outline, which change it only where they are asked to. Shapes are in pixels."""

import numpy as np
import shapely
from shapely import Geometry

from wholescene.kernels.jit import Array

_MARK_RADIUS = 1.5
_THINNEST = 1.0
"""Half the width of the slivers that a cut may leave."""
_CLEARANCE = 1e-3
"""Between neighbours. It survives rounding in the conversion to map coordinates."""
_MIN_REMAINDER = 0.25
"""The share of an outline that must be left, for it to be more than its neighbour's fringe."""


def with_piece(shape: Geometry, piece: Geometry | None, mark: Geometry) -> Geometry:
    """Add what was found under a mark, and fill the crack between the two."""
    piece = shapely.union_all([piece, mark.buffer(_MARK_RADIUS, quad_segs=2)])
    joined = shape.union(piece)
    crack = shapely.intersection(*(_grown(each, 2 * _THINNEST) for each in (shape, piece)))
    return _polygons(joined.union(crack.intersection(_grown(_grown(joined, _THINNEST), -_THINNEST))))


def part_under(mark: Geometry, shape: Geometry, redrawn: Geometry | None) -> Geometry:
    """Return what a background mark takes from a shape: the part beneath it that is missing from the `redrawn` one."""
    lost = shapely.get_parts(_opened(shape.difference(redrawn))) if redrawn else np.zeros(0, object)
    marked = mark.buffer(_MARK_RADIUS, quad_segs=2)
    return shapely.union_all([marked, *shapely.buffer(lost[shapely.intersects(lost, marked)], _CLEARANCE)])


def without(shape: Geometry, taken: Geometry) -> Geometry | None:
    """Cut, and drop the slivers along the cut."""
    if not shape.intersects(taken):
        return shape
    rest = shape.difference(taken)
    thin = shapely.get_parts(rest.difference(_grown(_opened(rest), _CLEARANCE)))
    rest = _polygons(
        rest.difference(_grown(shapely.union_all(thin[shapely.dwithin(thin, taken, _THINNEST)]), _CLEARANCE))
    )
    return None if rest.is_empty else rest


def beside(shape: Geometry | None, others: Array) -> Geometry | None:
    """Return what other outlines leave of a shape, in no more parts than it had, unless that is a mere fringe."""
    if shape is None or not (overlap := shapely.area(shapely.intersection(others, shape)) > _CLEARANCE).any():
        return shape
    if (rest := without(shape, _grown(shapely.union_all(others[overlap]), _CLEARANCE))) is None:
        return None
    parts = sorted(shapely.get_parts(rest), key=lambda part: -part.area)[: shapely.get_num_geometries(shape)]
    return shapely.union_all(parts) if shapely.area(parts).sum() >= _MIN_REMAINDER * shape.area else None


def _grown(shape: Geometry, distance: float) -> Geometry:
    return shape.buffer(distance, join_style="mitre")


def _opened(shape: Geometry) -> Geometry:
    return _grown(_grown(shape, -_THINNEST), _THINNEST).intersection(shape)


def _polygons(shape: Geometry) -> Geometry:
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shape)))
    return shapely.union_all(parts[shapely.area(parts) >= 1])
