"""Otsu's thresholds of a histogram."""

import numpy as np

from wholescene.kernels.jit import Array


def otsu_bins(counts: Array, classes: int = 2, places: Array | None = None) -> list[int]:
    """Return the last bin of each class but the top one. Bins that are not evenly spaced have their `places`."""
    weight = np.cumsum(counts, dtype=np.float64)
    moment = np.cumsum(counts * (np.arange(len(counts)) if places is None else places), dtype=np.float64)

    def separation(class_moment: Array, class_weight: Array) -> Array:
        return class_moment**2 / np.maximum(class_weight, 1)

    # `best` is the most that the classes so far can separate the bins up to each one.
    best, choices = separation(moment, weight), []
    for _ in range(classes - 2):
        sums = np.triu(best[:, None] + separation(moment - moment[:, None], weight - weight[:, None]), 1)
        best = sums.max(axis=0)
        choices.append(sums.argmax(axis=0))
    ends = [int(np.argmax(best + separation(moment[-1] - moment, weight[-1] - weight)))]
    for choice in reversed(choices):
        ends.insert(0, int(choice[ends[0]]))
    return ends


def otsu(values: Array, classes: int = 2) -> list[float]:
    """Return Otsu's thresholds of values held in memory."""
    counts, edges = np.histogram(values, 256)
    return [float(edges[last + 1]) for last in otsu_bins(counts, classes)]
