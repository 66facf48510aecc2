"""A run's check of its own map, on the sample that the scene was fitted to."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import expit

from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.calibrating import COARSEST_METRES
from wholescene.methods.classifier.model import OUTPUTS

CLOUDY = 0.01
"""The share of sure cloud that is worth a note, and a second calibration without it."""
SURE = 2.0
"""Log odds."""

_NARROWEST_METRES = 30.0
"""A scene under this side is about the size of one house with its garden."""
_TOWN, _SUNLESS = 0.05, 0.002
"""A scene with the first share of buildings should have more than the second of sure shadow."""
_MOSTLY_SHADED = 0.5
"""A share of the scene that even towers seldom shade."""
_NOTABLE_SHARE = 0.02
"""A class that covers less of the scene is not worth a doubt."""
_WEAK_OVERLAP = 0.5
"""A class is in doubt if, by its own probabilities, its mask's expected IoU with the truth is under this."""
_LEAST_TRUST = 0.5
"""From 0 to 1. Under it, the calibration rests more on the usual levels than on the scene's."""
_RED_HAZE = 0.12
"""Air scatters blue most. Black, as a share of white, is hardly ever this much higher in red."""
_FLIGHT_LIMITS = np.array([0.3, 0.11, 0.11, 0.06])
"""How far the ground alone moves a tile's calibration from its flight's: the log of its exposure; its deepest shade, as
a share of white; and the log balance of red against blue, and of green against both."""
_BUILT_UP, _RURAL_ALLOWANCE = 0.03, 1.6
"""A tile with a smaller share of buildings has little grey to show the camera by, and may lie this much further."""


def is_another_flight(own: Calibration, fitted: Calibration, roles: Sequence[str], sample: Array) -> bool:
    """Tell whether a scene's calibration differs from a fit's by more than its ground explains."""
    red, green, *others = np.log(np.maximum(own.white, 1e-30) / np.maximum(fitted.white, 1e-30))
    shade = np.mean((own.deepest_shade - fitted.deepest_shade)[:2] / fitted.white[:2])
    # Near infrared varies too much with the plants, so without blue only red and green are compared.
    blue = others[0] if "blue" in roles else green
    differences = np.abs([(red + green + blue) / 3, shade, red - blue, green - (red + blue) / 2])
    allowance = 1 if share_of("buildings", sample) > _BUILT_UP else _RURAL_ALLOWANCE
    return bool(own.trust > _LEAST_TRUST and (differences * own.trust > allowance * _FLIGHT_LIMITS).any())


def share_of(name: str, sample: Array, odds: float = 0.0) -> float:
    return float(np.mean(sample[:, OUTPUTS.index(name)] > odds)) if len(sample) else 0.0


def doubts_about(
    scene: Scene, roles: Sequence[str], own: Calibration, used: Calibration, sample: Array, mapped: Sequence[str]
) -> Iterator[str]:
    """Yield each reason not to trust the map, with what to do. `sample` is evidence, as (pixel, plane)."""
    if not len(sample):
        return
    if scene.pixel_size > COARSEST_METRES:
        yield (
            f"Pixels of {scene.pixel_size:.3g} m are too coarse for single trees and most shadows, so only large areas "
            "are mapped. Use finer imagery, or `shadows` with a panchromatic band."
        )
    if max(scene.grid.shape) * scene.pixel_size < _NARROWEST_METRES:
        yield (
            f"The scene is under {_NARROWEST_METRES:.0f} m across, which shows too little to judge its ground by. "
            "Map a larger area or a mosaic, and check --pixel-size."
        )
    if used is own and own.trust < _LEAST_TRUST:
        yield (
            "The scene is too uniform to calibrate, so its map is a guess. Map it in a mosaic with its neighbours, "
            "or with --fitted from a more varied scene."
        )
    if "blue" in roles and own.trust == 1 and _haze(own, roles, "red") - _haze(own, roles, "blue") > _RED_HAZE:
        yield "The haze in this scene looks red, so red and blue may be swapped. If so, name the bands with --bands."
    if (cloud := share_of("cloud", sample, SURE)) > CLOUDY:
        yield (
            f"About {cloud:.0%} of the scene looks like cloud or snow, and the ground under it is not mapped. "
            "Leave it out with --aoi, or use another date."
        )
    if "shadow" in mapped and share_of("buildings", sample) > _TOWN and share_of("shadow", sample, SURE) < _SUNLESS:
        yield (
            "The scene has buildings but hardly any clear shadow, as on an overcast day or with the sun overhead. "
            "If you see shadows, mark a few and `train`."
        )
    if share_of("shadow", sample) > _MOSTLY_SHADED:
        yield "Over half of the scene is mapped as shadow, where the other classes are less sure. Look at the report."
    if weak := [name for name in mapped if _is_weak(sample[:, OUTPUTS.index(name)])]:
        yield (
            f"The evidence for {' and '.join(weak)} is weak in this scene. Look at the report; where the map is wrong, "
            "mark a few samples and `train`."
        )


def _haze(calibration: Calibration, roles: Sequence[str], role: str) -> float:
    return float(calibration.black[roles.index(role)] / calibration.white[roles.index(role)])


def _is_weak(odds: Array) -> bool:
    chances, marked = expit(odds), odds > 0
    hits = chances[marked].sum()
    return bool(marked.mean() > _NOTABLE_SHARE and hits < _WEAK_OVERLAP * (chances.sum() + marked.sum() - hits))
