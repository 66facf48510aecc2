"""Heights for ten times the footprints, on ten times the ground."""

import geopandas as gpd
import numpy as np
import rasterio
import shapely

from benchmarks.common import table
from benchmarks.speed.measuring import wholescene_cost
from benchmarks.speed.scenes import CACHE

PLOT, PIXEL_SIZE = 32, 0.6


def estate(side):
    """Return a scene of `side` by `side` houses with their shadows, and their footprints."""
    scene, footprints = CACHE / f"estate-{side}.tif", CACHE / f"estate-{side}.gpkg"
    if not footprints.exists():
        CACHE.mkdir(exist_ok=True)
        plot = np.empty((3, PLOT, PLOT), "int16")
        for part, colour in ((np.s_[:], (125, 135, 100)), (np.s_[7:14], (35, 42, 50)), (np.s_[14:28], (190, 130, 110))):
            plot[:, part, np.s_[:] if part == np.s_[:] else np.s_[7:25]] = np.reshape(colour, (3, 1, 1))
        strip = np.tile(plot, (1, 8, side)) + np.random.default_rng(0).integers(-4, 5, (8 * PLOT, side * PLOT))
        transform = rasterio.Affine(PIXEL_SIZE, 0, 500_000, 0, -PIXEL_SIZE, 5_000_000)
        profile = {"crs": 32632, "transform": transform, "dtype": "uint8", "tiled": True, "compress": "DEFLATE"}
        with rasterio.open(scene, "w", "GTiff", side * PLOT, side * PLOT, 3, **profile) as file:
            for top in range(0, side * PLOT, 8 * PLOT):
                file.write(strip.astype("uint8"), window=((top, top + 8 * PLOT), (0, side * PLOT)))
        rows, columns = np.mgrid[:side, :side].reshape(2, -1) * PLOT
        boxes = shapely.box(*transform * (columns + 7, rows + 28), *transform * (columns + 25, rows + 14))
        gpd.GeoDataFrame(geometry=boxes, crs=32632).to_file(footprints)
    return scene, "--footprints", footprints, "--sun-azimuth", 180, "--sun-elevation", 50


def row(side):
    cost = wholescene_cost("building-shadows", *estate(side), "--workers", 2)
    return f"{side**2:,}", round((side * PLOT) ** 2 / 1e6), *map(round, cost)


def main():
    row(8)
    table("Heights on two cores", ["Footprints", "Megapixels", "Seconds", "Peak MB"], map(row, (104, 320)))
