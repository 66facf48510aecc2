"""Large scenes, made by mirroring the real imagery. They are kept in the temporary folder between runs."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio

from labelled.catalogue import DATA, FLAIR
from wholescene.chunked.window import cells
from wholescene.io.formats.gdal_pixels import gdal_window

CACHE = Path(tempfile.gettempdir()) / "wholescene-benchmarks"
CUBE_BANDS = 126


def mirrored(start, stop, size):
    positions = np.arange(start, stop) % (2 * size)
    return np.minimum(positions, 2 * size - 1 - positions)


def flair_scene(megapixels, bands=3):
    """Return a square, tiled DEFLATE GeoTIFF."""
    side = round((megapixels * 1e6) ** 0.5)
    path = CACHE / f"flair-{side}-{bands}.tif"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        with rasterio.open(FLAIR / "mosaic.vrt") as source:
            pixels, grid = source.read(list(range(1, bands + 1))), {"crs": source.crs, "transform": source.transform}
        layout = {"tiled": True, "compress": "DEFLATE", "bigtiff": "IF_SAFER", "num_threads": 2, "photometric": "RGB"}
        with rasterio.open(
            path.with_suffix(".partial"),
            "w",
            "GTiff",
            side,
            side,
            bands,
            dtype="uint8",
            alpha="UNSPECIFIED",
            **grid,
            **layout,
        ) as scene:
            for part in cells((side, side), 2048):
                rows, columns = (
                    mirrored(part.top, part.bottom, pixels.shape[1]),
                    mirrored(part.left, part.right, pixels.shape[2]),
                )
                scene.write(pixels[:, rows][:, :, columns], window=gdal_window(part))
        path.with_suffix(".partial").rename(path)
    return path


def mirrored_cube(gigabytes):
    """Return a square float32 BIL cube made from hysu, and a CSV of one target."""
    side = round((gigabytes * 1e9 / 4 / CUBE_BANDS) ** 0.5)
    path, spectra = CACHE / f"hysu-{side}.bil", CACHE / "hysu-target.csv"
    if not path.with_suffix(".hdr").exists():
        CACHE.mkdir(exist_ok=True)
        with rasterio.open(DATA / "cubes/hysu/cube.tif") as source:
            pixels = source.read()[:CUBE_BANDS].astype("<f4")[:, :, mirrored(0, side, source.width)]
        with path.open("wb") as cube:
            for row in mirrored(0, side, pixels.shape[1]):
                cube.write(pixels[:, row].tobytes())
        fields = {
            "samples": side,
            "lines": side,
            "bands": CUBE_BANDS,
            "data type": 4,
            "interleave": "bil",
            "byte order": 0,
        }
        path.with_suffix(".hdr").write_text("ENVI\n" + "".join(f"{key} = {value}\n" for key, value in fields.items()))
        pd.read_csv(DATA / "cubes/hysu/targets.csv").iloc[:CUBE_BANDS, [0, 3]].to_csv(spectra, index=False)
    return path, spectra
