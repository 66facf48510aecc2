"""The default profile: all merges are decided at once, weighing colour, edges, nearness and rival seeds."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import ndimage
from scipy.special import expit

from wholescene.kernels.jit import Array
from wholescene.methods.outlines.evidence import Evidence
from wholescene.methods.outlines.view import Place, View

LARGEST_RADIUS = 70.0
_CLICK_RADIUS, _LEAST_RADIUS, _RADIUS_PER_LENGTH, _GROWTH = 8.5, 4.5, 0.3, 1.7
_PIXELS_PER_RADIUS = 22
_RIM_COST, _FLAT_RIM_FLOOR, _RELUCTANCE = 1.55, 0.1, 0.8
_PATH_WEIGHT, _RIVAL_WEIGHT = 0.25, 0.5
_SHARP_ENOUGH = 0.6
_ROUNDING_METRES = 0.6
_CERTAIN = 1e4

Viewer = Callable[[float, float], View]
"""Reads the view with a margin, in blocks of at most a size, both in metres."""


@dataclass(frozen=True)
class Attempt:
    evidence: Evidence
    chosen: Array
    sharpness: float
    presses_on_frame: bool

    def confidence(self) -> float:
        """Join the rim's sharpness, the object's unlikeness to its surroundings, and how convex it is."""
        evidence, mask = self.evidence, self.evidence.regions.paint(self.chosen)
        near = evidence.regions.touched_by(ndimage.maximum_filter(mask, 2 * round(3 / evidence.view.metres) + 1))
        hull = shapely.multipoints(np.argwhere(mask & ~ndimage.binary_erosion(mask))).convex_hull
        solidity = min(mask.sum() / max(hull.area, 1), 1)
        return float(
            np.sqrt(self.sharpness * max(evidence.separation(self.chosen, near & ~self.chosen), 0)) * solidity**2
        )


def view_margin(radius: float) -> float:
    return 2 * radius + 5


def grown_outline(place: Place, look: Viewer, pixel_size: float) -> tuple[shapely.Geometry | None, float]:
    """Outline from a click or a stroke, and try larger sizes while the result is cut short."""
    span = 2 * shapely.minimum_bounding_radius(place.seed) * pixel_size
    radius = float(np.clip(max(_RADIUS_PER_LENGTH * span, _CLICK_RADIUS - 0.8 * span), _LEAST_RADIUS, 15))
    best = latest = _attempt(look(view_margin(radius), radius / _PIXELS_PER_RADIUS), radius)
    while (latest.presses_on_frame or latest.sharpness < _SHARP_ENOUGH) and radius * _GROWTH <= LARGEST_RADIUS:
        radius *= _GROWTH
        latest = _attempt(look(view_margin(radius), radius / _PIXELS_PER_RADIUS), radius)
        if latest.sharpness > best.sharpness + 0.1:
            best = latest
        elif best.sharpness > _SHARP_ENOUGH / 2:
            break
    return best.evidence.view.polygon(best.evidence.regions.paint(best.chosen), _ROUNDING_METRES), best.confidence()


def _attempt(view: View, radius: float) -> Attempt:
    evidence = Evidence.of(view)
    regions = evidence.regions
    distance = regions.average(view.metres_from(view.seed))
    seeded, rivals = regions.touched_by(view.seed), view.marks(view.place.rivals)
    barred = regions.touched_by(view.frame | rivals | view.marks(view.place.background))
    scale = radius / _LEAST_RADIUS
    inside, outside = (
        np.where(seeded, 1, expit(1.5 * (0.6 * radius - distance))),
        expit(1.5 * (distance - 1.4 * radius)),
    )
    odds = (
        evidence.log_odds(inside, np.where(barred & ~seeded, 1, outside))
        + np.clip((radius - distance) / (3 * scale), -4, 4)
        - _RELUCTANCE
    )
    # A region reached from the seed without crossing edges, and from the frame only across them, is the object's.
    to_seed, to_frame = (regions.distances(3 * evidence.contrasts + 0.01, starts) + 0.05 for starts in (seeded, barred))
    odds += _PATH_WEIGHT * np.clip(np.log(np.minimum(to_frame, 1e6) / np.minimum(to_seed, 1e6)), -3, 3)
    if rivals.any():
        odds -= _RIVAL_WEIGHT * np.clip((distance - regions.average(view.metres_from(rivals))) / 2 + 1, 0, 3)
    return decide(evidence, odds, seeded, barred, radius)


def decide(evidence: Evidence, odds: Array, seeded: Array, barred: Array, radius: float) -> Attempt:
    """Take the regions whose odds outweigh the cost of their rim, which is cheap along real edges."""
    regions, view = evidence.regions, evidence.view
    gains = np.where(seeded, _CERTAIN, np.where(barred, -_CERTAIN, odds * evidence.areas))
    costs = (
        _RIM_COST
        * math.sqrt(radius * _LEAST_RADIUS)
        * regions.edges[:, 2]
        * view.metres
        * (_FLAT_RIM_FLOOR + evidence.flatness)
    )
    chosen = regions.best_cut(gains, costs)
    a, b = regions.edges.T[:2]
    chosen = np.isfinite(regions.distances(np.where(chosen[a] & chosen[b], 1, np.inf), seeded))
    on_frame = regions.touched_by(view.frame)
    return Attempt(
        evidence,
        chosen,
        evidence.sharpness(chosen),
        bool(((chosen[a] & on_frame[b]) | (chosen[b] & on_frame[a])).any()),
    )
