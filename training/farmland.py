"""Rendered arable fields. They are as wide and even as water, in all its colours, but have rows and tramlines."""

import numpy as np

from training.patterns import along, bands, distance_inside, fractal, log_uniform, noise, region
from training.sources import TREES, VEGETATION
from training.surfaces import LAWNS, SOILS, pick, soft

_CROPS = LAWNS | {
    "dark": (0.03, 0.055, 0.028, 0.35),
    "glaucous": (0.045, 0.075, 0.055, 0.35),
    "in bloom": (0.3, 0.28, 0.05, 0.5),
    "ripening": (0.16, 0.18, 0.06, 0.4),
}
_EARTHS = SOILS | {"stubble": (0.36, 0.3, 0.17, 0.42), "grey": (0.2, 0.19, 0.18, 0.23)}
_TRACK_METRES = 1.9
"""Between a tractor's wheels."""


def add_arable(patch, rng):
    mask, metres = region(rng, patch.pixel_size, kinds=(0.1, 0, 0.5, 0.3, 0.1)), patch.pixel_size
    inside, is_green = distance_inside(mask) * np.float32(metres), rng.random() < 0.72
    across = (along(rng) + noise(rng, 300) * np.float32(rng.uniform(0, 3))) * np.float32(metres)
    boom = rng.uniform(10, 36)
    # A tractor turns on the headland, so there the rows follow the edge.
    across = np.where(inside < boom * rng.integers(2), inside, across)
    passes = np.interp(across / rng.uniform(0.8, 6), np.arange(-512, 512), rng.standard_normal(1024)).astype(np.float32)
    rows = np.sin(across * np.float32(2 * np.pi / max(log_uniform(rng, 0.7, 3), 2.1 * metres)))
    growth = fractal(rng, log_uniform(rng, 15, 90) / metres, rng.uniform(0.3, 0.8))
    pattern = sum(
        each * np.float32(log_uniform(rng, 0.015, most))
        for each, most in ((passes, 0.1), (rows, 0.2), (growth, 0.2), (noise(rng, rng.uniform(1, 2)), 0.14))
    )
    soil = pick(rng, _EARTHS, 0.05)
    light = (pick(rng, _CROPS, 0.1) if is_green else soil * np.float32(rng.uniform(0.6, 1.3))) * np.exp(
        pattern * bands(1.15, 0.9, 1, 0.3 if is_green else 1)
    )
    gaps = np.clip(growth + 0.5 * noise(rng, 2) + 0.3 * passes - rng.uniform(1.2, 4), 0, 0.7)
    if rng.random() < 0.6:
        to_wheel = np.abs(np.abs(across % boom - boom / 2) - _TRACK_METRES / 2)
        gaps = np.maximum(
            gaps, np.clip(1 - to_wheel / metres, 0, 1) * np.float32(rng.uniform(0.1, 0.35) / max(metres, 0.5))
        )
    light += gaps.astype(np.float32) * (soil * np.float32(log_uniform(rng, 0.2, 1)) - light)
    verge = distance_inside(~mask) * np.float32(metres) < log_uniform(rng, 0.5, 6)
    trees = patch.labels[TREES] * (inside < 4)
    patch.paint(soft(verge) * (1 - trees), pick(rng, LAWNS, 0.1) * np.exp(0.15 * fractal(rng, 6, 0.8)), VEGETATION)
    patch.paint(soft(mask) * (1 - trees), light, *[VEGETATION] * is_green)
