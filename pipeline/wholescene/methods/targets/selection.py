"""Background endmembers from every pixel of a cube, in few passes.

A pass keeps, for each cluster or cell, the pixels with the largest residuals and the largest residual among the rest.
Picks then go on from that short list for as long as a bound proves that no other pixel could win.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.endmembers import growth_bound, negligible_residual, residual_norms
from wholescene.methods.targets.partitions import Partition, batches

_MAX_CANDIDATES = 8000
"""Pixels in the short lists of all parts, which bounds a summary to a few megabytes."""


@dataclass(frozen=True)
class Selection:
    endmembers: list[Array]
    positions: list[list[list[int]]]
    passes: int


def select_background(
    pixels: Raster, partition: Partition, targets: Array, weights: Sequence[Array], count: int, limit: float | None
) -> Selection:
    """Pick up to `count` endmembers for each part. Ties go to the first pixel, row by row."""
    endmembers = [targets] * partition.count
    positions: list[list[list[int]]] = [[] for _ in endmembers]
    open_parts, passes = list(range(partition.count)), 0
    negligible = negligible_residual(targets, limit)
    while open_parts:
        length = max(_MAX_CANDIDATES // len(open_parts), 32)
        models = {part: (endmembers[part], weights[part]) for part in open_parts}
        lists = reduce_cells(
            "Selecting endmembers",
            _short_lists,
            pixels,
            merge=_Merge(length),
            partition=partition,
            models=models,
            length=length,
        )
        passes += 1
        for part in list(open_parts):
            listed = {name: lists[name][lists["part"] == part] for name in ("pixel", "position")}
            earlier, rest = endmembers[part], lists["rest"][:, part].max(axis=0)
            while len(positions[part]) < count and len(listed["pixel"]):
                norms = residual_norms(endmembers[part], weights[part], listed["pixel"].T.astype(np.float64))[0]
                best = np.lexsort((*listed["position"].T[::-1], -norms))[0]
                bound = (
                    0.0
                    if endmembers[part] is earlier
                    else min(np.multiply(growth_bound(earlier, endmembers[part], weights[part]), rest))
                )
                if max(norms[best], bound) <= negligible or norms[best] <= bound * (1 + 1e-9):
                    proven_done = max(norms[best], bound) <= negligible
                    break
                endmembers[part] = np.vstack([endmembers[part], listed["pixel"][best]])
                positions[part].append(listed["position"][best].tolist())
            else:
                proven_done = True
            if proven_done:
                open_parts.remove(part)
    return Selection(endmembers, positions, passes)


def _short_lists(
    window: Window, values: Array, partition: Partition, models: dict[int, tuple[Array, Array]], length: int
) -> Summary:
    found = [{"part": np.zeros(0, np.intp), "norms": np.zeros((0, 2)), "position": np.zeros((0, 2), np.intp)}]
    for batch in batches(window, values):
        labels = partition.labels(batch)
        for part in models.keys() & set(np.unique(labels).tolist()):
            own = labels == part
            norms = np.column_stack(residual_norms(*models[part], batch.pixels[:, own]))
            found.append(
                {
                    "part": labels[own],
                    "norms": norms,
                    "position": np.column_stack([batch.rows[own], batch.columns[own]]),
                }
            )
    summary = _Merge(length)([concatenate(found) | {"rest": np.zeros((1, partition.count, 2))}])
    rows, columns = (summary["position"] - window[:2]).T
    return summary | {"pixel": values[:, rows, columns].T}


@dataclass(frozen=True)
class _Merge:
    length: int

    def __call__(self, summaries: Sequence[Summary]) -> Summary:
        summary = concatenate(summaries)
        rest = summary.pop("rest").max(axis=0, keepdims=True)
        order = np.lexsort((*summary["position"].T[::-1], -summary["norms"][:, 0], summary["part"]))
        parts = summary["part"][order]
        listed = np.arange(len(order)) - np.searchsorted(parts, parts) < self.length
        np.maximum.at(rest[0], parts[~listed], summary["norms"][order[~listed]])
        return {name: column[order[listed]] for name, column in summary.items()} | {"rest": rest}
