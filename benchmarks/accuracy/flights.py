"""How far a place's shares move between three flights, over ground that mostly stayed as it was."""

import numpy as np

import wholescene as ws
from benchmarks.common import table
from labelled.catalogue import DATA

CLASSES = ("vegetation", "trees", "buildings")


def shares(path):
    result = ws.cover(path)[list(CLASSES)].compute()
    return [100 * float((result[name] == 1).mean()) for name in CLASSES]


def main():
    places = sorted(DATA.glob("world/years/*"))
    ranges = np.ptp([[shares(path) for path in sorted(place.glob("????.tif"))] for place in places], axis=1)
    rows = (
        (name, *(f"{value:.1f}" for value in (own.mean(), *np.percentile(own, [50, 90]))))
        for name, own in zip(CLASSES, ranges.T, strict=True)
    )
    table(
        f"The range of a share in points, over {len(places)} places †", ["", "Mean", "Median", "90th percentile"], rows
    )
