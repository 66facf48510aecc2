"""An endless, seeded stream of windows, each with a seed on one building."""

from dataclasses import replace

import cv2
import numpy as np

from labelled.catalogue import FLAIR_TRAINED_COLUMNS
from training import camera, sources, surfaces, water
from training.calibrating import jittered_calibration, random_bands
from training.labelled_patch import SIDE, Pyramid, joined
from training.outlines import marks
from training.outlines.roofs import Plot
from training.outlines.sites import Site
from training.patterns import log_uniform
from training.sources import BUILDING
from wholescene.kernels.classifying.calibration import gradient_magnitude
from wholescene.kernels.classifying.input_planes import conditioning_vector, input_planes
from wholescene.kernels.classifying.seed_planes import WINDOW, seed_planes, size_trait

_REAL_SHARE = 0.42
"""The share of patches whose buildings are real. There are only a few hundred of those."""
_UNSEEDED, _ON_NO_BUILDING = 0.06, 0.14
"""The share of windows with no seed; and with none, or one beside the buildings."""
_LEAFLESS_SHARE = 0.25
_CROPS = 8


class Examples:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        (flair, *large), small, naip = sources.load()
        west = {
            name: getattr(flair, name)[:, :FLAIR_TRAINED_COLUMNS].copy()
            for name in ("bands", "labels", "known", "shape")
        }
        french = [Pyramid(source) for source in (replace(flair, **west), *large, *small)]
        self.backgrounds = [french, [Pyramid(source) for source in naip]]
        self.buildings = []
        for pyramid in french:
            source = pyramid.levels[0]
            boxes, centres = cv2.connectedComponentsWithStats((source.labels[..., BUILDING] > 127).astype(np.uint8))[2:]
            self.buildings += [
                (pyramid, centre * source.pixel_size, box[2:4].max() * source.pixel_size)
                for box, centre in zip(boxes[1:], centres[1:], strict=True)
                if box[4] * source.pixel_size**2 > 25
            ]

    def _background(self, metres, azimuth):
        pyramids = self.backgrounds[int(metres > 0.3 and self.rng.random() < 0.5)]
        return pyramids[self.rng.integers(len(pyramids))].cut(self.rng, metres, azimuth)

    def _real_site(self, azimuth):
        rng = self.rng
        pyramid, centre, extent = self.buildings[rng.integers(len(self.buildings))]
        metres = max(log_uniform(rng, 0.22, 0.55), extent / rng.uniform(45, 130))
        patch = pyramid.cut(rng, metres, azimuth, centre + rng.normal(0, 8, 2))
        if rng.random() < 0.25:
            near = cv2.dilate(patch.roofs, np.ones((round(rng.uniform(1, 8) / metres) | 1,) * 2, np.uint8)) > 0
            other = self._background(metres, azimuth)
            patch = joined(patch, other, ~near)
        surfaces.repaint(patch, rng)
        site = Site(patch, rng)
        count, site.objects = cv2.connectedComponents((patch.labels[BUILDING] > 0.5).astype(np.uint8), connectivity=4)
        site.rows = list(range(count))
        if rng.random() < 0.35:
            for x, y in rng.uniform(70, SIDE - 70, (4, 2)):
                site.add_yard(
                    Plot.around(x, y, 16, rng.uniform(0, np.pi), metres), np.array([6, 5]), surfaces.roof_colour(rng)
                )
        if rng.random() < 0.25:
            site.add_trees(self._background(metres, azimuth))
            site.light()
        if rng.random() < _LEAFLESS_SHARE:
            site.add_bare_trees()
        return site

    def _drawn_site(self, azimuth):
        rng = self.rng
        metres = log_uniform(rng, 0.22, 0.5) if rng.random() < 0.78 else log_uniform(rng, 0.5, 2)
        patch = self._background(metres, azimuth)
        surfaces.repaint(patch, rng)
        for step, probability in ((surfaces.add_bare_ground, 0.15), (surfaces.add_roads, 0.2), (water.add_water, 0.08)):
            if rng.random() < probability:
                step(patch, rng)
        site = Site(patch, rng)
        site.build()
        if rng.random() < 0.55:
            site.add_trees(self._background(metres, azimuth))
        site.light()
        if metres < 0.8 and rng.random() < _LEAFLESS_SHARE:
            site.add_bare_trees()
        return site

    def crops(self):
        """Yield windows of one patch, each as planes, traits, labels and their weights."""
        rng = self.rng
        site = (self._real_site if rng.random() < _REAL_SHARE else self._drawn_site)(rng.uniform(-45, 45))
        values, is_8_bit = camera.simulate_camera(site.patch.light, rng)
        values[:, camera.collar(rng)] = np.nan
        roles, chosen = random_bands(rng, values, site.patch.has_nir)
        calibration = jittered_calibration(rng, chosen, gradient_magnitude(values), roles, is_8_bit)
        site.objects[np.isnan(values[0])] = 0
        sizes = np.bincount(site.objects.ravel(), minlength=len(site.rows))
        numbers = [number for number in rng.permutation(len(sizes)) if number and 40 < sizes[number] < 14_000]
        for number in numbers[:_CROPS]:
            point = marks.inner_point(rng, marks.depth_of(site.objects == number), 2)
            if np.abs(point - SIDE / 2).max() > SIDE / 2 - 30 and rng.random() < 0.8:
                continue
            left, top = np.clip(point + rng.integers(-8, 9, 2) - WINDOW // 2, 0, SIDE - WINDOW)
            part = np.s_[..., top : top + WINDOW, left : left + WINDOW]
            planes = input_planes(chosen[part], calibration, roles)
            if (seeded := self._seeded(site, part, number, planes[-1])) is not None:
                size = size_trait(site.patch.pixel_size * np.exp(rng.normal(0, 0.15)))
                yield (
                    np.concatenate([seeded[0], planes]),
                    np.append(conditioning_vector(calibration, roles), size),
                    *seeded[1:],
                )

    def _seeded(self, site, part, number, valid):
        """Return the planes of a seed on one building, the labels, and their weights."""
        rng, objects, patch = self.rng, site.objects[part], site.patch
        own, built, known = objects == number, patch.labels[BUILDING][part], patch.known[BUILDING][part]
        ground = (built < 0.1) & (known > 0.5) & (valid > 0)
        if own.sum() < 30 or not ground.any():
            return None
        nothing, kind, weights = np.zeros_like(own), rng.random(), valid.copy()
        seed, old, others = nothing, nothing, nothing.copy()
        if kind < _UNSEEDED:
            return seed_planes(seed, others, old), np.float32([built, built]), np.float32([0 * valid, known * valid])
        if kind < _ON_NO_BUILDING:
            seed = (marks.click if rng.random() < 0.7 else marks.stroke)(rng, _nearby_ground(rng, ground))
            weights *= 0
        elif kind < 0.54:
            seed = marks.click(rng, own)
        elif kind < 0.83:
            seed = marks.stroke(rng, own)
        elif not (old := marks.footprint(rng, own, patch.pixel_size)).any():
            return None
        seeded_share = rng.choice([0, 0.5, 0.9])
        for other in np.unique(objects[(objects != number) & (objects > 0)]):
            theirs = objects == other
            if rng.random() < seeded_share and theirs.sum() > 30:
                others |= (marks.click if kind < 0.54 else marks.stroke)(rng, theirs) & ~own
            elif site.rows[other] == site.rows[number]:
                weights[theirs] = 0  # Without a seed of its own, the house next door may be meant too.
        if rng.random() < 0.12 and (near := ground & (marks.depth_of(~own) < 10) & ~seed).any():
            others |= marks.click(rng, near)
        truth = np.where(own | (objects == 0) & (cv2.dilate(own.astype(np.uint8), None) > 0), built, 0)
        return seed_planes(seed, others, old), np.float32([truth, built]), np.float32([weights, known * valid])


def _nearby_ground(rng, ground):
    """Return the ground near one place on it."""
    x, y = marks.inner_point(rng, marks.depth_of(ground), 0.7)
    patch = ground & (cv2.circle(np.zeros(ground.shape, np.uint8), (int(x), int(y)), 14, 1, -1) > 0)
    return patch if patch.sum() > 4 else ground
