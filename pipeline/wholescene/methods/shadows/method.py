"""`shadows`: object-based shadows."""

from typing import Any

import numpy as np
import xarray as xr

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.statistics.histograms import histogram
from wholescene.chunked.views import stacked
from wholescene.errors import InputError
from wholescene.io.scene import Layer, Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.kernels.regions.components import count_by_label
from wholescene.methods.colours import in_colour
from wholescene.methods.cover.method import settled_bands, stored_scores
from wholescene.methods.cover.model import CoverModel
from wholescene.methods.fits import EarlierFit, earlier_fit
from wholescene.methods.objects import region_polygons
from wholescene.methods.results import SHADOW_COLOUR, method_result
from wholescene.methods.segmentation.segmenting import Segmentation, id_layer, segment_raster
from wholescene.methods.segmentation.settings import SegmentSettings
from wholescene.methods.shadows.indices import shadow_index, vegetation_index
from wholescene.methods.shadows.pansharpening import sharpen
from wholescene.methods.shadows.settings import ShadowSettings

_SHARES = np.where(np.arange(256) == MASK_NODATA, np.nan, np.arange(256) / 100).astype(np.float32)
_SHAPE = 0.1
_FINENESS = 0.5
"""The default scale, against that of `segment`: a segment must fit inside a narrow shadow."""


@ShadowSettings.document
@serial_blas()
def shadows(scene: Any, pan: Any = None, **settings: Any) -> xr.Dataset:
    """Map shadows as whole segments.

    Parameters
    ----------
    scene
        Imagery with red and green, and blue or NIR or both.
    pan
        A finer panchromatic band. The layers are then on its grid.
    **settings
        The options of ``wholescene shadows``, such as ``published=True`` or ``index="c3"``.

    Returns
    -------
    xarray.Dataset
        The lazy mask ``shadow``, the ``segments``, and the ``shadow_index`` from 0 to 1 that they voted on.

    References
    ----------
    Tatar, Saadatseresht, Arefi and Hadavand, "A new object-based framework to detect shadow in
    high-resolution satellite imagery over urban areas".
    """
    chosen = ShadowSettings.parse({"pan": pan, **settings})
    earlier = earlier_fit(chosen, "shadows")
    model = earlier.values.get("model", chosen.model)
    scene, fine = _prepare(Scene.of(scene), chosen, model)
    index, fitted = _index(scene, fine, chosen, earlier)
    found = _segment(scene, fine, chosen, earlier)
    drops_vegetation = chosen.published if chosen.vegetation_rule is None else chosen.vegetation_rule
    evidence = [index, vegetation_index(scene)] if drops_vegetation else [index]
    votes = found.regions.totals("Voting", _count_votes, *evidence, limits=[fitted["threshold"], chosen.ndvi_threshold])
    share = (0.3 if chosen.published else 0.5) if chosen.vote is None else chosen.vote
    ids, count = id_layer(found.regions)
    layers = {
        "shadow": Layer(votes.paint(np.uint8, _elected, outside=MASK_NODATA, share=share), "Shadow", SHADOW_COLOUR),
        "segments": Layer(ids, "Segments"),
        "shadow_index": Layer(index, "Shadow index", threshold=fitted["threshold"]),
    }
    tables = {"segments": region_polygons(scene, found.regions)} if chosen.vectors else {}
    return method_result(scene, "shadows", chosen, layers, fitted | found.fitted | {"segments": count}, tables)


def _prepare(scene: Scene, settings: ShadowSettings, model: Any) -> tuple[Scene, Raster]:
    """Return the scene on the finest grid there is, and pan or else the bands' intensity."""
    if len(scene.raw.roles) == 1:
        raise InputError(
            f"{scene.name} has one band, and `shadows` needs colour. Give the multispectral image as the scene, "
            "and the panchromatic band as --pan."
        )
    scene = in_colour(scene, "shadows", settled_bands(model))
    if settings.pan is not None:
        is_old = model is not None and CoverModel.load(model).version == 1
        return sharpen(scene, Scene.of(settings.pan), "ihs" if settings.published else "detail" if is_old else "brovey")
    scene = scene.tiled()
    return scene, map_windows(_intensity, scene.bands(scene.colour_roles, "shadows"), dtype=np.float32, bands=1)


def _intensity(values: Array) -> Array:
    return values.mean(axis=0, keepdims=True)


def _index(scene: Scene, pan: Raster, settings: ShadowSettings, earlier: EarlierFit) -> tuple[Raster, dict[str, Any]]:
    if not (settings.published or settings.index):
        scores, fitted = stored_scores(scene, earlier.values.get("model", settings.model))
        return map_windows(_probability, scores, dtype=np.float32), fitted | {"threshold": 0.495}
    index, ranges = shadow_index(settings.index or "si", scene, pan, earlier)
    index = checkpoint("Computing the index", index)
    threshold = earlier.number("threshold") or histogram(index, span=(0, 1)).otsu()[0]
    return index, {**ranges, "threshold": threshold}


def _probability(percent: Array) -> Array:
    return _SHARES[percent[1]]


def _segment(scene: Scene, pan: Raster, settings: ShadowSettings, earlier: EarlierFit) -> Segmentation:
    values = pan if settings.pan_only else scene.bands(scene.colour_roles, "shadows")
    if settings.published and settings.pan is not None and not settings.pan_only:
        values = stacked(pan, values)
    merging = SegmentSettings(
        published=settings.published,
        scale=settings.scale,
        shape=_SHAPE if settings.shape is None else settings.shape,
        compactness=settings.compactness,
    )
    return segment_raster(
        values,
        merging,
        scene.pixel_size,
        earlier.number("gain"),
        fineness=_FINENESS,
        from_basins=not settings.published,
    )


def _count_votes(labels: Array, count: int, *planes: Array, limits: list[float]) -> Array:
    return count_by_label(labels, count, *(plane > limit for plane, limit in zip(planes, limits, strict=False)))


def _elected(votes: Array, share: float) -> Array:
    pixels, suspect, *vegetation = votes.T
    return (suspect > share * pixels) & (vegetation[0] <= pixels / 2 if vegetation else True)
