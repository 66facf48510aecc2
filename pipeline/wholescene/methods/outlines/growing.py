"""Outlines any object by a graph cut of its regions, on colour, edges, and distances to its own and other seeds."""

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

MAX_RADIUS = 70.0
"""Metres: a warehouse's radius. It bounds the window."""
_CLICK_RADIUS = 8.5
"""Metres. A click says nothing of size, so a house is expected."""
_MIN_RADIUS = 4.5
"""Metres: half a small house's width."""
_RADIUS_PER_LENGTH = 0.3
"""An object's half-width, as a share of the length of a stroke along it."""
_GROWTH = 1.7
"""The factor from one radius that is tried to the next."""
_PIXELS_PER_RADIUS = 22
"""Finer pixels add time and no accuracy."""
_BOUNDARY_COST = 1.55
"""The cost of a metre of boundary, in logits × m², for each metre of radius. It keeps outlines compact."""
_MIN_BOUNDARY_SHARE = 0.1
"""The share of that cost which remains along a perfect edge."""
_BACKGROUND_BIAS = 0.8
"""Subtracted from every region's logit, since leaking into the background is the worse error."""
_PATH_WEIGHT = 0.25
"""Logits per unit of log ratio between a region's geodesic distances to the frame and to the seed."""
_OTHER_SEED_WEIGHT = 0.5
"""Logits for each two metres that a region is nearer to another seed."""
_MIN_SHARPNESS = 0.6
"""The share of a boundary along real edges, under which a larger radius is tried."""
SMOOTHING_METRES = 0.6
"""The blur that takes the regions' ragged edges off an outline."""
_HARD_CONSTRAINT = 1e4
"""A gain that no boundary outweighs."""

WindowReader = Callable[[float, float], SeedWindow]
"""Reads the seed window with a margin, in blocks of at most a size, both in metres."""
_CLICK_RADIUS_DECAY = 0.8
"""Metres that `_CLICK_RADIUS` falls by for each metre of stroke."""
_MAX_INITIAL_RADIUS = 15
"""Metres. A long stroke may lie on a narrow object, so a larger radius must give a sharper outline."""
_MIN_SHARPNESS_GAIN = 0.1
"""The gain in sharpness that a larger radius must give."""
_OBJECT_RADII = 0.6
"""Radii from the seed within which colours are learnt as the object's."""
_BACKGROUND_RADII = 1.4
"""Radii beyond which they are learnt as the background's."""
_WEIGHT_SLOPE = 1.5
"""How fast those weights change, in logits per metre."""
_DISTANCE_SCALE_METRES = 3
"""The distance over which the logit falls by one, at the minimum radius."""
_MAX_DISTANCE_LOGIT = 4
"""A cap, so that distance alone never outweighs a clear edge."""
_MAX_PATH_RATIO = 3
"""The same for the log ratio of geodesic distances, and for other seeds."""
_CONTRAST_COST = 3
"""A path's length for each squared colour difference that it crosses."""
_STEP_COST = 0.01
"""A path's length for each region that it crosses, so that a long path over flat ground counts too."""
_PATH_OFFSET = 0.05
"""Added to both distances, so that their ratio is stable beside the seed."""
_SURROUNDINGS_METRES = 3
"""The ring around an object that it is compared with."""
FRAME_METRES = 5
"""A window's margin beyond twice the radius, so that some background is always in the window."""


@dataclass(frozen=True)
class Candidate:
    features: RegionFeatures
    chosen: Array
    sharpness: float
    touches_frame: bool

    def confidence(self) -> float:
        """Combine the boundary's sharpness, the object's separation from its surroundings, and its solidity."""
        features, mask = self.features, self.features.regions.paint(self.chosen)
        near = features.regions.touched_by(
            ndimage.maximum_filter(mask, 2 * round(_SURROUNDINGS_METRES / features.seed_window.metres) + 1)
        )
        hull = shapely.multipoints(np.argwhere(mask & ~ndimage.binary_erosion(mask))).convex_hull
        solidity = min(mask.sum() / max(hull.area, 1), 1)
        return float(
            np.sqrt(self.sharpness * max(features.separation(self.chosen, near & ~self.chosen), 0)) * solidity**2
        )


def window_margin(radius: float) -> float:
    return 2 * radius + FRAME_METRES


def grown_outline(context: SeedContext, read_window: WindowReader, pixel_size: float) -> Outline:
    """Outline from a click or a stroke, and try larger sizes while the result is cut short."""
    span = 2 * shapely.minimum_bounding_radius(context.seed) * pixel_size
    expected = max(_RADIUS_PER_LENGTH * span, _CLICK_RADIUS - _CLICK_RADIUS_DECAY * span)
    radius = float(np.clip(expected, _MIN_RADIUS, _MAX_INITIAL_RADIUS))
    best = latest = _candidate(read_window(window_margin(radius), radius / _PIXELS_PER_RADIUS), radius)
    while (latest.touches_frame or latest.sharpness < _MIN_SHARPNESS) and radius * _GROWTH <= MAX_RADIUS:
        radius *= _GROWTH
        latest = _candidate(read_window(window_margin(radius), radius / _PIXELS_PER_RADIUS), radius)
        if latest.sharpness > best.sharpness + _MIN_SHARPNESS_GAIN:
            best = latest
        elif best.sharpness > _MIN_SHARPNESS / 2:
            break
    mask = best.features.regions.paint(best.chosen)
    return best.features.seed_window.polygon(mask, SMOOTHING_METRES), best.confidence()


def _candidate(seed_window: SeedWindow, radius: float) -> Candidate:
    features = RegionFeatures.of(seed_window)
    regions = features.regions
    distance = regions.average(seed_window.metres_from(seed_window.seed))
    seeded, other_seeds = regions.touched_by(seed_window.seed), seed_window.marks(seed_window.context.other_seeds)
    excluded = regions.touched_by(seed_window.frame | other_seeds | seed_window.marks(seed_window.context.background))
    scale = radius / _MIN_RADIUS
    inside = np.where(seeded, 1, expit(_WEIGHT_SLOPE * (_OBJECT_RADII * radius - distance)))
    outside = expit(_WEIGHT_SLOPE * (distance - _BACKGROUND_RADII * radius))
    logits = (
        features.logits(inside, np.where(excluded & ~seeded, 1, outside))
        + np.clip((radius - distance) / (_DISTANCE_SCALE_METRES * scale), -_MAX_DISTANCE_LOGIT, _MAX_DISTANCE_LOGIT)
        - _BACKGROUND_BIAS
    )
    # A region reached from the seed without crossing edges, and from the frame only across them, is the object's.
    to_seed, to_frame = (
        regions.distances(_CONTRAST_COST * features.contrasts + _STEP_COST, starts) + _PATH_OFFSET
        for starts in (seeded, excluded)
    )
    logits += _PATH_WEIGHT * np.clip(
        np.log(np.minimum(to_frame, 1e6) / np.minimum(to_seed, 1e6)), -_MAX_PATH_RATIO, _MAX_PATH_RATIO
    )
    if other_seeds.any():
        logits -= _OTHER_SEED_WEIGHT * np.clip(
            (distance - regions.average(seed_window.metres_from(other_seeds))) / 2 + 1, 0, _MAX_PATH_RATIO
        )
    return graph_cut(features, logits, seeded, excluded, radius)


def graph_cut(features: RegionFeatures, logits: Array, seeded: Array, excluded: Array, radius: float) -> Candidate:
    """Choose the regions whose logits outweigh the cost of their boundary, which is low along real edges."""
    regions, seed_window = features.regions, features.seed_window
    gains = np.where(seeded, _HARD_CONSTRAINT, np.where(excluded, -_HARD_CONSTRAINT, logits * features.areas))
    costs = (
        _BOUNDARY_COST
        * math.sqrt(radius * _MIN_RADIUS)
        * regions.edges[:, 2]
        * seed_window.metres
        * (_MIN_BOUNDARY_SHARE + features.flatness)
    )
    chosen = regions.minimum_cut(gains, costs)
    a, b = regions.edges.T[:2]
    chosen = np.isfinite(regions.distances(np.where(chosen[a] & chosen[b], 1, np.inf), seeded))
    on_frame = regions.touched_by(seed_window.frame)
    touches_frame = bool(((chosen[a] & on_frame[b]) | (chosen[b] & on_frame[a])).any())
    return Candidate(features, chosen, features.sharpness(chosen), touches_frame)
