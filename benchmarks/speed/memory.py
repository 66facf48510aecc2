"""A quick check that memory stays flat, for each release."""

import sys

from benchmarks.common import table
from benchmarks.speed.measuring import wholescene_cost
from benchmarks.speed.scenes import flair_scene

MEGAPIXELS = 50, 500
MAX_GROWTH = 1.35
"""A tenth above the target, since a peak varies that much between runs."""


def main():
    wholescene_cost("cover", flair_scene(5))
    small, large = (wholescene_cost("cover", flair_scene(size), "--workers", 2).megabytes for size in MEGAPIXELS)
    columns = [*(f"{size} megapixels" for size in MEGAPIXELS), "Ratio"]
    table("Peak MB of `cover`", columns, [(round(small), round(large), f"{large / small:.2f}")])
    if large > MAX_GROWTH * small:
        sys.exit("Memory grows with the scene.")
