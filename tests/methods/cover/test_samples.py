"""Samples refine the default."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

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
