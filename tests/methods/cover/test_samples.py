"""Samples refine the default."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy import ndimage

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, f_score, write_raster

POND = np.s_[290:430, 290:430]


@pytest.fixture(scope="module")
def default(town):
    return ws.cover(town.path).compute()


def strokes(*marks):
    shapes = [shapely.Point(WEST + PIXEL * column, NORTH - PIXEL * row).buffer(3) for _, row, column in marks]
    return gpd.GeoDataFrame({"class": [name for name, *_ in marks]}, geometry=shapes, crs=32632)


def test_samples_that_agree_with_the_default_leave_it_as_it_is(town, default):
    result = ws.cover(town.path, ws.train(town.path, strokes(("water", 360, 360), ("vegetation", 120, 40)))).compute()
    assert min(f_score(result[name], default[name]) for name in ("vegetation", "shadow", "water")) > 0.995


def test_a_stroke_changes_its_own_surface_and_little_else(town, default):
    result = ws.cover(town.path, ws.train(town.path, strokes(("vegetation", 360, 360)))).compute()
    assert result.vegetation[345:375, 345:375].mean() > 0.9
    assert result.water[345:375, 345:375].mean() < 0.1
    land = town.truth["water"] == 0
    assert np.mean(result.vegetation.values[land] != default.vegetation.values[land]) < 0.02


def test_other_alone_is_a_negative_for_every_class(town):
    result = ws.cover(town.path, ws.train(town.path, strokes(("other", 360, 360))))
    assert result.water[350:370, 350:370].mean() < 0.1


def test_a_local_correction_applies_in_another_crop_of_the_place_and_nowhere_else(town, tmp_path):
    model = ws.train(town.path, strokes(("other", 360, 360)))
    assert ws.cover(ws.open_scene(town.path)[:, 100:, 60:], model).water[250:270, 290:310].mean() < 0.1
    elsewhere = write_raster(tmp_path / "far.tif", town.pixels, names=["red", "green", "blue", "nir"], crs="EPSG:32633")
    assert ws.cover(elsewhere, model).water[POND].mean() > 0.9


@pytest.mark.slow
def test_many_samples_redefine_a_class_on_other_scenes_too(town):
    pond_is_green = np.where(town.truth["water"] | town.truth["vegetation"], 1, 3).astype("uint8")
    model = ws.train(town.path, pond_is_green)
    unplaced = ws.open_scene(town.pixels[:, ::-1, ::-1].copy(), bands="red,green,blue,nir")
    assert ws.cover(unplaced, model).vegetation[::-1, ::-1][POND].mean() > 0.9


def test_samples_on_nodata_alone_are_refused(town):
    pixels = town.pixels.astype("float32")
    pixels[:, :100] = np.nan
    labels = np.zeros((480, 480), "uint8")
    labels[:50] = 1
    with pytest.raises(ws.InputError, match="no pixel"):
        ws.train(ws.open_scene(pixels, bands="red,green,blue,nir"), labels)


def test_a_model_is_a_function_of_its_samples(town):
    pond, lawn = ("other", 360, 360), ("water", 120, 40)
    both = ws.train(town.path, strokes(pond, lawn))
    assert ws.train(town.path, strokes(pond, lawn), model=both) == both
    assert ws.train(town.path, strokes(lawn), model=both) == ws.train(town.path, strokes(lawn))
    added = ws.train(town.path, strokes(("water", 40, 200)), model=both)
    assert added.corrections[: len(both.corrections)] == both.corrections and len(added.sample_sets) == 2


def test_the_same_samples_on_another_picture_of_the_place_add_to_a_model(town, tmp_path):
    later = write_raster(tmp_path / "later.tif", town.pixels // 2 + 40, names=["red", "green", "blue", "nir"])
    first = ws.train(town.path, strokes(("other", 360, 360)))
    assert len(ws.train(later, strokes(("other", 360, 360)), model=first).sample_sets) == 2


def test_a_model_names_its_weights_and_holds_no_fit(town):
    model = ws.train(town.path, strokes(("other", 360, 360)))
    fitted = ws.cover(town.path, model).attrs["fitted"]
    assert ws.CoverModel.load(fitted["model"]) == model and "levels" not in fitted["model"]
    assert fitted["calibration"]["white"]
    with pytest.raises(ws.InputError, match="made for the weights 0123"):
        ws.cover(town.path, fitted["model"] | {"network_hash": "0123"})


def test_a_model_takes_the_place_of_that_in_a_fit(town, default):
    result = ws.cover(town.path, ws.train(town.path, strokes(("other", 360, 360))), fitted=default)
    assert result.water[350:370, 350:370].mean() < 0.1 < default.water[350:370, 350:370].mean()


def test_own_words_and_fields_are_mapped(town):
    theirs = strokes(("Teich", 360, 360), ("Wolke", 40, 40)).rename(columns={"class": "art"})
    mapped = ws.train(town.path, theirs, field="ART", classes="teich=other,wolke=-")
    assert mapped == ws.train(town.path, strokes(("other", 360, 360)))


def test_every_pixel_has_one_class_and_paving_can_be_corrected(town, default):
    ground = sum(default[name].astype(int) for name in ("vegetation", "water", "buildings", "paved", "bare"))
    assert ground.max() == 1 and default.paved.mean() > 0.03
    for code, name in {4: "water", 5: "trees", 6: "buildings", 7: "paved", 8: "bare"}.items():
        np.testing.assert_array_equal(default.classes == code, default[name])
    np.testing.assert_array_equal(default.classes == 3, ground == 0)
    shares = ws.share(default)
    assert shares["impervious"] == pytest.approx(shares["buildings"] + shares["paved"])
    depth = ndimage.distance_transform_edt(np.pad(default.paved, 1))[1:-1, 1:-1]
    row, column = np.unravel_index(depth.argmax(), depth.shape)
    assert ws.cover(town.path, ws.train(town.path, strokes(("bare", row, column)))).bare[row, column] == 1


def test_the_ground_head_leaves_the_masks_of_the_last_release_as_they_were(town, default):
    before = ws.cover(town.path, ws.CoverModel(version=3, profile="default", bands=["red", "green", "blue", "nir"]))
    assert "paved" not in before
    for name in ("vegetation", "shadow", "water", "trees", "buildings"):
        assert np.mean(before[name].values != default[name].values) < 1e-3


@pytest.mark.parametrize("name", ["forest02", "forest62", "forest65", "forest68"])
def test_a_tile_of_closed_forest_is_no_water(data, name):
    shares = ws.share(ws.cover(ws.open_scene(data / f"world/unlabelled/usgs/{name}.jpg", pixel_size=0.3)))
    assert shares["water"] < 0.1 and shares["trees"] > 0.5
