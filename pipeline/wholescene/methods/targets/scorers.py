"""What turns pixels into scores and abundances, once the global steps are done."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint_cells
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, nodata_of
from wholescene.chunked.statistics.reductions import cell_side
from wholescene.chunked.window import Window
from wholescene.io.outputs.records import Fitted
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.detectors import spectral_angles
from wholescene.methods.cubes.cube import Cube
from wholescene.methods.targets.partitions import Batch, LocalModel, batches

Planes: TypeAlias = dict[str, Array]
"""Floats as (target, pixel), or one label for each pixel."""


class Scorer(ABC):
    @abstractmethod
    def __call__(self, batch: Batch) -> Planes: ...

    def layers(self, stored: Mapping[str, Raster]) -> dict[str, Raster]:
        """Make the result's layers, of which the first is the `score`, from the planes of the whole scene."""
        return dict(stored)


@dataclass(frozen=True)
class Fit:
    """A scorer, the noise weight of each band, and what else is worth recording."""

    scorer: Scorer
    weights: Array
    record: Fitted = field(default_factory=Fitted)


@dataclass(frozen=True)
class Unmixed(Scorer):
    """The published score: a target's abundance."""

    model: LocalModel

    def __call__(self, batch: Batch) -> Planes:
        labels = self.model.partition.labels(batch)
        abundances = self.model.abundances(batch, labels)
        return {"score": abundances, "abundance": abundances, "clusters": labels}


def score_pixels(cube: Cube, scorer: Scorer, targets: Array) -> tuple[dict[str, Raster], Raster]:
    """Return the scorer's layers, and each pixel's angle to each target."""
    origin = np.zeros(1, np.intp)
    probe = _planes(Batch(cube.sample[:, :1].astype(np.float32), origin, origin), scorer, targets)
    kinds = {name: (np.float32, len(plane)) if plane.ndim == 2 else (np.uint8, None) for name, plane in probe.items()}
    options: dict[str, Any] = {"scorer": scorer, "targets": targets, "kinds": kinds}
    stored, _ = checkpoint_cells(
        "Scoring pixels", _score_cell, cube.pixels, outputs=[*kinds.values()], cell=cell_side(cube.pixels), **options
    )
    return scorer.layers(dict(zip(list(kinds)[:-1], stored, strict=False))), stored[-1]


def _planes(batch: Batch, scorer: Scorer, targets: Array) -> Planes:
    return scorer(batch) | {"angles": spectral_angles(batch.stored, targets)}


def _score_cell(
    window: Window, values: Array, scorer: Scorer, targets: Array, kinds: Mapping[str, tuple[type, int | None]]
) -> tuple[list[Array], Summary]:
    cell: dict[str, Array] = {
        name: np.full((bands, *window.shape) if bands else window.shape, nodata_of(dtype), dtype)
        for name, (dtype, bands) in kinds.items()
    }
    for batch in batches(window, values):
        indices: Any = (batch.rows - window.top) * window.shape[1] + batch.columns - window.left
        if indices[-1] - indices[0] < len(indices):
            indices = slice(indices[0], indices[-1] + 1)
        for name, plane in _planes(batch, scorer, targets).items():
            cell[name].reshape(*plane.shape[:-1], -1)[..., indices] = plane
    return list(cell.values()), {}
