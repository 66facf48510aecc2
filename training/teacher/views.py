"""Views of the open imagery with the backbone's features, which are computed once and cached."""

import zlib
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import cv2
import numpy as np

from training.patterns import log_uniform
from training.sources import TREES, VEGETATION, WATER, resized
from training.surfaces import LAWNS, WATERS, pick
from training.world import GROUPS
from wholescene.methods.classifier.networks.backbone import (
    CELL,
    LAYERS,
    PATCH,
    PATCH_METRES,
    SIDE,
    WIDTH,
    patch_features,
)

_AUGMENTED_VIEWS = {"world": 64, "towns": 36, "france": 4, "dubai": 5, "herault": 2}
"""Augmented views of each picture. Of Hérault's tiles, only those with water or farmland get any."""
_MAX_UNAUGMENTED_AREA = 0.3e6
"""Square metres. Of a larger picture of Dubai there are only augmented views."""


def _spans(count):
    """Yield overlapping windows along an axis, each with the part of the axis that takes its features."""
    number = 1 if count <= SIDE + 5 else -(-(count - 2) // (SIDE - 2))
    edges = np.linspace(0, count, number + 1).round().astype(int)
    for start, stop in pairwise(edges):
        yield slice(max(start - 1, 0), min(stop + 1, count)), slice(start, stop)


def features_of(picture):
    """Return float16 (row, column, feature) for 8-bit (y, x, band) in whole patches."""
    rows, columns = (side // PATCH for side in picture.shape[:2])
    features, window = (np.empty((rows, columns, WIDTH * len(LAYERS)), np.float16) for _ in range(2))
    for down, own_rows in _spans(rows):
        for across, own_columns in _spans(columns):
            part = picture[PATCH * down.start : PATCH * down.stop, PATCH * across.start : PATCH * across.stop]
            window[down, across] = patch_features(part.transpose(2, 0, 1) / np.float32(255)).transpose(1, 2, 0)
            features[own_rows, own_columns] = window[own_rows, own_columns]
    return features


def unaugmented(source):
    patches = np.rint(np.multiply(source.bands.shape[:2], source.pixel_size / PATCH_METRES)).astype(int)
    truths = np.dstack([source.labels, source.known])
    return resized(source.bands[..., :3], tuple(patches * PATCH)), resized(truths, tuple(patches * CELL))


def augmented(source, rng):
    """Return a window from anywhere, turned and scaled, as another camera might show it."""
    size = np.array(source.bands.shape[1::-1])
    side = SIDE * PATCH_METRES * log_uniform(rng, 0.72, 1.4) / source.pixel_size
    angle = np.pi / 2 * rng.integers(4) + rng.uniform(-0.8, 0.8) * (size.min() > 1.5 * side)
    margin = np.minimum(0.45 * side, size / 2)
    centres = rng.uniform(margin, size - margin, (6, 2))
    is_wet = source.labels[centres[:, 1].astype(int), centres[:, 0].astype(int), WATER] > 0
    centre = centres[np.argmax(is_wet) if source.name.startswith("dubai") else 0]
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * [rng.choice([-1, 1]), 1]
    count = round(side)
    matrix = np.column_stack([turn, centre - turn @ np.full(2, (count - 1) / 2)])

    def warp(array, method):
        flags = method | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(array, matrix, (count, count), flags=flags, borderMode=cv2.BORDER_REFLECT)

    truths = [warp(part[..., at : at + 4], cv2.INTER_LINEAR) for part in (source.labels, source.known) for at in (0, 4)]
    truths = np.dstack(truths)
    picture = warp(source.bands[..., :3], cv2.INTER_CUBIC)
    if _is_farmland(source):
        picture = _with_young_crop(picture, truths, rng)
    picture = _photometric_jitter(picture, truths[..., WATER] / np.float32(255), rng)
    return resized(picture, (SIDE * PATCH,) * 2), resized(truths, (SIDE * CELL,) * 2)


def _open_ground(labels, known):
    """Return the grass, and the fields, whose vegetation may be unknown."""
    return (
        ((labels[..., VEGETATION] > 0) | (known[..., VEGETATION] == 0))
        & (known[..., TREES] > 100)
        & (labels[..., TREES] == 0)
    )


def _is_farmland(source):
    is_dry = source.name.startswith("herault-") and source.pixel_size > 0.3 and source.labels[..., WATER].mean() < 10
    return is_dry and _open_ground(source.labels, source.known).mean() > 0.4


def _with_young_crop(picture, truths, rng):
    """Make open ground as smooth and green as a pond. The open imagery has few such fields."""
    labels, known = np.dsplit(truths, 2)
    if not (ground := _open_ground(labels, known)).any():
        return picture
    colour = (pick(rng, LAWNS, 0.15)[:3, 0, 0] * rng.uniform(0.5, 1.2) + rng.uniform(0, 0.03)) ** (1 / 2.2)
    crop = 255 * colour + (picture - picture[ground].mean(axis=0)) * log_uniform(rng, 0.15, 0.8)
    labels[ground, VEGETATION] = known[ground, VEGETATION] = 255
    return (
        (picture + cv2.blur(ground.astype(np.float32), (3, 3))[..., None] * (crop - picture))
        .clip(0, 255)
        .astype(np.uint8)
    )


def _photometric_jitter(picture, water, rng):
    values = picture / np.float32(255)
    if water.mean() > 0.05 and rng.random() < 0.5:
        colour = np.array(list(WATERS.values())[rng.integers(len(WATERS))][:3]) ** (1 / 2.2)
        values += cv2.blur(water, (3, 3))[..., None] * (colour - values[water > 0.5].mean(axis=0)).astype(np.float32)
    grey = values.mean(axis=2, keepdims=True)
    values = np.clip(grey + (values - grey) * log_uniform(rng, 0.55, 1.4), 0, 1) ** log_uniform(rng, 0.7, 1.4)
    haze = rng.uniform(-0.06, 0.22) * (rng.random() < 0.6) * np.exp(rng.normal(0, 0.15, 3))
    values = (haze + (1 - haze) * values) * log_uniform(rng, 0.75, 1.3) * np.exp(rng.normal(0, 0.04, 3))
    picture = np.clip(np.rint(255 * values), 0, 255).astype(np.uint8)
    if rng.random() < 0.45:
        coarse = round(SIDE * PATCH_METRES / log_uniform(rng, 0.4, 1.0))
        picture = resized(picture, (min(coarse, len(picture)),) * 2)
    if rng.random() < 0.3:
        packed = cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(55, 92))])[1]
        picture = cv2.imdecode(packed, cv2.IMREAD_COLOR)
    return picture


def _cache_view(folder, source, number, seed):
    if not (path := folder / f"{source.name}.{number}.npz").exists():
        rng = np.random.default_rng([seed, zlib.crc32(source.name.encode()), number])
        picture, truths = augmented(source, rng) if number else unaugmented(source)
        with (partial := path.with_suffix(".partial")).open("wb") as file:
            np.savez(file, features=features_of(picture), picture=resized(picture, truths.shape[:2]), truths=truths)
        partial.rename(path)


def _numbers(group, source):
    """View 0 is the picture as it is."""
    is_large = group == "dubai" and source.bands[..., 0].size * source.pixel_size**2 > _MAX_UNAUGMENTED_AREA
    is_dry = group == "herault" and source.labels[..., WATER].mean() < 10
    return range(is_large, 1 + (int(_is_farmland(source)) if is_dry else _AUGMENTED_VIEWS.get(group, 0)))


def make_views(cache, seed, threads):
    """Write each view that is not yet there to `cache`/views/GROUP/PICTURE.NUMBER.npz."""
    with ThreadPoolExecutor(threads) as pool:
        for group, load in GROUPS.items():
            (folder := cache / "views" / group).mkdir(parents=True, exist_ok=True)
            work = [(folder, source, number, seed) for source in load() for number in _numbers(group, source)]
            list(pool.map(lambda arguments: _cache_view(*arguments), work))
            print(f"{len(work)} views of {group}", flush=True)
