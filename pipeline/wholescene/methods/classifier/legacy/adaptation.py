"""Adapts version 2's network to a scene: Gaussian mixtures learn each class's colours from its confident pixels.

They fill gaps in the network's map, such as a lake that it detects only in patches.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.kernels.classifying.mixture import fit_mixture
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.legacy.features import MAPPED, OUTPUTS
from wholescene.methods.classifier.legacy.mixtures import Classifier, mixtures_of, pair_of
from wholescene.methods.classifier.model import MixturePair

_POSITIVE_LOGIT, _NEGATIVE_LOGIT = 0.5, -1.0
"""The network's logits beyond which a pixel is a sample of a class, or of the rest."""
_MIN_SAMPLES = 30
"""Pixels. With fewer on either side, the network decides alone."""
_COMPONENTS, _MAX_SAMPLES = (4, 7), (3000, 5000)
"""For a class, and for the rest."""
_MIN_SCALE = 0.05
"""In the units of the colour planes. It keeps a uniform scene's noise from being modelled."""
_MIXTURE_WEIGHT, _MAX_SHIFT = 0.65, 1.8
"""The weight of the mixtures' logits, which are added to the network's, and the limit on that term."""
_BIASES = {"vegetation": 0.1, "shadow": 0.5, "water": 0.4}
"""Added to the logits. A class's IoU is highest with a threshold at a probability a little under a half."""

_PROBABILITIES = np.clip(np.arange(101) / 100, 0.005, 0.995)
# A `Classifier`'s percentage is the logistic of half its logit.
_SHIFTS = (
    np.clip(_MIXTURE_WEIGHT * 2 * np.log(_PROBABILITIES / (1 - _PROBABILITIES)), -_MAX_SHIFT, _MAX_SHIFT)
    .round(3)
    .astype(np.float32)
)


def fit_to_scene(sample: Array) -> dict[Any, MixturePair]:
    """Fit the mixtures to a sample of the features, as (pixel, plane)."""
    colours = sample[:, len(OUTPUTS) :]
    return {name: _fit_pair(colours, sample[:, OUTPUTS.index(name)]) for name in MAPPED}


def _fit_pair(colours: Array, logits: Array) -> MixturePair:
    sides = colours[logits > _POSITIVE_LOGIT], colours[logits < _NEGATIVE_LOGIT]
    if min(map(len, sides)) < _MIN_SAMPLES:
        return MixturePair(inside=[], outside=[], smoothing=0)
    scale = np.maximum(colours.std(axis=0, dtype=np.float64), _MIN_SCALE)
    own, rest = (
        fit_mixture(side[:limit], count, scale, iterations=8)
        for side, limit, count in zip(sides, _MAX_SAMPLES, _COMPONENTS, strict=True)
    )
    return pair_of(own._replace(weights=own.weights * len(sides[0]) / len(sides[1])), rest, 0)


def adapted_logits(features: Raster, mixtures: Mapping[Any, MixturePair]) -> Raster:
    """Return the logits of the `MAPPED` classes."""
    return map_windows(adapt, features, dtype=np.float32, bands=len(MAPPED), classifiers=classifiers_of(mixtures))


def classifiers_of(mixtures: Mapping[Any, MixturePair]) -> dict[str, Classifier]:
    return {name: Classifier.of(*mixtures_of(pair)) for name, pair in mixtures.items() if pair.inside and pair.outside}


def adapt(features: Array, classifiers: Mapping[str, Classifier]) -> Array:
    logits = np.stack([features[OUTPUTS.index(name)] + np.float32(_BIASES[name]) for name in MAPPED])
    for name, classifier in classifiers.items():
        logits[MAPPED.index(name)] += _SHIFTS.take(classifier.percent(features[len(OUTPUTS) :]))
    return logits
