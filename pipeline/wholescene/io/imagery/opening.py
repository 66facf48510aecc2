"""`open_scene`: any imagery as a lazy, tiled DataArray."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from wholescene.chunked.scheduling.graphs import foreign_arrays, to_dask
from wholescene.errors import InputError
from wholescene.io.coordinates import GRID_MAPPING, grid_coordinates
from wholescene.io.formats.arrays import FILL, default_chunk, read_array
from wholescene.io.formats.registry import read_file
from wholescene.io.grid import Grid
from wholescene.io.imagery.aoi import clip_to_aoi
from wholescene.io.imagery.assets import Asset
from wholescene.io.imagery.band_checks import check_against_pixels, offset_already_applied, without_offset
from wholescene.io.imagery.band_files import FoundBands, are_bands, band_groups, join_bands
from wholescene.io.imagery.collars import with_fill_beside_nan
from wholescene.io.imagery.listing import image_files, is_collection
from wholescene.io.imagery.mosaic import join_tiles
from wholescene.io.imagery.raw_image import RawImage
from wholescene.io.imagery.role_sources import Source
from wholescene.io.limits import check_chunk, check_pixel_size, check_size
from wholescene.io.locations import resolved
from wholescene.redaction import redact
from wholescene.typing import SceneLike, VectorsLike
from wholescene.units import Metres, Pixels

_PIXEL_SIZE_TOLERANCE = 0.05
"""The share by which a nominal pixel size may differ from the grid's without a note."""


def open_scene(
    source: SceneLike,
    *,
    bands: str | Sequence[str] | None = None,
    nodata: float | None = None,
    pixel_size: Metres | None = None,
    aoi: VectorsLike | Sequence[float] | None = None,
    chunk: Pixels | None = None,
) -> xr.DataArray:
    """Open imagery of any size as a lazy, tiled DataArray with the dimensions (band, y, x).

    Parameters
    ----------
    source
        A file or URL that GDAL reads; an HDF5, netCDF or MATLAB file; a Zarr store; a folder, zip or tar archive,
        glob pattern or list of tiles, or of single bands, on one grid; a dict from band roles to single-band
        files; or a DataArray, Dataset or array that needs any of the options below.
    bands
        A role for each band, such as ``"red,green,blue,nir,-"``, where ``-`` skips one. By default the
        roles come from the file's band names, colour tags or wavelengths.
    nodata
        The value of missing pixels, in place of the file's own. Where neither gives one, areas that are
        zero in every band are missing. So is a border of one colour. ``float("nan")`` keeps both.
    pixel_size
        A pixel's side in metres, in place of what the georeferencing says.
    aoi
        The part to keep: polygons (a vector file or a GeoDataFrame), or a box (west, south, east, north)
        in the scene's CRS or in degrees.
    chunk
        The side of the Dask chunks in pixels. No result depends on it.

    Returns
    -------
    xarray.DataArray
        The stored values. Its ``band`` coordinate holds the roles, and ``attrs["notes"]`` what was assumed.

    Examples
    --------
    >>> import numpy as np
    >>> import wholescene as ws
    >>> scene = ws.open_scene(np.ones((4, 600, 900), "uint16"), bands="blue,green,red,-", chunk=512)
    >>> scene.band.values.tolist(), scene.data.numblocks
    (['blue', 'green', 'red'], (1, 2, 2))
    """
    found = read_imagery(source, bands, nodata)
    check_size(source_name(source), len(found.roles), found.grid.shape)
    if pixel_size is not None:
        check_pixel_size(source_name(source), pixel_size)
        if (own := found.grid.pixel_size()) and not math.isclose(own, pixel_size, rel_tol=_PIXEL_SIZE_TOLERANCE):
            found.notes.append(
                f"Sizes and areas assume pixels of {pixel_size:g} m, though the scene's grid has {own:g} m."
            )
    elif "pixel_size" not in getattr(source, "attrs", {}):
        found.notes += unit_note(found.grid)
    uncut = found.grid
    if aoi is not None:
        found = clip_to_aoi(found, aoi)
    attributes = {
        "source": source_name(source),
        "pixel_size": pixel_size or pixel_size_of(source, found.grid),
        "grid_pixel_size": found.grid.pixel_size(),
    }
    stated = {
        "bands": bands if bands is None or isinstance(bands, str) else ",".join(map(str, bands)),
        "pixel_size": pixel_size and float(pixel_size),
        "nodata": None if nodata is None else float(nodata) if math.isfinite(nodata) else json.dumps(float(nodata)),
        "aoi": redact(os.fspath(aoi)) if isinstance(aoi, str | os.PathLike) else None,
        "chunk": chunk and int(chunk),
    }
    if given := {name: value for name, value in stated.items() if value is not None}:
        attributes["options"] = json.dumps(given)  # so that a saved result can open its imagery alike
    array = scene_array(found, default_chunk(len(found.roles)) if chunk is None else chunk, attributes)
    return array if aoi is None else _with_axes_of(array, found.grid, uncut)


def _with_axes_of(part: xr.DataArray, grid: Grid, whole: Grid) -> xr.DataArray:
    """Give a crop the exact coordinates that it has in the whole scene. Its own transform differs by rounding."""
    if grid.transform is None or grid.is_rotated or (corner := grid.offset_in(whole)) is None:
        return part
    coordinates = grid_coordinates(whole)
    return part.assign_coords(
        {
            axis: (axis, coordinates[axis][1][start : start + size], part[axis].attrs)
            for axis, start, size in zip("yx", corner, grid.shape, strict=True)
        }
    )


def pixel_size_of(array: Any, grid: Grid) -> float | None:
    """Return the pixel size in an array's attributes, unless it has been resampled since that was set."""
    attributes, measured = getattr(array, "attrs", {}), grid.pixel_size()
    if {"method", "settings"} <= set(attributes) and "pixel_size" not in attributes and not grid.map_crs:
        return None  # such a result's coordinates count pixels
    if attributes.get("grid_pixel_size") == 0 and not grid.map_crs:  # only the coordinates' step shows a thinning
        return float(attributes["pixel_size"] * (abs(grid.transform.determinant) ** 0.5 if grid.transform else 1))
    resampled = measured and not math.isclose(attributes.get("grid_pixel_size", measured), measured, rel_tol=1e-3)
    return measured if resampled else attributes.get("pixel_size", measured)


def source_name(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return redact(os.fspath(source))
    if isinstance(source, dict):
        return source_name(list(source.values()))
    if isinstance(source, list | tuple) and source:
        return source_name(source[0]) + (f" and {len(source) - 1} more" if len(source) > 1 else "")
    return str(getattr(source, "attrs", {}).get("source", "The array"))


def read_imagery(source: Any, bands: str | Sequence[str] | None = None, nodata: float | None = None) -> RawImage:
    """Hand `source` to the reader for its kind."""
    if isinstance(source, list | tuple):
        if not source:
            raise InputError("The list of tiles is empty.")
        return _read_parts(source, bands, nodata)
    if isinstance(source, dict):
        parts = {str(name): read_imagery(band, None, nodata) for name, band in source.items()}
        if any(isinstance(band, Asset) and offset_already_applied(parts[str(name)]) for name, band in source.items()):
            parts = {name: without_offset(part) for name, part in parts.items()}
        return join_bands(parts, bands, source_name(source), in_order=not isinstance(source, FoundBands))
    if not isinstance(source, str | os.PathLike):
        found = read_array(source, bands, source_name(source))
    elif is_collection(location := resolved(source)):
        notes: list[str] = []
        found = read_imagery(image_files(location, notes), bands, nodata)
        return replace(found, notes=[*notes, *found.notes])
    elif isinstance(source, Asset):
        found = source.described(read_file(location, bands), bands)
    else:
        found = read_file(location, bands)
    if nodata is None and isinstance(source, str | os.PathLike) and np.isnan(found.nodata or 0):
        found = found if foreign_arrays([found.raster]) else with_fill_beside_nan(found)
    found = found if nodata is None else replace(found, nodata=float(nodata))
    # Opening computes nothing of a user's lazy array. The methods that use colour inspect it.
    return found if foreign_arrays([found.raster]) else check_against_pixels(found)


def _read_parts(parts: Sequence[Any], bands: str | Sequence[str] | None, nodata: float | None) -> RawImage:
    """Read tiles as a mosaic, and files of one band each as a scene's bands."""
    files = [resolved(part) for part in parts if isinstance(part, str | os.PathLike)]
    if len(files) == len(parts) and (groups := band_groups(files)):
        found, used = _read_parts(groups, bands, nodata), {file for group in groups for file in group.values()}
        if others := [os.path.basename(file) for file in files if file not in used]:
            found.notes.append(
                f"These are not among the bands on the finest grid, and are left out: {', '.join(others[:12])}."
            )
        return found
    if len(parts) == 1:
        return read_imagery(parts[0], bands, nodata)
    count = len(bands.split(",") if isinstance(bands, str) else bands or ())
    if count == len(parts) and len(read_imagery(parts[0]).roles) == 1:
        return read_imagery({f"band {number}": part for number, part in enumerate(parts, 1)}, bands, nodata)
    tiles = [read_imagery(part, bands, nodata) for part in parts]
    if are_bands(tiles) and len({tile.roles[0] for tile in tiles}) == len(tiles):
        return join_bands({tile.names[0]: tile for tile in tiles}, None, source_name(parts), in_order=True)
    return join_tiles([source_name(part) for part in parts], tiles)


def unit_note(grid: Grid) -> list[str]:
    """Return a note that metres are assumed, for a grid that has a pixel size but no CRS."""
    if grid.map_crs or not (size := grid.pixel_size()):
        return []
    return [f"The scene has no CRS, so its pixel size of {size:g} is taken to be in metres. --pixel-size sets it."]


def band_labels(found: RawImage) -> list[str]:
    labels = [role or name for role, name in zip(found.roles, found.names, strict=True)]
    if len(set(labels)) < len(labels):
        return [role or f"band {number}" for number, role in enumerate(found.roles, 1)]
    return labels


def scene_array(found: RawImage, chunk: int, attributes: dict[str, Any]) -> xr.DataArray:
    raster, nodata = found.raster, found.nodata
    check_chunk(chunk, raster.shape)
    per_band = dict(found.band_coordinates) | ({FILL: np.array(found.fill)} if found.fill else {})
    for name, term, neutral in (("scale_factor", found.scale, 1), ("add_offset", found.offset, 0)):
        # Terms that differ by band are coordinates, so that they follow a selection of bands.
        if len(distinct := np.unique(term)) > 1:
            per_band[name] = np.asarray(term)
        elif distinct[0] != neutral:
            attributes[name] = float(distinct[0])
    attributes |= {
        "nodata": nodata,
        "stored_type": found.stored_type,
        "layout": found.layout,
        "block": list(found.block),
        "tags": found.tags,
        "notes": found.notes,
        "roles_assumed": len(found.roles) if found.origin.source in (Source.TAGS, Source.CONVENTION) else None,
    }
    array = xr.DataArray(
        to_dask(raster, normalize_chunks(chunk, raster.shape), nodata),
        dims=("band", "y", "x"),
        coords={
            "band": band_labels(found),
            **{name: ("band", values) for name, values in per_band.items()},
            **grid_coordinates(found.grid),
        },
        attrs={name: value for name, value in attributes.items() if np.isscalar(value) or value},
        name="scene",
    )
    array.encoding["grid_mapping"] = GRID_MAPPING
    return array
