"""The commands that write imagery: `pansharpen` beside GDAL's, and what `--compensate` adds to `shadows`."""

import shutil
import tempfile
from statistics import median

import numpy as np
import rasterio
from affine import Affine

from benchmarks.common import table
from benchmarks.speed.measuring import NOT_RUN, command_cost, wholescene_cost
from benchmarks.speed.scenes import CACHE, flair_scene, mirrored
from labelled.catalogue import DATA

ROUNDS = 2


def satellite_pair(side):
    """Mirror a Pléiades pair to a pan band of this side."""
    for name, ratio in (("scene", 4), ("pan", 1)):
        if not (path := CACHE / f"pleiades-{side}-{name}.tif").exists():
            with rasterio.open(DATA / f"scenes/pleiades-park/{name}.tif") as source:
                values, names = source.read(), source.descriptions
            places = mirrored(0, side // ratio, values.shape[1])
            values, grid = values[:, *np.ix_(places, places)], Affine(ratio / 2, 0, 5e5, 0, -ratio / 2, 5e6)
            with rasterio.open(
                path, "w", "GTiff", *values.shape[::-1], 32632, grid, values.dtype, tiled=True, compress="DEFLATE"
            ) as file:
                file.write(values)
                file.descriptions = names
        yield path


def gdal_cost(bands, pan):
    options = ["-threads", 2, "-of", "COG", "-co", "COMPRESS=DEFLATE", "-co", "NUM_THREADS=2"]
    with tempfile.TemporaryDirectory() as folder:
        return command_cost("gdal_pansharpen.py", "-q", *options, pan, bands, f"{folder}/fused.tif")


def compared(title, ours, theirs):
    rounds = [(ours(), theirs and theirs()) for _ in range(ROUNDS)]
    seconds, megabytes = map(median, zip(*(own for own, _ in rounds), strict=True))
    ratio = f"{median(own.seconds / other.seconds for own, other in rounds):.2f}" if theirs else NOT_RUN
    return title, f"{seconds:.1f}", ratio, round(megabytes)


def rows(scene, bands, pan):
    peer = shutil.which("gdal_pansharpen.py") and (lambda: gdal_cost(bands, pan))
    fuse, find = ("pansharpen", bands, "--pan", pan, "--workers", 2), ("shadows", scene, "--workers", 2)
    yield compared("`pansharpen`, against gdal_pansharpen to COG", lambda: wholescene_cost(*fuse), peer)
    yield compared(
        "`shadows --compensate`, against `shadows`",
        lambda: wholescene_cost(*find, "--compensate"),
        lambda: wholescene_cost(*find),
    )


def main():
    wholescene_cost("shadows", flair_scene(5), "--compensate")
    bands, pan = satellite_pair(1024)
    wholescene_cost("pansharpen", bands, "--pan", pan)
    table(
        "100 megapixels on two cores",
        ["", "Seconds", "Ratio", "Peak MB"],
        rows(flair_scene(100), *satellite_pair(10_000)),
    )
