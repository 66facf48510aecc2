"""Seeded batches of labelled crops: real imagery, perhaps with synthetic surfaces, through a random camera model."""

from functools import lru_cache

import numpy as np

from training import branches, camera, casters, farmland, halls, surfaces, water
from training.calibrating import BAND_SETS, jittered_calibration, random_bands
from training.fitting import as_batch
from training.labelled_patch import CENTRES, FEATURE_STRIDE, SIDE, Pyramid, joined
from training.patterns import along, bands, log_uniform, noise
from training.sources import SHADOW, WATER
from wholescene.kernels.classifying.calibration import gradient_magnitude
from wholescene.kernels.classifying.input_planes import conditioning_vector, input_planes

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
_CROP, _BATCH, _SHUFFLED_STEPS = SIDE // 2, 16, 6
"""The crops of so many steps are shuffled together, since those of one patch are alike."""
_BAND_SETS = dict(zip(BAND_SETS, (0.42, 0.37, 0.18, 0.015), strict=True))
_PIXEL_SIZES = {(0.3, 0.45): 0.12, (0.45, 0.8): 0.8, (0.8, 2.2): 0.08}
_AT_WATER_PROBABILITY, _TINT_WATER_PROBABILITY, _TINT_GRASS_PROBABILITY = 0.1, 0.45, 0.15
"""Real water is rare, and rendered water alone teaches that whatever is smooth and green is water."""
_BLOSSOM_PROBABILITY = 0.06
_MAX_WATER_SIDE = 150.0
"""Metres. A larger body of water is drawn no more often."""
_RECOLOUR_PROBABILITY, _DRAW_PROBABILITY = 0.35, 0.33
_AUGMENTATIONS = (
    (surfaces.add_field, 0.06),
    (surfaces.add_farmland, 0.08),
    (surfaces.add_bare_ground, 0.08),
    (surfaces.add_yard, 0.04),
    (surfaces.add_courts, 0.08),
    (casters.add_casters, 0.45),
    (casters.add_downtown, 0.17),
    (casters.add_cloud, 0.09),
)
"""Each augmentation, and its probability in a patch that is drawn on."""
_RARE_GROUND = (
    (farmland.add_arable, 0.13),
    (surfaces.add_roads, 0.08),
    (halls.add_halls, 0.06),
    (water.add_water, 0.17),
    (branches.add_bare_trees, 0.1),
)
"""What the open imagery has least of, and its probability in any patch."""


class Examples:
    def __init__(self, groups, seed):
        """`groups` holds the sources of each of the `SHARES`."""
        self.seed, self.pyramids = seed, [Pyramid(source) for name in SHARES for source in groups[name]]
        sides = {name: np.array([source.bands.size for source in groups[name]]) ** 0.5 for name in SHARES}
        self.shares = np.concatenate([share * sides[name] / sides[name].sum() for name, share in SHARES.items()])
        wet = np.array([len(each.water) * each.levels[-1].pixel_size ** 2 for each in self.pyramids]) ** 0.5
        self.water_shares = np.minimum(wet, _MAX_WATER_SIDE) * self.shares**0.5
        self.water_shares /= self.water_shares.sum()
        self._shuffled = lru_cache(1)(self._shuffled)

    def batch_of(self, step):
        run, place = divmod(step, _SHUFFLED_STEPS)
        planes, traits, *targets = map(as_batch, zip(*self._shuffled(run)[place::_SHUFFLED_STEPS], strict=True))
        return (planes, traits), *targets

    def _shuffled(self, run):
        rng = np.random.default_rng([self.seed, run])
        crops = [crop for _ in range(_BATCH * _SHUFFLED_STEPS // 4) for crop in self._crops(rng)]
        return [_augmented(crops[index], rng.integers(8)) for index in rng.permutation(len(crops))]

    def _patch(self, rng):
        first, second = (self.pyramids[index] for index in rng.choice(len(self.pyramids), 2, p=self.shares))
        around = None
        if rng.random() < _AT_WATER_PROBABILITY:
            first = self.pyramids[rng.choice(len(self.pyramids), p=self.water_shares)]
            around = rng.choice(first.water) + rng.normal(0, 20, 2)
        sizes = list(_PIXEL_SIZES)[rng.choice(len(_PIXEL_SIZES), p=list(_PIXEL_SIZES.values()))]
        pixel_size, azimuth = max(log_uniform(rng, *sizes), 0.7 * first.levels[0].pixel_size), rng.uniform(-45, 45)
        patch = first.cut(rng, pixel_size, azimuth, around)
        if rng.random() < 0.15:
            patch = joined(patch, second.cut(rng, pixel_size, azimuth), along(rng) + 25 * noise(rng, 90) > 0)
        if rng.random() < _TINT_WATER_PROBABILITY:
            water.vary_water(patch, rng)
        if rng.random() < _TINT_GRASS_PROBABILITY:
            surfaces.retint_grass(patch, rng)
        elif rng.random() < _BLOSSOM_PROBABILITY:
            surfaces.add_blossom(patch, rng)
        if rng.random() < _RECOLOUR_PROBABILITY:
            surfaces.repaint(patch, rng)
        before = patch.light[1][CENTRES].copy()
        for step, probability in _RARE_GROUND + _AUGMENTATIONS * (rng.random() < _DRAW_PROBABILITY):
            if rng.random() < probability:
                step(patch, rng)
        patch.features[:, np.abs(patch.light[1][CENTRES] - before) > 0.1 * before] = np.nan
        return patch

    def _crops(self, rng):
        """Yield four crops of one patch, each as planes, traits, labels, their weights, and features."""
        patch = self._patch(rng)
        values, is_8_bit = camera.simulate_camera(patch.light, rng, raw_share=0.2)
        missing = camera.collar(rng)
        values[:, missing] = patch.features[:, missing[CENTRES]] = np.nan
        gradients, known = gradient_magnitude(values), patch.known * ~missing
        # Shadow is the rarer class, and water is the worst thing to take it for.
        known[[SHADOW, WATER]] *= 1 + patch.labels[SHADOW] * bands(0.2, 1.5)
        for top, left in ((0, 0), (0, _CROP), (_CROP, 0), (_CROP, _CROP)):
            roles, chosen = random_bands(rng, values, patch.has_nir, _BAND_SETS)
            # A crop is part of a wide scene, or is a small tile that is all there is to calibrate by.
            corner, side = ((top, left), _CROP) if rng.random() < 0.1 else ((0, 0), SIDE)
            calibration = jittered_calibration(rng, chosen, gradients, roles, is_8_bit, corner, side)
            part = np.s_[:, top : top + _CROP, left : left + _CROP]
            traits = conditioning_vector(calibration, roles)[:, None, None]
            rows, columns = (slice(each.start // FEATURE_STRIDE, each.stop // FEATURE_STRIDE) for each in part[1:])
            targets = patch.labels[part], known[part], patch.features[:, rows, columns]
            yield input_planes(chosen[part], calibration, roles), traits, *targets


def _augmented(crop, orientation):
    return [
        np.moveaxis(np.rot90(part[..., ::-1] if orientation > 3 else part, orientation % 4, (1, 2)), 0, -1)
        for part in crop
    ]
