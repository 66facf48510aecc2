"""The steps of k-means, on points held as rows."""

import numpy as np

from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.products import nearest_centres


def cluster_sums(points: Array, centres: Array) -> tuple[Array, Array]:
    """Return the count and the sum of the points nearest each centre."""
    members = nearest_centres(points.T, centres) == np.arange(len(centres))[:, None]
    return members.sum(axis=1), members.astype(points.dtype) @ points


def moved_centres(centres: Array, counts: Array, sums: Array) -> Array:
    """Move each centre to its members' mean. A centre with none stays."""
    return np.where(counts[:, None] > 0, sums / np.maximum(counts, 1)[:, None], centres)


def kmeans(points: Array, clusters: int, *, rounds: int = 30, seed: int = 0) -> Array:
    """Return up to `clusters` centres: fewer where there are fewer distinct points."""
    centres = _kmeans_plus_plus(points, clusters, np.random.default_rng(seed))
    for _ in range(rounds):
        previous, centres = centres, moved_centres(centres, *cluster_sums(points, centres))
        if np.array_equal(previous, centres):
            break
    return centres


def _kmeans_plus_plus(points: Array, clusters: int, random: np.random.Generator) -> Array:
    centres = [points[random.integers(len(points))]]
    distance = np.full(len(points), np.inf)
    while len(centres) < clusters:
        distance = np.minimum(distance, ((points - centres[-1]) ** 2).sum(axis=1))
        if not distance.any():
            break
        centres.append(points[random.choice(len(points), p=distance / distance.sum())])
    return np.array(centres, np.float64)
