"""Histograms, Otsu's thresholds and exact quantiles of a plane."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wholescene.chunked.persistence.storage import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.thresholds import otsu_bins


@dataclass(frozen=True)
class Histogram:
    counts: Array
    edges: Array

    def otsu(self, classes: int = 2) -> list[float]:
        """Return the bin edges that best split the values into so many classes."""
        return [float(self.edges[last + 1]) for last in otsu_bins(self.counts, classes)]


def histogram(plane: Raster, bins: int = 256, span: tuple[float, float] | None = None) -> Histogram:
    """Count the values in equal bins over `span`. Without one, a first pass finds their range."""
    span = span or value_range(plane)
    counts = reduce_cells("Counting values", _count, plane, bins=bins, span=span)["counts"]
    return Histogram(counts, np.histogram_bin_edges([], bins, span))


def value_range(raster: Raster) -> tuple[float, float]:
    """Return the least and the greatest value, or 0 and 1 if there is none."""
    ends = reduce_cells("Finding the range", _ends, raster, merge=concatenate)["ends"]
    return (float(ends.min()), float(ends.max())) if len(ends) else (0.0, 1.0)


def _ends(window: Window, values: Array) -> Summary:
    ends = np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])
    return {"ends": ends[~np.isnan(ends)]}


def _count(window: Window, values: Array, bins: int, span: tuple[float, float]) -> Summary:
    return {"counts": np.histogram(values[~np.isnan(values)].astype(np.float64), bins, span)[0]}


def quantiles(plane: Raster, shares: Sequence[float]) -> Array:
    """Return the float32 values at these shares of the sorted pixels, exactly (NumPy's "lower" rule).

    One pass counts the upper halves of the values' bit patterns, and a second the lower halves in the
    bins that hold a quantile.
    """
    upper = np.cumsum(reduce_cells("Ranking values", _count_upper, plane)["counts"])
    if not upper[-1]:
        return np.full(len(shares), np.nan, np.float32)
    ranks = np.floor(np.asarray(shares) * (upper[-1] - 1)).astype(np.int64)
    prefixes = np.searchsorted(upper, ranks, side="right")
    lower = np.cumsum(reduce_cells("Ranking values", _count_lower, plane, prefixes=prefixes)["counts"], axis=1)
    ranks_in_bin = ranks - upper[prefixes] + lower[:, -1]
    return from_sort_keys(prefixes << 16 | (lower <= ranks_in_bin[:, None]).sum(axis=1))


def sort_keys(values: Array) -> Array:
    """Map floats to uint32 keys in the same order."""
    bits = (values.astype(np.float32) + np.float32(0)).view(np.uint32)
    return np.where(bits >> 31, ~bits, bits | np.uint32(1 << 31))


def from_sort_keys(keys: Array) -> Array:
    keys = keys.astype(np.uint32)
    return np.where(keys >> 31, keys ^ np.uint32(1 << 31), ~keys).view(np.float32)


def _count_upper(window: Window, values: Array) -> Summary:
    return {"counts": np.bincount(sort_keys(values[~np.isnan(values)]) >> 16, minlength=2**16)}


def _count_lower(window: Window, values: Array, prefixes: Array) -> Summary:
    keys = sort_keys(values[~np.isnan(values)])
    return {
        "counts": np.array([np.bincount(keys[keys >> 16 == prefix] & 0xFFFF, minlength=2**16) for prefix in prefixes])
    }
