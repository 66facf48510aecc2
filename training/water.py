"""Rendered water. Its colours are also those of fields, so it has what tells them apart: waves, shores and boats."""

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
    waves,
)
from training.sources import TREES, VEGETATION, WATER
from training.surfaces import BARE, LAWNS, SOILS, WATERS, pick, roof_colour, soft

_WATER_SHARES = np.array([3, 2.2, 1.5, 4.5, 4, 2, 2, 2, 1, 1]) / 23.2
_SHORES = {"sand": BARE["sand"], "stone": BARE["concrete"], "mud": SOILS["loam"]}
_SKY, _SUN, _FOAM = bands(0.85, 1, 1.2, 0.6), bands(1.1, 1, 0.9, 0.9), bands(0.7, 0.75, 0.75, 0.5)
_ABSORPTION = bands(1.6, 0.8, 1, 6)
"""Of the light from the bed, relative to blue."""
_HULL = np.array([(-0.5, -0.4), (0.1, -0.5), (0.35, -0.3), (0.5, 0), (0.35, 0.3), (0.1, 0.5), (-0.5, 0.4)])


def add_water(patch, rng):
    mask, metres = region(rng, patch.pixel_size), patch.pixel_size
    if not mask.any():
        return
    offshore, has_quay = distance_inside(mask) * np.float32(metres), rng.random() < 0.3
    swirl = fractal(rng, log_uniform(rng, 40, 300), rng.uniform(0.1, 0.5)) * np.float32(log_uniform(rng, 0.01, 0.25))
    light = pick(rng, WATERS, 0.13, _WATER_SHARES) * np.exp(swirl * bands(1, 0.9, 0.7, 0.8))
    if not has_quay and rng.random() < 0.45:
        light = _over_bed(light, rng, offshore, metres)
    if rng.random() < 0.65:
        light = _with_waves(light, rng, metres)
    if not has_quay and offshore.max() > 40 and rng.random() < 0.25:
        light = _with_surf(light, rng, offshore, metres)
    _add_shore(patch, rng, mask, has_quay)
    trees = patch.labels[TREES] * (rng.random() < 0.6 and not has_quay) * (offshore < 4)
    patch.paint(soft(mask) * (1 - trees), np.maximum(light, 1e-3), WATER)
    if rng.random() < (0.8 if has_quay else 0.2):
        _add_boats(patch, rng, offshore)
    if rng.random() < 0.2:
        bridge = mask & (np.abs(along(rng) + rng.uniform(-100, 100)) < rng.uniform(1.5, 10) / metres)
        patch.paint(soft(bridge), pick(rng, BARE, 0.04) * np.exp(0.1 * noise(rng, 2)))


def vary_water(patch, rng):
    """Give the real water, of which there is little, the colours, waves and boats of other water."""
    water = patch.labels[WATER].copy()
    if water.mean() < 0.03 or water.max() <= 0.5:
        return
    usual = patch.light[:, water > 0.5].mean(axis=1)[:, None, None]
    light = np.maximum(patch.light + pick(rng, WATERS, 0.13, _WATER_SHARES) - usual, 1e-3)
    if rng.random() < 0.4:
        light = _with_waves(light, rng, patch.pixel_size)
    patch.light += water * (np.maximum(light, 1e-3) - patch.light)
    if rng.random() < 0.25:
        _add_boats(patch, rng, distance_inside(water > 0.5) * np.float32(patch.pixel_size))


def _over_bed(light, rng, offshore, metres):
    """Let sand, with weed or reef on it, show through the shallows."""
    depth = offshore / np.float32(log_uniform(rng, 2, 60)) * np.exp(0.35 * fractal(rng, 40 / metres)) + np.float32(0.4)
    weed = np.clip(fractal(rng, log_uniform(rng, 4, 30) / metres, 0.7) * 2 - rng.uniform(0, 4), 0, 0.75)
    bed = pick(rng, _SHORES, 0.08) * (1 - weed) * np.float32(rng.uniform(0.4, 1))
    return light + np.exp(-depth * _ABSORPTION) * (bed - light)


def _with_waves(light, rng, metres):
    """Slopes towards the camera show the water's own colour, those away from it the sky, and the steepest the sun."""
    heading, wavelength = rng.uniform(0, np.pi), log_uniform(rng, 1.2, 7)
    slopes = waves(rng, max(wavelength / metres, 2.2), heading, rng.uniform(0.25, 0.9))
    if rng.random() < 0.4:
        swell = waves(
            rng, wavelength * rng.uniform(2, 6) / metres, heading + rng.normal(0, 0.5), rng.uniform(0.08, 0.3)
        )
        slopes = slopes * np.float32(0.85) + swell * np.float32(rng.uniform(0.2, 0.9))
    slopes *= np.clip(1 + fractal(rng, log_uniform(rng, 25, 150) / metres) * np.float32(rng.uniform(0, 0.5)), 0.1, 2)
    roughness = np.float32(log_uniform(rng, 0.02, 0.25) * min(wavelength / (2 * metres), 1))
    light = light * np.exp(slopes * roughness * np.float32(0.6)) + _SKY * slopes * (0.4 * roughness * light.mean())
    if rng.random() < 0.4:
        nearness = along(rng) * np.float32(rng.uniform(0, 0.008)) - np.float32(rng.uniform(1, 3))
        light += (
            _SUN * np.exp(np.minimum((slopes + nearness) * np.float32(rng.uniform(1, 2.5)), 1.5)) * np.float32(0.06)
        )
    return light


def _with_surf(light, rng, offshore, metres):
    bent = offshore + fractal(rng, 25 / metres) * np.float32(2)
    breakers = np.sin(bent * np.float32(2 * np.pi / rng.uniform(8, 25))) + fractal(rng, 9 / metres, 0.9) * np.float32(
        0.6
    )
    return light + np.clip(breakers - bent / np.float32(log_uniform(rng, 6, 40)), 0, 1) * (_FOAM - light)


def _add_shore(patch, rng, mask, has_quay):
    """Water never cuts through a house, as a shadow does: it has a bank, a quay or a beach."""
    inland = distance_inside(~mask) * np.float32(patch.pixel_size)
    edge = (inland > 0) & (inland < 6)
    if has_quay:
        paving = pick(rng, BARE, 0.04, [0.1, 0.1, 0.5, 0.3, 0, 0]) * np.exp(0.1 * fractal(rng, 9, 0.8))
        patch.paint(soft(inland < log_uniform(rng, 1, 14)), paving)
    elif rng.random() < 0.85 or patch.labels[VEGETATION][edge].sum() < 0.6 * edge.sum():
        wavering = 1 + noise(rng, 25) * np.float32(rng.uniform(0, 0.3))
        for width, grassy in ((log_uniform(rng, 3, 16), rng.random() < 0.6), (log_uniform(rng, 0.3, 4), False)):
            texture = np.exp(fractal(rng, 9, 0.8) * np.float32(rng.uniform(0.08, 0.25)))
            bank = soft(inland < width * wavering) * (1 - patch.labels[VEGETATION] * grassy)
            patch.paint(bank, pick(rng, LAWNS if grassy else _SHORES, 0.06) * texture, *[VEGETATION] * grassy)


def _add_boats(patch, rng, offshore):
    """Moor boats in groups along the shore, and let a few lie at anchor or sail."""
    metres, length = patch.pixel_size, log_uniform(rng, 6, 24)
    moorings = np.argwhere((offshore > 0.2 * length) & (offshore < 0.7 * length))
    for row, column in moorings[rng.integers(len(moorings), size=rng.integers(0, 7))] if len(moorings) else ():
        around = offshore[max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3]
        heading = np.arctan2(*(slope.mean() for slope in np.gradient(around))) + np.pi / 2 * rng.integers(2)
        abeam = np.array([-np.sin(heading), np.cos(heading)]) * length * rng.uniform(0.33, 0.5) / metres
        for berth in range(rng.integers(1, 12)):
            place = (column, row) + berth * abeam + rng.normal(0, 0.7, 2)
            _add_boat(patch, rng, offshore, place, length, heading + rng.normal(0, 0.12))
    heading = rng.uniform(0, 2 * np.pi)
    for place in rng.uniform(0, SIDE, (rng.integers(2, 25), 2)):
        _add_boat(patch, rng, offshore, place, length, heading + rng.normal(0, 0.5), is_sailing=rng.random() < 0.15)


def _add_boat(patch, rng, offshore, place, length, heading, is_sailing=False):
    column, row = np.clip(place, 0, SIDE - 1).astype(int)
    if offshore[row, column] < 0.12 * length:
        return
    size = np.array([1, rng.uniform(0.25, 0.38)]) * length * rng.uniform(0.6, 1.3) / patch.pixel_size
    turn = np.array([[np.cos(heading), np.sin(heading)], [-np.sin(heading), np.cos(heading)]])
    if is_sailing:
        reach = rng.uniform(1.5, 6)
        part, cover = filled(place + np.array([(0.3, 0), (-reach, 0.3 * reach), (-reach, -0.3 * reach)]) * size @ turn)
        froth = np.clip(rng.normal(rng.uniform(0.05, 0.3), 0.15, cover.shape), 0, 1) * (offshore[part] > 0)
        if cover.size:
            patch.paint(cv2.blur(cover, (3, 3)) * froth, _FOAM, WATER, part=part)
    cabin = rectangle(place + size * (rng.uniform(-0.25, 0.15), 0) @ turn, size * (0.25, 0.4), np.degrees(heading))
    for outline in (place + _HULL * size @ turn, place + _HULL * size * (0.75, 0.45) @ turn, cabin):
        part, cover = filled(outline)
        # Some label a boat as the water that it lies on, and some do not.
        patch.paint(cover, roof_colour(rng) * np.float32(rng.uniform(1, 2)), part=part, unknown=[WATER])
