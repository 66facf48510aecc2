"""The default's score: a soft maximum of scores for a resolved object, a weak sub-pixel one, and a mixed edge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.moments import Moments
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.detectors import Whitened, diagonally_loaded, noise_variances, score_limits
from wholescene.kernels.spectral.neighbours import BLUR_RADIUS, blurred, minus_neighbour_mean
from wholescene.kernels.spectral.products import columns_at, nearest_centres, project
from wholescene.methods.cubes.cube import Cube
from wholescene.methods.targets.abundances import Unmixer
from wholescene.methods.targets.backgrounds import Background, sample_contrasts
from wholescene.methods.targets.partitions import Batch
from wholescene.methods.targets.scorers import Fit, Planes, Scorer
from wholescene.methods.targets.settings import TargetSettings

_MISMATCH = 0.03
"""The share of each band by which a real object is taken to differ from its library spectrum."""
_MAHALANOBIS_POWER = 1 / 3
"""A resolved object's response is divided by this power of the squared Mahalanobis distance. It lies between the
matched filter's 0, which responds to any anomaly, and ACE's ½, which ignores the target's abundance."""
_NOISE_LOADING = 0.3
"""The share of the noise that is added to a covariance, which keeps a filter off its worst-estimated directions."""
_MAX_SUPPORT = 3.0
"""In standard deviations. A cap, so that a pixel's neighbours alone never make it a detection."""
_MAD_TO_SIGMA = 1.4826
"""For a normal distribution."""


@dataclass(frozen=True)
class RobustScaler:
    """Puts each target's values in robust standard deviations from their median."""

    centre: Array
    spread: Array

    @classmethod
    def of(cls, values: Array) -> "RobustScaler":
        centre = np.median(values, axis=1, keepdims=True)
        spread = _MAD_TO_SIGMA * np.median(np.abs(values - centre), axis=1, keepdims=True)
        # A cube that is mostly one fill value has no median deviation.
        return cls(centre, np.where(spread > 0, spread, values.std(axis=1, keepdims=True) + 1e-12))

    def __call__(self, values: Array) -> Array:
        return ((values.reshape(len(values), -1) - self.centre) / self.spread).reshape(values.shape)


@dataclass(frozen=True)
class Fused(Scorer):
    """`robust` finds resolved objects. Sub-pixel ones are tested against a pixel's cluster and its neighbours."""

    robust: Whitened
    centres: Array
    clusters: Sequence[Whitened]
    local: Whitened
    unmixer: Unmixer
    scalers: Sequence[RobustScaler] = ()

    def __call__(self, batch: Batch) -> Planes:
        abundances, clusters = self.unmixer(batch)
        return self._statistics(batch.stored) | {"abundance": abundances, "clusters": clusters}

    def _statistics(self, pixels: Array) -> Planes:
        matched, squares = self.robust.measure(pixels)
        resolved = matched / np.maximum(squares, 1e-12) ** _MAHALANOBIS_POWER
        labels = nearest_centres(pixels, self.centres)
        subpixel, squares = np.empty_like(resolved), np.empty_like(squares)
        for label in np.flatnonzero(np.bincount(labels)).tolist():
            own, cluster = np.flatnonzero(labels == label), self.clusters[label]
            matched, squares[own] = cluster.measure(columns_at(pixels, own))
            subpixel[:, own] = matched * cluster.lengths[:, None]
        distances = np.sqrt(np.maximum(squares, 1e-12))
        # The filter is linear, so the neighbours' responses can be subtracted later in place of their spectra.
        local = project(self.local.filters, pixels) - (self.local.filters @ self.robust.centre)[:, None]
        return {"resolved": resolved, "subpixel": subpixel / distances, "local": local, "distance": distances[None]}

    def calibrated(self, pixels: Array, contrasts: Array) -> "Fused":
        found = self._statistics(pixels)
        local = self.local.filters @ contrasts / found["distance"]
        scalers = [RobustScaler.of(each) for each in (found["resolved"], found["subpixel"], local)]
        weak = RobustScaler.of(scalers[1](found["subpixel"]) + scalers[2](local))
        return replace(self, scalers=[*scalers, weak])

    def layers(self, stored: Mapping[str, Raster]) -> dict[str, Raster]:
        statistics = [stored[name] for name in ("resolved", "subpixel", "local", "distance")]
        options: dict[str, Any] = {"scalers": self.scalers, "target_cosines": self.robust.target_cosines}
        score = map_windows(
            _fuse, *statistics, dtype=np.float32, bands=statistics[0].bands, halo=BLUR_RADIUS, **options
        )
        return {"score": score, "abundance": stored["abundance"], "clusters": stored["clusters"]}


def _fuse(
    resolved: Array,
    subpixel: Array,
    local: Array,
    distance: Array,
    scalers: Sequence[RobustScaler],
    target_cosines: Array,
) -> Array:
    resolved = scalers[0](resolved)
    weak = scalers[3](scalers[1](subpixel) + scalers[2](minus_neighbour_mean(local) / distance))
    support = np.minimum(blurred(resolved), _MAX_SUPPORT)
    top = np.maximum(np.maximum(resolved, weak), support)
    log_mean_exp = top + np.log(sum(np.exp(each - top) for each in (resolved, weak, support)) / 3)
    return np.minimum(log_mean_exp, score_limits(resolved, target_cosines))


def fit_default(cube: Cube, background: Background, targets: Array, settings: TargetSettings) -> Fit:
    whole, (pixels, contrasts) = background.whole, sample_contrasts(cube)
    noise = noise_variances(whole.gram, whole.count)

    def whitened(centre: Array, covariance: Array, count: int, loading: Array | float = 0) -> Whitened:
        return Whitened.of(
            centre, diagonally_loaded(covariance, count) + np.diag(_NOISE_LOADING * noise + loading), targets
        )

    clusters = zip(background.clusters, background.covariances(), strict=True)
    fused = Fused(
        whitened(whole.mean, whole.covariance, whole.count, _MISMATCH**2 * np.diag(whole.gram)),
        background.centres,
        [whitened(cluster.mean, covariance, whole.count) for cluster, covariance in clusters],
        whitened(whole.mean, Moments.of(contrasts).gram, contrasts.shape[1]),
        Unmixer.of(cube, background.sample, targets, noise, settings),
    )
    return Fit(fused.calibrated(pixels, contrasts), 1 / noise)
