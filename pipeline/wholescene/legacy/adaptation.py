"""Adapts version 2's network to a scene: mixtures of PCA models learn each class's colours from its sure pixels.

They mend what the network leaves ragged, such as a lake that it sees in patches.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.kernels.classifying.mixture import fit_mixture
from wholescene.kernels.jit import Array
from wholescene.legacy.features import MAPPED, OUTPUTS
from wholescene.legacy.mixtures import Classifier, mixtures_of, pair_of
from wholescene.methods.classifier.model import MixturePair

_SURELY, _SURELY_NOT = 0.5, -1.0
"""The network's log odds beyond which a pixel is a sample of a class, or of the rest."""
_LEAST_SAMPLES = 30
"""Pixels. With fewer on either side, the network decides alone."""
_COMPONENTS, _MOST_SAMPLES = (4, 7), (3000, 5000)
"""For a class, and for the rest."""
_LEAST_SPREAD = 0.05
"""In the units of the colour planes. It keeps a uniform scene's noise from being modelled."""
_SAY, _MOST_SAY = 0.65, 1.8
"""The share of the mixtures' log odds that is added to the network's, and the limit to that."""
_LEANINGS = {"vegetation": 0.1, "shadow": 0.5, "water": 0.4}
"""Added log odds. Overlap with the truth is greatest when a class is marked at a probability a little under a half."""

_SHARES = np.clip(np.arange(101) / 100, 0.005, 0.995)
# A `Classifier`'s percentage stands for half of its log odds.
_SHIFTS = np.clip(_SAY * 2 * np.log(_SHARES / (1 - _SHARES)), -_MOST_SAY, _MOST_SAY).round(3).astype(np.float32)


def fit_to_scene(sample: Array) -> dict[Any, MixturePair]:
    """Fit the mixtures to a sample of the evidence, as (pixel, plane)."""
    colours = sample[:, len(OUTPUTS) :]
    return {name: _fit_pair(colours, sample[:, OUTPUTS.index(name)]) for name in MAPPED}


def _fit_pair(colours: Array, odds: Array) -> MixturePair:
    sides = colours[odds > _SURELY], colours[odds < _SURELY_NOT]
    if min(map(len, sides)) < _LEAST_SAMPLES:
        return MixturePair(inside=[], outside=[], smoothing=0)
    spread = np.maximum(colours.std(axis=0, dtype=np.float64), _LEAST_SPREAD)
    own, rest = (
        fit_mixture(side[:most], count, spread, rounds=8)
        for side, most, count in zip(sides, _MOST_SAMPLES, _COMPONENTS, strict=True)
    )
    return pair_of(own._replace(weights=own.weights * len(sides[0]) / len(sides[1])), rest, 0)


def adapted_odds(evidence: Raster, mixtures: Mapping[Any, MixturePair]) -> Raster:
    """Return the log odds of the `MAPPED` classes."""
    return map_windows(adapt, evidence, dtype=np.float32, bands=len(MAPPED), classifiers=classifiers_of(mixtures))


def classifiers_of(mixtures: Mapping[Any, MixturePair]) -> dict[str, Classifier]:
    return {name: Classifier.of(*mixtures_of(pair)) for name, pair in mixtures.items() if pair.inside and pair.outside}


def adapt(evidence: Array, classifiers: Mapping[str, Classifier]) -> Array:
    odds = np.stack([evidence[OUTPUTS.index(name)] + np.float32(_LEANINGS[name]) for name in MAPPED])
    for name, classifier in classifiers.items():
        odds[MAPPED.index(name)] += _SHIFTS.take(classifier.percent(evidence[len(OUTPUTS) :]))
    return odds
