"""Exact quantiles, by radix selection: each pass counts the next bits of the values that can still hold one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.reductions import reduce_cells
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.ranks import count_digits, from_sort_keys

_MAX_COUNTS = 2**21
"""The most counts in a summary. With many groups and quantiles, a pass settles fewer bits."""


class OrderStatistics(NamedTuple):
    """The sorted values on either side of each quantile, as (group, share), and how far it lies between them."""

    lower: Array
    upper: Array
    fraction: Array

    @property
    def linear(self) -> Array:
        """The quantiles by linear interpolation, as is NumPy's default."""
        return self.lower + (self.upper - self.lower) * self.fraction


def select(
    count: Callable[[Array, int, int], Array], groups: int, shares: Sequence[float], dtype: np.dtype
) -> OrderStatistics:
    """Find the values on either side of each group's quantiles.

    `count(prefixes, shift, width)` gives the `count_digits` of each group, as (group, prefix, digit).
    """
    width = 16 if groups * len(shares) * 2**17 <= _MAX_COUNTS else 11
    prefixes, left = np.zeros((groups, 1), np.uint64), 8 * dtype.itemsize
    while left:
        step = min(width, left)
        counts = count(prefixes, left - step, step)
        if left == 8 * dtype.itemsize:
            totals = counts.sum(axis=-1)
            places = np.asarray(shares, np.float64) * np.maximum(totals - 1, 0)
            ranks = np.hstack([np.floor(places), np.ceil(places)]).astype(np.int64)
        is_below = counts.cumsum(axis=-1) <= ranks[..., None]
        ranks -= (counts * is_below).sum(axis=-1)
        digits = np.minimum(is_below.sum(axis=-1), 2**step - 1).astype(np.uint64)
        prefixes, left = prefixes << np.uint64(step) | digits, left - step
    lower, upper = np.hsplit(np.where(totals > 0, from_sort_keys(prefixes, dtype), np.float64(np.nan)), 2)
    return OrderStatistics(lower, upper, places % 1)


def quantiles(raster: Raster, shares: Sequence[float]) -> OrderStatistics:
    """Find the values on either side of each band's quantiles."""

    def count(prefixes: Array, shift: int, width: int) -> Array:
        return reduce_cells("Ranking values", _count, raster, prefixes=prefixes, shift=shift, width=width)["counts"]

    return select(count, raster.bands or 1, shares, raster.dtype)


def _count(window: Window, values: Array, prefixes: Array, shift: int, width: int) -> Summary:
    planes = zip(values.reshape(-1, *window.shape), prefixes, strict=True)
    return {"counts": np.array([count_digits(plane, own, shift, width) for plane, own in planes])}
