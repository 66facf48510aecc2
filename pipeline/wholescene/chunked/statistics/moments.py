"""Count, mean and covariance of a scene's pixels, whole or by group."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.reductions import reduce_cells
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.spectral.products import add_scatter, padded_size

_VALUES_PER_PIECE = 2**16
"""Few enough to fit the processor's cache."""


@dataclass(frozen=True)
class Moments:
    """A summary of pixels. `scatter` is the sum of the outer products of their deviations."""

    count: int
    mean: Array
    scatter: Array

    @property
    def covariance(self) -> Array:
        return self.scatter / max(self.count - 1, 1)

    @property
    def deviation(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def gram(self) -> Array:
        """The mean outer product of the pixels themselves."""
        return self.scatter / max(self.count, 1) + np.outer(self.mean, self.mean)

    @classmethod
    def of(cls, pixels: Array) -> "Moments":
        """Summarise pixels held as (band, pixel)."""
        step = _piece_size(len(pixels))
        return cls.of_pieces(
            (pixels[:, start : start + step] for start in range(0, pixels.shape[1], step)), len(pixels)
        )

    @classmethod
    def of_pieces(cls, pieces: Iterable[Array], bands: int) -> "Moments":
        """Summarise several such arrays together. Each should fit the processor's cache."""
        counts, means, lower = [0], [np.zeros(bands)], np.zeros((padded_size(bands),) * 2)
        for pixels in pieces:
            if pixels.shape[1]:
                counts.append(pixels.shape[1])
                means.append(add_scatter(np.ascontiguousarray(pixels), lower))
        mean, lower = np.dot(counts, means) / max(sum(counts), 1), np.tril(lower[:bands, :bands])
        offsets = np.array(means) - mean
        return cls(sum(counts), mean, lower + np.tril(lower, -1).T + offsets.T * counts @ offsets)

    def of_bands(self, kept: list[int]) -> "Moments":
        return Moments(self.count, self.mean[kept], self.scatter[np.ix_(kept, kept)])

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        step, share = other.mean - self.mean, other.count / max(count, 1)
        return Moments(
            count, self.mean + share * step, self.scatter + other.scatter + self.count * share * np.outer(step, step)
        )


def valid_pixels(values: Array, count: int | None = None) -> Iterator[tuple[Array, Array | slice]]:
    """Yield a block's pixels with data as (band, pixel), about `count` at a time, and their flat index."""
    values, width = values.reshape(-1, *values.shape[-2:]), values.shape[-1]
    rows = max((count or _piece_size(len(values))) // width, 1)
    for top in range(0, values.shape[1], rows):
        pixels = np.ascontiguousarray(values[:, top : top + rows]).reshape(len(values), -1)
        if pixels.dtype.kind != "f" or not (missing := np.isnan(pixels[0])).any():
            yield pixels, slice(top * width, top * width + pixels.shape[1])
        elif len(valid := np.flatnonzero(~missing)):
            yield pixels.take(valid, axis=1), valid + top * width


def _piece_size(bands: int) -> int:
    return max(_VALUES_PER_PIECE // bands, 512)


def moments(raster: Raster, step: str = "Measuring the scene") -> Moments:
    """Summarise every pixel that has data."""
    return unpack_moments(reduce_cells(step, _summarise, raster, merge=merge_moments))[0]


def difference_moments(raster: Raster) -> list[Moments]:
    """Summarise the pixels of floats, and their differences from their lower right neighbours."""
    return unpack_moments(reduce_cells("Measuring noise", _summarise_differences, raster, merge=merge_moments, halo=1))


def _summarise_differences(window: Window, values: Array) -> Summary:
    own, neighbours = values[:, 1:-1, 1:-1], values[:, 2:, 2:]
    rows = max(_piece_size(len(values)) // own.shape[2], 1)
    differences = (own[:, top : top + rows] - neighbours[:, top : top + rows] for top in range(0, own.shape[1], rows))
    pieces = ((pixels for part in parts for pixels, _ in valid_pixels(part)) for parts in ([own], differences))
    return pack_moments([Moments.of_pieces(each, len(values)) for each in pieces])


def group_moments(
    raster: Raster,
    groups: Raster,
    labels: Sequence[int],
    step: str = "Measuring groups",
    windows: Sequence[Window] | None = None,
) -> list[Moments]:
    """Summarise the pixels under each of `labels` in `groups`."""
    return unpack_moments(
        reduce_cells(step, _summarise_groups, raster, groups, merge=merge_moments, windows=windows, labels=labels)
    )


def _summarise(window: Window, values: Array) -> Summary:
    return pack_moments([Moments.of_pieces((pixels for pixels, _ in valid_pixels(values)), _bands_of(values))])


def _summarise_groups(window: Window, values: Array, groups: Array, labels: Sequence[int]) -> Summary:
    def under(label: int) -> Iterator[Array]:
        return (pixels[:, groups.flat[indices] == label] for pixels, indices in valid_pixels(values))

    return pack_moments([Moments.of_pieces(under(label), _bands_of(values)) for label in labels])


def _bands_of(values: Array) -> int:
    return len(values) if values.ndim == 3 else 1


def merge_moments(summaries: Sequence[Summary]) -> Summary:
    return pack_moments([reduce(Moments.__add__, group) for group in zip(*map(unpack_moments, summaries), strict=True)])


def pack_moments(groups: Sequence[Moments]) -> Summary:
    return {name: np.array([getattr(group, name) for group in groups]) for name in Moments.__dataclass_fields__}


def unpack_moments(summary: Summary) -> list[Moments]:
    columns = (summary[name] for name in Moments.__dataclass_fields__)
    return [Moments(int(count), *rest) for count, *rest in zip(*columns, strict=True)]
