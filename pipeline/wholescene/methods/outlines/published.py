"""The published profile: maximal-similarity merging, with the window's frame as background."""

import numpy as np
import shapely

from wholescene.kernels.jit import Array
from wholescene.kernels.regions.adjacency_graph import RegionAdjacencyGraph
from wholescene.kernels.regions.mean_shift import mean_shift_links
from wholescene.kernels.regions.similarity import BACKGROUND, OBJECT, UNLABELLED, colour_bins, merge_by_similarity
from wholescene.kernels.regions.watershed import watershed_links
from wholescene.methods.outlines.seed_window import SeedWindow
from wholescene.methods.outlines.settings import OutlineSettings

_MIN_PIXELS = 30
"""A smaller region has too sparse a histogram."""
_MAX_REGIONS = 3000
"""Regions in one window. Merging takes quadratic time in their number."""
_MEAN_SHIFT_RADII = (5, 15.0)
"""The usual spatial and range radii, in pixels and in 8-bit levels."""


def merged_outline(
    seed_window: SeedWindow, settings: OutlineSettings, is_eight_bit: bool
) -> tuple[shapely.Geometry | None, float]:
    """Return the outline, and the dissimilarity of its colours to the rest of the window's."""
    rgb = np.clip(seed_window.values[:3] / (255 if is_eight_bit else seed_window.white), 0, 1)
    values, links = (
        mean_shift_links(rgb * 255, *_MEAN_SHIFT_RADII)
        if settings.regions == "mean-shift"
        else watershed_links(rgb * 255)
    )
    regions = RegionAdjacencyGraph.of(values, links, max(_MIN_PIXELS, seed_window.valid.size / _MAX_REGIONS))
    outside = regions.touched_by(seed_window.frame | seed_window.marks(seed_window.context.background))
    marks = np.where(regions.touched_by(seed_window.seed), OBJECT, np.where(outside, BACKGROUND, UNLABELLED))
    bins = colour_bins(np.nan_to_num(rgb), settings.colour_space)
    rule = {"as_ning": settings.rule == "ning", "among_unlabelled": settings.merge_unlabelled}
    mask = regions.paint(merge_by_similarity(regions, bins, marks, **rule))
    return seed_window.polygon(mask, 0), _dissimilarity(bins[mask], bins[seed_window.valid & ~mask])


def _dissimilarity(first: Array, second: Array) -> float:
    shares = (np.bincount(each, minlength=4096) / max(len(each), 1) for each in (first, second))
    return float(1 - np.sqrt(np.multiply(*shares)).sum())
