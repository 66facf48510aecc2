"""Whole commands against the cost of copying the scene."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import table
from benchmarks.speed.measuring import NOT_RUN, command_cost, wholescene_cost
from benchmarks.speed.scenes import flair_scene

COMMANDS = ("cover", "segment", "shadows", "building-shadows")


def yardstick(scene):
    if not shutil.which("gdal_translate"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        options = ["-of", "COG", "-co", "COMPRESS=DEFLATE", "-co", "NUM_THREADS=2"]
        return command_cost("gdal_translate", *options, scene, Path(folder) / "copy.tif").seconds


def warm_up():
    """Compile the kernels, so that no timing includes that."""
    for command in COMMANDS:
        wholescene_cost(command, flair_scene(5))


def rows(scene):
    unit = yardstick(scene)
    yield "`gdal_translate`", NOT_RUN if unit is None else round(unit, 1), "", ""
    for command in COMMANDS:
        cost = wholescene_cost(command, scene, "--workers", 2)
        yield (
            f"`{command}`",
            round(cost.seconds, 1),
            NOT_RUN if unit is None else f"{cost.seconds / unit:.1f}",
            round(cost.megabytes),
        )


def help_seconds():
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "wholescene", "--help"], check=True, capture_output=True)
    return time.perf_counter() - started


def main():
    warm_up()
    table("100 megapixels on two cores", ["", "Seconds", "Times the yardstick", "Peak MB"], rows(flair_scene(100)))
    print(f"\n`wholescene --help` takes {min(help_seconds() for _ in range(3)):.2f} s.")
