"""Gives an outline straight walls and right angles along its own directions, and leaves round things round."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely
from scipy import ndimage

from wholescene.kernels.jit import Array
from wholescene.kernels.regions.walls import ALONG, SLANTED, best_walls
from wholescene.kernels.spatial.filters import gradients
from wholescene.kernels.spatial.matching import log_colours
from wholescene.methods.outlines.seed_window import SeedWindow

EDGE_METRES = 2.0
"""How far around an outline the image is needed."""
EDGE_PIXEL_METRES = 0.25
"""Finer pixels are averaged to this."""
_RING_POINTS = 200
_WALL_COST, _WALL_COST_POWER = 0.025, 0.75
"""A wall must save this many m³ of squared distance along the ring, times the area in m² to that power. A hall's
outline thus has no more corners than a house's."""
_SLANTED_COST = 3.5
"""A slanted wall's cost, as a multiple of an aligned wall's."""
_FINE_ROTATIONS = np.radians([0, -1, 1, -2, 2, -3, 3])
_OFFSETS = np.linspace(-0.5, 0.5, 11)
"""Metres by which a wall may move to an edge."""
_OFFSET_COST = 1.2
"""The share of its edge strength that a wall loses for each m² of squared offset."""
_ROTATIONS = np.radians([0, -2, 2, -4.5, 4.5, -8, 8])
_MIN_ELLIPSE_IOU = 0.9
"""The IoU with an ellipse from which an outline may be round."""
_MIN_IOU = 0.7
"""The minimum IoU of the fitted walls with the original outline."""
_MAX_SLANTED = 5
"""An outline that needs more slanted walls, and more of those than of others, is curved."""
_HALF_EDGE_STRENGTH = 0.15


class Wall(NamedTuple):
    """The line through `middle` in the unit `direction`, for these `points` of the ring."""

    middle: Array
    direction: Array
    points: Array

    @property
    def normal(self) -> Array:
        return np.array([-self.direction[1], self.direction[0]])

    def nearest(self, points: Array) -> Array:
        return self.middle + ((points - self.middle) @ self.direction)[..., None] * self.direction


@dataclass(frozen=True)
class Edges:
    """A seed window's gradients, sampled at ground positions. `to_ground` turns the scene's pixels into metres."""

    seed_window: SeedWindow
    gradient: Array
    to_ground: Array

    @classmethod
    def of(cls, seed_window: SeedWindow, to_ground: Array) -> "Edges":
        return cls(
            seed_window, np.nan_to_num(gradients(log_colours(seed_window.values / seed_window.white))), to_ground
        )

    def across(self, positions: Array, normal: Array) -> Array:
        """Return from 0 to 1 the strength of an edge with this normal at (..., 2) positions."""
        to_pixels, window = np.linalg.inv(self.to_ground), self.seed_window.window
        columns, rows = np.moveaxis(
            positions @ to_pixels.T / self.seed_window.factor - (window.left, window.top) - 0.5, -1, 0
        )
        step = to_pixels @ normal / np.linalg.norm(to_pixels @ normal)
        magnitude = np.sqrt(((step[1] * self.gradient[0] + step[0] * self.gradient[1]) ** 2).sum(axis=0))
        found = ndimage.map_coordinates(magnitude, [rows, columns], order=1)
        return found / (found + _HALF_EDGE_STRENGTH)


def squared(outline: shapely.Geometry, seed_window: SeedWindow, to_ground: Array) -> shapely.Geometry:
    """Square each part of an outline in the scene's pixels. The right angles are measured on the ground."""
    edges = Edges.of(seed_window, to_ground)
    parts = shapely.get_parts(shapely.transform(outline, lambda points: points @ to_ground.T))
    whole = shapely.union_all([_squared_part(part, edges) for part in parts])
    return shapely.transform(whole, lambda points: points @ np.linalg.inv(to_ground).T)


def _squared_part(part: shapely.Polygon, edges: Edges) -> shapely.Geometry:
    shell, *holes = (_squared_ring(shapely.Polygon(ring), edges) for ring in shapely.get_rings(part))
    return shell.difference(shapely.union_all(holes)) if holes else shell


def _squared_ring(shape: shapely.Polygon, edges: Edges) -> shapely.Polygon:
    points = shapely.get_coordinates(
        shapely.line_interpolate_point(shape.exterior, np.arange(_RING_POINTS) / _RING_POINTS, normalized=True)
    )
    cost = _WALL_COST * shape.area**_WALL_COST_POWER * _RING_POINTS / shape.length
    walls, slanted = _walls(points, cost, edges)
    if slanted > max(_MAX_SLANTED, len(walls) / 2):
        return shape
    drawn = _joined(walls, math.sqrt(shape.area) / 4)
    if _iou(_ellipse(points), shape) > max(_MIN_ELLIPSE_IOU, _iou(drawn, shape) - 0.02 * slanted):
        return shape
    fitted = _joined([_snapped_to_edge(wall, edges) for wall in walls], math.sqrt(shape.area) / 4)
    return fitted if _iou(fitted, shape) > _MIN_IOU else shape


def _walls(points: Array, cost: float, edges: Edges) -> tuple[list[Wall], int]:
    """Try rotations near the ring's dominant direction. Return the best walls, and how many are slanted."""
    chords = (np.roll(points, -4, axis=0) - np.roll(points, 4, axis=0)) @ [1, 1j]
    main = np.angle(np.sum(chords**4 / np.maximum(np.abs(chords), 1e-9) ** 3)) / 4
    trials = []
    for rotation in main + _ROTATIONS:
        axes = np.array([[math.cos(rotation), math.sin(rotation)], [-math.sin(rotation), math.cos(rotation)]])
        local = (points - points.mean(axis=0)) @ axes.T
        corner = int(np.argmax(local.sum(axis=1)))
        starts, kinds, total = best_walls(np.roll(local, -corner, axis=0), cost, _SLANTED_COST * cost)
        runs = np.split(np.roll(points, -corner, axis=0), starts[1:])
        trials.append((total, rotation, runs, kinds))
    _, rotation, runs, kinds = min(trials, key=lambda trial: trial[0])
    if len(runs) > 1 and kinds[0] == kinds[-1] != SLANTED:
        runs, kinds = [np.concatenate([runs[-1], runs[0]]), *runs[1:-1]], kinds[:-1]

    def walls_at(angle: float) -> list[Wall]:
        return [_wall(run, kind, angle) for run, kind in zip(runs, kinds, strict=True)]

    angles = rotation + _FINE_ROTATIONS
    best = max(angles, key=lambda angle: sum(len(w.points) * _edge_strength(w, edges).max() for w in walls_at(angle)))
    return walls_at(best), int(np.sum(kinds == SLANTED))


def _wall(points: Array, kind: int, rotation: float) -> Wall:
    if kind == SLANTED:
        direction = np.linalg.eigh(np.cov(points.T))[1][:, 1]
    else:
        angle = rotation + (0 if kind == ALONG else math.pi / 2)
        direction = np.array([math.cos(angle), math.sin(angle)])
    wall = Wall(points.mean(axis=0), direction, points)
    # The median is not drawn inwards by rounded corners.
    return wall._replace(middle=wall.middle + np.median((points - wall.middle) @ wall.normal) * wall.normal)


def _edge_strength(wall: Wall, edges: Edges) -> Array:
    positions = wall.nearest(wall.points) + _OFFSETS[:, None, None] * wall.normal
    return edges.across(positions, wall.normal).mean(axis=1) * (1 - _OFFSET_COST * _OFFSETS**2)


def _snapped_to_edge(wall: Wall, edges: Edges) -> Wall:
    strength = _edge_strength(wall, edges)
    offset = _OFFSETS[np.argmax(strength)] if strength.max() > 0 else 0.0
    return wall._replace(middle=wall.middle + offset * wall.normal)


def _joined(walls: list[Wall], reach: float) -> shapely.Polygon:
    """Intersect each wall with the next. Where they would meet far from the ring, a short step joins them."""
    corners = []
    for last, wall in zip([walls[-1], *walls[:-1]], walls, strict=True):
        seam, sine = (last.points[-1] + wall.points[0]) / 2, last.direction @ wall.normal
        intersection = last.middle + (wall.middle - last.middle) @ wall.normal / (sine or 1e-9) * last.direction
        is_near = abs(sine) > 0.7 or np.linalg.norm(intersection - seam) < reach
        corners += [intersection] if is_near else [last.nearest(seam), wall.nearest(seam)]
    if len(corners) < 3:
        return shapely.Polygon()
    pieces = shapely.get_parts(shapely.make_valid(shapely.Polygon(corners), method="structure", keep_collapsed=False))
    return max(pieces, key=shapely.area, default=shapely.Polygon())


def _ellipse(points: Array) -> shapely.Polygon:
    """Fit an ellipse centred on the points' mean, by least squares."""
    middle = points.mean(axis=0)
    x, y = (points - middle).T
    a, b, c = np.linalg.lstsq(np.column_stack([x * x, 2 * x * y, y * y]), np.ones(len(x)))[0]
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    cos, sin = np.cos(angles), np.sin(angles)
    radii = np.maximum(a * cos**2 + 2 * b * cos * sin + c * sin**2, 1e-9) ** -0.5
    return shapely.Polygon(middle + radii[:, None] * np.column_stack([cos, sin]))


def _iou(first: shapely.Geometry, second: shapely.Geometry) -> float:
    shared = first.intersection(second).area
    return shared / (first.area + second.area - shared)
