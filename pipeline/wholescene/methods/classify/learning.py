"""Fits a model to samples, and scores it on samples that are left out by place."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import log_softmax, softmax

from wholescene.errors import InputError
from wholescene.io.classes.legend import Legend
from wholescene.io.classes.names import normalised_name
from wholescene.io.classes.rasters import ClassRaster
from wholescene.kernels.classifying.logistic import fit_logistic
from wholescene.kernels.confusion import class_scores
from wholescene.kernels.hashing import position_hash
from wholescene.kernels.jit import Array
from wholescene.methods.classify.examples import Examples
from wholescene.methods.classify.features import SceneFeatures, Source, choose_inputs
from wholescene.methods.classify.model import ClassModel

_OBSERVATION_BLOCKS = 10
"""Samples of a class count as one observation for each square of this side that they touch."""
_RIDGE, _MIN_RIDGE = 15.0, 0.01
"""The penalty is the first over the number of observations."""
_PRIOR_WEIGHT, _PRIOR_ROUNDS, _MIN_SHARE = 0.5, 10, 0.05
"""Class priors: their log's weight in the biases, the rounds of EM, and their floor relative to an even share."""
_MIN_SPREAD = 0.3
"""A feature that is nearly constant in the scene is scaled by its spread among the samples, times this."""
_FOLDS, _FOLD_SQUARES, _FOLD_SQUARE_SIDES = 5, 40, (16, 512)
"""Spatial cross-validation: the number of folds, the number of squares to aim for, and the range of their side."""
_PATCH_CELL, _MAX_PATCH_CELLS = 4, 200
"""Samples in touching cells of this side are one patch. A larger one is split, so that a full map can be scored."""
_LABEL_SMOOTHING = 0.05
"""Samples are clearer than most ground, so a perfect score on them must not make the map certain."""
_SHARPNESSES = 2 ** np.linspace(-1, 2, 13)


def learn(
    sources: Sequence[Source], samples: Sequence[ClassRaster], network: str | None
) -> tuple[ClassModel, SceneFeatures]:
    """Return the model, which depends only on the scenes and the samples; and the first scene's features."""
    scene, inputs = sources[0].scene, choose_inputs(sources, network)
    legend = _merged_legend([each.legend for each in samples])
    if len(legend) < 2:
        raise _too_few_classes(legend.names)
    features = [SceneFeatures.of(source, inputs) for source in sources]
    examples = [Examples.of(own, classes, len(sources)) for own, classes in zip(features, samples, strict=True)]
    keys = [normalised_name(name) for name in legend.names]
    indices = [np.array([keys.index(normalised_name(name)) for name in each.legend.names]) for each in samples]
    present, labels = np.unique(
        np.concatenate([own[each.labels] for own, each in zip(indices, examples, strict=True)]), return_inverse=True
    )
    if len(present) < 2:
        raise _too_few_classes([legend.names[index] for index in present])
    if absent := [name for index, name in enumerate(legend.names) if index not in present]:
        scene.note(f"No sample of {', '.join(absent[:8])} lies where the scene has data, so it is not mapped.")
    legend = Legend(tuple(legend.entries[index] for index in present))
    places = np.concatenate([np.insert(each.places, 0, number, axis=1) for number, each in enumerate(examples)])
    problem = _Problem.of(examples, labels, places, features[0].priors, len(legend))
    weights, biases = problem.fit(np.ones(len(labels), bool))
    accuracy, sharpness = _cross_validated(problem, _folds(places, labels), legend)
    weights = weights / problem.spread
    model = ClassModel(
        classes=list(legend),
        inputs=inputs,
        weights=[[float(f"{value:.6g}") for value in row] for row in weights],
        biases=(biases - weights @ problem.mean).round(5).tolist(),
        sharpness=sharpness,
        samples={
            name: len(np.unique(problem.observations[labels == index])) for index, name in enumerate(legend.names)
        },
        samples_hash=hashlib.sha256(np.column_stack([labels, places]).astype("<i8").tobytes()).hexdigest()[:16],
        accuracy=accuracy,
    )
    return model, features[0]


def _too_few_classes(names: Sequence[str]) -> InputError:
    return InputError(
        f"The samples hold {f'only the class {names[0]!r}' if names else 'no class'} where the scene has data. "
        "Mark at least two classes, such as yours and 'other'."
    )


def _merged_legend(legends: Sequence[Legend]) -> Legend:
    """Join the legends of several scenes' samples by name. Where their codes disagree, the classes count from 1."""
    entries = {normalised_name(entry.name): entry for legend in reversed(legends) for entry in legend}
    if len({entry.code for entry in entries.values()}) == len(entries):
        return Legend.of(sorted(entries.values()), "The samples")
    return Legend.of(((code, entries[key].name, None) for code, key in enumerate(sorted(entries), 1)), "The samples")


def _group_ids(*columns: Array) -> Array:
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


@dataclass(frozen=True)
class _Problem:
    """Features are centred on their `mean` and divided by their `spread`. `observations` groups the blocks."""

    features: Array
    everywhere: Array
    labels: Array
    observations: Array
    classes: int
    mean: Array
    spread: Array

    @classmethod
    def of(cls, examples: Sequence[Examples], labels: Array, places: Array, priors: Array, classes: int) -> "_Problem":
        features = np.concatenate([each.features for each in examples])
        everywhere = np.concatenate([each.everywhere for each in examples])
        everywhere = everywhere if len(everywhere) else features
        mean = everywhere.mean(axis=0, dtype=float)
        variance = np.maximum(everywhere.var(axis=0, dtype=float), _MIN_SPREAD**2 * features.var(axis=0, dtype=float))
        # Among features of one kind, such as a layer's, one that is seldom active stays small.
        kinds = np.cumsum(np.append(0, np.diff(priors) != 0))
        variance += 0.1 * (np.bincount(kinds, variance) / np.bincount(kinds))[kinds] * (priors < 1)
        spread = np.where(variance > 1e-8, np.sqrt(variance), np.inf) / priors
        observations = _group_ids(labels, places[:, 0], places[:, 1:] // _OBSERVATION_BLOCKS)
        features, everywhere = (((each - mean) / spread).astype(np.float32) for each in (features, everywhere))
        return cls(features, everywhere, labels, observations, classes, mean, spread)

    def weights(self, used: Array) -> Array:
        """Weight all classes equally, and an observation by the square root of its blocks, so that points count."""
        labels, observations = self.labels[used], self.observations[used]
        weights = np.bincount(observations)[observations] ** -0.5
        weights /= np.bincount(labels, weights)[labels]
        return weights / weights.sum()

    def fit(self, used: Array) -> tuple[Array, Array]:
        ridge = max(_RIDGE / len(np.unique(self.observations[used])), _MIN_RIDGE)
        weights, biases = fit_logistic(self.features[used], self.labels[used], self.weights(used), self.classes, ridge)
        logits, shares = self.everywhere @ weights.T.astype(np.float32) + biases, np.ones(self.classes)
        for _ in range(_PRIOR_ROUNDS):
            shares = softmax(logits + np.log(shares), axis=1).mean(axis=0) + _MIN_SHARE / self.classes
        return weights, biases + _PRIOR_WEIGHT * np.log(shares)


def _folds(places: Array, labels: Array) -> Array:
    """Deal squares of the scenes into folds, so that each class's squares are spread over all of them."""
    places, side = _patches_gathered(places, labels), _FOLD_SQUARE_SIDES[1]
    while (
        squares := _group_ids(places[:, 0], places[:, 1:] // side)
    ).max() < _FOLD_SQUARES and side > _FOLD_SQUARE_SIDES[0]:
        side //= 2
    holds = np.zeros((squares.max() + 1, labels.max() + 1), bool)
    holds[squares, labels] = True
    rarest = np.where(holds, holds.sum(axis=0) * holds.shape[1] + np.arange(holds.shape[1]), np.inf).min(axis=1)
    order = np.lexsort((position_hash(np.arange(len(holds)), np.zeros(1)), rarest))
    return (np.argsort(order) % _FOLDS)[squares]


def _patches_gathered(places: Array, labels: Array) -> Array:
    """Move all blocks of a small patch, such as a stroke, to one place. Split over folds, it would predict itself."""
    # Doubling keeps different classes and scenes from touching.
    keys = np.column_stack([2 * labels, 2 * places[:, 0], places[:, 1:] // _PATCH_CELL])
    cells, cell_of = np.unique(keys, axis=0, return_inverse=True)
    pairs = KDTree(cells).query_pairs(1, p=np.inf, output_type="ndarray")
    touching = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(cells), len(cells)))
    patch_of = connected_components(touching, directed=False)[1]
    patches = patch_of[cell_of.ravel()]
    first = np.unique(patches, return_index=True)[1]
    is_small = np.bincount(patch_of)[patches] <= _MAX_PATCH_CELLS
    return np.where(is_small[:, None], places[first[patches]], places)


def _cross_validated(problem: _Problem, folds: Array, legend: Legend) -> tuple[dict[str, Any], float]:
    """Return the scores, and the sharpness that fits best. A class with samples in one place alone is not scored."""
    logits, is_scored = np.zeros((len(folds), problem.classes)), np.zeros(len(folds), bool)
    for fold in np.unique(folds):
        if len(known := np.unique(problem.labels[folds != fold])) > 1:
            weights, biases = problem.fit(folds != fold)
            own = (folds == fold) & np.isin(problem.labels, known)
            logits[own], is_scored[own] = problem.features[own] @ weights.T + biases, True
    if not is_scored.any():
        return {}, 1.0
    logits, labels, weights = logits[is_scored], problem.labels[is_scored], problem.weights(is_scored)
    pairs = np.bincount(labels * problem.classes + logits.argmax(axis=1), weights, problem.classes**2)
    scores = class_scores(pairs.reshape(problem.classes, -1).round(5), legend.names, legend.codes)
    for index, each in enumerate(scores["classes"]):
        each["places"] = len(np.unique(problem.observations[problem.labels == index]))
    targets = np.eye(problem.classes)[labels] * (1 - _LABEL_SMOOTHING) + _LABEL_SMOOTHING / problem.classes
    fits = [weights @ np.sum(targets * log_softmax(logits * each, axis=1), axis=1) for each in _SHARPNESSES]
    return scores, round(float(_SHARPNESSES[np.argmax(fits)]), 3)
