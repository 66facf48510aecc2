import numpy as np
import pytest

import wholescene as ws
from wholescene.io.scene import Scene
from wholescene.methods.classifier.calibrating import calibrate
from wholescene.methods.classifier.checks import doubts_about
from wholescene.methods.classifier.model import MAPPED, OUTPUTS


@pytest.mark.parametrize(
    ("share", "used", "is_doubted"), [(0.1, MAPPED, True), (0.03, MAPPED, False), (0.1, ["shadow"], False)]
)
def test_wide_ground_that_may_be_water_or_a_field_raises_a_doubt(share, used, is_doubted):
    scene = Scene.of(ws.SyntheticTown(256).scene())
    calibration, sample = calibrate(scene, scene.colour_roles), np.full((1000, len(OUTPUTS)), -8.0)
    vegetation, water = (sample[:, OUTPUTS.index(name)] for name in ("vegetation", "water"))
    vegetation[:400], water[400:700] = 8, 8
    vegetation[400 : 400 + round(1000 * share)] = -1
    doubts = " ".join(doubts_about(scene, scene.colour_roles, calibration, calibration, sample, used))
    assert ("10% of the scene could be either water or a smooth field" in doubts) == is_doubted
    assert is_doubted or "smooth field" not in doubts
