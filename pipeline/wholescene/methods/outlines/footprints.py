"""Fits an older map's footprint to the image: first its position, then its shape if that does not match."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import shapely
from scipy.special import expit

from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.matching import best_shift, edge_alignment, sum_under
from wholescene.methods.outlines.growing import FRAME_METRES, SMOOTHING_METRES, Candidate, WindowReader, graph_cut
from wholescene.methods.outlines.predictions import Prediction
from wholescene.methods.outlines.region_features import RegionFeatures
from wholescene.methods.outlines.seed_window import Outline, SeedContext

_PIXELS_ACROSS = 60
"""A footprint's width in the pixels that it is fitted on. More add time and no accuracy."""
_MIN_SEPARATION = 0.25
"""A polygon that is less distinct from its surroundings is a mark inside something larger."""
_SAME_SHAPE_IOU = 0.75
"""The IoU with the image's own outline from which the footprint keeps its shape."""
_COARSEST_METRES = 0.6
"""The coarsest pixel size at which a shift is found, however large the footprint."""
_RING_METRES = 2
"""The ring around a footprint that it is compared with."""
_DEPTH_METRES = 0.7
"""The depth inside a footprint over which the logit rises by one."""
_MAX_DEPTH_LOGIT = 3
"""A cap, so that the image can still outweigh the footprint."""
_STAIRCASE_PIXELS = 0.75
"""A footprint that was traced from a raster is simplified by this."""
_MIN_EDGE_RATIO = 0.8
"""A footprint is kept if its boundary score is at least this share of the prediction's."""
_CHANCE_EDGE_SCORE = 0.05
"""The score that any boundary reaches by chance."""
_MIN_CONFIDENCE = 0.6
"""A less confident prediction never replaces a footprint."""
_NETWORK_WEIGHT = 0.4
"""The share of disagreements with a kept footprint in which the network is right, at equal boundary scores."""
_SHIFT_COST = 0.03
"""The cost of the largest shift, so that ties go to the nearest position."""


@dataclass(frozen=True)
class PlacedFootprint:
    """A footprint at its best position, as the seed of the `features`. `across` is its width in metres."""

    features: RegionFeatures
    across: float

    @classmethod
    def of(cls, context: SeedContext, read_window: WindowReader, pixel_size: float, max_shift: float) -> Self | None:
        """Shift the footprint to its best match with the image. Return None if it then lies on nodata."""
        across = math.sqrt(context.seed.area) * pixel_size
        given = cls(
            RegionFeatures.of(read_window(max_shift + FRAME_METRES, min(across / _PIXELS_ACROSS, _COARSEST_METRES))),
            across,
        )
        features, seed_window, depth = given.features, given.features.seed_window, given.depth
        logits = features.logits(expit(2 * (depth - min(1.0, across / 8))), expit(-2 * (depth + 1)))
        shift = _best_shift(features, logits, max_shift / seed_window.metres)
        moved = shapely.transform(context.seed, lambda points: points + shift * seed_window.factor)
        seed_window = replace(seed_window, context=replace(context, seed=moved))
        return cls(replace(features, seed_window=seed_window), across) if seed_window.seed.any() else None

    @property
    def context(self) -> SeedContext:
        return self.features.seed_window.context

    @property
    def shape(self) -> shapely.Geometry:
        return shapely.simplify(self.context.seed, _STAIRCASE_PIXELS)

    @cached_property
    def depth(self) -> Array:
        """Each region's signed distance into the footprint, in metres."""
        seed_window = self.features.seed_window
        return self.features.regions.average(
            seed_window.metres_from(~seed_window.seed) - seed_window.metres_from(seed_window.seed)
        )

    @cached_property
    def covered(self) -> Array:
        return (self.depth > 0) | (self.depth == self.depth.max())

    @property
    def looks_like_mark(self) -> bool:
        """Whether the polygon is too like its surroundings to be an outline."""
        separation = self.features.separation(self.covered, ~self.covered & (self.depth > -_RING_METRES))
        return self.features.sharpness(self.covered) * max(separation, 0) < _MIN_SEPARATION**2

    def compared_with(self, building: Prediction, detail: float) -> Outline:
        """Keep the shape, unless the predicted boundary follows the image's edges clearly better."""
        own, predicted = (
            max(building.boundary_score(each), _CHANCE_EDGE_SCORE) for each in (building.seed, building.mask)
        )
        confidence = building.expected_iou(building.mask)
        if own >= _MIN_EDGE_RATIO * predicted or confidence < _MIN_CONFIDENCE:
            expected_error = (1 - building.expected_iou(building.seed)) * _NETWORK_WEIGHT * predicted / own
            return self.shape, max(1 - expected_error, 0)
        return building.polygon(detail), confidence

    def refined_by_regions(self) -> Outline:
        """Keep the shape, unless a graph cut of the regions differs. This is for objects other than buildings."""
        features, covered, depth = self.features, self.covered, self.depth
        seed_window, regions = features.seed_window, features.regions
        logits = features.logits(covered.astype(float), (~covered).astype(float))
        logits += np.clip(depth / _DEPTH_METRES, -_MAX_DEPTH_LOGIT, _MAX_DEPTH_LOGIT)
        core = depth >= min(depth.max(), self.across / 4)
        excluded = regions.touched_by(seed_window.frame | seed_window.marks(self.context.background))
        cut = graph_cut(features, logits, core, excluded, self.across / 4)
        if features.areas[cut.chosen & covered].sum() >= _SAME_SHAPE_IOU * features.areas[cut.chosen | covered].sum():
            return self.shape, Candidate(features, covered, features.sharpness(covered), False).confidence()
        return seed_window.polygon(regions.paint(cut.chosen), SMOOTHING_METRES), cut.confidence()


def _best_shift(features: RegionFeatures, logits: Array, reach: float) -> Array:
    """Find the shift at which the footprint covers the most of its own colours, and its boundary the most edges."""
    seed_window, steps = features.seed_window, int(reach)
    own = seed_window.seed.astype(np.float32)
    coloured = sum_under(np.append(np.tanh(logits), 0)[features.regions.labels], own, steps) / own.sum()
    return best_shift(coloured + edge_alignment(features.gradient, own, steps), reach, _SHIFT_COST)
