"""A fit serves the tiles of its own flight, and does not pass its calibration to another."""

import numpy as np
import pytest

import wholescene as ws
from helpers import f_score

CAMERAS = {
    "exposure": lambda values: 0.6 * values,
    "gamma": lambda values: values**0.65,
    "balance": lambda values: values * np.reshape([0.9, 1, 1.1], (3, 1, 1)),
    "green cast": lambda values: values * np.reshape([1, 1.12, 1], (3, 1, 1)),
}


@pytest.fixture(scope="module")
def halves():
    scene = ws.SyntheticTown(720, seed=2).scene()[:3].compute()
    return scene[:, :, :360], scene[:, :, 360:]


def through(camera, scene):
    return scene.copy(data=np.rint(255 * CAMERAS[camera](scene.values / 255).clip(0, 1)).astype("uint8"))


def levels(result):
    fitted = result.attrs["fitted"]
    return fitted.get("calibration") or fitted["model"]["levels"]


def test_a_tile_of_the_same_flight_keeps_the_fit(halves):
    first = ws.cover(halves[0])
    second = ws.cover(halves[1], fitted=first)
    assert levels(second) == levels(first)
    assert "another flight" not in " ".join(second.attrs["notes"])


@pytest.mark.parametrize("camera", CAMERAS)
def test_a_tile_from_another_camera_is_calibrated_on_its_own(halves, camera):
    tile = through(camera, halves[1])
    result = ws.cover(tile, fitted=ws.cover(halves[0]))
    assert "another flight" in " ".join(result.attrs["notes"])
    assert result.equals(ws.cover(tile))
    assert f_score(result.vegetation, ws.cover(halves[1]).vegetation) > 0.95


@pytest.mark.parametrize("camera", CAMERAS)
def test_a_fit_of_version_2_keeps_its_calibration_and_doubts_such_a_tile(halves, camera):
    old = ws.cover(halves[0], ws.CoverModel(version=2, profile="default", bands=["red", "green", "blue"]))
    result = ws.cover(through(camera, halves[1]), fitted=old)
    assert levels(result) == levels(old)
    assert "another flight" in " ".join(result.attrs["doubts"])
    assert not ws.cover(halves[1], fitted=old).attrs["doubts"]
