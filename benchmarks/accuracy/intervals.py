"""How often `estimate`'s intervals hold the truth when the labels answer the points, and how wide they are."""

import numpy as np
import rasterio

import wholescene as ws
from benchmarks.common import table
from labelled.catalogue import DATA
from wholescene.runs.areas.answers import AnsweredPoints
from wholescene.runs.areas.estimation import estimate_from
from wholescene.runs.areas.opening import open_maps
from wholescene.runs.areas.sampling import draw_points
from wholescene.runs.areas.strata import Stratified

SCENES = ("scenes/houston", "scenes/herault-mall", *(f"world/scoring/{name}" for name in ("chicago", "koeln", "paris")))
LAYERS = {"trees": "tree", "vegetation": "vegetation", "buildings": "building"}
SAMPLES, POINTS = 200, 300


def row(scene, result, layer):
    with rasterio.open(DATA / scene / f"{LAYERS[layer]}.tif") as file:
        truth, to_pixels = file.read(1), ~file.transform
    known = result[[layer, f"{layer}_score"]].copy(deep=True)
    known[layer].values[truth == 255] = 255
    # The strata are counted once, for all samples.
    found, share, ends = Stratified.of(open_maps(known), layer, None), np.mean(truth[truth != 255]), []
    for seed in range(SAMPLES):
        points = draw_points(found, POINTS, seed)
        columns, rows = (np.floor(each).astype(int) for each in to_pixels * (points.x.values, points.y.values))
        figures = estimate_from(found, AnsweredPoints.read(points.assign(reference=truth[rows, columns])))
        ends.append((figures["share_low"], figures["share_high"]))
    low, high = np.transpose(ends)
    unstratified = 2 * 1.96 * np.sqrt(share * (1 - share) / POINTS)
    held, width = np.mean((low <= share) & (share <= high)), np.mean(high - low)
    shares = (f"{100 * each:.1f}" for each in (share, figures["map_share"], width / 2, held))
    return scene.rpartition("/")[2], layer, *shares, f"{width / unstratified:.2f}"


def rows():
    for scene in SCENES:
        result = ws.cover(DATA / scene / "scene.tif").compute()
        yield from (row(scene, result, layer) for layer in LAYERS)


def main():
    header = ["Scene", "Layer", "True %", "Map's %", "± points", "Held, %", "Width against unstratified"]
    table(f"{SAMPLES} samples of {POINTS} points", header, rows())
