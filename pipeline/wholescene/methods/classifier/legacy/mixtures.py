"""A class's mixture against that of everything else, evaluated on every pixel."""

from typing import NamedTuple

import numpy as np

from wholescene.kernels.classifying.mixture import Mixture
from wholescene.kernels.jit import Array, kernel
from wholescene.methods.classifier.model import Component, MixturePair

_LANES = 256
_LOGIT_STEPS = 16
"""The look-up table's steps for each unit of the logit."""
_LOGIT_LIMIT = 16
"""The logit at which it ends, where the percentage no longer changes."""
# Neighbouring features are far from independent, so the raw logits are overconfident and are halved.
_PERCENT = np.rint(
    100 / (1 + np.exp(-np.linspace(-_LOGIT_LIMIT, _LOGIT_LIMIT, 2 * _LOGIT_LIMIT * _LOGIT_STEPS + 1) / 2))
).astype(np.int32)


class Classifier(NamedTuple):
    """A class's components followed by those of everything else, in the form that the kernel reads."""

    matrices: Array
    shifts: Array
    constants: Array
    class_components: int

    @classmethod
    def of(cls, inside: Mixture, outside: Mixture) -> "Classifier":
        matrices, shifts, constants = (
            np.concatenate(pair).astype(np.float32) for pair in zip(inside.whitened(), outside.whitened(), strict=True)
        )
        odd = shifts.shape[1] % 2  # the kernel takes the features in pairs
        matrices, shifts = np.pad(matrices, ((0, 0), (0, odd), (0, odd))), np.pad(shifts, ((0, 0), (0, odd)))
        return cls(matrices, shifts, constants, len(inside.weights))

    def percent(self, features: Array) -> Array:
        """Return the class's probability for (feature, ...), from the likeliest component on either side."""
        flat = np.ascontiguousarray(features, np.float32).reshape(len(features), -1)
        # A tuple's length is known to the compiler, which then unrolls the loops over the features.
        return _percent(flat, *self, _PERCENT, (0,) * (self.shifts.shape[1] // 2)).reshape(features.shape[1:])


@kernel
def _percent(
    features: Array, matrices: Array, shifts: Array, constants: Array, class_components: int, table: Array, pairs: tuple
) -> Array:
    size, count = 2 * len(pairs), features.shape[1]
    percent = np.empty(count, np.int32)
    block, best = np.zeros(size * _LANES, np.float32), np.empty((2, _LANES), np.float32)
    density = np.empty(_LANES, np.float32)
    for start in range(0, count, _LANES):
        used = min(_LANES, count - start)
        for i in range(len(features)):
            source, target = features[i, start:], block[i * _LANES :]
            for lane in range(used):
                target[lane] = source[lane]
        best[:] = -np.inf
        for component in range(len(constants)):
            density[:] = constants[component]
            # The matrix is lower triangular, so its upper rows need only half of the features.
            matrix, shift = matrices[component], shifts[component]
            for i in range(len(pairs)):
                upper, lower, above, below = matrix[i], matrix[len(pairs) + i], shift[i], shift[len(pairs) + i]
                for lane in range(_LANES):
                    first, second = above, below
                    for j in range(len(pairs)):
                        first += upper[j] * block[j * _LANES + lane]
                    for j in range(size):
                        second += lower[j] * block[j * _LANES + lane]
                    density[lane] -= first * first + second * second
            side = best[0 if component < class_components else 1]
            for lane in range(_LANES):
                side[lane] = density[lane] if density[lane] > side[lane] else side[lane]
        for lane in range(used):
            step = (best[0, lane] - best[1, lane] + _LOGIT_LIMIT) * _LOGIT_STEPS + 0.5
            percent[start + lane] = table[int(min(step, len(table) - 1))] if step > 0 else 0
    return percent


def pair_of(inside: Mixture, outside: Mixture, smoothing: float) -> MixturePair:
    sides = [
        [Component(weight=w, mean=m.tolist(), covariance=c.tolist()) for w, m, c in zip(*mixture, strict=True)]
        for mixture in (inside, outside)
    ]
    return MixturePair(inside=sides[0], outside=sides[1], smoothing=smoothing)


def mixtures_of(pair: MixturePair) -> list[Mixture]:
    return [
        Mixture(*(np.array([getattr(part, name) for part in side]) for name in Component.model_fields))
        for side in (pair.inside, pair.outside)
    ]


def classifier_of(pair: MixturePair) -> Classifier | int:
    """Return the classifier, or the constant percentage where one side is empty."""
    if pair.inside and pair.outside:
        return Classifier.of(*mixtures_of(pair))
    return 100 if pair.inside else 0
