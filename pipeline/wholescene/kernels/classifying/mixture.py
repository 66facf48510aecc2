"""Mixtures of full-rank PCA models (Gaussians): fitted to samples, evaluated on every pixel."""

from typing import NamedTuple

import numpy as np

from wholescene.kernels.jit import Array, kernel

_SAMPLES_PER_COMPONENT = 150
"""The fewest that a full covariance is fitted to."""
_RIDGE = 0.005
"""A share of the scene's variance, added so that no component collapses."""
_LANES = 256
_ODDS_STEPS = 16
"""The look-up table's steps for each unit of log odds."""
_ODDS_LIMIT = 16
"""The log odds at which it ends, where the percentage no longer changes."""
# Neighbouring features are far from independent, so the raw odds are overconfident and are halved.
_PERCENT = np.rint(
    100 / (1 + np.exp(-np.linspace(-_ODDS_LIMIT, _ODDS_LIMIT, 2 * _ODDS_LIMIT * _ODDS_STEPS + 1) / 2))
).astype(np.int32)


class Mixture(NamedTuple):
    weights: Array
    means: Array
    covariances: Array

    def whitened(self) -> tuple[Array, Array, Array]:
        """Return A, b and c such that a component's log density is c − ‖Ax + b‖², up to a constant."""
        factors = np.linalg.cholesky(self.covariances)
        matrices = np.linalg.inv(factors) / np.sqrt(2)
        constants = np.log(self.weights) - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        return matrices, -np.einsum("kij,kj->ki", matrices, self.means), constants

    def log_densities(self, points: Array) -> Array:
        """Return each component's weighted log density as (component, point)."""
        return self.whitened()[2][:, None] - self.squared_distances(points) / 2

    def squared_distances(self, points: Array) -> Array:
        """Return the squared Mahalanobis distances as (component, point)."""
        matrices, shifts, _ = self.whitened()
        whitened = (points @ matrix.T + shift for matrix, shift in zip(matrices, shifts, strict=True))
        return 2 * np.array([np.einsum("ij,ij->i", each, each) for each in whitened])

    def joined(self, other: "Mixture", weight: float) -> "Mixture":
        """Append the components of `other`, with their weights scaled."""
        return Mixture(*map(np.concatenate, zip(self, other._replace(weights=other.weights * weight), strict=True)))


def fit_mixture(points: Array, components: int, spread: Array, *, rounds: int = 15) -> Mixture:
    """Fit by expectation-maximisation. `spread` is each feature's scale, which also sets the least variance."""
    points = points.astype(np.float64)
    shares = _split_in_turn(points / spread, int(np.clip(len(points) // _SAMPLES_PER_COMPONENT, 1, components)))
    for _ in range(rounds):
        mixture = _maximise(points, shares[shares.sum(axis=1) > 0.5], spread)
        densities = mixture.log_densities(points)
        shares = np.exp(densities - densities.max(axis=0))
        shares /= shares.sum(axis=0)
    return mixture


def _split_in_turn(points: Array, count: int) -> Array:
    """Halve the widest group across its main axis until there are `count`, and return the memberships.

    Unlike a random start, this moves only a little when the pixels do, as with another bit depth.
    """
    groups = [np.ones(len(points), bool)]
    while len(groups) < count:
        widest = groups.pop(int(np.argmax([points[group].var(axis=0).sum() * group.sum() for group in groups])))
        offsets = points - points[widest].mean(axis=0)
        beyond = offsets @ np.linalg.eigh(offsets[widest].T @ offsets[widest])[1][:, -1] > 0
        if not (widest & beyond).any() or not (widest & ~beyond).any():
            return np.array([*groups, widest], np.float64)
        groups += [widest & beyond, widest & ~beyond]
    return np.array(groups, np.float64)


def _maximise(points: Array, shares: Array, spread: Array) -> Mixture:
    counts = shares.sum(axis=1)
    means = shares @ points / counts[:, None]
    covariances = [
        (points - mean).T * share @ (points - mean) / count + np.diag(spread**2) * (_RIDGE + 1 / count)
        for share, mean, count in zip(shares, means, counts, strict=True)
    ]
    return Mixture(counts / counts.sum(), means, np.array(covariances))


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
            step = (best[0, lane] - best[1, lane] + _ODDS_LIMIT) * _ODDS_STEPS + 0.5
            percent[start + lane] = table[int(min(step, len(table) - 1))] if step > 0 else 0
    return percent
