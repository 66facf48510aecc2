"""Ten times the pixels, twice the workers, and a graph for 100 gigapixels."""

import sys
import tempfile
from pathlib import Path

from benchmarks.common import table
from benchmarks.speed.commands import COMMANDS, warm_up
from benchmarks.speed.measuring import command_cost, wholescene_cost
from benchmarks.speed.scenes import flair_scene

GRAPH_SCRIPT = """
import sys, wholescene as ws
layer = ws.excess_green(ws.open_scene(sys.argv[1]))
assert len(layer.data.dask) > 23_000
"""


def growth_rows():
    for command in COMMANDS:
        small, large = (wholescene_cost(command, flair_scene(size), "--workers", 2) for size in (50, 500))
        cells = ((f"{a:.0f} → {b:.0f}", f"{b / a:.2f}") for a, b in zip(small, large, strict=True))
        yield f"`{command}`", *(cell for pair in cells for cell in pair)


def worker_rows():
    for command in COMMANDS:
        one, two = (wholescene_cost(command, flair_scene(50), "--workers", count).seconds for count in (1, 2))
        yield f"`{command}`", round(one, 1), round(two, 1), f"{one / two:.2f}"


def graph_row():
    bands = "".join(f'<VRTRasterBand dataType="Byte" band="{band}"/>' for band in (1, 2, 3))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "virtual.vrt"
        path.write_text(f'<VRTDataset rasterXSize="316228" rasterYSize="316228">{bands}</VRTDataset>')
        cost = command_cost(sys.executable, "-c", GRAPH_SCRIPT, path)
    return round(cost.seconds, 1), round(cost.megabytes)


def main():
    warm_up()
    table("The graphs of a 100-gigapixel scene and one layer, imports included", ["Seconds", "Peak MB"], [graph_row()])
    table("From 50 to 500 megapixels, two threads", ["", "Seconds", "Ratio", "Peak MB", "Ratio"], growth_rows())
    table("One worker against two, 50 megapixels", ["", "One", "Two", "Faster by"], worker_rows())
