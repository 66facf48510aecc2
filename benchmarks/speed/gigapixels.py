"""Gigapixel runs, a stage of 100 gigapixels, and what they suggest for clusters that are not at hand."""

import json
import math
import statistics
import sys
import tempfile
import time
from itertools import groupby
from pathlib import Path

from distributed import Client

from benchmarks.common import table
from benchmarks.speed.commands import warm_up
from benchmarks.speed.measuring import command_cost, wholescene_cost
from benchmarks.speed.outlines import city_seeds
from benchmarks.speed.scenes import flair_scene
from wholescene.chunked.scheduling.tasks import FAN_IN, MAX_TASKS, run_tasks, task_count
from wholescene.chunked.window import cells

MEGAPIXELS = {"cover": 4000, "segment": 1000, "shadows": 1000, "building-shadows": 1000}
IMAGINED_MEGAPIXELS = 100_000
# A reduction also has its tree of merges, and a task to signal each of the lowest.
WITH_MERGES = 1 + 1 / (FAN_IN - 1) + 1 / FAN_IN
# They look at a sample of one size, or list the same folders, in any scene.
SAMPLING = (
    "checking_the_bands",
    "calibrating",
    "sampling_features",
    "finding_the_sun",
    "measuring_contrast",
    "drawing_details",
    "listing_files",
)

STAGE_SCRIPT = """
import sys, dask, dask.order, wholescene as ws
from wholescene.chunked.persistence.checkpoints import checkpoint
from wholescene.io.scene import Scene

def stop_before_the_work(graph, keys, **options):
    sys.exit(len(dask.order.order(graph)) < 1024)

with dask.config.set(scheduler=stop_before_the_work):
    checkpoint("Storing", Scene.of(ws.open_scene(sys.argv[1])).pixels)
sys.exit("No graph was built.")
"""


def stage_row():
    bands = "".join(f'<VRTRasterBand dataType="Byte" band="{band}"/>' for band in (1, 2, 3))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "virtual.vrt"
        path.write_text(f'<VRTDataset rasterXSize="316228" rasterYSize="316228">{bands}</VRTDataset>')
        cost = command_cost(sys.executable, "-c", STAGE_SCRIPT, path)
    return f"{cost.seconds:.1f}", round(cost.megabytes)


def idle(reader, window):
    return None


def seconds_per_task():
    """Time tasks that do nothing. The client, scheduler and workers share the cores, so this errs on the slow side."""
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        run_tasks("Warming up", idle, cells((10, 10), 1))
        started = time.perf_counter()
        for _ in range(10):
            run_tasks("Idling", idle, range(MAX_TASKS))
        return (time.perf_counter() - started) / (10 * MAX_TASKS)


class Probed:
    """One run on two threads. Steps that join seams are told by their names."""

    def __init__(self, command, megapixels):
        with tempfile.TemporaryDirectory() as folder:
            record, options = Path(folder) / "stages.json", ["-o", Path(folder) / "out", "--workers", 2]
            probe = [sys.executable, "-m", "benchmarks.speed.probe", record]
            self.cost = command_cost(*probe, command, flair_scene(megapixels), *options)
            stages, after_imports = json.loads(record.read_text()).values()
        seams = [stage for stage in stages if "seams" in stage["name"]]
        self.steps = list(steps_of(stages))
        self.work = sum(sum(stage["tasks"]) for stage in stages)
        self.imports = self.cost.seconds - after_imports
        self.client = after_imports - sum(stage["seconds"] for stage in stages)
        self.seam_path = sum(max(stage["tasks"]) for stage in seams)
        self.seam_bytes = sum(stage["reads"] for stage in seams)


def steps_of(stages):
    """Yield each step's name and tasks, and whether it merges. A long reduction runs as several stages."""
    for (name, merged), group in groupby(stages, lambda stage: (stage["name"].rpartition("-")[0], stage["merged"])):
        counts = [len(stage["tasks"]) for stage in group]
        yield from ((name, count, merged) for count in ([sum(counts)] if merged else counts))


def estimated_minutes(run, start_up, growth, per_task, cores):
    """Tasks take as long as the cores or the scheduler need. The client and the seams' longest path add to that."""
    count = 0
    for name, tasks, merged in run.steps:
        items = tasks if name in SAMPLING else round(tasks * growth)
        count += task_count(items, cores, merged=merged) * (WITH_MERGES if merged else 1)
    tasks = max(run.work * growth / cores, count * per_task)
    return (
        tasks + run.imports + start_up + max(run.client - start_up, 0) * growth + run.seam_path * math.sqrt(growth)
    ) / 60


def run_rows(per_task):
    for command, megapixels in MEGAPIXELS.items():
        start_up = statistics.median(Probed(command, 5).client for _ in range(3))
        run = Probed(command, megapixels)
        gigapixels, growth = megapixels / 1000, IMAGINED_MEGAPIXELS / megapixels
        minutes = [estimated_minutes(run, start_up, growth, per_task, cores) for cores in (100, 1000)]
        yield (
            f"`{command}`",
            f"{gigapixels:g}",
            *map(round, run.cost),
            round(run.work / gigapixels),
            f"{max(run.client - start_up, 0) / run.work:.2%}",
            f"{run.seam_path:.1f}",
            round(run.seam_bytes / 1e6 / gigapixels),
            *(f"{each:.1f}" for each in minutes),
            f"{minutes[0] / minutes[1]:.1f}×",
        )


def outline_row():
    cost = wholescene_cost("outline", flair_scene(1000), "--seeds", city_seeds(1000, 2000), "--workers", 2)
    return [round(value) for value in cost]


def main():
    warm_up()
    table("A stage's graph for 100 gigapixels, imports and ordering included", ["Seconds", "Peak MB"], [stage_row()])
    per_task = seconds_per_task()
    print(f"\nA cluster's scheduler and client take {per_task * 1e3:.1f} ms for a task.")
    measured = ["Gigapixels", "Seconds", "Peak MB", "Task seconds/Gpx", "Client's share"]
    seams = ["Longest path through the seams, seconds", "Seam MB/Gpx"]
    estimates = ["Estimate for 100 Gpx on 100 cores, minutes", "On 1,000", "Faster by"]
    table("Gigapixel runs on two threads", ["", *measured, *seams, *estimates], run_rows(per_task))
    table("`outline`: 2,000 seeds on a gigapixel", ["Seconds", "Peak MB"], [outline_row()])
