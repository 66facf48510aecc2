"""Count, mean and covariance of a scene's pixels, whole or by group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from wholescene.chunked.raster import Raster
from wholescene.chunked.reductions import reduce_cells
from wholescene.chunked.storage import Table
from wholescene.chunked.window import Window
from wholescene.kernels.centring import centred
from wholescene.kernels.jit import Array

_VALUES_PER_PRODUCT = 2**16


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
    def of(cls, pixels: Array, admits: Callable[[Array], Array] | None = None) -> "Moments":
        """Summarise pixels held as (band, pixel): all, or those that `admits` picks from each piece."""
        bands, step = len(pixels), max(_VALUES_PER_PRODUCT // len(pixels), 768)
        total, pixels = cls(0, np.zeros(bands), np.zeros((bands, bands))), np.ascontiguousarray(pixels)
        for start in range(0, pixels.shape[1], step):
            piece, stop = pixels, min(start + step, pixels.shape[1])
            if admits is not None:
                piece = np.compress(admits(pixels[:, start:stop]), pixels[:, start:stop], axis=1)
                start, stop = 0, piece.shape[1]
            if stop > start:
                deviations, mean = centred(piece, start, stop)
                total += cls(stop - start, mean, deviations @ deviations.T)
        return total

    def of_bands(self, kept: list[int]) -> "Moments":
        return Moments(self.count, self.mean[kept], self.scatter[np.ix_(kept, kept)])

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        step, share = other.mean - self.mean, other.count / max(count, 1)
        return Moments(
            count, self.mean + share * step, self.scatter + other.scatter + self.count * share * np.outer(step, step)
        )


def valid_pixels(values: Array) -> tuple[Array, Array]:
    """Return a block's pixels that have data as (band, pixel), and a flat mask of where they were."""
    pixels = values.reshape(-1, values.shape[-2] * values.shape[-1])
    valid = ~np.isnan(pixels[0])
    return (pixels if valid.all() else pixels[:, valid]), valid


def moments(raster: Raster, step: str = "Measuring the scene") -> Moments:
    """Summarise every pixel that has data."""
    return unpack_moments(reduce_cells(step, _summarise, raster, merge=merge_moments))[0]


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


def _summarise(window: Window, values: Array) -> Table:
    return pack_moments([Moments.of(valid_pixels(values)[0])])


def _summarise_groups(window: Window, values: Array, groups: Array, labels: Sequence[int]) -> Table:
    pixels, valid = valid_pixels(values)
    groups = groups.ravel()[valid]
    return pack_moments([Moments.of(pixels[:, groups == label]) for label in labels])


def merge_moments(tables: Sequence[Table]) -> Table:
    return pack_moments([reduce(Moments.__add__, group) for group in zip(*map(unpack_moments, tables), strict=True)])


def pack_moments(groups: Sequence[Moments]) -> Table:
    return {name: np.array([getattr(group, name) for group in groups]) for name in Moments.__dataclass_fields__}


def unpack_moments(table: Table) -> list[Moments]:
    columns = (table[name] for name in Moments.__dataclass_fields__)
    return [Moments(int(count), *rest) for count, *rest in zip(*columns, strict=True)]
