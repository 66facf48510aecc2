"""`cover`: vegetation, shadow and water."""

from typing import Any

import numpy as np
import xarray as xr

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.persistence.workspace import is_shared
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.scheduling.native import serial_blas
from wholescene.chunked.views import Bands
from wholescene.chunked.window import CHUNK
from wholescene.errors import InputError
from wholescene.io.imagery.band_roles import RGB
from wholescene.io.scene import Layer, Scene
from wholescene.io.vectors.features import name_of
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA, as_mask
from wholescene.methods.colours import in_colour
from wholescene.methods.cover import default, published
from wholescene.methods.cover.by_rules import classifier as by_rules
from wholescene.methods.cover.by_rules.levels import measure_levels
from wholescene.methods.cover.model import CLASS_NAMES, MAPPED, CoverModel
from wholescene.methods.cover.settings import CoverSettings, TrainSettings
from wholescene.methods.fits import EarlierFit, earlier_fit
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
    model = earlier.values.get("model", model)
    given = _loaded(model)
    scene = in_colour(Scene.of(scene), "cover", settled_bands(given)).tiled()
    _check_model(given, name_of(model, "The model"), scene, chosen.published)
    if chosen.published:
        masks, scores, fitted = _published(scene, given, chosen, earlier)
    else:
        percent, fitted = _default_scores(scene, given)
        percent = _stored(percent) if chosen.vectors or is_shared() else percent
        count = percent.bands or 0
        stack = map_windows(_with_masks, percent, dtype=np.uint8, bands=count + len(CLASS_NAMES))
        planes: list[Raster] = [Bands(stack, index) for index in range(count + len(CLASS_NAMES))]
        masks, scores = planes[:count], planes[count:]
    layers = {name: Layer(mask, name.title(), _COLOURS[name]) for name, mask in zip(MAPPED, masks, strict=False)}
    for name, score, limit in zip(CLASS_NAMES, scores, fitted.get("error_thresholds", (50, 50)), strict=True):
        layers[f"{name}_score"] = Layer(score, f"{name.title()} score", threshold=limit)
    return method_result(scene, "cover", chosen, layers, fitted)


def _loaded(source: Any) -> CoverModel | None:
    return None if source is None else CoverModel.load(source)


def settled_bands(model: Any) -> list[str] | None:
    """Return the bands that a fit or an old model takes a scene to have, whatever it looks like."""
    given = _loaded(model)
    return given.bands if given and (given.final or given.version == 1) else None


def _default_scores(scene: Scene, given: CoverModel | None) -> tuple[Raster, dict[str, Any]]:
    if not given or given.version > 1:
        return default.classify(scene, given)
    scene.note(
        "The model or fit is from release 0.1 and maps as that did, without water. "
        "Train or fit it again for today's maps."
    )
    return by_rules.classify(scene, given)


def _stored(scores: Raster) -> Raster:
    return checkpoint("Classifying", scores, CHUNK)


def stored_scores(scene: Scene, model: Any) -> tuple[Raster, dict[str, Any]]:
    """Return percentages, first of vegetation and shadow, for other methods to build on, and what was fitted."""
    given, name = _loaded(model), name_of(model, "The model")
    if given and given.profile == "published":
        raise InputError(f"{name} is a published-profile model. Train one without --published.")
    _check_model(given, name, scene, wants_published=False)
    scores, fitted = _default_scores(scene, given)
    return _stored(scores), fitted


def _with_masks(percent: Array) -> Array:
    return np.concatenate([as_mask(percent >= 50, percent[:1] != MASK_NODATA), percent[: len(CLASS_NAMES)]])


def _published(
    scene: Scene, given: CoverModel | None, settings: CoverSettings, earlier: EarlierFit
) -> tuple[list[Raster], list[Raster], dict[str, Any]]:
    model = given or CoverModel(profile="published", bands=list(RGB))
    rgb = scene.true_colour("cover")
    subspaces: dict[Any, Any] = dict(model.subspaces)
    missing = [name for name in CLASS_NAMES if name not in subspaces]
    if missing and not earlier.values:
        colours = scene.true_colour("cover", with_nir=True)
        found = by_rules.survey_scene(
            published.feature_raster(rgb, model.radius), colours, measure_levels(scene, colours), scene.pixel_size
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
    return (
        [Bands(masks, 0), Bands(masks, 1)],
        [Bands(errors, 0), Bands(errors, 1)],
        {"model": complete.model_dump(mode="json"), "error_thresholds": limits},
    )


def _check_model(model: CoverModel | None, name: str, scene: Scene, wants_published: bool) -> None:
    if model is None:
        return
    if wants_published and model.profile != "published":
        raise InputError(f"{name} is a default-profile model. Drop --published, or train with --published too.")
    if model.profile == "published":
        return
    if missing := [role for role in model.bands if role not in scene.roles]:
        raise InputError(
            f"{name} was trained on the bands {', '.join(model.bands)}, but {scene.name} has no {missing[0]}. "
            "Name that band with --bands, or train a model without it."
        )
    for role, spelt in (("nir", "near infrared"), ("blue", "blue")):
        if role in scene.roles and role not in model.bands:
            scene.note(f"The model was trained without {spelt}, so the scene's is not used.")
