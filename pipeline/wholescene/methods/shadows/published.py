"""The published profile: fuse, threshold an index, segment, vote, and drop vegetation."""

from wholescene.chunked.views import stacked
from wholescene.io.scene import Scene
from wholescene.methods.fits import EarlierFit
from wholescene.methods.segmentation.segmenting import segment_raster
from wholescene.methods.segmentation.settings import SegmentSettings
from wholescene.methods.shadows.indices import thresholded_index
from wholescene.methods.shadows.pansharpening import on_finest_grid
from wholescene.methods.shadows.settings import ShadowSettings
from wholescene.methods.shadows.voting import Voted, elect

_VOTE = 0.3
"""The paper's share of a segment that must be suspect."""


def find_shadows(scene: Scene, settings: ShadowSettings, earlier: EarlierFit) -> Voted:
    scene, pan = on_finest_grid(scene, settings.pan, "ihs")
    index = thresholded_index(settings.index or "si", scene, pan, earlier)
    colours = scene.bands(scene.colour_roles, "shadows")
    values = pan if settings.pan_only else colours if settings.pan is None else stacked(pan, colours)
    merging = SegmentSettings(
        published=True, scale=settings.scale, shape=settings.shape, compactness=settings.compactness
    )
    segments = segment_raster(values, merging, scene.pixel_size, earlier.number("gain"))
    vote = _VOTE if settings.vote is None else settings.vote
    mask = elect(scene, segments, index, vote, None if settings.vegetation_rule is False else settings.ndvi_threshold)
    return Voted(scene, index, segments, mask)
