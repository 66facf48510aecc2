"""Detects a cube in radiance, which no reflectance spectrum matches, by its header or atmospheric absorptions."""

import os
import re
from collections.abc import Sequence

import numpy as np

from wholescene.errors import InputError
from wholescene.kernels.jit import Array
from wholescene.methods.cubes.cube import Cube

_RADIANCE_WORDS = re.compile(r"(?i)(?<!ir)radiance|(?<![a-z])rdn(?![a-z])|(?<![a-z])[munµμ]?W(atts?)?\b.{0,30}\bsr\b")
_CORRECTED = re.compile(r"(?i)reflect|(?<![a-z])(re?fl|flaash|quac|atcor|isofit|atrem)(?![a-z])|atmospheric\w* corr")
_NEGATED = re.compile(r"(?i)\b(not?|without|before|prior to)( \w+){0,4} (reflect|atmospheric)\w*")
_ABSORPTIONS = ((761, 6, 18), (940, 18, 70), (1135, 20, 85))
"""Of oxygen and of water vapour, in nanometres: the centre, its half width, and the distance to clear shoulders."""
_CARBON_DIOXIDE = ((2010, 10, 30), (2060, 10, 36))
"""Used for a cube whose bands resolve none of those."""
_WEAK_VAPOUR = ((820, 8, 28),)
"""Confirms the oxygen absorption, which a poor correction or turbid water can mimic."""
_ABSORPTION_THRESHOLD = 0.8
"""A share of the shoulders. In reflectance, even a poor correction leaves no band this low in the mean spectrum."""
_UNABSORBED_SHARE = 0.97
_BLANKED_SHARE = 0.01
"""A band under this share of the usual value was blanked by a correction."""
_MAX_UNIT_RATIO = 8


def _transmittances(spectra: Array, nanometres: Array, absorptions: Sequence[tuple[int, int, int]]) -> dict[int, float]:
    """Return the mean spectrum's minimum in each resolved absorption, as a share of the shoulders, by centre."""
    # In single pixels, noise alone puts the lowest band of a window well under the highest of its shoulders.
    mean, shares = spectra.mean(axis=0), {}
    for centre, half, reach in absorptions:
        sides = [np.abs(nanometres - centre - sign * reach) <= reach / 2 for sign in (-1, 1)]
        shoulders = min(mean[side].max(initial=0) for side in sides)
        inside = (np.abs(nanometres - centre) <= half) & (mean > _BLANKED_SHARE * shoulders)
        if inside.any() and shoulders > 0:
            shares[centre] = float(mean[inside].min() / shoulders)
    return shares


def _find_absorptions(cube: Cube, spectra: Array) -> tuple[dict[int, float], dict[int, float], bool]:
    """Return the absorptions of the cube and of the spectra, and whether one of the cube's stands unconfirmed."""
    if (nanometres := cube.coordinate("wavelength")) is None:
        return {}, {}, False
    usual, beyond, weak = (
        _transmittances(cube.sample.T, nanometres, each) for each in (_ABSORPTIONS, _CARBON_DIOXIDE, _WEAK_VAPOUR)
    )
    own = usual or beyond
    is_unconfirmed = len(own) == 1 and (not usual or min(weak.values(), default=0) > _UNABSORBED_SHARE)
    return own, _transmittances(spectra, nanometres, _ABSORPTIONS + _CARBON_DIOXIDE), is_unconfirmed


def check_radiance(cube: Cube, spectra: Array, *, is_scaled: bool) -> None:
    """Refuse spectra of reflectance for a cube in radiance. If their scale is given, only warn."""
    tags, file = " ".join(map(str, cube.scene.raw.tags.values())), os.path.basename(cube.scene.name)
    own, of_spectra, is_unconfirmed = _find_absorptions(cube, spectra)
    shares = list(own.values())
    is_absorbed = bool(own) and max(shares) < (1 + _ABSORPTION_THRESHOLD) / 2 and min(shares) < _ABSORPTION_THRESHOLD
    # The header and the name of a corrected cube often tell what it was made from.
    is_corrected = bool(_CORRECTED.search(f"{_NEGATED.sub('', tags)} {file}"))
    may_be_radiance = not is_corrected and not (own and min(shares) > _UNABSORBED_SHARE)
    is_stated, is_named = (may_be_radiance and bool(_RADIANCE_WORDS.search(text)) for text in (tags, file))
    if not (is_absorbed or is_stated or is_named):
        return
    deep = [centre for centre, share in own.items() if share < _ABSORPTION_THRESHOLD]
    if is_absorbed and all(of_spectra.get(centre, 0) < (1 + own[centre]) / 2 for centre in deep):
        return  # the spectra were seen through the same atmosphere
    if not (is_stated or (is_absorbed and may_be_radiance and (is_named or not is_unconfirmed))):
        if may_be_radiance or not is_unconfirmed:
            sign = "its name says so" if is_named else f"it absorbs at {deep[0]} nm as the air does"
            cube.scene.doubt(f"The cube may be in radiance, since {sign}. If so, the spectra must be radiance too.")
        return
    sign = "its header says so" if is_stated else "it has the absorptions of the atmosphere"
    has_similar_scale = 1 / _MAX_UNIT_RATIO < np.abs(spectra).max() / max(cube.bright, 1e-30) < _MAX_UNIT_RATIO
    if is_scaled or (has_similar_scale and not is_absorbed):
        cube.scene.doubt(
            f"The cube is in radiance, since {sign}. Its scores hold only if the spectra are radiance too."
        )
        return
    raise InputError(
        f"{cube.scene.name} is in radiance, since {sign}, but the targets' spectra are reflectance. Use the "
        "provider's reflectance product or an atmospheric correction, or mark a target on the cube and give that point "
        "as --spectra."
    )
