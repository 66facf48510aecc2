"""The published profile: a bounded PCA model of hue and saturation moments for each class."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.histograms import histogram
from wholescene.chunked.statistics.moments import moments
from wholescene.chunked.views import Bands, NamedBands
from wholescene.errors import InputError
from wholescene.io.outputs.records import Fitted
from wholescene.io.scene import Scene
from wholescene.io.vectors.features import name_of
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import as_mask
from wholescene.methods.classifier.colour_rules.levels import calibrate_by_rules
from wholescene.methods.classifier.colour_rules.sample import sample_scene_features
from wholescene.methods.classifier.model import CoverModel
from wholescene.methods.classifier.paper_model import PAPER_CLASSES, PaperModel, Subspace
from wholescene.methods.cover.settings import CoverSettings, TrainSettings
from wholescene.methods.cover.subspaces import Features, fit_subspace_to, new_model
from wholescene.methods.fits import EarlierFit
from wholescene.methods.plausibility import check_share


def load_paper_model(source: Any, earlier: EarlierFit) -> PaperModel:
    """Return the model of an earlier fit, or else the one given, or else one without samples."""
    if (source := earlier.values.get("model", source)) is None:
        return new_model(TrainSettings())
    if (model := CoverModel.load(source)).profile != "published":
        name = name_of(source, "The model")
        raise InputError(f"{name} is a default-profile model. Drop --paper, or train with --paper too.")
    return model.paper_model()


def find_cover(
    scene: Scene, settings: CoverSettings, earlier: EarlierFit, model: PaperModel
) -> tuple[NamedBands, NamedBands, Fitted]:
    """Return the masks of vegetation and shadow, their models' errors, and what was fitted."""
    features = Features.of(scene, model, earlier.number("white"))
    model = model if earlier.values else _completed(model, scene, features)
    spaces = [model.subspaces.get("vegetation"), model.subspaces.get("shadow")]
    errors = checkpoint("Computing model errors", features.errors(spaces, model.bound))
    rule = settings.threshold_rule or model.threshold_rule
    thresholds = earlier.numbers("error_thresholds", 2) or error_thresholds(errors, spaces, rule, settings.tau)
    # Vegetation goes first, as in the paper, unless it would take pixels from the only class that has samples.
    first = 1 if model.samples.get("shadow") and not model.samples.get("vegetation") else 0
    masks = map_windows(decide, errors, dtype=np.uint8, bands=2, thresholds=thresholds, first=first)
    for index, name in enumerate(PAPER_CLASSES):
        check_share(scene, name, Bands(masks, index))
    fitted = Fitted(model=CoverModel.of_paper_model(model).record(), error_thresholds=thresholds, white=features.white)
    return NamedBands(masks, PAPER_CLASSES), NamedBands(errors, PAPER_CLASSES), fitted


def _completed(model: PaperModel, scene: Scene, features: Features) -> PaperModel:
    """Fit each class that had no samples to the pixels that the colour rules label with confidence."""
    if not (missing := [name for name in PAPER_CLASSES if name not in model.subspaces]):
        return model
    colours = scene.true_colour("cover", with_nir=True)
    sample = sample_scene_features(features.raster(), colours, calibrate_by_rules(scene, colours), scene.pixel_size)
    subspaces: dict[Any, Any] = dict(model.subspaces)
    for name in missing:
        kept = getattr(TrainSettings(), f"{name}_components")
        own, others = sample.features[sample.seeds[name].inside], sample.features[sample.seeds[name].outside]
        subspaces[name] = fit_subspace_to(own, others, kept, model.bound)
    return replace(model, subspaces={name: space for name, space in subspaces.items() if space})


def error_thresholds(errors: Raster, spaces: Sequence[Subspace | None], rule: str, tau: float) -> list[float]:
    """Return the error up to which a pixel belongs to each class."""
    if rule in ("samples", "training"):
        thresholds = [_threshold_from_samples(space, rule, tau) if space else 0.0 for space in spaces]
    elif rule == "scene":
        summary = moments(errors, "Measuring errors")
        thresholds = (summary.mean + tau * summary.deviation).tolist()
    else:
        logs = map_windows(_log_error, errors, dtype=np.float32, bands=errors.bands)
        thresholds = [float(np.exp(histogram(Bands(logs, index)).otsu()[0])) for index in range(len(spaces))]
    return [threshold if space else -1.0 for threshold, space in zip(thresholds, spaces, strict=True)]


def _threshold_from_samples(space: Subspace, rule: str, tau: float) -> float:
    if rule == "samples" and space.threshold:
        return space.threshold
    return space.error_mean + tau * space.error_deviation


def _log_error(errors: Array) -> Array:
    return np.log(np.maximum(errors, 1e-12))


def decide(errors: Array, thresholds: list[float], first: int) -> Array:
    """Take one class first, and the other only among the pixels left."""
    accepted = errors <= np.reshape(thresholds, (2, 1, 1))
    accepted[1 - first] &= ~accepted[first]
    return as_mask(accepted, ~np.isnan(errors[0]))
