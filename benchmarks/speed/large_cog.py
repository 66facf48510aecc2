"""A COG of over 4 GB, written and read back."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from rio_cogeo.cogeo import cog_validate

from benchmarks.common import table
from benchmarks.speed.measuring import command_cost
from wholescene.chunked.window import cells
from wholescene.io.formats.gdal_pixels import gdal_window

SIDE = 32_000
SCRIPT = f"""
import sys, dask.array, xarray, wholescene as ws
noise = dask.array.random.default_rng(0).random(({SIDE}, {SIDE}), "float32", chunks=2048)
ws.save(xarray.DataArray(noise, dims=("y", "x"), name="noise"), sys.argv[1])
"""


def row(folder):
    cost, path = command_cost(sys.executable, "-c", SCRIPT, folder), folder / "noise.tif"
    stored = xr.open_zarr(folder / "result.zarr").noise
    with rasterio.open(path) as cog:
        same = all(
            np.array_equal(
                cog.read(1, window=gdal_window(part)), stored[part.top : part.bottom, part.left : part.right]
            )
            for part in cells(cog.shape, 4096)
        )
        same &= np.array_equal(cog.read(1, out_shape=(SIDE // 32,) * 2), stored[::32, ::32])
    return f"{path.stat().st_size / 1e9:.1f}", *map(round, cost), cog_validate(path, strict=True)[0], same


def main():
    with tempfile.TemporaryDirectory() as folder:
        header = ["GB", "Seconds", "Peak MB", "Valid", "Every pixel and an overview read back"]
        table("A gigapixel of float noise, saved", header, [row(Path(folder) / "out")])
