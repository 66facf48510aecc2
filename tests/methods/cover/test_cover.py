import json

import dask
import geopandas as gpd
import numpy as np
import pytest
import shapely
from distributed import Client
from hypothesis import given, settings
from rasterio.features import shapes
from scipy.ndimage import binary_dilation, binary_erosion

import wholescene as ws
from helpers import TRANSFORM, chunkings, f_score, read_raster, write_raster

RGBN = "red,green,blue,nir"


@pytest.fixture(scope="module")
def model(town):
    return ws.train(town.path, town.samples)


@pytest.fixture(scope="module")
def untrained(town):
    return ws.cover(town.path).compute()


def test_the_scene_alone_trains_both_classes_and_water_is_neither(town, untrained):
    assert f_score(untrained.vegetation, town.truth["vegetation"]) > 0.95
    assert f_score(untrained.shadow, town.truth["shadow"]) > 0.9
    water = town.truth["water"] == 1
    assert water.mean() > 0.05
    assert (untrained.vegetation | untrained.shadow).values[water].mean() < 0.02
    assert f_score(untrained.water, water) > 0.95


def test_water_overlaps_nothing(untrained):
    assert not (untrained.water & (untrained.vegetation | untrained.shadow | untrained.buildings)).any()


def test_trees_and_buildings_are_mapped_with_their_scores(town, untrained):
    assert f_score(untrained.trees, town.truth["trees"]) > 0.85
    assert f_score(untrained.buildings, town.truth["building"]) > 0.9
    assert (untrained.trees <= untrained.vegetation).all()
    for name in ("vegetation", "shadow", "water", "trees", "buildings"):
        np.testing.assert_array_equal(untrained[name], untrained[f"{name}_score"] >= 50)


@pytest.mark.parametrize(("name", "code"), [("trees", 5), ("buildings", 6)])
def test_samples_teach_trees_and_buildings(town, untrained, name, code):
    lawn = binary_erosion((town.truth["vegetation"] == 1) & (town.truth["trees"] == 0), iterations=4)
    lawn[150:] = False
    taught = ws.cover(town.path, ws.train(town.path, (code * lawn).astype("uint8"))).compute()
    assert untrained[name].values[lawn].mean() < 0.05 < 0.8 < taught[name].values[lawn].mean()
    assert (taught.vegetation.values[lawn].mean() > 0.8) == (name == "trees")


def test_vegetation_is_a_negative_for_trees_only_beside_samples_of_trees(town, untrained):
    crowns = town.truth["trees"] == 1
    labels = np.where(crowns & (np.arange(480) < 240), 1, 0).astype("uint8")
    assert ws.cover(town.path, ws.train(town.path, labels)).trees.values[untrained.trees == 1].all()
    labels[:, 440:] = 5 * crowns[:, 440:]
    assert ws.cover(town.path, ws.train(town.path, labels)).trees.values[labels == 1].mean() < 0.3


def test_shaded_grass_is_both_classes(town, untrained):
    shaded_grass = (town.truth["vegetation"] & town.truth["shadow"]) == 1
    assert (untrained.vegetation & untrained.shadow).values[shaded_grass].mean() > 0.7


@pytest.mark.parametrize("bands", [RGBN, "red,green,blue,-"])
@pytest.mark.parametrize("absent", ["vegetation", "shadow"])
def test_an_absent_class_is_not_invented(town, absent, bands):
    pixels = town.pixels.copy()
    pixels[:, binary_dilation(town.truth[absent] | town.truth["water"], iterations=2)] = pixels[:, :1, 0]
    assert (ws.cover(ws.open_scene(pixels, bands=bands))[absent] == 1).mean() < 0.02


@pytest.mark.parametrize("published", [False, True])
def test_layers_are_identical_for_every_chunk_size_and_scheduler(town, cluster, published):
    def run(chunk):
        scene = ws.open_scene(town.path, chunk=chunk)
        return ws.cover(scene, ws.train(scene, town.samples, published=published)).compute()

    expected = run(480)
    for chunk in (64, 333):
        assert run(chunk).equals(expected)
        with Client(cluster):
            assert run(chunk).equals(expected)


@settings(max_examples=5)
@given(chunkings((480, 480)))
@pytest.mark.slow
def test_arrays_from_elsewhere_with_ragged_chunks_give_the_same_layers(town, model, chunks):
    scene = ws.open_scene(town.path)
    ragged = scene.compute().chunk({"band": 1, "y": chunks[0], "x": chunks[1]})
    assert ws.cover(ragged, model).equals(ws.cover(scene, model))


def test_layers_stay_lazy(town):
    computed = []

    def counting(graph, keys, **options):
        computed.append(keys)
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=counting):
        scene = ws.open_scene(town.path)
        ws.ndvi(scene)
        assert not computed
        result = ws.cover(scene)
    assert len(computed) == 2
    assert all(layer.chunks for layer in result.values())


def test_nodata_leaves_no_fringe(town, model):
    pixels = town.pixels.astype("float32")
    pixels[:, 100:200, 50:250] = np.nan
    holed, full = (ws.cover(ws.open_scene(each, bands=RGBN), model).compute() for each in (pixels, town.pixels))
    np.testing.assert_array_equal(holed.shadow == 255, np.isnan(pixels[0]))
    assert (holed.shadow == full.shadow)[96:100, 50:250].mean() > 0.98


def test_polygons_in_another_crs_train_the_same_model_as_their_raster(town, model, tmp_path):
    names = {1: "Vegetation", 2: "SHADOW ", 3: "other"}
    polygons = [
        (shapely.geometry.shape(shape), names[value])
        for shape, value in shapes(town.labels, town.labels > 0, transform=TRANSFORM)
    ]
    gpd.GeoDataFrame(polygons, columns=["geometry", "Class"], crs=32632).to_crs(4326).to_file(tmp_path / "samples.gpkg")
    assert ws.train(town.path, tmp_path / "samples.gpkg") == model


def test_a_published_class_without_samples_is_learnt_from_the_scene(town):
    model = ws.train(town.path, (town.labels == 1).astype("uint8"), published=True)
    assert set(model.subspaces) == {"vegetation"}
    assert set(ws.cover(town.path, model).attrs["fitted"]["model"]["subspaces"]) == {"vegetation", "shadow"}


def test_other_is_a_negative_only_for_the_classes_with_samples(town, untrained):
    labels = np.where(town.truth["vegetation"], 1, 3).astype("uint8")
    result = ws.cover(town.path, ws.train(town.path, labels))
    assert f_score(result.vegetation, town.truth["vegetation"]) > 0.97
    assert result.shadow.equals(untrained.shadow)


@pytest.mark.slow
def test_several_scenes_train_one_model_that_applies_to_another_at_another_depth(town, tmp_path):
    scene = ws.open_scene(town.path)
    ws.train([scene[:, :200], scene[:, 200:]], town.samples).save(tmp_path / "model.json")
    other = type(town.plan)(size=400, seed=3)
    deep = write_raster(tmp_path / "deep.tif", other.scene().values.astype("uint16") * 8, names=RGBN.split(","))
    assert f_score(ws.cover(deep, tmp_path / "model.json").shadow, other.truth().shadow) > 0.9


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 99}, "Upgrade"),
        ({"format": "x"}, "not a cover model"),
        ({"bands": ["red", "green", "blue"]}, "damaged"),
    ],
)
def test_a_bad_model_file_is_named(model, tmp_path, change, words):
    (tmp_path / "model.json").write_text(json.dumps(model.model_dump() | change))
    with pytest.raises(ws.InputError, match=words):
        ws.CoverModel.load(tmp_path / "model.json")


def test_indices_follow_their_formulas(town):
    red, green, blue, nir = town.pixels.astype(float)
    np.testing.assert_allclose(ws.ndvi(town.path), (nir - red) / (nir + red), atol=1e-6)
    np.testing.assert_allclose(ws.excess_green(town.path), (2 * green - red - blue) / (red + green + blue), atol=1e-6)
    np.testing.assert_allclose(ws.vari(town.path), np.clip((green - red) / (green + red - blue), -1, 1), atol=1e-6)


def test_real_shadows_and_real_water(data):
    scores = [
        f_score(ws.cover(data / f"aisd/{name}.tif").shadow, read_raster(data / f"aisd/{name}_reference.tif"))
        for name in ("austin1", "tyrol-e2")
    ]
    assert np.mean(scores) >= 0.85
    harbour = ws.cover(ws.open_scene(data / "pan_ms/rotterdam/ms2.tif", bands="blue,green,red,nir")).compute()
    assert (harbour.vegetation | harbour.shadow)[105:150].mean() < 0.05
    assert (harbour.shadow[:90] == 255).all()


@pytest.mark.parametrize(
    ("place", "name", "reference", "min_iou"),
    [
        ("world/scoring/chicago", "buildings", "building", 0.6),
        ("world/scoring/lubuskie", "vegetation", "vegetation", 0.9),
        ("world/scoring/lubuskie", "trees", "tree", 0.3),
        ("scenes/houston", "trees", "tree", 0.6),
        ("scenes/houston", "water", "water", 0.8),
    ],
)
def test_real_land_cover_in_places_that_were_not_trained_on(data, place, name, reference, min_iou):
    folder = data / place
    assert ws.evaluate(ws.cover(folder / "scene.tif")[name], folder / f"{reference}.tif")["quality"] > min_iou


def test_a_chunk_that_is_classified_in_pieces_gives_the_same_map(town, monkeypatch):
    result = ws.cover(town.path)
    whole = result.compute()
    monkeypatch.setattr("wholescene.methods.classifier.sharpened._MAX_BLOCKS", 100)
    assert result.compute().equals(whole)
