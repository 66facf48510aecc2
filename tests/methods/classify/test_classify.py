"""The user's own classes, from samples."""

import json
import shutil
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import wholescene as ws
from helpers import NORTH, PIXEL, TRANSFORM, WEST, assert_refused, chunkings, read_raster, write_raster
from wholescene.io.classes import reading
from wholescene.io.vectors import reading as vector_files

ROLES = ["red", "green", "blue", "nir"]
NAMES = {111: "Bâti <b>", 311: "plants, all", 512: "=pond", 999: "ground"}


@pytest.fixture(scope="module")
def truth(town):
    own = town.truth
    return np.select([own["building"] == 1, own["water"] == 1, own["vegetation"] == 1], [111, 512, 311], 999)


def points_of(truth, count=14):
    draw, places = np.random.default_rng(0), []
    for code in np.unique(truth):
        places += draw.choice(np.argwhere(ndimage.binary_erosion(truth == code, iterations=4)), count).tolist()
    rows, columns = np.transpose(places)
    points = shapely.points(WEST + PIXEL * (columns + 0.5), NORTH - PIXEL * (rows + 0.5))
    return gpd.GeoDataFrame({"code": truth[rows, columns]}, geometry=points, crs=32632)


@pytest.fixture(scope="module")
def samples(truth):
    points = points_of(truth)
    return points.assign(name=points.code.map(NAMES), geometry=points.buffer(1))


@pytest.fixture(scope="module")
def result(town, samples):
    return ws.classify(town.path, samples, field="code").compute()


def test_a_few_samples_map_the_town_in_their_own_codes(result, truth):
    assert result.classes.dtype == np.uint16 and np.mean(result.classes.values == truth) > 0.88
    assert [each[:2] for each in json.loads(result.classes.attrs["legend"])] == list(map(list, NAMES.items()))
    is_right, confidence = result.classes.values == truth, result.confidence.values
    assert confidence[is_right].mean() > confidence[~is_right].mean() + 5
    assert result.attrs["fitted"]["accuracy"]["overall_accuracy"] > 0.8


def test_a_run_is_stored_with_its_legend_and_model_and_serves_after_a_move(cli, town, samples, result, tmp_path):
    samples.to_crs(4326).to_file(tmp_path / "samples.gpkg")
    command = "classify", town.path, "--samples", tmp_path / "samples.gpkg", "-o", tmp_path / "a", "--vectors"
    assert cli(*command).status == 0 and "already finished" in cli(*command).err
    assert cli(*command, "--overwrite").status == 0
    run = shutil.move(tmp_path / "a", tmp_path / "moved")
    np.testing.assert_array_equal(read_raster(run / "classes.tif"), result.classes)
    with rasterio.open(run / "classes.tif") as file:
        assert file.nodata == 65535 and len({file.colormap(1)[code] for code in NAMES}) == 4
    categories = [each.text for each in ElementTree.parse(run / "classes.tif.aux.xml").iter("Category")]
    assert {code: categories[code] for code in NAMES} == NAMES
    report = (run / "report.html").read_text()
    assert "left out by place" in report and "Bâti &lt;b&gt;" in report and "Bâti <b>" not in report
    areas = gpd.read_file(run / "classes.gpkg").groupby("class").pixels.sum()
    assert areas.to_dict() == {name: int((result.classes == code).sum()) for code, name in NAMES.items()}
    assert cli("classify", town.path, "--model", run / "model.json", "-o", tmp_path / "b").status == 0
    np.testing.assert_array_equal(read_raster(tmp_path / "b/classes.tif"), result.classes)
    assert_refused(cli("cover", town.path, "--model", run / "model.json", "-o", tmp_path / "c"), "wholescene classify")


def test_a_model_maps_another_town(result):
    other = ws.SyntheticTown(320, seed=4)
    found = ws.classify(other.scene(), model=result).classes.values
    assert np.mean((found == 111) == (other.truth().building.values == 1)) > 0.92


@settings(max_examples=3)
@given(st.data())
def test_the_model_and_the_classes_are_the_same_for_every_chunking(town, samples, result, data):
    rows, columns = data.draw(chunkings((480, 480)))
    found = ws.classify(ws.open_scene(town.path).chunk(y=rows, x=columns), samples[::-1], field="code")
    assert ws.ClassModel.load(found) == ws.ClassModel.load(result) and found.compute().equals(result)


def test_a_cluster_gives_the_same(town, samples, result, cluster):
    with Client(cluster):
        assert ws.classify(ws.open_scene(town.path, chunk=170), samples, field="code").compute().equals(result)


def test_heights_on_another_grid_part_what_looks_alike(cli, tmp_path):
    pixels = np.random.default_rng(0).integers(90, 110, (2, 120, 120)).astype("uint8")
    tall = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(60, 60)), 5) > 0
    coarse = TRANSFORM * Affine.scale(2)
    heights = write_raster(tmp_path / "heights.tif", np.where(tall, 12, 0.5).astype("float32"), transform=coarse)
    truth, scene = tall.repeat(2, 0).repeat(2, 1) + 1, write_raster(tmp_path / "scene.tif", pixels)
    points_of(truth).rename(columns={"code": "class"}).to_file(tmp_path / "points.gpkg")
    done = cli("classify", scene, "--samples", tmp_path / "points.gpkg", "--with", heights, "-o", tmp_path / "a")
    assert done.status == 0 and np.mean(read_raster(tmp_path / "a/classes.tif") == truth) > 0.96
    assert_refused(cli("classify", scene, "--model", tmp_path / "a", "-o", tmp_path / "b"), "--with")
    centimetres = write_raster(tmp_path / "cm.tif", np.where(tall, 1200, 500).astype("float32"), transform=coarse)
    assert "Check their units" in ws.classify(scene, model=tmp_path / "a", rasters=centimetres).attrs["doubts"][0]
    assert "mostly mapped wrongly" in " ".join(
        ws.classify(scene, np.random.default_rng(2).integers(1, 5, (120, 120))).attrs["doubts"]
    )


def test_a_cube_with_holes_is_classified_by_its_spectra():
    draw, truth = np.random.default_rng(0), np.arange(5).repeat(16)[None].repeat(60, 0)
    spectra = 1 + ndimage.gaussian_filter1d(draw.normal(size=(5, 120)), 8)
    cube = np.moveaxis(spectra[truth], -1, 0) * draw.uniform(0.7, 1.3, truth.shape) + draw.normal(0, 0.1, (120, 60, 80))
    cube[:, 50:, :9] = np.nan
    labels = np.where(np.arange(60)[:, None] % 20 == 0, truth + 1, 0)
    whole, chunked = (
        ws.classify(ws.open_scene(cube.astype("float32"), chunk=side), labels).compute() for side in (99, 23)
    )
    assert whole.equals(chunked) and (whole.classes[50:, :9] == 255).all()
    assert np.mean(whole.classes.values[:50] == truth[:50] + 1) > 0.97
    with pytest.raises(ws.InputError, match="made for 120 bands"):
        ws.classify(cube[:100].astype("float32"), model=whole)


def test_objects_have_one_class_each_and_follow_the_pixels(town, result):
    found = ws.classify(town.path, model=result, objects=True).classes.values
    assert 0.9 < np.mean(found == result.classes.values) < 1
    assert np.array_equal(ws.classify(ws.open_scene(town.path, chunk=150), model=result, objects=True).classes, found)


def test_a_cadastre_is_thinned_by_position_and_keeps_its_rare_class(tmp_path, monkeypatch):
    for module, name, value in (
        (vector_files, "_MANY_FEATURES", 300),
        (reading, "_CELLS_PER_CLASS", 3),
        (reading, "CELL", 40),
    ):
        monkeypatch.setattr(module, name, value)
    rows, columns = np.indices((40, 40)).reshape(2, -1)
    kinds = np.where((rows == 33) & (columns == 7), "well", np.where((rows // 2 + columns // 2) % 2, "yard", "lawn"))
    boxes = shapely.box(WEST + 3 * columns, NORTH - 3 * rows - 3, WEST + 3 * columns + 3, NORTH - 3 * rows)
    gpd.GeoDataFrame({"class": kinds}, geometry=boxes, crs=32632).to_file(tmp_path / "parcels.gpkg")
    truth = (
        pd.Series(kinds).map({"lawn": 1, "well": 2, "yard": 3}).to_numpy().reshape(40, 40).repeat(10, 0).repeat(10, 1)
    )
    scene = write_raster(tmp_path / "scene.tif", np.array([truth * 60, (truth == 2) * 90 + 5], "uint8"))
    found = ws.classify(scene, tmp_path / "parcels.gpkg")
    assert np.mean(found.classes.values == truth) > 0.98 and found.classes[335, 75] == 2
    assert sum(ws.ClassModel.load(found).samples.values()) < 400


def test_a_job_learns_one_model_from_all_its_scenes(town, samples, truth, tmp_path):
    (tmp_path / "tiles").mkdir()
    for name, left in (("a", 0), ("b", 240)):
        place = {"transform": TRANSFORM * Affine.translation(left, 0)}
        write_raster(tmp_path / f"tiles/{name}.tif", town.pixels[..., left : left + 240], ROLES, **place)
        write_raster(tmp_path / f"{name}_height.tif", town.truth["building"][:, left : left + 240] * 6, **place)
    samples.to_file(tmp_path / "samples.gpkg")
    step = {"classify": {"samples": str(tmp_path / "samples.gpkg"), "with": [f"{tmp_path}/{{stem}}_height.tif"]}}
    job = {"input": tmp_path / "tiles", "output": tmp_path / "job", "steps": [step]}
    assert ws.run(job, dry_run=True)["fit_first"]
    record = ws.run(job)
    assert record["done"] == ["a", "b"] and list(record["areas"][0]["areas"]) == list(NAMES.values())
    assert ws.ClassModel.load(tmp_path / "job/a/classify") == ws.ClassModel.load(tmp_path / "job/b/classify")
    assert np.mean(read_raster(tmp_path / "job/mosaics/classify/classes.vrt") == truth) > 0.88
    assert ws.run(job)["unchanged"] == ["a", "b"]
    assert ws.evaluate(tmp_path / "job", samples)["overall_accuracy"] > 0.9
    samples[samples.code != 512].to_file(tmp_path / "samples.gpkg")
    assert "=pond" not in ws.run(job)["areas"][0]["areas"]

    labels = write_raster(tmp_path / "labels.tif", truth * (np.indices(truth.shape)[1] < 240))
    job |= {"output": tmp_path / "from_one_sheet", "steps": [{"classify": {"samples": str(labels)}}]}
    assert ws.run(job)["done"] == ["a", "b"]


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda own: own[own.code == 111], {}, "at least two classes"),
        (lambda own: own, {"field": "kind"}, "no field 'kind'"),
        (lambda own: own.set_geometry(own.translate(9e4)), {}, "outside the scene"),
        (lambda own: pd.concat([own] * 5).assign(name=[f"c{at}" for at in range(280)]), {}, "over 254 classes"),
        (lambda own: np.full((480, 480), 0.5), {}, "fractions"),
        (lambda own: own, {"model": "model.json"}, "not both"),
        (lambda own: None, {}, "Give --samples"),
        (lambda own: own, {"classes": "ground="}, "no name"),
    ],
)
def test_bad_samples_are_refused(town, samples, change, options, words):
    with pytest.raises(ws.InputError, match=words):
        ws.classify(town.path, change(samples), **options)


def test_a_damaged_or_later_model_is_refused(town, result):
    record = ws.ClassModel.load(result).record()
    for change, words in (
        ({"version": 2}, "Upgrade"),
        ({"biases": [0]}, "damaged"),
        ({"weights": [[1]] * 4}, "damaged"),
    ):
        with pytest.raises(ws.InputError, match=words):
            ws.classify(town.path, model=record | change)


@pytest.mark.large
def test_the_large_network_gives_features_too(town, samples, truth, result):
    found = ws.classify(town.path, samples, network="large").compute()
    assert np.mean(found.classes.values == truth) > 0.88 and not found.equals(result)
    assert ws.classify(ws.open_scene(town.path, chunk=101), model=found).compute().equals(found)


def test_a_class_with_one_long_stroke_is_not_scored(town):
    def at(x, y):
        return WEST + x, NORTH - y

    dots = [shapely.Point(at(x, 100)).buffer(1) for x in (10, 50, 90, 130)]
    stroke = shapely.LineString([at(10, 20), at(60, 20)]).buffer(1)
    samples = gpd.GeoDataFrame({"class": ["spread"] * 4 + ["stroke"]}, geometry=[*dots, stroke], crs=32632)
    notes = ws.classify(town.path, samples, network="none").attrs["notes"]
    assert "The samples of stroke lie in one place, so their accuracy is unknown. Add others." in notes


def test_a_stroke_is_not_scored_by_its_own_other_half():
    """Each stroke lies on a field of its own colour, and its class is arbitrary, so nothing can be learnt."""
    draw, count = np.random.default_rng(0), 8
    fields = np.kron(draw.uniform(40, 200, (12, count, 1)), np.ones((40, 200)))
    samples = np.zeros(fields.shape[1:], "uint8")
    samples[20::40, 20:180] = np.arange(count)[:, None] % 2 + 1
    scene = ws.open_scene((fields + draw.normal(0, 2, fields.shape)).astype("float32"), pixel_size=0.6)
    assert ws.classify(scene, samples, network="none").attrs["fitted"]["accuracy"]["overall_accuracy"] < 0.8


def test_a_fit_brings_its_model(town, result):
    np.testing.assert_array_equal(ws.classify(town.path, fitted=result).classes, result.classes)
