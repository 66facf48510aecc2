"""Drawn houses, towers and trees, and the exact shadows that they and the real heights cast."""

import cv2
import numpy as np

from training.casting import cast
from training.labelled_patch import SIDE
from training.patterns import COLUMNS, ROWS, bands, filled, fractal, log_uniform, noise, rectangle, tint
from training.sources import BUILDING, CLOUD, CORE, SHADOW, TREES, VEGETATION, WATER
from training.surfaces import BARE, LAWNS, pick, roof_colour


def add_casters(patch, rng):
    """Add buildings and trees, and cast their shadows with a sun at a random elevation."""
    heights = np.zeros((SIDE, SIDE), np.float32)
    kind = rng.choice(6, p=[0.17, 0.12, 0.19, 0.16, 0.11, 0.25])
    hectares = (SIDE * patch.pixel_size / 100) ** 2
    if kind == 0:
        _add_buildings(patch, rng, heights, rng.integers(2, 14), (10, 50), (4, 25))
    elif kind == 1:
        _add_buildings(patch, rng, heights, int(rng.uniform(0.5, 2.5) * hectares**0.7) + 1, (22, 70), (25, 160))
    elif kind == 2:
        # A city's centre or an old town, on paving or bare earth.
        _pave(patch, rng)
        sides, height_range = ((18, 60), (10, 150)) if rng.random() < 0.55 else ((7, 22), (3, 15))
        count = min(int(rng.uniform(0.25, 0.9) * hectares * 1e4 / np.prod(sides)) + 1, 130)
        _add_buildings(patch, rng, heights, count, sides, height_range)
    elif kind == 4:
        _add_buildings(patch, rng, heights, rng.integers(15, 60), (7, 22), (3, 14))
    elif kind == 5:
        _raise_blocks(patch, rng, heights, int(rng.uniform(0.7, 3.5) * hectares**0.75) + 1)
    if rng.random() < 0.3:
        _add_trees(patch, rng, heights)
    real = cv2.medianBlur(patch.heights, 3) * (kind == 3 or rng.random() < 0.3)
    cast_shadows(patch, rng, np.maximum(heights, real * (real > 2)), (0.04, 0.3))


def add_downtown(patch, rng):
    """Raise so many towers that their shadows join into areas as wide, deep and flat as a lake."""
    if patch.labels[WATER].mean() > 0.03 or patch.labels[SHADOW].mean() > 0.2:
        return
    heights, hectares = np.zeros((SIDE, SIDE), np.float32), (SIDE * patch.pixel_size / 100) ** 2
    if patch.labels[VEGETATION].mean() > 0.35:
        _pave(patch, rng)
    _add_buildings(patch, rng, heights, int(rng.uniform(0, 1.5) * hectares**0.7), (25, 70), (60, 200))
    _raise_blocks(patch, rng, heights, int(rng.uniform(1, 3) * hectares**0.75) + 1)
    if rng.random() < 0.5:
        _add_trees(patch, rng, heights)
    cast_shadows(patch, rng, heights * np.where(heights > 18, np.float32(1.5), np.float32(1)), (0.025, 0.12))


def cast_shadows(patch, rng, heights, skylights, elevation=None):
    """`skylights` is the range of the share of light that is left in shadow."""
    depth = cast(heights, patch.pixel_size, patch.azimuth, elevation or rng.uniform(22, 62))
    # Real heights are rough and a little out of place, so only a deep shadow falls on what they raise.
    shaded = depth > np.where(patch.heights > 1.5, np.float32(2.5), np.float32(0.3))
    cover = cv2.GaussianBlur(shaded.astype(np.float32), (0, 0), rng.uniform(0.35, 0.8))
    blueness = rng.uniform(0.03, 0.8)
    sky = np.exp(blueness * bands(-0.65, 0, 0.8, -0.8)) * tint(rng, 0.03) * np.float32(log_uniform(rng, *skylights))
    # Deep in a wide shadow less of the sky is seen.
    hidden = cv2.blur(cover, (15, 15)) * np.float32(rng.uniform(0, 0.4))
    patch.shade(cover, sky * (1 - hidden) * np.exp(0.1 * noise(rng, 30)), rng.uniform(0.35, 1))
    patch.known[[SHADOW, WATER]] *= 1 - cover * patch.labels[WATER]


def _raise_blocks(patch, rng, heights, count):
    """Lift real roofs, or any built-up ground, as high as towers: a drawn roof is easily told from a real one."""
    if patch.roofs.any() and rng.random() < 0.5:
        tall = np.exp(rng.uniform(np.log(6), np.log(rng.uniform(20, 120)), 256)) * (
            rng.random(256) < rng.uniform(0.15, 0.9)
        )
        heights[:] = np.where(patch.roofs > 0, tall[patch.roofs], 0)
        return
    angle = rng.uniform(0, 90)
    for _ in range(count):
        part, cover = filled(
            rectangle(rng.uniform(-20, SIDE + 20, 2), rng.uniform(18, 75, 2) / patch.pixel_size, angle)
        )
        if cover.size and (patch.labels[VEGETATION][part] + patch.labels[WATER][part]).mean() < 0.55:
            heights[part] = np.maximum(heights[part], (cover > 0.5) * log_uniform(rng, 15, 150))
            for label in (BUILDING, CORE):
                patch.known[label][part] *= 1 - cover


def _pave(patch, rng):
    """Turn most of the plants into stone or earth of the same clutter."""
    cover = patch.labels[VEGETATION] * (noise(rng, 20 / patch.pixel_size) < rng.uniform(0, 2.5))
    clutter = np.exp(fractal(rng, 8 / patch.pixel_size, 0.9) * np.float32(rng.uniform(0.05, 0.25)))
    patch.paint(cover, pick(rng, BARE, 0.05, [0.1, 0.3, 0.2, 0.4, 0, 0]) * clutter)


def _add_buildings(patch, rng, heights, count, sides, height_range):
    metres, angle = patch.pixel_size, rng.uniform(0, 90)
    palette = [roof_colour(rng) for _ in range(rng.integers(2, 9))]
    lean = rng.normal(0, 0.12, 2) * (rng.random() < 0.5)
    texture = fractal(rng, 10, 0.8)
    for height in sorted(log_uniform(rng, *height_range) for _ in range(count)):
        size = np.array([log_uniform(rng, *sides), log_uniform(rng, *sides)]) / metres
        centre, turn = rng.uniform(0, SIDE, 2), angle + (rng.uniform(0, 90) if rng.random() < 0.15 else 0)
        wings = [rectangle(centre, size, turn)]
        if rng.random() < 0.4:
            wings.append(rectangle(centre + rng.uniform(-0.5, 0.5, 2) * size, size[::-1] * rng.uniform(0.4, 1), turn))
        if patch.labels[WATER][int(centre[1]), int(centre[0])] > 0.5:
            continue
        shift = (lean * height / metres).astype(np.float32)
        if np.abs(shift).max() > 1.5:
            _add_walls(patch, rng, heights, wings, shift, height)
        part, cover = filled(*(wing + shift for wing in wings))
        if not cover.size:
            continue
        across = (COLUMNS[part] - centre[0] - shift[0]) * np.cos(np.radians(turn)) + (
            ROWS[part] - centre[1] - shift[1]
        ) * np.sin(np.radians(turn))
        pattern = texture[part] * log_uniform(rng, 0.02, 0.15)
        if height < 20 and rng.random() < 0.6:
            pattern = pattern + np.clip(across, -0.5, 0.5) * rng.uniform(-0.8, 0.8)
        elif rng.random() < 0.5:
            pattern = pattern + np.sin(across * rng.uniform(0.5, 2.5)) * rng.uniform(0, 0.25)
        colour = palette[rng.integers(len(palette))] * np.float32(np.exp(rng.normal(0, 0.15)))
        patch.paint(cover, colour * np.exp(pattern.astype(np.float32)), BUILDING, part=part)
        heights[part] = np.where(cover > 0.5, height, heights[part])
        for _ in range(rng.integers(0, 6) if size.min() * metres > 14 else 0):
            box = rectangle(
                centre + shift + rng.uniform(-0.3, 0.3, 2) * size.min(), rng.uniform(0.03, 0.25, 2) * size, turn
            )
            part, cover = filled(box)
            patch.paint(cover, roof_colour(rng), BUILDING, part=part)
            heights[part] = np.where(cover > 0.5, height + rng.uniform(0, 4), heights[part])


def _add_walls(patch, rng, heights, wings, shift, height):
    """Draw the facades that an oblique view shows. Those turned from the sun get no height, and so are shaded."""
    part, cover = filled(*(cv2.convexHull(np.concatenate([wing, wing + shift]))[:, 0] for wing in wings))
    storeys = np.sin((COLUMNS[part] * shift[0] + ROWS[part] * shift[1]) * np.float32(2 / np.hypot(*shift)))
    patch.paint(cover, roof_colour(rng) * np.exp(storeys * np.float32(rng.uniform(0, 0.4))), BUILDING, part=part)
    sunny = shift @ [-np.sin(np.radians(patch.azimuth)), np.cos(np.radians(patch.azimuth))] > 0
    heights[part] = np.where(cover > 0.5, height * sunny, heights[part])


def _add_trees(patch, rng, heights):
    metres = patch.pixel_size
    crowns, ragged, leaves = np.zeros_like(heights), fractal(rng, 3 / metres, 0.7), noise(rng, 1.2 / metres)
    row_of_trees = rng.uniform(0, SIDE, 2), rng.normal(0, 1, 2)
    for _ in range(rng.integers(8, 70)):
        x, y = (
            row_of_trees[0] + row_of_trees[1] * rng.uniform(-150, 150)
            if rng.random() < 0.4
            else rng.uniform(0, SIDE, 2)
        )
        radius = rng.uniform(2, 8) / metres
        part = np.s_[
            max(int(y - 1.5 * radius), 0) : max(int(y + 1.5 * radius) + 1, 0),
            max(int(x - 1.5 * radius), 0) : max(int(x + 1.5 * radius) + 1, 0),
        ]
        inside = 1 - (np.square(ROWS[part] - y) + np.square(COLUMNS[part] - x)) / radius**2 + 0.22 * ragged[part]
        crowns[part] = np.maximum(crowns[part], (inside > 0) * radius * metres * (1.4 + 0.6 * np.sqrt(np.abs(inside))))
    crowns *= (heights == 0) & (patch.labels[WATER] < 0.5)
    cover = cv2.GaussianBlur((crowns > 0).astype(np.float32), (3, 3), 0.6)
    sunward = np.clip(np.roll(crowns, -1, axis=0) - np.roll(crowns, 1, axis=0), -1.5, 1.5) * np.float32(0.2)
    colour = pick(rng, LAWNS, 0.1) * bands(0.55, 0.55, 0.65, 0.8)
    patch.paint(cover, colour * np.exp(0.25 * ragged + 0.22 * leaves + sunward), VEGETATION, TREES)
    np.maximum(heights, crowns, out=heights)


def add_cloud(patch, rng):
    density = fractal(rng, rng.uniform(70, 260), rng.uniform(0.15, 0.45)) - rng.uniform(0.2, 1.3)
    opacity = np.clip(density * rng.uniform(1.2, 5), 0, 1)
    billows = np.exp(fractal(rng, log_uniform(rng, 8, 60), 0.35) * np.float32(rng.uniform(0.03, 0.15)))
    patch.light += opacity * (billows * tint(rng, 0.04) * np.float32(log_uniform(rng, 0.6, 2)) - patch.light)
    hidden = opacity > 0.3
    patch.labels *= ~hidden
    patch.labels[CLOUD] = hidden
    patch.known[:] = np.where(opacity > 0.03, opacity > 0.45, patch.known)
