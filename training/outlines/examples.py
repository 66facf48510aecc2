"""An endless, seeded stream of windows, each with a seed on one building."""

from dataclasses import replace

import cv2
import numpy as np

from labelled.catalogue import FLAIR_TRAINED_COLUMNS
from training import camera, sources, surfaces
from training.calibrating import rough_calibration, some_bands
from training.labelled_patch import SIDE, Ground, joined
from training.outlines import marks
from training.outlines.roofs import Plot
from training.outlines.sites import Site
from training.patterns import log_uniform
from training.sources import BUILDING
from wholescene.kernels.classifying.calibration import detail
from wholescene.kernels.classifying.input_planes import input_planes, scene_traits
from wholescene.kernels.classifying.seed_planes import WINDOW, seed_planes, size_trait

_REAL = 0.42
"""The share of canvases whose buildings are real. There are only a few hundred of those."""
_UNSEEDED, _ON_NO_BUILDING = 0.06, 0.14
"""The share of windows with no seed; and with none, or one beside the buildings."""
_LEAFLESS = 0.25
_CROPS = 8


class Examples:
    def __init__(self, seed):
        self.draw = np.random.default_rng(seed)
        (flair, *large), small, naip = sources.load()
        west = {
            name: getattr(flair, name)[:, :FLAIR_TRAINED_COLUMNS].copy()
            for name in ("bands", "labels", "known", "shape")
        }
        french = [Ground(source) for source in (replace(flair, **west), *large, *small)]
        self.backgrounds = [french, [Ground(source) for source in naip]]
        self.buildings = []
        for ground in french:
            source = ground.levels[0]
            boxes, centres = cv2.connectedComponentsWithStats((source.labels[..., BUILDING] > 127).astype(np.uint8))[2:]
            self.buildings += [
                (ground, centre * source.pixel_size, box[2:4].max() * source.pixel_size)
                for box, centre in zip(boxes[1:], centres[1:], strict=True)
                if box[4] * source.pixel_size**2 > 25
            ]

    def _background(self, metres, azimuth):
        grounds = self.backgrounds[int(metres > 0.3 and self.draw.random() < 0.5)]
        return grounds[self.draw.integers(len(grounds))].cut(self.draw, metres, azimuth)

    def _real_site(self, azimuth):
        draw = self.draw
        ground, centre, extent = self.buildings[draw.integers(len(self.buildings))]
        metres = max(log_uniform(draw, 0.22, 0.55), extent / draw.uniform(45, 130))
        canvas = ground.cut(draw, metres, azimuth, centre + draw.normal(0, 8, 2))
        if draw.random() < 0.25:
            near = cv2.dilate(canvas.roofs, np.ones((round(draw.uniform(1, 8) / metres) | 1,) * 2, np.uint8)) > 0
            other = self._background(metres, azimuth)
            canvas = joined(canvas, other, ~near)
        surfaces.repaint(canvas, draw)
        site = Site(canvas, draw)
        count, site.objects = cv2.connectedComponents((canvas.labels[BUILDING] > 0.5).astype(np.uint8), connectivity=4)
        site.rows = list(range(count))
        if draw.random() < 0.35:
            for x, y in draw.uniform(70, SIDE - 70, (4, 2)):
                site.add_yard(
                    Plot.around(x, y, 16, draw.uniform(0, np.pi), metres), np.array([6, 5]), surfaces.roof_colour(draw)
                )
        if draw.random() < 0.25:
            site.add_trees(self._background(metres, azimuth))
            site.light()
        if draw.random() < _LEAFLESS:
            site.add_bare_trees()
        return site

    def _drawn_site(self, azimuth):
        draw = self.draw
        metres = log_uniform(draw, 0.22, 0.5) if draw.random() < 0.78 else log_uniform(draw, 0.5, 2)
        canvas = self._background(metres, azimuth)
        surfaces.repaint(canvas, draw)
        for step, chance in ((surfaces.add_bare_ground, 0.15), (surfaces.add_roads, 0.2), (surfaces.add_water, 0.08)):
            if draw.random() < chance:
                step(canvas, draw)
        site = Site(canvas, draw)
        site.build()
        if draw.random() < 0.55:
            site.add_trees(self._background(metres, azimuth))
        site.light()
        if metres < 0.8 and draw.random() < _LEAFLESS:
            site.add_bare_trees()
        return site

    def crops(self):
        """Yield windows of one canvas, each as planes, traits, labels and their weights."""
        draw = self.draw
        site = (self._real_site if draw.random() < _REAL else self._drawn_site)(draw.uniform(-45, 45))
        values, is_8_bit = camera.photograph(site.canvas.light, draw)
        values[:, camera.collar(draw)] = np.nan
        roles, chosen = some_bands(draw, values, site.canvas.has_nir)
        calibration = rough_calibration(draw, chosen, detail(values), roles, is_8_bit)
        site.objects[np.isnan(values[0])] = 0
        sizes = np.bincount(site.objects.ravel(), minlength=len(site.rows))
        numbers = [number for number in draw.permutation(len(sizes)) if number and 40 < sizes[number] < 14_000]
        for number in numbers[:_CROPS]:
            point = marks.inner_point(draw, marks.depth_of(site.objects == number), 2)
            if np.abs(point - SIDE / 2).max() > SIDE / 2 - 30 and draw.random() < 0.8:
                continue
            left, top = np.clip(point + draw.integers(-8, 9, 2) - WINDOW // 2, 0, SIDE - WINDOW)
            part = np.s_[..., top : top + WINDOW, left : left + WINDOW]
            planes = input_planes(chosen[part], calibration, roles)
            if (seeded := self._seeded(site, part, number, planes[-1])) is not None:
                size = size_trait(site.canvas.pixel_size * np.exp(draw.normal(0, 0.15)))
                yield (
                    np.concatenate([seeded[0], planes]),
                    np.append(scene_traits(calibration, roles), size),
                    *seeded[1:],
                )

    def _seeded(self, site, part, number, valid):
        """Return the planes of a seed on one building, the labels, and their weights."""
        draw, objects, canvas = self.draw, site.objects[part], site.canvas
        own, built, known = objects == number, canvas.labels[BUILDING][part], canvas.known[BUILDING][part]
        ground = (built < 0.1) & (known > 0.5) & (valid > 0)
        if own.sum() < 30 or not ground.any():
            return None
        nothing, kind, weights = np.zeros_like(own), draw.random(), valid.copy()
        seed, old, others = nothing, nothing, nothing.copy()
        if kind < _UNSEEDED:
            return seed_planes(seed, others, old), np.float32([built, built]), np.float32([0 * valid, known * valid])
        if kind < _ON_NO_BUILDING:
            seed = (marks.click if draw.random() < 0.7 else marks.stroke)(draw, _patch(draw, ground))
            weights *= 0
        elif kind < 0.54:
            seed = marks.click(draw, own)
        elif kind < 0.83:
            seed = marks.stroke(draw, own)
        elif not (old := marks.footprint(draw, own, canvas.pixel_size)).any():
            return None
        seeded_share = draw.choice([0, 0.5, 0.9])
        for other in np.unique(objects[(objects != number) & (objects > 0)]):
            theirs = objects == other
            if draw.random() < seeded_share and theirs.sum() > 30:
                others |= (marks.click if kind < 0.54 else marks.stroke)(draw, theirs) & ~own
            elif site.rows[other] == site.rows[number]:
                weights[theirs] = 0  # Without a seed of its own, the house next door may be meant too.
        if draw.random() < 0.12 and (near := ground & (marks.depth_of(~own) < 10) & ~seed).any():
            others |= marks.click(draw, near)
        truth = np.where(own | (objects == 0) & (cv2.dilate(own.astype(np.uint8), None) > 0), built, 0)
        return seed_planes(seed, others, old), np.float32([truth, built]), np.float32([weights, known * valid])


def _patch(draw, ground):
    """Return the ground near one place on it."""
    x, y = marks.inner_point(draw, marks.depth_of(ground), 0.7)
    patch = ground & (cv2.circle(np.zeros(ground.shape, np.uint8), (int(x), int(y)), 14, 1, -1) > 0)
    return patch if patch.sum() > 4 else ground
