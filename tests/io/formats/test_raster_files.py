"""One picture, stored in the ways that users have it."""

import shutil

import dask.array as da
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

import wholescene as ws
from helpers import NORTH, PIXEL, TRANSFORM, WEST, assert_refused, read_raster, whole, write_envi, write_raster
from wholescene.io.scene import Scene

RGB = ["red", "green", "blue"]
METHODS = [ws.cover, ws.segment, ws.shadows, ws.building_shadows]
SIDE = 220


@pytest.fixture(scope="module")
def picture(town):
    return town.pixels[:3, :SIDE, :SIDE]


def masks(scene):
    result = ws.cover(scene).compute()
    return np.array(
        [
            result.vegetation,
            result.shadow,
            ws.shadows(scene).shadow,
            ws.building_shadows(scene, sun_azimuth=150).building_shadow,
        ]
    )


@pytest.fixture(scope="module")
def expected(picture):
    return masks(ws.open_scene(picture, pixel_size=PIXEL))


def scaled(path, picture):
    write_raster(path, picture.astype("uint16") * 40 + 1000, colours=RGB)
    with rasterio.open(path, "r+") as dataset:
        dataset.scales, dataset.offsets = [1e-4] * 3, [-0.1] * 3
    return path


WAYS = {
    "11 bits": lambda path, picture: write_raster(path, np.rint(picture * (2047 / 255)).astype("uint16"), colours=RGB),
    "reflectance": lambda path, picture: write_raster(path, picture / 400, colours=RGB),
    "BGR by tags": lambda path, picture: write_raster(path, picture[::-1], colours=RGB[::-1]),
    "BGR by names": lambda path, picture: write_raster(
        path, picture[::-1], names=["Blue", "Band 2 Green", "Red (660 nm)"]
    ),
    "BGR by wavelengths": lambda path, picture: write_envi(
        path.with_suffix(".img"), picture[::-1].astype("f4"), wavelength=[480, 560, 660]
    ),
    "tiled": lambda path, picture: write_raster(
        path, picture, tiled=True, blockxsize=64, blockysize=64, compress="LZW", interleave="band"
    ),
    "scale and offset": scaled,
    "odd path": lambda path, picture: write_raster(path.with_name("شهر [2024] ! a#b.tif"), picture),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_storage_does_not_change_the_masks(picture, expected, tmp_path, way):
    assert (masks(WAYS[way](tmp_path / "scene.tif", picture)) == expected).mean(axis=(1, 2)).min() > 0.99


def test_south_up_gives_the_same_masks_on_its_own_grid(picture, expected, tmp_path):
    transform = Affine(PIXEL, 0, WEST, 0, PIXEL, NORTH - SIDE * PIXEL)
    path = write_raster(tmp_path / "scene.tif", picture[:, ::-1], transform=transform)
    np.testing.assert_array_equal(masks(path)[:, ::-1], expected)
    (tmp_path / "seed.csv").write_text(f"row,column\n{SIDE - 1 - 70},70\n")
    assert ws.outline(path, tmp_path / "seed.csv").outlines[SIDE - 1 - 70, 70] == 1


@pytest.mark.parametrize("way", ["value", "255", "NaN", "alpha", "mask", "black collar", "undeclared -9999"])
def test_every_kind_of_nodata_gives_the_same_masks(picture, tmp_path, way):
    rows, columns = np.indices((SIDE, SIDE))
    missing, path = rows + columns < 130, tmp_path / "scene.tif"
    fill, dtype, nodata = {
        "value": (-7, "int16", -7),
        "255": (255, "uint8", 255),
        "NaN": (np.nan, "float32", None),
        "black collar": (0, "uint8", None),
        "undeclared -9999": (-9999, "int16", None),
    }.get(way, (99, "uint8", None))
    values = np.where(missing, fill, picture.astype(float)).astype(dtype)
    if way == "alpha":
        write_raster(path, np.array([*values, ~missing * 255], "uint8"), colours=[*RGB, "alpha"])
    else:
        write_raster(path, values, nodata=nodata)
    if way == "mask":
        with rasterio.open(path, "r+") as dataset:
            dataset.write_mask(~missing)
    found = ws.cover(path).compute()
    np.testing.assert_array_equal(found.shadow == 255, missing)
    np.testing.assert_array_equal(found.shadow_score, ws.cover(np.where(missing, np.nan, picture)).shadow_score)


@pytest.mark.parametrize("zipped", [False, True])
def test_wavelengths_beat_display_bands_and_a_header_counts_in_an_archive(tmp_path, zipped):
    header = {
        "wavelength": [480, 560, 660, 830],
        "default_bands": [4, 3, 2],
        "bbl": [1, 0, 1, 1],
        "reflectance_scale_factor": 100,
    }
    (tmp_path / "scene").mkdir()
    path = write_envi(tmp_path / "scene/a.img", np.ones((4, 5, 5), "f4"), **header)
    described = ws.info(f"/vsizip/{shutil.make_archive(tmp_path / 'a', 'zip', path.parent)}/a.img" if zipped else path)
    assert (described["bands"], described["bad_bands"], described["scale"]) == (
        ["blue", "green", "red", "nir"],
        [2],
        [0.01],
    )


def test_tiles_of_another_bit_depth_are_refused(picture, tmp_path):
    tile(tmp_path, "a", picture, 0)
    tile(tmp_path, "deep", picture.astype("uint16") * 8, SIDE)
    with pytest.raises(ws.InputError, match=r"deep\.tif.*uint16"):
        ws.open_scene(tmp_path)


def test_a_fit_is_rescaled_to_another_bit_depth(picture):
    first = ws.cover(picture)
    assert (ws.cover(picture.astype("uint16") * 8, fitted=first).shadow == first.shadow).mean() > 0.99


def test_infrared_tagged_as_alpha_is_recognised(town, tmp_path):
    scene = ws.open_scene(write_raster(tmp_path / "naip.tif", town.pixels, colours=[*RGB, "alpha"]))
    assert scene.band.values.tolist() == [*RGB, "nir"]
    np.testing.assert_array_equal(scene, town.pixels)


def _rpcs():
    zeros, metres = [0.0] * 17, SIDE / 2 * PIXEL
    return RPC(
        0,
        100,
        45,
        metres / 111_132,
        [1, 0, 0, *zeros],
        [0, 0, -1, *zeros],
        SIDE / 2,
        SIDE / 2,
        9,
        metres / 78_847,
        [1, 0, 0, *zeros],
        [0, 1, 0, *zeros],
        SIDE / 2,
        SIDE / 2,
    )


GRIDS = {
    "rotated": {"transform": Affine(0.24, 0.18, WEST, 0.18, -0.24, NORTH)},
    "degrees": {"crs": "EPSG:4326", "transform": Affine(PIXEL / 78_847, 0, 9, 0, -PIXEL / 111_132, 45)},
    "feet": {"crs": "EPSG:2263", "transform": Affine(PIXEL / 0.3048006, 0, 1e6, 0, -PIXEL / 0.3048006, 2e5)},
    "web mercator": {"crs": "EPSG:3857", "transform": Affine(2 * PIXEL, 0, 1e6, 0, -2 * PIXEL, 8_399_738)},
    "gcps": {
        "transform": None,
        "gcps": [GroundControlPoint(r, c, WEST + c * PIXEL, NORTH - r * PIXEL) for r in (0, SIDE) for c in (0, SIDE)],
    },
    "rpcs": {"transform": None, "crs": None, "rpcs": _rpcs()},
    "no CRS": {"crs": None},
}


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.slow
def test_outputs_keep_the_georeferencing_and_sizes_are_in_metres(picture, tmp_path, name):
    path = write_raster(tmp_path / "scene.tif", picture, **GRIDS[name])
    record = ws.save(ws.cover(path, vectors=True), tmp_path / "out")
    assert record["grid"]["pixel_size"] == pytest.approx(PIXEL, rel=0.005)
    assert ws.info(tmp_path / "out/result.zarr/shadow")["bounds"] == pytest.approx(ws.info(path)["bounds"])
    with rasterio.open(path) as scene, rasterio.open(tmp_path / "out/shadow.tif") as layer:
        assert (layer.crs, layer.gcps[1], layer.rpcs) == (scene.crs, scene.gcps[1], scene.rpcs)
        assert layer.transform.almost_equals(scene.transform, 1e-12)
        assert [(each.row, each.x) for each in layer.gcps[0]] == [(each.row, each.x) for each in scene.gcps[0]]


def test_a_world_file_places_a_picture(picture, tmp_path):
    write_raster(tmp_path / "scene.png", picture, driver="PNG", crs=None, transform=None)
    (tmp_path / "scene.pgw").write_text(f"{PIXEL}\n0\n0\n{-PIXEL}\n{WEST + PIXEL / 2}\n{NORTH - PIXEL / 2}\n")
    assert ws.cover(tmp_path).shadow.rio.transform().almost_equals(TRANSFORM)


def test_a_wide_stripped_file_is_retiled_to_the_same_result(picture, tmp_path):
    wide = np.tile(picture[:, :40], 20)
    np.testing.assert_array_equal(
        ws.cover(write_raster(tmp_path / "wide.tif", wide)).shadow_score, ws.cover(wide).shadow_score
    )


def tile(folder, name, values, left, **profile):
    return write_raster(
        folder / f"{name}.tif",
        values,
        **{"transform": Affine(PIXEL, 0, WEST + left * PIXEL, 0, -PIXEL, NORTH)} | profile,
    )


def test_mosaics_have_gaps_and_a_collar_hides_no_neighbour(picture, tmp_path):
    (folder := tmp_path / "tiles [new]").mkdir()
    collared = picture[:, :, 50:120].copy()
    collared[:, :, :20] = 0
    for name, values, left in (("a", picture[:, :, :80], 0), ("b", collared, 50), ("c", picture[:, :, 123:], 123)):
        tile(folder, name, values, left)
    write_raster(folder / "preview.png", picture, driver="PNG")
    whole = picture.astype("float32")
    whole[:, :, 120:123] = np.nan
    for source in (folder, folder / "*.tif"):
        np.testing.assert_array_equal(ws.open_scene(source), whole)


@pytest.mark.parametrize(
    ("odd", "words"),
    [
        ({"crs": "EPSG:32633"}, "EPSG:32633"),
        ({"transform": Affine(0.5, 0, WEST, 0, -0.5, NORTH)}, "pixel size of 0.5"),
        ({"crs": None, "transform": None}, "no map grid"),
    ],
)
def test_an_odd_tile_is_refused_by_name(picture, tmp_path, odd, words):
    tile(tmp_path, "a", picture, 0)
    tile(tmp_path, "odd", picture, SIDE, **odd)
    with pytest.raises(ws.InputError, match=f"odd.tif.*{words}"):
        ws.open_scene(tmp_path)


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_tiny_constant_and_empty_scenes_give_a_result(picture, method, published, tmp_path):
    scenes = {
        "pixel": picture[:, :1, :1],
        "sliver": picture[:, :2, :40],
        "constant": np.full((3, 30, 30), 90, "uint8"),
        "empty": np.full((3, 30, 30), np.nan),
    }
    for name, values in scenes.items():
        result = method(ws.open_scene(xr.DataArray(values, dims=("band", "y", "x"))), published=published, vectors=True)
        ws.save(result, tmp_path / name)
        layer = next(iter(result.values()))
        np.testing.assert_array_equal(
            read_raster(tmp_path / name / f"{layer.name}.tif") == layer.nodata, name == "empty"
        )


@pytest.mark.parametrize("metres", [0.01, 400])
@pytest.mark.slow
def test_very_fine_and_very_coarse_pixels_give_a_result(picture, metres):
    scene = ws.open_scene(picture[:, :90, :90], pixel_size=metres)
    for method in METHODS:
        assert method(scene, vectors=True).compute().sizes == {"y": 90, "x": 90}


def test_one_band_works_where_it_can(picture, cli, tmp_path):
    path = write_raster(tmp_path / "pan.tif", picture[1])
    (tmp_path / "seed.csv").write_text("row,column\n70,70\n")
    for command in (["cover"], ["segment"], ["building-shadows"], ["outline", "--seeds", tmp_path / "seed.csv"]):
        assert cli(*command, path, "-o", tmp_path / command[0]).status == 0
    assert_refused(cli("shadows", path, "-o", tmp_path / "shadows"), "needs colour")


FOREIGN = {
    "bands last": lambda scene: scene.transpose("y", "x", "band"),
    "x first": lambda scene: scene.transpose("x", "band", "y"),
    "other names": lambda scene: scene.rename(y="Latitude", x="Longitude", band="channel"),
    "time": lambda scene: scene.expand_dims(time=[np.datetime64("2020-01-01")]),
    "dataset": lambda scene: scene.assign_coords(band=RGB).to_dataset("band")[RGB[::-1]],
    "numpy, bands last": lambda scene: np.moveaxis(scene.values, 0, -1),
    "dask": lambda scene: da.from_array(scene.values, chunks=77),
}


@pytest.mark.parametrize("way", FOREIGN)
def test_arrays_from_elsewhere(picture, expected, tmp_path, way):
    scene = rioxarray.open_rasterio(write_raster(tmp_path / "scene.tif", picture))
    result = ws.cover(FOREIGN[way](scene))
    np.testing.assert_array_equal(result.shadow, expected[1])
    assert "numpy" in way or way == "dask" or result.shadow.rio.crs == scene.rio.crs


def test_several_dates_are_refused(picture):
    with pytest.raises(ws.InputError, match="isel"):
        ws.cover(xr.DataArray(np.array([picture] * 2), dims=("time", "band", "y", "x")))


@pytest.mark.parametrize(("size", "bands"), [(2_000_000_000, 1), (3_000_000, 3), (10, 5000)])
def test_an_absurd_header_is_refused_at_once(cli, tmp_path, size, bands):
    layers = "".join(f'<VRTRasterBand dataType="Byte" band="{band + 1}"/>' for band in range(bands))
    (tmp_path / "huge.vrt").write_text(f'<VRTDataset rasterXSize="{size}" rasterYSize="{size}">{layers}</VRTDataset>')
    assert_refused(cli("segment", tmp_path / "huge.vrt", "-o", tmp_path / "out"), "limit")


def test_an_envi_file_shorter_than_its_header_is_refused(cli, tmp_path):
    path = write_envi(tmp_path / "cube.img", np.ones((5, 20, 20), "f4"), "bip")
    path.write_bytes(path.read_bytes()[:-40])
    assert_refused(cli("info", path), "truncated")


def test_swapped_red_and_blue_are_noticed_in_a_hazy_scene(data):
    assert "swapped" in " ".join(ws.cover(data / "pan_ms/utm49n-town/ms.tif").attrs["notes"])


@pytest.mark.parametrize(("dtype", "nodata"), [("int64", -(2**63)), ("int64", 2**63 - 1), ("uint64", 2**64 - 1)])
def test_a_nodata_value_of_64_bits_is_honoured(tmp_path, dtype, nodata):
    values = np.ones((20, 20), dtype)
    values[:5] = nodata
    path = write_raster(tmp_path / "a.tif", values)
    band = f'<PAMRasterBand band="1"><NoDataValue>{nodata}</NoDataValue></PAMRasterBand>'
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    assert np.isnan(whole(Scene.of(path).pixels)).mean() == 0.25
