"""The sun's angles, from tags and from the shadows."""

import json
from datetime import UTC, datetime

import numpy as np
import pystac
import pytest
from affine import Affine

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, assert_refused, write_raster
from wholescene.io.imagery.acquisition import stated_angle, stated_time
from wholescene.io.scene import Scene
from wholescene.methods.building_shadows.settings import BuildingShadowSettings
from wholescene.methods.building_shadows.sun import stated_sun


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
    assert (stated_angle(scene.raw.tags, "azimuth"), stated_angle(scene.raw.tags, "elevation")) == angles


def test_a_negative_azimuth_counts_anticlockwise(town):
    result = ws.building_shadows(ws.open_scene(town.path)[:, :128, :128], sun_azimuth=-40)
    assert result.attrs["fitted"]["sun_azimuth"] == 320


def test_the_estimate_holds_on_pixels_that_are_not_square(town, tmp_path):
    narrow = Affine(PIXEL / 2, 0, WEST, 0, -PIXEL, NORTH)
    names = ["red", "green", "blue", "nir"]
    path = write_raster(tmp_path / "a.tif", town.pixels.repeat(2, axis=2), names=names, transform=narrow)
    square, stretched = (ws.building_shadows(each).attrs["fitted"]["sun_azimuth"] for each in (town.path, path))
    assert abs(stretched - square) < 4


TOWN_TIME = "2024-04-03T10:08:30Z"
"""The sun is then within a degree or two of the town's."""


def fitted_sun(result):
    return result.attrs["fitted"]["sun_azimuth"], result.attrs["fitted"]["sun_elevation"]


def tagged_town(town, folder, **tags):
    return write_raster(folder / "tagged.tif", town.pixels, names=["red", "green", "blue", "nir"], tags=tags)


@pytest.mark.parametrize("time", ["2003-10-17T12:30:30-07:00", "2003-10-17 19:30:30 UTC", "20031017T193030"])
def test_a_time_gives_the_angles_of_reda_and_andreas_example(tmp_path, time):
    golden = Affine(1e-5, 0, -105.1786, 0, -1e-5, 39.742476)
    scene = Scene.of(write_raster(tmp_path / "a.tif", np.ones((1, 8, 8), "uint8"), transform=golden, crs=4326))
    sun = stated_sun(scene, BuildingShadowSettings(acquired=time))
    assert (sun.azimuth, 90 - sun.elevation) == pytest.approx((194.34, 50.11), abs=0.03)
    assert stated_sun(scene, BuildingShadowSettings(acquired=time, sun_elevation=20))[:2] == (sun.azimuth, 20)


@pytest.mark.parametrize(
    "tags",
    [
        {"ACQUISITIONDATETIME": "2024-04-03 10:08:30"},
        {"IMAGE_1.firstLineTime": "2024-04-03T10:08:30.000000Z"},
        {"NITF_IDATIM": "20240403100830"},
        {"DATE_ACQUIRED": "2024-04-03", "SCENE_CENTER_TIME": '"10:08:30.0000000Z"'},
        {"EXIF_DateTimeOriginal": "2024:04:03 12:08:30", "EXIF_OffsetTimeOriginal": "+02:00"},
        {"acquisition_date": "2024-04-03", "datetime": TOWN_TIME},
    ],
)
def test_providers_times_are_read(tags):
    assert stated_time(tags) == datetime(2024, 4, 3, 10, 8, 30, tzinfo=UTC)


def test_times_that_are_not_the_acquisitions_give_no_sun(town, tmp_path):
    others = {"TIFFTAG_DATETIME": "2024:04:03 10:08:30", "EXIF_DateTimeOriginal": "2024:04:03 12:08:30"}
    path = tagged_town(town, tmp_path, **others, datetime="2024-04-03T00:00:00Z", acquired="2024-13-45T10:08")
    assert stated_sun(Scene.of(path), BuildingShadowSettings())[:2] == (None, None)


def test_the_time_comes_from_the_option_a_tag_or_a_stac_item(cli, town, tmp_path):
    given = ws.building_shadows(town.path, acquired=datetime.fromisoformat(TOWN_TIME))
    assert fitted_sun(given) == pytest.approx((150, 48), abs=3) and not given.attrs["doubts"]
    assert fitted_sun(ws.building_shadows(tagged_town(town, tmp_path, acquired=TOWN_TIME))) == fitted_sun(given)
    item = pystac.Item("town", None, None, datetime.fromisoformat(TOWN_TIME), {})
    item.add_asset("image", pystac.Asset(str(town.path)))
    (tmp_path / "item.json").write_text(json.dumps(item.to_dict(include_self_link=False)))
    (tmp_path / "job.yaml").write_text("input: item.json\noutput: out\nsteps: [building-shadows]\n")
    assert cli("run", tmp_path / "job.yaml").status == 0
    fitted = json.loads((tmp_path / "out/town/building-shadows/run.json").read_text())["fitted"]
    assert (fitted["sun_azimuth"], fitted["sun_elevation"]) == fitted_sun(given)


def test_a_time_that_the_shadows_contradict_is_doubted_and_a_placeholder_is_dropped(town, tmp_path):
    assert "zone" in ws.building_shadows(town.path, acquired="2024-04-03T12:08").attrs["doubts"][0]
    result = ws.building_shadows(tagged_town(town, tmp_path, datetime="2024-04-03T16:00:00Z"))
    assert fitted_sun(result) == (pytest.approx(150, abs=5), None)


@pytest.mark.parametrize(
    ("time", "cause"), [("2024-04-03", "time of day"), ("noon", "time of day"), ("2024-04-03T23:10Z", "horizon")]
)
def test_a_useless_time_is_refused(cli, town, tmp_path, time, cause):
    assert_refused(cli("building-shadows", town.path, "--acquired", time, "-o", tmp_path), cause)


def test_a_time_needs_georeferencing(town):
    with pytest.raises(ws.InputError, match="no CRS"):
        ws.building_shadows(town.pixels[:3], acquired=TOWN_TIME)
