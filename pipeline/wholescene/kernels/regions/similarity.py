"""Maximal-similarity region merging, on colour histograms with the Bhattacharyya coefficient."""

import numpy as np

from wholescene.kernels.jit import Array, kernel
from wholescene.kernels.regions.adjacency_graph import RegionAdjacencyGraph

UNLABELLED, OBJECT, BACKGROUND = 0, 1, 2
BINS = 16
_SRGB_TO_XYZ = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
)


def lab(rgb: Array) -> Array:
    """Convert sRGB in [0, 1] to CIE Lab."""
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = np.tensordot(_SRGB_TO_XYZ / _SRGB_TO_XYZ.sum(axis=1, keepdims=True), linear, 1)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def colour_bins(rgb: Array, space: str) -> Array:
    """Return each pixel's bin, of 16 a channel, for RGB in [0, 1]."""
    channels = (
        rgb
        if space == "rgb"
        else (lab(rgb) + np.reshape([0, 100, 100], (3, 1, 1))) / np.reshape([100, 200, 200], (3, 1, 1))
    )
    return np.ravel_multi_index(tuple(np.clip(channels * BINS, 0, BINS - 1).astype(np.intp)), (BINS,) * 3)


def merge_by_similarity(
    regions: RegionAdjacencyGraph, bins: Array, marks: Array, *, as_ning: bool, among_unlabelled: bool = False
) -> Array:
    """Return which regions end in the object. `marks` labels each region at the start.

    Ning and others let unlabelled regions merge with each other whenever growth stalls, and so does `among_unlabelled`.
    """
    present, count = regions.labels >= 0, len(marks)
    used, numbers = np.unique(bins[present], return_inverse=True)
    flat_bins = regions.labels[present] * len(used) + numbers
    histograms = np.bincount(flat_bins, minlength=count * len(used)).reshape(count, -1)
    adjacent = np.zeros((count, count), bool)
    adjacent[regions.edges[:, 0], regions.edges[:, 1]] = adjacent[regions.edges[:, 1], regions.edges[:, 0]] = True
    alternates = as_ning or among_unlabelled
    final = marks[_merge(histograms.astype(np.float64), adjacent, marks.astype(np.int64), as_ning, alternates)]
    return final != BACKGROUND if as_ning else final == OBJECT


@kernel
def _merge(histograms: Array, adjacent: Array, marks: Array, as_ning: bool, alternates: bool) -> Array:
    """Merge each unlabelled region in turn with its most similar neighbour, if that neighbour's label may grow."""
    count = len(marks)
    owners, roots = np.arange(count), np.empty_like(histograms)
    for region in range(count):
        _normalised_sqrt(histograms[region], roots[region])
    among_unlabelled, idle_stages = False, 0
    while idle_stages < (2 if alternates else 1):
        merged = False
        for region in range(count):
            if owners[region] != region or marks[region] != UNLABELLED:
                continue
            best, highest = -1, -1.0
            for other in range(count):
                if adjacent[region, other]:
                    similarity = np.dot(roots[region], roots[other])
                    if similarity > highest:
                        best, highest = other, similarity
            if best >= 0 and (
                marks[best] == UNLABELLED
                if among_unlabelled
                else marks[best] == BACKGROUND or (marks[best] == OBJECT and not as_ning)
            ):
                for index in range(histograms.shape[1]):
                    histograms[best, index] += histograms[region, index]
                _normalised_sqrt(histograms[best], roots[best])
                for other in range(count):
                    if adjacent[region, other] and other != best:
                        adjacent[best, other] = adjacent[other, best] = True
                    adjacent[other, region] = False
                    if owners[other] == region:
                        owners[other] = best
                merged = True
        if merged:
            idle_stages = 0
        else:
            among_unlabelled, idle_stages = alternates and not among_unlabelled, idle_stages + 1
    return owners


@kernel
def _normalised_sqrt(histogram: Array, roots: Array) -> None:
    total = histogram.sum()
    for index in range(len(histogram)):
        roots[index] = np.sqrt(histogram[index] / total)
