"""What a file or its provider states goes before any guess."""

import json
import shutil
from datetime import datetime

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import wholescene as ws
from helpers import write_raster
from wholescene.io.imagery.acquisition import stated_angle, stated_day, stated_time
from wholescene.runs.jobs.catalogues import catalogue_items

RGB, BGRN = ["red", "green", "blue"], ["blue", "green", "red", "nir"]
PLANET = "20160831_212705_0c43_3B_Analytic"
NEO = "PNEO4_202307260722045_PMS_ORT_PWOI_000115104_1_1_F_1"
LANDSAT = "LC09_L2SP_191031_20220322_20220324_02_T1"
SAFE = "S2A_MSIL2A_20220214T070051_N0400_R120_T38KQA_20220214T101010.SAFE"
GRANULE = f"{SAFE}/GRANULE/L2A_T38KQA_A034723_20220214T070332"


@pytest.mark.parametrize(
    ("name", "colours", "roles"),
    [
        ("town_2023_pansharpened.tif", [*RGB, "undefined"], [*RGB, "nir"]),
        ("town_2023_analytic.tif", [*RGB, "undefined"], [*RGB, "nir"]),
        ("town_2023_pansharpened.tif", None, BGRN),
        (f"{PLANET}MS.tif", [*RGB, "undefined"], BGRN),
        ("20240612_101530_ssc4d2_0012_pansharpened.tif", [*RGB, "undefined"], BGRN),
        ("3363308_2016-08-31_RE2_3A_Analytic.tif", [*RGB, "undefined"], BGRN),
        (f"{PLANET}.tif", [*RGB, "alpha"], RGB),
        (f"IMG_{NEO}_RGBN_R1C1.TIF", None, [*RGB, "nir"]),
    ],
)
def test_only_a_providers_own_name_goes_before_the_tags(town, tmp_path, name, colours, roles):
    pixels = town.pixels[:, :64, :64].astype("uint16") * 8
    if len(roles) == 3:
        pixels[3] = 65535
    assert ws.open_scene(write_raster(tmp_path / name, pixels, colours=colours)).band.values.tolist() == roles


METADATA = {
    "Planet": (
        [f"{PLANET}.tif"],
        {
            f"{PLANET}_metadata.xml": '<opt:illuminationAzimuthAngle uom="deg">1.5e+02</opt:illuminationAzimuthAngle>'
            '<opt:illuminationElevationAngle uom="deg">4.0e+01</opt:illuminationElevationAngle>'
            "<ps:acquisitionDateTime>2022-02-14T07:03:32+00:00</ps:acquisitionDateTime>"
        },
    ),
    "SkySat": (
        ["20220214_070332_ssc4_u0001_pansharpened.tif"],
        {
            "20220214_070332_ssc4_u0001_metadata.json": json.dumps(
                {"acquired": "2022-02-14T07:03:32Z", "sun_azimuth": 150, "sun_elevation": 40}
            )
        },
    ),
    "Neo": (
        [f"IMG_{NEO}_RGBN_R1C1.TIF"],
        {
            f"DIM_{NEO}.XML": "<D><AZIMUTH_ANGLE>187</AZIMUTH_ANGLE>"
            '<SUN_AZIMUTH unit="deg">150</SUN_AZIMUTH><SUN_ELEVATION unit="deg">40</SUN_ELEVATION>'
            "<IMAGING_DATE>2022-02-14</IMAGING_DATE><IMAGING_TIME>07:03:32.0</IMAGING_TIME></D>"
        },
    ),
    "Landsat": (
        [f"{LANDSAT}_SR_B{band}.TIF" for band in (2, 3, 4, 5)],
        {
            f"{LANDSAT}_MTL.txt": 'DATE_ACQUIRED = 2022-02-14\nSCENE_CENTER_TIME = "07:03:32.0000000Z"\n'
            "SUN_AZIMUTH = 150.0\nSUN_ELEVATION = 40.0\n"
        },
    ),
    "Sentinel-2": (
        [f"{GRANULE}/IMG_DATA/R10m/T38KQA_20220214T070051_B0{band}_10m.jp2" for band in (2, 3, 4, 8)],
        {
            f"{SAFE}/MTD_MSIL2A.xml": "<PRODUCT_START_TIME>2022-02-14T07:00:51Z</PRODUCT_START_TIME>",
            f"{GRANULE}/MTD_TL.xml": '<SENSING_TIME metadataLevel="Standard">2022-02-14T07:03:32Z</SENSING_TIME>'
            '<Mean_Sun_Angle><ZENITH_ANGLE unit="deg">50</ZENITH_ANGLE><AZIMUTH_ANGLE unit="deg">150</AZIMUTH_ANGLE>'
            '</Mean_Sun_Angle><ZENITH_ANGLE unit="deg">5</ZENITH_ANGLE><AZIMUTH_ANGLE unit="deg">99</AZIMUTH_ANGLE>',
        },
    ),
}


@pytest.mark.parametrize("provider", METADATA)
def test_a_delivery_gives_its_time_and_its_sun(town, tmp_path, provider):
    (images, texts), order = METADATA[provider], tmp_path / "order"
    for name, bands in zip(images, np.split(town.pixels[:, :64, :64].astype("uint16"), len(images)), strict=True):
        (order / name).parent.mkdir(parents=True, exist_ok=True)
        write_raster(order / name, bands)
    for name, text in texts.items():
        (order / name).write_text(text)
    for source in (order, shutil.make_archive(tmp_path / SAFE.removesuffix(".SAFE"), "zip", order)):
        tags = ws.open_scene(source).attrs["tags"]
        assert stated_time(tags) == datetime.fromisoformat("2022-02-14T07:03:32Z") and stated_day(tags) == "2022-02-14"
        assert (stated_angle(tags, "azimuth"), stated_angle(tags, "elevation")) == (150, 40)


def test_midnight_is_judged_in_the_stated_zone():
    assert stated_time({"datetime": "2024-04-03T00:00:00+02:00"}) is None
    assert stated_time({"datetime": "2024-04-03T10:00:00+10:00"}) == datetime.fromisoformat("2024-04-03T00:00Z")


def test_an_elevation_from_a_whole_hour_is_doubted(town, tmp_path):
    path = write_raster(tmp_path / "a.tif", town.pixels[:3, :200, :200], tags={"datetime": "2024-04-03T10:00:00Z"})
    for options, is_doubted in (({}, True), ({"sun_azimuth": 150}, True), ({"sun_elevation": 48}, False)):
        assert ("whole hour" in " ".join(ws.building_shadows(path, **options).attrs["doubts"])) == is_doubted


def test_one_grey_band_is_mapped_and_compared(town, tmp_path):
    grey = write_raster(tmp_path / "grey.tif", town.pixels[:3].mean(axis=0, keepdims=True).astype("uint8"))
    assert ws.evaluate(ws.cover(grey).shadow, town.truth["shadow"])["f1"] > 0.7
    assert np.isin(ws.change(grey, town.path).buildings_change, (1, 2)).mean() < 0.02


@pytest.mark.parametrize(("name", "is_doubted"), [("red soil", False), ("swapped", True)])
def test_red_haze_is_doubted_only_where_buildings_show_it(town, name, is_doubted):
    pixels = town.pixels[:3].astype(float)
    if name == "red soil":
        pixels = np.tile(ndimage.gaussian_filter(np.random.default_rng(0).normal(size=pixels.shape[1:]), 2), (3, 1, 1))
        pixels = (100 + 350 * pixels).clip(0, 255)
    hazy = (0.7 * pixels + np.reshape([70, 30, 5], (3, 1, 1))).astype("uint8")
    assert ("swapped" in " ".join(ws.cover(ws.open_scene(hazy, pixel_size=0.3)).attrs["doubts"])) == is_doubted


def item_with(tmp_path, assets):
    item = {"type": "Feature", "id": "sheet_2600", "properties": {}, "assets": assets}
    (tmp_path / "item.json").write_text(json.dumps(item))
    return str(tmp_path / "item.json")


@pytest.mark.parametrize(("metres", "chosen"), [(0.3, "visual"), (2.0, "ms")])
def test_a_far_finer_picture_is_preferred_with_a_note(town, tmp_path, metres, chosen):
    assets = {
        key: {
            "href": str(write_raster(tmp_path / f"{key}.tif", town.pixels[:3, :16, :16])),
            "roles": [role],
            "proj:transform": [size, 0, 0, 0, -size, 0],
        }
        for key, role, size in (("ms", "data", 2.2), ("visual", "visual", metres))
    }
    [(_, source, _, _)] = catalogue_items(item_with(tmp_path, assets), None, None)
    assert source.endswith(f"{chosen}.tif")
    assert ("finer" in " ".join(ws.open_scene(source).attrs.get("notes", []))) == (chosen == "visual")


def test_an_asset_may_be_named_by_a_pattern(tmp_path):
    item = item_with(tmp_path, {(key := f"sheet_2600_{size}_2056.tif"): {"href": key} for size in (0.1, 2)})
    assert next(catalogue_items(item, "*_0.1_*", None))[1].endswith("0.1_2056.tif")
    assert "matches it alone" in next(catalogue_items(item, "*.tif", None))[3]


@pytest.mark.parametrize("keys", [["cube.hdf5"], ["cube.nc4"], ["cube.cdf"], ["image.tif", "angles.hdf5"]])
def test_any_format_of_cube_is_an_items_imagery_if_it_has_no_other(tmp_path, keys):
    item = item_with(tmp_path, {key: {"href": key} for key in [*keys, "notes.xml"]})
    assert next(catalogue_items(item, None, None))[1].endswith(keys[0])


def test_a_lazy_arrays_fourth_band_is_still_checked(town):
    pixels = np.concatenate([town.pixels[:3, :200, :200], np.full((1, 200, 200), 255, "uint8")])
    lazy = xr.DataArray(pixels, {"band": [*RGB, "4"]}, ("band", "y", "x")).chunk()
    assert "too few values" in " ".join(ws.cover(ws.open_scene(lazy, pixel_size=0.3)).attrs["notes"])
