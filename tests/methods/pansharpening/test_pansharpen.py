import numpy as np
import pytest
import rasterio
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, assert_refused, f_score, read_raster, write_raster

ROLES = ["red", "green", "blue", "nir"]


def write_pair(folder, truth, shift=0, **profile):
    """Bands of four times the pixel size, which lie `shift` fine pixels off their georeferencing."""
    moved = np.roll(truth, shift, axis=2)
    coarse = moved.reshape(4, truth.shape[1] // 4, 4, -1, 4).mean(axis=(2, 4)).astype("uint16")
    place = Affine(4 * PIXEL, 0, WEST, 0, -4 * PIXEL, NORTH)
    bands = write_raster(folder / "ms.tif", coarse, names=ROLES, transform=place, **profile)
    return bands, write_raster(folder / "pan.tif", np.average(truth, 0, [3, 3, 1, 2]).astype("uint16"), **profile)


@pytest.fixture(scope="module")
def truth(town):
    return town.pixels[:, :320, :320] * 8.0 + 8


@pytest.fixture(scope="module")
def pair(truth, tmp_path_factory):
    return write_pair(tmp_path_factory.mktemp("pair"), truth)


def error(fused, truth):
    return np.sqrt(np.mean((np.asarray(fused) - truth)[:, 8:-8, 8:-8] ** 2))


def test_detail_injection_comes_nearer_the_truth_than_interpolation_and_ihs(truth, pair):
    enlarged = ndimage.zoom(read_raster(pair[0]).astype(float), (1, 4, 4), grid_mode=True, mode="nearest")
    ours = error(ws.pansharpen(*pair, method="detail"), truth)
    assert ours < min(0.75 * error(enlarged, truth), error(ws.pansharpen(*pair), truth))


def test_bands_that_lie_off_their_georeferencing_leave_no_ghost(truth, tmp_path):
    grey = np.broadcast_to(truth[1], truth.shape)
    fused = ws.pansharpen(*write_pair(tmp_path, grey, shift=4), method="detail")
    assert error(fused, grey) < 0.1 * error(np.roll(grey, 4, axis=2), grey)


def test_a_pan_band_without_detail_changes_no_colour(tmp_path):
    colour = np.broadcast_to(np.reshape([300.0, 500, 200, 900], (4, 1, 1)), (4, 200, 200))
    np.testing.assert_allclose(ws.pansharpen(*write_pair(tmp_path, colour), method="detail"), colour, rtol=1e-4)


@settings(max_examples=5)
@given(st.integers(3, 70), st.sampled_from(["detail", "brovey"]))
def test_every_chunking_agrees_on_grids_that_do_not_nest(pair, chunk, method):
    pan = ws.open_scene(pair[1])[:, 5:, 3:]
    pan = pan.rio.write_transform(Affine(0.31, 0, WEST + 1, 0, -0.31, NORTH - 1.4)).drop_vars(["x", "y"])
    first, second = (ws.pansharpen(ws.open_scene(pair[0], chunk=each), pan, method=method) for each in (chunk, 500))
    np.testing.assert_array_equal(first, second)
    assert np.isfinite(first).all()


def test_the_command_writes_the_scenes_type_and_nodata_without_a_fringe(cli, truth, pair, tmp_path):
    holed = truth.copy()
    holed[:, 100:160, 80:200] = 9999
    bands, pan = write_pair(tmp_path, holed, nodata=9999)
    assert cli("pansharpen", bands, "--pan", pan, "-o", tmp_path / "out").status == 0
    with rasterio.open(tmp_path / "out/pansharpened.tif") as file:
        assert (file.dtypes[0], file.nodata, file.descriptions, file.res) == (
            "uint16",
            9999,
            tuple(ROLES),
            (PIXEL,) * 2,
        )
        fused = file.read()
    np.testing.assert_array_equal(fused == 9999, holed == 9999)
    rim = ndimage.binary_dilation(holed[0] == 9999, iterations=4) & (holed[0] != 9999)
    whole = ws.pansharpen(*pair, method="detail").values
    assert np.abs(fused - truth)[:, rim].mean() < 1.3 * np.abs(whole - truth)[:, rim].mean()
    assert ws.open_scene(tmp_path / "out/pansharpened.tif").band.values.tolist() == ROLES
    assert_refused(cli("pansharpen", pan, "--pan", bands, "-o", tmp_path / "other"), "--pan")


def test_the_methods_map_on_the_pan_grid(town, pair):
    bands, pan = pair
    known = {name: values[:320, :320] for name, values in town.truth.items()}
    cover = ws.cover(bands, pan=pan)
    assert f_score(cover.shadow, known["shadow"]) > 0.85
    assert f_score(ws.outline(bands, pan=pan).outlines > 0, known["building"]) > 0.75
    assert f_score(ws.classify(bands, town.samples, pan=pan, classes="1=a,2=b,3=c").classes == 2, known["shadow"]) > 0.8
    assert ws.building_shadows(bands, pan=pan).building_shadow.shape == (320, 320)


def test_a_job_fuses_each_scene_with_its_own_pan_band(town, pair, tmp_path):
    pan = {"pan": "{folder}/pan.tif"}
    steps = [
        {"pansharpen": pan},
        {"cover": pan},
        {"classify": pan | {"samples": town.samples, "classes": "1=a,2=b,3=c"}},
    ]
    assert not ws.run({"input": pair[0], "output": tmp_path / "job", "steps": steps})["failed"]
    assert read_raster(tmp_path / "job/ms/pansharpen/pansharpened.tif").shape == (4, 320, 320)
    np.testing.assert_array_equal(
        read_raster(tmp_path / "job/ms/cover/trees.tif"), ws.cover(pair[0], pan=pair[1]).trees
    )
    assert read_raster(tmp_path / "job/ms/classify/classes.tif").shape == (320, 320)
