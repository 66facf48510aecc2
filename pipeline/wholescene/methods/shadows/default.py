"""The default profile: small segments vote on the classifier's probability of shadow."""

import numpy as np

from wholescene.chunked.raster import map_windows
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.methods.classifier.interface import THRESHOLD_PERCENT, Classes, SceneClassifier
from wholescene.methods.fits import EarlierFit
from wholescene.methods.segmentation.segmenting import segment_raster
from wholescene.methods.segmentation.settings import SegmentSettings
from wholescene.methods.shadows.grids import on_finest_grid
from wholescene.methods.shadows.indices import Index, thresholded_index
from wholescene.methods.shadows.settings import ShadowSettings
from wholescene.methods.shadows.voting import ShadowResult, vote_by_segment

_VOTE = 0.5
"""The share of a segment that must be shadow candidates. The classifier's errors are balanced."""
_SHAPE = 0.1
"""The weight of shape. It is low, since a shadow is recognised by its colour and may be long and thin."""
_FINENESS = 0.5
"""The default scale, relative to that of `segment`: a segment must fit inside a narrow shadow."""
_SHARES = np.where(np.arange(256) == MASK_NODATA, np.nan, np.arange(256) / 100).astype(np.float32)


def find_shadows(
    scene: Scene, settings: ShadowSettings, earlier: EarlierFit, classifier: SceneClassifier
) -> ShadowResult:
    scene, pan = on_finest_grid(scene, settings.pan, classifier.fusion)
    classes = None if settings.index else classifier.classify(scene, ["shadow"]).stored()
    index = _probability(classes) if classes else thresholded_index(settings.index or "si", scene, pan, earlier)
    values = pan if settings.pan_only else scene.bands(scene.colour_roles, "shadows")
    shape = _SHAPE if settings.shape is None else settings.shape
    merging = SegmentSettings(scale=settings.scale, shape=shape, compactness=settings.compactness)
    segments = segment_raster(
        values, merging, scene.pixel_size, earlier.gain(settings), fineness=_FINENESS, from_basins=True
    )
    vote = _VOTE if settings.vote is None else settings.vote
    mask = vote_by_segment(scene, segments, index, vote, settings.ndvi_threshold if settings.vegetation_rule else None)
    return ShadowResult(scene, index, segments, mask, classes)


def _probability(classes: Classes) -> Index:
    return Index(
        map_windows(_as_share, classes["shadow"], dtype=np.float32), (THRESHOLD_PERCENT - 0.5) / 100, classes.fitted
    )


def _as_share(percent: Array) -> Array:
    return _SHARES[percent]
