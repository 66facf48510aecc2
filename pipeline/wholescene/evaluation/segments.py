"""The achievable accuracy of a segmentation."""

import numpy as np

from wholescene.kernels.jit import Array


def best_union_iou(labels: Array, truth: Array) -> float:
    """Return the highest IoU with a mask that any union of the segments reaches."""
    numbers = np.unique(labels, return_inverse=True)[1].ravel()
    sizes, shared = np.bincount(numbers), np.bincount(numbers, truth.ravel())
    order = np.argsort(-shared / sizes)
    hits = np.cumsum(shared[order])
    return float(np.max(hits / (truth.sum() + np.cumsum(sizes[order]) - hits)))
