"""Change: new buildings that people labelled, flights of mostly unchanged ground, and objects that are painted out."""

import numpy as np
import rasterio
from scipy import ndimage

import wholescene as ws
from benchmarks.common import table
from labelled.catalogue import DATA

PAINTED = ("houston", "herault-mall", "herault-industry")
CROWNS = 6


def read(path):
    with rasterio.open(path) as file:
        return file.read(), file.res[0]


def new_buildings():
    totals = np.zeros(2)
    for folder in sorted(DATA.glob("world/change/*")):
        result = ws.change(folder / "before.tif", folder / "after.tif")
        marked, truth = np.isin(result.buildings_change, (1, 2)), read(folder / "building_change.tif")[0][0] == 1
        totals += (own := np.array([2 * (marked & truth).sum(), marked.sum() + truth.sum()]))
        yield folder.name, own[0] / own[1], f"{result.attrs['fitted']['shift_m']:.1f}"
    yield "all pixels", totals[0] / totals[1], ""


def flights():
    names, shares = ("trees", "buildings", "vegetation", "water"), []
    for place in sorted(DATA.glob("world/years/*")):
        result = ws.change(place / "2018.tif", place / "2020.tif")
        shares.append([100 * np.isin(result[f"{name}_change"], (1, 2)).mean() for name in names])
    for name, own in zip(names, np.transpose(shares), strict=True):
        yield name, *(f"{value:.2f}" for value in (np.median(own), own.mean(), np.percentile(own, 90)))


def objects(mask, metres, smallest, largest, count, draw):
    """Choose whole, free-standing objects of the labels."""
    labels, number = ndimage.label(mask)
    areas = np.bincount(labels.ravel())[1:] * metres**2
    inner = np.setdiff1d(np.arange(number) + 1, [*labels[[0, -1]].flat, *labels[:, [0, -1]].flat])
    fitting = [each for each in inner if smallest < areas[each - 1] < largest]
    return [labels == each for each in draw.permutation(fitting)[:count]]


def painted_out(name):
    """Cover some crowns with grass and one roof with paving, and then change the camera."""
    draw, folder = np.random.default_rng(0), DATA / "scenes" / name
    (pixels, metres), (trees, buildings, plants) = (
        read(folder / "scene.tif"),
        (read(folder / f"{each}.tif")[0][0] == 1 for each in ("tree", "building", "vegetation")),
    )
    before, light = pixels[:3], pixels[:3].mean(axis=0)
    removed = [("trees", each) for each in objects(trees, metres, 40, 300, CROWNS, draw)]
    removed += [("buildings", each) for each in objects(buildings, metres, 80, 1500, 1, draw)]
    grounds, after = {"trees": plants & ~trees, "buildings": ~plants & ~buildings}, before.astype(float)
    for kind, shape in removed:
        colour = np.median(before[:, grounds[kind] & (light > np.median(light[grounds[kind]]))], axis=1)
        cover = ndimage.binary_dilation(shape, iterations=round(1 / metres))
        after[:, cover] = colour[:, None] + draw.normal(0, 3, cover.sum())
    after = 255 * (after.clip(0, 255) / 255) ** 1.2 * np.reshape([1.08, 1.0, 0.92], (3, 1, 1))
    early, late = np.s_[..., :-3, :-3], np.s_[..., 3:, 3:]
    dates = before[early], after[late].clip(0, 255).round().astype(np.uint8)
    result = ws.change(*(ws.open_scene(each, pixel_size=metres) for each in dates))
    codes = {kind: result[f"{kind}_change"].values for kind in grounds}
    found = sum(np.mean(codes[kind][shape[late]] == 2) > 0.3 for kind, shape in removed)
    errors = [
        np.mean(own == 1) - np.mean(own == 2) + sum(shape[late].mean() for other, shape in removed if other == kind)
        for kind, own in codes.items()
    ]
    shifts = f"{result.attrs['fitted']['shift_m']:.2f} ({3 * 2**0.5 * metres:.2f})"
    return name, f"{found} of {len(removed)}", *(f"{100 * each:+.2f}" for each in errors), shifts


def main():
    table("Changed buildings", ["Pair", "Pixel F1", "Shift removed, m"], new_buildings())
    table("Marked as changed from 2018 to 2020, % of a place †", ["", "Median", "Mean", "90th percentile"], flights())
    header = ["Scene", "Found", "Error of net trees, points", "Of net buildings", "Shift, m (true)"]
    table("Objects painted out, under another gamma, colour balance and shift", header, map(painted_out, PAINTED))
