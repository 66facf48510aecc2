"""The steps of k-means, on points held as rows."""

import numpy as np

from wholescene.kernels.jit import Array, kernel
from wholescene.kernels.spectral.products import nearest_centres

_LANES = 4


def pixel_sums(pixels: Array, centres: Array) -> tuple[Array, Array]:
    """Return the `cluster_sums` of (band, pixel), without a copy in double precision."""
    return _sum_members(pixels, nearest_centres(pixels, centres), len(centres))


@kernel
def _sum_members(pixels: Array, labels: Array, clusters: int) -> tuple[Array, Array]:
    # Neighbours are mostly of one cluster. Separate accumulators keep each addition from waiting for the last.
    counts, sums = np.zeros((_LANES, clusters), np.int64), np.zeros((len(pixels), _LANES, clusters))
    for index in range(len(labels)):
        counts[index & _LANES - 1, np.uint64(labels[index])] += 1
    for band in range(len(pixels)):
        values, own = pixels[band], sums[band]
        for index in range(len(labels)):
            own[index & _LANES - 1, np.uint64(labels[index])] += values[index]
    return counts.sum(axis=0), sums.sum(axis=1).T


def cluster_sums(points: Array, centres: Array) -> tuple[Array, Array]:
    """Return the count and the sum of the points nearest each centre."""
    members = nearest_centres(points.T, centres) == np.arange(len(centres))[:, None]
    return members.sum(axis=1), members.astype(points.dtype) @ points


def moved_centres(centres: Array, counts: Array, sums: Array) -> Array:
    """Move each centre to its members' mean. A centre with none stays."""
    return np.where(counts[:, None] > 0, sums / np.maximum(counts, 1)[:, None], centres)


def kmeans(points: Array, clusters: int, *, rounds: int = 30, seed: int = 0) -> Array:
    """Return up to `clusters` centres: fewer where there are fewer distinct points."""
    centres = kmeans_plus_plus(points, clusters, np.random.default_rng(seed))
    for _ in range(rounds):
        previous, centres = centres, moved_centres(centres, *cluster_sums(points, centres))
        if np.array_equal(previous, centres):
            break
    return centres


def inertia(points: Array, centres: Array) -> float:
    """Return the sum of the squared distances to the nearest centre."""
    return float(np.square(points - centres[nearest_centres(points.T, centres)]).sum())


def kmeans_plus_plus(points: Array, clusters: int, random: np.random.Generator) -> Array:
    centres = [points[random.integers(len(points))]]
    distance = np.full(len(points), np.inf)
    while len(centres) < clusters:
        distance = np.minimum(distance, ((points - centres[-1]) ** 2).sum(axis=1))
        if not distance.any():
            break
        centres.append(points[random.choice(len(points), p=distance / distance.sum())])
    return np.array(centres, np.float64)
