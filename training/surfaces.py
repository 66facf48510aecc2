"""Colour augmentation of real ground, and synthetic surfaces of the kinds that are rare in the open imagery."""

import cv2
import numpy as np

from training.labelled_patch import SIDE
from training.patterns import along, bands, filled, fractal, log_uniform, noise, rectangle, region, stripes, tint
from training.sources import BUILDING, SHADOW, TREES, VEGETATION, WATER

# Red, green, blue and NIR in linear light, where ordinary asphalt has 0.11.
WATERS = {
    "deep": (0.008, 0.013, 0.018, 0.004),
    "black": (0.004, 0.005, 0.005, 0.003),
    "blue": (0.015, 0.04, 0.075, 0.006),
    "green": (0.035, 0.065, 0.033, 0.012),
    "grey green": (0.04, 0.062, 0.052, 0.012),
    "olive": (0.075, 0.095, 0.045, 0.025),
    "peaty": (0.028, 0.025, 0.018, 0.012),
    "muddy": (0.17, 0.15, 0.085, 0.06),
    "turquoise": (0.05, 0.19, 0.18, 0.01),
    "under a bright sky": (0.07, 0.1, 0.125, 0.035),
}
ROOFS = {
    "white": (0.8, 0.8, 0.8, 0.7),
    "concrete": (0.36, 0.35, 0.32, 0.32),
    "zinc": (0.2, 0.21, 0.23, 0.16),
    "shingle": (0.11, 0.105, 0.095, 0.1),
    "slate": (0.05, 0.055, 0.063, 0.045),
    "tar": (0.035, 0.035, 0.037, 0.035),
    "tile": (0.38, 0.16, 0.1, 0.4),
    "old tile": (0.13, 0.075, 0.055, 0.15),
    "blue": (0.08, 0.18, 0.42, 0.25),
    "green": (0.12, 0.22, 0.17, 0.13),
}
_ROOF_SHARES = np.array([3, 4, 4, 4, 3, 2, 2, 2, 1, 0.6]) / 25.6
LAWNS = {"lush": (0.04, 0.1, 0.03, 0.42), "mown": (0.085, 0.135, 0.055, 0.36), "tired": (0.14, 0.16, 0.08, 0.32)}
SOILS = {"dry": (0.3, 0.24, 0.17, 0.36), "loam": (0.17, 0.13, 0.095, 0.21), "wet": (0.085, 0.07, 0.058, 0.1)}
COURTS = {
    "blue": (0.05, 0.09, 0.22, 0.09),
    "green": (0.06, 0.13, 0.09, 0.07),
    "clay": (0.33, 0.12, 0.07, 0.33),
    "panels": (0.025, 0.035, 0.06, 0.03),
}
BARE = {
    "sand": (0.5, 0.42, 0.29, 0.5),
    "loam": (0.23, 0.17, 0.115, 0.27),
    "concrete": (0.38, 0.36, 0.31, 0.35),
    "asphalt": (0.1, 0.105, 0.11, 0.09),
    "fresh asphalt": (0.04, 0.042, 0.047, 0.036),
    "snow": (0.95, 0.95, 1.0, 0.8),
}


def pick(rng, colours, spread, shares=None):
    colour = list(colours.values())[rng.choice(len(colours), p=shares)]
    return bands(*colour) * tint(rng, spread) * np.float32(np.exp(rng.normal(0, 0.25)))


def roof_colour(rng):
    return pick(rng, ROOFS, 0.06, _ROOF_SHARES)


def repaint(patch, rng):
    """Give plants another season, roofs other materials and roads another age."""
    plants, light = patch.labels[VEGETATION], patch.light
    if rng.random() < 0.6:
        change = tint(rng, 0.06) * np.float32(np.exp(rng.normal(0, 0.25)))
        lush = np.float32(rng.uniform(-0.35, 0.45)) * bands(-0.6, 0.35, -0.6, 0.7)
        light *= 1 + plants * (change * np.exp(lush) - 1)
    if rng.random() < 0.22:
        # In winter foliage turns grey or brown and loses most of its NIR.
        bare = plants * np.clip(noise(rng, 25 / patch.pixel_size) * 2 + rng.uniform(0, 3), 0, rng.uniform(0.6, 1))
        warmth = rng.uniform(0.03, 0.3)
        twigs = (
            light[1] * bands(1 + warmth, 1, 1 - 1.2 * warmth, rng.uniform(1.8, 2.8)) * np.float32(rng.uniform(0.8, 1.5))
        )
        light += bare * (1 - patch.labels[SHADOW]) * (twigs - light)
    if rng.random() < 0.55 and patch.roofs.any():
        numbers = patch.roofs.ravel()
        counts = np.bincount(numbers, minlength=256)
        means = np.array([np.bincount(numbers, plane.ravel(), 256) for plane in light]) / np.maximum(counts, 1)
        palette = np.array([roof_colour(rng)[:, 0, 0] for _ in range(rng.integers(1, 7))]).T
        gains = np.minimum(palette[:, rng.integers(palette.shape[1], size=256)] / (means + 1e-3), 3).astype(np.float32)
        gains[:, (np.arange(256) == 0) | (rng.random(256) < 0.2)] = 1
        # Blurred, and weaker in shadow, so that a roof of another colour keeps no hard edge.
        cover = cv2.GaussianBlur(patch.labels[BUILDING], (3, 3), 0.5) * (1 - 0.7 * patch.labels[SHADOW])
        light *= np.exp(cover * np.log(gains)[:, patch.roofs])
    if rng.random() < 0.5:
        sky = np.exp(
            np.float32(rng.uniform(-0.15, 0.5)) * bands(-0.65, 0, 0.8, -0.6) + np.float32(rng.uniform(-0.3, 0.6))
        )
        light *= 1 + patch.labels[SHADOW] * (sky - 1)
    if rng.random() < 0.35:
        paved = np.clip(1 - plants - patch.labels[BUILDING] - patch.labels[WATER], 0, 1) * patch.known[BUILDING]
        light *= 1 + paved * (tint(rng, 0.05) * np.float32(log_uniform(rng, 0.4, 2)) - 1)


def add_small_objects(patch, rng, mask, count, metres):
    """Scatter cars or rooftop plant over a mask, mostly in line with each other."""
    angle = rng.uniform(0, 180)
    for row, column in rng.integers(SIDE, size=(count, 2)):
        if mask[row, column]:
            size = np.maximum(np.multiply(metres, rng.uniform(0.7, 1.4)) / patch.pixel_size - 1, 0.3)
            part, cover = filled(rectangle((column, row), size, angle + rng.normal(0, 6)))
            patch.paint(cover, roof_colour(rng), part=part)


def soft(mask):
    return cv2.GaussianBlur(mask.astype(np.float32), (3, 3), 0.6)


def add_field(patch, rng):
    """Lay a lawn or a crop, which is as smooth and green as some ponds."""
    mask, metres = region(rng, patch.pixel_size), patch.pixel_size
    mask &= patch.labels[TREES] + patch.labels[BUILDING] < 0.5 if rng.random() < 0.5 else True
    wear = fractal(rng, log_uniform(rng, 8, 60) / metres, rng.uniform(0.5, 0.9)) * np.float32(
        log_uniform(rng, 0.025, 0.18)
    )
    texture = noise(rng, rng.uniform(1, 2)) * np.float32(log_uniform(rng, 0.035, 0.12))
    if rng.random() < 0.4:
        texture += stripes(rng, log_uniform(rng, 1.5, 14) / metres) * np.float32(rng.uniform(0.02, 0.12))
    patch.paint(soft(mask), pick(rng, LAWNS, 0.1) * np.exp(wear * bands(1.3, 0.7, 1, -0.1) + texture), VEGETATION)
    _paths(patch, rng, mask, rng.integers(0, 3))


def add_bare_ground(patch, rng):
    """Lay sand, soil, snow, an apron or a car park."""
    mask, metres = region(rng, patch.pixel_size), patch.pixel_size
    stains = fractal(rng, log_uniform(rng, 6, 80) / metres, rng.uniform(0.4, 0.9)) * np.float32(
        log_uniform(rng, 0.03, 0.14)
    )
    stains += noise(rng, 1) * np.float32(log_uniform(rng, 0.01, 0.06))
    if rng.random() < 0.6:
        lines = np.maximum(stripes(rng, log_uniform(rng, 2.5, 16) / metres) - 0.7, 0)
        stains += lines * np.float32(rng.uniform(-0.6, 2))
    colour = pick(rng, BARE, 0.04, [0.17, 0.15, 0.2, 0.2, 0.23, 0.05])
    patch.paint(soft(mask), colour * np.exp(stains), unknown=[BUILDING])
    if colour.mean() < 0.15 or rng.random() < 0.4:
        add_small_objects(patch, rng, mask, rng.integers(10, 120), np.array([1.9, 4.5]))
    _paths(patch, rng, mask, rng.integers(0, 2))


def add_yard(patch, rng):
    """Lay rails, ruts or rubble, which are as brown and rough as dry grass but have little more NIR than red."""
    mask, metres = region(rng, patch.pixel_size), patch.pixel_size
    warmth = rng.uniform(0.05, 0.5)
    colour = np.exp(warmth * bands(0.5, 0, -0.5, rng.uniform(0.4, 1))) * np.float32(log_uniform(rng, 0.05, 0.3))
    across = (along(rng) + noise(rng, 200) * np.float32(rng.uniform(0, 8))) * np.float32(metres / rng.uniform(0.6, 2.5))
    lines = rng.standard_normal(512, np.float32)[across.astype(int) % 512] * np.float32(rng.uniform(0.05, 0.25))
    rubble = fractal(rng, rng.uniform(4, 25), 0.8) * np.float32(rng.uniform(0.03, 0.13))
    patch.paint(soft(mask), colour * np.exp(lines + rubble))
    add_small_objects(patch, rng, mask, rng.integers(0, 40), np.array([2.5, log_uniform(rng, 4, 30)]))


def _grass(patch):
    """Return each pixel's share of grass and crops, and where they are sunlit."""
    grass = patch.labels[VEGETATION] * (1 - patch.labels[TREES])
    return grass, grass * (1 - patch.labels[SHADOW]) > 0.7


def retint_grass(patch, rng):
    """Give real grass and crops the colour of green water, so that only texture and context tell the two apart."""
    grass, is_lit = _grass(patch)
    if is_lit.mean() > 0.15:
        colour = pick(rng, {name: WATERS[name] for name in ("green", "grey green", "olive")}, 0.1)[:3]
        gains = colour / patch.light[:3, is_lit].mean(axis=1)[:, None, None]
        patch.light[:3] *= np.clip(gains / gains[1] * gains[1] ** rng.uniform(0.3, 1), 0.25, 2) ** grass


def add_blossom(patch, rng):
    """Turn real grass and crops yellow, as rapeseed and sunflowers are in bloom."""
    grass, is_lit = _grass(patch)
    if is_lit.mean() > 0.5:
        colour = (bands(0.3, 0.29, 0.05, 0.5) * tint(rng, 0.12))[:3]
        patch.light[:3] *= (colour / patch.light[:3, is_lit].mean(axis=1)[:, None, None]).clip(0.2, 5) ** grass


def add_farmland(patch, rng):
    """Lay plots of crops, stubble and soil side by side, some of them dark and nearly without texture."""
    angle, metres = rng.uniform(0, 180), patch.pixel_size
    patches, texture, furrows = fractal(rng, 30 / metres, 0.6), noise(rng, 1), stripes(rng, rng.uniform(2.5, 9))
    for _ in range(rng.integers(2, 8)):
        size = np.array([rng.uniform(15, 90), rng.uniform(50, 220)]) / metres
        part, cover = filled(rectangle(rng.uniform(0, SIDE, 2), size, angle + 90 * rng.integers(2) + rng.normal(0, 3)))
        pattern = sum(each[part] * np.float32(log_uniform(rng, 0.015, 0.09)) for each in (patches, texture, furrows))
        is_green = rng.random() < 0.55
        colour = pick(rng, LAWNS if is_green else SOILS, 0.08 if is_green else 0.04)
        patch.paint(cover, colour * np.exp(pattern), *[VEGETATION] * is_green, part=part)


def add_courts(patch, rng):
    """Draw pitches, courts and panels, which have the colours of water, grass or shade."""
    angle, metres, colour = rng.uniform(0, 180), patch.pixel_size, pick(rng, COURTS, 0.1)
    size, apron = np.array([12, 25]) * log_uniform(rng, 0.8, 2.5) / metres, pick(rng, BARE | COURTS, 0.05)
    for centre in rng.uniform(0, SIDE, 2) + rng.normal(0, 1.3, (rng.integers(1, 9), 2)) * size.max():
        for scale, light in ((1.5, apron), (1.1, colour), (0.9, colour * 1.3 + 0.03), (0.9 - 2 / size.min(), colour)):
            part, cover = filled(rectangle(centre, size * scale, angle))
            patch.paint(cover, light, part=part, unknown=[BUILDING] * int(scale > 1.2))


def add_roads(patch, rng):
    """Draw dark roads, which are as long and narrow as a row's shadow or a canal."""
    metres, colour = (
        patch.pixel_size,
        bands(*BARE["fresh asphalt"]) * tint(rng, 0.05) * np.float32(rng.uniform(0.8, 2)),
    )
    for _ in range(rng.integers(1, 4)):
        across = np.abs(along(rng) + noise(rng, 250) * rng.uniform(0, 20) + rng.uniform(-120, 120)) * metres
        mask = across < rng.uniform(2.5, 9)
        paint = np.exp(-np.square(across / (0.6 * metres))) * np.float32(rng.uniform(0, 1.5))
        patch.paint(soft(mask), colour * np.exp(0.07 * fractal(rng, 12, 0.7) + paint))
        add_small_objects(patch, rng, mask, rng.integers(0, 150), np.array([1.9, 4.5]))


def _paths(patch, rng, mask, count):
    for _ in range(count):
        across = np.abs(along(rng) + noise(rng, 120) * 20 + rng.uniform(-100, 100))
        patch.paint(soft(mask & (across < rng.uniform(0.6, 2) / patch.pixel_size)), bands(*BARE["concrete"]))
