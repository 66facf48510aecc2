"""`shadows`: object-based shadows."""

from __future__ import annotations

from typing import Literal, cast

import xarray as xr

from wholescene.chunked.scheduling.native import serial_blas
from wholescene.errors import InputError
from wholescene.io.outputs.records import Fitted
from wholescene.io.scene import Layer, Scene
from wholescene.methods.classifier.interface import ModelLike, load_classifier, on_fitted_frame
from wholescene.methods.fits import earlier_fit
from wholescene.methods.keywords import takes
from wholescene.methods.pansharpening.fusion import with_pan
from wholescene.methods.plausibility import check_share
from wholescene.methods.results import SHADOW_COLOUR, method_result
from wholescene.methods.segmentation.features import segment_polygons
from wholescene.methods.segmentation.segmenting import id_layer
from wholescene.methods.shadows import compensation, default
from wholescene.methods.shadows import published as published_profile
from wholescene.methods.shadows.settings import ShadowSettings
from wholescene.typing import FitLike, SceneLike
from wholescene.units import Share


@takes(ShadowSettings)
@serial_blas()
def shadows(
    scene: SceneLike,
    pan: SceneLike | None = None,
    *,
    published: bool = False,
    vectors: bool = False,
    compensate: bool = False,
    fitted: FitLike | None = None,
    scale: float | None = None,
    shape: float | None = None,
    compactness: float | None = None,
    model: ModelLike | None = None,
    index: Literal["si", "c3", "c3new", "ratio"] | None = None,
    vote: Share | None = None,
    vegetation_rule: bool | None = None,
    darkness_gate: bool = True,
    ndvi_threshold: float = 0.3,
    pan_only: bool = False,
) -> xr.Dataset:
    """Map shadows as whole segments.

    Parameters
    ----------
    scene
        Imagery with red and green, and blue or NIR or both.
    pan
        A finer panchromatic band. The layers are then on its grid.

    Returns
    -------
    xarray.Dataset
        Lazy layers on the scene's grid, or on that of `pan`.

        shadow : uint8
            A mask, with 1 for yes, 0 for no and 255 for nodata.
        segments : uint32
            The ids of the segments that voted.
        shadow_index : float32
            What they voted on, from 0 to 1.
        compensated : (band, y, x)
            With `compensate`: the scene with its shadows lifted, in its own bands, type and nodata.

    References
    ----------
    Tatar, Saadatseresht, Arefi and Hadavand, "A new object-based framework to detect shadow in
    high-resolution satellite imagery over urban areas".

    Examples
    --------
    >>> import wholescene as ws
    >>> town = ws.SyntheticTown(size=320)
    >>> ws.evaluate(ws.shadows(town.scene()).shadow, town.truth().shadow)["f"] > 0.85
    True
    """
    chosen = ShadowSettings.from_arguments(locals())
    earlier = earlier_fit(chosen, "shadows")
    opened = on_fitted_frame(Scene.of(scene), {} if chosen.published or pan is not None else earlier.values)
    if len(opened.raw.roles) == 1:
        raise InputError(
            f"{opened.name} has one band, and `shadows` needs colour. Give the multispectral image as the scene, "
            "and the panchromatic band as --pan."
        )
    classifier = load_classifier(chosen.model, earlier)
    opened = classifier.with_colour_roles(opened, "shadows")
    if chosen.published:
        fine, shadow_index, segments, mask, classes = published_profile.find_shadows(opened, chosen, earlier)
        check_share(fine, "shadow", mask)
    else:
        fine, shadow_index, segments, mask, classes = default.find_shadows(opened, chosen, earlier, classifier)
    ids, count = id_layer(segments.regions)
    layers = {
        "shadow": Layer(mask, "Shadow", SHADOW_COLOUR),
        "segments": Layer(ids, "Segments"),
        "shadow_index": Layer(shadow_index.values, "Shadow index", threshold=shadow_index.threshold),
    }
    fit = shadow_index.fitted | {"threshold": shadow_index.threshold} | segments.fitted | {"segments": count}
    if compensate:
        lifted, levels = compensation.compensate(fine if pan is None else with_pan(opened, pan), mask, classes, earlier)
        layers["compensated"] = Layer.of_imagery(lifted, "Shadows lifted", opened)
        fit |= cast(Fitted, levels)
    tables = {"segments": segment_polygons(fine, segments.regions, ids, {})} if chosen.vectors else {}
    return method_result(fine, "shadows", chosen, layers, fit, tables)
