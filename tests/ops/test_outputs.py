"""What the toolkit returns, and what users derive from results, goes wherever a method's result does."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from driving import ask, tile

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, read_raster, write_raster

BOX = gpd.GeoDataFrame(geometry=[shapely.box(WEST, NORTH - 200 * PIXEL, WEST + 200 * PIXEL, NORTH)], crs=32632)


@pytest.fixture(scope="module")
def scene(town, tmp_path_factory):
    """Its left half has no data."""
    pixels = np.maximum(town.pixels[:, :200, :200], 1)
    pixels[:, :, :100] = 0
    path = tmp_path_factory.mktemp("ops") / "scene.tif"
    return ws.open_scene(write_raster(path, pixels, names=["red", "green", "blue", "nir"], nodata=0))


@pytest.fixture(scope="module")
def result(scene):
    return ws.cover(scene, vectors=True)


def titles(figure):
    return [axes.get_title().partition(" (")[0] for axes in figure.axes]


def test_components_are_saved_drawn_and_viewed_by_name(scene, tmp_path):
    found = ws.ops.pca(scene, 3)
    ws.save(found, tmp_path)
    with rasterio.open(tmp_path / "components.tif") as saved:
        assert saved.descriptions == ("PC1", "PC2", "PC3") and saved.crs == scene.rio.crs
        np.testing.assert_array_equal(saved.read(), found.components)
    loadings = pd.read_csv(tmp_path / "loadings.csv", index_col="band")
    np.testing.assert_allclose(loadings.loc["nir"], found.loadings.sel(band="nir"))
    assert titles(ws.plot(found)) == [f"components: PC{number}" for number in (1, 2, 3)]
    for source in (found, found.components, found.compute(), tmp_path):
        assert titles(ws.plot(source, ["PC3", "PC1"])) == ["PC3", "PC1"]
    for source in (found, found.components, tmp_path):
        with ws.view(source, edits=tmp_path.parent / "edits") as viewer:
            (third,) = (each for each in ask(viewer.url, "ask/described")["layers"] if "PC3" in each["title"])
            assert tile(viewer.url, third["key"])[:200, 100:200, 3].all()


def test_a_list_of_a_scenes_bands_is_drawn(scene):
    usual, infrared = (ws.plot(scene, bands).axes[0].images[0].get_array() for bands in (None, ["nir", "red", "green"]))
    assert np.corrcoef(infrared[:, 100:, 0].ravel(), scene.sel(band="nir")[:, 100:].values.ravel())[0, 1] > 0.95
    assert not np.array_equal(usual, infrared)
    assert titles(ws.plot(scene, ["nir", "blue"])) == ["nir", "blue"]
    with pytest.raises(ws.InputError, match="nir"):
        ws.plot(scene, ["nri"])


def test_every_kind_of_layer_is_saved_and_drawn(scene, result, tmp_path):
    trees = result.trees
    layers = {
        "opened": ws.ops.opening(trees, 3),
        "sieved": ws.ops.sieve(trees == 1, 20),
        "labels": ws.ops.label(trees),
        "clusters": ws.ops.kmeans(scene, 3).clusters,
        "hu": ws.ops.hu_moments(ws.ndvi(scene)),
        "eroded": ws.ops.erosion(scene),
    }
    record = ws.save(xr.Dataset(layers), tmp_path)
    assert set(record["masks"]) == {"opened", "sieved"} and len(record["classes"]) == 3
    assert record["masks"]["sieved"]["share"] == pytest.approx(float(layers["sieved"][:, 100:].mean()))
    for name, layer in layers.items():
        np.testing.assert_array_equal(read_raster(tmp_path / f"{name}.tif")[..., 100:], layer[..., 100:])
        assert ws.plot(layer).axes
    assert set(ws.ops.polygons(tmp_path / "clusters.tif")["class"]) == set(record["classes"])


@pytest.mark.parametrize("is_lazy", [True, False])
@pytest.mark.parametrize(
    "derive",
    [
        lambda mask: mask == 0,
        lambda mask: (mask == 0).astype("uint8"),
        lambda mask: xr.where(mask == 0, 1, 0),
        lambda mask: 1 - mask,
        lambda mask: (("y", "x"), (mask.values == 0).astype("uint8")),
    ],
)
def test_a_derived_mask_has_its_share_of_the_mapped_ground_everywhere(result, derive, is_lazy, tmp_path):
    result = result[["vegetation", "vegetation_score"]]
    result = result if is_lazy else result.compute()
    result = result.assign(unplanted=derive(result.vegetation), halved=result.vegetation_score // 2)
    shares = ws.share(result)
    expected = pytest.approx(1 - shares["vegetation"])
    assert shares.index.tolist() == ["vegetation", "unplanted"] and shares["unplanted"] == expected
    assert ws.save(result, tmp_path)["masks"]["unplanted"]["share"] == expected
    for source in (result, tmp_path):
        table = ws.districts(source, BOX).set_index("class")
        assert table.share["unplanted"] == expected and table.index.tolist() == [*shares.index, "halved"]
        assert table["mean"]["halved"] == pytest.approx(float(result.halved[:, 100:].mean()))


def test_a_lone_comparison_of_lazy_layers_knows_their_nodata(scene, result):
    ndvi = ws.ndvi(scene)
    for mask in (ndvi < 0.3, (result.vegetation == 0) & (result.shadow_score < 40), ws.ops.dilation(ndvi < 0.3)):
        for each in (mask, mask.astype("uint8")):
            assert ws.share(each) == pytest.approx(float(mask[:, 100:].mean()))
    assert not ws.ops.label(result.vegetation != 1)[:, :100].any()


def test_a_clipped_result_is_saved_with_its_polygons_or_a_note(town, result, tmp_path):
    circle = shapely.Point(WEST + 150 * PIXEL, NORTH - 100 * PIXEL).buffer(12)
    record = ws.save(result.rio.clip([circle]), tmp_path / "cover")
    found = gpd.read_file(tmp_path / "cover/vegetation.gpkg")
    assert found.area.sum() == pytest.approx(record["masks"]["vegetation"]["area_m2"]) and len(found)
    assert "traced anew" in record["notes"][-1] and "vegetation.gpkg" in record["outputs"]
    ws.save(ws.outline(town.path, town.plan.strokes()[:2]).rio.clip([circle]), tmp_path / "outline")
    assert "outlines" in json.loads((tmp_path / "outline/run.json").read_text())["notes"][-1]


def test_a_comparison_keeps_nodata_however_it_is_held_unless_that_was_dealt_with(scene, result):
    ndvi = ws.ndvi(scene)
    theirs = ndvi.compute().chunk(70)
    expected = pytest.approx(float((ndvi > 0.3)[:, 100:].mean()))
    for mask in ((ndvi > 0.3).chunk(33), ndvi.chunk(33) > 0.3, (ndvi > 0.3).T, ndvi.T > 0.3, theirs > 0.3):
        assert ws.share(mask) == expected
    assert ws.share((result.shadow_score.T.chunk(50) / 100 >= 0.5).T) == ws.share(result.shadow)
    assert ws.share(ndvi.isnull()) == ws.share(ndvi.notnull()) == ws.share(ndvi.fillna(9) > 5) == 0.5


def test_whole_numbers_keep_their_values_nodata_and_scale(scene, tmp_path):
    ndvi = ws.ndvi(scene)
    hundredths = ws.ops.map_windows(lambda block: np.rint(100 * np.nan_to_num(block)).astype("int64"), ndvi)
    scaled = ws.ops.erosion(scene[0].rename(None).assign_attrs(scale_factor=0.5), 1)
    ws.save(xr.Dataset({"hundredths": hundredths, scaled.name: scaled}), tmp_path)
    np.testing.assert_array_equal(ws.ops.erosion(tmp_path / "layer.tif", 1)[:, 100:], scene[0, :, 100:] / 2)
    with rasterio.open(tmp_path / "hundredths.tif") as saved:
        np.testing.assert_array_equal(saved.read(1, masked=True).astype(float).filled(np.nan), np.rint(100 * ndvi))
    drawn = ws.plot(scaled).axes[0].images[1].get_array()[:, 100:, :3].sum(axis=2)
    assert np.corrcoef(drawn.ravel(), scaled[:, 100:].values.ravel())[0, 1] > 0.9

    def white(block):
        return (block > 0) * np.uint8(255)

    with pytest.raises(ws.InputError, match="marks nodata"):
        ws.ops.map_windows(white, ndvi).compute()
    assert set(np.unique(ws.ops.map_windows(white, ndvi, nodata=7))) == {0, 7, 255}


def test_the_background_of_labels_is_no_gap_and_one_component_can_be_inverted(scene):
    labels = ws.ops.label(ws.ndvi(scene) > 0.3)
    np.testing.assert_array_equal(ws.ops.map_windows(np.negative, labels), -labels)
    found = ws.ops.pca(scene, 3)
    expected = ws.ops.inverse_transform(found.sel(component=["PC2"]))
    np.testing.assert_array_equal(ws.ops.inverse_transform(found.sel(component="PC2")), expected)
    turned, second = found.transpose("band", ...), found.components.sel(component="PC2")
    np.testing.assert_array_equal(ws.ops.inverse_transform(turned, second), expected)
