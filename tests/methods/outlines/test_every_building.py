"""`outline` without seeds, and heights without a cadastre."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from distributed import Client
from scipy import ndimage

import wholescene as ws
from helpers import assert_refused, raster_of
from wholescene.io.scene import Scene
from wholescene.methods.classifier.footprints import find_footprints


def best_ious(found, truth):
    found, truth = np.asarray(found)[None], np.asarray(truth)[:, None]
    return (shapely.area(shapely.intersection(found, truth)) / shapely.area(shapely.union(found, truth))).max(axis=1)


@pytest.fixture(scope="module")
def found(town):
    return ws.table(ws.outline(town.path), "outlines")


def test_every_building_is_outlined_once(town, found):
    assert best_ious(found.geometry, town.plan.buildings().geometry).min() > 0.6
    assert len(found) <= ndimage.label(town.truth["building"])[1] + 1
    assert found.confidence.between(0.4, 1).all() and list(found.outline) == list(range(1, len(found) + 1))


def test_squared_outlines_have_few_corners(town):
    squared, truth = ws.table(ws.outline(town.path, square=True), "outlines"), town.plan.buildings()
    assert best_ious(squared.geometry, truth.geometry).mean() > 0.88
    assert np.median(shapely.get_num_coordinates(squared.geometry.to_numpy())) == 5


def test_outlines_are_the_same_for_every_chunk_size_and_scheduler(town, found, cluster):
    with Client(cluster):
        assert ws.table(ws.outline(ws.open_scene(town.path, chunk=77)), "outlines").equals(found)


@pytest.mark.parametrize("pixel_size", [0.1, 0.3])
def test_neighbours_are_parted_and_a_building_on_a_seam_stays_whole(pixel_size):
    step = round(0.3 / pixel_size)
    boxes = np.array([(990, 20, 1060, 60), (100, 20, 130, 60), (130, 20, 165, 60), (300, 20, 306, 60)]) * step
    built, cores = np.zeros((2, 80 * step, 1100 * step), "uint8")
    for left, top, right, bottom in boxes:
        built[top:bottom, left:right] = 98
        cores[top + 3 * step : bottom - 3 * step, left + 3 * step : right - 3 * step] = 98
    scene = Scene.of(ws.open_scene(built + 1, pixel_size=pixel_size))
    shapes, confidence = find_footprints(scene, raster_of(built), raster_of(cores))
    assert len(shapes) == len(boxes)
    assert best_ious(shapes, shapely.box(*boxes.T)).min() > 0.8
    assert confidence.min() > 0.9


def test_a_scene_without_buildings_gives_an_empty_table(cli, town, tmp_path):
    ws.open_scene(town.path)[:, 300:420, 300:420].rio.to_raster(tmp_path / "pond.tif")
    result = cli("outline", tmp_path / "pond.tif", "--bands", "red,green,blue,nir", "--square", "-o", tmp_path / "out")
    assert result.status == 0 and "No building" in result.err
    assert gpd.read_file(tmp_path / "out/outlines.gpkg").empty
    heights = ["--bands", "red,green,blue,nir", "--sun-azimuth", 150, "--sun-elevation", 48, "-o", tmp_path / "heights"]
    assert cli("building-shadows", tmp_path / "pond.tif", *heights).status == 0


@pytest.mark.parametrize("option", [["--published"], ["--group-by", "name"]])
def test_what_needs_seeds_says_so(cli, town, tmp_path, option):
    assert_refused(cli("outline", town.path, *option, "-o", tmp_path / "out"), option[0], "needs --seeds")


def test_a_model_without_buildings_is_refused(town):
    with pytest.raises(ws.InputError, match="without buildings"):
        ws.outline(town.path, model=ws.CoverModel(version=2, profile="default", bands=["red", "green", "blue"]))


def test_heights_need_no_footprints(town):
    measured = ws.table(ws.building_shadows(town.path, sun_azimuth=150, sun_elevation=48), "buildings")
    truth = town.plan.buildings()
    pairs = truth.set_geometry(truth.centroid).sjoin(measured)
    assert len(pairs) == len(truth)
    assert (pairs.height_m - pairs.height).abs().median() < 0.6
