"""`outline` without seeds: buildings of 40 m² or more, matched at an IoU of a half."""

import numpy as np
import shapely

import wholescene as ws
from benchmarks.buildings import MIN_SQUARE_METRES, Built
from benchmarks.common import table

SETS = {
    "christchurch": ["christchurch-1", "christchurch-2", "christchurch-3"],
    "austin-winter": ["austin-winter"],
    "herault-mall": ["herault-mall"],
    "houston": ["houston"],
}


def matches(built, **settings):
    """Return the best IoU of each large outline, and of each large building, with any on the other side."""
    found = ws.table(ws.outline(built.open(), **settings), "outlines").geometry.to_numpy()
    real = built.buildings.geometry.to_numpy()
    best = []
    for shapes, others in ((found, real), (real, found)):
        shapes = shapes[shapely.area(shapes) >= MIN_SQUARE_METRES]
        own, other = shapely.STRtree(others).query(shapes, predicate="intersects")
        shared = shapely.area(shapely.intersection(shapes[own], others[other]))
        best.append(np.zeros(len(shapes)))
        np.maximum.at(best[-1], own, shared / (shapely.area(shapes[own]) + shapely.area(others[other]) - shared))
    return best


def row(name, tiles):
    cells = []
    for square in (False, True):
        found, real = map(np.concatenate, zip(*(matches(Built(tile), square=square) for tile in tiles), strict=True))
        precision, recall = np.mean(found >= 0.5), np.mean(real >= 0.5)
        cells += [precision, recall] * (not square) + [
            2 * precision * recall / (precision + recall),
            real[real >= 0.5].mean(),
        ]
    return name, len(real), *cells


def main():
    header = ["", "Buildings", "Precision", "Recall", "F1", "IoU of matches", "F1, `--square`", "IoU, `--square`"]
    table("Every building, without seeds", header, (row(*each) for each in SETS.items()))
