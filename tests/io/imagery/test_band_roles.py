"""Which band is which, when names are stale, missing or spread over files."""

import zipfile

import numpy as np
import pytest
import rioxarray
import xarray as xr
from affine import Affine

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, whole, write_raster
from wholescene.io.scene import Scene

RGBN = ["red", "green", "blue", "nir"]


@pytest.fixture(scope="module")
def pixels(town):
    return town.pixels[:, :200, :200]


def colours(scene, roles=RGBN):
    return whole(Scene.of(scene).bands(roles, "the test"))


def notes(scene):
    return " ".join(Scene.of(scene).notes)


def beside(columns):
    return Affine(PIXEL, 0, WEST + columns * PIXEL, 0, -PIXEL, NORTH)


@pytest.mark.parametrize("numbers", [[3, 2, 1, 4], [3, 2, 1], [4, 3, 2]])
def test_names_follow_a_selection_in_rioxarray(pixels, tmp_path, numbers):
    names = ["blue", "green", "red", "nir"]
    chosen = rioxarray.open_rasterio(write_raster(tmp_path / "a.tif", pixels[[2, 1, 0, 3]], names)).sel(band=numbers)
    assert Scene.of(chosen).raw.roles == [names[number - 1] for number in numbers]


@pytest.mark.parametrize(
    "names",
    [RGBN, ["B04", "B03", "B02", "B08"], ["sr_red", "sr_green", "sr_blue", "sr_nir"], ["band_1", "b", "c", "d"]],
)
def test_a_datasets_variables_name_its_bands(pixels, names):
    stated = [{"long_name": role} if "band_1" in names else {} for role in RGBN]
    names = ["band_1", "band_2", "band_3", "band_4"] if "band_1" in names else names
    variables = {name: (("y", "x"), *rest) for name, *rest in zip(names, pixels, stated, strict=True)}
    np.testing.assert_array_equal(colours(xr.Dataset(dict(sorted(variables.items(), reverse=True)))), pixels)


def test_a_band_that_is_named_as_something_else_takes_no_role_from_a_tag(pixels, tmp_path):
    path = write_raster(tmp_path / "a.tif", pixels, ["red", "green", "red edge", "nir"], photometric="RGB")
    assert Scene.of(path).raw.roles == ["red", "green", None, "nir"]


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0]])
def test_five_bands_that_are_only_tagged_are_checked_and_noted(pixels, tmp_path, order):
    path = write_raster(tmp_path / "a.tif", pixels[[*order, 3, 3]], photometric="RGB")
    np.testing.assert_array_equal(colours(path, RGBN[:3]), pixels[:3])
    assert "--bands" in notes(path)


def test_a_band_of_two_values_is_no_infrared(pixels, tmp_path):
    masked = np.concatenate([pixels[:3], 255 * (pixels[3:] > 90).astype("uint8")])
    path = write_raster(tmp_path / "a.tif", masked, colours=[*RGBN[:3], "undefined"], photometric="RGB")
    assert "nir" not in Scene.of(path).roles
    assert "too few values" in notes(path)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    "names",
    [
        [f"field_{role}_2024" for role in RGBN],
        [f"T31UFT_20230601_{band}_10m" for band in ("B04", "B03", "B02", "B08")],
        [f"LC09_L2SP_198024_SR_{band}" for band in ("B4", "B3", "B2", "B5")],
    ],
)
def test_one_file_for_each_band_is_one_scene(pixels, tmp_path, names, zipped):
    (source := tmp_path / "order").mkdir()
    for name, band in zip([*names, "QA_PIXEL"], [*pixels, pixels[0]], strict=True):
        write_raster(source / f"{name}.tif", band)
    if zipped:
        with zipfile.ZipFile(source := tmp_path / "order.zip", "w") as archive:
            for file in (tmp_path / "order").iterdir():
                archive.write(file, f"order/{file.name}")
    np.testing.assert_array_equal(colours(source), pixels)
    assert "QA_PIXEL" in notes(source)
    assert ws.run({"input": source, "output": tmp_path / "out", "steps": ["segment"]}, dry_run=True)["due"] == 2


def test_numbered_files_on_one_footprint_need_their_bands_named(pixels, tmp_path):
    for number, band in enumerate(pixels, 1):
        write_raster(tmp_path / f"IMG_{number}.tif", band)
    with pytest.raises(ws.InputError, match="same footprint"):
        ws.open_scene(tmp_path)
    np.testing.assert_array_equal(colours(ws.open_scene(tmp_path, bands=RGBN)), pixels)


def test_a_zip_of_tiles_is_a_mosaic_even_if_they_are_called_b1_b2_b3(pixels, tmp_path):
    with zipfile.ZipFile(tmp_path / "order.zip", "w") as archive:
        archive.writestr("readme.txt", "Four sheets.")
        for index in range(4):
            part = pixels[0, :, 50 * index : 50 * index + 50]
            archive.write(write_raster(tmp_path / "t.tif", part, transform=beside(50 * index)), f"B{index + 1}.tif")
    np.testing.assert_array_equal(ws.open_scene(tmp_path / "order.zip")[0], pixels[0])


def test_a_hidden_tile_is_reported_and_one_that_fills_a_hole_is_not(pixels, tmp_path):
    small = write_raster(tmp_path / "small.tif", pixels[:, :50, :50], RGBN)
    assert "small.tif has the same ground" in notes([small, write_raster(tmp_path / "large.tif", pixels, RGBN)])
    holed = pixels.copy()
    holed[:, :30, :30] = 0
    assert notes([small, write_raster(tmp_path / "holed.tif", holed, RGBN, nodata=0)]) == ""


def test_stated_bands_do_not_overrule_the_names_of_files_found_in_a_folder(pixels, tmp_path):
    for role, band in zip(RGBN, pixels, strict=True):
        write_raster(tmp_path / f"f_{role}.tif", band)
    np.testing.assert_array_equal(colours(ws.open_scene(tmp_path, bands=RGBN)), pixels)


@pytest.mark.parametrize(
    "names", [["NIR1", "NIR2"], ["Near Infrared", "Shortwave Infrared 1"], ["nir", "nir08"], ["NIR", "red edge"]]
)
def test_the_plainest_name_is_the_near_infrared(pixels, tmp_path, names):
    assert Scene.of(write_raster(tmp_path / "a.tif", pixels[[0, 1, 2, 3, 3]], [*RGBN[:3], *names])).roles["nir"] == 3


def test_each_variable_has_its_own_nodata(pixels):
    holed = pixels.astype("int16")
    holed[:, :50] = -9999
    bands = {role: (("y", "x"), band, {"nodata": -9999}) for role, band in zip(RGBN, holed, strict=True)}
    found = colours(xr.Dataset({"Fmask": (("y", "x"), pixels[0], {"nodata": 255}), **bands}))
    np.testing.assert_array_equal(found, np.where(holed < 0, np.nan, holed))


@pytest.mark.parametrize(
    ("name", "numbers", "terms"),
    [
        ("LC08_L2SP_198024_20230601_20230607_02_T1_SR_B{}.TIF", "4325", (2.75e-5, -0.2)),
        ("HLS.L30.T33UUU.2023152T100000.v2.0.B0{}.tif", "4325", (1, 0)),
        ("T31UFT_20230601T104621_B0{}_10m.jp2", "4328", (1e-4, -0.1)),
    ],
)
def test_providers_file_names_give_bands_and_scale(pixels, tmp_path, name, numbers, terms):
    stored = pixels * np.uint16(40) + np.uint16(8000)
    for number, band in zip(numbers, stored, strict=True):
        write_raster(tmp_path / name.format(number), band)
    write_raster(tmp_path / name.format(7), stored[0, ::2, ::2])
    np.testing.assert_allclose(colours(tmp_path), stored * float(terms[0]) + terms[1], atol=1e-6)
    assert ws.run({"input": tmp_path, "output": tmp_path / "out", "steps": ["segment"]}, dry_run=True)["due"] == 1
