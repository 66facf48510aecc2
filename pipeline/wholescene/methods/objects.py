"""Masks and class maps as polygons, with their area."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.seams.merging import connected_components, connected_labels
from wholescene.io.classes.legend import Legend
from wholescene.io.classes.rasters import ClassRaster
from wholescene.io.scene import Scene
from wholescene.io.vectors.polygons import Polygons
from wholescene.kernels.jit import Array
from wholescene.kernels.regions.components import sum_by_label

_MAX_DESCRIBED_BANDS = 16
"""A cube would give each polygon hundreds of columns."""


def mask_polygons(scene: Scene, mask: Raster) -> Polygons:
    regions, bands = connected_components(mask), described_bands(scene)
    describe = partial(band_statistics, names=list(bands), pixel_size=scene.pixel_size)
    return Polygons.of(regions.ids()[0], regions.statistics(scene.measured(list(bands.values()))), scene.grid, describe)


def class_polygons(scene: Scene, codes: Raster, legend: Legend) -> Polygons:
    labels = map_windows(_from_one, ClassRaster.of_codes(codes, legend).indices, dtype=np.uint8)
    regions, describe = connected_labels(labels), partial(_describe_class, legend=legend, metres=scene.pixel_size)
    return Polygons.of(
        regions.ids()[0], regions.totals("Measuring regions", _count_and_sum, labels), scene.grid, describe
    )


def _from_one(indices: Array) -> Array:
    return indices + np.uint8(1)  # nodata wraps round to 0


def _count_and_sum(labels: Array, count: int, values: Array) -> Array:
    return sum_by_label(labels, np.array([np.ones_like(values), values]), count)


def _describe_class(rows: Array, legend: Legend, metres: float) -> dict[str, Array]:
    count, indices = rows[:, 0].astype(np.int64), np.rint(rows[:, 1] / rows[:, 0]).astype(np.intp) - 1
    named = {"class": np.array(legend.names, object)[indices], "code": np.array(legend.codes)[indices]}
    return named | {"pixels": count, "area_m2": count * metres**2}


def described_bands(scene: Scene) -> dict[str, int]:
    bands = list(range(len(scene.raw.roles)))
    if len(bands) > _MAX_DESCRIBED_BANDS:
        bands = sorted(scene.roles.values()) or bands[:_MAX_DESCRIBED_BANDS]
    return {scene.raw.roles[band] or f"band{band + 1}": band for band in bands}


def band_statistics(rows: Array, names: Sequence[str], pixel_size: float) -> dict[str, Array]:
    """Return areas, and each band's mean and deviation, from rows of: pixel count, sums, and sums of squares."""
    count = rows[:, 0]
    means, squares = np.split(rows[:, 1:].T / count, 2)
    columns = {"pixels": count.astype(np.int64), "area_m2": count * pixel_size**2}
    for name, mean, square in zip(names, means, squares, strict=True):
        columns |= {f"mean_{name}": mean, f"std_{name}": np.sqrt(np.maximum(square - mean**2, 0))}
    return columns
