"""Treats a simulated image of a patch as a scene: some of its bands, calibrated as `cover` would."""

import numpy as np

from training.labelled_patch import SIDE
from wholescene.kernels.classifying.calibration import measure_calibration
from wholescene.kernels.classifying.input_planes import ROLES

BAND_SETS = {("red", "green", "blue"): 0.55, ROLES: 0.27, ("red", "green", "nir"): 0.14, ("red",): 0.04}
_SAMPLE = 1500


def random_bands(rng, values, has_nir, band_sets=BAND_SETS):
    choices = {roles: share for roles, share in band_sets.items() if has_nir or "nir" not in roles}
    roles = list(choices)[rng.choice(len(choices), p=np.array([*choices.values()]) / sum(choices.values()))]
    return roles, values[[ROLES.index(role) for role in roles]] if len(roles) > 1 else values[:3].mean(axis=0)[None]


def jittered_calibration(rng, chosen, gradients, roles, is_8_bit, corner=(0, 0), side=SIDE):
    """Calibrate from a square of the patch."""
    missing = np.isnan(chosen[0])
    rows, columns = (rng.integers(side, size=(_SAMPLE, 2)) + corner).T
    rows, columns = (each[~missing[rows, columns]] for each in (rows, columns))
    shortest = roles.index(next(role for role in ("blue", "green", "red") if role in roles))
    calibration = measure_calibration(chosen[:, rows, columns], gradients[rows, columns], shortest, is_8_bit=is_8_bit)
    # Jitter, since the calibration of a scene wider than the patch would differ more.
    span = (calibration.white - calibration.black) * np.exp(rng.normal(0, 0.15) + rng.normal(0, 0.025, len(roles)))
    black = (
        calibration.black + span * (rng.normal(-0.01, 0.02) + rng.normal(0, 0.005, len(roles))) * calibration.gamma**2
    )
    return calibration._replace(black=black, white=black + span, gamma=calibration.gamma * np.exp(rng.normal(0, 0.08)))
