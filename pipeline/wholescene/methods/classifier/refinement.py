"""Learns corrections from samples. The default map is the prior, so samples refine it and never replace it.

A general correction applies wherever pixels resemble some samples. Its strength depends on how far those samples
outweigh the similar pixels that the default maps otherwise. Local ones fix the remaining errors near the samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from wholescene.chunked.raster import Raster
from wholescene.chunked.resampling import Enlarged
from wholescene.chunked.statistics.sampling import sample_pixels
from wholescene.chunked.window import Window
from wholescene.io.classes.cover_samples import CLASSES
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.mixture import fit_mixture
from wholescene.kernels.classifying.radial_basis import fit_coefficients, radial_profile
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.corrections import basis_of, clipped_logits, comparison_features, local_radius
from wholescene.methods.classifier.georeference import Georeference
from wholescene.methods.classifier.model import Correction
from wholescene.methods.classifier.networks.calibrating import working_factor
from wholescene.methods.classifier.sharpened import GROUND
from wholescene.methods.classifier.statistics import SceneStatistics

_NEGATIVES = {
    "vegetation": ("water", "buildings", "paved", "bare"),
    "shadow": ("water",),
    "water": ("vegetation", "shadow", "trees", "buildings", "paved", "bare"),
    "trees": ("water", "buildings", "paved", "bare"),
    "buildings": ("vegetation", "water", "trees", "paved", "bare"),
    "paved": ("bare",),
    "bare": ("paved",),
}
_NEGATIVES_IF_SAMPLED: dict[str, tuple[str, ...]] = dict.fromkeys(_NEGATIVES, ("other",)) | {
    "shadow": ("other", "vegetation", "trees", "buildings", "paved", "bare"),
    "trees": ("other", "vegetation"),
}
"""These are negatives only if the class has samples: marking just vegetation and "other" says nothing about shadow."""

_OBSERVATION_METRES = 6.0
"""Samples count as one observation for each square of this side that they fill, and a lone point counts as one."""
_PRIOR_OBSERVATIONS = 600.0
"""The default's map of the whole scene counts as this many observations, less the share that the samples cover."""
_PRIOR_PIXELS = 6000
"""The pixels of the scene's sample that represent that map. More only slow the optimisation."""
_MAX_COMPONENTS = 16
"""The maximum number of general corrections for a class and sign: one for each kind of misclassified surface."""
_GENERAL_BANDWIDTH, _LOCAL_BANDWIDTH = 0.3, 1.6
"""Added to the deviations of a correction's samples, as shares of the scene's."""
_MIN_SCALE = 0.25
"""In the features' units. A feature that hardly varies must not dominate the distance between pixels."""
_GENERAL_RIDGE = 0.03
"""The penalty on a general correction's squared shift, in observations. It keeps a shift finite."""
_LOCAL_RIDGE = 0.1
"""The same for a local one, which has no prior to constrain it."""
_LOCAL_SQUARE_METRES = 12.0
"""The side of the squares whose samples share a local correction: about one brush stroke."""
_MAX_LOCAL_CORRECTIONS = 150
"""For each class and scene. It bounds the model's size and the time to apply it."""
_MIN_SHIFT = 0.05
"""In logits. A smaller correction moves no probability by much over one percent, and is dropped."""
_CONFIDENT_LOGIT = 2
"""Samples that the default already maps correctly with this logit need no correction."""
_MAX_CLUSTERED = 5000
"""Pixels. It bounds the time of the clustering."""


@dataclass(frozen=True)
class Examples:
    """One scene's labelled pixels, and a sample of all its pixels, which is the prior.

    Features are (feature, pixel), and the logits are by class.
    """

    labels: Array
    blocks: Array
    features: Array
    logits: dict[str, Array]
    prior_features: Array
    prior_logits: dict[str, Array]
    georeference: Georeference
    observations: float

    @classmethod
    def of(
        cls,
        scene: Scene,
        statistics: SceneStatistics,
        earlier: Sequence[Correction],
        labels: Raster,
        cells: Sequence[Window],
        count: int,
    ) -> "Examples":
        """Sample the labelled pixels, and add the `earlier` corrections to the logits."""
        names, factor = statistics.logits.names, working_factor(scene.pixel_size)
        enlarged = Enlarged(statistics.features, factor, labels.shape)
        drawn = sample_pixels("Reading samples", enlarged, count, groups=labels, windows=cells)
        prior_features = statistics.sample[:_PRIOR_PIXELS].T
        features, blocks = drawn["values"].T, np.column_stack([drawn["row"], drawn["column"]]) // factor
        logits, prior_logits = (
            dict(zip(names, clipped_logits(each), strict=False)) for each in (features, prior_features)
        )
        features, prior_features = (comparison_features(each, len(names)) for each in (features, prior_features))
        georeference = Georeference.of(scene, statistics.own_calibration)
        observations = np.prod(labels.shape) * (scene.pixel_size / _OBSERVATION_METRES) ** 2
        for each in earlier:
            basis = basis_of([each])
            if each.place is None:
                logits[each.name] += basis.weighted_sum(features, [each.shift])
                prior_logits[each.name] += basis.weighted_sum(prior_features, [each.shift])
            elif each.ground == georeference.name:
                distances = np.square(
                    (blocks - georeference.to_block(each.place)) * georeference.metres / local_radius(each.name)
                )
                logits[each.name] += radial_profile(distances.sum(axis=1)) * basis.weighted_sum(features, [each.shift])
        return cls(
            drawn["group"], blocks, features, logits, prior_features, prior_logits, georeference, float(observations)
        )

    def squares(self, metres: float) -> Array:
        """Number the pixels by their label and by the square of this side that they lie in."""
        keys = np.column_stack([self.labels, (self.blocks * self.georeference.metres // metres).astype(np.int64)])
        return np.unique(keys, axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def weights(self) -> Array:
        """Weight each pixel by the inverse density of its label, so that a sample's weight is the same anywhere."""
        from scipy.spatial import KDTree  # slow to import, and only training needs it

        radius = _OBSERVATION_METRES / np.sqrt(np.pi) / self.georeference.metres
        keys = np.column_stack([2 * radius * self.labels, self.blocks])
        blocks, block_of, pixels = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        neighbours = KDTree(blocks).query_ball_point(blocks, radius, return_length=True)
        return 1 / (pixels * neighbours)[block_of.ravel()]


def learn_corrections(scenes: Sequence[Examples]) -> list[Correction]:
    marked = {name for name, label in CLASSES.items() if any(label in scene.labels for scene in scenes)}
    scale = np.maximum(np.hstack([scene.prior_features for scene in scenes]).std(axis=1, dtype=np.float64), _MIN_SCALE)
    corrections: list[Correction] = []
    for name in (each for each in _NEGATIVES if each in scenes[0].logits):
        signs = [_signs(name, marked)[scene.labels] for scene in scenes]
        general = _general_corrections(name, scenes, np.concatenate(signs), scale)
        corrections += general
        for scene, own in zip(scenes, signs, strict=True):
            logits = scene.logits[name].astype(np.float64)
            if general:
                logits += basis_of(general).weighted_sum(scene.features, [each.shift for each in general])
            corrections += _local_corrections(name, scene, own, logits, scale)
    return corrections


def _signs(name: str, marked: set[str]) -> Array:
    """Return, by label, 1 where samples are positives of a class and -1 where they are negatives."""
    is_sampled = name in marked or (marked == {"other"} and name not in GROUND)
    negatives = _NEGATIVES[name] + _NEGATIVES_IF_SAMPLED[name] if is_sampled else _NEGATIVES[name]
    positives = (name, "trees") if name == "vegetation" else (name,)
    signs = np.zeros(max(CLASSES.values()) + 1)
    signs[[CLASSES[each] for each in negatives]] = -1
    signs[[CLASSES[each] for each in positives]] = 1
    return signs


def _general_corrections(name: Any, scenes: Sequence[Examples], signs: Array, scale: Array) -> list[Correction]:
    used = signs != 0
    features = np.hstack([scene.features for scene in scenes])
    prior_features = np.hstack([scene.prior_features for scene in scenes])
    logits = np.concatenate([scene.logits[name] for scene in scenes])
    prior = np.concatenate([scene.prior_logits[name] for scene in scenes])
    weights = np.concatenate([scene.weights for scene in scenes])
    candidates = [
        _correction(name, sign, mean, covariance + np.diag(_GENERAL_BANDWIDTH * scale) ** 2)
        for sign in (1, -1)
        for mean, covariance in _clusters(features[:, (signs == sign) & (sign * logits < _CONFIDENT_LOGIT)], scale)
    ]
    if not candidates:
        return []
    activations = basis_of(candidates).activations(np.hstack([features[:, used], prior_features]))
    targets = np.concatenate([signs[used] > 0, expit(prior)])
    unsampled = max(1 - weights[used].sum() / sum(scene.observations for scene in scenes), 0)
    weights = np.concatenate([weights[used], np.full(len(prior), unsampled * _PRIOR_OBSERVATIONS / len(prior))])
    return _fit_shifts(candidates, activations, np.concatenate([logits[used], prior]), targets, weights, _GENERAL_RIDGE)


def _clusters(features: Array, scale: Array) -> Iterator[tuple[Array, Array]]:
    if features.size:
        mixture = fit_mixture(features.T[:_MAX_CLUSTERED], _MAX_COMPONENTS, scale, iterations=5)
        yield from zip(mixture.means, mixture.covariances, strict=True)


def _local_corrections(name: Any, scene: Examples, signs: Array, logits: Array, scale: Array) -> list[Correction]:
    used, squares, weights = signs != 0, scene.squares(_LOCAL_SQUARE_METRES), scene.weights
    errors = weights * used * expit(-signs * logits)
    totals = np.bincount(squares, errors)
    candidates, activations = [], []
    for square in np.argsort(-totals, kind="stable")[: min(_MAX_LOCAL_CORRECTIONS, int(np.sum(totals > _MIN_SHIFT)))]:
        own = squares == square
        mean = np.average(scene.features.T[own], axis=0, weights=errors[own])
        centre = np.average(scene.blocks[own], axis=0, weights=errors[own])
        location = {"place": scene.georeference.place_of(*centre), "ground": scene.georeference.name}
        candidates.append(_correction(name, signs[own][0], mean, np.diag(_LOCAL_BANDWIDTH * scale) ** 2, **location))
        offsets = (scene.blocks[used] - centre) * scene.georeference.metres / local_radius(name)
        decay = radial_profile(np.square(offsets).sum(axis=1))
        activations.append(decay * basis_of(candidates[-1:]).activations(scene.features[:, used])[0])
    if not candidates:
        return []
    return _fit_shifts(candidates, np.array(activations), logits[used], signs[used] > 0, weights[used], _LOCAL_RIDGE)


def _correction(name: Any, sign: float, mean: Array, covariance: Array, **location: Any) -> Correction:
    return Correction(name=name, shift=sign, mean=mean.tolist(), covariance=covariance.tolist(), **location)


def _fit_shifts(
    candidates: Sequence[Correction], activations: Array, logits: Array, targets: Array, weights: Array, ridge: float
) -> list[Correction]:
    signs = np.array([each.shift for each in candidates])
    shifts = signs * fit_coefficients(activations * signs[:, None], logits, targets, weights, ridge)
    return [
        each.model_copy(update={"shift": round(float(shift), 3)})
        for each, shift in zip(candidates, shifts, strict=True)
        if abs(shift) >= _MIN_SHIFT
    ]
