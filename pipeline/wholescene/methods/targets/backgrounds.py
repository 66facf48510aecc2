"""The default's background statistics: each cluster's moments, and how pixels differ from their neighbours."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np

from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import map_windows
from wholescene.chunked.statistics.moments import Moments, merge_moments, pack_moments, unpack_moments, valid_pixels
from wholescene.chunked.statistics.reductions import cell_side, reduce_cells
from wholescene.chunked.statistics.sampling import draw_pixels, merge_draws, sample_patches
from wholescene.chunked.window import Window
from wholescene.kernels.jit import Array
from wholescene.kernels.kmeans import kmeans
from wholescene.kernels.spectral.neighbours import minus_neighbour_mean
from wholescene.kernels.spectral.products import columns_at, nearest_centres
from wholescene.methods.cubes.cube import CLUSTERED_PIXELS, PATCH_SIDE, PATCHES, SAMPLE_PIXELS, Cube
from wholescene.methods.targets.partitions import Batch

_CLUSTERS = 4
"""More leave too few pixels for each covariance in a small cube, and gain nothing."""
_PIXELS_PER_PIECE = 2048
_OVERSAMPLING, _MIN_DRAWS = 8, 2000
"""Each cell draws this multiple of its share of the sample, and at least the minimum, since others may have no data."""


@dataclass(frozen=True)
class Background:
    """The moments of the `clusters` around the `centres`, over every pixel; and a `sample` from the whole scene."""

    centres: Array
    clusters: list[Moments]
    sample: Batch

    @classmethod
    def of(cls, cube: Cube) -> Self:
        centres = kmeans(cube.sample.T[:CLUSTERED_PIXELS], _CLUSTERS)
        share = SAMPLE_PIXELS * _OVERSAMPLING * cell_side(cube.pixels) ** 2 // math.prod(cube.pixels.shape)
        options: dict[str, Any] = {"centres": centres, "count": min(max(share, _MIN_DRAWS), SAMPLE_PIXELS)}
        found = reduce_cells("Measuring the background", _summarise, cube.pixels, merge=_merge, **options)
        sample = Batch(np.ascontiguousarray(found["values"].T, np.float64), found["row"], found["column"])
        return cls(centres, unpack_moments(found), sample)

    @property
    def whole(self) -> Moments:
        return reduce(Moments.__add__, self.clusters)

    def of_bands(self, kept: list[int]) -> "Background":
        sample = Batch(self.sample.pixels[kept], self.sample.rows, self.sample.columns)
        return Background(self.centres[:, kept], [each.of_bands(kept) for each in self.clusters], sample)

    def covariances(self) -> list[Array]:
        """Shrink each cluster's covariance towards the pooled one, which weighs as much as one pixel per band."""
        bands = self.centres.shape[1]
        pooled = sum(each.scatter for each in self.clusters) / self.whole.count
        return [(each.scatter + bands * pooled) / (each.count + bands) for each in self.clusters]


def _summarise(window: Window, values: Array, centres: Array, count: int) -> Summary:
    clusters: list[list[Array]] = [[] for _ in centres]
    for pixels, _ in valid_pixels(values, _PIXELS_PER_PIECE):
        labels = nearest_centres(pixels, centres)
        for label, pieces in enumerate(clusters):
            pieces.append(columns_at(pixels, np.flatnonzero(labels == label)))
    moments = [Moments.of_pieces(pieces, len(values)) for pieces in clusters]
    return pack_moments(moments) | draw_pixels(window, values, count=count)


def _merge(summaries: Sequence[Summary]) -> Summary:
    draws = [
        {name: column for name, column in summary.items() if name not in Moments.__dataclass_fields__}
        for summary in summaries
    ]
    return merge_moments(summaries) | merge_draws(draws, SAMPLE_PIXELS)


def sample_contrasts(cube: Cube) -> tuple[Array, Array]:
    """Return a sample of pixels, and their differences from their neighbours' mean. Both are (band, pixel)."""
    both = map_windows(_with_contrast, cube.pixels, dtype=np.float32, bands=2 * len(cube.bands), halo=1)
    found = sample_patches("Comparing neighbours", both, SAMPLE_PIXELS, side=PATCH_SIDE, patch_count=PATCHES)["values"]
    pixels, contrasts = np.split(np.ascontiguousarray(found.T, np.float64), 2)
    return pixels, contrasts


def _with_contrast(values: Array) -> Array:
    return np.concatenate([values, minus_neighbour_mean(values)])
