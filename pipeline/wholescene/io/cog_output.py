"""Writes a layer as a Cloud Optimized GeoTIFF, in bounded memory."""

from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr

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
    finally:
        tiled.unlink(missing_ok=True)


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
