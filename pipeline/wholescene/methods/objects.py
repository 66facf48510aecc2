"""Masks as polygons with their area and band statistics."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from wholescene.chunked.raster import Raster
from wholescene.chunked.seams.merging import connected_components
from wholescene.io.scene import Scene
from wholescene.io.vectors.polygons import Polygons
from wholescene.kernels.jit import Array

_MOST_BANDS_DESCRIBED = 16
"""A cube would give each polygon hundreds of columns."""


def mask_polygons(scene: Scene, mask: Raster) -> Polygons:
    regions, bands = connected_components(mask), described_bands(scene)
    describe = partial(band_statistics, names=list(bands), pixel_size=scene.pixel_size)
    return Polygons.of(regions.ids()[0], regions.statistics(scene.measured(list(bands.values()))), scene.grid, describe)


def described_bands(scene: Scene) -> dict[str, int]:
    bands = list(range(len(scene.raw.roles)))
    if len(bands) > _MOST_BANDS_DESCRIBED:
        bands = sorted(scene.roles.values()) or bands[:_MOST_BANDS_DESCRIBED]
    return {scene.raw.roles[band] or f"band{band + 1}": band for band in bands}


def band_statistics(rows: Array, names: Sequence[str], pixel_size: float) -> dict[str, Array]:
    """The rows hold a count of pixels, each band's sum, and each band's sum of squares."""
    count = rows[:, 0]
    means, squares = np.split(rows[:, 1:].T / count, 2)
    columns = {"pixels": count.astype(np.int64), "area_m2": count * pixel_size**2}
    for name, mean, square in zip(names, means, squares, strict=True):
        columns |= {f"mean_{name}": mean, f"std_{name}": np.sqrt(np.maximum(square - mean**2, 0))}
    return columns
