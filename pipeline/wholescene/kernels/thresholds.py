"""Otsu's thresholds of a histogram."""

import numpy as np

from wholescene.kernels.jit import Array


def otsu_bins(counts: Array, classes: int = 2) -> list[int]:
    """Return the last bin of each class but the top one, for two or three classes."""
    if classes not in (2, 3):
        raise ValueError(f"Otsu's method takes 2 or 3 classes here, not {classes}.")
    weight = np.cumsum(counts, dtype=np.float64)
    moment = np.cumsum(counts * np.arange(len(counts), dtype=np.float64))

    def separation(class_moment: Array, class_weight: Array) -> Array:
        return class_moment**2 / np.maximum(class_weight, 1)

    lower, upper = separation(moment, weight), separation(moment[-1] - moment, weight[-1] - weight)
    if classes == 2:
        return [int(np.argmax(lower + upper))]
    middle = separation(moment - moment[:, None], weight - weight[:, None])
    return [int(i) for i in divmod(np.argmax(np.triu(lower[:, None] + middle + upper, 1)), len(counts))]


def otsu(values: Array, classes: int = 2) -> list[float]:
    """Return Otsu's thresholds of values held in memory."""
    counts, edges = np.histogram(values, 256)
    return [float(edges[last + 1]) for last in otsu_bins(counts, classes)]
