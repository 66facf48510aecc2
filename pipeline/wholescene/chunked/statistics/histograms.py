"""Histograms and Otsu's thresholds."""

from dataclasses import dataclass

import numpy as np

from wholescene.chunked.persistence.summary_files import Summary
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
    counted = band_histograms(plane, bins, span)
    return Histogram(counted.counts.sum(axis=0), counted.edges)


def band_histograms(raster: Raster, bins: int | Array, span: tuple[float, float] | None) -> Histogram:
    """Count each band in the same bins, as (band, bin). `bins` may be their edges."""
    span = span or (None if np.ndim(bins) else value_range(raster))
    counts = reduce_cells("Counting values", _count, raster, bins=bins, span=span)["counts"]
    return Histogram(counts, np.histogram_bin_edges([], bins, span))


def value_range(raster: Raster) -> tuple[float, float]:
    """Return the least and the greatest value, or 0 and 1 if there is none."""
    ends = reduce_cells("Finding the range", _ends, raster, merge=concatenate)["ends"]
    return (float(ends.min()), float(ends.max())) if len(ends) else (0.0, 1.0)


def _ends(window: Window, values: Array) -> Summary:
    ends = np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])
    return {"ends": ends[~np.isnan(ends)]}


def _count(window: Window, values: Array, bins: int | Array, span: tuple[float, float] | None) -> Summary:
    return {"counts": np.array([_count_plane(plane, bins, span) for plane in values.reshape(-1, *window.shape)])}


def _count_plane(plane: Array, bins: int | Array, span: tuple[float, float] | None) -> Array:
    if plane.dtype in (np.uint8, np.uint16):  # each value is binned once
        counts = np.bincount(plane.ravel())
        return np.histogram(np.arange(len(counts), dtype=np.float64), bins, span, weights=counts)[0]
    return np.histogram(plane[~np.isnan(plane)].astype(np.float64), bins, span)[0]
