"""A job's adjoining scenes behave as one map."""

import shutil

import geopandas as gpd
import numpy as np
import pytest
import shapely
import yaml
from driving import Page, ask, tile

import wholescene as ws
from helpers import read_raster


@pytest.fixture(scope="module")
def city(town, tmp_path_factory):
    """Two tiles whose edge cuts the largest roof, and the roofs in pixels, the largest first."""
    folder, scene = tmp_path_factory.mktemp("city"), ws.open_scene(town.path)
    own = ~town.plan.scene().rio.transform()
    roofs = town.plan.buildings().affine_transform([own.a, own.b, own.d, own.e, own.c, own.f])
    roofs = sorted(roofs[roofs.within(shapely.box(70, 10, 410, 470))], key=lambda roof: -roof.area)
    edge = int(roofs[0].centroid.x)
    (folder / "tiles").mkdir()
    for name, columns in (("a", slice(edge)), ("b", slice(edge, None))):
        part = scene.isel(x=columns).drop_attrs(deep=False)
        part.assign_attrs(long_name=("red", "green", "blue", "nir")).rio.to_raster(folder / f"tiles/{name}.tif")
    wards = gpd.GeoDataFrame(
        {"name": ["<b>All</b>"]}, geometry=[shapely.box(*scene.rio.bounds()).buffer(-9)], crs=scene.rio.crs
    )
    wards.to_file(folder / "wards.gpkg")
    job = {"input": folder / "tiles", "fit": "once", "districts": folder / "wards.gpkg"}
    ws.run(job | {"output": folder / "job", "steps": ["cover"]})
    ws.run(job | {"output": folder / "outlined", "steps": ["cover", "outline"]})
    return folder, roofs, edge, scene.rio.transform()


def middle(roof):
    return [list(roof.centroid.coords[0])]


def iou(first, second):
    return first.intersection(second).area / first.union(second).area


def test_outlines_are_one_list_and_cross_the_edge(city, tmp_path):
    folder, roofs, _, _ = city
    with ws.view(folder / "job", edits=tmp_path) as viewer:
        for scene, roof in ((0, roofs[1]), (1, roofs[2]), (1, roofs[0])):
            state = ask(viewer.url, "tools/outline/draw", scene=scene, points=middle(roof))
        assert len(state["outlines"]) == 3
        assert iou(shapely.geometry.shape(state["chosen"]["shape"]), roofs[0]) > 0.75
        ask(viewer.url, "tools/outline/save")
    assert len(gpd.read_file(tmp_path / "all_outlines.gpkg")) == 3


def test_a_runs_pieces_are_joined_and_their_edits_return(city, tmp_path):
    folder, roofs, edge, _ = city
    with ws.view(folder / "outlined", edits=tmp_path) as viewer:
        chosen = ask(viewer.url, "tools/outline/draw", points=middle(roofs[0]))["chosen"]
        assert iou(shapely.geometry.shape(chosen["shape"]), roofs[0]) > 0.7
        key = next(
            each["key"] for each in ask(viewer.url, "ask/described")["layers"] if each.get("layer") == "outlines"
        )
        both = int(roofs[0].centroid.y), [edge - 3, edge + 3], 3
        assert tile(viewer.url, key)[both].all()
        left = ask(viewer.url, "tools/outline/remove", number=chosen["number"])["waiting"]
        assert not tile(viewer.url, f"{key}_rest")[both].any()
    with ws.view(folder / "outlined", edits=tmp_path) as viewer:
        assert ask(viewer.url, "tools/outline/open", scene=1)["waiting"] == left


def test_one_model_corrects_all_scenes_as_its_step_does(city, tmp_path):
    folder, roofs, edge, _ = city
    with ws.view(folder / "job", edits=tmp_path / "my: edits") as viewer:
        ask(viewer.url, "tools/correct/open")
        before = tile(viewer.url, "preview")[:480, :480]
        state = ask(viewer.url, "tools/correct/paint", points=middle(roofs[0]), radius=8, label="water")
        after = tile(viewer.url, "preview")[:480, :480]
    ws.run(
        {
            "input": folder / "tiles",
            "fit": "once",
            "output": tmp_path / "job",
            "steps": yaml.safe_load(state["command"]),
        }
    )
    for job, picture in ((folder / "job", before), (tmp_path / "job", after)):
        names = "vegetation", "shadow", "water", "trees", "buildings", "paved", "bare"
        masks = np.array(
            [np.hstack([read_raster(job / each / f"cover/{name}.tif") for each in "ab"]) for name in names]
        )
        pairs = np.unique(np.column_stack([masks.reshape(7, -1).T, picture.reshape(-1, 4)]), axis=0)
        assert len(pairs) == len(np.unique(pairs[:, :7], axis=0)) == len(np.unique(pairs[:, 7:], axis=0)) > 3
    assert masks[2, int(roofs[0].centroid.y), [edge - 3, edge + 3]].all()


def test_corrections_start_from_the_runs_model(town, city, tmp_path):
    _, roofs, _, transform = city
    pond = shapely.Point(transform * roofs[0].centroid.coords[0]).buffer(3)
    model = ws.train(town.path, gpd.GeoDataFrame({"class": ["water"]}, geometry=[pond]))
    ws.save(ws.cover(town.path, model), tmp_path / "run")
    with ws.view(tmp_path / "run") as viewer:
        for action, more in (("open", {}), ("paint", {"points": middle(roofs[-1]), "label": "trees", "radius": 5})):
            ask(viewer.url, f"tools/correct/{action}", **more)
            assert (
                ask(viewer.url, "ask/readings", points=middle(roofs[0]), layers=["preview"])["fields"][-1][1] == "water"
            )
    assert ws.CoverModel.load(viewer.edits / "model.json").corrections[: len(model.corrections)] == model.corrections


def test_each_scenes_edits_of_the_last_release_are_merged_once(city, tmp_path):
    folder, _, edge, _ = city
    for name, x, offset in (("a", 20, 0), ("b", 460, edge)):
        # A scene viewed alone keeps its edits as a job's scenes did.
        with ws.view(folder / "outlined" / name, edits=tmp_path / name) as viewer:
            ask(viewer.url, "tools/outline/accept", number=ask(viewer.url, "tools/outline/review")["chosen"]["number"])
            ask(viewer.url, "tools/outline/draw", points=[[x - offset, 5], [x - offset + 9, 5]])
            ask(viewer.url, "tools/correct/paint", points=[[x - offset, 99]], radius=4, label="water")
    for _ in range(2):
        with ws.view(folder / "outlined", edits=tmp_path) as viewer:
            state = ask(viewer.url, "tools/outline/open")
            assert sorted(each["review"] for each in state["outlines"]) == ["accepted"] * 2 + ["drawn"] * 2
            assert len(state["seeds"]) == 2
            assert state["waiting"] <= state["reviewable"] - 1
            samples = ask(viewer.url, "tools/correct/open")["samples"]
            assert [round(shapely.geometry.shape(each["shape"]).centroid.x) for each in samples] == [20, 460]


def test_vectors_attributes_and_the_panel(browser, city, tmp_path):
    folder, roofs, _, transform = city
    place = gpd.GeoSeries([shapely.Point(transform * (100, 100))], crs=gpd.read_file(folder / "wards.gpkg").crs).to_crs(
        4326
    )
    with ws.view(
        folder / "outlined",
        edits=tmp_path,
        vectors=gpd.GeoDataFrame({"kind": ["oak"], "planted": [1987.0], "girth": [1.23456]}, geometry=place),
    ) as viewer:
        fields = dict(ask(viewer.url, "ask/readings", points=[[100, 100]])["fields"])
        assert fields["Longitude, latitude"] == f"{place.x[0]:.6f}, {place.y[0]:.6f}"
        page = Page(browser, viewer.url)
        page.evaluate("void map.setView([240, 30], 5, {animate: false})")
        page.settle()
        assert 1 <= (page.picture()[400].min(axis=1) > 170).sum() <= 3
        page.press("The whole scene")
        page.drag((100, 100))
        assert "oak" in page.inner_text("#features") and "<b>All</b>" in page.inner_text("#features")
        assert {"1987", "1.23456"} <= set(page.locator("#features dd").all_inner_texts())
        page.press("Outlines", "checkbox")
        page.drag(middle(roofs[1])[0])
        assert "confidence" in page.inner_text("#features")
        pictures = [page.picture()[100:600]]
        page.press("False colour", "checkbox")
        pictures.append(page.picture()[100:600])
        page.get_by_title("Opacity of False colour").fill("0")
        assert (page.picture()[100:600] == pictures[0]).all() and (pictures[0] != pictures[1]).any()
        zoom = page.evaluate("map.setZoom(-1, {animate: false}).getZoom()")
        page.press("Correct", "tab")
        assert page.evaluate("map.getZoom()") == zoom
        page.press("Panel")
        assert page.locator("#map").bounding_box()["width"] == 1360


def test_vectors_elsewhere_are_refused(city):
    with pytest.raises(ws.InputError, match="vectors"):
        ws.view(city[0] / "job", vectors=gpd.GeoSeries([shapely.Point(0, 0)], crs=4326))


def test_edits_stay_when_scenes_and_dates_come_and_go(city, tmp_path):
    folder, roofs, edge, _ = city
    job = {"input": f"{tmp_path}/tiles/*/*.tif", "output": tmp_path / "job", "steps": ["cover", "outline"]}
    late, early = tmp_path / "tiles/2024", tmp_path / "tiles/2018"

    def edits():
        """Run the job, and return each date's edited outlines, saved outlines and samples."""
        ws.run(job)
        with ws.view(tmp_path / "job", edits=tmp_path / "edits") as viewer:
            groups = sorted({each["group"] for each in ask(viewer.url, "ask/described")["scenes"]})
            states = [ask(viewer.url, "tools/outline/open", scene=each) for each in groups]
            return [
                (state["decided"], state["reviewable"] - state["waiting"], len(painted["samples"]))
                for state, painted in zip(
                    states, (ask(viewer.url, "tools/correct/open", scene=each) for each in groups), strict=True
                )
            ]

    for each in (late, early):
        each.mkdir(parents=True)
    shutil.copy(folder / "tiles/b.tif", late)
    ws.run(job)
    with ws.view(tmp_path / "job", edits=tmp_path / "edits") as viewer:
        piece = ask(viewer.url, "tools/outline/draw", points=[[4, roofs[0].centroid.y]])["chosen"]["number"]
        ask(viewer.url, "tools/outline/accept", number=piece)
        ask(viewer.url, "tools/correct/paint", points=[[460 - edge, 99]], radius=4, label="water")
    west = ws.open_scene(folder / "tiles/a.tif").drop_attrs(deep=False).rio.reproject(32631, resolution=0.35, nodata=0)
    west.assign_attrs(long_name=("red", "green", "blue", "nir")).rio.to_raster(late / "a.tif")
    assert edits() == [(1, 1, 1)]
    shutil.copy(folder / "tiles/b.tif", early)
    assert edits() == [(0, 0, 0), (1, 1, 1)]
    (late / "b.tif").unlink()
    assert edits()[-1] == (1, 0, 1)


def test_an_edit_keeps_the_pieces_that_it_was_made_on(city, tmp_path):
    folder, roofs, edge, _ = city
    job = {"input": tmp_path / "tiles", "output": tmp_path / "job", "steps": ["outline"], "fit": "each"}
    row = roofs[0].centroid.y

    def chosen(edits, x, then=None):
        ws.run(job)
        with ws.view(tmp_path / "job", edits=tmp_path / edits) as viewer:
            before = ask(viewer.url, "tools/outline/open")
            number = ask(viewer.url, "tools/outline/draw", points=[[x, row]])["chosen"]["number"] if x else None
            if then:
                ask(viewer.url, f"tools/outline/{then}", number=number)
            return number, before["reviewable"] - before["waiting"], before["reviewable"]

    (tmp_path / "tiles").mkdir()
    shutil.copy(folder / "tiles/a.tif", tmp_path / "tiles")
    chosen("half", edge - 4, "accept")
    shutil.copy(folder / "tiles/b.tif", tmp_path / "tiles")
    assert chosen("half", None)[2] == chosen("whole", edge - 4, "remove")[2] + 1
    (tmp_path / "tiles/a.tif").unlink()
    assert chosen("whole", None)[1] == 1


def test_edits_stay_with_their_buildings_when_a_new_neighbour_redoes_their_tile(city, tmp_path):
    folder, roofs, edge, _ = city
    job = {"input": tmp_path / "tiles", "output": tmp_path / "job", "steps": ["outline"]}
    (tmp_path / "tiles").mkdir()
    shutil.copy(folder / "tiles/a.tif", tmp_path / "tiles")
    ws.run(job)
    western = next(roof for roof in roofs if roof.bounds[2] < edge - 5)
    with ws.view(tmp_path / "job", edits=tmp_path / "edits") as viewer:
        for points in ([[edge - 4, roofs[0].centroid.y]], middle(western)):
            number = ask(viewer.url, "tools/outline/draw", points=points)["chosen"]["number"]
            ask(viewer.url, "tools/outline/remove", number=number)
    shutil.copy(folder / "tiles/b.tif", tmp_path / "tiles")
    assert ws.run(job)["done"] == ["a", "b"]
    found = gpd.read_file(tmp_path / "job/outlines.gpkg")
    for _ in range(2):
        with ws.view(tmp_path / "job", edits=tmp_path / "edits") as viewer:
            assert ask(viewer.url, "tools/outline/save")["waiting"] == len(found) - 2
        saved = gpd.read_file(tmp_path / "edits/all_outlines.gpkg")
        assert len(saved) == len(found) - 2
        assert not any(saved.contains(shapely.Point(city[3] * middle(roof)[0])).any() for roof in (roofs[0], western))
