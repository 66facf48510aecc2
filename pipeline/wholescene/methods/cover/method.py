"""`cover`: vegetation, shadow and water."""

from typing import Any

import numpy as np
import xarray as xr

from wholescene.chunked.persistence.workspace import is_shared
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.views import Bands
from wholescene.io.scene import Layer, Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.methods.classifier.interface import LIKELY, SceneClassifier
from wholescene.methods.classifier.model import CLASS_NAMES, MAPPED, CoverModel
from wholescene.methods.cover import published
from wholescene.methods.cover.settings import CoverSettings
from wholescene.methods.fits import earlier_fit
from wholescene.methods.results import SHADOW_COLOUR, VEGETATION_COLOUR, WATER_COLOUR, method_result

_COLOURS = {"vegetation": VEGETATION_COLOUR, "shadow": SHADOW_COLOUR, "water": WATER_COLOUR}


@CoverSettings.document
@serial_blas()
def cover(scene: Any, model: Any = None, **settings: Any) -> xr.Dataset:
    """Map vegetation, shadow and water.

    Parameters
    ----------
    scene
        Imagery with red and green, and blue or NIR or both.
    model
        A `CoverModel` or its file, which refines the default.
    **settings
        The options of ``wholescene cover``, such as ``published=True``.

    Returns
    -------
    xarray.Dataset
        Lazy masks (1 yes, 0 no, 255 nodata) of ``vegetation`` and ``shadow``, which may overlap, and of
        ``water``; and ``vegetation_score`` and ``shadow_score`` in percent. The published profile
        has no water, and its scores are model errors. ``attrs["doubts"]`` lists any reasons to distrust
        the maps.

    References
    ----------
    Mazruei and Saadatmand-Tarzjan, "A new algorithm for detecting vegetation and shadow regions in
    high-resolution aerial/satellite images based on principal component analysis".
    """
    chosen = CoverSettings.parse({"model": model, **settings})
    if model is not None and CoverModel.load(model).profile == "published":
        chosen = chosen.model_copy(update={"published": True})
    earlier = earlier_fit(chosen, "cover")
    classifier = SceneClassifier.of(model, earlier)
    scene = classifier.in_colour(Scene.of(scene), "cover").tiled()
    if chosen.published:
        masks, scores, fitted = published.find_cover(scene, chosen, earlier, classifier)
    else:
        masks, scores, fitted = _default(scene, chosen, classifier)
    layers = {name: Layer(mask, name.title(), _COLOURS[name]) for name, mask in zip(MAPPED, masks, strict=False)}
    for name, score, limit in zip(CLASS_NAMES, scores, fitted.get("error_thresholds", (LIKELY, LIKELY)), strict=True):
        layers[f"{name}_score"] = Layer(score, f"{name.title()} score", threshold=limit)
    return method_result(scene, "cover", chosen, layers, fitted)


def _default(
    scene: Scene, settings: CoverSettings, classifier: SceneClassifier
) -> tuple[list[Raster], list[Raster], dict[str, Any]]:
    classes = classifier.classify(scene)
    classes = classes.stored() if settings.vectors or is_shared() else classes
    count = classes.percent.bands or 0
    stack = map_windows(_with_masks, classes.percent, dtype=np.uint8, bands=count + len(CLASS_NAMES))
    planes: list[Raster] = [Bands(stack, index) for index in range(count + len(CLASS_NAMES))]
    return planes[:count], planes[count:], classes.fitted


def _with_masks(percent: Array) -> Array:
    return np.concatenate([as_mask(percent >= LIKELY, percent[:1] != MASK_NODATA), percent[: len(CLASS_NAMES)]])
