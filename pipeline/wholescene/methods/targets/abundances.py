"""The default profile's abundances: local unmixing, with target-like pixels kept out of the background."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from wholescene.chunked.statistics.moments import Moments
from wholescene.kernels.jit import Array
from wholescene.kernels.kmeans import kmeans
from wholescene.kernels.spectral.detectors import Whitened, diagonally_loaded
from wholescene.kernels.spectral.endmembers import pick_endmembers
from wholescene.kernels.spectral.unmixing import Solver, pooled_weights
from wholescene.methods.cubes.cube import CLUSTERED_PIXELS, Cube
from wholescene.methods.targets.partitions import Batch, LocalModel, Partition
from wholescene.methods.targets.published import MAX_EXCLUDED_SHARE, endmember_limit
from wholescene.methods.targets.settings import TargetSettings

_CLUSTER_COUNTS = (1, 3, 6)
"""The mean over several partitions spares the user a choice that no one count suits."""
_ENDMEMBER_COUNTS = (5, 10, 20)
"""The same for the background endmembers."""
_EXCLUDED_SHARE = 0.02
"""The share of the pixels kept out of the background for each target: more than a sub-pixel target covers."""
_POOLED_PIXELS = 2000
"""Enough to estimate each band's variance to 3 %."""


@dataclass(frozen=True)
class Unmixer:
    models: Sequence[LocalModel]

    @classmethod
    def of(cls, cube: Cube, sample: Batch, targets: Array, noise: Array, settings: TargetSettings) -> Self:
        if settings.grid:
            partitions = [Partition(grid=settings.grid_shape, shape=cube.pixels.shape)]
        else:
            partitions = [
                Partition(kmeans(sample.pixels.T[:CLUSTERED_PIXELS], count)) if count > 1 else Partition()
                for count in ([settings.clusters] if settings.clusters else _CLUSTER_COUNTS)
            ]
        weights = np.ones_like(noise) if settings.weights == "none" else 1 / noise
        is_background = background_candidates(sample.pixels, targets)
        return cls(
            [_local_model(each, sample, is_background, targets, weights, settings, cube.unit) for each in partitions]
        )

    def __call__(self, batch: Batch) -> tuple[Array, Array]:
        """Return the mean abundances, and the finest clusters."""
        labels = [model.partition.labels(batch) for model in self.models]
        unmixed = [model.abundances(batch, own) for model, own in zip(self.models, labels, strict=True)]
        return np.mean(unmixed, axis=0), labels[-1]


def background_candidates(pixels: Array, targets: Array) -> Array:
    """Return a mask of the pixels, given as (band, pixel), that match no target strongly."""
    summary = Moments.of(pixels)
    covariance = diagonally_loaded(summary.covariance, summary.count)
    matched = Whitened.of(summary.mean, covariance, targets).abundances(pixels)
    share = min(_EXCLUDED_SHARE, MAX_EXCLUDED_SHARE / len(targets))
    return np.asarray((matched <= np.quantile(matched, 1 - share, axis=1, keepdims=True)).all(axis=0))


def _local_model(
    partition: Partition,
    sample: Batch,
    is_background: Array,
    targets: Array,
    weights: Array,
    settings: TargetSettings,
    unit: float,
) -> LocalModel:
    counts = sorted(
        {endmember_limit(count, targets) for count in ([settings.members] if settings.members else _ENDMEMBER_COUNTS)}
    )
    labels, parts = partition.labels(sample), []
    for part in range(partition.count):
        own = is_background & (labels == part)
        pixels = sample.pixels[:, own if own.any() else is_background]
        picked = pick_endmembers(targets, weights, pixels, counts[-1], settings.residual_limit)
        pool = settings.weights in (None, "pooled") and pixels.shape[1] > len(weights)
        sets = (picked[: len(targets) + count] for count in counts)
        parts.append(
            [
                (endmembers, pooled_weights(endmembers, weights, pixels[:, :_POOLED_PIXELS]) if pool else weights)
                for endmembers in sets
            ]
        )
    return LocalModel(
        partition, parts, len(targets), Solver(settings.solver, True, settings.weights == "per-pixel", unit)
    )
