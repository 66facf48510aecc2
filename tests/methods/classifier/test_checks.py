import numpy as np
import pytest

import wholescene as ws
from wholescene.chunked.views import NamedBands
from wholescene.io.scene import Scene
from wholescene.methods.classifier.checks import doubts_about
from wholescene.methods.classifier.networks.calibrating import calibrate
from wholescene.methods.classifier.networks.shipped import shipped_network
from wholescene.methods.classifier.statistics import SceneStatistics
from wholescene.methods.cover.method import MAPPED


def doubts_with(used=MAPPED, **logits):
    scene, names = Scene.of(ws.SyntheticTown(256).scene()), shipped_network().classes
    calibration = calibrate(scene, scene.colour_roles)
    sample = np.column_stack([np.broadcast_to(logits.get(name, -8.0), 1000) for name in names])
    statistics = SceneStatistics(NamedBands(scene.pixels, names), scene.pixels, sample, calibration, calibration)
    return " ".join(doubts_about(scene, scene.colour_roles, statistics, used))


@pytest.mark.parametrize(
    ("share", "used", "is_doubted"), [(0.1, MAPPED, True), (0.03, MAPPED, False), (0.1, ["shadow"], False)]
)
def test_wide_ground_that_may_be_water_or_a_field_raises_a_doubt(share, used, is_doubted):
    vegetation, water = np.full((2, 1000), -8.0)
    vegetation[:400], water[400:700] = 8, 8
    vegetation[400 : 400 + round(1000 * share)] = -1
    doubts = doubts_with(used, vegetation=vegetation, water=water)
    assert ("10% of the scene could be either water or a smooth field" in doubts) == is_doubted
    assert is_doubted or "smooth field" not in doubts


def test_a_varied_scene_that_is_all_water_raises_a_doubt():
    assert "Nearly all of the scene is mapped as water" in doubts_with(water=8.0)
    assert not doubts_with(water=np.repeat([8.0, -8.0], 500))


@pytest.mark.parametrize(("rest", "is_doubted"), [(-1.0, True), (-3.0, False)])
def test_only_a_mask_that_is_expected_to_be_mostly_wrong_raises_a_doubt(rest, is_doubted):
    assert ("trees is weak" in doubts_with(trees=np.repeat([0.5, rest], [100, 900]))) == is_doubted
