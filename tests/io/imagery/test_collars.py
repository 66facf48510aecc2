"""Padding around a sheet is nodata, whatever its colour and however it was compressed."""

import numpy as np
import pytest
from affine import Affine
from hypothesis import given, settings
from scipy import ndimage

import wholescene as ws
from helpers import TRANSFORM, chunkings, read_raster, whole, write_raster
from wholescene.chunked.scheduling.graphs import to_dask
from wholescene.io.scene import Scene

JPEG = {"compress": "jpeg", "photometric": "ycbcr", "tiled": True, "jpeg_quality": 75}
ROWS, COLUMNS = np.mgrid[:480, :480]
OUTSIDE = (3 * ROWS + COLUMNS < 400) | (ROWS + 4 * COLUMNS > 1900)
INLAND = ndimage.distance_transform_edt(~OUTSIDE) > 4


def padded(town, colour, dtype="uint8"):
    return np.where(OUTSIDE, np.reshape(colour, (-1, 1, 1)), town.pixels[:3]).astype(dtype)


def measured(source, chunks=None, **options):
    scene = Scene.of(ws.open_scene(source, **options))
    return to_dask(scene.pixels, chunks or scene.chunks).compute()


@pytest.mark.parametrize(
    ("colour", "dtype"),
    [(255, "uint8"), (128, "uint8"), (1, "uint8"), ((255, 0, 255), "uint8"), (65535, "uint16"), (9999, "float32")],
)
def test_an_untagged_collar_of_any_colour_is_nodata(town, tmp_path, colour, dtype):
    path = write_raster(tmp_path / "sheet.tif", padded(town, colour, dtype))
    missing = np.isnan(measured(path)[0])
    assert missing[OUTSIDE].mean() > 0.995
    assert not missing[~OUTSIDE].any()
    assert "--nodata nan" in ws.info(path)["notes"][-1]
    assert not np.isnan(measured(path, nodata=np.nan)).any()


@pytest.mark.parametrize(("colour", "tag"), [(0, None), (0, 0), (255, None), (255, 255)])
def test_the_noisy_rim_of_a_jpeg_collar_is_nodata(town, tmp_path, colour, tag):
    path = write_raster(tmp_path / "sheet.tif", padded(town, colour), nodata=tag, **JPEG)
    assert (read_raster(path) != colour).any(axis=0)[OUTSIDE].mean() > 0.05
    missing = np.isnan(measured(path)[0])
    assert missing[OUTSIDE].mean() > 0.998
    assert missing[INLAND].mean() < 0.005


@settings(max_examples=5)
@given(chunks=chunkings((480, 480)))
def test_the_rim_is_the_same_for_every_chunking(town, tmp_path_factory, chunks):
    path = write_raster(tmp_path_factory.mktemp("rim") / "sheet.tif", padded(town, 0), **JPEG)
    np.testing.assert_array_equal(measured(path, chunks), measured(path))


@pytest.mark.parametrize("colour", [0, 255])
def test_a_sheets_collar_does_not_cover_its_neighbour(town, tmp_path, colour):
    write_raster(tmp_path / "a.tif", town.pixels[:3, :, :400], **JPEG)
    moved = TRANSFORM * Affine.translation(96, 0)
    write_raster(tmp_path / "b.tif", padded(town, colour)[:, :, 96:], transform=moved, **JPEG)
    errors = np.abs(measured(tmp_path) - town.pixels[:3]).mean(axis=0)[:, :400]
    assert not np.isnan(errors).any()
    assert np.mean(errors[OUTSIDE[:, :400]] > 40) < 0.002


def test_a_burnt_out_roof_in_a_corner_is_no_collar(town, tmp_path):
    pixels = town.pixels[:3].copy()
    pixels[:, :60, :70] = 255
    assert not np.isnan(measured(write_raster(tmp_path / "roof.tif", pixels))).any()


def test_the_background_of_a_drawing_is_no_collar(tmp_path):
    pixels = np.full((3, 200, 200), 120, "uint8")
    pixels[:, 50:150, 60:140] = 30
    assert not np.isnan(measured(write_raster(tmp_path / "drawing.tif", pixels))).any()


def test_a_map_of_classes_has_no_frayed_collar(tmp_path):
    classes = np.zeros((100, 100), "uint8")
    classes[40:50, 40:50] = 1
    found = whole(Scene.of(write_raster(tmp_path / "a.tif", classes, nodata=255)).pixels)
    np.testing.assert_array_equal(found[0], classes)


def test_a_flag_is_fill_in_a_file_whose_tag_says_nan(town, tmp_path):
    path = write_raster(tmp_path / "sheet.tif", padded(town, -9999.0, "float32"), nodata=np.nan)
    np.testing.assert_array_equal(np.isnan(measured(path)[0]), OUTSIDE)
    assert not np.isnan(measured(path, nodata=np.nan)).any()


@pytest.mark.parametrize(("top", "dtype"), [(255, "uint8"), (2047, "uint16")])
def test_saturated_snow_along_the_border_is_ground(town, tmp_path, top, dtype):
    snow = 1.02 + 0.04 * np.sin(COLUMNS / 9) * np.cos(ROWS / 7) + np.random.default_rng(0).normal(0, 0.004, ROWS.shape)
    pixels = (top * np.where(ROWS < 90, snow, town.pixels[:3] / 255)).clip(1, top).astype(dtype)
    assert not np.isnan(measured(write_raster(tmp_path / "snow.tif", pixels))).any()


def test_water_that_compression_has_flattened_is_ground(town, tmp_path):
    assert not np.isnan(measured(write_raster(tmp_path / "lake.tif", padded(town, (12, 25, 31)), **JPEG))).any()
