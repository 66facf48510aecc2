"""Georeferencing that is missing, or stated elsewhere."""

import numpy as np
import pyproj
import pytest
import rasterio.shutil
import xarray as xr
from affine import Affine

import wholescene as ws
from helpers import serving, write_raster
from wholescene.io.scene import Scene

FEET = Affine(1.0, 0, 6_500_000, 0, -1.0, 1_850_000)
PIXELS = np.random.default_rng(0).integers(1, 255, (3, 300, 260), dtype="uint8")
CENTRES = {"y": FEET.f - np.arange(300) - 0.5, "x": FEET.c + np.arange(260) + 0.5}
WKT = pyproj.CRS(2229).to_wkt()


def assert_in_feet(source):
    scene = Scene.of(source)
    assert (scene.grid.crs.to_epsg(), scene.grid.transform) == (2229, FEET)
    assert scene.pixel_size == pytest.approx(0.3048, rel=1e-3)
    return " ".join(scene.notes)


def test_a_first_tile_without_a_crs_takes_the_others(tmp_path):
    write_raster(tmp_path / "a.tif", PIXELS, crs=None, transform=FEET)
    write_raster(tmp_path / "b.tif", PIXELS, crs="EPSG:2229", transform=Affine(1, 0, FEET.c + 260, 0, -1, FEET.f))
    assert "a.tif has no CRS" in assert_in_feet(tmp_path)


def test_a_world_file_has_no_units_unless_a_prj_lies_beside_it(tmp_path):
    path = write_raster(tmp_path / "a.tif", PIXELS, crs=None, transform=None)
    (tmp_path / "a.tfw").write_text("1\n0\n0\n-1\n6500000.5\n1849999.5\n")
    assert "taken to be in metres" in " ".join(ws.info(path)["notes"])
    assert "metres" not in " ".join(Scene.of(ws.open_scene(path, pixel_size=1)).notes)
    (tmp_path / "a.prj").write_text(pyproj.CRS(2229).to_wkt("WKT1_GDAL"))
    assert_in_feet(path)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_coordinates_in_single_precision_still_place_a_netcdf(tmp_path, engine):
    true = {"y": 6_274_000.3 - 0.2 * np.arange(300), "x": 770_000.1 + 0.2 * np.arange(260)}
    image = xr.DataArray(
        PIXELS.astype("int16"), {axis: each.astype("float32") for axis, each in true.items()}, ("band", "y", "x")
    )
    image.rio.write_crs(2154).to_dataset(name="image").to_netcdf(tmp_path / "a.nc", engine=engine)
    scene = ws.open_scene(tmp_path / "a.nc")
    np.testing.assert_array_equal(scene, PIXELS)
    assert scene.rio.crs.to_epsg() == 2154
    assert max(np.abs(scene[axis] - true[axis]).max() for axis in true) < 0.05


def test_a_netcdf_that_gdal_wrote_bottom_up_is_north_up(tmp_path):
    rasterio.shutil.copy(
        write_raster(tmp_path / "a.tif", PIXELS[0], crs="EPSG:2229", transform=FEET), tmp_path / "a.nc", "netCDF"
    )
    assert_in_feet(tmp_path / "a.nc")
    np.testing.assert_array_equal(ws.open_scene(tmp_path / "a.nc")[0], PIXELS[0])


def test_stackstacs_corners_are_no_centres():
    corners = {"y": CENTRES["y"] + 0.5, "x": CENTRES["x"] - 0.5, "epsg": 2229}
    array = xr.DataArray(PIXELS, corners, ("band", "y", "x"), attrs={"transform": FEET})
    assert_in_feet(array)
    assert Scene.of(array[:, 10:, 20:]).grid.transform == Affine(1, 0, FEET.c + 20, 0, -1, FEET.f - 10)
    assert_in_feet(array.assign_coords(CENTRES))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("on_group", [False, True])
@pytest.mark.parametrize(
    "stated",
    [
        {"_CRS": {"wkt": WKT}},
        {"_CRS": {"url": "http://www.opengis.net/def/crs/EPSG/0/2229"}},
        {"proj:code": "EPSG:2229", "spatial:transform": list(FEET[:6])},
        {
            "proj:wkt2": WKT,
            "spatial:transform": [1, 0, FEET.c + 0.5, 0, -1, FEET.f - 0.5],
            "spatial:registration": "node",
        },
    ],
)
def test_a_zarr_array_in_a_group_keeps_its_grid(tmp_path, stated, on_group, version):
    image = xr.DataArray(
        PIXELS, CENTRES if "_CRS" in stated else {}, ("band", "y", "x"), attrs={} if on_group else stated
    )
    store = tmp_path / "a.zarr"
    xr.Dataset({"image": image}, attrs=stated if on_group else {}).to_zarr(
        store, group="level/0", zarr_format=version, consolidated=False
    )
    assert_in_feet(store / "level/0/image")
    assert_in_feet(store / "level/0")
    with pytest.raises(ws.InputError, match="level/0/image"):
        ws.open_scene(store)


@pytest.mark.slow
def test_zarr_over_plain_http(tmp_path):
    path = write_raster(tmp_path / "a.tif", PIXELS, ["red", "green", "blue"], crs="EPSG:2229", transform=FEET)
    ws.save(ws.vari(path).rename("vari"), tmp_path / "out")
    with serving(tmp_path) as address:
        assert_in_feet(f"{address}/out/result.zarr")
        np.testing.assert_array_equal(ws.open_scene(f"{address}/out/result.zarr/vari")[0], ws.vari(path))
        (tmp_path / "out/result.zarr/.zmetadata").unlink()
        assert_in_feet(f"{address}/out/result.zarr/vari")
