"""Regions as tables and polygons."""

from collections.abc import Sequence
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd

from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.persistence.summary_files import Summary
from wholescene.chunked.raster import Raster
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.window import Window
from wholescene.io.vectors.polygons import Polygons
from wholescene.kernels.jit import Array
from wholescene.kernels.regions import spans
from wholescene.kernels.regions.components import sum_by_label
from wholescene.ops.image import Image
from wholescene.ops.regions import codes_of, is_mask, label, regions_of, values_of
from wholescene.typing import LayerLike


def region_properties(labels: LayerLike, image: LayerLike | None = None) -> pd.DataFrame:
    """Measure each labelled region, whole, in one pass. The names are those of scikit-image's ``regionprops``.

    Parameters
    ----------
    labels
        Whole numbers, with 0 for the background, such as those of `label` or `ws.segment`. A mask is labelled first.
    image
        Values on the same grid to describe each region by.

    Returns
    -------
    pandas.DataFrame
        A row for each ``label``: its ``area`` in pixels and ``area_m2``; its centroid as ``row`` and ``column``, and
        as ``x`` and ``y``; its box from ``min_row`` to before ``max_row``, and likewise for columns; its ellipse's
        ``axis_major_length``, ``axis_minor_length``, ``eccentricity`` and ``orientation``. With an image, also
        ``mean``, ``std``, ``min`` and ``max``, which end in the band's name if there are several.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> table = ws.ops.region_properties(np.array([[1, 1, 0, 2]]), np.array([[3.0, 5, 0, 9]]))
    >>> table[["label", "area", "column", "mean"]].values.tolist()
    [[1.0, 2.0, 0.5, 4.0], [2.0, 1.0, 3.0, 9.0]]
    """
    regions, *described = Image.open_aligned([labels] if image is None else [labels, image])
    regions = regions.plane("region_properties")
    regions = Image.of(label(regions)) if is_mask(regions) else regions
    rasters = codes_of(regions, 0), *(each.values() for each in described)
    found = reduce_cells("Measuring regions", _measure, *rasters, merge=_pool)
    positions, values = np.split(found["statistics"], [3], axis=1)
    table = {"label": values_of(found["codes"], regions), **_geometry(positions, regions)}
    for each in described:
        endings = [f"_{band}" for band in each.band_labels] if each.band_count > 1 else [""]
        for ending, own in zip(endings, values.swapaxes(0, 1), strict=True):
            table |= {name + ending: column for name, column in spans.named_statistics(own).items()}
    return pd.DataFrame(table)


def _measure(window: Window, codes: Array, *values: Array) -> Summary:
    found = spans.label_spans(np.ascontiguousarray(codes))
    planes = (np.ascontiguousarray(each.reshape(-1, *window.shape)) for each in values)
    pieces = [spans.position_statistics(found, *window[:2]), *(spans.span_statistics(each, found) for each in planes)]
    return _pool([{"codes": found[:, 0], "statistics": np.concatenate(pieces, axis=1)}])


def _pool(summaries: Sequence[Summary]) -> Summary:
    return dict(zip(("codes", "statistics"), spans.pooled(*concatenate(summaries).values()), strict=True))


def _geometry(positions: Array, image: Image) -> dict[str, Array]:
    count, (row, column, _) = positions[:, 0, spans.COUNT], positions[..., spans.MEAN].T
    down, across, of_sum = positions[..., spans.SCATTER].T / count
    mixed = (of_sum - down - across) / 2
    half = np.hypot((down - across) / 2, mixed)
    major, minor = (down + across) / 2 + half, np.maximum((down + across) / 2 - half, 0)
    first, last = (positions[:, :2, each].T.astype(np.int64) for each in (spans.MIN, spans.MAX))
    x, y = image.grid.map_coordinates(row + 0.5, column + 0.5)
    return {
        "area": count.astype(np.int64),
        "area_m2": count * (image.pixel_size or np.nan) ** 2,
        "row": row,
        "column": column,
        "x": x,
        "y": y,
        "min_row": first[0],
        "min_column": first[1],
        "max_row": last[0] + 1,
        "max_column": last[1] + 1,
        "axis_major_length": 4 * np.sqrt(major),
        "axis_minor_length": 4 * np.sqrt(minor),
        "eccentricity": np.sqrt(2 * half / np.where(major > 0, major, 1)).clip(max=1),
        "orientation": np.arctan2(2 * mixed, down - across) / 2,
    }


def polygons(image: LayerLike, *, background: int | None = 0) -> gpd.GeoDataFrame:
    """Trace each region of one value as one valid polygon, however many chunks it spans.

    Parameters
    ----------
    image
        A mask, a class map or labels. Pixels are joined by their sides.
    background
        As in `label`.

    Returns
    -------
    geopandas.GeoDataFrame
        In memory, in the image's CRS: an ``id``, the ``value``, any ``class``, the ``pixels`` and ``area_m2``.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> found = ws.ops.polygons(np.array([[7, 7, 0, 2]]))
    >>> found.value.tolist(), found.area.tolist()
    ([7, 2], [2.0, 1.0])
    """
    return pd.concat(list(traced(Image.of(image).plane("polygons"), background)()), ignore_index=True)


def traced(image: Image, background: int | None = 0) -> Polygons:
    codes: Raster = checkpoint("Reading regions", codes_of(image, background))
    regions = regions_of(codes, 1)
    totals = regions.totals("Measuring regions", _count_and_sum, codes)
    names = {each.code: each.name for each in image.legend or ()}
    describe = partial(_describe, offset=int(values_of(np.array(0), image)), names=names, metres=image.pixel_size)
    return Polygons.of(regions.ids()[0], totals, image.grid, describe)


def _count_and_sum(labels: Array, count: int, codes: Array) -> Array:
    return sum_by_label(labels, np.array([np.ones_like(codes), codes]), count)


def _describe(rows: Array, offset: int, names: dict[int, str], metres: float | None) -> dict[str, Array]:
    count, values = rows[:, 0].astype(np.int64), np.rint(rows[:, 1] / rows[:, 0]).astype(np.int64) + offset
    named = {"class": np.array([names.get(value) for value in values.tolist()], object)} if names else {}
    return {"value": values, **named, "pixels": count, "area_m2": count * (metres or np.nan) ** 2}
