"""What the engine's own COG writer and `Raster` recipes gain over the libraries that they stand in for."""

import sys
import tempfile
import time
from pathlib import Path

import dask
import numpy as np
import rasterio.shutil
import rioxarray
from scipy import ndimage

import wholescene as ws
from benchmarks.common import table
from benchmarks.speed.measuring import command_cost, speed_up
from benchmarks.speed.scenes import flair_scene
from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.chunked.raster import map_windows
from wholescene.chunked.scheduling.graphs import from_dask, to_dask
from wholescene.chunked.window import CHUNK
from wholescene.io.coordinates import grid_of
from wholescene.io.outputs.cog_output import Cog, write_cogs

MEGAPIXELS, RADIUS, FILTERS = 400, 8, 3


def brightness(values):
    return values.mean(axis=0, dtype=np.float32)


def blur(plane):
    return ndimage.uniform_filter1d(plane, 2 * RADIUS + 1)


def chain(engine, path):
    if engine == "dask":
        scene = rioxarray.open_rasterio(path, chunks={"band": -1, "y": CHUNK, "x": CHUNK}, lock=False)
        plane = scene.data.map_blocks(brightness, drop_axis=0, dtype=np.float32)
        for _ in range(FILTERS):
            plane = plane.map_overlap(blur, depth=RADIUS, boundary=0)
        return plane
    pixels = ws.open_scene(path).data
    raster = map_windows(brightness, from_dask(pixels), dtype=np.float32)
    for _ in range(FILTERS):
        raster = map_windows(blur, raster, dtype=np.float32, halo=RADIUS)
    return to_dask(raster, pixels.chunks[1:])


def chain_rows():
    path = flair_scene(MEGAPIXELS)
    for engine, name in (("dask", "rioxarray and `map_overlap`"), ("ours", "`Raster` recipes")):
        cost, plane = command_cost(sys.executable, "-m", __name__, engine, path), chain(engine, path)
        yield name, round(cost.seconds, 1), round(cost.megabytes), round(len(plane.dask) / plane.npartitions)


def cog_rows(folder):
    result = ws.cover(flair_scene(100))
    for name in ("vegetation", "vegetation_score"):
        layer, ours, tiled = result[name], folder / f"{name}.tif", folder / "tiled.tif"
        stored = checkpoint("Storing", from_dask(layer.data))
        layer.copy(data=to_dask(stored, layer.chunks)).drop_attrs().rio.to_raster(tiled, tiled=True, windowed=True)
        started = time.perf_counter()
        write_cogs([Cog(stored, layer, str(ours))], grid_of(layer), str(ours.parent))
        between = time.perf_counter()
        options = {"compress": "DEFLATE", "level": 1, "num_threads": 2, "resampling": "NEAREST"}
        rasterio.shutil.copy(tiled, folder / "gdal.tif", driver="COG", **options)
        own, peer = between - started, time.perf_counter() - between
        sizes = ours.stat().st_size / (folder / "gdal.tif").stat().st_size
        yield name, round(own, 2), round(peer, 2), speed_up(peer, own), round(sizes, 2)


def main():
    header = ["", "Seconds", "Peak MB", "Tasks for each chunk"]
    table(f"{FILTERS} filters in a row on {MEGAPIXELS} megapixels", header, chain_rows())
    with tempfile.TemporaryDirectory() as folder:
        header = ["Layer", "Ours, s", "GDAL's COG driver, s", "Faster by", "Our file's size against GDAL's"]
        table("A COG of 100 megapixels", header, cog_rows(Path(folder)))


if __name__ == "__main__":
    with dask.config.set(num_workers=2):
        chain(*sys.argv[1:]).map_blocks(lambda block: block[:1, :1].copy(), chunks=(1, 1)).compute()
