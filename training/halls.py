"""Rendered warehouses and factories, whose roofs are as wide and grey as a car park."""

import numpy as np

from training.casters import cast_shadows
from training.labelled_patch import SIDE
from training.patterns import COLUMNS, ROWS, fractal, log_uniform
from training.sources import BUILDING
from training.surfaces import BARE, COURTS, add_small_objects, pick, roof_colour, soft


def add_halls(patch, rng):
    metres, heights, angle = patch.pixel_size, np.zeros((SIDE, SIDE), np.float32), rng.uniform(0, np.pi)
    cosine, sine = np.float32(np.cos(angle) * metres), np.float32(np.sin(angle) * metres)
    halls = []
    for column, row in rng.uniform(0, SIDE, (rng.integers(1, 5), 2)).astype(np.float32):
        axes = (COLUMNS - column) * cosine + (ROWS - row) * sine, (ROWS - row) * cosine - (COLUMNS - column) * sine
        inside = np.minimum(*(np.float32(log_uniform(rng, 14, 70)) - np.abs(axis) for axis in axes))
        halls.append((axes[:: rng.choice([-1, 1])], inside))
    yard = np.max([inside for _, inside in halls], axis=0) > -log_uniform(rng, 3, 35)
    stains = fractal(rng, 15 / metres, 0.7) * np.float32(rng.uniform(0.03, 0.14))
    patch.paint(soft(yard), pick(rng, BARE, 0.04, [0, 0.1, 0.35, 0.45, 0.1, 0]) * np.exp(stains))
    add_small_objects(patch, rng, yard, rng.integers(20, 200), np.array([2.1, rng.choice([4.5, 4.5, 12])]))
    for axes, inside in halls:
        patch.paint(soft(inside > 0), _roof(rng, *axes, inside, metres), BUILDING)
        heights[inside > 0] = rng.uniform(5, 14)
    cast_shadows(patch, rng, heights, (0.05, 0.3))


def _roof(rng, across, down, inside, metres):
    """Return sheeting or felt in bays, with a parapet, and perhaps skylights or solar panels in a grid."""
    bay = rng.uniform(6, 30)
    pattern = fractal(rng, log_uniform(rng, 6, 40) / metres, 0.7) * np.float32(log_uniform(rng, 0.01, 0.1))
    pattern += (across % bay < bay / 2) * np.float32(rng.normal(0, 0.12) * (rng.random() < 0.6))
    pattern += (down % rng.uniform(3, 12) < metres) * np.float32(rng.normal(0, 0.1))
    pattern += rng.standard_normal(64, np.float32)[(across // bay).astype(int) % 64] * np.float32(rng.uniform(0, 0.08))
    pattern += (inside < max(0.6, metres)) * np.float32(rng.normal(0.1, 0.4))
    light = roof_colour(rng) * np.exp(pattern)
    for probability, colour, sizes, gaps in (
        (0.2, pick(rng, {"panels": COURTS["panels"]}, 0.1), (rng.uniform(1.5, 4), rng.uniform(8, 40)), (1, 3)),
        (0.75, roof_colour(rng) * np.float32(1.5), (rng.uniform(1, 3), log_uniform(rng, 1.2, 20)), (3, 20)),
    ):
        if rng.random() < probability:
            first, second = (
                np.clip(
                    (size / 2 - np.abs(axis % (period := size + rng.uniform(*gaps)) - period / 2)) / metres + 0.5, 0, 1
                )
                for axis, size in zip((across, down), sizes, strict=True)
            )
            light += (first * second * (inside > 3)).astype(np.float32) * (colour - light)
    return light
