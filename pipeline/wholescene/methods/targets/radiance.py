"""Detects a cube in radiance, which no reflectance spectrum matches, by its header or atmospheric absorptions."""

import re

import numpy as np

from wholescene.errors import InputError
from wholescene.kernels.jit import Array
from wholescene.methods.targets.cube import Cube

_WORDS = re.compile(r"(?i)(?<!ir)radiance|(?<![a-z])rdn(?![a-z])|(?<![a-z])[munµμ]?W(atts?)?\b.{0,30}\bsr\b")
_ABSORPTIONS = ((761, 6, 18), (940, 18, 70), (1135, 20, 85))
"""Of oxygen and of water vapour, in nanometres: the centre, its half width, and the distance to clear shoulders."""
_ABSORPTION_THRESHOLD = 0.8
"""A share of the shoulders. In reflectance, even a poor correction leaves no band this low in the mean spectrum."""
_MAX_UNIT_RATIO = 8


def _absorbed(spectra: Array, nanometres: Array) -> list[float]:
    """Return the share that is left in each absorption that the bands resolve, for (spectrum, band)."""
    order, shares = np.argsort(nanometres), []
    # In single pixels, noise alone puts the lowest band of a window well under the highest of its shoulders.
    nanometres, mean = nanometres[order], spectra[:, order].mean(axis=0)
    for centre, half, reach in _ABSORPTIONS:
        inside = np.abs(nanometres - centre) <= half
        sides = [np.abs(nanometres - centre - sign * reach) <= reach / 2 for sign in (-1, 1)]
        shoulders = min(mean[side].max(initial=0) for side in sides)
        if inside.any() and shoulders > 0:
            shares.append(float(mean[inside].min() / shoulders))
    return shares


def check_radiance(cube: Cube, spectra: Array, *, is_scaled: bool) -> None:
    """Refuse spectra of reflectance for a cube in radiance. If their scale is given, only warn."""
    nanometres, tags = cube.coordinate("wavelength"), " ".join(map(str, cube.scene.raw.tags.values()))
    own, theirs = ([] if nanometres is None else _absorbed(each, nanometres) for each in (cube.sample.T, spectra))
    is_absorbed = bool(own) and max(own) < (1 + _ABSORPTION_THRESHOLD) / 2 and min(own) < _ABSORPTION_THRESHOLD
    is_stated = bool(_WORDS.search(tags)) and "reflect" not in tags.lower() and not (own and min(own) > 0.97)
    if not (is_absorbed or is_stated):
        return
    if is_absorbed and np.mean(theirs) < (1 + np.mean(own)) / 2:
        return  # the spectra were seen through the same atmosphere
    sign = "its header says so" if is_stated else "it has the absorptions of oxygen and water vapour"
    is_alike = 1 / _MAX_UNIT_RATIO < np.abs(spectra).max() / max(cube.bright, 1e-30) < _MAX_UNIT_RATIO
    if is_scaled or (is_alike and not is_absorbed):
        cube.scene.doubt(
            f"The cube is in radiance, since {sign}. Its scores hold only if the spectra are radiance too."
        )
        return
    raise InputError(
        f"{cube.scene.name} is in radiance, since {sign}, but the targets' spectra are reflectance. Use the "
        "provider's reflectance product or an atmospheric correction, or mark a target on the cube and give that point "
        "as --spectra."
    )
