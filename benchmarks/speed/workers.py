"""One single-threaded worker process against two, on a Dask cluster that the command starts."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import wholescene as ws
from benchmarks.common import table
from benchmarks.speed.commands import warm_up
from benchmarks.speed.measuring import seconds_on_one_core, wholescene_cost
from benchmarks.speed.scaling import arguments
from benchmarks.speed.scenes import flair_scene
from wholescene.chunked.scheduling.tasks import serially

CLUSTER = Path(__file__).parents[2] / "cluster_configs" / "laptop.yaml"
# Sizes at which one worker takes over a minute, beside which the start of the cluster counts little.
MEGAPIXELS = {"cover": 500, "segment": 200, "shadows": 200, "building-shadows": 200, "outline": 200, "targets": 500}


def rows():
    for command, megapixels in MEGAPIXELS.items():
        one, two = (
            wholescene_cost(*arguments(command, megapixels), "--cluster", CLUSTER, "--workers", count)
            for count in (1, 2)
        )
        speed_up = f"{one.seconds / two.seconds:.2f}×"
        if command == "cover":
            threads = wholescene_cost(*arguments(command, megapixels), "--workers", 2).seconds
            print(f"Two workers take {two.seconds / threads:.2f} times as long as two threads.", file=sys.stderr)
        yield f"`{command}`", megapixels, round(one.seconds), round(two.seconds), speed_up, round(two.megabytes)


def timed_segmentation(_):
    with serially():
        return seconds_on_one_core(lambda: ws.segment(flair_scene(5)), 2)


def machine_speed_up():
    """Return what the second core gives two processes that share nothing."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        together = max(pool.map(timed_segmentation, range(2)))
        return 2 * pool.submit(timed_segmentation, 0).result() / together


def main():
    warm_up()
    print(f"\nTwo independent processes do {machine_speed_up():.2f} times the work of one.")
    table("Whole commands", ["", "Megapixels", "One worker", "Two", "Faster by", "Peak MB of all with two"], rows())
