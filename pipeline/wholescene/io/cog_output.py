"""Writes a layer as a Cloud Optimized GeoTIFF, in bounded memory."""

import errno
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import cells
from wholescene.io.gdal import gdal_environment, gdal_window
from wholescene.io.grid import Grid
from wholescene.io.zarr_output import band_names, layer_nodata


def write_cog(stored: Raster, layer: xr.DataArray, grid: Grid, path: Path) -> None:
    """Stream `stored` into a tiled file, and have GDAL copy that into a COG described like `layer`."""
    tiled = path.with_suffix(".tiled")
    is_float = stored.dtype.kind == "f"
    try:
        with gdal_environment(GDAL_PAM_ENABLED="NO"):
            _write_tiled(stored, layer, grid, tiled)
            _require_whole(tiled)
            rasterio.shutil.copy(
                tiled,
                path,
                driver="COG",
                compress="DEFLATE",
                level=1 if is_float else 3,
                predictor="FLOATING_POINT" if is_float else "NO",
                resampling="AVERAGE" if is_float else "NEAREST",
                overview_resampling="AVERAGE" if is_float else "NEAREST",
                bigtiff="IF_SAFER",
            )
            _require_whole(path)
    except (RasterioError, CPLE_BaseError) as error:
        # GDAL hides the system's reason, which is nearly always a full disk.
        raise OSError(errno.ENOSPC, f"{path.name} could not be written: {error}") from None
    finally:
        tiled.unlink(missing_ok=True)


def _require_whole(path: Path) -> None:
    """GDAL does not report a write that fails as a file is closed, so check that every tile is there."""
    size = path.stat().st_size
    with rasterio.open(path) as dataset:
        for (row, column), _ in dataset.block_windows(1):
            start, length = (
                int(dataset.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", 1) or 0) for item in ("OFFSET", "SIZE")
            )
            if not length or start + length > size:
                raise RasterioError("a tile is missing")


def _write_tiled(stored: Raster, layer: xr.DataArray, grid: Grid, path: Path) -> None:
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        count=stored.bands or 1,
        dtype=stored.dtype,
        nodata=layer_nodata(layer),
        tiled=True,
        blockxsize=512,
        blockysize=512,
        compress="ZSTD",
        zstd_level=1,
        bigtiff="IF_SAFER",
        **grid.profile(),
    ) as dataset:
        dataset.descriptions = band_names(layer) if layer.ndim == 3 else [str(layer.name)]
        if (colour := layer.attrs.get("colour")) and stored.dtype == np.uint8:
            dataset.write_colormap(
                1, {0: (255, 255, 255, 255), 1: (*bytes.fromhex(colour[1:]), 255), 255: (0, 0, 0, 0)}
            )
        for window in cells(grid.shape, 2048 if stored.bands is None else 1024):
            dataset.write(Reader().read(stored, window).reshape(-1, *window.shape), window=gdal_window(window))
