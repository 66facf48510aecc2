import geopandas as gpd
import numpy as np
import pytest
from affine import Affine
from distributed import Client
from scipy import ndimage
from skimage.filters import threshold_otsu

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, assert_refused, f_score, footprint, write_raster
from wholescene.evaluation.town import SyntheticTown
from wholescene.kernels.spatial.morphology import line

ROLES = ["red", "green", "blue", "nir"]
PRINTED = {"first_shadows": "msi", "texture_size": 12, "multiscale": False, "dark_contrast": False, "min_area": 0}


@pytest.mark.parametrize(("azimuth", "bands"), [(150, "r,g,b,nir"), (250, "r,g,b,-"), (20, "r,g,b,-")])
def test_the_sun_is_found_and_tree_shadows_are_left_out(azimuth, bands):
    town = SyntheticTown(size=600, sun_azimuth=azimuth)
    result, truth = ws.building_shadows(ws.open_scene(town.scene().compute(), bands=bands)), town.truth().compute()
    assert result.attrs["fitted"]["sun_azimuth"] == pytest.approx(azimuth, abs=5)
    assert "estimated" in " ".join(result.attrs["notes"])
    assert f_score(result.building_shadow, truth.building_shadow) > 0.85
    assert result.building_shadow.values[truth.shadow > truth.building_shadow].mean() < 0.15


def test_the_shadows_of_cars_are_left_out(town):
    pixels, cars = town.pixels[:3].copy(), np.zeros(town.pixels.shape[1:], bool)
    shade = np.median(pixels[:, town.truth["building_shadow"] == 1], axis=1)[:, None, None]
    for top in range(20, 200, 30):
        pixels[:, top - 5 : top + 15, 232:241], cars[top - 5 : top + 15, 232:241] = shade, True
        pixels[:, top : top + 15, 237:243], cars[top : top + 15, 237:243] = 215, False
    assert ws.cover(ws.open_scene(pixels, pixel_size=PIXEL)).shadow.values[cars].mean() > 0.7
    found = ws.building_shadows(ws.open_scene(pixels, pixel_size=PIXEL), sun_azimuth=150).building_shadow.values
    assert found[cars].mean() < 0.2
    assert f_score(found, town.truth["building_shadow"]) > 0.85


def test_roofs_decide_on_which_side_the_sun_is(data):
    # New Zealand, with no CRS to say so. The houses' shadows lie to the lower right.
    result = ws.building_shadows(data / "scenes/christchurch-1/scene.tif")
    assert 290 < result.attrs["fitted"]["sun_azimuth"] < 350


def test_heights_and_directions(cli, town, tmp_path):
    assert (
        cli(
            "building-shadows", town.path, "--vectors", "--sun-azimuth", 150, "--sun-elevation", 48, "-o", tmp_path
        ).status
        == 0
    )
    shadows = gpd.read_file(tmp_path / "building_shadow.gpkg").query("area_m2 > 30").dropna()
    paired = shadows.sjoin_nearest(town.plan.buildings(), max_distance=1)
    assert len(paired) >= 4
    assert np.median(np.abs(paired.height_m / paired.height - 1)) < 0.1
    np.testing.assert_allclose(shadows.height_m, shadows.length_m * np.tan(np.radians(48)))
    assert abs((gpd.read_file(tmp_path / "directions.gpkg").bearing[0] + 45) % 90 - 45) <= 2


def test_the_sun_comes_from_the_file_and_follows_a_turned_grid(town, tmp_path):
    turned = Affine(0, -PIXEL, WEST + 480 * PIXEL, -PIXEL, 0, NORTH)
    path = write_raster(
        tmp_path / "turned.tif",
        np.rot90(town.pixels, axes=(1, 2)),
        names=ROLES,
        transform=turned,
        tags={"SUN_AZIMUTH": "150"},
    )
    result = ws.building_shadows(path)
    assert result.attrs["fitted"]["sun_azimuth"] == 150
    assert f_score(np.rot90(result.building_shadow.values, -1), town.truth["building_shadow"]) > 0.85


@pytest.mark.parametrize("published", [False, True])
def test_layers_are_identical_for_every_chunking_and_scheduler(town, cluster, published):
    pixels = np.tile(town.pixels[:3, :200].astype("uint16") * 8, 3)
    pixels[:, 50:90, 100:300] = 0
    expected = ws.building_shadows(pixels, published=published, district_size=150).compute()
    with Client(cluster):
        assert ws.building_shadows(ws.open_scene(pixels, chunk=111), published=published, district_size=150).equals(
            expected
        )
    np.testing.assert_array_equal(expected.building_shadow == 255, pixels[0] == 0)
    np.testing.assert_array_equal(np.isnan(expected.msi), pixels[0] == 0)


def test_the_published_chain_matches_scipy():
    pixels = SyntheticTown(size=300, pixel_size=0.6).scene().values[:3]
    result = ws.building_shadows(ws.open_scene(pixels, pixel_size=0.6), published=True, **PRINTED)
    angles = [90 - bearing + turn for bearing in ws.table(result, "directions").bearing for turn in (0, 90)]
    angles = [angle % 90 + 90 * (index % 2) for index, angle in enumerate(angles)]
    f = np.rint(np.minimum(pixels, 254).mean(axis=0))
    details = (f > ndimage.grey_opening(ndimage.grey_closing(f, 20), 20)) | (
        ndimage.grey_closing(ndimage.grey_opening(f, 20), 20) > f
    )
    edges = np.any([ndimage.binary_opening(details, footprint(line(25, angle))) for angle in angles], axis=0)
    near = np.any([ndimage.binary_dilation(edges, footprint(line(3, angle))) for angle in angles], axis=0)
    expected = ndimage.binary_closing(near & (result.msi.values >= 0.02), np.ones((5, 5)))
    inner = np.s_[70:-70, 70:-70]
    assert expected[inner].any()
    np.testing.assert_array_equal(result.edges[inner], edges[inner])
    np.testing.assert_array_equal(result.building_shadow[inner], expected[inner])


def test_the_repairs_of_the_published_chain_match_scipy():
    pixels = SyntheticTown(size=300, pixel_size=0.6).scene().values[:3]
    result = ws.building_shadows(ws.open_scene(pixels, pixel_size=0.6), published=True, multiscale=False)
    angles = [(90 - bearing) % 90 + turn for bearing in ws.table(result, "directions").bearing for turn in (0, 90)]
    f, limit = np.rint(np.minimum(pixels, 254).mean(axis=0)), result.attrs["fitted"]["contrast_threshold_1"]
    dark = np.maximum(ndimage.grey_closing(ndimage.grey_opening(f, 6), 20) - f, 0)
    assert limit == pytest.approx(threshold_otsu(dark.astype(int)), abs=3)
    edges = np.any([ndimage.binary_opening(dark > limit, footprint(line(25, angle))) for angle in angles], axis=0)
    inner = np.s_[70:-70, 70:-70]
    assert edges[inner].any()
    np.testing.assert_array_equal(result.edges[inner], edges[inner])


def test_the_published_profile_finds_the_towns_building_shadows(town):
    result = ws.building_shadows(town.path, published=True)
    assert f_score(result.building_shadow, town.truth["building_shadow"]) > 0.6
    assert not result.attrs["doubts"]


def test_an_impossible_sun_is_refused(cli, town, tmp_path):
    assert_refused(cli("building-shadows", town.path, "--sun-elevation", 120, "-o", tmp_path), "sun_elevation")


@pytest.mark.parametrize("tile", ["chico_2020_15", "long_beach_2020_20"])
def test_the_sun_is_in_the_south_over_leafy_californian_suburbs(data, tile):
    assert 90 < ws.building_shadows(data / f"naip/{tile}.tif").attrs["fitted"]["sun_azimuth"] < 270
