import numpy as np
import shapely
from scipy.stats import spearmanr

import wholescene as ws
from benchmarks.buildings import Built
from benchmarks.common import table

SETS = {
    "flair, all ‡": ["flair"],
    "flair, east": ["flair-east"],
    "christchurch": ["christchurch-1", "christchurch-2", "christchurch-3"],
    "austin-winter": ["austin-winter"],
    "herault-mall": ["herault-mall"],
    "houston": ["houston"],
}


def scored(built, seeds, scene=None, **settings):
    """Score each outline against the building that its seed names, not the one that it fits best."""
    found = ws.table(ws.outline(built.open() if scene is None else scene, seeds, **settings), "outlines")
    rings = [shapely.get_rings(shapely.get_parts(shape)) for shape in found.geometry]
    corners = [np.sum(shapely.get_num_coordinates(each) - 1) for each in rings]
    return np.array([built.ious(found), found.confidence.fillna(0), corners])


def over(tiles, seeds_of, **settings):
    return np.hstack([scored(built, seeds_of(built), **settings) for built in tiles])


def seed_row(name, tiles):
    clicks, strokes = over(tiles, Built.clicks), over(tiles, Built.strokes)
    square = over(tiles, Built.strokes, square=True)
    corners = f"{np.median(strokes[2]):.0f} → {np.median(square[2]):.0f}"
    ranking = spearmanr(*clicks[:2]).statistic
    return name, clicks.shape[1], clicks[0].mean(), strokes[0].mean(), square[0].mean(), corners, ranking


def footprint_row(name, tiles):
    row = [name]
    for rough in (False, True):
        old = {built.name: built.old_footprints(rough=rough) for built in tiles}
        before = np.concatenate([built.ious(old[built.name]) for built in tiles])
        after = np.hstack([scored(built, old[built.name]) for built in tiles])
        row += [f"{before.mean():.2f} → {after[0].mean():.3f}", spearmanr(*after[:2]).statistic]
    return row


def main():
    sets = {name: list(map(Built, tiles)) for name, tiles in SETS.items()}
    table(
        "Outlines: mean IoU",
        ["", "Buildings", "Click", "Stroke", "Stroke, `--square`", "Median corners", "Ranking of clicks"],
        (seed_row(*each) for each in sets.items()),
    )
    table(
        "Footprints: mean IoU before and after",
        ["", "Shifted", "Ranking", "Rough and shifted", "Ranking"],
        (footprint_row(*each) for each in sets.items()),
    )
