"""A run's check of its own map, on the sample that the scene was fitted to."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import expit

from wholescene.io.scene import Scene
from wholescene.kernels.classifying.calibration import Calibration
from wholescene.kernels.jit import Array
from wholescene.methods.classifier.flights import MIN_CONFIDENCE
from wholescene.methods.classifier.networks.calibrating import COARSEST_METRES
from wholescene.methods.classifier.sharpened import GROUND
from wholescene.methods.classifier.statistics import CONFIDENT_LOGIT, MAX_CLOUD_SHARE, SceneStatistics

_MIN_SIDE_METRES = 30.0
"""A scene with a shorter side is about the size of one house with its garden."""
_URBAN_SHARE, _MIN_URBAN_SHADOW = 0.05, 0.002
"""A scene with the first share of buildings should have more than the second of confident shadow."""
_MAX_SHADOW_SHARE = 0.5
"""A share of the scene that even towers seldom shade."""
_MAX_WATER_SHARE = 0.9
"""Open water has little contrast, so a scene with more, and with contrast, may well be land."""
_MIN_CLASS_SHARE = 0.02
"""A class that covers less of the scene is not worth a doubt."""
_MIN_EXPECTED_IOU = 0.3
"""A class is in doubt if, by its own probabilities, its mask's expected IoU with the truth is under this."""
_POSSIBLE_LOGIT, _MAX_AMBIGUOUS_SHARE = -1.5, 0.05
"""A pixel is ambiguous if both water and vegetation exceed the logit.

Shores and banks alone make a smaller share of a scene ambiguous, or a small share of its water.
"""
_MAX_RED_HAZE = 0.12
"""Air scatters blue most. Black, as a share of white, is hardly ever this much higher in red."""


def raise_doubts(scene: Scene, roles: Sequence[str], statistics: SceneStatistics, mapped: Sequence[str]) -> None:
    for doubt in doubts_about(scene, roles, statistics, mapped):
        scene.doubt(doubt)
    is_urban = statistics.share_of("buildings") > _URBAN_SHARE
    if "shadow" in mapped and is_urban and statistics.share_of("shadow", CONFIDENT_LOGIT) < _MIN_URBAN_SHADOW:
        # A lack of shadow is no reason to doubt a map of land cover.
        report = scene.note if "vegetation" in mapped else scene.doubt
        report(
            "The scene has buildings but hardly any clear shadow, as on an overcast day or with the sun overhead. "
            "If you see shadows, mark a few and `train`."
        )


def doubts_about(
    scene: Scene, roles: Sequence[str], statistics: SceneStatistics, mapped: Sequence[str]
) -> Iterator[str]:
    """Yield each reason not to trust the map, with what to do."""
    own, used, share_of = statistics.own_calibration, statistics.calibration, statistics.share_of
    if not len(statistics.sample):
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
    if used is own and own.confidence < MIN_CONFIDENCE:
        yield (
            "The scene is too uniform to calibrate, so its map is a guess. Map it in a mosaic with its neighbours, "
            "or with --fitted from a more varied scene."
        )
    # Without buildings and their shadows, the darkest pixels show the ground's colour and not the air's.
    shows_haze = "blue" in roles and own.confidence == 1 and share_of("buildings") > _URBAN_SHARE
    if shows_haze and _haze(own, roles, "red") - _haze(own, roles, "blue") > _MAX_RED_HAZE:
        yield "The haze in this scene looks red, so red and blue may be swapped. If so, name the bands with --bands."
    if (cloud := share_of("cloud", CONFIDENT_LOGIT)) > MAX_CLOUD_SHARE:
        yield (
            f"About {cloud:.0%} of the scene looks like cloud or snow, and the ground under it is not mapped. "
            "Leave it out with --aoi, or use another date."
        )
    if share_of("shadow") > _MAX_SHADOW_SHARE:
        yield "Over half of the scene is mapped as shadow, where the other classes are less sure. Look at the report."
    if "water" in mapped and used is own and own.confidence >= MIN_CONFIDENCE and share_of("water") > _MAX_WATER_SHARE:
        yield (
            "Nearly all of the scene is mapped as water, but a forest or a field that fills a scene can look alike. "
            "If it is land, map it in a mosaic with its neighbours, or with --fitted from a more varied scene."
        )
    ambiguous = np.mean(np.minimum(statistics.sampled("water"), statistics.sampled("vegetation")) > _POSSIBLE_LOGIT)
    if {"water", "vegetation"} & {*mapped} and ambiguous > max(_MAX_AMBIGUOUS_SHARE, share_of("water") / 4):
        yield (
            f"About {ambiguous:.0%} of the scene could be either water or a smooth field. Look at the report; where "
            "the map is wrong, mark a few samples and `train`, or try --network large."
        )
    if weak := [name for name in mapped if name not in GROUND and _is_weak(statistics.sampled(name))]:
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
