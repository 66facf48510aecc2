"""One single-threaded worker process against two, on a Dask cluster that the command starts."""

from pathlib import Path

from benchmarks.common import table
from benchmarks.speed.commands import warm_up
from benchmarks.speed.measuring import wholescene_cost
from benchmarks.speed.scaling import arguments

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
        yield f"`{command}`", megapixels, round(one.seconds), round(two.seconds), speed_up, round(two.megabytes)


def main():
    warm_up()
    table("Whole commands", ["", "Megapixels", "One worker", "Two", "Faster by", "Peak MB of all with two"], rows())
