"""A photographed canvas as a scene: some of its bands, calibrated as `cover` would."""

import numpy as np

from training.labelled_patch import SIDE
from wholescene.kernels.classifying.calibration import measure_calibration
from wholescene.kernels.classifying.input_planes import ROLES

BAND_SETS = {("red", "green", "blue"): 0.55, ROLES: 0.27, ("red", "green", "nir"): 0.14, ("red",): 0.04}
_SAMPLE = 1500


def some_bands(draw, values, has_nir, band_sets=BAND_SETS):
    choices = {roles: share for roles, share in band_sets.items() if has_nir or "nir" not in roles}
    roles = list(choices)[draw.choice(len(choices), p=np.array([*choices.values()]) / sum(choices.values()))]
    return roles, values[[ROLES.index(role) for role in roles]] if len(roles) > 1 else values[:3].mean(axis=0)[None]


def rough_calibration(draw, chosen, details, roles, is_8_bit, corner=(0, 0), side=SIDE):
    """Calibrate from a square of the canvas."""
    missing = np.isnan(chosen[0])
    rows, columns = (draw.integers(side, size=(_SAMPLE, 2)) + corner).T
    rows, columns = (each[~missing[rows, columns]] for each in (rows, columns))
    shortest = roles.index(next(role for role in ("blue", "green", "red") if role in roles))
    calibration = measure_calibration(chosen[:, rows, columns], details[rows, columns], shortest, is_8_bit=is_8_bit)
    # And a wider scene than the canvas would have moved the levels further.
    span = (calibration.white - calibration.black) * np.exp(draw.normal(0, 0.15) + draw.normal(0, 0.025, len(roles)))
    black = (
        calibration.black + span * (draw.normal(-0.01, 0.02) + draw.normal(0, 0.005, len(roles))) * calibration.gamma**2
    )
    return calibration._replace(black=black, white=black + span, gamma=calibration.gamma * np.exp(draw.normal(0, 0.08)))
