"""`cover`: vegetation and shadow."""

from typing import Any

import numpy as np
import xarray as xr

from wholescene.chunked.native import serial_blas
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.stages import checkpoint
from wholescene.chunked.views import Bands
from wholescene.chunked.window import CHUNK
from wholescene.chunked.workspace import is_shared
from wholescene.errors import InputError
from wholescene.io.bands import RGB
from wholescene.io.scene import Layer, Scene
from wholescene.io.vectors import name_of
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.methods.cover import default, published
from wholescene.methods.cover.levels import levels_for, measure_levels
from wholescene.methods.cover.model import CLASS_NAMES, CoverModel
from wholescene.methods.cover.settings import CoverSettings, TrainSettings
from wholescene.methods.fits import EarlierFit, earlier_fit
from wholescene.methods.results import SHADOW_COLOUR, VEGETATION_COLOUR, method_result


@CoverSettings.document
@serial_blas()
def cover(scene: Any, model: Any = None, **settings: Any) -> xr.Dataset:
    """Map vegetation and shadow.

    Parameters
    ----------
    scene
        Imagery with red, green and blue. NIR is used where there is one.
    model
        A `CoverModel` or its file. Whatever it lacks, or all with no model, is learnt from the scene.
    **settings
        The options of ``wholescene cover``, such as ``published=True``.

    Returns
    -------
    xarray.Dataset
        Lazy masks ``vegetation`` and ``shadow`` (1 yes, 0 no, 255 nodata), which may overlap, and
        ``vegetation_score`` and ``shadow_score``: percent, or the published profile's model error.

    References
    ----------
    Mazruei and Saadatmand-Tarzjan, "A new algorithm for detecting vegetation and shadow regions in
    high-resolution aerial/satellite images based on principal component analysis".
    """
    chosen = CoverSettings.parse({"model": model, **settings})
    scene = Scene.of(scene)
    if model is not None and CoverModel.load(model).profile == "published":
        chosen = chosen.model_copy(update={"published": True})
    earlier = earlier_fit(chosen, "cover")
    model = earlier.values.get("model", model)
    given = None if model is None else _checked_model(model, scene, chosen.published)
    scene.bands(RGB, "cover")
    scene = scene.tiled()
    if chosen.published:
        planes, fitted = _published(scene, given, chosen, earlier)
    else:
        scores, fitted = _default_scores(scene, given)
        scores = _stored(scores) if chosen.vectors or is_shared() else scores
        stack = map_windows(_with_masks, scores, dtype=np.uint8, bands=4)
        planes = [Bands(stack, index) for index in range(4)]
    limits = fitted.get("error_thresholds", (50, 50))
    layers = {
        "vegetation": Layer(planes[0], "Vegetation", VEGETATION_COLOUR),
        "shadow": Layer(planes[1], "Shadow", SHADOW_COLOUR),
        "vegetation_score": Layer(planes[2], "Vegetation score", threshold=limits[0]),
        "shadow_score": Layer(planes[3], "Shadow score", threshold=limits[1]),
    }
    return method_result(scene, "cover", chosen, layers, fitted)


def _complete_model(scene: Scene, given: CoverModel | None) -> tuple[CoverModel, dict[str, Any]]:
    """Return a default-profile model of both classes for this scene, and the thresholds that seeded it."""
    if given and given.final and given.levels and given.levels.stored_type == scene.source.stored_type:
        return given, {}
    roles = given.bands if given else list(scene.colour_roles)
    colours, size = scene.bands(roles, "cover"), scene.pixel_size
    own = measure_levels(scene, roles)
    levels = levels_for(given.levels, own) if given and given.levels else own
    if given and levels != given.levels:
        scene.note("The scene's values are on another scale than the model's training imagery, and are rescaled to it.")
    if given and given.final:
        return given.model_copy(update={"levels": levels}), {}
    found = default.survey_scene(default.feature_raster(colours, levels, size), colours, own, size)
    trained: dict[Any, Any] = given.mixtures if given else {}
    mixtures = {
        name: default.extend_to_scene(name, trained[name], found)
        if name in trained
        else default.self_train(name, found)
        for name in CLASS_NAMES
    }
    model = CoverModel(
        profile="default",
        bands=roles,
        levels=levels,
        mixtures=mixtures,
        final=True,
        samples=given.samples if given else {},
    )
    return model, found.thresholds


def _default_scores(scene: Scene, given: CoverModel | None) -> tuple[Raster, dict[str, Any]]:
    model, fitted = _complete_model(scene, given)
    assert model.levels is not None
    pairs = [model.mixtures["vegetation"], model.mixtures["shadow"]]
    scores = default.score_raster(scene.bands(model.bands, "the model"), model.levels, pairs, scene.pixel_size)
    return scores, fitted | {"model": model.model_dump(mode="json")}


def _stored(scores: Raster) -> Raster:
    return checkpoint("Classifying", scores, CHUNK)


def stored_scores(scene: Scene, model: Any) -> tuple[Raster, dict[str, Any]]:
    """Return the percentages of vegetation and shadow for other methods to build on, and what was fitted."""
    given = None if model is None else _checked_model(model, scene, wants_published=False)
    if given and given.profile == "published":
        raise InputError(f"{name_of(model, 'The model')} is a published-profile model. Train one without --published.")
    scores, fitted = _default_scores(scene, given)
    return _stored(scores), fitted


def _with_masks(percent: Array) -> Array:
    return np.concatenate([as_mask(percent >= 50, percent != MASK_NODATA), percent])


def _published(
    scene: Scene, given: CoverModel | None, settings: CoverSettings, earlier: EarlierFit
) -> tuple[list[Raster], dict[str, Any]]:
    model = given or CoverModel(profile="published", bands=list(RGB))
    rgb = scene.bands(RGB, "cover")
    subspaces: dict[Any, Any] = dict(model.subspaces)
    missing = [name for name in CLASS_NAMES if name not in subspaces]
    if missing and not earlier.values:
        colours = scene.bands(scene.colour_roles, "cover")
        found = default.survey_scene(
            published.feature_raster(rgb, model.radius),
            colours,
            measure_levels(scene, scene.colour_roles),
            scene.pixel_size,
        )
        for name in missing:
            kept = getattr(TrainSettings(), f"{name}_components")
            subspaces[name] = published.fit_subspace_to(found.features[found.seeds[name].inside], kept, model.bound)
    spaces = [subspaces.get(name) for name in CLASS_NAMES]
    errors = published.error_raster(rgb, spaces, model.radius, model.bound)
    errors = checkpoint("Computing model errors", errors)
    limits = earlier.numbers("error_thresholds", 2) or published.error_thresholds(errors, spaces, settings)
    # Vegetation goes first, as in the paper, unless it would crowd out the only class that has samples.
    first = int(bool(model.samples.get("shadow")) and not model.samples.get("vegetation"))
    masks = map_windows(published.decide, errors, dtype=np.uint8, bands=2, limits=limits, first=first)
    complete = model.model_copy(update={"subspaces": {name: space for name, space in subspaces.items() if space}})
    planes: list[Raster] = [Bands(stack, index) for stack in (masks, errors) for index in (0, 1)]
    return planes, {"model": complete.model_dump(mode="json"), "error_thresholds": limits}


def _checked_model(source: Any, scene: Scene, wants_published: bool) -> CoverModel:
    model, name = CoverModel.load(source), name_of(source, "The model")
    if wants_published and model.profile != "published":
        raise InputError(f"{name} is a default-profile model. Drop --published, or train with --published too.")
    scene.bands(RGB, "cover")
    if "nir" in model.bands and "nir" not in scene.roles:
        raise InputError(
            f"{name} was trained on the bands {', '.join(model.bands)}, but {scene.name} has no nir. "
            "Name that band with --bands, or train a model without it."
        )
    if model.profile == "default" and "nir" in scene.roles and "nir" not in model.bands:
        scene.note("The model was trained without near infrared, so the scene's is not used.")
    return model
