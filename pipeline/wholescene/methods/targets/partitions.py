"""Partitions of a cube's pixels, each with its own background endmembers and band weights."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from wholescene.chunked.statistics.moments import valid_pixels
from wholescene.chunked.window import Shape, Window
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.products import nearest_centres, project
from wholescene.kernels.spectral.unmixing import Solver, unmix

_PIXELS_PER_BATCH = 1024
"""With a few hundred bands, a batch fits the processor's cache."""


@dataclass(frozen=True)
class Batch:
    """Pixels with data as (band, pixel), and where they lie in the scene."""

    stored: Array
    rows: Array
    columns: Array

    @cached_property
    def pixels(self) -> Array:
        return self.stored.astype(np.float64, copy=False)


def batches(window: Window, values: Array) -> Iterator[Batch]:
    """Yield a block's pixels with data, in order, in pieces that stay in the processor's cache."""
    for pixels, indices in valid_pixels(values, _PIXELS_PER_BATCH):
        indices = np.r_[indices]
        rows, columns = np.divmod(indices, window.shape[1])
        yield Batch(pixels, rows + window.top, columns + window.left)


@dataclass(frozen=True)
class Partition:
    """Clusters around `centres`, or else the cells of a `grid` over a scene of `shape`."""

    centres: Array | None = None
    grid: Shape = (1, 1)
    shape: Shape = (1, 1)

    @property
    def count(self) -> int:
        return self.grid[0] * self.grid[1] if self.centres is None else len(self.centres)

    def labels(self, batch: Batch) -> Array:
        if self.centres is not None:
            return nearest_centres(batch.stored, self.centres)
        if self.count == 1:
            return np.zeros(len(batch.rows), np.intp)
        return batch.rows * self.grid[0] // self.shape[0] * self.grid[1] + batch.columns * self.grid[1] // self.shape[1]


@dataclass(frozen=True)
class LocalModel:
    """For each part, one or more (endmembers, weights). The endmembers are (endmember, band), targets first."""

    partition: Partition
    parts: list[list[tuple[Array, Array]]]
    targets: int
    solver: Solver
    _linear: list[Array] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not (self.solver.nonnegative or self.solver.variance_components):
            # These solvers are affine, so their responses to the origin and the axes determine them.
            probes = np.eye(len(self.parts[0][0][1]) + 1)[1:] * self.solver.unit
            for responses in (self._unmix(part, probes) for part in self.parts):
                self._linear.append(
                    np.column_stack([responses[:, 0], (responses[:, 1:] - responses[:, :1]) / self.solver.unit])
                )

    def _unmix(self, part: list[tuple[Array, Array]], pixels: Array) -> Array:
        return np.mean(
            [unmix(endmembers, weights, pixels, self.solver)[: self.targets] for endmembers, weights in part], axis=0
        )

    def abundances(self, batch: Batch, labels: Array) -> Array:
        """Return the targets' abundances as (target, pixel)."""
        if self._linear and len(self._linear) * self.targets <= 64:
            maps = np.concatenate(self._linear)
            every = (project(maps[:, 1:], batch.stored) + maps[:, :1]).reshape(len(self._linear), self.targets, -1)
            return every[labels, :, np.arange(len(labels))].T
        abundances = np.empty((self.targets, len(labels)))
        for label in np.unique(labels):
            pixels = batch.pixels[:, labels == label]
            linear = self._linear[label] if self._linear else None
            abundances[:, labels == label] = (
                self._unmix(self.parts[label], pixels) if linear is None else linear[:, 1:] @ pixels + linear[:, :1]
            )
        return abundances
