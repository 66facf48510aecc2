"""The default's score: the likeliest of a plain object, a faint trace, and an object's mixed edge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.moments import Moments
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.detectors import Whitened, ceilings, loaded, noise_variances
from wholescene.kernels.spectral.neighbours import BLUR_RADIUS, blurred, minus_neighbour_mean
from wholescene.kernels.spectral.products import columns_at, nearest_centres, project
from wholescene.methods.targets.abundances import Unmixer
from wholescene.methods.targets.backgrounds import Background, sample_contrasts
from wholescene.methods.targets.cube import Cube
from wholescene.methods.targets.partitions import Batch
from wholescene.methods.targets.scorers import Fit, Planes, Scorer
from wholescene.methods.targets.settings import TargetSettings

_MISMATCH = 0.03
"""The share of each band by which a real object is taken to differ from its library spectrum."""
_ODDNESS_POWER = 1 / 3
"""A plain object's answer is divided by this power of its squared distance: between the matched filter's 0, which
answers anything odd, and ACE's ½, which forgets how much of the target there is."""
_NOISE_LOAD = 0.3
"""The share of the noise that is added to a covariance, which keeps a filter off its least sure directions."""
_MOST_SUPPORT = 3.0
"""In deviations, so that a pixel's neighbours never make it a detection."""
_MAD_TO_SIGMA = 1.4826
"""For a normal distribution."""


@dataclass(frozen=True)
class Standard:
    """Puts each target's values in robust standard deviations from their median."""

    centre: Array
    spread: Array

    @classmethod
    def of(cls, values: Array) -> "Standard":
        centre = np.median(values, axis=1, keepdims=True)
        spread = _MAD_TO_SIGMA * np.median(np.abs(values - centre), axis=1, keepdims=True)
        # A cube that is mostly one fill value has no median deviation.
        return cls(centre, np.where(spread > 0, spread, values.std(axis=1, keepdims=True) + 1e-12))

    def __call__(self, values: Array) -> Array:
        return ((values.reshape(len(values), -1) - self.centre) / self.spread).reshape(values.shape)


@dataclass(frozen=True)
class Fused(Scorer):
    """`tolerant` finds plain objects. Traces are sought against a pixel's cluster, and against its neighbours."""

    tolerant: Whitened
    centres: Array
    clusters: Sequence[Whitened]
    local: Whitened
    unmixer: Unmixer
    standards: Sequence[Standard] = ()

    def __call__(self, batch: Batch) -> Planes:
        abundances, clusters = self.unmixer(batch)
        return self._evidence(batch.stored) | {"abundance": abundances, "clusters": clusters}

    def _evidence(self, pixels: Array) -> Planes:
        matched, squares = self.tolerant.measure(pixels)
        plain = matched / np.maximum(squares, 1e-12) ** _ODDNESS_POWER
        labels, trace, squares = nearest_centres(pixels, self.centres), np.empty_like(plain), np.empty_like(squares)
        for label in np.flatnonzero(np.bincount(labels)).tolist():
            own, cluster = np.flatnonzero(labels == label), self.clusters[label]
            matched, squares[own] = cluster.measure(columns_at(pixels, own))
            trace[:, own] = matched * cluster.lengths[:, None]
        distances = np.sqrt(np.maximum(squares, 1e-12))
        # The filter is linear, so the neighbours' answers can be taken off later in place of their spectra.
        local = project(self.local.filters, pixels) - (self.local.filters @ self.tolerant.centre)[:, None]
        return {"plain": plain, "trace": trace / distances, "local": local, "distance": distances[None]}

    def calibrated(self, pixels: Array, contrasts: Array) -> "Fused":
        found = self._evidence(pixels)
        local = self.local.filters @ contrasts / found["distance"]
        standards = [Standard.of(each) for each in (found["plain"], found["trace"], local)]
        faint = Standard.of(standards[1](found["trace"]) + standards[2](local))
        return replace(self, standards=[*standards, faint])

    def layers(self, stored: Mapping[str, Raster]) -> dict[str, Raster]:
        evidence = [stored[name] for name in ("plain", "trace", "local", "distance")]
        options: dict[str, Any] = {"standards": self.standards, "likeness": self.tolerant.likeness}
        score = map_windows(_fuse, *evidence, dtype=np.float32, bands=evidence[0].bands, halo=BLUR_RADIUS, **options)
        return {"score": score, "abundance": stored["abundance"], "clusters": stored["clusters"]}


def _fuse(
    plain: Array, trace: Array, local: Array, distance: Array, standards: Sequence[Standard], likeness: Array
) -> Array:
    plain = standards[0](plain)
    faint = standards[3](standards[1](trace) + standards[2](minus_neighbour_mean(local) / distance))
    support = np.minimum(blurred(plain), _MOST_SUPPORT)
    top = np.maximum(np.maximum(plain, faint), support)
    likeliest = top + np.log(sum(np.exp(each - top) for each in (plain, faint, support)) / 3)
    return np.minimum(likeliest, ceilings(plain, likeness))


def fit_default(cube: Cube, background: Background, targets: Array, settings: TargetSettings) -> Fit:
    whole, (pixels, contrasts) = background.whole, sample_contrasts(cube)
    noise = noise_variances(whole.gram, whole.count)

    def whitened(centre: Array, covariance: Array, count: int, load: Array | float = 0) -> Whitened:
        return Whitened.of(centre, loaded(covariance, count) + np.diag(_NOISE_LOAD * noise + load), targets)

    clusters = zip(background.clusters, background.covariances(), strict=True)
    fused = Fused(
        whitened(whole.mean, whole.covariance, whole.count, _MISMATCH**2 * np.diag(whole.gram)),
        background.centres,
        [whitened(cluster.mean, covariance, whole.count) for cluster, covariance in clusters],
        whitened(whole.mean, Moments.of(contrasts).gram, contrasts.shape[1]),
        Unmixer.of(cube, background.sample, targets, noise, settings),
    )
    return Fit(fused.calibrated(pixels, contrasts), 1 / noise)
