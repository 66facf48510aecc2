"""Examples for the ground head: crops of the open imagery, some calibrated alone and some as part of their scene."""

from dataclasses import dataclass

import cv2
import numpy as np
import rasterio
import xarray as xr

import wholescene as ws
from labelled.catalogue import DATA, herault_tiles, usgs_tiles
from training.sources import dilated, read, resized
from training.world import WORLD, kind_of
from wholescene.chunked.window import Window
from wholescene.io.scene import Scene
from wholescene.kernels.classifying.input_planes import ROLES
from wholescene.kernels.classifying.linear import upsample_2x
from wholescene.methods.classifier.networks.calibrating import calibrate
from wholescene.methods.classifier.networks.default import DefaultLogits
from wholescene.methods.classifier.networks.shipped import shipped_network

PAVED, BARE, WATER, GRASS, TREES, BUILDING = (1 << bit for bit in range(6))
"""A label is the set of classes that a pixel may have, and 0 where nothing is known."""
LAND = PAVED | BARE | GRASS | TREES | BUILDING
PREDICTED_WATER = 1 << 6
"""Model-labelled: water wherever the network finds some, and otherwise unknown."""
_FLAIR = {1: BUILDING, 2: BARE, 3: PAVED, 4: BARE, 5: WATER, 6: TREES, 7: TREES, 8: GRASS | TREES, 10: GRASS, 13: WATER}
_FLAIR |= {9: GRASS | BARE, 11: GRASS | BARE, 12: BARE}
_OPEN_EARTH_MAP = {1: BARE, 2: GRASS, 3: PAVED | BARE, 4: PAVED, 5: TREES, 6: WATER, 7: GRASS | BARE, 8: BUILDING}
_PAVED_TOWNS = ("melbourne", "santiago", "chisinau")
_DIRT_ROADS = ("dowa", "ulaanbaatar", "svaneti", "zanzibar", "monrovia")
_BUILT_UP = PAVED | GRASS | TREES | BUILDING
_USGS = {"forest": TREES, "agricultural": GRASS | BARE | TREES, "chaparral": GRASS | BARE | TREES}
_USGS |= dict.fromkeys(("harbor", "beach"), PREDICTED_WATER)
_USGS |= dict.fromkeys(("buildings", "intersection", "parkinglot", "freeway", "overpass", "airplane"), _BUILT_UP)
_USGS |= dict.fromkeys(("denseresidential", "mobilehomepark", "mediumresidential"), _BUILT_UP | PREDICTED_WATER)
_PIXELS_PER_CROP = 160


@dataclass
class Tile:
    bands: np.ndarray
    labels: np.ndarray
    metres: float


def _recoded(cover, meanings):
    return np.array([meanings.get(code, 0) for code in range(256)], np.uint8)[cover]


def _open_earth_map():
    for path in sorted(WORLD.glob("open/*/landcover.tif")):
        own = {3: PAVED} if path.parent.name in _PAVED_TOWNS else {}
        own |= {4: PAVED | BARE} if path.parent.name in _DIRT_ROADS else {}
        with rasterio.open(path) as file:
            yield Tile(read(path.with_name("scene.tif")), _recoded(file.read(1), _OPEN_EARTH_MAP | own), file.res[0])


def _french(scene, labels, metres):
    return Tile(read(scene)[..., :4], _recoded(read(labels)[..., 0], _FLAIR), metres)


def _dubai():
    for folder in sorted(WORLD.glob("open/dubai-*")):
        wet = ~dilated(read(folder / "water.tif")[..., 0] != 1, 3)
        yield Tile(read(folder / "scene.tif"), wet * np.uint8(WATER), 0.75)


def groups():
    """Return each group's share of the crops, and its tiles."""
    towns = [DATA / "scenes" / f"herault-{name}" for name in ("industry", "scrub", "lagoon")]
    towns = [_french(folder / "scene.tif", folder / "landcover.tif", 0.2) for folder in towns]
    rural = [_french(path, path.with_stem(f"{path.stem}_landcover"), 0.4) for path in herault_tiles(held_out=False)]
    usgs = [(path, _USGS.get(kind_of(path.stem))) for path in usgs_tiles(held_out=False)]
    usgs = [Tile(bands := read(path), np.full(bands.shape[:2], label, np.uint8), 0.3) for path, label in usgs if label]
    return [
        (0.25, list(_open_earth_map())),
        (0.13, [_french(DATA / "flair/mosaic.vrt", DATA / "flair/landcover.tif", 0.2), *towns]),
        (0.2, rural),
        (0.05, list(_dubai())),
        (0.25, [tile for tile in usgs if not tile.labels[0, 0] & (PAVED | PREDICTED_WATER)]),
        (0.12, [tile for tile in usgs if tile.labels[0, 0] & (PAVED | PREDICTED_WATER)]),
    ]


def _as_another_camera(bands, rng):
    """Return float (y, x, band), and whether it is for display."""
    light = (bands.astype(np.float32) + 1) / 256
    grey = light[..., :3].mean(axis=2, keepdims=True)
    light = grey * (light / grey) ** np.float32(np.exp(rng.normal(0.05, 0.35)))
    light = light ** np.float32(np.exp(rng.normal(0, 0.15))) * np.exp(
        rng.normal(0, rng.choice([0.04, 0.15]), bands.shape[2]), dtype=np.float32
    )
    if rng.random() < 0.3:
        light = cv2.GaussianBlur(light, (0, 0), rng.uniform(0.4, 1))
    if rng.random() < 0.12:
        return 800 * (light ** np.float32(1.8) + np.float32(rng.uniform(0.02, 0.2))), False
    haze, gain = rng.uniform(0, 0.2) * rng.integers(2), np.exp(rng.normal(-0.1, 0.25))
    noise = rng.standard_normal(light.shape, np.float32) * np.float32(rng.uniform(0, 2))
    return (np.float32(255 * gain * (1 - haze)) * light + np.float32(200 * haze) + noise).round().clip(0, 255), True


def _crop(tile, rng):
    """Return a square at the network's resolution: its bands, its labels and its pixel size."""
    metres = max(np.exp(rng.uniform(np.log(0.4), np.log(0.8))), tile.metres, 0.43)
    side = min(rng.choice([64, 96, 128, 128, 192, 256]), int(min(tile.labels.shape) * tile.metres / metres) // 16 * 16)
    reach = round(side * metres / tile.metres)
    top, left = (rng.integers(size - reach + 1) for size in tile.labels.shape)
    part, turns = np.s_[top : top + reach, left : left + reach], rng.integers(4)
    labels = cv2.resize(tile.labels[part], (side // 2,) * 2, interpolation=cv2.INTER_NEAREST_EXACT)
    return np.rot90(resized(tile.bands[part], (side, side)), turns), np.rot90(labels, turns), metres


def _at(planes, stride, rows, columns):
    while stride > 2:
        planes, stride = upsample_2x(planes.astype(np.float32)), stride // 2
    return planes[:, rows, columns].T.astype(np.float16)


def examples_of(tile, rng):
    """Return the head's inputs, the network's logits and the label, at some pixels of a crop."""
    bands, labels, metres = _crop(tile, rng)
    values, is_8_bit = _as_another_camera(bands, rng)
    chosen = [0, 1, 2] if values.shape[2] == 3 else [[0, 1, 2], [0, 1, 2], [0, 1, 2, 3], [0, 1, 3]][rng.integers(4)]
    roles, values = [ROLES[band] for band in chosen], np.ascontiguousarray(values.transpose(2, 0, 1)[chosen])
    stored = xr.DataArray(values.astype(np.uint8 if is_8_bit else np.uint16), dims=("band", "y", "x"))
    scene = Scene.of(ws.open_scene(stored, bands=",".join(roles), pixel_size=metres, nodata=0))
    network = DefaultLogits(shipped_network("default", "0.3"), scene, calibrate(scene, roles), roles)
    found = network.forward(values, whole := Window.whole(values.shape[1:]), whole)
    logits = dict(zip(network.network.classes, found.logits[:, ::2, ::2], strict=True))
    labels = np.where((labels & PREDICTED_WATER > 0) & (logits["water"] > 0), WATER, labels & (LAND | WATER))
    # The head decides only where the network finds water or nothing, so those pixels are drawn most.
    is_open = np.maximum(logits["vegetation"], logits["buildings"]) < 0.5
    is_false_water = (logits["water"] > -1) & (labels & WATER == 0)
    chances = (labels > 0) * (0.15 + is_open + 3 * is_false_water)
    drawn = np.nonzero(rng.random(labels.shape) < chances * _PIXELS_PER_CROP / labels.size)
    inputs = {name: _at(planes, int(name[-1]), *drawn) for name, planes in found.head_inputs.items()}
    traits = np.tile(network.traits, (len(drawn[0]), 1))
    return inputs | {"traits": traits, "labels": labels[drawn], "water": logits["water"][drawn]}


def make_examples(count, seed):
    rng, (shares, tiles) = np.random.default_rng(seed), zip(*groups(), strict=True)
    chosen = (tiles[rng.choice(len(tiles), p=shares)] for _ in range(count))
    parts = [examples_of(own[rng.integers(len(own))], rng) for own in chosen]
    return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
