"""Fits an older map's footprint to the image: first its place, then, where the image disagrees, its shape."""

import math
from dataclasses import replace

import numpy as np
import shapely
from scipy.special import expit

from wholescene.kernels.jit import Array
from wholescene.kernels.spatial.matching import best_shift, edges_along_rim, sum_under
from wholescene.methods.outlines.default import FRAME_METRES, ROUNDING_METRES, Attempt, Viewer, decide
from wholescene.methods.outlines.evidence import Evidence
from wholescene.methods.outlines.view import Place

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
_SHIFT_COST = 0.03
"""Of the largest shift, so that among equal places the nearest wins."""


def fitted_footprint(
    place: Place, look: Viewer, pixel_size: float, max_shift: float, *, may_be_mark: bool
) -> tuple[shapely.Geometry | None, float] | None:
    """Return the outline and its confidence, or None for a polygon that looks like a mark inside something larger."""
    across = math.sqrt(place.seed.area) * pixel_size
    evidence = Evidence.of(look(max_shift + FRAME_METRES, min(across / _PIXELS_ACROSS, _COARSEST_METRES)))
    view, regions = evidence.view, evidence.regions
    depth = regions.average(view.metres_from(~view.seed) - view.metres_from(view.seed))
    odds = evidence.log_odds(expit(2 * (depth - min(1.0, across / 8))), expit(-2 * (depth + 1)))
    shift = _best_shift(evidence, odds, max_shift / view.metres)
    moved = shapely.transform(place.seed, lambda points: points + shift * view.factor)
    view = replace(view, place=replace(place, seed=moved))
    if not view.seed.any():
        return None
    evidence = replace(evidence, view=view)
    depth = regions.average(view.metres_from(~view.seed) - view.metres_from(view.seed))
    covered = (depth > 0) | (depth == depth.max())
    as_moved = Attempt(evidence, covered, evidence.sharpness(covered), False)
    if (
        may_be_mark
        and as_moved.sharpness * max(evidence.separation(covered, ~covered & (depth > -_RING_METRES)), 0)
        < _LEAST_SEPARATION**2
    ):
        return None
    odds = evidence.log_odds(covered * 1.0, ~covered * 1.0) + np.clip(
        depth / _DEPTH_METRES, -_MOST_DEPTH_ODDS, _MOST_DEPTH_ODDS
    )
    core = depth >= min(depth.max(), across / 4)
    recut = decide(evidence, odds, core, regions.touched_by(view.frame | view.marks(place.background)), across / 4)
    if evidence.areas[recut.chosen & covered].sum() >= _SAME_SHAPE * evidence.areas[recut.chosen | covered].sum():
        return shapely.simplify(moved, _STAIRCASE_PIXELS), as_moved.confidence()
    return view.polygon(regions.paint(recut.chosen), ROUNDING_METRES), recut.confidence()


def _best_shift(evidence: Evidence, odds: Array, reach: float) -> Array:
    """Find the shift at which the footprint covers the most of its own colours, and its rim the most edges."""
    view, steps = evidence.view, int(reach)
    own = view.seed.astype(np.float32)
    coloured = sum_under(np.append(np.tanh(odds), 0)[evidence.regions.labels], own, steps) / own.sum()
    return best_shift(coloured + edges_along_rim(evidence.slopes, own, steps), reach, _SHIFT_COST)
