"""The open imagery, with its labels. Nothing else may be trained on.

Land cover in France is IGN's. Shadows everywhere, and all of NAIP's labels, are model-labelled by the rules here,
which mark only confident pixels and leave the rest unknown.
"""

from dataclasses import dataclass
from itertools import groupby

import cv2
import numpy as np
import rasterio

from labelled.catalogue import DATA, HELD_OUT
from training.casting import cast, fit_sun

LABELS = ("vegetation", "shadow", "water", "trees", "buildings", "cloud", "core")
VEGETATION, SHADOW, WATER, TREES, BUILDING, CLOUD, CORE = range(len(LABELS))
BORDER_METRES = 0.9
"""A building's core is what lies further than this from its edge, so the cores of neighbours do not touch."""
METRES_PER_HEIGHT_STEP = 0.2
NAIP_WITH_PONDS = ("claremont_2018_8", "palm_springs_2020_75")


@dataclass
class Source:
    """All arrays are (y, x, plane) in 8 bits. `shape` holds heights and roofs' numbers.

    `known` weighs each label, and `labels` are multiplied by it, so that both can be resampled.
    """

    name: str
    pixel_size: float
    bands: np.ndarray
    labels: np.ndarray
    known: np.ndarray
    shape: np.ndarray
    has_nir: bool
    sun_azimuth: float
    features: np.ndarray | None = None
    """The backbone's, as floats on a coarser grid over the same ground."""

    def halved(self):
        size = [side // 2 for side in self.bands.shape[1::-1]]
        even = np.s_[: 2 * size[1], : 2 * size[0]]
        arrays = (resized(each[even], (size[1], size[0])) for each in (self.bands, self.labels, self.known))
        shape = np.ascontiguousarray(self.shape[::2, ::2][: size[1], : size[0]])
        return Source(self.name, 2 * self.pixel_size, *arrays, shape, self.has_nir, self.sun_azimuth, self.features)


def resized(array, shape):
    """Resample (y, x, plane), by area where it shrinks."""
    method = cv2.INTER_AREA if shape[0] < len(array) else cv2.INTER_CUBIC
    parts = [
        cv2.resize(array[..., at : at + 4], shape[::-1], interpolation=method) for at in range(0, array.shape[2], 4)
    ]
    return np.dstack(parts)


def read(path):
    with rasterio.open(path) as file:
        return np.ascontiguousarray(file.read().transpose(1, 2, 0))


def dilated(mask, radius):
    return cv2.dilate(mask.astype(np.uint8), cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2)) > 0


def lightness(bands):
    """Red, green and NIR together: dark foliage is bright in the last, and so is no shadow."""
    return bands[..., [0, 1, 3]].mean(axis=2, dtype=np.float32) if bands.shape[2] > 3 else bands[..., :2].mean(axis=2)


def relative_lightness(light, sample):
    """Scale lightness from the darkest shadow, at 0, to ordinary sunlit ground, at 1."""
    floor, lit = np.percentile(sample, [0.3, 75])
    return (light - floor) / max(lit - floor, 70)


def pack(name, pixel_size, bands, truths, heights, sun_azimuth):
    """`truths` gives each label's values and how well they are known, from 0 to 1."""
    planes = np.zeros((2, *bands.shape[:2], len(LABELS)), np.uint8)
    planes[1, ..., CLOUD] = 255
    for index, pair in truths.items():
        for plane, values in zip(planes, pair, strict=True):
            plane[..., index] = np.rint(255 * np.asarray(values, np.float32))
    inside = cv2.distanceTransform((planes[0, ..., BUILDING] > 127).astype(np.uint8), cv2.DIST_L2, 5)
    planes[0, ..., CORE] = 255 * np.clip(inside - BORDER_METRES / pixel_size, 0, 1)
    planes[1, ..., CORE] = planes[1, ..., BUILDING]
    planes[0] = planes[0].astype(np.uint16) * planes[1] // 255
    roofs = cv2.connectedComponents((planes[0, ..., BUILDING] > 127).astype(np.uint8))[1]
    shape = np.dstack([heights / METRES_PER_HEIGHT_STEP, np.where(roofs, roofs % 255 + 1, 0)]).astype(np.uint8)
    has_nir = bands.shape[2] > 3
    bands = bands if has_nir else np.dstack([bands, bands[..., 0]])
    return Source(name, pixel_size, np.ascontiguousarray(bands), *planes, shape, has_nir, sun_azimuth)


def french(name, bands, heights, vegetation, trees, water, building):
    """Label shadow where it is dark and, if there are heights, something could cast it."""
    light = cv2.GaussianBlur(lightness(bands).astype(np.float32), (0, 0), 0.8)
    level = relative_lightness(light, light[water != 1])
    colour = cv2.GaussianBlur(bands[..., :3].astype(np.float32), (0, 0), 0.8)
    blueness = colour[..., 2] - colour[..., 1]
    skylit = blueness > np.median(blueness[level <= np.percentile(level, 0.5)]) - 4
    shadow, lit, azimuth = (level < 0.12) | (skylit & (level < 0.22)), level > 0.42, 180
    foliage, tree_known = trees == 1, trees != 255
    if heights is None:
        heights = np.zeros(light.shape, np.float32)
    else:
        heights = cv2.medianBlur(heights, 3).astype(np.float32) * METRES_PER_HEIGHT_STEP
        azimuth, elevation = fit_sun(heights[::2, ::2].copy(), np.log(light[::2, ::2] + 1), 0.4)
        depth = cast(heights, 0.2, azimuth, elevation - 4)
        foliage = (vegetation == 1) & (heights > 1)
        # The heights of a wood are too smooth to show the gaps between its crowns.
        possible, certain = dilated(depth > 0.3, 5) | foliage, ~dilated(depth < 0.8, 2) & ~foliage
        shadow = (possible & (shadow | (skylit & ~foliage & (level < 0.28)))) | (certain & (level < 0.38))
        lit |= ~dilated(possible, 4) & (level > 0.1)
        # A tall thicket is labelled as brush, but is canopy to anyone who looks down on it.
        tree_known &= ~((trees == 0) & (vegetation == 1) & (heights > 2.5))
    lit |= (foliage & (level > np.where(skylit, 0.33, 0.19))) | (water == 1)
    truths = {
        VEGETATION: (vegetation == 1, vegetation != 255),
        SHADOW: (shadow & ~lit, shadow | lit),
        WATER: (water == 1, water != 255),
        TREES: (trees == 1, tree_known),
        BUILDING: (building == 1, building != 255),
    }
    return pack(name, 0.2, bands, truths, heights, azimuth)


def flair():
    pixels, cover = read(DATA / "flair/mosaic.vrt"), read(DATA / "flair/landcover.tif")[..., 0]
    vegetation = np.where(np.isin(cover, (9, 11, 12)), 255, np.isin(cover, (6, 7, 8, 10)))
    masks = vegetation, np.isin(cover, (6, 7)), np.isin(cover, (5, 13)), cover == 1
    return french("flair", pixels[..., :4], pixels[..., 4].copy(), *masks)


def french_scene(folder):
    heights = read(folder / "height.tif")[..., 0] if (folder / "height.tif").exists() else None
    masks = (read(folder / f"{name}.tif")[..., 0] for name in ("vegetation", "tree", "water", "building"))
    return french(folder.name, read(folder / "scene.tif"), heights, *masks)


def pools(tile):
    red, green, blue, nir = tile.astype(np.float32).transpose(2, 0, 1)
    return dilated(~dilated((blue < 1.2 * red) | (green < 1.2 * red) | (nir > 0.6 * green) | (green < 100), 1), 1)


def naip_flight(paths):
    """Label the tiles of one town and year, which share their exposure."""
    tiles = [read(path) for path in paths]
    sample = np.concatenate([lightness(tile).ravel() for tile in tiles])
    for path, tile in zip(paths, tiles, strict=True):
        red, green, blue, nir = tile.astype(np.float32).transpose(2, 0, 1)
        level, ndvi = relative_lightness(lightness(tile), sample), (nir - red) / (nir + red + 1)
        pool, pond = pools(tile), ~dilated((nir > 40) | (ndvi > 0), 3) & (path.stem in NAIP_WITH_PONDS)
        pond = dilated(pond, 3)
        water, shore = (
            pool | pond,
            dilated(pool, 2) | dilated(pond, 5) | ((blue > 1.15 * red) & (green > 90) & (ndvi < 0)),
        )
        leafy, bare = (ndvi > 0.2) & (level > 0.1), ndvi < 0.06
        # Dry grass is vegetation but has no NDVI to speak of, so brown ground is only faintly known to be bare.
        brown = (red > 1.12 * blue) & (ndvi > -0.08) & (level < 1.2)
        shadow, lit = (level < 0.15) & ~shore, (level > 0.4) | ((ndvi > 0.2) & (level > 0.3)) | water
        roughness = cv2.blur(np.abs(nir - cv2.blur(nir, (3, 3))), (5, 5))
        crown = leafy & dilated(~dilated(~(leafy & (roughness > 3) & (green < np.median(sample))), 2), 3)
        lawn = leafy & ~crown & ((roughness < 1.6) | (green > 1.1 * np.median(sample)))
        asphalt = (level > 0.17) & (blue < 1.2 * red) & (ndvi < 0.1)
        lit |= dilated(~dilated(~asphalt, 3), 2)
        truths = {
            VEGETATION: (leafy, np.where(leafy | water, 1, bare * (level > 0.25) * np.where(brown, 0.25, 1))),
            SHADOW: (shadow & ~lit, shadow | lit),
            WATER: (water, water | ~shore),
            TREES: (crown, np.where(crown, 0.7, lawn | (bare & (level > 0.25)))),
            BUILDING: (False, leafy | water),
        }
        yield pack(path.stem, 0.6, tile, truths, np.zeros(red.shape), 180)


def french_scenes(start):
    return [french_scene(folder) for folder in sorted(DATA.glob(f"scenes/{start}-*")) if folder.name not in HELD_OUT]


def load():
    """Return the large French scenes, the small ones and the NAIP tiles, without those that are held out."""
    large, small = french_scenes("herault"), french_scenes("france")
    flights = groupby(sorted(DATA.glob("naip/more/*.tif")), key=lambda path: path.stem.rpartition("_")[0])
    return [flair(), *large], small, [tile for _, paths in flights for tile in naip_flight(list(paths))]
