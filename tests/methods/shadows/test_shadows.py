import geopandas as gpd
import numpy as np
import pytest
import shapely
from affine import Affine
from scipy import ndimage
from skimage.filters import threshold_multiotsu, threshold_otsu

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, assert_refused, f_score, write_raster

ROLES = ["red", "green", "blue", "nir"]


@pytest.fixture(scope="module")
def pair(town, tmp_path_factory):
    """The town as a satellite delivers it: coarse bands and a fine pan band, in 11 bits."""
    folder, deep = tmp_path_factory.mktemp("pair"), town.pixels[:, :300, :300] * 8.0
    coarse = deep.reshape(4, 100, 3, 100, 3).mean(axis=(2, 4)).astype("uint16")
    bands = write_raster(
        folder / "ms.tif", coarse, names=ROLES, transform=Affine(3 * PIXEL, 0, WEST, 0, -3 * PIXEL, NORTH)
    )
    return bands, write_raster(folder / "pan.tif", deep.mean(axis=0).astype("uint16"))


def test_ihs_follows_its_recipe_on_grids_that_do_not_nest(tmp_path):
    draw = np.random.default_rng(0)
    bands, pan = draw.uniform(100, 900, (4, 40, 40)).astype("float32"), draw.uniform(0, 50, (70, 60)).astype("float32")
    coarse = write_raster(
        tmp_path / "ms.tif", bands, names=ROLES, transform=Affine(2.01, 0, WEST - 7.3, 0, -2, NORTH + 5.1)
    )
    fine = write_raster(tmp_path / "pan.tif", pan, transform=Affine(0.5, 0, WEST, 0, -0.49, NORTH))
    rows, columns = np.indices(pan.shape) + 0.5
    resampled = np.array(
        [
            ndimage.map_coordinates(band, [(rows * 0.49 + 5.1) / 2 - 0.5, (columns * 0.5 + 7.3) / 2.01 - 0.5], order=1)
            for band in bands
        ]
    )
    intensity = resampled.mean(axis=0)
    matched = (pan - pan.mean()) / pan.std() * intensity.std() + intensity.mean()
    fused = ws.pansharpen(ws.open_scene(coarse, chunk=7), fine)
    assert (resampled + matched - intensity).min() < 0
    np.testing.assert_allclose(fused, np.maximum(resampled + matched - intensity, 0), atol=0.01)
    assert fused.band.values.tolist() == ROLES
    assert fused.rio.transform().almost_equals(Affine(0.5, 0, WEST, 0, -0.49, NORTH))


@pytest.mark.parametrize("rule", [False, True])
@pytest.mark.parametrize("name", ["si", "c3", "c3new", "ratio"])
def test_the_published_profile_matches_the_transcription(pair, name, rule):
    def unit(values):
        return (values - values.min()) / np.ptp(values)

    (red, green, blue, nir), pan = ws.pansharpen(*pair).values, ws.open_scene(pair[1]).values[0]
    parts = {
        "c3": np.arctan(blue / np.maximum(red, green)),
        "c3new": np.arctan(blue / pan),
        "ratio": (blue - nir) / (blue + nir),
    }
    index = unit(parts[name] if name in parts else unit(parts["c3new"]) + unit(parts["ratio"]))
    result = ws.shadows(*pair, published=True, index=name, vegetation_rule=rule, darkness_gate=False)
    labels = result.segments.values

    def share(mask):
        return np.append(0, ndimage.mean(mask, labels, np.arange(labels.max()) + 1))[labels]

    expected = (share(index > threshold_otsu(index) + 1 / 512) > 0.3) & ~(
        rule & (share((nir - red) / (nir + red) > 0.3) > 0.5)
    )
    np.testing.assert_allclose(result.shadow_index, index, atol=1e-5)
    np.testing.assert_array_equal(result.shadow, expected)


def test_the_gate_admits_only_the_darkest_of_four_classes_of_log_pan(pair):
    result, pan = ws.shadows(*pair, published=True), ws.open_scene(pair[1]).values[0]
    fitted, labels, foot = result.attrs["fitted"], result.segments.values, pan.max() / 256
    limit = np.exp(threshold_multiotsu(np.log(pan + foot), 4)[0]) - foot
    assert fitted["darkness_threshold"] == pytest.approx(limit, rel=0.05)
    suspect = (result.shadow_index.values > fitted["threshold"]) & (pan <= fitted["darkness_threshold"])
    shares = ndimage.mean(suspect, labels, np.arange(labels.max()) + 1)
    np.testing.assert_array_equal(result.shadow, shares[labels - 1] > 0.3)


def test_a_published_fit_of_an_earlier_release_goes_on_by_the_printed_rules(pair):
    printed = ws.shadows(*pair, published=True, darkness_gate=False, vegetation_rule=True)
    del printed.attrs["fitted"]["darkness_threshold"]
    assert ws.shadows(*pair, published=True, fitted=printed).equals(printed)


@pytest.mark.parametrize("bands", ["red,green,blue,nir", "red,green,blue,-"])
def test_the_default_keeps_shadows_on_grass_and_leaves_water(town, bands):
    shadow = ws.shadows(ws.open_scene(town.path, bands=bands)).shadow.values
    assert f_score(shadow, town.truth["shadow"]) > 0.9
    assert shadow[(town.truth["shadow"] & town.truth["vegetation"]) == 1].mean() > 0.85
    assert shadow[town.truth["water"] == 1].mean() < 0.02


def test_with_pan_the_layers_are_on_its_grid_for_every_chunking(town, pair):
    first, second = (ws.shadows(ws.open_scene(pair[0], chunk=chunk), pair[1]).compute() for chunk in (17, 100))
    assert first.equals(second)
    assert f_score(first.shadow, town.truth["shadow"][:300, :300]) > 0.85


def test_a_wrong_pan_band_is_refused(cli, pair, tmp_path):
    far = write_raster(
        tmp_path / "far.tif", np.ones((9, 9), "uint16"), transform=Affine(PIXEL, 0, WEST + 9000, 0, -PIXEL, NORTH)
    )
    assert_refused(cli("shadows", pair[0], "--pan", far, "-o", tmp_path / "out"), "far.tif", "does not overlap")
    assert_refused(cli("shadows", pair[1], "--pan", pair[0], "-o", tmp_path / "out"), "pan.tif", "--pan")
    assert_refused(cli("shadows", pair[1], "-o", tmp_path / "out"), "pan.tif", "--pan")


def test_check_points_serve_as_a_reference(tmp_path):
    mask = write_raster(tmp_path / "mask.tif", np.array([[1, 1, 0, 0, 1]], "uint8"), names=["shadow"])
    (tmp_path / "points.csv").write_text("row,column,shadow\n0,0,1\n0,1,0\n0,2,1\n0,3,1\n")
    points = shapely.points(WEST + (np.arange(4) + 0.5) * PIXEL, NORTH - PIXEL / 2)
    named = gpd.GeoDataFrame({"Class": ["Shadow", "road", "shadow", "shadow"]}, geometry=points, crs=32632).to_crs(4326)
    for reference in (tmp_path / "points.csv", named):
        scores = ws.evaluate(mask, reference)
        assert (scores["precision"], scores["recall"]) == (1 / 2, 1 / 3)


def test_a_fit_lends_its_threshold_only_to_its_own_index(town):
    part = ws.open_scene(town.path)[:3, :160, :160]
    by_si, by_c3 = (ws.shadows(town.path, index=name) for name in ("si", "c3"))
    assert ws.shadows(part, index="si", fitted=by_si).shadow_index.threshold == by_si.shadow_index.threshold
    own = ws.shadows(part, index="c3")
    assert "Ratio" not in " ".join(own.attrs.get("notes", []))
    assert own.shadow_index.threshold != by_c3.shadow_index.threshold
    for other in (by_si, ws.shadows(town.path)):
        result = ws.shadows(part, index="c3", fitted=other)
        assert result.shadow_index.threshold == own.shadow_index.threshold
        assert "no threshold for --index c3" in " ".join(result.attrs["notes"])
