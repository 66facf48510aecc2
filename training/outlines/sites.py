"""Streets of buildings on real ground, among the drives, fences, cars and trees that they are mistaken for."""

import cv2
import numpy as np

from training import branches
from training.casters import cast_shadows
from training.labelled_patch import SIDE
from training.outlines.roofs import Plot, add_building, add_tank, wings_of
from training.patterns import bands, fractal, log_uniform, noise, tint
from training.sources import BUILDING, SHADOW, TREES, VEGETATION
from training.surfaces import BARE, LAWNS, WATERS, pick, roof_colour

_PAVINGS = [0.08, 0.1, 0.42, 0.33, 0.07, 0]


class Site:
    """A patch under construction. `objects` numbers its buildings, and `rows` says which of them share walls."""

    def __init__(self, patch, rng):
        self.patch, self.rng = patch, rng
        self.heights, self.objects = np.zeros((SIDE, SIDE), np.float32), np.zeros((SIDE, SIDE), np.int32)
        self.rows = [0]
        self.elevation = rng.uniform(22, 72)
        self.lean = rng.normal(0, 0.09, 2) * (rng.random() < 0.4)
        # Real stains and texture, so that what is drawn cannot be told by its smoothness.
        real = np.log(patch.light[1].clip(0.01))
        self._stains = (real - cv2.blur(real, (9, 9))).T.clip(-1, 1) + 0.5 * fractal(rng, 4 / patch.pixel_size, 0.7)

    def weathering(self, plot):
        return np.exp(self._stains[plot.part] * np.float32(log_uniform(self.rng, 0.02, 0.25)))

    def build(self):
        """Lay out lots on a grid, and build on most."""
        rng, metres = self.rng, self.patch.pixel_size
        length = log_uniform(rng, 5, 12) if metres < 0.5 and rng.random() < 0.85 else log_uniform(rng, 10, 45) * metres
        sides = length * np.array([1, rng.uniform(0.5, 0.9)])
        pitch = (2 * sides + [log_uniform(rng, 1.5, 3 * length) for _ in sides]) / metres
        turn, disorder = rng.uniform(0, np.pi), rng.choice([0.02, 0.15, 1], p=[0.6, 0.25, 0.15])
        rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        grid = np.stack(np.mgrid[-2:3, -3:4], axis=-1).reshape(-1, 2)
        places = ((grid + rng.normal(0, 0.06, grid.shape)) * pitch) @ rotation.T + SIDE / 2
        places = places[(np.abs(places - SIDE / 2) < SIDE / 2 - 10).all(axis=1) & (rng.random(len(grid)) < 0.85)]
        places = places[np.argsort(np.hypot(*(places - SIDE / 2).T))][:14]
        palette = [roof_colour(rng) for _ in range(rng.integers(1, 9))]
        lots = [
            (
                Plot.around(x, y, 1.3 * length + 6, turn + rng.normal(0, disorder), metres),
                sides * rng.uniform(0.55, 1.05, 2),
                palette[rng.integers(len(palette))] * tint(rng, 0.03) * np.float32(np.exp(rng.normal(0, 0.15))),
            )
            for x, y in places
        ]
        for lot in lots:
            self.add_yard(*lot)
        for lot in lots:
            self._add_buildings(*lot)

    def _add_buildings(self, plot, sides, colour):
        rng, first = self.rng, len(self.rows)
        kind = rng.random()
        if kind < 0.04:
            self.rows.append(first)
            add_tank(self, plot, sides.min(), colour, first)
        elif kind < 0.12:
            count = rng.integers(2, 4)
            for place in np.linspace(-1, 1, 2 * count + 1)[1::2] * sides[0] * 1.15:
                own = colour * np.float32(np.exp(rng.normal(0, 0.2))) if rng.random() < 0.7 else roof_colour(rng)
                wing = place, rng.normal(0, 0.5), sides[0] * 1.15 / count, sides[1]
                add_building(self, plot, [wing], own, len(self.rows))
                self.rows.append(first)
        else:
            self.rows.append(first)
            add_building(self, plot, wings_of(rng, *sides), colour, first)
        if rng.random() < 0.45:
            own = rng.uniform(1.3, 4, 2)
            shed = (*self._beside(sides, own + rng.uniform(1.5, 4)), *own)
            if not self.objects[plot.part][plot.depth(*shed) > -1].any():
                add_building(self, plot, [shed], colour if rng.random() < 0.4 else roof_colour(rng), len(self.rows))
                self.rows.append(len(self.rows))

    def _beside(self, sides, gaps):
        place, axis = self.rng.uniform(-1, 1, 2) * sides, self.rng.integers(2)
        place[axis] = self.rng.choice([-1, 1]) * (sides[axis] + gaps[axis])
        return place

    def add_yard(self, plot, sides, roof):
        """Pave around a building, often in its roof's own colour, and fence the lot in."""
        rng, patch = self.rng, self.patch
        free = self.objects[plot.part] == 0

        def lay(depth, colour, height=0.0):
            cover = plot.cover(depth) * free
            patch.paint(cover, colour * self.weathering(plot), part=plot.part)
            self.heights[plot.part] = np.where(cover >= 0.5, np.float32(height), self.heights[plot.part])

        for _ in range(rng.integers(0, 4)):
            is_like_roof = rng.random() < 0.25
            colour = roof * np.float32(np.exp(rng.normal(0, 0.3))) if is_like_roof else pick(rng, BARE, 0.04, _PAVINGS)
            own = np.array([log_uniform(rng, 1, 1.2 * side + 1) for side in sides])
            lay(plot.depth(*self._beside(sides, own * rng.uniform(-0.5, 0.8)), *own), colour)
        if rng.random() < 0.12:
            lay(plot.depth(*self._beside(sides, (4, 4)), 3, 1.8), bands(*WATERS["turquoise"]) * np.float32(2.5))
        if rng.random() < 0.5:
            is_hedge = rng.random() < 0.4
            line = plot.depth(*rng.normal(0, 1, 2), *(sides + rng.uniform(1, 5, 2)))
            colour = pick(rng, LAWNS, 0.1) * np.float32(0.6) if is_hedge else roof_colour(rng)
            lay((0.7 if is_hedge else 0.15) - np.abs(line), colour, rng.uniform(0.8, 2.2))
        for _ in range(rng.integers(0, 4)):
            own = rng.permutation([2.2, 0.9]) * rng.uniform(0.5, 1.2)
            lay(plot.depth(*self._beside(sides, own + rng.uniform(0, 2)), *own), roof_colour(rng), 1.4)

    def _points_near_buildings(self, count, max_distance):
        outside = cv2.distanceTransform((self.objects == 0).astype(np.uint8), cv2.DIST_L2, 3) * self.patch.pixel_size
        points = np.argwhere((outside > 0.5) & (outside < max_distance))[:, ::-1]
        return points[self.rng.integers(len(points), size=count)] if len(points) else points

    def add_bare_trees(self):
        """Spread branches over a site that is already lit, and let their shadows fall on the ground and the roofs."""
        rng, patch, metres = self.rng, self.patch, self.patch.pixel_size
        points = self._points_near_buildings(rng.integers(6, 45), 9)
        trees = branches.grown(rng, points * metres, rng.uniform(3.5, rng.uniform(6, 11), len(points)))
        branches.draw_branches(patch, rng, trees, self.elevation, self.lean, self.objects > 0)

    def add_trees(self, wood):
        """Let crowns, cut from the patch `wood`, stand by the buildings and hang over them, in leaf or bare."""
        rng, patch, metres = self.rng, self.patch, self.patch.pixel_size
        crowns, largest = np.zeros((SIDE, SIDE), np.float32), rng.uniform(4, 7.5)
        for column, row in self._points_near_buildings(rng.integers(3, 26), 6):
            cv2.circle(crowns, (int(column), int(row)), round(rng.uniform(1.2, largest) / metres), 1.0, -1)
        ragged, twigs = fractal(rng, 2.5 / metres, 0.8), noise(rng, 0.6 / metres)
        cover = np.clip((cv2.blur(crowns, (round(3 / metres) | 1,) * 2) - 0.55 + 0.17 * ragged) * 8, 0, 1)
        cover *= cv2.dilate(crowns, np.ones((5, 5), np.uint8))
        drawn = pick(rng, LAWNS, 0.1) * bands(0.55, 0.55, 0.65, 0.8) * np.exp(0.3 * ragged + 0.25 * twigs)
        leaves, tall = drawn + wood.labels[TREES] * (wood.light - drawn), np.float32(rng.uniform(5, 12))
        if rng.random() < 0.35:
            cover *= np.clip(rng.uniform(0.2, 0.7) + 0.35 * twigs, 0, 1)
            leaves = leaves[1] * bands(1.15, 1, 0.88, 1.8) * np.float32(rng.uniform(1, 2.5))
        patch.light += cover * (leaves - patch.light)
        patch.labels[SHADOW] *= 1 - cover
        np.maximum(self.heights, (cover > 0.6) * tall, out=self.heights)
        patch.labels[VEGETATION] = np.maximum(patch.labels[VEGETATION], cover)

    def light(self):
        """Cast the shadows of all that was drawn, and soften it to the sharpness of real imagery."""
        self.patch.heights[:] = 0
        cast_shadows(self.patch, self.rng, self.heights, (0.05, 0.45), self.elevation)
        sigma = self.rng.uniform(0.3, 0.75)
        self.patch.light = np.array([cv2.GaussianBlur(plane, (3, 3), sigma) for plane in self.patch.light])
        self.patch.labels[BUILDING] = np.maximum(self.patch.labels[BUILDING], self.objects > 0)
