"""How often the background alone reaches a score."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.sampling import sample_pixels
from wholescene.kernels.jit import Array

_SAMPLE_PIXELS = 50_000
_SHARES = np.array([0.1, 0.02])
"""The tail is fitted between the scores that these shares of the pixels exceed. Higher ones may be the target's."""
_SHAPE = 0.12
"""The generalised Pareto shape parameter of real backgrounds. Fitted to a scene, it would follow the
targets that it is meant to find."""


@dataclass(frozen=True)
class Tails:
    """For each target, a `share` of the background lies above its `start`, and falls off by its `scale`."""

    share: Array
    start: Array
    scale: Array

    @classmethod
    def of(cls, scores: Raster) -> Self:
        sample = sample_pixels("Fitting the background's tail", scores, _SAMPLE_PIXELS)["values"]
        return cls(*np.array([_fit(each) for each in sample.T.astype(np.float64)]).T)

    def thresholds(self, rate: float) -> Array:
        return self.start + self.scale * _pareto_quantile(self.share / rate)

    def rates(self, targets: Array, scores: Array) -> Array:
        above = np.maximum(scores - self.start[targets], 0) / self.scale[targets]
        return self.share[targets] * (1 + _SHAPE * above) ** (-1 / _SHAPE)


def _fit(scores: Array) -> tuple[float, float, float]:
    shares = _SHARES
    # Constrained solvers give exact zeros for most pixels, and their tail begins above those.
    while np.mean(scores >= np.quantile(scores, 1 - shares[0])) > 2 * shares[0] and shares[1] * len(scores) > 1:
        shares = shares / 2
    ends = np.quantile(scores, 1 - shares)
    return shares[0], ends[0], max(np.ptp(ends) / _pareto_quantile(shares[0] / shares[1]), 1e-6 * abs(ends[0]), 1e-12)


def _pareto_quantile(return_period: Array) -> Array:
    return (return_period**_SHAPE - 1) / _SHAPE
