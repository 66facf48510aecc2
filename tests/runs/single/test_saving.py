import json

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
import zarr
from rio_cogeo import cog_validate

import wholescene as ws
from helpers import TRANSFORM, read_raster, write_raster
from wholescene.evaluation.town import SyntheticTown
from wholescene.report.quicklooks import Overviews


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    pixels = SyntheticTown(size=700).scene().values
    pixels[:, :333, :333] = 0
    result = ws.cover(ws.open_scene(write_raster(folder / "town.tif", pixels, nodata=0), bands="r,g,b,nir", chunk=333))
    result["ndvi"] = ws.ndvi(ws.open_scene(folder / "town.tif", bands="r,g,b,nir"))
    ws.save(result, folder / "out")
    return result.compute(), folder / "out"


def test_cogs_are_valid_and_keep_grid_nodata_and_colours(saved):
    result, out = saved
    for name, layer in result.items():
        assert cog_validate(out / f"{name}.tif", strict=True, quiet=True)[0]
        with rasterio.open(out / f"{name}.tif") as dataset:
            assert (dataset.crs, dataset.transform, dataset.overviews(1)) == ("EPSG:32632", TRANSFORM, [2])
            np.testing.assert_equal(dataset.nodata, layer.nodata)
            np.testing.assert_array_equal(dataset.read(1), layer)
    with (
        rasterio.open(out / "vegetation.tif", overview_level=0) as overview,
        rasterio.open(out / "vegetation.tif") as full,
    ):
        assert set(np.unique(overview.read())) == {0, 1, 255}
        assert full.colormap(1)[1] == (0x2E, 0x9E, 0x44, 255)


@pytest.mark.parametrize("big", [False, True], ids=["classic", "bigtiff"])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((1, 1), "uint32"), ((2100, 4500), "uint8"), ((3, 515, 2060), "float32"), ((17, 9, 1030), "int16")],
)
def test_gdal_reads_every_level_of_a_cog(tmp_path, monkeypatch, shape, dtype, big):
    if big:
        monkeypatch.setattr("wholescene.io.outputs.cog_format._CLASSIC_BYTES", 0)
    values = np.random.default_rng(0).integers(0, 200, shape).astype(dtype)
    ws.save(xr.DataArray(values, dims=("band", "y", "x")[-len(shape) :], name="a"), tmp_path)
    path, values = tmp_path / "a.tif", values.reshape(-1, *shape[-2:])
    assert path.read_bytes()[2] == 42 + big
    assert cog_validate(path, strict=True, quiet=True)[0]
    with rasterio.open(path) as dataset:
        assert dataset.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        np.testing.assert_array_equal(dataset.read(), values, strict=True)
        count = len(dataset.overviews(1))
    assert count == max(np.ceil(np.log2(shape[-1] / 512)), 0)
    for level in range(count):
        with rasterio.open(path, overview_level=level) as overview:
            np.testing.assert_array_equal(overview.read(), values[:, :: 2 << level, :: 2 << level])


@pytest.mark.parametrize("chunk", [333, 1024, 4096])
def test_the_pass_that_stores_layers_measures_masks_and_thins_the_imagery(tmp_path, monkeypatch, chunk):
    pixels = np.random.default_rng(0).integers(1, 255, (4, 700, 2700), dtype="uint8")
    scene = ws.open_scene(write_raster(tmp_path / "wide.tif", pixels), bands="r,g,b,nir", chunk=chunk)
    overviews = Overviews()
    monkeypatch.setattr("wholescene.runs.single.saving.Overviews", lambda: overviews)
    result = ws.cover(scene, published=True)[["vegetation"]]
    record = ws.save(result, tmp_path / "out")
    assert "Drawing the overview" not in record["timings"]
    np.testing.assert_array_equal(overviews.any_of(None), pixels[:3, ::3, ::3])
    assert record["masks"]["vegetation"]["pixels"] == (read_raster(tmp_path / "out/vegetation.tif") == 1).sum() > 0


def test_zarr_opens_in_plain_xarray_and_in_gdal(saved):
    result, out = saved
    stored = xr.open_zarr(out / "result.zarr")
    assert stored.shadow.rio.crs == "EPSG:32632"
    np.testing.assert_array_equal(stored.shadow, result.shadow.where(result.shadow != 255))
    np.testing.assert_array_equal(stored.x, result.x)
    with rasterio.open(f'ZARR:"{out}/result.zarr":/shadow') as dataset:
        assert (dataset.crs, dataset.nodata) == ("EPSG:32632", 255)
        assert dataset.transform.almost_equals(TRANSFORM)
        np.testing.assert_array_equal(dataset.read(1), result.shadow)


def test_the_record_has_a_version_and_true_areas(saved):
    result, out = saved
    record = json.loads((out / "run.json").read_text())
    assert record["version"] == 1
    assert record["masks"]["shadow"]["area_m2"] == pytest.approx(int((result.shadow == 1).sum()) * 0.09)
    assert {path.name for path in out.iterdir()} == {*record["outputs"], "run.json"}


def test_overwrite_replaces_only_what_a_run_wrote(town, tmp_path):
    ws.save(ws.ndvi(town.path), tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ws.InputError, match="overwrite"):
        ws.save(ws.vari(town.path), tmp_path)
    ws.save(ws.vari(town.path), tmp_path, overwrite=True)
    assert not (tmp_path / "ndvi.tif").exists()
    assert (tmp_path / "notes.txt").read_text() == "mine"
    (tmp_path / "ndvi.tif").write_text("mine too")
    with pytest.raises(ws.InputError, match="did not write"):
        ws.save(ws.ndvi(town.path), tmp_path, overwrite=True)
    assert (tmp_path / "ndvi.tif").read_text() == "mine too"


def test_a_failed_overwrite_keeps_the_old_result(town, tmp_path):
    layer = ws.ndvi(town.path)
    ws.save(layer, tmp_path)
    broken = layer.copy(data=layer.data.map_blocks(lambda block: 1 // 0, meta=layer.data._meta))
    with pytest.raises(ZeroDivisionError):
        ws.save(broken, tmp_path, overwrite=True)
    assert (tmp_path / "run.json").exists()
    np.testing.assert_array_equal(read_raster(tmp_path / "ndvi.tif"), layer)


def test_odd_layers_are_saved_truly_or_refused_at_once(tmp_path, caplog):
    values = np.arange(12, dtype="float16").reshape(3, 4)
    layer = xr.DataArray(values, dims=("y", "x"), attrs={"_FillValue": 5}, coords={"y": [5, 3, 1], "x": [0, 2, 4, 6]})
    with zarr.config.set({"array.order": "F"}):
        ws.save(layer.rio.write_crs("+proj=eqearth +lon_0=11 +datum=WGS84"), tmp_path / "out")
    expected = np.where(values == 5, np.nan, values)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out/result.zarr").layer, expected)
    with rasterio.open(tmp_path / "out/layer.tif") as dataset:
        np.testing.assert_array_equal(dataset.read(1), expected)
        assert dataset.crs or "cannot express" in caplog.text
    with pytest.raises(ws.InputError, match="holds numbers"):
        ws.save(layer.astype(str), tmp_path / "text")
    assert not (tmp_path / "text").exists()


def test_a_slice_keeps_only_the_polygons_that_touch_it(town, tmp_path):
    result = ws.cover(town.path, vectors=True)
    part, everything = result.isel(y=slice(100, 200), x=slice(50, 150)), ws.table(result, "shadow")
    ws.save(part, tmp_path)
    kept, box = gpd.read_file(tmp_path / "shadow.gpkg"), shapely.box(*part.rio.bounds())
    assert 0 < len(kept) < len(everything) / 4
    assert kept.intersection(box).area.sum() == pytest.approx(int((part.shadow == 1).sum()) * 0.09)


def test_a_result_goes_to_netcdf_and_keeps_its_attributes(town, tmp_path):
    result = ws.cover(town.path)[["vegetation", "shadow"]].compute()
    result.to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as read:
        np.testing.assert_array_equal(read.vegetation, result.vegetation)
        assert json.loads(read.attrs["fitted"]) == result.attrs["fitted"]
    assert isinstance(result.attrs["settings"], dict)


def test_a_scene_of_nodata_alone_is_not_reported_as_bare(cli, saved, tmp_path):
    empty = write_raster(tmp_path / "empty.tif", np.zeros((3, 40, 40), "uint8"), nodata=0)
    run = cli("cover", empty, "-o", tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert (run.status, run.out.count("no data"), page.count("<td>no data</td>")) == (0, 10, 10)
    assert "Every pixel is nodata" in run.err
    assert "Every pixel is nodata" in page
    assert "Every pixel is nodata" not in (saved[1] / "report.html").read_text()
