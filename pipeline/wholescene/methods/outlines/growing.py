"""Outlines anything from its regions: all merges are decided at once, by colour, edges, nearness and rivals."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import ndimage
from scipy.special import expit

from wholescene.kernels.jit import Array
from wholescene.methods.outlines.region_features import RegionFeatures
from wholescene.methods.outlines.seed_window import Outline, SeedContext, SeedWindow

LARGEST_RADIUS = 70.0
"""Metres: that of a warehouse. It bounds the window."""
_CLICK_RADIUS = 8.5
"""Metres. A click says nothing of size, so a house is expected."""
_LEAST_RADIUS = 4.5
"""Metres: half a small house's width."""
_RADIUS_PER_LENGTH = 0.3
"""A stroke runs along an object, which is about this share of it wide on each side."""
_GROWTH = 1.7
"""The factor from one radius that is tried to the next."""
_PIXELS_PER_RADIUS = 22
"""Finer pixels add time and no accuracy."""
_RIM_COST = 1.55
"""Log odds × m² that a metre of rim costs, for each metre of radius. It keeps outlines compact."""
_FLAT_RIM_FLOOR = 0.1
"""The share of that which a rim still costs along a perfect edge."""
_RELUCTANCE = 0.8
"""Log odds against every region, since spilling over is the worse error."""
_PATH_WEIGHT = 0.25
"""Log odds for each log ratio of a region's ways to the frame and to the seed."""
_RIVAL_WEIGHT = 0.5
"""Log odds for each two metres that a region is nearer to another seed."""
_SHARP_ENOUGH = 0.6
"""The share of a rim along real edges, under which a larger radius is tried."""
ROUNDING_METRES = 0.6
"""The blur that takes the regions' ragged edges off an outline."""
_CERTAIN = 1e4
"""A gain that no rim outweighs."""

Viewer = Callable[[float, float], SeedWindow]
"""Reads the view with a margin, in blocks of at most a size, both in metres."""
_CLICK_FADING = 0.8
"""Metres that `_CLICK_RADIUS` falls by for each metre of stroke."""
_LARGEST_START = 15
"""Metres. A long stroke may lie on a narrow object, so larger radii must prove themselves."""
_SHARPER = 0.1
"""The gain in sharpness by which they do."""
_INSIDE = 0.6
"""Radii from the seed within which colours are learnt as the object's."""
_OUTSIDE = 1.4
"""Radii beyond which they are learnt as the background's."""
_FADING = 1.5
"""How fast those weights change, in log odds for each metre."""
_NEARNESS_METRES = 3
"""The distance over which log odds fall by one, at the least radius."""
_MOST_NEARNESS_ODDS = 4
"""So that distance alone never decides against a plain edge."""
_MOST_PATH_RATIO = 3
"""The same for the log ratio of the ways, and for rivals."""
_CONTRAST_COST = 3
"""A way's length for each squared step in colour that it crosses."""
_STEP_COST = 0.01
"""And for each region, so that a long way over flat ground counts too."""
_SHORTEST_WAY = 0.05
"""Added to each, so that their ratio is steady beside the seed."""
_SURROUNDINGS_METRES = 3
"""The ring around an object that it is compared with."""
FRAME_METRES = 5
"""Beyond twice the radius, so that some background is always in view."""


@dataclass(frozen=True)
class Attempt:
    evidence: RegionFeatures
    chosen: Array
    sharpness: float
    presses_on_frame: bool

    def confidence(self) -> float:
        """Join the rim's sharpness, the object's unlikeness to its surroundings, and how convex it is."""
        evidence, mask = self.evidence, self.evidence.regions.paint(self.chosen)
        near = evidence.regions.touched_by(
            ndimage.maximum_filter(mask, 2 * round(_SURROUNDINGS_METRES / evidence.view.metres) + 1)
        )
        hull = shapely.multipoints(np.argwhere(mask & ~ndimage.binary_erosion(mask))).convex_hull
        solidity = min(mask.sum() / max(hull.area, 1), 1)
        return float(
            np.sqrt(self.sharpness * max(evidence.separation(self.chosen, near & ~self.chosen), 0)) * solidity**2
        )


def view_margin(radius: float) -> float:
    return 2 * radius + FRAME_METRES


def grown_outline(place: SeedContext, look: Viewer, pixel_size: float) -> Outline:
    """Outline from a click or a stroke, and try larger sizes while the result is cut short."""
    span = 2 * shapely.minimum_bounding_radius(place.seed) * pixel_size
    radius = float(
        np.clip(max(_RADIUS_PER_LENGTH * span, _CLICK_RADIUS - _CLICK_FADING * span), _LEAST_RADIUS, _LARGEST_START)
    )
    best = latest = _attempt(look(view_margin(radius), radius / _PIXELS_PER_RADIUS), radius)
    while (latest.presses_on_frame or latest.sharpness < _SHARP_ENOUGH) and radius * _GROWTH <= LARGEST_RADIUS:
        radius *= _GROWTH
        latest = _attempt(look(view_margin(radius), radius / _PIXELS_PER_RADIUS), radius)
        if latest.sharpness > best.sharpness + _SHARPER:
            best = latest
        elif best.sharpness > _SHARP_ENOUGH / 2:
            break
    return best.evidence.view.polygon(best.evidence.regions.paint(best.chosen), ROUNDING_METRES), best.confidence()


def _attempt(view: SeedWindow, radius: float) -> Attempt:
    evidence = RegionFeatures.of(view)
    regions = evidence.regions
    distance = regions.average(view.metres_from(view.seed))
    seeded, rivals = regions.touched_by(view.seed), view.marks(view.place.rivals)
    barred = regions.touched_by(view.frame | rivals | view.marks(view.place.background))
    scale = radius / _LEAST_RADIUS
    inside, outside = (
        np.where(seeded, 1, expit(_FADING * (_INSIDE * radius - distance))),
        expit(_FADING * (distance - _OUTSIDE * radius)),
    )
    odds = (
        evidence.log_odds(inside, np.where(barred & ~seeded, 1, outside))
        + np.clip((radius - distance) / (_NEARNESS_METRES * scale), -_MOST_NEARNESS_ODDS, _MOST_NEARNESS_ODDS)
        - _RELUCTANCE
    )
    # A region reached from the seed without crossing edges, and from the frame only across them, is the object's.
    to_seed, to_frame = (
        regions.distances(_CONTRAST_COST * evidence.contrasts + _STEP_COST, starts) + _SHORTEST_WAY
        for starts in (seeded, barred)
    )
    odds += _PATH_WEIGHT * np.clip(
        np.log(np.minimum(to_frame, 1e6) / np.minimum(to_seed, 1e6)), -_MOST_PATH_RATIO, _MOST_PATH_RATIO
    )
    if rivals.any():
        odds -= _RIVAL_WEIGHT * np.clip(
            (distance - regions.average(view.metres_from(rivals))) / 2 + 1, 0, _MOST_PATH_RATIO
        )
    return decide(evidence, odds, seeded, barred, radius)


def decide(evidence: RegionFeatures, odds: Array, seeded: Array, barred: Array, radius: float) -> Attempt:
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
    chosen = regions.minimum_cut(gains, costs)
    a, b = regions.edges.T[:2]
    chosen = np.isfinite(regions.distances(np.where(chosen[a] & chosen[b], 1, np.inf), seeded))
    on_frame = regions.touched_by(view.frame)
    return Attempt(
        evidence,
        chosen,
        evidence.sharpness(chosen),
        bool(((chosen[a] & on_frame[b]) | (chosen[b] & on_frame[a])).any()),
    )
