"""k-means over every pixel of a scene."""

import numpy as np

from wholescene.chunked.persistence.storage import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.moments import valid_pixels
from wholescene.chunked.statistics.reductions import cell_side, reduce_cells
from wholescene.chunked.statistics.sampling import sample_patches
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.kmeans import cluster_sums, kmeans, moved_centres

_STARTING_SAMPLE = 20_000
"""Pixels: enough to start within a few passes of the end."""
_TOLERANCE = 0.01
"""The convergence tolerance, as a share of the pixels' spread."""


def scene_kmeans(raster: Raster, clusters: int, *, passes: int = 10) -> Array:
    """Return the centres as (cluster, band).

    They start from k-means on a sample, so few passes are needed. The passes end once no centre moves by
    1 % of the pixels' spread.
    """
    side = min(cell_side(raster), 256)
    sample = sample_patches("Sampling pixels", raster, _STARTING_SAMPLE, side=side, patch_count=32)["values"].astype(
        float
    )
    if not len(sample):
        return np.zeros((1, raster.bands or 1))
    centres = kmeans(sample, clusters, rounds=100)
    spread = np.sqrt(sample.var(axis=0).sum())
    for _ in range(passes):
        totals = reduce_cells("Clustering", _sum_clusters, raster, centres=centres)
        previous, centres = centres, moved_centres(centres, totals["counts"], totals["sums"])
        if np.linalg.norm(centres - previous, axis=1).max() <= _TOLERANCE * spread:
            break
    return centres


def _sum_clusters(window: Window, values: Array, centres: Array) -> Summary:
    counts, sums = np.zeros(len(centres), np.int64), np.zeros_like(centres)
    for pixels, _ in valid_pixels(values):
        more = cluster_sums(pixels.T.astype(np.float64), centres)
        counts, sums = counts + more[0], sums + more[1]
    return {"counts": counts, "sums": sums}
