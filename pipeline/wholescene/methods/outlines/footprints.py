"""Fits an older map's footprint to the image: first its place, then, where the image disagrees, its shape."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import shapely
from scipy.special import expit

from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.matching import best_shift, edges_along_rim, sum_under
from wholescene.methods.outlines.growing import FRAME_METRES, ROUNDING_METRES, Attempt, Viewer, decide
from wholescene.methods.outlines.predictions import Prediction
from wholescene.methods.outlines.region_features import RegionFeatures
from wholescene.methods.outlines.seed_window import Outline, SeedContext

_PIXELS_ACROSS = 60
"""A footprint's width in the pixels that it is fitted on. More add time and no accuracy."""
_LEAST_SEPARATION = 0.25
"""A polygon that is less distinct from its surroundings is a mark inside something larger."""
_SAME_SHAPE = 0.75
"""The IoU with the image's own outline from which the footprint keeps its shape."""
_COARSEST_METRES = 0.6
"""A shift is found to this, however large the footprint."""
_RING_METRES = 2
"""The ring around a footprint that it is compared with."""
_DEPTH_METRES = 0.7
"""The depth inside a footprint over which log odds rise by one."""
_MOST_DEPTH_ODDS = 3
"""So that the image can still overrule the footprint."""
_STAIRCASE_PIXELS = 0.75
"""A footprint that was traced from a raster is simplified by this."""
_AS_SHARP = 0.8
"""A footprint whose rim finds this share of the edges that the network's does is as good as that."""
_NO_EDGES = 0.05
"""What any rim finds by chance."""
_UNSURE = 0.6
"""With a lower confidence the network overrules no footprint."""
_NETWORKS_SAY = 0.4
"""Where a kept footprint and the network differ, the share in which the network is right, at equal edges."""
_SHIFT_COST = 0.03
"""Of the largest shift, so that among equal places the nearest wins."""


@dataclass(frozen=True)
class PlacedFootprint:
    """A footprint where it fits best, which is the seed of the `evidence`. It is `across` so many metres."""

    evidence: RegionFeatures
    across: float

    @classmethod
    def of(cls, place: SeedContext, look: Viewer, pixel_size: float, max_shift: float) -> Self | None:
        """Return None if it then lies on no data."""
        across = math.sqrt(place.seed.area) * pixel_size
        given = cls(
            RegionFeatures.of(look(max_shift + FRAME_METRES, min(across / _PIXELS_ACROSS, _COARSEST_METRES))), across
        )
        evidence, view, depth = given.evidence, given.evidence.view, given.depth
        odds = evidence.log_odds(expit(2 * (depth - min(1.0, across / 8))), expit(-2 * (depth + 1)))
        shift = _best_shift(evidence, odds, max_shift / view.metres)
        moved = shapely.transform(place.seed, lambda points: points + shift * view.factor)
        view = replace(view, place=replace(place, seed=moved))
        return cls(replace(evidence, view=view), across) if view.seed.any() else None

    @property
    def place(self) -> SeedContext:
        return self.evidence.view.place

    @property
    def shape(self) -> shapely.Geometry:
        return shapely.simplify(self.place.seed, _STAIRCASE_PIXELS)

    @cached_property
    def depth(self) -> Array:
        """How many metres each region lies inside."""
        view = self.evidence.view
        return self.evidence.regions.average(view.metres_from(~view.seed) - view.metres_from(view.seed))

    @cached_property
    def covered(self) -> Array:
        return (self.depth > 0) | (self.depth == self.depth.max())

    @property
    def looks_like_mark(self) -> bool:
        """Whether it is too like its surroundings to be an outline."""
        separation = self.evidence.separation(self.covered, ~self.covered & (self.depth > -_RING_METRES))
        return self.evidence.sharpness(self.covered) * max(separation, 0) < _LEAST_SEPARATION**2

    def held_against(self, building: Prediction, detail: float) -> Outline:
        """Keep the shape, unless the network sees another whose rim follows the image's edges clearly better."""
        own, seen = (max(building.edges_along(each), _NO_EDGES) for each in (building.seed, building.mask))
        confidence = building.expected_iou(building.mask)
        if own >= _AS_SHARP * seen or confidence < _UNSURE:
            doubt = (1 - building.expected_iou(building.seed)) * _NETWORKS_SAY * seen / own
            return self.shape, max(1 - doubt, 0)
        return building.polygon(detail), confidence

    def recut(self) -> Outline:
        """Keep the shape, unless the regions give another. This is for what is no building."""
        evidence, covered, depth = self.evidence, self.covered, self.depth
        view, regions = evidence.view, evidence.regions
        odds = evidence.log_odds(covered * 1.0, ~covered * 1.0)
        odds += np.clip(depth / _DEPTH_METRES, -_MOST_DEPTH_ODDS, _MOST_DEPTH_ODDS)
        core = depth >= min(depth.max(), self.across / 4)
        barred = regions.touched_by(view.frame | view.marks(self.place.background))
        cut = decide(evidence, odds, core, barred, self.across / 4)
        if evidence.areas[cut.chosen & covered].sum() >= _SAME_SHAPE * evidence.areas[cut.chosen | covered].sum():
            return self.shape, Attempt(evidence, covered, evidence.sharpness(covered), False).confidence()
        return view.polygon(regions.paint(cut.chosen), ROUNDING_METRES), cut.confidence()


def _best_shift(evidence: RegionFeatures, odds: Array, reach: float) -> Array:
    """Find the shift at which the footprint covers the most of its own colours, and its rim the most edges."""
    view, steps = evidence.view, int(reach)
    own = view.seed.astype(np.float32)
    coloured = sum_under(np.append(np.tanh(odds), 0)[evidence.regions.labels], own, steps) / own.sum()
    return best_shift(coloured + edges_along_rim(evidence.slopes, own, steps), reach, _SHIFT_COST)
