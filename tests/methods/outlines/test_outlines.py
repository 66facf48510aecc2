import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import dask
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from distributed import Client
from scipy import ndimage
from skimage.color import rgb2lab

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, assert_refused, read_raster, write_raster
from wholescene.chunked.scheduling import processes
from wholescene.kernels.regions.adjacency_graph import RegionAdjacencyGraph
from wholescene.kernels.regions.similarity import BACKGROUND, OBJECT, UNLABELLED, colour_bins, lab, merge_by_similarity
from wholescene.kernels.regions.watershed import watershed_links
from wholescene.methods.outlines import drawing


def outlines(scene, seeds, **settings):
    return ws.table(ws.outline(scene, seeds, **settings), "outlines")


def ious(found, truth):
    return (found.intersection(truth).area / found.union(truth).area).to_numpy()


@pytest.fixture(scope="module")
def strokes(town):
    return town.plan.strokes()


@pytest.fixture(scope="module")
def drawn(town, strokes):
    return outlines(town.path, strokes)


@pytest.fixture(scope="module")
def region_graph():
    rgb = np.clip(
        ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3, 40, 40)), (0, 4, 4)) * 2 + 0.5, 0, 1
    ).astype("float32")
    return RegionAdjacencyGraph.of(*watershed_links(rgb), 25), colour_bins(rgb, "rgb")


def plain_merging(labels, bins, marks, as_ning, among_unlabelled):
    labels = labels.copy()

    def sweep(kinds):
        merged = False
        for region in np.flatnonzero(marks == UNLABELLED):
            own = labels == region
            if own.any():
                neighbours = np.unique(labels[ndimage.binary_dilation(own) & ~own])
                p, *others = (
                    np.bincount(bins[labels == each], minlength=4096) / np.sum(labels == each)
                    for each in (region, *neighbours)
                )
                best = neighbours[np.argmax([np.sqrt(p * q).sum() for q in others])]
                if marks[best] in kinds:
                    labels[own], merged = best, True
        return merged

    def exhaust(kinds):
        return sum(iter(lambda: sweep(kinds), False))

    if not as_ning:
        while exhaust((OBJECT, BACKGROUND)) + (among_unlabelled and exhaust((UNLABELLED,))):
            pass
        return marks[labels] == OBJECT
    while exhaust((BACKGROUND,)) + exhaust((UNLABELLED,)):
        pass
    return marks[labels] != BACKGROUND


@pytest.mark.parametrize(("as_ning", "among_unlabelled"), [(False, False), (True, False), (False, True)])
def test_merging_matches_the_transcription(region_graph, as_ning, among_unlabelled):
    regions, bins = region_graph
    marks = np.zeros(len(regions.sizes), int)
    marks[regions.labels[0]], marks[regions.labels[20, 12:30]] = BACKGROUND, OBJECT
    found = regions.paint(merge_by_similarity(regions, bins, marks, as_ning=as_ning, among_unlabelled=among_unlabelled))
    assert found.sum() > (marks[regions.labels] == OBJECT).sum()
    np.testing.assert_array_equal(found, plain_merging(regions.labels, bins, marks, as_ning, among_unlabelled))


def test_lab_matches_scikit_image():
    rgb = np.random.default_rng(0).random((3, 5, 5))
    np.testing.assert_allclose(lab(rgb), rgb2lab(rgb, channel_axis=0), atol=0.02)


def test_the_cut_is_the_best_of_all_choices():
    regions = RegionAdjacencyGraph.of(np.zeros((1, 3, 4)), np.ones((3, 4), "uint8"), 0)
    draw = np.random.default_rng(3)
    gains, costs = draw.normal(size=12).round(2), draw.uniform(0, 0.6, len(regions.edges)).round(2)

    def worth(chosen):
        return gains @ chosen - costs @ (chosen[regions.edges[:, 0]] != chosen[regions.edges[:, 1]])

    assert worth(regions.minimum_cut(gains, costs)) == pytest.approx(
        max(worth(np.array(each)) for each in np.ndindex((2,) * 12))
    )


def test_strokes_and_clicks_give_clean_roofs(town, strokes, drawn):
    truth = town.plan.buildings()
    assert ious(drawn, truth).mean() > 0.9
    assert ious(outlines(town.path, strokes.set_geometry(strokes.centroid)), truth).mean() > 0.85
    assert drawn.is_valid.all() and shapely.get_num_coordinates(drawn.geometry).mean() < 16
    assert drawn.height.equals(strokes.height)
    np.testing.assert_allclose(drawn.area_m2, drawn.area)


def test_the_window_grows_until_a_large_object_fits(town):
    pond = gpd.GeoSeries([shapely.Point(WEST + 108, NORTH - 108)], crs=32632)
    assert outlines(town.path, pond).area[0] == pytest.approx(town.truth["water"].sum() * PIXEL**2, rel=0.1)


def test_a_shifted_footprint_is_moved_and_a_small_polygon_is_a_mark(town, strokes):
    truth = town.plan.buildings()
    assert ious(outlines(town.path, truth.translate(1.6, -1.2)), truth).mean() > 0.93
    assert np.median(ious(outlines(town.path, strokes.centroid.buffer(1)), truth)) > 0.85


def test_a_footprint_that_lacks_a_wing_is_redrawn(town):
    truth = town.plan.buildings()
    corners = [shapely.affinity.scale(each, 0.6, 0.6, origin=each.exterior.coords[0]) for each in truth.geometry]
    cut = truth.difference(gpd.GeoSeries(corners, crs=truth.crs).buffer(0.05)).translate(1, 1)
    assert np.median(ious(cut, truth)) < 0.65 < 0.88 < np.median(ious(outlines(town.path, cut), truth))


def test_a_seed_on_featureless_ground_is_the_least_confident(town, strokes, drawn):
    street = gpd.GeoSeries([shapely.Point(WEST + 72, NORTH - 30)], crs=32632)
    assert outlines(town.path, street).confidence[0] < drawn.confidence.quantile(0.25)


@pytest.mark.parametrize("published", [False, True])
def test_nothing_depends_on_chunks_scheduler_or_order(town, strokes, cluster, published):
    seeds = pd.concat([strokes, strokes[:2].translate(1, 1).to_frame("geometry")], ignore_index=True)
    expected = outlines(town.path, seeds, published=published)
    with Client(cluster):
        backwards = outlines(ws.open_scene(town.path).compute().chunk(57), seeds[::-1], published=published)
    assert list(backwards.geometry.to_wkb()[::-1].fillna(b"")) == list(expected.geometry.to_wkb().fillna(b""))
    assert expected.union_all().area == pytest.approx(expected.area.sum())


def test_groups_csv_files_marker_rasters_and_background_marks(town, strokes, drawn, tmp_path):
    ends = strokes.set_geometry(strokes.boundary).explode().to_crs(4326)
    pd.DataFrame({"Lat": ends.geometry.y, "Lon": ends.geometry.x, "roof": ends.building}).to_csv(
        tmp_path / "seeds.csv", index=False
    )
    grouped = outlines(town.path, tmp_path / "seeds.csv", group_by="ROOF")
    assert grouped.roof.tolist() == strokes.building.tolist()
    assert np.median(ious(grouped, drawn)) > 0.9
    markers = write_raster(
        tmp_path / "markers.tif", ndimage.binary_erosion(town.truth["building"], iterations=8).astype("uint8")
    )
    assert ws.evaluate(outlines(town.path, markers), town.plan.buildings())["quality"] > 0.85
    corner = drawn[:1].centroid.translate(2.5, 3)
    assert not outlines(town.path, strokes[:1], background=corner.buffer(1)).contains(corner[0])[0]


def test_bad_seeds_keep_their_rows_and_say_why(cli, town, strokes, tmp_path):
    pixels = town.pixels.copy()
    pixels[:, -40:, -40:] = 0
    scene = write_raster(tmp_path / "holed.tif", pixels, names=["red", "green", "blue", "nir"], nodata=0)
    shapes = [
        strokes.geometry[0],
        None,
        shapely.Point(),
        shapely.Point(WEST - 50, NORTH),
        shapely.Point(WEST + 140, NORTH - 140),
    ]
    gpd.GeoDataFrame({"status": list("abcde"), "fid": ["x"] * 5}, geometry=shapes, crs=32632).to_file(
        tmp_path / "seeds.geojson"
    )
    assert cli("outline", scene, "--seeds", tmp_path / "seeds.geojson", "-o", tmp_path / "out").status == 0
    found = gpd.read_file(tmp_path / "out/outlines.gpkg")
    assert found.status.tolist() == ["ok", "empty geometry", "empty geometry", "outside the scene", "on nodata"]
    assert found.seed_status.tolist() == list("abcde")
    assert set(np.unique(read_raster(tmp_path / "out/outlines.tif"))) == {0, 1}
    town.plan.buildings()[:2].to_file(tmp_path / "truth.gpkg")
    for layer in ("outlines.gpkg", "outlines.tif"):
        scores = cli("evaluate", tmp_path / "out" / layer, "--reference", tmp_path / "truth.gpkg", "--json").json()
        assert [each["quality"] for each in scores["objects"]] == pytest.approx(
            [ious(found[:1], town.plan.buildings()[:1])[0], 0], abs=0.03
        )


def test_seeds_that_all_miss_name_the_likely_cause(cli, town, tmp_path):
    (tmp_path / "swapped.csv").write_text(f"x,y\n{NORTH - 20},{WEST + 20}\n")
    assert_refused(
        cli("outline", town.path, "--seeds", tmp_path / "swapped.csv", "-o", tmp_path / "out"),
        "swapped.csv",
        "look swapped",
    )
    (tmp_path / "degrees.csv").write_text("x,y\n9.0003,45.153\n")
    done = cli("outline", town.path, "--seeds", tmp_path / "degrees.csv", "-o", tmp_path / "out")
    assert done.status == 0 and "read as longitude and latitude" in done.err
    (tmp_path / "elsewhere.csv").write_text("x,y\n12.5,41.9\n")
    assert_refused(cli("outline", town.path, "--seeds", tmp_path / "elsewhere.csv", "-o", tmp_path / "other"), "CRS")


@pytest.mark.slow
def test_worker_processes_draw_what_threads_do(town, monkeypatch):
    seeds, pools = town.plan.strokes()[:4], []
    expected = outlines(town.path, seeds)
    monkeypatch.setattr(drawing, "_SEEDS_PER_PROCESS", 1)
    monkeypatch.setattr(
        processes, "ProcessPoolExecutor", lambda *given: pools.append(given) or ProcessPoolExecutor(*given)
    )
    with dask.config.set({"wholescene.processes": True, "num_workers": 2}):
        assert outlines(town.path, seeds).equals(expected)
    assert len(pools) == 1


def test_an_interrupt_ends_the_worker_processes_without_waiting_for_their_tasks():
    others = set(multiprocessing.active_children())
    allowed = dask.config.set({"wholescene.processes": True, "num_workers": 2})
    with allowed, pytest.raises(KeyboardInterrupt), processes.on_processes(2):
        dask.config.get("scheduler").keywords["pool"].submit(time.sleep, 3600)
        raise KeyboardInterrupt
    assert set(multiprocessing.active_children()) <= others
