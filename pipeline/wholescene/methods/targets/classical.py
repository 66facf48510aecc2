"""The textbook detectors, each from the moments of the whole scene."""

from dataclasses import dataclass

import numpy as np

from wholescene.chunked.statistics.moments import Moments
from wholescene.errors import InputError
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.detectors import (
    Whitened,
    diagonally_loaded,
    noise_variances,
    spectral_angles,
    whitening,
)
from wholescene.methods.cubes.cube import Cube
from wholescene.methods.targets.abundances import background_candidates
from wholescene.methods.targets.partitions import Batch
from wholescene.methods.targets.published import endmember_limit
from wholescene.methods.targets.scorers import Fit, Planes, Scorer
from wholescene.methods.targets.settings import TargetSettings

_BACKGROUND_COMPONENTS = 10
"""The number of background components that OSP projects out by default."""
_MIN_DEGREES = 1e-4
"""A smaller spectral angle is rounding error."""


@dataclass(frozen=True)
class Linear(Scorer):
    """One filter for each target, whose response is its abundance."""

    filters: Array
    centre: Array

    def __call__(self, batch: Batch) -> Planes:
        return dict.fromkeys(("score", "abundance"), self.filters @ (batch.pixels - self.centre[:, None]))


@dataclass(frozen=True)
class Ace(Scorer):
    background: Whitened

    def __call__(self, batch: Batch) -> Planes:
        abundances, distances = self.background.measure(batch.stored)
        return {"score": self.background.cosines(abundances, distances), "abundance": abundances}


@dataclass(frozen=True)
class Rx(Scorer):
    background: Whitened

    def __call__(self, batch: Batch) -> Planes:
        abundances, distances = self.background.measure(batch.stored)
        return {"score": np.broadcast_to(distances, abundances.shape), "abundance": abundances}


@dataclass(frozen=True)
class Sam(Scorer):
    """The score is the angle's cotangent, which like every score is higher for the target and is unbounded."""

    background: Whitened
    targets: Array

    def __call__(self, batch: Batch) -> Planes:
        angles = spectral_angles(batch.pixels, self.targets)
        scores = 1 / np.tan(np.radians(np.clip(angles, _MIN_DEGREES, 90)))
        return {"score": scores, "abundance": self.background.abundances(batch.pixels), "angle": angles}


@dataclass(frozen=True)
class Mtmf(Scorer):
    """The mixture-tuned matched filter.

    In the MNF space of `to_components`, the noise has unit variance and the scene has the deviations `spreads`.
    """

    background: Whitened
    to_components: Array
    spreads: Array
    targets: Array

    @classmethod
    def of(cls, background: Whitened, covariance: Array, noise: Array, targets: Array) -> "Mtmf":
        variances, axes = np.linalg.eigh(covariance / np.sqrt(np.outer(noise, noise)))
        to_components = axes.T / np.sqrt(noise)
        spreads = np.sqrt(np.maximum(variances, 1))[:, None]
        return cls(background, to_components, spreads, (targets - background.centre) @ to_components.T)

    def __call__(self, batch: Batch) -> Planes:
        abundances = self.background.abundances(batch.pixels)
        components = self.to_components @ (batch.pixels - self.background.centre[:, None])
        infeasibility = np.empty_like(abundances)
        for index, (target, abundance) in enumerate(zip(self.targets, abundances, strict=True)):
            # The more of the target a pixel holds, the less background variance is allowed.
            allowed = self.spreads + np.clip(abundance, 0, 1) * (1 - self.spreads)
            infeasibility[index] = np.sqrt(np.mean(((components - target[:, None] * abundance) / allowed) ** 2, axis=0))
        scores = abundances / np.maximum(infeasibility, 1)
        return {"score": scores, "abundance": abundances, "infeasibility": infeasibility}


def fit_classical(cube: Cube, summary: Moments, targets: Array, settings: TargetSettings) -> Fit:
    noise = noise_variances(summary.gram, summary.count)
    return Fit(_scorer(cube, summary, targets, noise, settings), 1 / noise)


def _scorer(cube: Cube, summary: Moments, targets: Array, noise: Array, settings: TargetSettings) -> Scorer:
    origin = np.zeros_like(summary.mean)
    match settings.detector:
        case "cem":
            return Linear(Whitened.of(origin, diagonally_loaded(summary.gram, summary.count), targets).filters, origin)
        case "tcimf":
            matrix = whitening(diagonally_loaded(summary.gram, summary.count))
            return Linear(_nulling_filters(targets @ matrix.T, "tcimf") @ matrix, origin)
        case "osp":
            pixels = cube.sample[:, background_candidates(cube.sample, targets)]
            count = endmember_limit(settings.members or _BACKGROUND_COMPONENTS, targets)
            axes = np.linalg.eigh(pixels @ pixels.T)[1][:, ::-1][:, :count]
            return Linear(_nulling_filters(targets - targets @ axes @ axes.T, "osp"), origin)
    covariance = diagonally_loaded(summary.covariance, summary.count)
    background = Whitened.of(summary.mean, covariance, targets)
    match settings.detector:
        case "ace":
            return Ace(background)
        case "rx":
            return Rx(background)
        case "sam":
            return Sam(background, targets)
        case "mtmf":
            return Mtmf.of(background, covariance, noise, targets)
    return Linear(background.filters, summary.mean)


def _nulling_filters(targets: Array, detector: str) -> Array:
    """Return the shortest filters whose response is 1 to their own target, and 0 to the others."""
    if np.linalg.matrix_rank(targets, rtol=1e-7) < len(targets):
        raise InputError(
            f"{detector} cannot tell the spectra apart, since one is a multiple or a mix of others. "
            "Choose fewer with --names."
        )
    return np.linalg.pinv(targets).T
