"""Whole commands against the cost of copying the scene."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.common import table
from benchmarks.speed.measuring import NOT_RUN, command_cost, wholescene_cost
from benchmarks.speed.scenes import flair_scene

COMMANDS = ("cover", "segment", "shadows", "building-shadows")
MASKS_ALONE = "cover --layers vegetation,shadow,water,trees,buildings --formats cog"
ROUNDS = 3


def baseline_seconds(scene):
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
    """Give the medians of several rounds. Each has its own baseline, since a machine's speed drifts."""
    units, costs = [], {command: [] for command in (COMMANDS[0], MASKS_ALONE, *COMMANDS[1:])}
    for _ in range(ROUNDS):
        units.append(baseline_seconds(scene))
        for command, own in costs.items():
            own.append(wholescene_cost(*command.split(), scene, "--workers", 2))
    yield "`gdal_translate`", NOT_RUN if None in units else f"{median(units):.1f}", "", "", ""
    for command, own in costs.items():
        times = NOT_RUN, ""
        if None not in units:
            ratios = [cost.seconds / unit for cost, unit in zip(own, units, strict=True)]
            times = f"{median(ratios):.1f}", f"{min(ratios):.1f} to {max(ratios):.1f}"
        seconds, megabytes = map(median, zip(*own, strict=True))
        yield f"`{command}`", f"{seconds:.1f}", *times, round(megabytes)


def help_seconds():
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "wholescene", "--help"], check=True, capture_output=True)
    return time.perf_counter() - started


def main():
    warm_up()
    columns = ["", "Seconds", "Ratio to the baseline", "Range", "Peak MB"]
    table("100 megapixels on two cores", columns, rows(flair_scene(100)))
    print(f"\n`wholescene --help` takes {min(help_seconds() for _ in range(3)):.2f} s.")
