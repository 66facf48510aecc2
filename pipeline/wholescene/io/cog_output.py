"""Writes a layer as a Cloud Optimized GeoTIFF, in bounded memory."""

import errno
import math
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import CELL, CHUNK, Window, cells
from wholescene.io.gdal import gdal_environment, gdal_window
from wholescene.io.grid import Grid
from wholescene.io.zarr_output import band_names, layer_nodata

_TILE = 512


def write_cog(stored: Raster, layer: xr.DataArray, grid: Grid, path: Path) -> None:
    """Stream `stored` into plain tiled files, and have GDAL compress those into a COG described like `layer`."""
    try:
        with tempfile.TemporaryDirectory(dir=path.parent) as folder, gdal_environment(GDAL_PAM_ENABLED="NO"):
            levels = _write_levels(stored, layer, grid, Path(folder) / "layer.tif")
            overviews = "FORCE_USE_EXISTING" if len(levels) > 1 else "NONE"
            rasterio.shutil.copy(
                levels[0],
                path,
                driver="COG",
                compress="DEFLATE",
                level=1,
                overviews=overviews,
                blocksize=_TILE,
                bigtiff="IF_SAFER",
            )
            for written in (*levels, path):
                _require_whole(written)
    except (RasterioError, CPLE_BaseError) as error:
        # GDAL hides the system's reason, which is nearly always a full disk.
        raise OSError(errno.ENOSPC, f"{path.name} could not be written: {error}") from None


def _write_levels(stored: Raster, layer: xr.DataArray, grid: Grid, path: Path) -> list[Path]:
    """Write the layer, and its nearest-pixel overviews as a chain of .ovr files: twice as fast as GDAL makes them."""
    count = max(math.ceil(math.log2(max(grid.shape) / _TILE)), 0) + 1
    paths = [Path(f"{path}{'.ovr' * level}") for level in range(count)]
    with ExitStack() as stack:
        files = [stack.enter_context(_create(each, stored, layer, grid, 2**level)) for level, each in enumerate(paths)]
        files[0].descriptions = band_names(layer) if layer.ndim == 3 else [str(layer.name)]
        if (colour := layer.attrs.get("colour")) and stored.dtype == np.uint8:
            files[0].write_colormap(
                1, {0: (255, 255, 255, 255), 1: (*bytes.fromhex(colour[1:]), 255), 255: (0, 0, 0, 0)}
            )
        for window in cells(grid.shape, CHUNK if stored.bands is None else CELL if stored.bands < 16 else _TILE):
            values = Reader().read(stored, window).reshape(-1, *window.shape)
            for level, file in enumerate(files):
                step = 2**level
                if not (part := Window(*(-(-edge // step) for edge in window))).is_empty:
                    file.write(
                        values[:, -window.top % step :: step, -window.left % step :: step], window=gdal_window(part)
                    )
    return paths


def _create(path: Path, stored: Raster, layer: xr.DataArray, grid: Grid, step: int) -> Any:
    place = grid.profile() if step == 1 else {"height": -(-grid.shape[0] // step), "width": -(-grid.shape[1] // step)}
    layout = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "bigtiff": "IF_SAFER"}
    layout |= {"photometric": "MINISBLACK"} if stored.bands else {}
    return rasterio.open(
        path,
        "w",
        driver="GTiff",
        count=stored.bands or 1,
        dtype=stored.dtype,
        nodata=layer_nodata(layer),
        **layout,
        **place,
    )


def _require_whole(path: Path) -> None:
    """GDAL does not report a write that fails as a file is closed, so check that every tile is there."""
    size = path.stat().st_size
    with rasterio.open(path) as dataset:
        for row, column in np.ndindex(*(math.ceil(side / _TILE) for side in dataset.shape)):
            start, length = (
                int(dataset.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", 1) or 0) for item in ("OFFSET", "SIZE")
            )
            if not length or start + length > size:
                raise RasterioError("a tile is missing")
