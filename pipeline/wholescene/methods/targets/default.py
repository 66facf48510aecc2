"""The default profile: local unmixing that cannot cancel its own target, joined with a matched filter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wholescene.chunked.persistence.storage import Summary
from wholescene.chunked.statistics.moments import Moments, merge_moments, pack_moments, unpack_moments, valid_pixels
from wholescene.chunked.statistics.reductions import reduce_cells
from wholescene.chunked.statistics.sampling import draw_pixels, merge_draws
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.kmeans import kmeans
from wholescene.kernels.spectral.background import pick_members
from wholescene.kernels.spectral.detectors import Whitened, loaded, noise_variances
from wholescene.kernels.spectral.unmixing import Solver, pooled_weights
from wholescene.methods.targets.cube import SAMPLE_PIXELS, Cube
from wholescene.methods.targets.partitions import Batch, LocalModel, Partition
from wholescene.methods.targets.published import member_room
from wholescene.methods.targets.scorers import Fit
from wholescene.methods.targets.settings import TargetSettings

_CLUSTER_COUNTS = (1, 3, 6)
"""The mean over several partitions spares the user a choice that no one count suits."""
_MEMBER_COUNTS = (5, 10, 20)
"""The same for the background members."""
_BARRED_SHARE = 0.02
"""Of the pixels, for each target: more than a sub-pixel target covers."""
_FILTER_WEIGHT = 3
"""Of the matched filter against unmixing, which is the noisier."""
_ANOMALY_WEIGHT = 0.2
"""The score that each deviation of Mahalanobis distance adds."""
_LARGEST_ANOMALY_BONUS = 2.5
"""In deviations, so that being odd never makes a detection by itself."""
_MOST_BARRED = 0.2
"""The share for all targets together, so that a background is left."""
_MAD_TO_SIGMA = 1.4826
"""For a normal distribution."""
_SPARSE_SPREAD = 0.3
"""The share of the plain deviation that stands in where the median deviation is zero."""
_CLUSTERED_PIXELS = 8000
"""Enough for a few centres."""
_POOLED_PIXELS = 2000
"""Enough for each band's variance to 3 %."""


@dataclass(frozen=True)
class Bar:
    """Keeps pixels that look like a target out of the background."""

    filters: Array
    limits: Array

    @classmethod
    def of(cls, sample: Array, targets: Array) -> "Bar":
        summary = Moments.of(sample)
        filters = Whitened.of(summary.mean, loaded(summary.covariance, summary.count), targets).filters
        share = min(_BARRED_SHARE, _MOST_BARRED / len(targets))
        return cls(filters, np.quantile(filters @ sample, 1 - share, axis=1, keepdims=True))

    def admits(self, pixels: Array) -> Array:
        return np.asarray((self.filters @ pixels <= self.limits).all(axis=0))


@dataclass(frozen=True)
class Standard:
    """Puts rows of values in robust standard deviations from their medians."""

    centre: Array
    spread: Array

    @classmethod
    def of(cls, values: Array) -> "Standard":
        centre = np.median(values, axis=-1, keepdims=True)
        spread = _MAD_TO_SIGMA * np.median(np.abs(values - centre), axis=-1, keepdims=True)
        # Non-negative solvers give exact zeros for most pixels, which leaves no median deviation.
        return cls(
            centre, np.maximum(spread, _SPARSE_SPREAD * values.std(axis=-1, keepdims=True) * (spread == 0) + 1e-12)
        )

    def __call__(self, values: Array) -> Array:
        return (values - self.centre) / self.spread


@dataclass(frozen=True)
class Fused:
    """Scores in standard deviations of the background."""

    background: Whitened
    models: Sequence[LocalModel]
    standards: Sequence[Standard] = ()

    def evidence(self, batch: Batch) -> tuple[list[Array], Array]:
        """Return the matched filter, the mean abundance and the Mahalanobis distance, and the finest clusters."""
        labels = [model.partition.labels(batch) for model in self.models]
        unmixed = np.mean(
            [model.abundances(batch, own) for model, own in zip(self.models, labels, strict=True)], axis=0
        )
        matched, distances = self.background.measure(batch.stored)
        return [self.background.explained_away(matched), unmixed, np.sqrt(distances)], labels[-1]

    def calibrated(self, sample: Batch) -> "Fused":
        evidence = self.evidence(sample)[0]
        standards = [Standard.of(values) for values in evidence]
        joint = Standard.of(_FILTER_WEIGHT * standards[0](evidence[0]) + standards[1](evidence[1]))
        return replace(self, standards=[*standards, joint])

    def __call__(self, batch: Batch) -> tuple[Array, Array, Array]:
        evidence, labels = self.evidence(batch)
        matched, unmixed, anomaly = (
            standard(values) for standard, values in zip(self.standards, evidence, strict=False)
        )
        bonus = np.clip(_ANOMALY_WEIGHT * anomaly, 0, _LARGEST_ANOMALY_BONUS)
        return self.standards[-1](_FILTER_WEIGHT * matched + unmixed) + bonus, evidence[1], labels


def measure_background(cube: Cube, targets: Array) -> tuple[Moments, Batch, Array]:
    """In one pass, summarise the pixels unlike any target and draw a sample. Also say which of it is unlike."""
    bar = Bar.of(cube.sample, targets)
    summary = reduce_cells(
        "Measuring the background", _summarise, cube.pixels, merge=_merge, bar=bar, count=SAMPLE_PIXELS
    )
    sample = Batch(np.ascontiguousarray(summary["values"].T, np.float64), summary["row"], summary["column"])
    return unpack_moments(summary)[0], sample, bar.admits(sample.pixels)


def _summarise(window: Window, values: Array, bar: Bar, count: int) -> Summary:
    admitted = (pixels.compress(bar.admits(pixels), axis=1) for pixels, _ in valid_pixels(values))
    return pack_moments([Moments.of_pieces(admitted, len(values))]) | draw_pixels(window, values, count=count)


def _merge(summaries: Sequence[Summary]) -> Summary:
    draws = [
        {name: column for name, column in summary.items() if name not in Moments.__dataclass_fields__}
        for summary in summaries
    ]
    return merge_moments(summaries) | merge_draws(draws, SAMPLE_PIXELS)


def fit_default(
    cube: Cube, summary: Moments, sample: Batch, admitted: Array, targets: Array, settings: TargetSettings
) -> Fit:
    noise = noise_variances(summary.gram, summary.count)
    # Loading with the noise keeps the filter from leaning on the faintest directions, where spectra are least sure.
    background = Whitened.of(summary.mean, loaded(summary.covariance, summary.count) + np.diag(noise), targets)
    if settings.grid:
        partitions = [Partition(grid=settings.grid_shape, shape=cube.pixels.shape)]
    else:
        counts = [settings.clusters] if settings.clusters else _CLUSTER_COUNTS
        partitions = [
            Partition(kmeans(sample.pixels.T[:_CLUSTERED_PIXELS], count)) if count > 1 else Partition()
            for count in counts
        ]
    weights = np.ones_like(noise) if settings.weights == "none" else 1 / noise
    models = [
        _local_model(partition, sample, admitted, targets, weights, settings, cube.unit) for partition in partitions
    ]
    return Fit(Fused(background, models).calibrated(sample), 1 / noise)


def _local_model(
    partition: Partition,
    sample: Batch,
    admitted: Array,
    targets: Array,
    weights: Array,
    settings: TargetSettings,
    unit: float,
) -> LocalModel:
    counts = sorted(
        {member_room(count, targets) for count in ([settings.members] if settings.members else _MEMBER_COUNTS)}
    )
    labels, parts = partition.labels(sample), []
    for part in range(partition.count):
        own = admitted & (labels == part)
        pixels = sample.pixels[:, own if own.any() else admitted]
        picked = pick_members(targets, weights, pixels, counts[-1], settings.residual_limit)
        pool = settings.weights in (None, "pooled") and pixels.shape[1] > len(weights)
        sets = (picked[: len(targets) + count] for count in counts)
        parts.append(
            [
                (members, pooled_weights(members, weights, pixels[:, :_POOLED_PIXELS]) if pool else weights)
                for members in sets
            ]
        )
    return LocalModel(
        partition, parts, len(targets), Solver(settings.solver, True, settings.weights == "per-pixel", unit)
    )
