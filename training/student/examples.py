"""Seeded batches of labelled crops: real ground, perhaps painted on, through a random camera."""

from functools import lru_cache

import numpy as np

from training import camera, casters, surfaces
from training.calibrating import BAND_SETS, rough_calibration, some_bands
from training.fitting import as_batch
from training.labelled_patch import CENTRES, FEATURE_STRIDE, SIDE, Ground, joined
from training.patterns import along, bands, log_uniform, noise
from training.sources import SHADOW, WATER
from wholescene.kernels.classifying.calibration import detail
from wholescene.kernels.classifying.input_planes import input_planes, scene_traits

SHARES = {
    "world": 0.21,
    "towns": 0.08,
    "france": 0.04,
    "herault": 0.11,
    "dubai": 0.07,
    "usgs": 0.16,
    "estonia": 0.06,
    "japan": 0.06,
    "nepal": 0.06,
    "years": 0.135,
    "synthetic": 0.015,
}
_CROP, _BATCH, _STEPS_TOGETHER = SIDE // 2, 16, 6
"""The crops of so many steps are shuffled together, since those of one canvas are alike."""
_BAND_SETS = dict(zip(BAND_SETS, (0.42, 0.37, 0.18, 0.015), strict=True))
_PIXEL_SIZES = {(0.3, 0.45): 0.12, (0.45, 0.8): 0.8, (0.8, 2.2): 0.08}
_REPAINTED, _PAINTED = 0.35, 0.33
_STEPS = (
    (surfaces.retint_water, 0.5),
    (surfaces.add_field, 0.1),
    (surfaces.add_farmland, 0.1),
    (surfaces.add_bare_ground, 0.08),
    (surfaces.add_yard, 0.04),
    (surfaces.add_courts, 0.08),
    (surfaces.add_roads, 0.1),
    (surfaces.add_water, 0.3),
    (casters.add_casters, 0.45),
    (casters.add_downtown, 0.17),
    (casters.add_cloud, 0.09),
)
"""Each step of painting, and the share of painted canvases that get it."""


class Examples:
    def __init__(self, groups, seed):
        """`groups` holds the sources of each of the `SHARES`."""
        self.seed, self.grounds = seed, [Ground(source) for name in SHARES for source in groups[name]]
        sides = {name: np.array([source.bands.size for source in groups[name]]) ** 0.5 for name in SHARES}
        self.shares = np.concatenate([share * sides[name] / sides[name].sum() for name, share in SHARES.items()])
        self._shuffled = lru_cache(1)(self._shuffled)

    def batch_of(self, step):
        run, place = divmod(step, _STEPS_TOGETHER)
        planes, traits, *truths = map(as_batch, zip(*self._shuffled(run)[place::_STEPS_TOGETHER], strict=True))
        return (planes, traits), *truths

    def _shuffled(self, run):
        draw = np.random.default_rng([self.seed, run])
        crops = [crop for _ in range(_BATCH * _STEPS_TOGETHER // 4) for crop in self._crops(draw)]
        return [_turned(crops[index], draw.integers(8)) for index in draw.permutation(len(crops))]

    def _canvas(self, draw):
        first, second = (self.grounds[index] for index in draw.choice(len(self.grounds), 2, p=self.shares))
        sizes = list(_PIXEL_SIZES)[draw.choice(len(_PIXEL_SIZES), p=list(_PIXEL_SIZES.values()))]
        pixel_size, azimuth = max(log_uniform(draw, *sizes), 0.7 * first.levels[0].pixel_size), draw.uniform(-45, 45)
        canvas = first.cut(draw, pixel_size, azimuth)
        if draw.random() < 0.15:
            canvas = joined(canvas, second.cut(draw, pixel_size, azimuth), along(draw) + 25 * noise(draw, 90) > 0)
        if draw.random() < _REPAINTED:
            surfaces.repaint(canvas, draw)
        if draw.random() < _PAINTED:
            before = canvas.light[1][CENTRES].copy()
            for step, chance in _STEPS:
                if draw.random() < chance:
                    step(canvas, draw)
            canvas.features[:, np.abs(canvas.light[1][CENTRES] - before) > 0.1 * before] = np.nan
        return canvas

    def _crops(self, draw):
        """Yield four crops of one canvas, each as planes, traits, labels, their weights, and features."""
        canvas = self._canvas(draw)
        values, is_8_bit = camera.photograph(canvas.light, draw, raw_share=0.2)
        missing = camera.collar(draw)
        values[:, missing] = canvas.features[:, missing[CENTRES]] = np.nan
        details, known = detail(values), canvas.known * ~missing
        # Shadow is the rarer class, and water is the worst thing to take it for.
        known[[SHADOW, WATER]] *= 1 + canvas.labels[SHADOW] * bands(0.2, 1.5)
        for top, left in ((0, 0), (0, _CROP), (_CROP, 0), (_CROP, _CROP)):
            roles, chosen = some_bands(draw, values, canvas.has_nir, _BAND_SETS)
            # A crop is part of a wide scene, or is a small tile that is all there is to calibrate by.
            corner, side = ((top, left), _CROP) if draw.random() < 0.1 else ((0, 0), SIDE)
            calibration = rough_calibration(draw, chosen, details, roles, is_8_bit, corner, side)
            part = np.s_[:, top : top + _CROP, left : left + _CROP]
            traits = scene_traits(calibration, roles)[:, None, None]
            rows, columns = (slice(each.start // FEATURE_STRIDE, each.stop // FEATURE_STRIDE) for each in part[1:])
            truths = canvas.labels[part], known[part], canvas.features[:, rows, columns]
            yield input_planes(chosen[part], calibration, roles), traits, *truths


def _turned(crop, way):
    return [np.moveaxis(np.rot90(part[..., ::-1] if way > 3 else part, way % 4, (1, 2)), 0, -1) for part in crop]
