"""The published profile: fuse, threshold an index, segment, and vote."""

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.histograms import histogram, value_range
from wholescene.chunked.views import stacked
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.methods.fits import EarlierFit
from wholescene.methods.segmentation.segmenting import segment_raster
from wholescene.methods.segmentation.settings import SegmentSettings
from wholescene.methods.shadows.grids import on_finest_grid
from wholescene.methods.shadows.indices import thresholded_index
from wholescene.methods.shadows.settings import ShadowSettings
from wholescene.methods.shadows.voting import ShadowResult, vote_by_segment

_VOTE = 0.3
"""The paper's share of a segment that must be shadow candidates."""
_GATE_CLASSES = 4
_LOG_OFFSET = 1 / 256
"""A share of the brightest value, added before the logarithm so that a few black pixels form no Otsu class."""


def find_shadows(scene: Scene, settings: ShadowSettings, earlier: EarlierFit) -> ShadowResult:
    scene, pan = on_finest_grid(scene, settings.pan, "ihs")
    index = thresholded_index(settings.index or "si", scene, pan, earlier)
    colours = scene.bands(scene.colour_roles, "shadows")
    values = pan if settings.pan_only else colours if settings.pan is None else stacked(pan, colours)
    merging = SegmentSettings(
        published=True, scale=settings.scale, shape=settings.shape, compactness=settings.compactness
    )
    segments = segment_raster(values, merging, scene.pixel_size, earlier.gain(settings))
    vote = _VOTE if settings.vote is None else settings.vote
    # A fit of an earlier release has no gate, and so keeps the printed rules.
    is_earlier = bool(earlier.values) and "darkness_threshold" not in earlier.values
    candidates, limit = index, None
    if settings.darkness_gate and not is_earlier:
        limit = earlier.number("darkness_threshold") or _darkness_threshold(pan)
        candidates = index._replace(values=map_windows(_where_dark, index.values, pan, dtype=np.float32, limit=limit))
    drops_vegetation = is_earlier if settings.vegetation_rule is None else settings.vegetation_rule
    mask = vote_by_segment(scene, segments, candidates, vote, settings.ndvi_threshold if drops_vegetation else None)
    if not is_earlier:
        index = index._replace(fitted=index.fitted | {"darkness_threshold": limit})
    return ShadowResult(scene, index, segments, mask)


def _darkness_threshold(pan: Raster) -> float:
    """Return the top of the darkest of Otsu's classes of log pan."""
    low, high = value_range(pan)
    offset = max(_LOG_OFFSET * high, 1e-30)
    logs = map_windows(_logarithm, pan, dtype=np.float32, offset=offset)
    span = float(np.log(max(low, 0) + offset)), float(np.log(max(high, 0) + 2 * offset))
    return float(np.exp(histogram(logs, span=span).otsu(_GATE_CLASSES)[0]) - offset)


def _logarithm(pan: Array, offset: float) -> Array:
    return np.log(np.maximum(pan, 0) + offset)


def _where_dark(index: Array, pan: Array, limit: float) -> Array:
    return index * (pan.reshape(index.shape) <= limit)
