import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import rasterio

import wholescene as ws
from benchmarks.common import table
from benchmarks.speed.measuring import NOT_RUN, command_cost, speed_up
from benchmarks.speed.scenes import flair_scene
from labelled.catalogue import FLAIR, FLAIR_BANDS
from wholescene.chunked.seams.merging import TILE
from wholescene.chunked.window import CELL
from wholescene.evaluation.segments import best_union_iou

SIDE = 2048
GRASS_SCRIPT = """
r.in.gdal -o input="$1" output=image --quiet
g.region raster=$(g.list raster | head -n 1)
start=$(date +%s.%N)
i.segment group=image output=segments threshold=0.05 minsize=20 memory=4000 --quiet
echo "$start $(date +%s.%N)" > "$2.seconds"
r.out.gdal -c input=segments output="$2" type=Int32 --quiet
"""


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read(1, window=((0, SIDE), (0, SIDE)))


def grass(image, folder):
    if not shutil.which("grass"):
        return None
    (folder / "script.sh").write_text(GRASS_SCRIPT)
    command_cost("grass", "--tmp-location", "XY", "--exec", "bash", folder / "script.sh", image, folder / "grass.tif")
    start, stop = map(float, (folder / "grass.tif.seconds").read_text().split())
    return stop - start, read(folder / "grass.tif")


def orfeo(image, folder):
    if not shutil.which("otbcli_LargeScaleMeanShift"):
        return None
    options = [
        "-spatialr",
        5,
        "-ranger",
        15,
        "-minsize",
        50,
        "-mode",
        "raster",
        "-mode.raster.out",
        folder / "orfeo.tif",
        "uint32",
    ]
    return command_cost("otbcli_LargeScaleMeanShift", "-in", image, *options).seconds, read(folder / "orfeo.tif")


def ours(image, **settings):
    started = time.perf_counter()
    labels = ws.segment(image, **settings).segments.values
    return time.perf_counter() - started, labels


def at_count(image, count, name, value, power, **settings):
    """Adjust one setting until the segments are as many as the peer's."""
    for _ in range(5):
        found = ours(image, **{name: value}, **settings)
        ratio = found[1].max() / count
        if abs(ratio - 1) < 0.02:
            break
        value = type(value)(value * ratio**power)
    return found


def comparison_rows(folder):
    buildings = read(FLAIR / "landcover.tif") == 1

    def row(name, found, peer=None):
        if found is None:
            return name, *[NOT_RUN] * 4
        return (
            name,
            round(found[0], 1),
            len(np.unique(found[1])),
            best_union_iou(found[1], buildings),
            speed_up(peer[0], found[0]) if peer else "",
        )

    four, three = (flair_scene(SIDE**2 / 1e6, bands) for bands in (4, 3))
    for method in ("multiresolution", "mean-shift"):
        ours(three, method=method)
    peer = grass(four, folder)
    yield row("GRASS `i.segment`", peer)
    yield row(
        "Multiresolution", at_count(four, len(np.unique(peer[1])), "scale", 40.0, 0.6) if peer else ours(four), peer
    )
    peer = orfeo(three, folder)
    yield row("Orfeo ToolBox `LargeScaleMeanShift`", peer)
    yield row("Mean shift, the same settings", ours(three, method="mean-shift", range_radius=15, min_size=50), peer)
    if peer:
        yield row(
            "Mean shift, the same count",
            at_count(three, len(np.unique(peer[1])), "min_size", 50, 1.1, method="mean-shift", range_radius=15),
            peer,
        )


def seam_ratio(method):
    cell = TILE if method == "multiresolution" else CELL
    labels = ws.segment(
        ws.open_scene(FLAIR / "mosaic.vrt", bands=FLAIR_BANDS["RGB + NIR"]), method=method
    ).segments.values
    rows, columns = (np.arange(cell, size, cell) for size in labels.shape)

    def cuts(shift):
        return np.sum(labels[rows + shift] != labels[rows + shift - 1]) + np.sum(
            labels[:, columns + shift] != labels[:, columns + shift - 1]
        )

    return float(cuts(0) / np.mean([cuts(shift) for shift in (-2, -1, 1, 2)]))


def main():
    with tempfile.TemporaryDirectory() as folder:
        header = ["", "Seconds", "Segments", "Best building IoU", "Faster by"]
        table(f"Segmenting {SIDE}² pixels of flair on two cores", header, comparison_rows(Path(folder)))
    methods = ("multiresolution", "mean-shift", "watershed")
    table("Boundaries on the working grid's lines, against the lines beside them", methods, [map(seam_ratio, methods)])
