"""The published profile: a bounded PCA model of hue and saturation moments for each class."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.histograms import histogram
from wholescene.chunked.statistics.moments import Moments, group_moments, moments
from wholescene.chunked.statistics.sampling import sample_pixels
from wholescene.chunked.views import Bands
from wholescene.chunked.window import Window
from wholescene.errors import InputError
from wholescene.io.imagery.band_roles import RGB
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.hu_features import FEATURES, hu_feature_strips, hu_features
from wholescene.kernels.classifying.pca_error import LARGEST_ERROR, BoundedModel
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import as_mask
from wholescene.methods.classifier.colour_rules.levels import measure_levels
from wholescene.methods.classifier.colour_rules.sample import survey_scene
from wholescene.methods.classifier.interface import SceneClassifier
from wholescene.methods.classifier.model import CLASS_NAMES, CoverModel, Subspace
from wholescene.methods.cover.settings import CoverSettings, TrainSettings
from wholescene.methods.fits import EarlierFit


@dataclass(frozen=True)
class Labelled:
    """A scene's red, green and blue, its labels, and the windows that hold them."""

    rgb: Raster
    labels: Raster
    cells: Sequence[Window]


def find_cover(
    scene: Scene, settings: CoverSettings, earlier: EarlierFit, given: SceneClassifier
) -> tuple[list[Raster], list[Raster], dict[str, Any]]:
    """Return the masks of vegetation and shadow, their models' errors, and what was fitted."""
    model = given.model or CoverModel(profile="published", bands=list(RGB))
    if model.profile != "published":
        raise InputError(f"{given.name} is a default-profile model. Drop --published, or train with --published too.")
    rgb = scene.true_colour("cover")
    model = model if earlier.values else _completed(model, scene, rgb)
    spaces = [model.subspaces.get("vegetation"), model.subspaces.get("shadow")]
    errors = checkpoint("Computing model errors", error_raster(rgb, spaces, model.radius, model.bound))
    limits = earlier.numbers("error_thresholds", 2) or error_thresholds(errors, spaces, settings)
    # Vegetation goes first, as in the paper, unless it would crowd out the only class that has samples.
    first = int(bool(model.samples.get("shadow")) and not model.samples.get("vegetation"))
    masks = map_windows(decide, errors, dtype=np.uint8, bands=2, limits=limits, first=first)
    fitted = {"model": model.model_dump(mode="json"), "error_thresholds": limits}
    return [Bands(masks, 0), Bands(masks, 1)], [Bands(errors, 0), Bands(errors, 1)], fitted


def _completed(model: CoverModel, scene: Scene, rgb: Raster) -> CoverModel:
    """Fit each class that had no samples to the pixels that rules on colour are sure of."""
    if not (missing := [name for name in CLASS_NAMES if name not in model.subspaces]):
        return model
    colours = scene.true_colour("cover", with_nir=True)
    found = survey_scene(feature_raster(rgb, model.radius), colours, measure_levels(scene, colours), scene.pixel_size)
    subspaces: dict[Any, Any] = dict(model.subspaces)
    for name in missing:
        kept = getattr(TrainSettings(), f"{name}_components")
        subspaces[name] = fit_subspace_to(found.features[found.seeds[name].inside], kept, model.bound)
    return model.model_copy(update={"subspaces": {name: space for name, space in subspaces.items() if space}})


def feature_raster(rgb: Raster, radius: int) -> Raster:
    return map_windows(hu_features, rgb, dtype=np.float64, bands=FEATURES, halo=radius, radius=radius)


def fit_subspace(
    scenes: Sequence[Labelled], name: str, label: int, settings: TrainSettings
) -> tuple[Subspace | None, int]:
    """Fit one class to every pixel with its label. Return the model, if there are enough, and their count."""

    def over_samples(rasters: Sequence[Raster]) -> Moments:
        return reduce(add, (
            group_moments(raster, scene.labels, [label], f"Learning {name}", _pieces(scene))[0]
            for raster, scene in zip(rasters, scenes, strict=True)
        ))  # fmt: skip

    features = [feature_raster(scene.rgb, settings.radius) for scene in scenes]
    summary = over_samples(features)
    if summary.count < 2:
        return None, summary.count
    kept = getattr(settings, f"{name}_components")
    if settings.residual_limit is not None:
        drawn = [
            sample_pixels(f"Sampling {name}", raster, 50_000, groups=scene.labels, windows=_pieces(scene))
            for raster, scene in zip(features, scenes, strict=True)
        ]
        pixels = np.concatenate([sample["values"][sample["group"] == label] for sample in drawn])
        kept = _fewest_components(subspace_of(summary, FEATURES), pixels, settings.residual_limit)
    space = subspace_of(summary, kept)
    errors = over_samples([error_raster(scene.rgb, [space], settings.radius, settings.bound) for scene in scenes])
    return _with_errors(space, errors), summary.count


def fit_subspace_to(pixels: Array, kept: int, bound: float) -> Subspace | None:
    """Fit one class to the rows of `pixels`."""
    if len(pixels) < 2:
        return None
    space = subspace_of(Moments.of(pixels.T), kept)
    return _with_errors(space, Moments.of(_bounded(space, bound).error(pixels.T)[None]))


def _pieces(scene: Labelled) -> list[Window]:
    return [piece for cell in scene.cells for piece in cell.split(512)]


def subspace_of(summary: Moments, kept: int) -> Subspace:
    variances, vectors = np.linalg.eigh(summary.covariance)
    return Subspace(
        mean=summary.mean.tolist(),
        axes=vectors.T[::-1][:kept].tolist(),
        variances=np.maximum(variances[::-1][:kept], 0).tolist(),
    )


def _with_errors(space: Subspace, errors: Moments) -> Subspace:
    return space.model_copy(update={"error_mean": float(errors.mean[0]), "error_deviation": float(errors.deviation[0])})


def _fewest_components(full: Subspace, pixels: Array, limit: float) -> int:
    scores = (pixels - full.mean) @ np.transpose(full.axes)
    allowed = limit * np.linalg.norm(full.mean)
    return next(
        (kept for kept in range(1, FEATURES) if np.linalg.norm(scores[:, kept:], axis=1).mean() < allowed), FEATURES
    )


def _bounded(space: Subspace, bound: float) -> BoundedModel:
    return BoundedModel.of(space.mean, space.axes, space.variances, bound)


def error_raster(rgb: Raster, spaces: Sequence[Subspace | None], radius: int, bound: float) -> Raster:
    """Return each class's error ψ as float32 (class, y, x). A class with no model has the largest error."""
    models = [space and _bounded(space, bound) for space in spaces]
    return map_windows(_errors, rgb, dtype=np.float32, bands=len(spaces), halo=radius, models=models, radius=radius)


def _errors(rgb: Array, models: list[BoundedModel | None], radius: int) -> Array:
    errors = np.empty((len(models), *rgb.shape[1:]), np.float32)
    for rows, features in hu_feature_strips(rgb, radius):
        for error, model in zip(errors, models, strict=True):
            error[rows] = model.error(features) if model else LARGEST_ERROR
    if (missing := np.isnan(rgb[0])).any():
        errors[:, missing] = np.nan
    return errors


def error_thresholds(errors: Raster, spaces: Sequence[Subspace | None], settings: CoverSettings) -> list[float]:
    """Return the error up to which a pixel belongs to each class."""
    if settings.threshold_rule == "training":
        limits = [space.error_mean + settings.tau * space.error_deviation if space else 0.0 for space in spaces]
    elif settings.threshold_rule == "scene":
        summary = moments(errors, "Measuring errors")
        limits = (summary.mean + settings.tau * summary.deviation).tolist()
    else:
        logs = map_windows(_log_error, errors, dtype=np.float32, bands=errors.bands)
        limits = [float(np.exp(histogram(Bands(logs, index)).otsu()[0])) for index in range(len(spaces))]
    return [limit if space else -1.0 for limit, space in zip(limits, spaces, strict=True)]


def _log_error(errors: Array) -> Array:
    return np.log(np.maximum(errors, 1e-12))


def decide(errors: Array, limits: list[float], first: int) -> Array:
    """Take one class first, and the other only among the pixels left."""
    accepted = errors <= np.reshape(limits, (2, 1, 1))
    accepted[1 - first] &= ~accepted[first]
    return as_mask(accepted, ~np.isnan(errors[0]))
