"""The open imagery of many countries, in groups, with the labels that it has or that rules give with confidence."""

import cv2
import numpy as np
import rasterio

from labelled.catalogue import DATA
from training import sources
from training.sources import BUILDING, TREES, VEGETATION, WATER, dilated, pack, read

WORLD = DATA / "world"
_UNLABELLED_METRES = {"estonia": 0.2, "japan": 0.2, "nepal": 0.27, "usgs": 0.3}
_UNBUILT = "agricultural beach chaparral forest golfcourse harbor river runway"
_RULED_OUT = {
    WATER: "agricultural airplane baseballdiamond buildings chaparral forest freeway golfcourse intersection "
    "overpass parkinglot runway",
    BUILDING: f"{_UNBUILT} freeway overpass parkinglot",
    TREES: "airplane beach harbor runway",
    VEGETATION: "beach harbor",
}
"""The kinds of USGS tile that hold next to none of a class."""


def _source(name, pixel_size, bands, truths):
    return pack(name, pixel_size, bands, truths, np.zeros(bands.shape[:2]), 180)


def ndvi(bands):
    red, nir = (cv2.GaussianBlur(bands[..., index].astype(np.float32), (0, 0), 0.7) for index in (0, 3))
    return (nir - red) / (nir + red + 1)


def kind_of(name):
    """Return what a USGS tile shows, or else something that is no such kind."""
    return name.removeprefix("usgs-").rstrip("0123456789")


def _without_collar(cover):
    """Return the part of a tile that is labelled throughout."""
    top, left, bottom, right = 0, 0, *cover.shape
    while max(shares := [np.mean(cover[side] == 0) for side in _sides(top, left, bottom, right)]) > 0.01:
        side = np.argmax(shares)
        top, left, bottom, right = top + (side == 0), left + (side == 1), bottom - (side == 2), right - (side == 3)
    return np.s_[top:bottom, left:right]


def _sides(top, left, bottom, right):
    return np.s_[top, left:right], np.s_[top:bottom, left], np.s_[bottom - 1, left:right], np.s_[top:bottom, right - 1]


def open_earth_map():
    for path in sorted(WORLD.glob("open/*/landcover.tif")):
        with rasterio.open(path) as file:
            cover, metres = file.read(1), file.res[0]
        part = _without_collar(cover)
        cover, bands = cover[part], read(path.with_name("scene.tif"))[part]
        known, is_green = cover > 0, bands[..., 1] > 1.08 * bands[..., [0, 2]].max(axis=2)
        truths = {
            VEGETATION: (np.isin(cover, (2, 5, 7)), known & ((cover != 7) | is_green)),
            WATER: (cover == 6, known),
            TREES: (cover == 5, known),
            BUILDING: (cover == 8, known),
        }
        yield _source(path.parent.name, metres, bands, truths)


def dubai():
    for folder in sorted(WORLD.glob("open/dubai-*")):
        water = read(folder / "water.tif")[..., 0]
        # The labels are coarse, and leave out pools.
        wet, dry = ~dilated(water != 1, 3), ~dilated(water != 0, 3)
        bands = read(folder / "scene.tif")
        dry &= ~dilated((bands[..., 2] > 1.3 * bands[..., 0]) & (bands[..., 1] > 110), 1)
        truths = {WATER: (wet, wet | dry)} | dict.fromkeys((VEGETATION, TREES, BUILDING), (False, wet))
        yield _source(folder.name, 0.75, bands, truths)


def herault():
    for path in sorted(WORLD.glob("herault/???.tif")):
        bands, cover = read(path), read(path.with_stem(f"{path.stem}_landcover"))[..., 0]
        greenness, is_field, known = ndvi(bands), np.isin(cover, (9, 11, 12)), (cover > 0) & (cover < 14)
        is_confident = ~is_field | (greenness > 0.15) | (greenness < -0.08)
        truths = {
            VEGETATION: (
                np.where(is_field, greenness > 0, np.isin(cover, (6, 7, 8, 10))),
                0.6 * (known & is_confident),
            ),
            WATER: (np.isin(cover, (5, 13)), known),
            # Woods are drawn as wholes, with their gaps, and tall brush is canopy from above.
            TREES: (np.isin(cover, (6, 7)), known * np.where(cover == 8, 0.15, 0.6)),
            BUILDING: (cover == 1, known),
        }
        yield _source(f"herault-{path.stem}", 0.4, bands, truths)


def unlabelled(name):
    for path in sorted(WORLD.glob(f"unlabelled/{name}/*.jpg")):
        kind, bands = kind_of(path.stem), read(path)
        truths = {label: (False, 0.5) for label, kinds in _RULED_OUT.items() if kind in kinds.split()}
        if kind == "forest":
            truths |= {VEGETATION: (True, 0.5), TREES: (True, 0.15)}
        if kind == "tenniscourt":
            truths[BUILDING] = False, dilated(~dilated(bands[..., 1] < 1.03 * bands[..., 0], 2), 5)
        yield _source(f"{name}-{path.stem}", _UNLABELLED_METRES[name], bands, truths)


def years():
    for path in sorted(WORLD.glob("years/*/????.tif")):
        bands, trunks = read(path), np.zeros((256, 256), bool)
        points = path.with_name(f"{path.stem}_trees.csv")
        for line in points.read_text().split()[1:] if points.exists() else ():
            column, row = np.clip(np.array(line.split(","), float), 0, 255).astype(int)
            trunks[row, column] = True
        greenness, (red, _, blue, _) = ndvi(bands), bands.astype(np.float32).transpose(2, 0, 1)
        is_lit = sources.relative_lightness(*[sources.lightness(bands)] * 2) > 0.3
        crown, leafy = dilated(trunks, 2) & (greenness > 0.05), (greenness > 0.25) & is_lit
        # Dry grass has no NDVI to speak of either, but is brown.
        paved, pool = (greenness < 0) & is_lit & (red < 1.1 * blue), sources.pools(bands)
        truths = {
            VEGETATION: (leafy | crown, 0.5 * (leafy | crown | paved)),
            WATER: (pool, np.maximum(pool, 0.5 * (leafy | crown))),
            TREES: (crown, crown + 0.3 * paved),
            BUILDING: (False, 0.3 * (leafy | crown)),
        }
        yield _source(f"years-{path.parent.name}-{path.stem}", 0.6, bands, truths)


GROUPS = {
    "world": open_earth_map,
    "towns": lambda: [sources.flair(), *sources.french_scenes("herault")],
    "france": lambda: sources.french_scenes("france"),
    "herault": herault,
    "dubai": dubai,
    "usgs": lambda: unlabelled("usgs"),
    "estonia": lambda: unlabelled("estonia"),
    "japan": lambda: unlabelled("japan"),
    "nepal": lambda: unlabelled("nepal"),
    "years": years,
}
