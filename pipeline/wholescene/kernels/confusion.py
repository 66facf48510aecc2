"""The scores of a confusion matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wholescene.kernels.jit import Array, kernel

_PIECE = 2**14


def class_scores(confusion: Array, names: Sequence[str], codes: Sequence[int | None]) -> dict[str, Any]:
    """Score a matrix whose rows are the reference's classes, and whose columns the map's.

    A score with nothing to count is None, and the means are over the classes that the reference has.
    """
    hits, actual, mapped = np.diag(confusion), confusion.sum(axis=1), confusion.sum(axis=0)
    total = float(confusion.sum())
    classes = [
        {
            "class": name,
            "code": code,
            "precision": _share(hit, predicted),
            "recall": _share(hit, true),
            "f1": _share(2 * hit, predicted + true),
            "iou": _share(hit, predicted + true - hit),
        }
        for name, code, hit, true, predicted in zip(names, codes, hits, actual, mapped, strict=True)
    ]
    chance, accuracy = float((actual / total) @ (mapped / total)), float(hits.sum() / total)
    present: list[dict[str, Any]] = [each for each, true in zip(classes, actual, strict=True) if true]
    return {
        "overall_accuracy": accuracy,
        "kappa": _share(accuracy - chance, 1 - chance),
        "mean_iou": float(np.mean([each["iou"] for each in present])),
        "mean_f1": float(np.mean([each["f1"] for each in present])),
        "classes": classes,
        "confusion": confusion.tolist(),
    }


def _share(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


@kernel
def count_few_values(values: Array, count: int) -> Array:
    """Count each value under `count`, in pieces that stay in the cache and whose sums fit a narrow register."""
    counts = np.zeros(count, np.int64)
    for start in range(0, len(values), _PIECE):
        piece = values[start : start + _PIECE]
        for value in range(count):
            found, wanted = np.uint16(0), np.uint8(value)
            for index in range(len(piece)):
                found = np.uint16(found + (piece[index] == wanted))
            counts[value] += found
    return counts


def look_up(table: Array, codes: Array) -> Array:
    """Return `table[codes]` for bytes, without NumPy's copy of them as 64-bit indices."""
    return _look_up(table, np.ravel(codes)).reshape(codes.shape)


@kernel
def _look_up(table: Array, codes: Array) -> Array:
    values = np.empty(len(codes), table.dtype)
    for index in range(len(codes)):
        values[index] = table[codes[index]]
    return values
