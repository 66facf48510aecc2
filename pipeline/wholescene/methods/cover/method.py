"""`cover`: land cover and shadow."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import repeat
from typing import Literal

import numpy as np
import xarray as xr

from wholescene.chunked.persistence.workspace import is_shared
from wholescene.chunked.raster import map_windows
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.views import NamedBands
from wholescene.io.classes.cover_samples import CLASSES
from wholescene.io.classes.legend import Legend
from wholescene.io.outputs.records import Fitted
from wholescene.io.scene import Layer, Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.methods.classifier.interface import (
    THRESHOLD_PERCENT,
    ModelLike,
    SceneClassifier,
    load_classifier,
    on_fitted_frame,
)
from wholescene.methods.classifier.model import CoverModel
from wholescene.methods.classifier.sharpened import GROUND
from wholescene.methods.colours import with_colour_roles
from wholescene.methods.cover import published as published_profile
from wholescene.methods.cover.settings import CoverSettings
from wholescene.methods.fits import earlier_fit
from wholescene.methods.keywords import takes
from wholescene.methods.pansharpening.fusion import with_pan
from wholescene.methods.results import COVER_COLOURS, chosen_layers, method_result
from wholescene.typing import FitLike, SceneLike

MAPPED = tuple(COVER_COLOURS)
LEGEND = Legend.of(
    [
        (1, "low_vegetation", COVER_COLOURS["vegetation"]),
        (3, "other", "#f2f2f2"),
        *((CLASSES[name], name, COVER_COLOURS[name]) for name in ("water", "trees", "buildings", "paved", "bare")),
    ]
)
"""Of the layer `classes`. Its codes are those of a label raster for `train`."""


@takes(CoverSettings)
@serial_blas()
def cover(
    scene: SceneLike,
    model: ModelLike | None = None,
    layers: str | Sequence[str] | None = None,
    *,
    published: bool = False,
    vectors: bool = False,
    pan: SceneLike | None = None,
    fitted: FitLike | None = None,
    network: Literal["default", "large"] | None = None,
    threshold_rule: Literal["samples", "scene", "training", "otsu"] | None = None,
    tau: float = 1.0,
) -> xr.Dataset:
    """Map vegetation, trees, buildings, water, paving, bare ground and shadow.

    Parameters
    ----------
    scene
        Imagery with red and green, and blue or NIR or both.
    model
        A `CoverModel` or its file, which refines the default.
    layers
        Those to make, by name or as ``"masks"``. Default: all.

    Returns
    -------
    xarray.Dataset
        Lazy layers on the scene's grid. ``attrs["doubts"]`` lists any reasons to distrust them.

        vegetation, shadow, water, trees, buildings, paved, bare : uint8
            Masks, with 1 for yes, 0 for no and 255 for nodata. Trees are a part of vegetation, and shadow may lie
            on all but water. The published profile has only the first two.
        vegetation_score, shadow_score and so on : uint8
            Probabilities in percent. In the published profile they are the models' errors, as float32.
        classes : uint8
            One class for each pixel: 1 low vegetation, 3 other, 4 water, 5 trees, 6 buildings, 7 paved and 8 bare.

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
    earlier, opened = earlier_fit(chosen, "cover"), with_pan(Scene.of(scene), pan)
    if chosen.published:
        opened = with_colour_roles(opened, "cover").tiled()
        paper_model = published_profile.load_paper_model(model, earlier)
        masks, scores, fit = published_profile.find_cover(opened, chosen, earlier, paper_model)
    else:
        classifier = load_classifier(model, earlier, chosen.network)
        opened = classifier.with_colour_roles(on_fitted_frame(opened, earlier.values), "cover").tiled()
        masks, scores, fit = find_cover(opened, classifier, is_stored=chosen.vectors or is_shared(), layers=layers)
    made = {name: Layer(masks[name], name.title(), COVER_COLOURS[name]) for name in scores.names}
    for name, limit in zip(scores.names, fit.get("error_thresholds", repeat(THRESHOLD_PERCENT)), strict=False):
        made[f"{name}_score"] = Layer(scores[name], f"{name.title()} score", threshold=limit)
    if "classes" in masks.names:
        made["classes"] = Layer(masks["classes"], "Classes", legend=LEGEND)
    wanted = chosen_layers({name: name in MAPPED for name in made}, layers)
    return method_result(opened, "cover", chosen, {name: made[name] for name in wanted}, fit)


def find_cover(
    scene: Scene, classifier: SceneClassifier, *, is_stored: bool, layers: str | Sequence[str] | None = None
) -> tuple[NamedBands, NamedBands, Fitted]:
    """Return the masks, with `classes` if they leave no class out; their percentages; and what was fitted."""
    offered = {f"{name}{ending}": not ending for ending in ("", "_score") for name in MAPPED} | {"classes": False}
    wanted = {name.removesuffix("_score") for name in chosen_layers(offered, layers)}
    has_ground = wanted & {*GROUND, "classes"}
    names = tuple(name for name in MAPPED if name in classifier.classes and (has_ground or name not in GROUND))
    classes = classifier.classify(scene, [name for name in names if name in wanted or "classes" in wanted])
    percent = (classes.stored() if is_stored else classes).select(*names)
    planes = (*(f"{name}_score" for name in names), *names, *(["classes"] if names == MAPPED else []))
    stack = map_windows(_with_masks, percent, dtype=np.uint8, bands=len(planes), step=512, names=names)
    return NamedBands(stack, planes), NamedBands(stack, names), classes.fitted


def _with_masks(percent: Array, names: tuple[str, ...]) -> Array:
    marked, valid = percent >= THRESHOLD_PERCENT, percent[:1] != MASK_NODATA
    planes = [percent, as_mask(marked, valid)]
    if names == MAPPED:
        own = dict(zip(names, marked.view(np.uint8), strict=True))
        own["low_vegetation"] = own["vegetation"] & ~own["trees"]
        codes = np.bitwise_or.reduce([own[name] * np.uint8(code) for code, name, _ in LEGEND if name in own])
        planes.append(as_mask(codes + (codes == 0) * np.uint8(CLASSES["other"]), valid))
    return np.concatenate(planes)
