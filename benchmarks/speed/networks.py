"""`cover` with each network, against the cost of copying the scene. It is one round, so the ratios are rough."""

from benchmarks.common import table
from benchmarks.speed.commands import baseline_seconds
from benchmarks.speed.measuring import NOT_RUN, wholescene_cost
from benchmarks.speed.scenes import flair_scene

CASES = (("default", 100, 0.2), ("default", 25, 0.6), ("large", 25, 0.2))


def row(network, megapixels, metres):
    scene = flair_scene(megapixels)
    unit = baseline_seconds(scene)
    seconds, megabytes = wholescene_cost("cover", scene, "--workers", 2, "--network", network, "--pixel-size", metres)
    times = NOT_RUN if unit is None else f"{seconds / unit:.1f}"
    per_area = f"{seconds / (megapixels * metres**2):.1f}"
    return network, f"{megapixels} at {metres} m", f"{seconds:.1f}", times, per_area, round(megabytes)


def main():
    wholescene_cost("cover", flair_scene(5))
    header = ["Network", "Megapixels", "Seconds", "Ratio to the baseline", "Seconds per km²", "Peak MB"]
    table("`cover` on two threads", header, (row(*case) for case in CASES))
