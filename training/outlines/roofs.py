"""Buildings as they are seen from above: wings with pitched or flat roofs, and what stands on them."""

from dataclasses import dataclass

import cv2
import numpy as np

from training.labelled_patch import SIDE
from training.patterns import COLUMNS, ROWS, bands, log_uniform, tint
from training.sources import BUILDING
from training.surfaces import COURTS, roof_colour


@dataclass
class Plot:
    """A part of the patch, with each pixel's place in metres along (`u`) and across (`v`) a building."""

    part: tuple
    u: np.ndarray
    v: np.ndarray
    metres: float
    turn: float

    @classmethod
    def around(cls, x, y, radius, turn, metres):
        pixels = radius / metres + 2
        part = tuple(slice(*np.clip([middle - pixels, middle + pixels], 0, SIDE).astype(int)) for middle in (y, x))
        east, south = (COLUMNS[part] - np.float32(x)) * metres, (ROWS[part] - np.float32(y)) * metres
        cos, sin = np.float32(np.cos(turn)), np.float32(np.sin(turn))
        return cls(part, east * cos + south * sin, south * cos - east * sin, metres, turn)

    def depth(self, u, v, length, width):
        """Return how far each pixel lies inside a box, given by its centre and its half sides."""
        return np.minimum(float(length) - np.abs(self.u - float(u)), float(width) - np.abs(self.v - float(v)))

    def cover(self, depth):
        return np.clip(depth * (0.8 / self.metres) + 0.5, 0, 1)

    def rotated(self, angle):
        cos, sin = float(np.cos(angle)), float(np.sin(angle))
        return Plot(self.part, self.u * cos + self.v * sin, self.v * cos - self.u * sin, self.metres, self.turn + angle)


def wings_of(rng, length, width):
    """Return boxes as (u, v, half length, half width). The first is the main one."""
    count = rng.choice(5, p=[0.27, 0.3, 0.22, 0.13, 0.08])
    core = width * (rng.uniform(0.55, 1) if count else 1)
    wings = [(0, rng.uniform(-1, 1) * (width - core), length * (rng.uniform(0.7, 1) if count else 1), core)]
    for _ in range(count):
        along, across = length * rng.uniform(0.2, 0.6), width * rng.uniform(0.45, 1)
        flush = rng.choice([-1, 1, rng.uniform(-1, 1)])
        wings.append((flush * (length - along), rng.choice([-1, 1]) * (width - across * 0.8), along, across))
    return wings


def add_building(site, plot, wings, colour, number):
    """Draw one building, and enter it in the site's `heights` and `objects`."""
    rng, is_large = site.rng, wings[0][3] > 9
    eaves = log_uniform(rng, 3, 16) if is_large else log_uniform(rng, 2.3, 7)
    kind = rng.choice(["hip", "gable", "flat"], p=[0.1, 0.35, 0.55] if is_large else [0.42, 0.4, 0.18])
    pitch = 0 if kind == "flat" else rng.uniform(0.05, 0.3) if is_large else rng.uniform(0.15, 0.8)
    top, inside = np.zeros_like(plot.u), np.full_like(plot.u, -1e3)
    light = np.zeros((4, *top.shape), np.float32) + colour
    for index, wing in enumerate(wings):
        is_annex = index > 0 and rng.random() < 0.22
        own = plot.rotated(rng.uniform(0.3, 0.8)) if index > 0 and rng.random() < 0.04 else plot
        depth = own.depth(*wing)
        slope = 0 if is_annex and rng.random() < 0.6 else pitch
        rise, shading = _slopes(site, own, wing, slope, kind == "hip")
        height = eaves * (rng.uniform(0.6, 1) if is_annex or (index and not slope) else 1) + rise
        material = roof_colour(rng) if is_annex else colour * np.float32(np.exp(rng.normal(0, 0.04)))
        shown = own.cover(depth) * ((height >= top) | (inside < 0))
        rim = np.where(depth < max(0.3, plot.metres), np.float32(rng.normal(0.1, 0.35)), 0) * (rng.random() < 0.5)
        light += np.where(inside < -plot.metres, 1, shown) * (material * (shading * np.exp(rim)) - light)
        top, inside = np.where(shown >= 0.5, np.maximum(top, height), top), np.maximum(inside, depth)
    _add_fittings(rng, plot, wings[0], light, top, kind == "flat")
    _place(site, plot, inside, light * site.weathering(plot), top, number)


def add_tank(site, plot, radius, colour, number):
    rng, distance = site.rng, np.hypot(plot.u, plot.v)
    dome = np.exp(plot.u / np.maximum(distance, 0.5) * float(rng.uniform(0, 0.35)))
    top = np.full_like(distance, log_uniform(rng, 3, 15))
    _place(site, plot, float(radius) - distance, colour * dome * site.weathering(plot), top, number)


def _place(site, plot, inside, light, top, number):
    cover, patch, rng = plot.cover(inside), site.patch, site.rng
    if (shift := site.lean * top.max(initial=0) / plot.metres).any():
        # An oblique view shows a wall beside the roof.
        wall = cv2.warpAffine(cover, np.array([[1, 0, shift[0]], [0, 1, shift[1]]]), cover.shape[::-1])
        patch.paint(wall * (1 - cover), roof_colour(rng) * np.float32(rng.uniform(0.3, 1.2)), part=plot.part)
    patch.paint(cover, light, BUILDING, part=plot.part)
    site.heights[plot.part] = np.where(cover >= 0.5, top, site.heights[plot.part])
    site.objects[plot.part][cover >= 0.5] = number


def _slopes(site, plot, wing, pitch, is_hipped):
    """Return a wing's height above its eaves, and the light on it against that on flat ground."""
    rng, (u, v, length, width) = site.rng, map(float, wing)
    along, across, turn = plot.u - u, plot.v - v, plot.turn
    if width > length:
        along, across, length, width, turn = across, -along, width, length, turn + np.pi / 2
    from_side, from_end = width - np.abs(across), length - np.abs(along)
    on_end = plot.cover(from_side - from_end) * is_hipped
    to_sun = np.radians(site.patch.azimuth) - np.pi / 2 - turn
    gain = float(pitch / np.tan(np.radians(site.elevation)))
    sides = (2 * plot.cover(across) - 1) * float(np.sin(to_sun))
    facing = on_end * np.sign(along) * float(np.cos(to_sun)) + (1 - on_end) * sides
    shading = np.maximum(1 + gain * facing, 0.2) ** float(rng.uniform(0.5, 1))
    ridge = np.where(on_end > 0.98, 1e3, np.abs(across))
    ridge = np.minimum(ridge, np.abs(from_side - from_end)) if is_hipped else ridge
    lines = plot.cover(0.1 - ridge) * float(rng.normal(0.1, 0.3) * (pitch > 0))
    if rng.random() < 0.4:
        period = max(log_uniform(rng, 0.6, 5), 2.5 * plot.metres)
        lines = lines + np.sin(along * (2 * np.pi / period)) ** 3 * float(rng.uniform(0, 0.2))
    rise = np.minimum(from_side, from_end) if is_hipped else from_side
    return np.maximum(rise, 0) * float(pitch), shading * np.exp(lines)


def _add_fittings(rng, plot, wing, light, top, is_flat):
    """Add skylights, chimneys, machinery, solar panels and patches of repair."""
    u, v, length, width = wing
    for _ in range(rng.integers(0, 9 if is_flat else 4)):
        is_wide = rng.random() < 0.25
        sides = rng.uniform(0.15, 0.6, 2) * (length, width) if is_wide else rng.uniform(0.2, 0.7 + 0.05 * width, 2)
        centre = rng.uniform(-1, 1, 2) * np.maximum(np.array([length, width]) - sides - 0.2, 0) + (u, v)
        cover = plot.cover(plot.depth(*centre, *sides))
        is_panel = is_wide and rng.random() < 0.6
        colour = bands(*COURTS["panels"]) * tint(rng, 0.15) if is_panel else roof_colour(rng)
        if is_panel and width > 9:
            cover = cover * (np.sin(plot.v * float(rng.uniform(0.8, 2.5))) > -0.5)
        light += cover * (colour - light)
        top += (cover > 0.5) * np.float32(0 if is_panel else rng.uniform(0, 1.5))
