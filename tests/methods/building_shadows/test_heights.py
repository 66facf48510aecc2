"""A height for each footprint."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from affine import Affine
from distributed import Client

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, assert_refused, read_raster, write_raster
from wholescene.evaluation.town import SyntheticTown
from wholescene.evaluation.town_plan import cast_shadow
from wholescene.kernels.spatial.shadow_lengths import ON_GROUND, ON_ROOF, Rays, fit_length, ray_starts, walls_of

SUN = {"sun_azimuth": 150, "sun_elevation": 48}
ROLES = ["red", "green", "blue", "nir"]


def buildings(scene, footprints, **settings):
    return ws.table(ws.building_shadows(scene, footprints=footprints, **SUN | settings), "buildings")


def errors(found):
    return (found.height_m / found.height - 1).abs().dropna()


@pytest.fixture(scope="module")
def result(town):
    return ws.building_shadows(town.path, footprints=town.plan.buildings(), vectors=True, **SUN)


def test_each_footprint_keeps_its_attributes_and_gets_its_height(town, result):
    found, truth = ws.table(result, "buildings"), town.plan.buildings()
    assert found[truth.columns].equals(truth)
    assert (found.status == "ok").all() and found.confidence.between(0.2, 1).all()
    assert errors(found).median() < 0.05 and errors(found).max() < 0.3
    middles = found.representative_point()
    painted = [result.height.sel(x=each.x, y=each.y, method="nearest").values for each in middles]
    np.testing.assert_allclose(painted, found.height_m, atol=0.01)


def test_each_shadow_is_tied_to_the_building_that_casts_it(town, result):
    shadows, truth = ws.table(result, "building_shadow").query("footprint > 0"), town.plan.buildings()
    assert set(shadows.footprint) == set(truth.building)
    for number, own in shadows.groupby("footprint"):
        shape, height = truth.geometry[number - 1], truth.height[number - 1]
        upright = shapely.affinity.scale(shape, 1, -1, origin=(0, 0))
        cast = shapely.affinity.scale(cast_shadow(upright, 0, height, 150, 48), 1, -1, origin=(0, 0))
        assert own.intersection(cast.buffer(PIXEL)).area.sum() > 0.85 * own.area.sum()
    assert (result.building_shadow.values[result.caster.values > 0] == 1).all()


@pytest.mark.parametrize(("azimuth", "elevation", "pixel_size"), [(250, 30, 0.3), (10, 60, 0.2), (100, 40, 0.6)])
def test_footprints_may_be_metres_off_and_in_another_crs(azimuth, elevation, pixel_size):
    town = SyntheticTown(round(150 / pixel_size), 1, pixel_size, azimuth, elevation)
    moved = town.buildings().set_geometry(town.buildings().translate(-1.8, 2.4))
    found = buildings(town.scene().compute(), moved.to_crs(4326), sun_azimuth=azimuth, sun_elevation=elevation)
    assert len(errors(found)) > 0.8 * len(found) and errors(found).median() < 0.1
    assert found.shift_m.median() == pytest.approx(3, abs=0.4)
    assert found.geom_equals_exact(moved, 1e-3).all()


def test_rays_start_on_the_far_walls_of_a_building_and_of_its_court():
    shape = shapely.orient_polygons(shapely.box(0, 0, 10, 10) - shapely.box(4, 4, 6, 6))
    starts = ray_starts(walls_of(list(map(shapely.get_coordinates, shapely.get_rings(shape)))), np.array([0.0, 1]), 1)
    assert sorted(starts[:, 1]) == [4] * 2 + [10] * 10


@pytest.mark.parametrize(("end", "plants"), [(ON_ROOF, 0), (ON_GROUND, 1)])
def test_a_shadow_that_is_mostly_cut_short_by_a_neighbour_or_a_tree_gives_its_whole_length(end, plants):
    cut = np.arange(50) < 35
    metres = np.where(cut, 4, 12) + np.random.default_rng(0).normal(0, 0.15, 50)
    fit = fit_length(Rays(metres, np.where(cut, end, ON_GROUND), cut * plants), 0.3)
    assert (fit.metres, fit.inliers) == (pytest.approx(12, abs=0.15), 15) and fit.dispersion < 0.2


def test_one_ray_in_ten_may_run_on_in_a_trees_shadow():
    metres = np.where(np.arange(50) < 5, np.linspace(9, 80, 50), 6)
    assert fit_length(Rays(metres, np.full(50, ON_GROUND), np.zeros(50)), 0.3).metres == 6


def test_bad_footprints_get_a_status_and_stop_nothing(cli, town, tmp_path):
    pixels, good = town.pixels.copy(), town.plan.buildings().geometry
    pixels[:, -60:, -60:] = 0
    scene = write_raster(tmp_path / "holed.tif", pixels, names=ROLES, nodata=0)
    bow_tie = shapely.Polygon(np.array([(0, 0), (5, 5), (5, 0), (0, 5)]) + np.array([WEST + 70, NORTH - 70]))
    cases = [
        (good[0], "ok"),
        (None, "empty geometry"),
        (good[1].centroid, "not a polygon"),
        (bow_tie, "invalid geometry"),
        (shapely.box(WEST - 90, NORTH, WEST - 80, NORTH + 9), "outside the scene"),
        (good[2], "overlaps another footprint"),
        (good[2].buffer(0.5), "overlaps another footprint"),
        (shapely.box(WEST + 136, NORTH - 141, WEST + 141, NORTH - 136), "on nodata"),
        (shapely.box(WEST + 105, NORTH - 111, WEST + 111, NORTH - 105), "no shadow seen"),
        (shapely.GeometryCollection([good[3], good[3].centroid.buffer(20).exterior]), "ok"),
    ]
    shapes, expected = zip(*cases, strict=True)
    given = gpd.GeoDataFrame(
        {"Status": "=old", "footprint_status": 7}, range(len(cases)), geometry=list(shapes), crs=32632
    )
    given.to_file(tmp_path / "city.gpkg")
    sun = "--sun-azimuth", 150, "--sun-elevation", 48
    assert (
        cli("building-shadows", scene, "--footprints", tmp_path / "city.gpkg", *sun, "-o", tmp_path / "out").status == 0
    )
    found = gpd.read_file(tmp_path / "out/buildings.gpkg")
    assert tuple(found.status) == expected
    assert found.height_m.notna().equals(found.status == "ok")
    assert (found.footprint_footprint_Status == "=old").all() and (found.footprint_status == 7).all()
    assert np.nanmax(read_raster(tmp_path / "out/height.tif")) == pytest.approx(found.height_m.max())
    report = (tmp_path / "out/report.html").read_text()
    assert all(text in report for text in ("Buildings by height", "Tallest buildings", "no shadow seen"))


@pytest.mark.parametrize("count", [0, 3])
def test_a_tile_with_none_of_the_footprints_still_gets_its_mask(town, tmp_path, count):
    far = town.plan.buildings()[:count].translate(5000, 0)
    result = ws.building_shadows(ws.open_scene(town.path)[:, :200, :200], footprints=far, **SUN)
    assert ws.table(result, "buildings").status.tolist() == ["outside the scene"] * count
    assert "buildings.gpkg" in ws.save(result, tmp_path)["outputs"] and (result.building_shadow == 1).any()
    assert any("footprints" in note for note in result.attrs["notes"])


def test_without_an_elevation_there_are_only_lengths(town, result):
    found = buildings(town.path, town.plan.buildings(), sun_elevation=None)
    assert (found.status == "sun's position unknown").all() and found.height_m.isna().all()
    assert found.length_m.equals(ws.table(result, "buildings").length_m)


def test_an_outlines_result_or_folder_stands_for_footprints(town, tmp_path):
    outlines = ws.outline(town.path, town.plan.strokes())
    ws.save(outlines, tmp_path / "roofs")
    found, from_folder = (buildings(town.path, each) for each in (outlines, tmp_path / "roofs"))
    assert errors(found).median() < 0.1 and (found.footprint_status == "ok").all()
    np.testing.assert_array_equal(found.height_m, from_folder.height_m)


def test_points_are_no_footprints(cli, town, tmp_path):
    town.plan.buildings().centroid.to_file(tmp_path / "points.gpkg")
    assert_refused(
        cli("building-shadows", town.path, "--footprints", tmp_path / "points.gpkg", "-o", tmp_path / "out"),
        "points.gpkg",
        "no polygons",
    )


def test_heights_depend_on_neither_chunks_nor_scheduler_nor_order(town, result, cluster):
    with Client(cluster):
        backwards = buildings(ws.open_scene(town.path).compute().chunk(101), town.plan.buildings()[::-1])
    for column in ("height_m", "confidence", "shift_m"):
        np.testing.assert_array_equal(backwards[column][::-1], ws.table(result, "buildings")[column])


def test_heights_hold_on_a_turned_grid_of_oblong_pixels_and_in_the_published_profile(town, tmp_path):
    turned = Affine(0, -PIXEL, WEST + 480 * PIXEL, -PIXEL / 2, 0, NORTH)
    pixels = np.rot90(town.pixels, axes=(1, 2)).repeat(2, axis=2)
    path = write_raster(tmp_path / "turned.tif", pixels, names=ROLES, transform=turned)
    assert errors(buildings(path, town.plan.buildings(), published=True)).median() < 0.08
