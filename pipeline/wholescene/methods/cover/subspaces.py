"""The published model of a class: its features, its bounded PCA, its error and the threshold on that."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.moments import Moments, group_moments
from wholescene.chunked.statistics.sampling import sample_patches, sample_pixels
from wholescene.chunked.window import Window
from wholescene.io.classes.cover_samples import CLASSES
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.hu_features import FEATURES, hu_feature_strips, hu_features
from wholescene.kernels.classifying.pca_error import MAX_ERROR, BoundedModel
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.paper_model import PaperModel, Subspace
from wholescene.methods.cover.settings import TrainSettings

_SAMPLED_ERRORS = 50_000
"""The pixels that a threshold is fitted to: this many of a class and of the rest, in each scene."""


def new_model(settings: TrainSettings) -> PaperModel:
    return PaperModel(settings.radius, settings.bound, settings.channel_scale, settings.brightness)


@dataclass(frozen=True)
class Features:
    """A published model's features of a scene. It has a `white` if brightness is a feature."""

    rgb: Raster
    radius: int
    scale: float
    white: float | None

    @classmethod
    def of(cls, scene: Scene, model: PaperModel, white: float | None = None) -> Self:
        rgb = scene.true_colour("cover")
        white = (white or _white_of(scene, rgb)) if model.brightness else None
        return cls(rgb, model.radius, model.channel_scale, white)

    def raster(self) -> Raster:
        count = FEATURES + 2 if self.white else FEATURES
        return map_windows(hu_features, self.rgb, dtype=np.float64, bands=count, halo=self.radius, **self._options())

    def errors(self, spaces: Sequence[Subspace | None], bound: float) -> Raster:
        """Return each class's error ψ as float32 (class, y, x). A class with no model has the largest error."""
        options: dict[str, Any] = self._options() | {"models": [space and _bounded(space, bound) for space in spaces]}
        return map_windows(_errors, self.rgb, dtype=np.float32, bands=len(spaces), halo=self.radius, **options)

    def _options(self) -> dict[str, Any]:
        return {"radius": self.radius, "scale": self.scale, "white": self.white}


def _white_of(scene: Scene, rgb: Raster) -> float:
    if scene.raw.stored_type == "uint8":
        return 255.0
    sample = sample_patches("Calibrating", rgb, 30_000, side=256, patch_count=40)["values"]
    return max(float(np.percentile(sample.mean(axis=1), 99.5)), 1e-30) if len(sample) else 1.0


def _errors(rgb: Array, models: list[BoundedModel | None], radius: int, scale: float, white: float | None) -> Array:
    errors = np.empty((len(models), *rgb.shape[1:]), np.float32)
    for rows, features in hu_feature_strips(rgb, radius, scale, white):
        for error, model in zip(errors, models, strict=True):
            error[rows] = model.error(features) if model else MAX_ERROR
    if (missing := np.isnan(rgb[0])).any():
        errors[:, missing] = np.nan
    return errors


@dataclass(frozen=True)
class Labelled:
    """A scene's features, its labels, and the windows that hold them."""

    features: Features
    labels: Raster
    cells: Sequence[Window]

    @classmethod
    def of(cls, scene: Scene, labels: Raster, cells: Sequence[Window], model: PaperModel) -> Self:
        return cls(Features.of(scene, model), labels, cells)

    def groups(self, name: str) -> Raster:
        """Return 1 on the samples of a class, and 2 on all other samples."""
        own = [CLASSES[each] for each in ((name, "trees") if name == "vegetation" else (name,))]
        return map_windows(_groups, self.labels, dtype=np.uint8, own=own)


def _groups(labels: Array, own: list[int]) -> Array:
    return np.where(np.isin(labels, own), 1, 2 * np.isin(labels, list(CLASSES.values())))


def fit_subspace(scenes: Sequence[Labelled], name: str, settings: TrainSettings) -> tuple[Subspace | None, int]:
    """Fit one class to every pixel with its label. Return the model, if there are enough, and their count."""

    def over_samples(rasters: Sequence[Raster], group: int = 1) -> Moments:
        return reduce(add, (
            group_moments(raster, scene.groups(name), [group], f"Learning {name}", _pieces(scene))[0]
            for raster, scene in zip(rasters, scenes, strict=True)
        ))  # fmt: skip

    def drawn(rasters: Sequence[Raster]) -> list[Array]:
        samples = [
            sample_pixels(
                f"Sampling {name}", raster, _SAMPLED_ERRORS, groups=scene.groups(name), windows=_pieces(scene)
            )
            for raster, scene in zip(rasters, scenes, strict=True)
        ]
        return [np.concatenate([each["values"][each["group"] == group] for each in samples]) for group in (1, 2)]

    features = [scene.features.raster() for scene in scenes]
    summary = over_samples(features)
    if summary.count < 2:
        return None, summary.count
    kept = getattr(settings, f"{name}_components")
    if settings.residual_limit is not None:
        kept = _fewest_components(subspace_of(summary, len(summary.mean)), drawn(features)[0], settings.residual_limit)
    space = subspace_of(summary, kept)
    errors = [scene.features.errors([space], settings.bound) for scene in scenes]
    own, others = (each.ravel() for each in drawn(errors))
    threshold = best_threshold(own, others, over_samples(errors, 2).count / summary.count)
    return _with_errors(space, over_samples(errors), threshold), summary.count


def fit_subspace_to(pixels: Array, others: Array, kept: int, bound: float) -> Subspace | None:
    """Fit one class to the rows of `pixels`, and its threshold against those of `others`."""
    if len(pixels) < 2:
        return None
    space = subspace_of(Moments.of(pixels.T), kept)
    own, rest = (_bounded(space, bound).error(each.T) if len(each) else np.zeros(0) for each in (pixels, others))
    return _with_errors(space, Moments.of(own[None]), best_threshold(own, rest, len(rest) / len(own)))


def best_threshold(own: Array, others: Array, ratio: float) -> float | None:
    """Return the error up to which a class has the highest IoU, with `ratio` other pixels to each of its own."""
    if not len(others):
        return None
    own = np.sort(own)
    accepted = np.searchsorted(np.sort(others), own, side="right") / len(others)
    return float(own[np.argmax(np.arange(1, len(own) + 1) / (1 + ratio * accepted))])


def _pieces(scene: Labelled) -> list[Window]:
    return [piece for cell in scene.cells for piece in cell.split(512)]


def subspace_of(summary: Moments, kept: int) -> Subspace:
    variances, vectors = np.linalg.eigh(summary.covariance)
    return Subspace(
        mean=summary.mean.tolist(),
        axes=vectors.T[::-1][:kept].tolist(),
        variances=np.maximum(variances[::-1][:kept], 0).tolist(),
    )


def _with_errors(space: Subspace, errors: Moments, threshold: float | None) -> Subspace:
    spread = {"error_mean": float(errors.mean[0]), "error_deviation": float(errors.deviation[0])}
    return space.model_copy(update=spread | {"threshold": threshold})


def _fewest_components(full: Subspace, pixels: Array, limit: float) -> int:
    scores = (pixels - full.mean) @ np.transpose(full.axes)
    allowed = limit * np.linalg.norm(full.mean)
    return next(
        (kept for kept in range(1, len(full.mean)) if np.linalg.norm(scores[:, kept:], axis=1).mean() < allowed),
        len(full.mean),
    )


def _bounded(space: Subspace, bound: float) -> BoundedModel:
    return BoundedModel.of(space.mean, space.axes, space.variances, bound)
