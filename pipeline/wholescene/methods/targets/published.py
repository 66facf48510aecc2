"""The published profile: partition, weigh by the noise, pick the background, unmix."""

from collections.abc import Sequence

import numpy as np

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.statistics.kmeans import scene_kmeans
from wholescene.chunked.statistics.moments import Moments, merge_moments, pack_moments, unpack_moments
from wholescene.chunked.statistics.quantiles import quantiles
from wholescene.chunked.statistics.reductions import cell_side, reduce_cells
from wholescene.chunked.window import Window
from wholescene.io.outputs.records import Fitted
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.detectors import Whitened, diagonally_loaded, noise_variances
from wholescene.kernels.spectral.products import project
from wholescene.kernels.spectral.unmixing import Solver
from wholescene.methods.cubes.cube import Cube
from wholescene.methods.targets.partitions import LocalModel, Partition, batches
from wholescene.methods.targets.scorers import Fit, Unmixed
from wholescene.methods.targets.selection import select_background
from wholescene.methods.targets.settings import TargetSettings

_BEST_COUNTS = {"uclsu": (9, 20), "sclsu": (5, 20), "nclsu": (9, 20), "fclsu": (2, 10)}
"""The clusters and background endmembers that the thesis found best for each solver, with k-means."""
MAX_EXCLUDED_SHARE = 0.2
"""The share of the pixels that all targets together may exclude from the background, so that some is left."""


def fit_published(cube: Cube, summary: Moments, targets: Array, settings: TargetSettings) -> Fit:
    clusters = settings.clusters or _BEST_COUNTS[settings.solver][0]
    if settings.grid or clusters == 1:
        partition = Partition(grid=settings.grid_shape, shape=cube.pixels.shape)
    else:
        partition = Partition(scene_kmeans(cube.pixels, clusters))
    noise_weights = 1 / noise_variances(summary.gram, summary.count)
    scene_weights = np.ones_like(noise_weights) if settings.weights == "none" else noise_weights
    weights: Sequence[Array] = [scene_weights] * partition.count
    if settings.local_noise and settings.weights != "none":
        parts = unpack_moments(
            reduce_cells("Measuring noise", _part_moments, cube.pixels, merge=merge_moments, partition=partition)
        )
        # A part with too few pixels for the regressions takes the scene's noise.
        weights = [
            1 / noise_variances(part.gram, part.count) if part.count > 2 * len(noise_weights) else noise_weights
            for part in parts
        ]
    count = endmember_limit(settings.members or _BEST_COUNTS[settings.solver][1], targets)
    candidates = (
        _background_candidates(cube, summary, targets, settings.barred_share) if settings.barred_share else cube.pixels
    )
    chosen = select_background(candidates, partition, targets, weights, count, settings.residual_limit)
    solver = Solver(
        settings.solver, exact=False, variance_components=settings.weights in (None, "per-pixel"), unit=cube.unit
    )
    model = LocalModel(
        partition, [[pair] for pair in zip(chosen.endmembers, weights, strict=True)], len(targets), solver
    )
    record = Fitted(background_pixels=chosen.positions, background_passes=chosen.passes)
    return Fit(Unmixed(model), noise_weights, record)


def _background_candidates(cube: Cube, summary: Moments, targets: Array, share: float) -> Raster:
    """Return the cube with nodata for the pixels with the highest matched-filter response to a target."""
    filters = Whitened.of(summary.mean, diagonally_loaded(summary.covariance, summary.count), targets).filters
    matched = map_windows(
        _matched, cube.pixels, dtype=np.float32, bands=len(targets), filters=filters, mean=summary.mean
    )
    matched = checkpoint("Matching the targets", matched, cell_side(cube.pixels))
    rank = 1 - min(share, MAX_EXCLUDED_SHARE / len(targets))
    limits = quantiles(matched, [rank]).lower.astype(np.float32)
    return map_windows(
        _without, cube.pixels, matched, dtype=np.float32, bands=cube.pixels.bands, limits=limits[..., None]
    )


def _matched(values: Array, filters: Array, mean: Array) -> Array:
    responses = project(filters, np.ascontiguousarray(values).reshape(len(values), -1)) - (filters @ mean)[:, None]
    return responses.reshape(-1, *values.shape[1:])


def _without(values: Array, matched: Array, limits: Array) -> Array:
    return np.where((matched > limits).any(axis=0), np.float32(np.nan), values)


def endmember_limit(wanted: int, targets: Array) -> int:
    """Limit the background endmembers so that some bands stay redundant."""
    return max(min(wanted, (targets.shape[1] - len(targets)) * 2 // 3), 0)


def _part_moments(window: Window, values: Array, partition: Partition) -> Summary:
    parts = [Moments.of(np.zeros((len(values), 0)))] * partition.count
    for batch in batches(window, values):
        labels = partition.labels(batch)
        for part in np.unique(labels):
            parts[part] += Moments.of(batch.pixels[:, labels == part])
    return pack_moments(parts)
