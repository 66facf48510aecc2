"""Results survive what users of xarray do to them."""

import json
import pickle
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
import yaml
from affine import Affine

import wholescene as ws
from helpers import TRANSFORM, write_raster


@pytest.fixture(scope="module")
def result():
    scene = ws.SyntheticTown(size=200).scene()
    return ws.cover(
        scene.where(scene.x > scene.x[40], 0).astype("uint8").assign_attrs(nodata=0), vectors=True
    ).compute()


def circle(result):
    return [shapely.Point(float(result.x[100]), float(result.y[100])).buffer(20)]


def stored(result, folder):
    ws.save(result, folder / "first")
    return xr.open_zarr(folder / "first" / "result.zarr")


def from_netcdf(result, folder):
    result.to_netcdf(folder / "first.nc")
    return xr.load_dataset(folder / "first.nc", decode_coords="all")


OPERATIONS = {
    "clip": lambda result, _: result.rio.clip(circle(result)),
    "reproject": lambda result, _: result.rio.reproject(result.rio.crs, resolution=1),
    "to degrees": lambda result, _: result.rio.reproject("EPSG:4326"),
    "thin": lambda result, _: result.thin(x=3, y=3),
    "mask": lambda result, _: result.where(result.shadow == 0),
    "rename": lambda result, _: result.rename(y="latitude", x="longitude"),
    "pickle": lambda result, _: pickle.loads(pickle.dumps(result)),
    "open_zarr": stored,
    "open_zarr and clip": lambda result, folder: (
        stored(result, folder).set_coords("spatial_ref").rio.clip(circle(result))
    ),
    "netcdf": from_netcdf,
    "plain netcdf": lambda result, folder: from_netcdf(result, folder).reset_coords("spatial_ref"),
}


@pytest.mark.parametrize("operation", OPERATIONS)
def test_a_derived_result_is_saved_measured_and_written(result, operation, tmp_path):
    derived = OPERATIONS[operation](result, tmp_path)
    values = derived.vegetation.values
    marked, mapped = (values == 1).sum(), np.isin(values, (0, 1)).sum()
    record = ws.save(derived, tmp_path / "out")
    with rasterio.open(tmp_path / "out" / "vegetation.tif") as file:
        pixel = abs(file.transform.determinant)
        pixel *= 111_320**2 * np.cos(np.radians(file.bounds.top)) if file.crs.is_geographic else 1
    assert record["masks"]["vegetation"]["area_m2"] == pytest.approx(marked * pixel, rel=0.01)
    assert record["settings"] == result.attrs["settings"]
    assert [note for note in record["notes"] if "traced anew" not in note] == result.attrs["notes"]
    assert "vegetation.gpkg" in record["outputs"] or "tables" not in derived.attrs
    assert ws.share(derived)["vegetation"] == ws.share(derived.vegetation) == marked / mapped
    derived.to_netcdf(tmp_path / "a.nc")
    written = xr.load_dataset(tmp_path / "a.nc")
    assert (written.vegetation == 1).sum() == marked
    assert json.loads(written.attrs["settings"]) == result.attrs["settings"]
    assert len(repr(derived)) < 3000
    assert ws.plot(derived, "vegetation").axes


def test_a_thinned_result_without_georeferencing_has_larger_pixels(town, tmp_path):
    result = ws.cover(ws.open_scene(town.pixels[:3, :160, :160], pixel_size=0.3))
    assert ws.save(result.thin(x=2, y=2), tmp_path)["grid"]["pixel_size"] == pytest.approx(0.6)


def test_an_averaged_mask_has_no_area(result, tmp_path):
    averaged = result[["vegetation"]].where(result.vegetation < 2).coarsen(x=4, y=4).mean(keep_attrs=True)
    assert ws.save(averaged, tmp_path)["masks"] == {}
    with pytest.raises(ws.InputError, match="holds fractions"):
        ws.share(averaged)


def test_a_slice_without_any_pixel_size_has_no_area(town, tmp_path):
    result = ws.cover(town.pixels[:3, :160, :160]).thin(x=2, y=2)
    assert ws.save(result, tmp_path)["masks"]["trees"]["area_m2"] is None


def test_a_masked_result_is_measured_from_its_folder(result, tmp_path):
    masked, zone = result.where(result.shadow == 0), gpd.GeoSeries(circle(result), crs=result.rio.crs)
    ws.save(masked, tmp_path)
    assert ws.districts(tmp_path, zone).set_index("class").share.to_dict() == (
        ws.districts(masked, zone).set_index("class").share.to_dict()
    )


def test_results_and_records_print_briefly_and_keep_their_values(result, tmp_path):
    loud = result.assign_attrs(doubts=["<b>Too dark.</b>"], notes=["<b>Too dark.</b>", *["word " * 200] * 30])
    record = ws.save(loud, tmp_path)
    share = f"{ws.share(result.vegetation):.1%}"
    for each in (loud, record):
        assert max(len(repr(each).encode()), len(each._repr_html_().encode())) < 3000
        assert "Doubt: <b>Too dark.</b>" in repr(each)
        assert "<b>Too dark" not in each._repr_html_()
        assert share in repr(each)
    fitted = result.attrs["fitted"]
    assert isinstance(fitted, dict)
    assert json.loads(json.dumps(fitted, indent=1)) == yaml.safe_load(yaml.safe_dump(fitted)) == record["fitted"]
    assert json.loads((tmp_path / "run.json").read_text()) == record


def test_a_pickle_from_another_process_has_its_tables_or_says_what_to_do(tmp_path):
    code = (
        "import pickle, wholescene as ws; result = ws.segment(ws.SyntheticTown(size=96).scene(), vectors=True);"
        "pickle.dump((result, result.compute()), open('a', 'wb'))"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    lazy, computed = pickle.loads((tmp_path / "a").read_bytes())
    assert len(ws.table(computed, "segments")) == len(np.unique(computed.segments))
    for use in (lazy.compute, lambda: ws.table(lazy, "segments")):
        with pytest.raises(ws.InputError, match=r"ws\.save"):
            use()


def test_other_names_of_dimensions_get_a_note_whose_advice_works(town):
    axes = {"latitude": 50 - np.arange(96) * 3e-6, "longitude": 7 + np.arange(96) * 4.1e-6}
    roles = ("red", "green", "blue", "nir")
    bands = xr.Dataset(
        {role: (list(axes), band[:96, :96]) for role, band in zip(roles, town.pixels, strict=True)}, axes
    )
    result = ws.cover(bands.rio.write_crs(4326))
    assert any("result.rename(y='latitude', x='longitude')" in note for note in result.attrs["notes"])
    assert bands.nir.where(result.rename(y="latitude", x="longitude").vegetation == 1).shape == (96, 96)


def test_a_missing_table_says_how_to_get_it(result):
    with pytest.raises(ws.InputError, match="vectors=True"):
        ws.table(ws.cover(ws.SyntheticTown(size=96).scene()), "trees")
    with pytest.raises(ws.InputError, match="xarray drops them"):
        ws.table(result.rio.clip(circle(result)), "trees")


def test_a_large_scene_is_plotted_with_an_overview():
    figure = ws.plot(ws.ndvi(ws.SyntheticTown(size=1600).scene()).compute())
    assert figure.get_suptitle() == ""
    figure = ws.plot(ws.SyntheticTown(size=1600).scene())
    assert [axes.get_title() for axes in figure.axes] == ["The whole scene", "Imagery"]
    assert (figure.axes[0].images[0].get_array() == (255, 212, 0, 255)).all(axis=-1).any()


@pytest.mark.parametrize("transform", [TRANSFORM, Affine(0.2, 0, 843_210.7, 0, -0.2, 6_271_803.3)])
def test_coordinates_are_those_of_rioxarray_to_the_bit(town, tmp_path, transform):
    path = write_raster(tmp_path / "scene.tif", town.pixels, names=["red", "green", "blue", "nir"], transform=transform)
    theirs, ours = rioxarray.open_rasterio(path)[0], ws.ndvi(path)
    ws.save(ours, tmp_path / "out")
    for layer in (ours, xr.open_zarr(tmp_path / "out/result.zarr").ndvi):
        assert (layer + theirs).shape == theirs.shape
    west, south, east, north = theirs.rio.bounds()
    part = ws.ndvi(ws.open_scene(path, aoi=(west + 7.1, south + 3, east - 11, north - 13.3)))
    assert (part + theirs).shape == part.shape


MASKS = {
    "==": lambda layer: layer == 1,
    "isin": lambda layer: layer.isin([1, 7]),
    "astype": lambda layer: (layer.astype(float).assign_attrs(nodata=np.nan) == 1).astype("uint8"),
    "where": lambda layer: xr.where(layer == 1, 1, 0),
    "one band": lambda layer: layer.expand_dims("band").where(lambda each: each != 255) == 1,
}


@pytest.mark.parametrize("kept", MASKS.values(), ids=MASKS)
def test_a_lazy_mask_keeps_its_nodata_in_every_use(kept):
    whole = ws.SyntheticTown(size=200).scene()
    holed = whole.where(whole.x > whole.x[80], 0).astype("uint8").assign_attrs(nodata=0)
    layer = ws.cover(holed).vegetation
    mask, values = kept(layer), layer.values
    full = layer.copy(data=np.where(values == 255, 1, values).astype("uint8"))
    assert ws.share(mask) == np.mean(values[values != 255])
    assert ws.evaluate(mask, full)["f1"] == ws.evaluate(full, mask)["f1"] == 1
    assert ws.change(mask, full == 1, min_area=0).changed.values.tolist() == np.where(values == 255, 255, 0).tolist()


def test_a_computed_mask_is_scored_with_its_results_nodata(result):
    both = result.assign(unplanted=result.vegetation == 0)
    assert ws.evaluate(both, result.vegetation.values != 1, name="unplanted")["f1"] == 1


def edited_in_place(result):
    result = result.copy(deep=True)
    result.shadow[100:] = 0
    return result


EDITS = {
    "sieved": lambda result: result.assign(shadow=ws.ops.sieve(result.shadow, 400)),
    "another layer": lambda result: result.assign(shadow=result.buildings),
    "in place": edited_in_place,
    "in place and sliced": lambda result: edited_in_place(result).isel(x=slice(150)),
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_changed_layer_is_saved_with_its_own_polygons(result, edit, tmp_path):
    changed = EDITS[edit](result)
    record = ws.save(changed, tmp_path / "out")
    shadows, plants = (gpd.read_file(tmp_path / f"out/{name}.gpkg") for name in ("shadow", "vegetation"))
    assert shadows.pixels.sum() == (changed.shadow == 1).sum() != (result.shadow == 1).sum()
    assert "mean_red" in plants and "polygons of shadow are traced anew" in record["notes"][-1]


def test_a_class_maps_polygons_are_kept_until_it_changes(town, tmp_path):
    result = ws.classify(town.path, town.truth["water"] + np.uint8(1), network="none", vectors=True).compute()
    assert "traced anew" not in " ".join(ws.save(result, tmp_path / "same")["notes"])
    result.classes[:50] = 2
    ws.save(result, tmp_path / "edited")
    assert (
        gpd.read_file(tmp_path / "edited/classes.gpkg").query("value == 2").pixels.sum() == (result.classes == 2).sum()
    )


def test_a_lazy_layer_of_a_users_own_array_is_saved_after_pickling(tmp_path):
    values = np.random.default_rng(0).random((90, 90), "float32")
    roots = ws.ops.map_windows(np.sqrt, xr.DataArray(values, dims=("y", "x")).chunk(40)).rename("roots")
    ws.save(pickle.loads(pickle.dumps(roots)), tmp_path / "out")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out/result.zarr").roots, np.sqrt(values))


def test_a_comparison_of_one_band_knows_the_scenes_nodata(town, tmp_path):
    pixels = np.maximum(town.pixels[:, :100, :100], 1)
    pixels[:, :30] = 0
    scene = ws.open_scene(write_raster(tmp_path / "holed.tif", pixels, nodata=0))
    assert ws.share(scene.isel(band=0) < 90) == np.mean(pixels[0, 30:] < 90)
    assert ws.share(scene[0, 10:] < 90) == np.mean(pixels[0, 30:] < 90)


def test_a_comparison_of_several_bands_is_saved(tmp_path):
    values = np.random.default_rng(0).random((2, 40, 40))
    values[:, :5] = np.nan
    layer = xr.DataArray(values, dims=("band", "y", "x"), name="high", attrs={"nodata": np.nan}).chunk()
    ws.save(layer > 0.5, tmp_path / "out")
    with rasterio.open(tmp_path / "out/high.tif") as file:
        np.testing.assert_array_equal(file.read(), np.where(np.isnan(values), file.nodata, values > 0.5))


def test_scoring_one_mask_reads_no_other_layer(result):
    def unreadable(block):
        raise OSError("read")

    other = result.shadow.chunk().drop_attrs()
    other = other.copy(data=other.data.map_blocks(unreadable, meta=np.empty((0, 0), "uint8")))
    both = result.assign(unplanted=result.vegetation == 0, other=other)
    assert ws.evaluate(both, result.vegetation.values != 1, name="unplanted")["f1"] == 1
