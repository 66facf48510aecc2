"""What an operator waits for: checking an archive, and resuming."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import rasterio

from benchmarks.common import FLAIR, table
from benchmarks.speed.measuring import command_cost, wholescene_cost
from benchmarks.speed.scenes import flair_scene

COMMAND = [sys.executable, "-m", "wholescene"]


def archive_row(folder, count=1000):
    (folder / "scenes").mkdir()
    with (
        rasterio.open(FLAIR / "mosaic.vrt") as source,
        rasterio.open(folder / "scenes/0.tif", "w", "GTiff", 48, 48, 3, source.crs, source.transform, "uint8") as scene,
    ):
        scene.write(source.read([1, 2, 3], window=((1500, 1548), (1400, 1448))))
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


def main():
    with tempfile.TemporaryDirectory() as folder:
        rows = (row(Path(folder)) for row in (resume_row, archive_row))
        table("Running again", ["", "In full, seconds", "Again", "Share"], rows)
