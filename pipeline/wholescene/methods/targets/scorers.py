"""What turns pixels into scores and abundances, once the global steps are done."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from wholescene.chunked.statistics.moments import Moments
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.detectors import Whitened, loaded
from wholescene.methods.targets.partitions import Batch, LocalModel


class Scorer(Protocol):
    def __call__(self, batch: Batch) -> tuple[Array, Array, Array]:
        """Return scores and abundances as (target, pixel), and each pixel's cluster."""


@dataclass(frozen=True)
class Fit:
    """A scorer, the noise weight of each band, and what else is worth recording."""

    scorer: Scorer
    weights: Array
    record: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Classical:
    """ACE, the matched filter, CEM or RX."""

    name: str
    background: Whitened

    @classmethod
    def of(cls, name: str, summary: Moments, targets: Array) -> "Classical":
        centre, matrix = (
            (np.zeros_like(summary.mean), summary.gram) if name == "cem" else (summary.mean, summary.covariance)
        )
        return cls(name, Whitened.of(centre, loaded(matrix, summary.count), targets))

    def __call__(self, batch: Batch) -> tuple[Array, Array, Array]:
        clusters = np.zeros(len(batch.rows), np.uint8)
        if self.name in ("matched-filter", "cem"):
            abundances = self.background.abundances(batch.pixels)
            return abundances, abundances, clusters
        abundances, distances = self.background.measure(batch.stored)
        scores = (
            self.background.cosines(abundances, distances)
            if self.name == "ace"
            else np.broadcast_to(distances, abundances.shape)
        )
        return scores, abundances, clusters


@dataclass(frozen=True)
class Unmixed:
    """The published score: a target's abundance."""

    model: LocalModel

    def __call__(self, batch: Batch) -> tuple[Array, Array, Array]:
        labels = self.model.partition.labels(batch)
        abundances = self.model.abundances(batch, labels)
        return abundances, abundances, labels
