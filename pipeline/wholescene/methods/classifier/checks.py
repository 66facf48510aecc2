"""A run's check of its own map, on the sample that the scene was fitted to."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import expit

from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.calibrating import COARSEST_METRES
from wholescene.methods.classifier.model import OUTPUTS

MAX_CLOUD_SHARE = 0.01
"""The share of confident cloud that is worth a note, and a second calibration without it."""
CONFIDENT_LOGIT = 2.0
"""A logit."""

_MIN_SIDE_METRES = 30.0
"""A scene under this side is about the size of one house with its garden."""
_URBAN_SHARE, _MIN_URBAN_SHADOW = 0.05, 0.002
"""A scene with the first share of buildings should have more than the second of confident shadow."""
_MAX_SHADOW_SHARE = 0.5
"""A share of the scene that even towers seldom shade."""
_MIN_CLASS_SHARE = 0.02
"""A class that covers less of the scene is not worth a doubt."""
_MIN_EXPECTED_IOU = 0.5
"""A class is in doubt if, by its own probabilities, its mask's expected IoU with the truth is under this."""
_POSSIBLE_LOGIT, _MAX_AMBIGUOUS_SHARE = -1.5, 0.05
"""Shores and banks alone leave both water and vegetation above this logit in less of a scene."""
_MIN_CONFIDENCE = 0.5
"""From 0 to 1. Under it, the calibration rests more on the 8-bit defaults than on the scene."""
_MAX_RED_HAZE = 0.12
"""Air scatters blue most. Black, as a share of white, is hardly ever this much higher in red."""
_FLIGHT_LIMITS = np.array([0.3, 0.11, 0.11, 0.06])
"""How far land cover alone moves a tile's calibration from its flight's: the log of its exposure; its dark object, as
a share of white; and the log balance of red against blue, and of green against both.
"""
_BUILT_UP_SHARE, _RURAL_ALLOWANCE = 0.03, 1.6
"""A tile with a smaller share of buildings has little grey for a white balance, so its limits are this much wider."""


def is_another_flight(own: Calibration, fitted: Calibration, roles: Sequence[str], sample: Array) -> bool:
    """Tell whether a scene's calibration differs from a fit's by more than its land cover explains."""
    red, green, *others = np.log(np.maximum(own.white, 1e-30) / np.maximum(fitted.white, 1e-30))
    dark = np.mean((own.dark_object - fitted.dark_object)[:2] / fitted.white[:2])
    # Near infrared varies too much with the plants, so without blue only red and green are compared.
    blue = others[0] if "blue" in roles else green
    differences = np.abs([(red + green + blue) / 3, dark, red - blue, green - (red + blue) / 2])
    allowance = 1 if share_of("buildings", sample) > _BUILT_UP_SHARE else _RURAL_ALLOWANCE
    return bool(own.confidence > _MIN_CONFIDENCE and (differences * own.confidence > allowance * _FLIGHT_LIMITS).any())


def share_of(name: str, sample: Array, min_logit: float = 0.0) -> float:
    return float(np.mean(sample[:, OUTPUTS.index(name)] > min_logit)) if len(sample) else 0.0


def doubts_about(
    scene: Scene, roles: Sequence[str], own: Calibration, used: Calibration, sample: Array, mapped: Sequence[str]
) -> Iterator[str]:
    """Yield each reason not to trust the map, with what to do. `sample` holds features, as (pixel, plane)."""
    if not len(sample):
        return
    if scene.pixel_size > COARSEST_METRES:
        yield (
            f"Pixels of {scene.pixel_size:.3g} m are too coarse for single trees and most shadows, so only large areas "
            "are mapped. Use finer imagery, or `shadows` with a panchromatic band."
        )
    if max(scene.grid.shape) * scene.pixel_size < _MIN_SIDE_METRES:
        yield (
            f"The scene is under {_MIN_SIDE_METRES:.0f} m across, which shows too little to judge its ground by. "
            "Map a larger area or a mosaic, and check --pixel-size."
        )
    if used is own and own.confidence < _MIN_CONFIDENCE:
        yield (
            "The scene is too uniform to calibrate, so its map is a guess. Map it in a mosaic with its neighbours, "
            "or with --fitted from a more varied scene."
        )
    if "blue" in roles and own.confidence == 1 and _haze(own, roles, "red") - _haze(own, roles, "blue") > _MAX_RED_HAZE:
        yield "The haze in this scene looks red, so red and blue may be swapped. If so, name the bands with --bands."
    if (cloud := share_of("cloud", sample, CONFIDENT_LOGIT)) > MAX_CLOUD_SHARE:
        yield (
            f"About {cloud:.0%} of the scene looks like cloud or snow, and the ground under it is not mapped. "
            "Leave it out with --aoi, or use another date."
        )
    if (
        "shadow" in mapped
        and share_of("buildings", sample) > _URBAN_SHARE
        and share_of("shadow", sample, CONFIDENT_LOGIT) < _MIN_URBAN_SHADOW
    ):
        yield (
            "The scene has buildings but hardly any clear shadow, as on an overcast day or with the sun overhead. "
            "If you see shadows, mark a few and `train`."
        )
    if share_of("shadow", sample) > _MAX_SHADOW_SHARE:
        yield "Over half of the scene is mapped as shadow, where the other classes are less sure. Look at the report."
    ambiguous = np.mean(sample[:, [OUTPUTS.index("water"), OUTPUTS.index("vegetation")]].min(axis=1) > _POSSIBLE_LOGIT)
    if {"water", "vegetation"} & {*mapped} and ambiguous > _MAX_AMBIGUOUS_SHARE:
        yield (
            f"About {ambiguous:.0%} of the scene could be either water or a smooth field. Look at the report; where "
            "the map is wrong, mark a few samples and `train`, or try --network large."
        )
    if weak := [name for name in mapped if _is_weak(sample[:, OUTPUTS.index(name)])]:
        yield (
            f"The evidence for {' and '.join(weak)} is weak in this scene. Look at the report; where the map is wrong, "
            "mark a few samples and `train`."
        )


def _haze(calibration: Calibration, roles: Sequence[str], role: str) -> float:
    return float(calibration.black[roles.index(role)] / calibration.white[roles.index(role)])


def _is_weak(logits: Array) -> bool:
    probabilities, marked = expit(logits), logits > 0
    intersection = probabilities[marked].sum()
    return bool(
        marked.mean() > _MIN_CLASS_SHARE
        and intersection < _MIN_EXPECTED_IOU * (probabilities.sum() + marked.sum() - intersection)
    )
