"""`cover`: vegetation, trees, buildings, water and shadow."""

from __future__ import annotations

from typing import Literal

import numpy as np
import xarray as xr

from wholescene.chunked.persistence.workspace import is_shared
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.views import Bands
from wholescene.io.outputs.records import Fitted
from wholescene.io.scene import Layer, Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.methods.classifier.interface import THRESHOLD_PERCENT, ModelLike, SceneClassifier
from wholescene.methods.classifier.model import MAPPED, CoverModel
from wholescene.methods.cover import published as published_profile
from wholescene.methods.cover.settings import CoverSettings
from wholescene.methods.fits import earlier_fit
from wholescene.methods.keywords import takes
from wholescene.methods.results import COVER_COLOURS, method_result
from wholescene.typing import FitLike, SceneLike


@takes(CoverSettings)
@serial_blas()
def cover(
    scene: SceneLike,
    model: ModelLike | None = None,
    *,
    published: bool = False,
    vectors: bool = False,
    fitted: FitLike | None = None,
    network: Literal["default", "large"] | None = None,
    threshold_rule: Literal["samples", "scene", "training", "otsu"] | None = None,
    tau: float = 1.0,
) -> xr.Dataset:
    """Map vegetation, trees, buildings, water and shadow.

    Parameters
    ----------
    scene
        Imagery with red and green, and blue or NIR or both.
    model
        A `CoverModel` or its file, which refines the default.

    Returns
    -------
    xarray.Dataset
        Lazy layers on the scene's grid. ``attrs["doubts"]`` lists any reasons to distrust them.

        vegetation, shadow, water, trees, buildings : uint8
            Masks, with 1 for yes, 0 for no and 255 for nodata. Trees are a part of vegetation, and shadow may lie
            on all but water. The published profile has only the first two.
        vegetation_score, shadow_score, water_score, trees_score, buildings_score : uint8
            Probabilities in percent. In the published profile they are the models' errors, as float32.

    References
    ----------
    Mazruei and Saadatmand-Tarzjan, "A new algorithm for detecting vegetation and shadow regions in
    high-resolution aerial/satellite images based on principal component analysis".

    Examples
    --------
    >>> import wholescene as ws
    >>> town = ws.SyntheticTown(size=320)
    >>> result = ws.cover(town.scene())
    >>> list(result)[:5]
    ['vegetation', 'shadow', 'water', 'trees', 'buildings']
    >>> ws.evaluate(result.shadow, town.truth().shadow)["f"] > 0.85
    True
    """
    chosen = CoverSettings.from_arguments(locals())
    if model is not None and CoverModel.load(model).profile == "published":
        chosen = chosen.model_copy(update={"published": True})
    earlier = earlier_fit(chosen, "cover")
    classifier = SceneClassifier.of(model, earlier, chosen.network)
    opened = classifier.with_colour_roles(Scene.of(scene), "cover").tiled()
    if chosen.published:
        masks, scores, fit = published_profile.find_cover(opened, chosen, earlier, classifier)
    else:
        masks, scores, fit = _default(opened, chosen, classifier)
    layers = {name: Layer(mask, name.title(), COVER_COLOURS[name]) for name, mask in zip(MAPPED, masks, strict=False)}
    for name, score, limit in zip(
        MAPPED, scores, fit.get("error_thresholds", [THRESHOLD_PERCENT] * len(scores)), strict=False
    ):
        layers[f"{name}_score"] = Layer(score, f"{name.title()} score", threshold=limit)
    return method_result(opened, "cover", chosen, layers, fit)


def _default(
    scene: Scene, settings: CoverSettings, classifier: SceneClassifier
) -> tuple[list[Raster], list[Raster], Fitted]:
    classes = classifier.classify(scene)
    classes = classes.stored() if settings.vectors or is_shared() else classes
    count = min(classes.percent.bands or 0, len(MAPPED))
    stack = map_windows(_with_masks, classes.percent, dtype=np.uint8, bands=2 * count)
    planes: list[Raster] = [Bands(stack, index) for index in range(2 * count)]
    return planes[:count], planes[count:], classes.fitted


def _with_masks(percent: Array) -> Array:
    percent = percent[: len(MAPPED)]
    return np.concatenate([as_mask(percent >= THRESHOLD_PERCENT, percent[:1] != MASK_NODATA), percent])
