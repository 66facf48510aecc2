"""`change` against `cover`; and 10,000 districts and a sample on a gigapixel, against reading its masks with GDAL."""

import sys
import tempfile
import time

import dask.array as da
import geopandas as gpd
import numpy as np
import rasterio
import shapely
import xarray as xr

import wholescene as ws
from benchmarks.common import table
from benchmarks.speed.measuring import command_cost, wholescene_cost
from benchmarks.speed.scenes import CACHE, flair_scene
from wholescene.methods.cover.method import MAPPED

DISTRICTS, REPEATS = 10_000, 8


def gigapixel():
    """Return a run whose masks repeat those of a real scene, and Voronoi districts over it."""
    run, districts = CACHE / "gigapixel-run", CACHE / "districts.gpkg"
    if not districts.exists():
        small = ws.cover(flair_scene(17))[[*MAPPED, "trees_score"]].isel(y=slice(4096), x=slice(4096)).compute()
        side, metres = 4096 * REPEATS, 0.2
        axes = {"x": float(small.x[0]) + metres * np.arange(side), "y": float(small.y[0]) - metres * np.arange(side)}
        layers = {
            name: (("y", "x"), da.tile(da.from_array(layer.values, 2048), (REPEATS, REPEATS)), layer.attrs)
            for name, layer in small.items()
        }
        whole = xr.Dataset(layers, axes).rio.write_crs(small.rio.crs)
        ws.save(whole, run, overwrite=True)
        box = shapely.box(*whole.rio.bounds())
        centres = np.random.default_rng(0).uniform(box.bounds[:2], box.bounds[2:], (DISTRICTS, 2))
        cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(centres))), box)
        gpd.GeoSeries(shapely.segmentize(cells, 5), crs=small.rio.crs).to_file(districts)
    return run, districts


def reading_seconds(run):
    started = time.perf_counter()
    for name in MAPPED:
        with rasterio.open(run / f"{name}.tif") as file:
            for _, window in file.block_windows():
                file.read(window=window)
    return time.perf_counter() - started


def rows():
    before, after = flair_scene(100), CACHE / "later.tif"
    # Both dates are stored alike. Through a VRT, GDAL would spend longer on the gamma than `cover` takes.
    tones, layout = ["-scale", 0, 255, 10, 240, "-exponent", 1.15], ["-co", "TILED=YES", "-co", "COMPRESS=DEFLATE"]
    if not after.exists():
        command_cost("gdal_translate", "-q", "-of", "GTiff", *tones, *layout, before, CACHE / "later.partial")
        (CACHE / "later.partial").rename(after)
    wholescene_cost("change", flair_scene(5), flair_scene(5))
    cover, change = (wholescene_cost(*each, "--workers", 2) for each in (["cover", before], ["change", before, after]))
    yield "`change`, 100 megapixels", change, f"{change.seconds / cover.seconds:.1f} times `cover`"
    yield "`change`, on one thread", wholescene_cost("change", before, after, "--workers", 1), ""
    run, districts = gigapixel()
    unit, cost = reading_seconds(run), wholescene_cost("districts", run, "--districts", districts, "--workers", 2)
    yield f"`districts`, {DISTRICTS:,} on a gigapixel", cost, f"{cost.seconds / unit:.1f} times reading the five COGs"
    with tempfile.TemporaryDirectory() as folder:
        cost = command_cost(
            sys.executable, "-m", "wholescene", "sample", run, "--layer", "trees", "-o", f"{folder}/p.gpkg"
        )
    yield "`sample` on a gigapixel", cost, f"{cost.seconds / unit:.1f} times that reading"


def main():
    shown = ((name, f"{cost.seconds:.0f}", ratio, round(cost.megabytes)) for name, cost, ratio in rows())
    table("Figures, on two threads", ["", "Seconds", "Ratio", "Peak MB"], shown)
