"""Each segment's vote on whether it is shadow."""

from typing import NamedTuple

import numpy as np

from wholescene.chunked.raster import Raster
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.regions.components import count_by_label
from wholescene.methods.classifier.interface import Classes
from wholescene.methods.segmentation.segmenting import Segmentation
from wholescene.methods.shadows.indices import Index, vegetation_index


class ShadowResult(NamedTuple):
    """What a profile finds. `scene` is on the grid of the `mask`."""

    scene: Scene
    shadow_index: Index
    segments: Segmentation
    mask: Raster
    classes: Classes | None = None


def vote_by_segment(
    scene: Scene, segments: Segmentation, index: Index, share: float, ndvi_limit: float | None
) -> Raster:
    """Mark the segments with over `share` of their pixels above the threshold, unless most are above `ndvi_limit`."""
    planes = [index.values] if ndvi_limit is None else [index.values, vegetation_index(scene)]
    votes = segments.regions.totals("Voting", _count_votes, *planes, limits=[index.threshold, ndvi_limit])
    return votes.paint(np.uint8, _is_shadow, outside=MASK_NODATA, share=share)


def _count_votes(labels: Array, count: int, *planes: Array, limits: list[float]) -> Array:
    return count_by_label(labels, count, *(plane > limit for plane, limit in zip(planes, limits, strict=False)))


def _is_shadow(votes: Array, share: float) -> Array:
    pixels, candidates, *vegetation = votes.T
    return (candidates > share * pixels) & (vegetation[0] <= pixels / 2 if vegetation else True)
