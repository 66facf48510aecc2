"""Count, mean, covariance and range of a scene's pixels, whole or by group."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from wholescene.chunked.raster import Raster
from wholescene.chunked.reductions import reduce_cells
from wholescene.chunked.storage import Table
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array

_PIXELS_PER_PRODUCT = 2**14


@dataclass(frozen=True)
class Moments:
    """A summary of pixels. `scatter` is the sum of the outer products of their deviations."""

    count: int
    mean: Array
    scatter: Array
    minimum: Array
    maximum: Array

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
        count = pixels.shape[1]
        mean = pixels.sum(axis=1, dtype=np.float64) / max(count, 1)
        scatter = np.zeros((len(pixels), len(pixels)))
        for start in range(0, count, _PIXELS_PER_PRODUCT):
            deviations = pixels[:, start : start + _PIXELS_PER_PRODUCT] - mean[:, None]
            scatter += deviations @ deviations.T
        return cls(count, mean, scatter, pixels.min(axis=1, initial=np.inf), pixels.max(axis=1, initial=-np.inf))

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        step, share = other.mean - self.mean, other.count / max(count, 1)
        return Moments(
            count,
            self.mean + share * step,
            self.scatter + other.scatter + self.count * share * np.outer(step, step),
            np.minimum(self.minimum, other.minimum),
            np.maximum(self.maximum, other.maximum),
        )


def valid_pixels(values: Array) -> tuple[Array, Array]:
    """Return a block's pixels that have data as (band, pixel), and a flat mask of where they were."""
    pixels = values.reshape(-1, values.shape[-2] * values.shape[-1])
    valid = ~np.isnan(pixels[0])
    return (pixels if valid.all() else pixels[:, valid]), valid


def moments(raster: Raster, step: str = "Measuring the scene") -> Moments:
    """Summarise every pixel that has data."""
    return _unpack(reduce_cells(step, _summarise, raster, merge=_merge))[0]


def group_moments(
    raster: Raster,
    groups: Raster,
    labels: Sequence[int],
    step: str = "Measuring groups",
    windows: Sequence[Window] | None = None,
) -> list[Moments]:
    """Summarise the pixels under each of `labels` in `groups`."""
    return _unpack(reduce_cells(step, _summarise_groups, raster, groups, merge=_merge, windows=windows, labels=labels))


def _summarise(window: Window, values: Array) -> Table:
    return _pack([Moments.of(valid_pixels(values)[0])])


def _summarise_groups(window: Window, values: Array, groups: Array, labels: Sequence[int]) -> Table:
    pixels, valid = valid_pixels(values)
    groups = groups.ravel()[valid]
    return _pack([Moments.of(pixels[:, groups == label]) for label in labels])


def _merge(tables: Sequence[Table]) -> Table:
    return _pack([reduce(Moments.__add__, group) for group in zip(*map(_unpack, tables), strict=True)])


def _pack(groups: Sequence[Moments]) -> Table:
    return {name: np.array([getattr(group, name) for group in groups]) for name in Moments.__dataclass_fields__}


def _unpack(table: Table) -> list[Moments]:
    columns = (table[name] for name in Moments.__dataclass_fields__)
    return [Moments(int(count), *rest) for count, *rest in zip(*columns, strict=True)]
