import geopandas as gpd
import numpy as np
import pytest
from distributed import Client
from scipy import ndimage

import wholescene as ws
from helpers import PIXEL, assert_refused, read_raster
from wholescene.evaluation.segments import best_union_iou
from wholescene.methods.segmentation.segmenting import id_type

METHODS = ["multiresolution", "mean-shift", "watershed"]


@pytest.mark.parametrize("method", METHODS)
def test_labels_are_identical_for_every_chunking_and_scheduler(town, cluster, method):
    pixels = np.tile(town.pixels[:3, :150], 2)
    expected = ws.segment(pixels, method=method).segments.values
    with Client(cluster):
        np.testing.assert_array_equal(ws.segment(ws.open_scene(pixels, chunk=97), method=method).segments, expected)
    assert best_union_iou(expected, np.tile(town.truth["building"][:150], 2)) > 0.9


@pytest.mark.parametrize("method", METHODS)
def test_the_default_scale_suits_the_bit_depth(town, method):
    pixels = town.pixels[:3, :200, :200]
    shallow, deep = (ws.segment(values, method=method).segments for values in (pixels, pixels.astype("uint16") * 8))
    assert shallow.equals(deep)


def test_a_band_of_weight_zero_has_no_effect(town):
    pixels = town.pixels[:, :100, :100]
    assert ws.segment(pixels, band_weights=[1, 1, 1, 0], scale=20).segments.equals(
        ws.segment(pixels[:3], scale=20).segments
    )


def test_one_segment_can_span_every_cell():
    result = ws.segment(np.full((1100, 1100), 7, "uint8"), method="mean-shift", spatial_radius=1, vectors=True)
    assert ws.table(result, "segments").pixels.tolist() == [1100 * 1100]


def test_ids_widen_before_they_overflow():
    assert np.iinfo(id_type(2**32)).max >= 2**32


def test_vectors_carry_area_and_band_statistics(cli, town, tmp_path):
    assert cli("segment", town.path, "--vectors", "--band-weights", "1,1,1,2", "-o", tmp_path).status == 0
    labels, found = read_raster(tmp_path / "segments.tif"), gpd.read_file(tmp_path / "segments.gpkg")
    assert found.crs == 32632 and found.is_valid.all() and sorted(found.id) == list(range(1, labels.max() + 1))
    np.testing.assert_allclose(found.area_m2, found.area, rtol=1e-6)
    np.testing.assert_allclose(found.mean_nir, ndimage.mean(town.pixels[3], labels, found.id))
    np.testing.assert_allclose(found.std_red, ndimage.standard_deviation(town.pixels[0], labels, found.id), atol=1e-6)


def test_any_mask_becomes_polygons_even_an_empty_one(town, tmp_path):
    result = ws.cover(town.path, vectors=True)
    assert ws.table(result, "shadow").area.sum() == pytest.approx(int((result.shadow == 1).sum()) * PIXEL**2)
    ws.save(ws.cover(np.full((3, 20, 20), 90, "uint8"), vectors=True), tmp_path)
    assert gpd.read_file(tmp_path / "shadow.gpkg").empty


def test_wrong_settings_are_refused(cli, town, tmp_path):
    assert_refused(cli("segment", town.path, "--band-weights", "1,1", "-o", tmp_path), "4 bands")
    assert_refused(cli("segment", town.path, "--method", "watershed", "--scale", 9, "-o", tmp_path), "--scale")
    assert_refused(cli("segment", town.path, "--shape", 2, "-o", tmp_path), "shape")


@pytest.mark.parametrize(
    ("fitted", "used"),
    [
        ({"scale": 900}, {}),
        ({"band_weights": [0, 0, 0, 1]}, {}),
        ({"published": True}, {"published": True, "method": "watershed"}),
    ],
)
def test_a_fit_lends_no_gain_that_means_something_else(town, fitted, used):
    scene = ws.open_scene(town.path)[:, :160, :160].astype("uint16") * 16
    again = ws.segment(scene, fitted=ws.segment(scene, **fitted), **used)
    assert again.attrs["fitted"]["gain"] == ws.segment(scene, **used).attrs["fitted"]["gain"]
