import operator
import traceback

import dask
import numpy as np
import pytest
import rioxarray
import xarray as xr
from arrays import SMALL, WIDE, holdings, mixed, placed, upright
from distributed import Client
from hypothesis import given
from scipy import ndimage

import wholescene as ws
from helpers import write_raster

IMAGE = mixed(SMALL, 3)


def texture(block, size=5):
    return ndimage.maximum_filter(block, (1, size, size)) - ndimage.median_filter(block, (1, size, size))


@given(holdings(SMALL))
def test_a_window_gives_what_it_would_on_the_whole_scene(hold):
    image = hold(placed(IMAGE))
    found = ws.ops.map_windows(texture, image, halo="0.6 m", size=5)
    assert (found.dims, found.name, found.rio.crs) == (image.dims, "texture", image.rio.crs)
    assert found.chunks and found.x.equals(image.x)
    np.testing.assert_array_equal(upright(found), texture(IMAGE))


@given(holdings(SMALL), holdings(SMALL))
def test_nodata_comes_as_nan_and_stays_nodata(hold, hold_other):
    stored = IMAGE.astype("int16")
    stored[:, 5:9, 20:30] = -9999
    heights, valid = IMAGE[0] - 490, stored[0] != -9999

    def rank(bands, height):
        assert bands.dtype == np.float32 and bands[~np.isnan(bands)].min(initial=0) >= 0
        return np.array([bands[0] > bands[1], height > 0]).astype("uint8")

    found = ws.ops.map_windows(rank, hold(placed(stored, -9999)), hold_other(placed(heights)), bands=["red", "high"])
    assert (found.rio.nodata, found.feature.values.tolist()) == (255, ["red", "high"])
    np.testing.assert_array_equal(upright(found), np.where(valid, [stored[0] > stored[1], heights > 0], 255))


def test_a_function_may_fill_gaps_and_change_its_block():
    def fill(block):
        block[np.isnan(block)] = 7
        return block

    image = placed(np.array([[1, np.nan], [3, 4]]))
    assert ws.ops.map_windows(fill, image, masked=False).values.tolist() == [[1, 7], [3, 4]]
    assert np.isnan(ws.ops.map_windows(fill, image)[0, 1]) and np.isnan(image[0, 1])


def test_lambdas_and_edited_functions_differ_on_threads_and_on_a_cluster(cluster, tmp_path):
    image, settings = placed(IMAGE[0]).chunk(20), {"factor": 2}

    def check(folder):
        first, second = ws.ops.map_windows(lambda b: b + 1, image), ws.ops.map_windows(lambda b: b + 2, image)
        ws.save(xr.Dataset({"first": first, "second": second}), folder)
        saved = xr.open_zarr(folder / "result.zarr")
        np.testing.assert_allclose(saved["second"] - saved["first"], 1, atol=1e-4)

        def scaled(block):
            return block * settings["factor"]

        kept = ws.ops.map_windows(scaled, image).persist()
        expected = kept.values * 2
        settings["factor"] *= 2
        np.testing.assert_array_equal(ws.ops.map_windows(scaled, image), expected)
        assert ws.ops.reduce(lambda b: b.size * settings["factor"], lambda a, b: a + b, image) % image.size == 0

    check(tmp_path / "threads")
    with Client(cluster):
        check(tmp_path / "cluster")


def test_an_error_shows_the_users_own_line(cluster, tmp_path):
    def fragile(block):
        if block.max() > 100:
            return block[10_000]
        return block

    def lines(call):
        with pytest.raises(IndexError) as raised:
            call()
        return "".join(traceback.format_exception(raised.value))

    layer = ws.ops.map_windows(fragile, placed(IMAGE[0]).chunk(20))
    assert "return block[10_000]" in lines(layer.compute)
    assert "random block" in lines(lambda: ws.ops.map_windows(lambda block: block[10_000], IMAGE))
    with Client(cluster):
        assert "return block[10_000]" in lines(lambda: ws.save(layer, tmp_path / "out"))
        assert "return block[10_000]" in lines(lambda: ws.ops.reduce(fragile, max, IMAGE))


def test_a_halo_that_is_too_small_is_pointed_out(caplog):
    image = mixed((80, 90), 1)[0]
    ws.ops.map_windows(ndimage.uniform_filter, image, halo=3, size=7)
    assert not caplog.text
    for function in (lambda block: ndimage.uniform_filter(block, 9), lambda block: block - block.mean()):
        caplog.clear()
        ws.ops.map_windows(function, image, halo=3)
        assert "more than its halo" in caplog.text


def test_pixels_come_back_without_anything_being_computed():
    def refuse(*arguments, **options):
        raise AssertionError("something was computed")

    image = placed(IMAGE, -1).chunk(16)
    fitted = ws.ops.pca(image)
    with dask.config.set(scheduler=refuse):
        ws.ops.map_windows(texture, image, halo=2)
        ws.ops.closing(ws.ops.hu_moments(image[0]), 3)
        ws.ops.inverse_transform(fitted, ws.ops.transform(fitted, ws.ops.like(image, image[:, ::2, ::2])))


@given(holdings(WIDE))
def test_a_reduction_of_floats_is_the_same_to_the_bit_for_every_chunking(hold):
    plane = np.random.default_rng(0).random(WIDE, "float32")
    found = ws.ops.reduce(np.sum, operator.add, hold(placed(plane)))
    assert found == ws.ops.reduce(np.sum, operator.add, plane) == pytest.approx(plane.sum(dtype=float), rel=1e-6)


def test_a_path_is_read_as_rioxarray_reads_it(tmp_path):
    stored = IMAGE.astype("uint16")
    stored[:, :4] = 0
    for name, values in (("three.tif", stored), ("one.tif", stored[:1])):
        path = write_raster(tmp_path / name, values, nodata=0)
        theirs = rioxarray.open_rasterio(path, masked=True).squeeze()
        for source in (path, rioxarray.open_rasterio(path).squeeze()):
            found = ws.ops.map_windows(np.sqrt, source)
            np.testing.assert_array_equal(found, np.sqrt(theirs))
            assert found.x.values.tolist() == theirs.x.values.tolist() and found.rio.crs == theirs.rio.crs


def test_other_names_of_dimensions_are_kept():
    image = placed(IMAGE).rename(y="latitude", x="longitude", band="time").transpose("longitude", "time", "latitude")
    found = ws.ops.map_windows(lambda block: block.max(axis=0), image)
    assert found.dims == ("longitude", "latitude") and (found == image.max("time")).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ws.ops.map_windows(IMAGE, np.sqrt), "function first"),
        (lambda: ws.ops.map_windows(np.sqrt), "no image"),
        (lambda: ws.ops.map_windows(np.sqrt, IMAGE, halo=2.5), "'2.5 m'"),
        (lambda: ws.ops.map_windows(np.sqrt, IMAGE, halo="2 m"), "no pixel size"),
        (lambda: ws.ops.map_windows(lambda block: block[:, 1:], IMAGE), "keep the block's rows"),
        (lambda: ws.ops.map_windows(np.add, placed(IMAGE), placed(IMAGE, pixel=1)), "ws.ops.like"),
        (lambda: ws.ops.map_windows(np.add, placed(IMAGE), placed(IMAGE)[:, ::-1]), "ws.ops.like"),
        (lambda: ws.ops.erosion(placed(IMAGE).expand_dims(time=2)), "isel"),
        (lambda: ws.ops.otsu(IMAGE), "takes one"),
        (lambda: ws.ops.otsu(IMAGE[0], "3"), "cannot be '3' classes"),
        (lambda: ws.ops.otsu(IMAGE[0], bins=None), "None bins"),
        (lambda: ws.ops.mnf(IMAGE, noise=[["x"]]), "matrix of numbers"),
        (lambda: ws.ops.label(IMAGE[0]), "fractions"),
        (lambda: ws.ops.quantiles(IMAGE, 50), "percentages"),
        (lambda: ws.ops.pca(IMAGE, 4), "1 to 3"),
        (lambda: ws.ops.covariance(IMAGE * np.nan), "too few pixels"),
        (lambda: ws.ops.kmeans(IMAGE * np.nan, 2), "no pixel"),
        (lambda: ws.ops.transform(ws.ops.pca(IMAGE), IMAGE[:2]), "same bands"),
        (lambda: ws.ops.covariance("missing.tif"), "missing.tif"),
    ],
)
def test_bad_input_is_explained(call, words):
    with pytest.raises(ws.InputError, match=words):
        call()
