"""Trees without leaves, as in imagery that is flown in winter: little more than branches and their shadows."""

import cv2
import numpy as np

from training.labelled_patch import SIDE
from training.patterns import bands, fractal, log_uniform, noise, tint
from training.sources import BUILDING, SHADOW, TREES, VEGETATION, WATER

_WIDTHS = (0.45, 0.3, 0.2, 0.12, 0.07, 0.04)
"""Metres, from the trunk to the twigs."""
_FORKS = (5, 3, 3, 3, 2)
_FINER = 2
"""Branches are drawn on pixels this many times finer."""


def grown(rng, places, radii):
    """Return, for each width, the (branch, end, xyz) in metres of trees that stand at (tree, xy) `places`."""
    feet = np.column_stack([places, np.zeros(len(places))])
    directions, lengths = np.tile([0, 0, 1.0], (len(places), 1)), radii * rng.uniform(0.55, 0.8, len(radii))
    levels = [np.stack([feet, feet + directions * lengths[:, None]], axis=1)]
    for forks in _FORKS:
        last, directions, lengths = (each.repeat(forks, axis=0) for each in (levels[-1], directions, lengths))
        starts = last[:, 0] + rng.uniform(0.55, 1, (len(last), 1)) * (last[:, 1] - last[:, 0])
        directions = directions + rng.normal(0, 1, directions.shape) * ([1, 1, 0.2] if len(levels) == 1 else 0.5)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        lengths = lengths * rng.uniform(0.5, 0.9, len(lengths))
        levels.append(np.stack([starts, starts + directions * lengths[:, None]], axis=1))
    return levels


def projected(levels, metres, lean, floor=0.0):
    """Return the share of each pixel that the branches cover, when each metre above `floor` moves them by `lean`."""
    clear = np.ones((SIDE, SIDE), np.float32)
    for branches, width in zip(levels, _WIDTHS, strict=True):
        ends = (branches[..., :2] + np.maximum(branches[..., 2:] - floor, 0) * lean) * _FINER / metres
        lines = cv2.polylines(np.zeros((_FINER * SIDE,) * 2, np.uint8), np.rint(ends).astype(np.int32), False, 255)
        cover = cv2.resize(lines, (SIDE, SIDE), interpolation=cv2.INTER_AREA) * np.float32(
            width / metres * _FINER / 255
        )
        clear *= 1 - np.minimum(cover, 0.9)
    return 1 - clear


def draw_branches(patch, rng, trees, elevation, lean, is_raised):
    """Spread `grown` trees over a lit patch, with their shadows. Those are shorter where the ground `is_raised`.

    Return the share of each pixel that is shaded, and that is covered.
    """
    metres, azimuth = patch.pixel_size, np.radians(patch.azimuth)
    away = np.array([-np.sin(azimuth), np.cos(azimuth)]) / np.tan(np.radians(min(elevation, 50)))
    shade = np.where(is_raised, *(projected(trees, metres, away, floor) for floor in (4, 0)))
    shade = cv2.GaussianBlur(shade, (3, 3), 0.6) * (1 - patch.labels[SHADOW]) * np.float32(rng.uniform(0.7, 1.3))
    patch.light *= 1 - np.minimum(shade, 1) * bands(0.88, 0.85, 0.78, 0.88)
    cover = cv2.GaussianBlur(projected(trees, metres, lean), (3, 3), rng.uniform(0.4, 0.8))
    twigs = cv2.blur(cover, (round(1.5 / metres) | 1,) * 2) * np.float32(rng.uniform(0.2, 1.3))
    bark = bands(1.1, 1, 0.92, 1.6) * tint(rng, 0.05) * np.float32(log_uniform(rng, 0.07, 0.3))
    for share, light in ((np.minimum(twigs, 0.85), bark * np.float32(rng.uniform(0.3, 0.9))), (cover, bark)):
        patch.light += share * (light * np.exp(np.float32(rng.uniform(0.1, 0.35)) * noise(rng, 1.3)) - patch.light)
    return shade, cover


def add_bare_trees(patch, rng):
    """Plant leafless woods, rows and single trees on open ground, and label their crowns."""
    metres = patch.pixel_size
    is_free = patch.labels[[BUILDING, WATER, TREES]].sum(axis=0) < 0.5
    woods = fractal(rng, log_uniform(rng, 25, 90) / metres, 0.3) > rng.uniform(0.4, 1.6)
    woods &= patch.labels[VEGETATION] > 0.5
    count = int(min(woods.sum() * metres**2 / rng.uniform(35, 90), 140))
    places = [np.argwhere(woods)[rng.integers(woods.sum(), size=count), ::-1]] if count else []
    places.append(rng.uniform(0, SIDE, (rng.integers(2, 20), 2)))
    for _ in range(rng.integers(0, 3)):
        angle, steps = rng.uniform(0, np.pi), np.arange(rng.integers(4, 18)) * rng.uniform(6, 14) / metres
        places.append(rng.uniform(0, SIDE, 2) + np.outer(steps - steps.mean(), [np.cos(angle), np.sin(angle)]))
    places = np.concatenate(places)
    places = places[((places >= 0) & (places < SIDE)).all(axis=1)]
    places = places[is_free[places[:, 1].astype(int), places[:, 0].astype(int)]]
    if not len(places) or metres > 0.8:
        return
    trees = grown(rng, places * metres, rng.uniform(3.5, rng.uniform(6, 11), len(places)))
    shade, cover = draw_branches(patch, rng, trees, rng.uniform(25, 50), rng.normal(0, 0.1, 2), patch.roofs > 0)
    crowns = np.clip(cv2.GaussianBlur(np.minimum(cover * 12, 1), (0, 0), 1 / metres) * 6 - 2.2, 0, 1)
    # A roof that shows through the twigs may go either way.
    on_roof = crowns * patch.labels[BUILDING]
    for label in (VEGETATION, TREES):
        patch.labels[label] += crowns * (1 - patch.labels[label])
        patch.known[label] = np.maximum(patch.known[label], crowns) * (1 - on_roof)
    patch.known[WATER] *= 1 - crowns * patch.labels[WATER]
    patch.known[SHADOW] *= 1 - np.minimum(2 * shade, 1)
