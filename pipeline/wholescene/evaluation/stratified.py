"""Stratified random sampling, and the estimators of area and accuracy that go with it.

They are those of Olofsson and others (2014), in a form in which the strata need not be the map's classes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wholescene.kernels.jit import Array

_NORMAL_95 = 1.96
_MIN_POINTS = 8
_ADDED_POINTS = 0.7
"""Pseudo-counts of every answer in a stratum's variance, so that one without errors is not taken as certain."""
_BORROWED_POINTS = 2.0
"""Pseudo-counts, distributed as in the whole stratum, that are added for the variance of a district's few points."""


def allocate(areas: Array, expected: Array, pixels: Array, points: int) -> Array:
    """Allocate points by Neyman's rule, given each stratum's `expected` share, with a minimum for each stratum."""
    counts = np.minimum(pixels, min(_MIN_POINTS, points // int(np.count_nonzero(pixels))))
    spreads = areas * np.sqrt(expected * (1 - expected))
    for _ in range(min(points, pixels.sum()) - counts.sum()):
        counts[np.argmax(np.where(counts < pixels, spreads / (counts + 0.5), -1))] += 1
    return counts


class Interval(NamedTuple):
    """An estimate with its 95 % confidence interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Sample:
    """Each stratum's `areas`, and each point's stratum and answer, counted from 0. `inside` picks a district's points.

    A variable is an array (point, answer) of the value that each point would have with each answer.
    """

    areas: Array
    strata: Array
    answers: Array
    inside: Array | None = None

    def _moments(self, variable: Array) -> tuple[float, float]:
        """Return the mean over the area, and its variance."""
        own, mean, variance = variable[np.arange(len(variable)), self.answers], 0.0, 0.0
        for stratum in np.flatnonzero(self.areas):
            members, share = self.strata == stratum, self.areas[stratum] / self.areas.sum()
            values, prior = own[members], _raw_moments(variable[members])
            powers, count = _smoothed(values, prior, _ADDED_POINTS), len(values)
            spread = _variance(powers)
            if self.inside is not None:
                # Borrowing would thin out the stratum's allowance for unseen errors, so that is a floor.
                floor = _variance(_smoothed(np.full(count, values.mean()), prior, _ADDED_POINTS))
                local = own[members & self.inside]
                spread = max(_variance(_smoothed(local, powers, _BORROWED_POINTS)), floor)
                count, values = len(local), local if len(local) else values
            mean += share * values.mean()
            variance += share**2 * spread / max(count - 1, 1)
        return float(mean), float(variance)

    def mean(self, variable: Array) -> Interval:
        mean, variance = self._moments(variable)
        return _interval(mean, variance, float(variable.min(initial=0)))

    def ratio(self, above: Array, below: Array) -> Interval | None:
        if not (whole := self._moments(below)[0]):
            return None
        ratio = self._moments(above)[0] / whole
        return _interval(ratio, self._moments(above - ratio * below)[1] / whole**2, 0.0)


def _raw_moments(values: Array) -> Array:
    return np.array([values.mean(), np.square(values).mean()])


def _variance(moments: Array) -> float:
    return max(moments[1] - moments[0] ** 2, 0)


def _smoothed(values: Array, prior: Array, weight: float) -> Array:
    return (np.array([values.sum(), np.square(values).sum()]) + weight * prior) / (len(values) + weight)


def _interval(mean: float, variance: float, least: float) -> Interval:
    reach = _NORMAL_95 * variance**0.5
    return Interval(mean, max(mean - reach, least), min(mean + reach, 1.0))
