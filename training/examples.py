"""An endless, seeded stream of labelled crops, calibrated as `cover` calibrates a scene."""

import numpy as np

from training import camera, casters, sources, surfaces
from training.canvas import SIDE, Ground, joined
from training.patterns import along, bands, log_uniform, noise
from wholescene.kernels.classifying.calibration import detail, measure_tones
from wholescene.kernels.classifying.tone_planes import ROLES, scene_traits, tone_planes

CROP = SIDE // 2
BAND_SETS = {("red", "green", "blue"): 0.55, ROLES: 0.27, ("red", "green", "nir"): 0.14, ("red",): 0.04}
FIRST_CHANCES = (
    (surfaces.add_field, 0.14),
    (surfaces.add_farmland, 0.14),
    (surfaces.add_bare_ground, 0.14),
    (surfaces.add_courts, 0.11),
    (surfaces.add_roads, 0.15),
    (surfaces.add_water, 0.28),
    (casters.add_casters, 0.62),
    (casters.add_cloud, 0.04),
)
"""Each step of painting, and the share of canvases that get it."""
LATER_CHANCES = (
    (surfaces.retint_water, 0.5),
    (surfaces.add_field, 0.16),
    (surfaces.add_farmland, 0.14),
    (surfaces.add_bare_ground, 0.12),
    (surfaces.add_yard, 0.09),
    (surfaces.add_courts, 0.09),
    (surfaces.add_roads, 0.13),
    (surfaces.add_water, 0.29),
    (casters.add_casters, 0.5),
    (casters.add_downtown, 0.17),
    (casters.add_cloud, 0.06),
)
_UNTOUCHED = 0.15
_SAMPLE = 1500


def some_bands(draw, values, has_nir):
    choices = {roles: share for roles, share in BAND_SETS.items() if has_nir or "nir" not in roles}
    roles = list(choices)[draw.choice(len(choices), p=np.array([*choices.values()]) / sum(choices.values()))]
    return roles, values[[ROLES.index(role) for role in roles]] if len(roles) > 1 else values[:3].mean(axis=0)[None]


def rough_tones(draw, chosen, details, roles, is_8_bit, corner=(0, 0), side=SIDE):
    """Calibrate from a square of the canvas."""
    missing = np.isnan(chosen[0])
    rows, columns = (draw.integers(side, size=(_SAMPLE, 2)) + corner).T
    rows, columns = (each[~missing[rows, columns]] for each in (rows, columns))
    shortest = roles.index(next(role for role in ("blue", "green", "red") if role in roles))
    tones = measure_tones(chosen[:, rows, columns], details[rows, columns], shortest, is_8_bit=is_8_bit)
    # And a wider scene than the canvas would have moved the levels further.
    span = (tones.white - tones.black) * np.exp(draw.normal(0, 0.15) + draw.normal(0, 0.025, len(roles)))
    black = tones.black + span * (draw.normal(-0.01, 0.02) + draw.normal(0, 0.005, len(roles))) * tones.gamma**2
    return tones._replace(black=black, white=black + span, gamma=tones.gamma * np.exp(draw.normal(0, 0.08)))


class Examples:
    def __init__(self, seed, chances):
        self.draw, self.chances = np.random.default_rng(seed), chances
        large, small, naip = sources.load()
        self.grounds = [Ground(source) for source in (*large, *small, *naip)]
        shares = [[0.17, 0.11, 0.06, 0.07], [0.23 / len(small)] * len(small), [0.36 / len(naip)] * len(naip)]
        self.shares = np.concatenate(shares)

    def canvas(self):
        draw = self.draw
        first, second = (self.grounds[index] for index in draw.choice(len(self.grounds), 2, p=self.shares))
        finest = max(0.23, 0.7 * first.levels[0].pixel_size)
        pixel_size = log_uniform(draw, finest, 0.85) if draw.random() < 0.78 else log_uniform(draw, 0.85, 2.4)
        azimuth = draw.uniform(-45, 45)
        canvas = first.cut(draw, pixel_size, azimuth)
        if draw.random() < 0.4:
            canvas = joined(canvas, second.cut(draw, pixel_size, azimuth), along(draw) + 25 * noise(draw, 90) > 0)
        if draw.random() > _UNTOUCHED:
            surfaces.repaint(canvas, draw)
            for step, chance in self.chances:
                if draw.random() < chance:
                    step(canvas, draw)
        return canvas

    def crops(self):
        """Yield four crops of one canvas, each as planes, traits, labels and their weights."""
        draw, canvas = self.draw, self.canvas()
        values, is_8_bit = camera.photograph(canvas.light, draw)
        missing = camera.collar(draw)
        values[:, missing] = np.nan
        details, known = detail(values), canvas.known * ~missing
        # Shadow is the rarer class, and water is the worst thing to take it for.
        known[[sources.SHADOW, sources.WATER]] *= 1 + canvas.labels[sources.SHADOW] * bands(0.6, 2)
        for top, left in ((0, 0), (0, CROP), (CROP, 0), (CROP, CROP)):
            roles, chosen = some_bands(draw, values, canvas.has_nir)
            # A crop is part of a wide scene, or is a small tile that is all there is to calibrate by.
            corner, side = ((top, left), CROP) if draw.random() < 0.3 else ((0, 0), SIDE)
            tones = rough_tones(draw, chosen, details, roles, is_8_bit, corner, side)
            part = np.s_[:, top : top + CROP, left : left + CROP]
            planes = tone_planes(chosen[part], tones, roles)
            yield (
                planes,
                scene_traits(tones, roles),
                canvas.labels[part].astype(np.float32),
                known[part].astype(np.float32),
            )
