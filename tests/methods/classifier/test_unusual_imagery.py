"""Imagery unlike the usual: other bands, other exposures, and scenes whose maps deserve doubt."""

import json

import numpy as np
import pytest
import yaml
from scipy import ndimage

import wholescene as ws
from helpers import f_score, read_raster, write_raster

RGBN = "red,green,blue,nir"
MASKS = ("vegetation", "shadow", "water")


@pytest.fixture(scope="module")
def usual(town):
    return ws.cover(town.path).compute()


@pytest.fixture(scope="module")
def infrared(town, tmp_path_factory):
    """Colour infrared that is tagged as RGB."""
    return write_raster(tmp_path_factory.mktemp("cir") / "cir.tif", town.pixels[[3, 0, 1]], photometric="RGB")


def cover(pixels, bands=RGBN, pixel_size=0.3, **settings):
    return ws.cover(ws.open_scene(pixels, bands=bands, pixel_size=pixel_size), **settings).compute()


def doubts(result):
    return " ".join(result.attrs["doubts"])


def clouded(pixels):
    rows, columns = np.mgrid[:480, :480]
    distance = np.hypot(rows - 110, columns - 360)
    opacity = np.clip((95 - distance) / 30, 0, 1)
    billows = 1 + 5 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(480, 480)), 14)
    return (pixels * 3.0 * (1 - opacity) + 1700 * billows * opacity).astype("uint16"), distance > 110


def test_an_ordinary_scene_raises_no_doubt(usual):
    assert usual.attrs["doubts"] == []


@pytest.mark.parametrize(
    "change",
    [
        lambda pixels: (pixels * np.reshape([0.87, 1.0, 0.85, 0.95], (4, 1, 1))).astype("uint8"),
        lambda pixels: ((pixels / 255) ** 2.2 * 1700 + np.reshape([90, 130, 190, 50], (4, 1, 1))).astype("uint16"),
        lambda pixels: pixels.astype("float32") / 400,
    ],
    ids=["cast", "linear with haze", "reflectance"],
)
def test_masks_do_not_depend_on_how_the_light_was_stored(town, usual, change):
    result = cover(change(town.pixels))
    assert min(f_score(result[name], usual[name]) for name in MASKS) > 0.93


def test_a_cloud_is_noted_and_leaves_the_rest_alone(town, usual):
    pixels, away = clouded(town.pixels)
    result = cover(pixels)
    assert "cloud" in doubts(result)
    assert min(f_score(result[name].values[away], usual[name].values[away]) for name in MASKS) > 0.93


def test_a_white_collar_around_an_array_is_nodata(town):
    pixels = town.pixels.copy()
    pixels[:, :, :90] = 255
    assert (cover(pixels).vegetation[:, :90] == 255).all()


def test_coarse_tiny_and_uniform_scenes_are_doubted(town):
    assert "too coarse" in doubts(cover(town.pixels[:, ::8, ::8], pixel_size=5))
    assert "too little" in doubts(cover(town.pixels[:, :60, :60]))
    assert "too uniform" in doubts(cover(town.pixels[:, 290:430, 290:430]))


def test_a_tile_of_dark_sea_is_not_stretched_into_land():
    waves = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(300, 300)), (2, 5))
    sea = np.reshape([12, 17, 22], (3, 1, 1)) + 3 * waves / waves.std()
    result = cover(np.clip(sea, 1, None).astype("uint8"), "red,green,blue", 0.6)
    assert min(result.attrs["fitted"]["calibration"]["white"]) > 150
    assert "too uniform" in doubts(result)


def test_asphalt_in_a_small_scene_with_nothing_dark_is_no_shadow():
    rows, columns = np.mgrid[:100, :100]
    road = np.abs(columns - 50 + 12 * np.sin(rows / 25)) < 20
    pixels = np.where(road, np.reshape([84, 90, 96], (3, 1, 1)), np.reshape([135, 132, 122], (3, 1, 1)))
    pixels = pixels + np.random.default_rng(0).normal(0, 3, (100, 100))
    assert cover(pixels.astype("uint8"), "red,green,blue").shadow.mean() < 0.05


def test_a_town_without_shadow_is_doubted():
    town = ws.SyntheticTown(480, sun_elevation=89.9)
    assert "overcast" in doubts(ws.shadows(town.scene()))
    assert "overcast" in " ".join(ws.cover(town.scene()).attrs["notes"])


@pytest.mark.slow
def test_a_job_lists_its_doubtful_scenes_first(cli, town, tmp_path):
    (tmp_path / "tiles").mkdir()
    write_raster(tmp_path / "tiles/a-clear.tif", town.pixels, names=RGBN.split(","))
    write_raster(tmp_path / "tiles/z-cloudy.tif", clouded(town.pixels)[0], names=RGBN.split(","))
    (tmp_path / "job.yaml").write_text(yaml.safe_dump({"input": "tiles", "output": "out", "steps": ["cover"]}))
    for _ in ("done", "unchanged"):
        assert "in doubt" in cli("run", tmp_path / "job.yaml").out
        assert list(json.loads((tmp_path / "out/job.json").read_text())["doubtful"]) == ["z-cloudy"]
        listed = (tmp_path / "out/report.html").read_text().partition("<h2>Scenes")[2]
        assert listed.index("z-cloudy") < listed.index("a-clear")


def test_colour_infrared_that_is_tagged_as_rgb_is_recognised(town, infrared):
    result = ws.cover(infrared).compute()
    assert "colour infrared" in " ".join(result.attrs["notes"])
    assert result.equals(ws.cover(ws.open_scene(infrared, bands="nir,red,green")))
    assert min(f_score(result[name], town.truth[name]) for name in MASKS) > 0.9


def test_a_real_town_in_colour_infrared_is_recognised_without_its_band_names(data):
    pixels = ws.open_scene(data / "scenes/vaihingen/scene.tif").values
    assert ws.cover(ws.open_scene(pixels, pixel_size=0.09)).attrs["fitted"]["model"]["bands"] == ["red", "green", "nir"]


def test_stated_bands_and_true_colour_are_left_alone(town, infrared, tmp_path):
    true_colour = write_raster(tmp_path / "rgb.tif", town.pixels[:3], photometric="RGB")
    for scene in (ws.open_scene(infrared, bands="red,green,blue"), true_colour):
        assert ws.cover(scene).attrs["fitted"]["model"]["bands"] == ["red", "green", "blue"]


def test_a_fit_to_colour_infrared_serves_a_tile_without_plants(town, infrared):
    pond = ws.open_scene(infrared)[:, 290:430, 290:430]
    assert ws.cover(pond, fitted=ws.cover(infrared)).water.mean() > 0.9


@pytest.mark.parametrize("profile", [[], ["--published"]], ids=["default", "published"])
@pytest.mark.parametrize("command", ["cover", "shadows", "building-shadows", "outline"])
@pytest.mark.slow
def test_every_optical_method_takes_a_drone_mosaic_without_blue(cli, town, tmp_path, command, profile):
    red, green, _, nir = town.pixels[:, :240, :240].astype("float32") / 400
    names = ["Red", "Green", "NIR", "RedEdge"]
    path = write_raster(tmp_path / "drone.tif", np.stack([red, green, nir, (red + nir) / 2]), names=names)
    town.plan.strokes().to_file(tmp_path / "seeds.geojson")
    seeds = ["--seeds", tmp_path / "seeds.geojson"] * (command == "outline")
    result = cli(command, path, "-o", tmp_path / "out", *seeds, *profile)
    assert result.status == 0, result.err
    layer, truth = {
        "cover": ("vegetation", "vegetation"),
        "shadows": ("shadow", "shadow"),
        "building-shadows": ("building_shadow", "building_shadow"),
        "outline": ("outlines", "building"),
    }[command]
    found = read_raster(tmp_path / f"out/{layer}.tif") > 0
    assert found.shape == (240, 240) if profile else f_score(found, town.truth[truth][:240, :240]) > 0.85
