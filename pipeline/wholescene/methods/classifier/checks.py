"""A run's check of its own map, on the sample that the scene was fitted to."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import expit

from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Tones
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.context import COARSEST_METRES, OUTPUTS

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
_MOST_DRIFT = 0.7
"""The log ratio of a scene's own range of values to that of an earlier fit, from which the fit may not suit it."""


def share_of(name: str, sample: Array, odds: float = 0.0) -> float:
    return float(np.mean(sample[:, OUTPUTS.index(name)] > odds)) if len(sample) else 0.0


def doubts_about(scene: Scene, roles: Sequence[str], own: Tones, used: Tones, sample: Array) -> Iterator[str]:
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
    if own.trust == 1 and np.abs(np.log((own.white - own.black) / (used.white - used.black))).min() > _MOST_DRIFT:
        yield "The scene is exposed unlike those of the earlier fit. If it is from another flight, fit it on its own."
    if "blue" in roles and own.trust == 1 and _haze(own, roles, "red") - _haze(own, roles, "blue") > _RED_HAZE:
        yield "The haze in this scene looks red, so red and blue may be swapped. If so, name the bands with --bands."
    if (cloud := share_of("cloud", sample, SURE)) > CLOUDY:
        yield (
            f"About {cloud:.0%} of the scene looks like cloud or snow, and the ground under it is not mapped. "
            "Leave it out with --aoi, or use another date."
        )
    if share_of("building", sample) > _TOWN and share_of("shadow", sample, SURE) < _SUNLESS:
        yield (
            "The scene has buildings but hardly any clear shadow, as on an overcast day or with the sun overhead. "
            "If you see shadows, mark a few and `train`."
        )
    if share_of("shadow", sample) > _MOSTLY_SHADED:
        yield "Over half of the scene is mapped as shadow, where the other classes are less sure. Look at the report."
    if weak := [name for name in ("vegetation", "shadow", "water") if _is_weak(sample[:, OUTPUTS.index(name)])]:
        yield (
            f"The evidence for {' and '.join(weak)} is weak in this scene. Look at the report; where the map is wrong, "
            "mark a few samples and `train`."
        )


def _haze(tones: Tones, roles: Sequence[str], role: str) -> float:
    return float(tones.black[roles.index(role)] / tones.white[roles.index(role)])


def _is_weak(odds: Array) -> bool:
    chances, marked = expit(odds), odds > 0
    hits = chances[marked].sum()
    return bool(marked.mean() > _NOTABLE_SHARE and hits < _WEAK_OVERLAP * (chances.sum() + marked.sum() - hits))
