"""Area and share of each class in each of the user's districts."""

from collections.abc import Mapping, Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from wholescene.chunked.persistence.storage import Summary
from wholescene.chunked.persistence.zarr_raster import ZarrRaster
from wholescene.chunked.statistics.reductions import concatenate, reduce_cells
from wholescene.chunked.window import CHUNK, Window, cells
from wholescene.errors import InputError
from wholescene.io.coordinates import grid_of
from wholescene.io.formats.zarr_stores import open_zarr
from wholescene.io.grid import Grid
from wholescene.io.outputs.zarr_output import STORE
from wholescene.io.vectors.burned import Burned, bounding_window, burn
from wholescene.io.vectors.features import field_named, in_pixels, read_vectors
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA
from wholescene.methods.settings import unknown_name
from wholescene.redaction import redact


def read_districts(location: str, field: str | None) -> gpd.GeoDataFrame:
    """Return the districts' polygons, with their names in `district`."""
    features = read_vectors(location, Grid((1, 1)))
    if not shapely.area(features.geometry.to_numpy()).any():
        raise InputError(f"{redact(location)} has no polygons. Give the districts as polygons.")
    found = next(
        filter(None, (field_named(features, key) for key in ([field] if field else ["district", "name", "id"]))), None
    )
    if field and not found:
        raise InputError(f"{redact(location)}: {unknown_name('field', field, list(map(str, features.columns)))}")
    return gpd.GeoDataFrame({"district": features[found] if found else features.index + 1}, geometry=features.geometry)


def measure_districts(districts: gpd.GeoDataFrame, folder: str, record: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return a row for each of a run's masks in each district that it touches. Districts may overlap."""
    if not (names := list(record["masks"])):
        return []
    grid = grid_of(open_zarr(f"{folder}/{STORE}")[names[0]])
    shapes = Burned(grid.shape, in_pixels(districts, grid), np.arange(len(districts)))
    if not (windows := [cell for cell in cells(grid.shape, CHUNK) if len(shapes.near(cell))]):
        return []
    masks = [ZarrRaster(f"{folder}/{STORE}/{name}") for name in names]
    found = reduce_cells("Measuring districts", _count, *masks, merge=concatenate, windows=windows, shapes=shapes)[
        "counts"
    ]
    totals = pd.DataFrame(found, columns=["number", "mask", "area_m2", "mapped_m2"]).groupby(["number", "mask"]).sum()
    square_metres = record["grid"]["pixel_size"] ** 2
    return [
        {"number": number, "class": names[mask], "area_m2": yes * square_metres, "mapped_m2": valid * square_metres}
        for (number, mask), yes, valid in totals.itertuples()
    ]


def _count(window: Window, *masks: Array, shapes: Burned) -> Summary:
    rows = []
    for number in shapes.near(window):
        part = bounding_window([shapes.geometries[number]]).clip(window)
        if not part.is_empty:
            inside = burn([shapes.geometries[number]], [1], part, np.uint8) == 1
            for index, values in enumerate(mask[part.within(window)][inside] for mask in masks):
                rows.append((number, index, np.count_nonzero(values == 1), np.count_nonzero(values != MASK_NODATA)))
    return {"counts": np.array(rows, np.int64).reshape(-1, 4)}


def district_table(
    districts: gpd.GeoDataFrame, rows: Sequence[Mapping[str, Any]], *, by_scene: bool
) -> gpd.GeoDataFrame:
    """Add up the scenes' rows, or keep them apart. A district that no scene touches has no share."""
    keys = ["number", *["scene"] * by_scene, "step", "class"]
    table = pd.DataFrame(list(rows), columns=[*keys, "area_m2", "mapped_m2"]).groupby(keys, as_index=False).sum()
    table = (
        districts.rename_axis("number")
        .reset_index()
        .merge(table.astype({"number": int}), on="number", how="left")
        .drop(columns="number")
    )
    table = table.astype({"area_m2": float, "mapped_m2": float})
    share = table.area_m2 / table.mapped_m2.where(table.mapped_m2 > 0)
    return table.round({"area_m2": 6, "mapped_m2": 6}).assign(share=share.round(8))
