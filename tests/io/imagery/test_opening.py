from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pytest
import rioxarray
import shapely
from affine import Affine

import wholescene as ws
from helpers import NORTH, PIXEL, TRANSFORM, WEST, write_raster
from wholescene.io.formats import registry
from wholescene.io.formats.arrays import read_array
from wholescene.io.imagery import listing

PIXELS = np.random.default_rng(0).integers(1, 255, (3, 60, 80)).astype("uint8")


def write_tile(path, top, left, size=(30, 40), **profile):
    profile.setdefault("transform", Affine(PIXEL, 0, WEST + left * PIXEL, 0, -PIXEL, NORTH - top * PIXEL))
    return write_raster(path, PIXELS[:, top : top + size[0], left : left + size[1]], **profile)


@pytest.fixture
def image(tmp_path):
    return write_raster(tmp_path / "image.tif", PIXELS, colours=["blue", "green", "red"], nodata=0)


def test_a_scene_is_lazy_and_agrees_with_rioxarray(image):
    scene, expected = ws.open_scene(image, chunk=32), rioxarray.open_rasterio(image)
    assert scene.data.numblocks == (1, 2, 3)
    assert scene.band.values.tolist() == ["blue", "green", "red"]
    assert (scene.rio.crs, scene.rio.nodata, scene.pixel_size) == (expected.rio.crs, 0, PIXEL)
    assert scene.rio.transform().almost_equals(TRANSFORM)
    np.testing.assert_array_equal(scene, expected)
    np.testing.assert_allclose(scene.x, expected.x)


def test_declared_roles_beat_tags_and_skip_bands(image):
    scene = ws.open_scene(image, bands="NIR, -, r")
    assert scene.band.values.tolist() == ["nir", "red"]
    np.testing.assert_array_equal(scene, PIXELS[[0, 2]])


@pytest.mark.parametrize(
    ("bands", "words"), [("red,green", "has 3 bands"), ("red,red,blue", "twice"), ("red,grean,blue", "grean")]
)
def test_wrong_roles_are_refused(image, bands, words):
    with pytest.raises(ws.InputError, match=words):
        ws.open_scene(image, bands=bands)


@pytest.mark.parametrize("pattern", ["", "/*.tif", "/*"])
def test_tiles_open_as_one_mosaic(tmp_path, pattern):
    for number, (top, left) in enumerate([(30, 40), (0, 0), (30, 0), (0, 40)]):
        write_tile(tmp_path / f"{number}.tif", top, left)
    (tmp_path / "0.tif.aux.xml").write_text("<PAMDataset/>")
    (tmp_path / "readme.txt").write_text("Delivery notes")
    scene = ws.open_scene(f"{tmp_path}{pattern}", chunk=25)
    np.testing.assert_array_equal(scene, PIXELS)
    assert scene.rio.transform().almost_equals(TRANSFORM)


def test_zarr_opens_with_its_grid_and_roles(image, tmp_path):
    scene = ws.open_scene(image)
    scene.assign_coords(band=scene.band.astype(object)).to_zarr(tmp_path / "scene.zarr", zarr_format=2)
    again = ws.open_scene(tmp_path / "scene.zarr")
    assert again.equals(scene)
    assert (again.rio.crs, again.rio.nodata) == (scene.rio.crs, 0)


def test_a_box_cuts_the_scene_in_its_own_crs_or_in_degrees(image):
    box = (WEST + 3, NORTH - 9, WEST + 12, NORTH - 3)
    cut = ws.open_scene(image, aoi=",".join(map(str, box)))
    np.testing.assert_array_equal(cut, PIXELS[:, 10:30, 10:40])
    assert cut.rio.bounds() == pytest.approx(box)
    degrees = gpd.GeoSeries([shapely.box(*box)], crs=32632).to_crs(4326).total_bounds
    assert ws.open_scene(image, aoi=degrees).rio.bounds() == pytest.approx(box, abs=PIXEL + 1e-6)


def test_a_box_beside_the_scene_is_refused(image):
    with pytest.raises(ws.InputError, match="outside the scene"):
        ws.open_scene(image, aoi=(WEST + 900, NORTH, WEST + 950, NORTH + 50))


def test_outside_a_polygon_there_is_no_data(image, tmp_path):
    triangle = shapely.Polygon([(WEST, NORTH), (WEST + 12, NORTH), (WEST, NORTH - 12)])
    gpd.GeoSeries([triangle], crs=32632).to_file(tmp_path / "aoi.gpkg")
    cut = ws.open_scene(image, aoi=tmp_path / "aoi.gpkg").values
    assert cut.shape == (3, 40, 40)
    assert np.isnan(cut[:, 30, 30]).all()
    np.testing.assert_array_equal(cut[:, :15, :15], PIXELS[:, :15, :15])


def test_a_sliced_scene_gives_results_on_the_sliced_grid(image):
    layer = ws.excess_green(ws.open_scene(image)[:, 10::2, 20::2])
    assert layer.rio.bounds()[0] == pytest.approx(WEST + 19.5 * PIXEL)
    assert layer.rio.resolution() == pytest.approx((2 * PIXEL, -2 * PIXEL))


def test_a_new_format_is_one_module_and_one_line(cli, tmp_path, monkeypatch):
    def read(location, bands, as_stored):
        return read_array(np.load(location), bands) if location.endswith(".npy") else None

    monkeypatch.setattr(listing, "FORMATS", [SimpleNamespace(ENDINGS=(".npy",), read=read), *registry.FORMATS])
    monkeypatch.setattr(registry, "FORMATS", listing.FORMATS)
    pixels = np.random.default_rng(0).random((3, 40, 50), "float32")
    (tmp_path / "tiles").mkdir()
    np.save(tmp_path / "tiles/a.npy", pixels)
    (tmp_path / "tiles/preview.png").touch()
    np.testing.assert_array_equal(ws.open_scene(tmp_path / "tiles"), pixels)
    assert cli("segment", tmp_path / "tiles/a.npy", "-o", tmp_path / "out").status == 0


def test_an_array_of_bytes_takes_a_nodata():
    pixels = np.full((3, 20, 20), 9, "uint8")
    assert ws.open_scene(pixels, nodata=0).attrs["nodata"] == 0
