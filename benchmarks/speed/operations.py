"""What an operator waits for: small tiles, checking an archive, and resuming."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import rasterio

from benchmarks.common import table
from benchmarks.speed.measuring import command_cost, wholescene_cost
from benchmarks.speed.scenes import flair_scene
from labelled.catalogue import FLAIR
from wholescene.chunked.window import cells
from wholescene.io.formats.gdal_pixels import gdal_window

COMMAND = [sys.executable, "-m", "wholescene"]


def write_small_scene(path):
    with (
        rasterio.open(FLAIR / "mosaic.vrt") as source,
        rasterio.open(path, "w", "GTiff", 48, 48, 3, source.crs, source.transform, "uint8") as scene,
    ):
        scene.write(source.read([1, 2, 3], window=((1500, 1548), (1400, 1448))))
    return path


def archive_row(folder, count=1000):
    (folder / "scenes").mkdir()
    write_small_scene(folder / "scenes/0.tif")
    for number in range(1, count):
        shutil.copy(folder / "scenes/0.tif", folder / f"scenes/{number}.tif")
    job = {"input": "scenes", "output": "out", "fit": "once", "steps": ["cover"]}
    (folder / "job.yaml").write_text(json.dumps(job))
    first, again = (command_cost(*COMMAND, "run", folder / "job.yaml").seconds for _ in range(2))
    return f"An archive of {count:,} small scenes, checked again", round(first, 1), round(again, 1), ""


def resume_row(folder):
    arguments = "segment", flair_scene(50)
    full = wholescene_cost(*arguments).seconds
    with subprocess.Popen([*COMMAND, *arguments, "-o", folder / "half"], stderr=subprocess.DEVNULL) as process:
        time.sleep(full / 2)
        process.kill()
    rest = wholescene_cost(*arguments, keep=folder / "half").seconds
    return "`segment` on 50 megapixels, killed at half its time", round(full, 1), round(rest, 1), f"{rest / full:.0%}"


def tiles_row(folder):
    (folder / "tiles").mkdir()
    with rasterio.open(flair_scene(100)) as source:
        for number, window in enumerate(map(gdal_window, cells((5000, 8000), 1000))):
            grid = {"width": 1000, "height": 1000, "transform": source.window_transform(window)}
            with rasterio.open(folder / f"tiles/{number}.tif", "w", **source.profile | grid) as tile:
                tile.write(source.read(window=window))
    jobs, scenes = [], []
    for turn in range(3):
        job = {"input": "tiles", "output": f"tiles-{turn}", "steps": ["cover"]}
        (folder / "tiles.yaml").write_text(json.dumps(job))
        jobs.append(command_cost(*COMMAND, "run", folder / "tiles.yaml").seconds)
        scenes.append(wholescene_cost("cover", flair_scene(40)).seconds)
    return [f"{each:.1f}" for each in (median(jobs), median(scenes), median(jobs) / median(scenes))]


def main():
    with tempfile.TemporaryDirectory() as folder:
        table(
            "`cover` on 40 megapixels, seconds", ["A job of 40 tiles", "One scene", "Ratio"], [tiles_row(Path(folder))]
        )
        rows = (row(Path(folder)) for row in (resume_row, archive_row))
        table("Running again", ["", "In full, seconds", "Again", "Share"], rows)
