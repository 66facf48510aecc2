"""Learns corrections from samples. The default's own map is the prior, so samples refine it and never replace it.

A general correction holds wherever pixels resemble some samples, and is as strong as those samples outweigh the like
pixels that the default maps otherwise. What that leaves wrong is mended near the samples alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from wholescene.chunked.raster import Raster
from wholescene.chunked.resampling import Enlarged
from wholescene.chunked.statistics.sampling import sample_pixels
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.io.vectors.samples import CLASSES
from wholescene.kernels.classifying.mixture import fit_mixture
from wholescene.kernels.classifying.radial_basis import fit_weights, nearness
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.by_network import scene_statistics
from wholescene.methods.classifier.calibrating import working_factor
from wholescene.methods.classifier.corrections import REACH_METRES, basis_of, likeness, yielding
from wholescene.methods.classifier.georeference import Georeference
from wholescene.methods.classifier.model import MAPPED, OUTPUTS, Correction, CoverModel

_ALWAYS_NO = {
    "vegetation": ("water", "buildings"),
    "shadow": ("water",),
    "water": ("vegetation", "shadow", "trees", "buildings"),
    "trees": ("water", "buildings"),
    "buildings": ("vegetation", "water", "trees"),
}
_NO_IF_SAMPLED: dict[str, tuple[str, ...]] = dict.fromkeys(MAPPED, ("other",)) | {
    "shadow": ("other", "vegetation", "trees", "buildings"),
    "trees": ("other", "vegetation"),
}
"""Someone who marks only vegetation and "other" has said nothing about shadow."""

_SPOT_METRES = 6.0
"""The samples in one square of this side count as one observation, whether they are a point or fill it."""
_PRIOR_SPOTS = 600.0
"""The default's map of the whole scene counts as this many observations, less the share that the samples cover."""
_PRIOR_PIXELS = 6000
"""The pixels of the survey that stand for that map. More only slow the fit."""
_COMPONENTS = 16
"""The most general corrections for a class in one direction: one for each kind of surface that is wrong."""
_GENERAL_WIDTH, _LOCAL_WIDTH = 0.3, 1.6
"""Added to the deviations of a correction's samples, as shares of the scene's."""
_LEAST_SPREAD = 0.25
"""In the evidence's units. A plane that hardly varies must not make pixels look unlike."""
_GENERAL_RIDGE = 0.03
"""The penalty on a general correction's squared shift, in observations. It keeps a shift finite."""
_LOCAL_RIDGE = 0.1
"""The same for a local one, which has no prior to hold it back."""
_PLACE_METRES = 12.0
"""The side of the squares whose samples share a local correction: about one dab."""
_MOST_PLACES = 150
"""For each class and scene. It bounds the model's size and the time to apply it."""
_LEAST_SHIFT = 0.05
"""Log odds. A smaller correction moves no probability by much over one percent, and is dropped."""
_SETTLED_ODDS = 2
"""Samples that the default already maps with these log odds need no correction."""
_MOST_CLUSTERED = 5000
"""Pixels. It bounds the time of the fit."""


@dataclass(frozen=True)
class Examples:
    """One scene's sampled pixels, and a survey of all of them. Evidence is (plane, pixel), and odds (class, pixel)."""

    labels: Array
    blocks: Array
    evidence: Array
    odds: Array
    survey: Array
    survey_odds: Array
    ground: Georeference
    spots: float

    @classmethod
    def of(cls, scene: Scene, model: CoverModel, labels: Raster, cells: Sequence[Window], count: int) -> "Examples":
        found, factor = scene_statistics(scene, model), working_factor(scene.pixel_size)
        enlarged = Enlarged(found.evidence, factor, labels.shape)
        drawn = sample_pixels("Reading samples", enlarged, count, groups=labels, windows=cells)
        survey = found.sample[:_PRIOR_PIXELS].T
        evidence, blocks = drawn["values"].T, np.column_stack([drawn["row"], drawn["column"]]) // factor
        odds, survey_odds = (yielding(each[: len(MAPPED)]) for each in (evidence, survey))
        evidence, survey = (likeness(each, len(OUTPUTS)) for each in (evidence, survey))
        ground, spots = (
            Georeference.of(scene, found.own_calibration),
            np.prod(labels.shape) * (scene.pixel_size / _SPOT_METRES) ** 2,
        )
        for each in model.corrections:
            index, bump = MAPPED.index(each.name), basis_of([each])
            if each.place is None:
                odds[index] += bump.weighted(evidence, [each.shift])
                survey_odds[index] += bump.weighted(survey, [each.shift])
            elif each.ground == ground.name:
                distances = np.square((blocks - ground.to_block(each.place)) * ground.metres / REACH_METRES[each.name])
                odds[index] += nearness(distances.sum(axis=1)) * bump.weighted(evidence, [each.shift])
        return cls(drawn["group"], blocks, evidence, odds, survey, survey_odds, ground, float(spots))

    def squares(self, metres: float) -> Array:
        """Number the pixels by their label and by the square of this side that they lie in."""
        keys = np.column_stack([self.labels, (self.blocks * self.ground.metres // metres).astype(np.int64)])
        return np.unique(keys, axis=0, return_inverse=True)[1].ravel()

    def weights(self) -> Array:
        spots = self.squares(_SPOT_METRES)
        return 1 / np.bincount(spots)[spots]


def learn_corrections(scenes: Sequence[Examples]) -> list[Correction]:
    marked = {name for name, label in CLASSES.items() if any(label in scene.labels for scene in scenes)}
    spread = np.maximum(np.hstack([scene.survey for scene in scenes]).std(axis=1, dtype=np.float64), _LEAST_SPREAD)
    corrections: list[Correction] = []
    for name in MAPPED:
        signs = [_signs(name, marked)[scene.labels] for scene in scenes]
        general = _general(name, scenes, np.concatenate(signs), spread)
        corrections += general
        for scene, own in zip(scenes, signs, strict=True):
            odds = scene.odds[MAPPED.index(name)].astype(np.float64)
            if general:
                odds += basis_of(general).weighted(scene.evidence, [each.shift for each in general])
            corrections += _local(name, scene, own, odds, spread)
    return corrections


def _signs(name: str, marked: set[str]) -> Array:
    """Return, by label, 1 where samples speak for a class and -1 where they speak against it."""
    signs, is_sampled = np.zeros(max(CLASSES.values()) + 1), name in marked or marked == {"other"}
    signs[[CLASSES[each] for each in _ALWAYS_NO[name] + _NO_IF_SAMPLED[name] * is_sampled]] = -1
    signs[[CLASSES[each] for each in (name, *["trees"] * (name == "vegetation"))]] = 1
    return signs


def _general(name: Any, scenes: Sequence[Examples], signs: Array, spread: Array) -> list[Correction]:
    index, used = MAPPED.index(name), signs != 0
    evidence, survey = (np.hstack([getattr(scene, part) for scene in scenes]) for part in ("evidence", "survey"))
    odds, prior = (
        np.concatenate([getattr(scene, part)[index] for scene in scenes]) for part in ("odds", "survey_odds")
    )
    weights = np.concatenate([scene.weights() for scene in scenes])
    candidates = [
        _correction(name, sign, mean, covariance + np.diag(_GENERAL_WIDTH * spread) ** 2)
        for sign in (1, -1)
        for mean, covariance in _clusters(evidence[:, (signs == sign) & (sign * odds < _SETTLED_ODDS)], spread)
    ]
    if not candidates:
        return []
    heights = basis_of(candidates).heights(np.hstack([evidence[:, used], survey]))
    truths = np.concatenate([signs[used] > 0, expit(prior)])
    unsampled = max(1 - weights[used].sum() / sum(scene.spots for scene in scenes), 0)
    weights = np.concatenate([weights[used], np.full(len(prior), unsampled * _PRIOR_SPOTS / len(prior))])
    return _fitted(candidates, heights, np.concatenate([odds[used], prior]), truths, weights, _GENERAL_RIDGE)


def _clusters(evidence: Array, spread: Array) -> Iterator[tuple[Array, Array]]:
    if evidence.size:
        mixture = fit_mixture(evidence.T[:_MOST_CLUSTERED], _COMPONENTS, spread, rounds=5)
        yield from zip(mixture.means, mixture.covariances, strict=True)


def _local(name: Any, scene: Examples, signs: Array, odds: Array, spread: Array) -> list[Correction]:
    used, squares, weights = signs != 0, scene.squares(_PLACE_METRES), scene.weights()
    errors = weights * used * expit(-signs * odds)
    totals = np.bincount(squares, errors)
    candidates, heights = [], []
    for square in np.argsort(-totals, kind="stable")[: min(_MOST_PLACES, int(np.sum(totals > _LEAST_SHIFT)))]:
        own = squares == square
        mean, centre = (
            np.average(each, axis=0, weights=errors[own]) for each in (scene.evidence.T[own], scene.blocks[own])
        )
        tied = {"place": scene.ground.place_of(*centre), "ground": scene.ground.name}
        candidates.append(_correction(name, signs[own][0], mean, np.diag(_LOCAL_WIDTH * spread) ** 2, **tied))
        distances = np.square((scene.blocks[used] - centre) * scene.ground.metres / REACH_METRES[name]).sum(axis=1)
        heights.append(nearness(distances) * basis_of(candidates[-1:]).heights(scene.evidence[:, used])[0])
    if not candidates:
        return []
    return _fitted(candidates, np.array(heights), odds[used], signs[used] > 0, weights[used], _LOCAL_RIDGE)


def _correction(name: Any, sign: float, mean: Array, covariance: Array, **tied: Any) -> Correction:
    return Correction(name=name, shift=sign, mean=mean.tolist(), covariance=covariance.tolist(), **tied)


def _fitted(
    candidates: Sequence[Correction], heights: Array, odds: Array, truths: Array, weights: Array, ridge: float
) -> list[Correction]:
    signs = np.array([each.shift for each in candidates])
    shifts = signs * fit_weights(heights * signs[:, None], odds, truths, weights, ridge)
    return [
        each.model_copy(update={"shift": round(float(shift), 3)})
        for each, shift in zip(candidates, shifts, strict=True)
        if abs(shift) >= _LEAST_SHIFT
    ]
