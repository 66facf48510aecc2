"""k-means over every pixel of a scene."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.resampling import Strided
from wholescene.chunked.statistics.moments import valid_pixels
from wholescene.chunked.statistics.reductions import cell_side, reduce_cells
from wholescene.chunked.statistics.sampling import sample_patches, sample_pixels
from wholescene.chunked.window import Window, cells
from wholescene.kernels.jit import Array
from wholescene.kernels.kmeans import inertia, kmeans, kmeans_plus_plus, moved_centres, pixel_sums

_STARTING_SAMPLE = 20_000
"""Pixels in the first sample: enough to start within a few passes of convergence."""
_FULL_SAMPLE, _SAMPLED_VALUES = 200_000, 4_000_000
"""The most pixels, and values, in a full sample. A centre's sampling error is then under the tolerance."""
_TOLERANCE = 0.01
"""The convergence tolerance, as a share of the pixels' spread."""


def scene_kmeans(raster: Raster, clusters: int, *, passes: int = 10) -> Array:
    """Return the centres as (cluster, band). They start from k-means on a few patches, so few passes are needed."""
    side = min(cell_side(raster), 256)
    drawn = sample_patches("Sampling pixels", raster, _STARTING_SAMPLE, side=side, patch_count=32)
    sample = drawn["values"].astype(float)
    if not len(sample):
        return np.zeros((1, raster.bands or 1))
    return _refined(raster, kmeans(sample, clusters, rounds=100), sample, passes)


def best_scene_kmeans(raster: Raster, clusters: int, seeds: Sequence[int], passes: int) -> Array:
    """Start from the best of several runs on a sample of the whole scene. That costs a pass, and saves several.

    There are no centres if no pixel has data.
    """
    count = min(_FULL_SAMPLE, _SAMPLED_VALUES // (raster.bands or 1))
    for step in dict.fromkeys([max(int(math.sqrt(math.prod(raster.shape) / count / 4)), 1) | 1, 1]):
        thinned = Strided(raster, step) if step > 1 else raster
        windows = cells(thinned.shape, max(cell_side(raster) // step, 1))
        sample = sample_pixels("Sampling pixels", thinned, count, windows=windows)["values"]
        if len(sample) > count / 20:
            break
    sample = np.asfortranarray(sample, float)
    if not len(sample):
        return sample
    first = np.asfortranarray(sample[:_STARTING_SAMPLE])
    starts = (_converged(first, kmeans_plus_plus(first, clusters, np.random.default_rng(seed)), 5) for seed in seeds)
    return _refined(raster, _converged(sample, min(starts, key=partial(inertia, first)), 20), sample, passes)


def _converged(sample: Array, centres: Array, strictness: float) -> Array:
    return _lloyd_iterations(partial(pixel_sums, sample.T), centres, _spread(sample) * _TOLERANCE / strictness, 200)


def _refined(raster: Raster, centres: Array, sample: Array, passes: int) -> Array:
    """Refine the centres by passes over the scene, until none moves by 1 % of the pixels' spread."""

    def sums(centres: Array) -> tuple[Array, Array]:
        totals = reduce_cells("Clustering", _sum_clusters, raster, centres=centres)
        return totals["counts"], totals["sums"]

    return _lloyd_iterations(sums, centres, _spread(sample) * _TOLERANCE, passes)


def _spread(sample: Array) -> float:
    return float(np.sqrt(sample.var(axis=0).sum()))


def _lloyd_iterations(
    sums: Callable[[Array], tuple[Array, Array]], centres: Array, tolerance: float, rounds: int
) -> Array:
    for _ in range(rounds):
        previous, centres = centres, moved_centres(centres, *sums(centres))
        if np.linalg.norm(centres - previous, axis=1).max() <= tolerance:
            break
    return centres


def _sum_clusters(window: Window, values: Array, centres: Array) -> Summary:
    counts, sums = np.zeros(len(centres), np.int64), np.zeros_like(centres)
    for pixels, _ in valid_pixels(values):
        more = pixel_sums(pixels, centres)
        counts, sums = counts + more[0], sums + more[1]
    return {"counts": counts, "sums": sums}
