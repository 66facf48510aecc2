import json

import numpy as np
import pytest
import rasterio
from affine import Affine
from hypothesis import given, settings
from scipy import ndimage

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, chunkings, read_raster, write_raster
from wholescene.kernels.spatial.relighting import class_table, relit

ROLES = ["red", "green", "blue", "nir"]


@pytest.fixture(scope="module")
def lifted(town):
    return ws.shadows(town.path, compensate=True).compute()


def test_each_class_in_shade_comes_near_itself_in_the_sun(town, lifted):
    shade, truth = town.truth["shadow"] == 1, town.truth
    green, open_ground = truth["vegetation"] == 1, (truth["vegetation"] | truth["building"] | truth["water"]) == 0
    for own in (green, open_ground):
        sun = town.pixels[:, own & ~shade].mean(axis=1)
        before, after = (
            np.abs(each[:, own & shade].mean(axis=1) - sun).max() for each in (town.pixels, lifted.compensated.values)
        )
        assert after < before / 3


def test_sunlit_pixels_away_from_shadows_keep_their_values(town, lifted):
    far = ndimage.distance_transform_cdt(lifted.shadow != 1) > 4
    assert far.mean() > 0.5
    np.testing.assert_array_equal(lifted.compensated.values[:, far], town.pixels[:, far])


@pytest.mark.parametrize("misplaced", [-1, 0, 1])
def test_a_penumbra_leaves_no_rim_and_noise_grows_less_than_the_light(misplaced):
    soft = ndimage.gaussian_filter1d(np.arange(80) < 40, 1, output=float)
    noise = np.random.default_rng(0).normal(0, 1, (3, 200, 80))
    pixels, mask = (160 - 120 * soft + noise).astype("float32"), np.tile(np.arange(80) < 40 + misplaced, (200, 1))
    table = class_table(np.full((4, 3), 40), np.full((4, 3), 160), np.full(4, 4.0), np.full(4, 30.0), [0, 1, 2])
    result = relit(pixels, mask.astype("uint8"), np.zeros((4, 200, 80), "uint8"), table, [0, 1, 2], 2)
    assert np.abs(result.mean(axis=(0, 1)) - 160).max() < 0.07 * 120
    assert result[:, :, :30].std() < 2.2


@settings(max_examples=4)
@given(chunkings((200, 220)))
def test_every_chunking_gives_the_same_pixels(town, chunks):
    scene = ws.open_scene(town.path)[:, :200, :220].compute()
    first, second = (ws.shadows(each, compensate=True) for each in (scene, scene.chunk(y=chunks[0], x=chunks[1])))
    np.testing.assert_array_equal(first.compensated, second.compensated)


@pytest.mark.parametrize(
    ("dtype", "nodata", "gain"), [("uint8", None, 1), ("uint16", 65535, 8), ("float32", -9999, 0.004)]
)
def test_the_file_has_the_scenes_bands_type_and_nodata(cli, town, tmp_path, dtype, nodata, gain):
    heights = np.random.default_rng(0).integers(1, 200, (1, 480, 480))
    pixels = (np.concatenate([town.pixels, heights]) * float(gain)).astype(dtype)
    pixels[:, :60, :90] = nodata or 0
    scene = write_raster(tmp_path / "scene.tif", pixels, names=[*ROLES, "height"], nodata=nodata)
    assert cli("shadows", scene, "--compensate", "-o", tmp_path / "out").status == 0
    with rasterio.open(tmp_path / "out/compensated.tif") as file:
        assert (file.dtypes[0], file.nodata, file.descriptions) == (dtype, nodata, (*ROLES, "height"))
        assert [each.name for each in file.colorinterp[:3]] == ROLES[:3]
        written = file.read()
    shade = read_raster(tmp_path / "out/shadow.tif") == 1
    np.testing.assert_array_equal(written[:, :60, :90], pixels[:, :60, :90])
    np.testing.assert_array_equal(written[4], pixels[4])
    assert written[:3, shade].mean() > 1.5 * pixels[:3, shade].mean()


def test_a_jobs_tiles_match_across_their_seam_and_keep_their_scale(town, tmp_path):
    pixels = town.pixels.astype("uint16") * 20 + 1000
    (tmp_path / "in").mkdir()
    for left in (0, 240):
        place = Affine(PIXEL, 0, WEST + left * PIXEL, 0, -PIXEL, NORTH)
        path = write_raster(tmp_path / f"in/{left}.tif", pixels[..., left : left + 240], names=ROLES, transform=place)
        with rasterio.open(path, "r+") as file:
            file.scales, file.offsets = [1e-4] * 4, [-0.1] * 4
    steps = [{"shadows": {"compensate": True}}]
    assert not ws.run({"input": tmp_path / "in", "output": tmp_path / "job", "steps": steps})["failed"]
    fits = [json.loads(each.read_text())["fitted"]["compensation"] for each in tmp_path.glob("job/*/shadows/run.json")]
    assert fits[0] == fits[1]
    with rasterio.open(next(tmp_path.glob("job/**/*compensated*.vrt"))) as file:
        assert (file.dtypes[0], file.scales[0], file.offsets[0]) == ("uint16", 1e-4, -0.1)
        joined = file.read()
    whole = ws.shadows(tmp_path / "in", compensate=True, fitted=tmp_path / "job/fitted/shadows.json").compensated
    assert (joined == whole.values).mean() > 0.995
    assert (joined == pixels).mean() > 0.6


def test_a_scene_without_shadows_is_returned_with_a_note():
    flat = np.random.default_rng(0).integers(150, 160, (3, 120, 120), "uint8")
    result = ws.shadows(ws.open_scene(flat, pixel_size=0.3), compensate=True)
    np.testing.assert_array_equal(result.compensated, flat)
    assert any("unchanged" in note for note in result.attrs["notes"])
