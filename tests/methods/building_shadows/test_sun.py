"""The sun's angles, from tags and from the shadows."""

import numpy as np
import pytest
from affine import Affine

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, write_raster
from wholescene.io.scene import Scene
from wholescene.methods.building_shadows.sun import stated_angle


@pytest.mark.parametrize(
    ("tags", "angles"),
    [
        ({"maxSunAz": 153, "meanSunAz": 151, "minSunAz": 149, "maxSunEl": 44, "meanSunEl": 42}, (151, 42)),
        ({"SUN_AZIMUTH": -35.5, "SUN_ELEVATION": 50}, (324.5, 50)),
        ({"MEAN_SOLAR_ZENITH_ANGLE": 30}, (None, 60)),
    ],
)
def test_stated_angles(tmp_path, tags, angles):
    scene = Scene.of(write_raster(tmp_path / "a.tif", np.ones((1, 8, 8), "uint8"), tags=tags))
    assert (stated_angle(scene, "azimuth"), stated_angle(scene, "elevation")) == angles


def test_a_negative_azimuth_counts_anticlockwise(town):
    result = ws.building_shadows(ws.open_scene(town.path)[:, :128, :128], sun_azimuth=-40)
    assert result.attrs["fitted"]["sun_azimuth"] == 320


def test_the_estimate_holds_on_pixels_that_are_not_square(town, tmp_path):
    narrow = Affine(PIXEL / 2, 0, WEST, 0, -PIXEL, NORTH)
    names = ["red", "green", "blue", "nir"]
    path = write_raster(tmp_path / "a.tif", town.pixels.repeat(2, axis=2), names=names, transform=narrow)
    square, stretched = (ws.building_shadows(each).attrs["fitted"]["sun_azimuth"] for each in (town.path, path))
    assert abs(stretched - square) < 4
