"""The published profile: a bounded PCA model of hue and saturation moments for each class."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.histograms import histogram
from wholescene.chunked.statistics.moments import moments
from wholescene.chunked.views import Bands
from wholescene.errors import InputError
from wholescene.io.outputs.records import Fitted
from wholescene.io.scene import Scene
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import as_mask
from wholescene.methods.classifier.colour_rules.levels import calibrate_by_rules
from wholescene.methods.classifier.colour_rules.sample import sample_scene_features
from wholescene.methods.classifier.interface import SceneClassifier
from wholescene.methods.classifier.model import CLASS_NAMES, CoverModel, Subspace
from wholescene.methods.cover.settings import CoverSettings, TrainSettings
from wholescene.methods.cover.subspaces import Features, fit_subspace_to, new_model
from wholescene.methods.fits import EarlierFit
from wholescene.methods.plausibility import check_share


def find_cover(
    scene: Scene, settings: CoverSettings, earlier: EarlierFit, given: SceneClassifier
) -> tuple[list[Raster], list[Raster], Fitted]:
    """Return the masks of vegetation and shadow, their models' errors, and what was fitted."""
    model = given.model or new_model(TrainSettings())
    if model.profile != "published":
        raise InputError(f"{given.name} is a default-profile model. Drop --published, or train with --published too.")
    features = Features.of(scene, model, earlier.number("white"))
    model = model if earlier.values else _completed(model, scene, features)
    spaces = [model.subspaces.get("vegetation"), model.subspaces.get("shadow")]
    errors = checkpoint("Computing model errors", features.errors(spaces, model.bound))
    rule = settings.threshold_rule or ("samples" if model.version > 1 else "scene")
    thresholds = earlier.numbers("error_thresholds", 2) or error_thresholds(errors, spaces, rule, settings.tau)
    # Vegetation goes first, as in the paper, unless it would take pixels from the only class that has samples.
    first = int(bool(model.samples.get("shadow")) and not model.samples.get("vegetation"))
    masks = map_windows(decide, errors, dtype=np.uint8, bands=2, thresholds=thresholds, first=first)
    for index, name in enumerate(CLASS_NAMES):
        check_share(scene, name, Bands(masks, index))
    fitted = Fitted(model=model.model_dump(mode="json"), error_thresholds=thresholds, white=features.white)
    return [Bands(masks, 0), Bands(masks, 1)], [Bands(errors, 0), Bands(errors, 1)], fitted


def _completed(model: CoverModel, scene: Scene, features: Features) -> CoverModel:
    """Fit each class that had no samples to the pixels that the colour rules label with confidence."""
    if not (missing := [name for name in CLASS_NAMES if name not in model.subspaces]):
        return model
    colours = scene.true_colour("cover", with_nir=True)
    sample = sample_scene_features(features.raster(), colours, calibrate_by_rules(scene, colours), scene.pixel_size)
    subspaces: dict[Any, Any] = dict(model.subspaces)
    for name in missing:
        kept = getattr(TrainSettings(), f"{name}_components")
        own, others = sample.features[sample.seeds[name].inside], sample.features[sample.seeds[name].outside]
        subspaces[name] = fit_subspace_to(own, others, kept, model.bound)
    return model.model_copy(update={"subspaces": {name: space for name, space in subspaces.items() if space}})


def error_thresholds(errors: Raster, spaces: Sequence[Subspace | None], rule: str, tau: float) -> list[float]:
    """Return the error up to which a pixel belongs to each class."""
    if rule in ("samples", "training"):
        thresholds = [
            (rule == "samples" and space.threshold) or space.error_mean + tau * space.error_deviation if space else 0.0
            for space in spaces
        ]
    elif rule == "scene":
        summary = moments(errors, "Measuring errors")
        thresholds = (summary.mean + tau * summary.deviation).tolist()
    else:
        logs = map_windows(_log_error, errors, dtype=np.float32, bands=errors.bands)
        thresholds = [float(np.exp(histogram(Bands(logs, index)).otsu()[0])) for index in range(len(spaces))]
    return [threshold if space else -1.0 for threshold, space in zip(thresholds, spaces, strict=True)]


def _log_error(errors: Array) -> Array:
    return np.log(np.maximum(errors, 1e-12))


def decide(errors: Array, thresholds: list[float], first: int) -> Array:
    """Take one class first, and the other only among the pixels left."""
    accepted = errors <= np.reshape(thresholds, (2, 1, 1))
    accepted[1 - first] &= ~accepted[first]
    return as_mask(accepted, ~np.isnan(errors[0]))
