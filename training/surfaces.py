"""Other colours for the real ground, and the surfaces that the open imagery has too little of."""

import cv2
import numpy as np

from training.labelled_patch import SIDE
from training.patterns import (
    along,
    bands,
    distance_inside,
    filled,
    fractal,
    log_uniform,
    noise,
    rectangle,
    region,
    stripes,
    tint,
)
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
_WATER_SHARES = np.array([3.5, 3, 2, 4, 3.5, 1.5, 2, 1.3, 1.2, 1]) / 23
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
SHORES = {"sand": BARE["sand"], "stone": BARE["concrete"], "mud": SOILS["loam"]}


def pick(draw, colours, spread, shares=None):
    colour = list(colours.values())[draw.choice(len(colours), p=shares)]
    return bands(*colour) * tint(draw, spread) * np.float32(np.exp(draw.normal(0, 0.25)))


def roof_colour(draw):
    return pick(draw, ROOFS, 0.06, _ROOF_SHARES)


def repaint(canvas, draw):
    """Give plants another season, roofs other materials and roads another age."""
    plants, light = canvas.labels[VEGETATION], canvas.light
    if draw.random() < 0.6:
        change = tint(draw, 0.06) * np.float32(np.exp(draw.normal(0, 0.25)))
        lush = np.float32(draw.uniform(-0.35, 0.45)) * bands(-0.6, 0.35, -0.6, 0.7)
        light *= 1 + plants * (change * np.exp(lush) - 1)
    if draw.random() < 0.22:
        # In winter foliage turns grey or brown and loses most of its NIR.
        bare = plants * np.clip(noise(draw, 25 / canvas.pixel_size) * 2 + draw.uniform(0, 3), 0, draw.uniform(0.6, 1))
        warmth = draw.uniform(0.03, 0.3)
        twigs = (
            light[1]
            * bands(1 + warmth, 1, 1 - 1.2 * warmth, draw.uniform(1.8, 2.8))
            * np.float32(draw.uniform(0.8, 1.5))
        )
        light += bare * (1 - canvas.labels[SHADOW]) * (twigs - light)
    if draw.random() < 0.55 and canvas.roofs.any():
        numbers = canvas.roofs.ravel()
        counts = np.bincount(numbers, minlength=256)
        means = np.array([np.bincount(numbers, plane.ravel(), 256) for plane in light]) / np.maximum(counts, 1)
        palette = np.array([roof_colour(draw)[:, 0, 0] for _ in range(draw.integers(1, 7))]).T
        gains = np.minimum(palette[:, draw.integers(palette.shape[1], size=256)] / (means + 1e-3), 3).astype(np.float32)
        gains[:, (np.arange(256) == 0) | (draw.random(256) < 0.2)] = 1
        # Eroded, since the labels' rims take in some ground, and squared, so that a dark roof keeps no bright rim.
        cover = cv2.GaussianBlur(canvas.labels[BUILDING], (3, 3), 0.5) * (1 - 0.7 * canvas.labels[SHADOW])
        light *= np.exp(cover * np.log(gains)[:, canvas.roofs])
    if draw.random() < 0.5:
        sky = np.exp(
            np.float32(draw.uniform(-0.15, 0.5)) * bands(-0.65, 0, 0.8, -0.6) + np.float32(draw.uniform(-0.3, 0.6))
        )
        light *= 1 + canvas.labels[SHADOW] * (sky - 1)
    if draw.random() < 0.35:
        paved = np.clip(1 - plants - canvas.labels[BUILDING] - canvas.labels[WATER], 0, 1) * canvas.known[BUILDING]
        light *= 1 + paved * (tint(draw, 0.05) * np.float32(log_uniform(draw, 0.4, 2)) - 1)


def specks(canvas, draw, mask, count, metres):
    """Scatter cars, boats or rooftop plant over a mask, mostly in line with each other."""
    angle = draw.uniform(0, 180)
    for row, column in draw.integers(SIDE, size=(count, 2)):
        if mask[row, column]:
            size = np.maximum(np.multiply(metres, draw.uniform(0.7, 1.4)) / canvas.pixel_size - 1, 0.3)
            part, cover = filled(rectangle((column, row), size, angle + draw.normal(0, 6)))
            canvas.paint(cover, roof_colour(draw), part=part)


def soft(mask):
    return cv2.GaussianBlur(mask.astype(np.float32), (3, 3), 0.6)


def add_water(canvas, draw):
    mask, metres = region(draw, canvas.pixel_size), canvas.pixel_size
    colour = pick(draw, WATERS, 0.13, _WATER_SHARES)
    swirl = fractal(draw, log_uniform(draw, 40, 300), draw.uniform(0.1, 0.5))
    light = colour * np.exp(swirl * (bands(1, 0.9, 0.7, 0.8) * np.float32(log_uniform(draw, 0.01, 0.25))))
    if draw.random() < 0.45:
        ripples = noise(draw, draw.uniform(1, 3)) + stripes(draw, log_uniform(draw, 2, 12) / metres) * noise(draw, 12)
        light += ripples * np.float32(colour.mean() * log_uniform(draw, 0.01, 0.14)) * np.clip(swirl + 0.7, 0.2, 1.5)
    if draw.random() < 0.4:
        shallow = np.exp(-distance_inside(mask) * np.float32(metres / log_uniform(draw, 1, 15)))
        light += shallow * (pick(draw, WATERS, 0.1) + bands(0.05, 0.055, 0.03, 0.01)) * np.float32(draw.uniform(0.2, 1))
    if draw.random() < 0.15:
        glint = np.clip(noise(draw, 120) + 0.3, 0, 1) * np.exp(
            noise(draw, draw.uniform(1, 2)) * np.float32(draw.uniform(0.1, 0.45))
        )
        light += glint * bands(1.15, 1, 0.85, 0.9) * np.float32(log_uniform(draw, 0.01, 0.12))
    # Water never cuts through a house, as a shadow does: it has a bank, a quay or a beach.
    inland = distance_inside(~mask) * np.float32(metres)
    if draw.random() < 0.85 or canvas.labels[VEGETATION][(inland > 0) & (inland < 6)].sum() < 0.6 * np.sum(
        (inland > 0) & (inland < 6)
    ):
        wavering = 1 + noise(draw, 25) * np.float32(draw.uniform(0, 0.3))
        for width, grassy in ((log_uniform(draw, 3, 16), draw.random() < 0.6), (log_uniform(draw, 0.3, 4), False)):
            ground = pick(draw, LAWNS if grassy else SHORES, 0.06) * np.exp(
                fractal(draw, 9, 0.8) * np.float32(draw.uniform(0.08, 0.25))
            )
            bank = soft(inland < width * wavering) * (1 - canvas.labels[VEGETATION] * grassy)
            canvas.paint(bank, ground, *[VEGETATION] * grassy)
    trees = canvas.labels[TREES] * (draw.random() < 0.6) * (distance_inside(mask) < 4 / metres)
    canvas.paint(soft(mask) * (1 - trees), np.maximum(light, 1e-3), WATER)
    if draw.random() < 0.3:
        specks(canvas, draw, mask, draw.integers(3, 40), np.array([3, 10]) * log_uniform(draw, 0.7, 3))
    if draw.random() < 0.2:
        bridge = mask & (np.abs(along(draw) + draw.uniform(-100, 100)) < draw.uniform(1.5, 10) / metres)
        canvas.paint(soft(bridge), pick(draw, BARE, 0.04) * np.exp(0.1 * noise(draw, 2)))


def add_field(canvas, draw):
    """Lay a lawn or a crop, which is as smooth and green as some ponds."""
    mask, metres = region(draw, canvas.pixel_size), canvas.pixel_size
    mask &= canvas.labels[TREES] + canvas.labels[BUILDING] < 0.5 if draw.random() < 0.5 else True
    wear = fractal(draw, log_uniform(draw, 8, 60) / metres, draw.uniform(0.5, 0.9)) * np.float32(
        log_uniform(draw, 0.025, 0.18)
    )
    grain = noise(draw, draw.uniform(1, 2)) * np.float32(log_uniform(draw, 0.035, 0.12))
    if draw.random() < 0.4:
        grain += stripes(draw, log_uniform(draw, 1.5, 14) / metres) * np.float32(draw.uniform(0.02, 0.12))
    canvas.paint(soft(mask), pick(draw, LAWNS, 0.1) * np.exp(wear * bands(1.3, 0.7, 1, -0.1) + grain), VEGETATION)
    _paths(canvas, draw, mask, draw.integers(0, 3))


def add_bare_ground(canvas, draw):
    """Lay sand, soil, snow, an apron or a car park."""
    mask, metres = region(draw, canvas.pixel_size), canvas.pixel_size
    stains = fractal(draw, log_uniform(draw, 6, 80) / metres, draw.uniform(0.4, 0.9)) * np.float32(
        log_uniform(draw, 0.03, 0.14)
    )
    stains += noise(draw, 1) * np.float32(log_uniform(draw, 0.01, 0.06))
    if draw.random() < 0.6:
        lines = np.maximum(stripes(draw, log_uniform(draw, 2.5, 16) / metres) - 0.7, 0)
        stains += lines * np.float32(draw.uniform(-0.6, 2))
    colour = pick(draw, BARE, 0.04, [0.17, 0.15, 0.2, 0.2, 0.23, 0.05])
    canvas.paint(soft(mask), colour * np.exp(stains), unknown=[BUILDING])
    if colour.mean() < 0.15 or draw.random() < 0.4:
        specks(canvas, draw, mask, draw.integers(10, 120), np.array([1.9, 4.5]))
    _paths(canvas, draw, mask, draw.integers(0, 2))


def add_yard(canvas, draw):
    """Lay rails, ruts or rubble, which are as brown and rough as dry grass but have little more NIR than red."""
    mask, metres = region(draw, canvas.pixel_size), canvas.pixel_size
    warmth = draw.uniform(0.05, 0.5)
    colour = np.exp(warmth * bands(0.5, 0, -0.5, draw.uniform(0.4, 1))) * np.float32(log_uniform(draw, 0.05, 0.3))
    across = (along(draw) + noise(draw, 200) * np.float32(draw.uniform(0, 8))) * np.float32(
        metres / draw.uniform(0.6, 2.5)
    )
    lines = draw.standard_normal(512, np.float32)[across.astype(int) % 512] * np.float32(draw.uniform(0.05, 0.25))
    rubble = fractal(draw, draw.uniform(4, 25), 0.8) * np.float32(draw.uniform(0.03, 0.13))
    canvas.paint(soft(mask), colour * np.exp(lines + rubble))
    specks(canvas, draw, mask, draw.integers(0, 40), np.array([2.5, log_uniform(draw, 4, 30)]))


def retint_water(canvas, draw):
    """Give the real water, of which there is little, the colours of other water."""
    water = canvas.labels[WATER]
    if water.mean() > 0.1:
        usual = canvas.light[:, water > 0.5].mean(axis=1)[:, None, None]
        canvas.light += water * (pick(draw, WATERS, 0.13, _WATER_SHARES) - usual)
        np.maximum(canvas.light, 1e-3, out=canvas.light)


def add_farmland(canvas, draw):
    """Lay plots of crops, stubble and soil side by side, some of them dark and nearly without texture."""
    angle, metres = draw.uniform(0, 180), canvas.pixel_size
    patches, grain, furrows = fractal(draw, 30 / metres, 0.6), noise(draw, 1), stripes(draw, draw.uniform(2.5, 9))
    for _ in range(draw.integers(2, 8)):
        size = np.array([draw.uniform(15, 90), draw.uniform(50, 220)]) / metres
        part, cover = filled(
            rectangle(draw.uniform(0, SIDE, 2), size, angle + 90 * draw.integers(2) + draw.normal(0, 3))
        )
        pattern = sum(each[part] * np.float32(log_uniform(draw, 0.015, 0.09)) for each in (patches, grain, furrows))
        is_green = draw.random() < 0.55
        colour = pick(draw, LAWNS if is_green else SOILS, 0.08 if is_green else 0.04)
        canvas.paint(cover, colour * np.exp(pattern), *[VEGETATION] * is_green, part=part)


def add_courts(canvas, draw):
    """Draw pitches, courts and panels, which have the colours of water, grass or shade."""
    angle, metres, colour = draw.uniform(0, 180), canvas.pixel_size, pick(draw, COURTS, 0.1)
    size, apron = np.array([12, 25]) * log_uniform(draw, 0.8, 2.5) / metres, pick(draw, BARE | COURTS, 0.05)
    for centre in draw.uniform(0, SIDE, 2) + draw.normal(0, 1.3, (draw.integers(1, 9), 2)) * size.max():
        for scale, light in ((1.5, apron), (1.1, colour), (0.9, colour * 1.3 + 0.03), (0.9 - 2 / size.min(), colour)):
            part, cover = filled(rectangle(centre, size * scale, angle))
            canvas.paint(cover, light, part=part, unknown=[BUILDING] * int(scale > 1.2))


def add_roads(canvas, draw):
    """Draw dark roads, which are as long and narrow as a row's shadow or a canal."""
    metres, colour = (
        canvas.pixel_size,
        bands(*BARE["fresh asphalt"]) * tint(draw, 0.05) * np.float32(draw.uniform(0.8, 2)),
    )
    for _ in range(draw.integers(1, 4)):
        across = np.abs(along(draw) + noise(draw, 250) * draw.uniform(0, 20) + draw.uniform(-120, 120)) * metres
        mask = across < draw.uniform(2.5, 9)
        paint = np.exp(-np.square(across / (0.6 * metres))) * np.float32(draw.uniform(0, 1.5))
        canvas.paint(soft(mask), colour * np.exp(0.07 * fractal(draw, 12, 0.7) + paint))
        specks(canvas, draw, mask, draw.integers(0, 150), np.array([1.9, 4.5]))


def _paths(canvas, draw, mask, count):
    for _ in range(count):
        across = np.abs(along(draw) + noise(draw, 120) * 20 + draw.uniform(-100, 100))
        canvas.paint(soft(mask & (across < draw.uniform(0.6, 2) / canvas.pixel_size)), bands(*BARE["concrete"]))
