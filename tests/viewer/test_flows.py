"""Each use of the viewer, in Chromium."""

import shlex
import subprocess

import geopandas as gpd
import numpy as np
import pytest
import shapely
from driving import Page, contents, tile
from playwright.sync_api import expect

import wholescene as ws
from helpers import COMMAND, NORTH, PIXEL, WEST, read_raster, write_raster

HOSTILE = "<img src=x onerror=alert(1)>"


def in_pixels(shape):
    return (shapely.get_coordinates(shape) - [WEST, NORTH]) / [PIXEL, -PIXEL]


def iou(first, second):
    return first.intersection(second).area / first.union(second).area


@pytest.fixture(scope="module")
def roofs(town):
    """The largest whole buildings, each with a place on it."""
    buildings = town.plan.buildings()
    inner = buildings[
        [bool((in_pixels(each) > 20).all() & (in_pixels(each) < 460).all()) for each in buildings.geometry]
    ]
    return [
        (roof, in_pixels(roof.point_on_surface())[0]) for roof in sorted(inner.geometry, key=lambda each: -each.area)
    ]


def test_looking_at_a_run(browser, cli, town, tmp_path):
    assert cli("cover", town.path, "-o", tmp_path / "run").status == 0
    with ws.view(tmp_path / "run") as viewer:
        page = Page(browser, viewer.url)
        green = page.picture()
        page.get_by_role("checkbox", name="Vegetation", exact=True).uncheck()
        plain = page.picture()
        assert np.abs(green - plain).mean() > 2
        page.get_by_role("checkbox", name="Vegetation", exact=True).check()
        page.settle()

        page.get_by_label("Swipe").check()
        handle = page.locator("#swipe").bounding_box()
        page.mouse.move(handle["x"] + 10, 100)
        page.mouse.down()
        page.mouse.move(handle["x"] + 110, 100)
        page.mouse.up()
        swiped, cut = page.picture()[150:350], green.shape[1] // 2 + 100
        assert (swiped[:, : cut - 5] == plain[150:350, : cut - 5]).all()
        assert (swiped[:, cut + 5 :] == green[150:350, cut + 5 :]).all()
        page.get_by_label("Opacity").fill("0")
        assert (page.picture()[150:350, cut + 5 :] == plain[150:350, cut + 5 :]).all()

        page.mouse.move(*page.on_screen((240, 240)))
        for _ in range(2):
            before = page.inner_text("#scale")
            page.mouse.wheel(0, -200)
            expect(page.locator("#scale")).not_to_have_text(before)
        metres, width = float(page.inner_text("#scale").split()[0]), page.locator("#scale").bounding_box()["width"]
        assert width == pytest.approx(page.on_screen((metres / PIXEL, 0))[0] - page.on_screen((0, 0))[0], abs=1.5)
        page.mouse.move(*page.on_screen((243.5, 238.5)))
        expect(page.locator("#readings")).to_contain_text("238, 243")
        vegetation = ["no", "yes"][read_raster(tmp_path / "run/vegetation.tif")[238, 243]]
        values = page.locator("#readings dd").all_inner_texts()
        assert values[-2:] == [", ".join(map(str, town.pixels[:3, 238, 243])), vegetation]
    assert not viewer.edits.exists()


def test_outlining_by_hand(browser, cli, town, roofs, tmp_path):
    (first, click), (second, middle) = roofs[:2]
    with ws.view(town.path, edits=tmp_path) as viewer:
        page = Page(browser, viewer.url)
        page.press("Outline", "tab")
        page.drag(click)
        page.drag(middle - [5, 0], np.add(middle, [5, 0]))
        drawn = gpd.read_file(tmp_path / "outlines.gpkg")
        assert min(map(iou, drawn.geometry, (first, second))) > 0.75 and drawn.crs == town.plan.buildings().crs
        assert gpd.read_file(tmp_path / "seeds.gpkg").geom_type.tolist() == ["Point", "LineString"]

        page.drag(np.add(click, [2, 2]))
        assert page.inner_text("#chosen h2") == "Outline 1"
        page.get_by_label("Square corners").check()
        page.settle()
        squared = gpd.read_file(tmp_path / "outlines.gpkg").set_index("outline").geometry[1]
        assert shapely.get_num_coordinates(squared) <= 9 and not squared.equals(drawn.geometry[0])

        page.press("Background", "radio")
        barred = first.buffer(-1).exterior.interpolate(0)
        page.drag(in_pixels(barred)[0])
        page.get_by_label("Square corners").uncheck()
        page.settle()
        assert not gpd.read_file(tmp_path / "outlines.gpkg").contains(barred).any()
        for _ in range(3):
            page.keyboard.press("Control+z")
        page.settle()
        assert gpd.read_file(tmp_path / "outlines.gpkg").geom_equals_exact(drawn, 1e-6).all()
        assert not (tmp_path / "background.gpkg").exists()

        before = page.on_screen((0, 0))
        page.drag((100, 100), (150, 130), button="right")
        assert page.on_screen((0, 0)) != before and len(gpd.read_file(tmp_path / "seeds.gpkg")) == 2
    assert cli("outline", town.path, "--seeds", tmp_path / "seeds.gpkg", "-o", tmp_path / "again").status == 0
    assert min(map(iou, gpd.read_file(tmp_path / "again/outlines.gpkg").geometry, drawn.geometry)) > 0.9


def test_reviewing_a_run_survives_a_killed_server(browser, cli, town, tmp_path):
    town.plan.strokes()[:5].assign(owner=HOSTILE).to_file(tmp_path / "seeds.gpkg")
    assert cli("outline", town.path, "--seeds", tmp_path / "seeds.gpkg", "-o", tmp_path / "run").status == 0
    run, before = gpd.read_file(tmp_path / "run/outlines.gpkg").sort_values("confidence"), contents(tmp_path / "run")
    with subprocess.Popen(
        [*COMMAND, "view", tmp_path / "run", "--no-browser"], stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            page = Page(browser, server.stdout.readline().strip())
            page.press("Outline", "tab")
            page.press("Next least sure")
            assert page.inner_text("#chosen h2") == f"Outline {run.outline.iloc[0]}"
            assert HOSTILE in page.inner_text("#chosen")
            page.press("Accept")
            page.press("Remove")
            assert page.inner_text("#chosen h2") == f"Outline {run.outline.iloc[2]}"
            page.press("Redraw")
            page.drag(in_pixels(run.geometry.iloc[2].point_on_surface())[0])
        finally:
            server.kill()
    page.press("Undo")
    assert "has stopped" in page.inner_text("#message")

    with ws.view(tmp_path / "run") as viewer:
        page = Page(browser, viewer.url)
        page.press("Outline", "tab")
        assert page.inner_text("#waiting") == "2 to review"
        page.press("Save as one file")
    saved = gpd.read_file(tmp_path / "run-edits/all_outlines.gpkg").set_index("outline")
    kept = run.outline.iloc[[0, 2, 3, 4]]
    assert saved.review[kept].fillna("").tolist() == ["accepted", "drawn", "", ""] and len(saved) == 4
    assert (saved.owner == HOSTILE).all() and iou(saved.geometry[kept.iloc[3]], run.geometry.iloc[4]) > 0.999
    assert contents(tmp_path / "run") == before


def test_the_corrected_view_is_what_the_command_gives(browser, cli, town, roofs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene, (_, place) = write_raster(tmp_path / "my town.tif", town.pixels[::-1]), roofs[0]
    assert cli("cover", scene, "--bands", "nir,blue,green,red", "-o", tmp_path / "run").status == 0
    column, row = place.astype(int)
    assert read_raster(tmp_path / "run/water.tif")[row, column] == 0
    with ws.view(tmp_path / "run") as viewer:
        page = Page(browser, viewer.url)
        page.press("Correct", "tab")
        before = page.picture()
        page.press("Water", "radio")
        page.drag(place - [3, 0], np.add(place, [3, 0]))
        page.press("Other", "radio")
        page.drag((30, 30))
        page.press("Undo")
        assert page.inner_text("#sample-count") == "1 sample" and (page.picture() != before).any()
        words, previewed = shlex.split(page.inner_text("#command")), tile(viewer.url, "preview")[:480, :480]
    assert cli(*words[1:]).status == 0
    masks = np.array(
        [
            read_raster(f"run-corrected/{name}.tif")
            for name in ("vegetation", "shadow", "water", "trees", "buildings", "paved", "bare")
        ]
    )
    assert masks[2, row, column] == 1
    # Each mix of classes has one colour, and no other has it.
    pairs = np.unique(np.column_stack([masks.reshape(7, -1).T, previewed.reshape(-1, 4)]), axis=0)
    assert len(pairs) == len(np.unique(pairs[:, :7], axis=0)) == len(np.unique(pairs[:, 7:], axis=0)) > 3
    opened = ws.open_scene(scene, bands="nir,blue,green,red")
    assert ws.train(opened, viewer.edits / "samples.gpkg") == ws.CoverModel.load(viewer.edits / "model.json")


def test_stepping_through_targets(browser, tmp_path):
    cube = ws.SyntheticCube((60, 200), noise=0.02)
    spectra = cube.spectra().iloc[:, :2].set_axis([HOSTILE, "=second"], axis=1)
    ws.save(
        ws.targets(write_raster(tmp_path / "cube.tif", cube.scene().values), spectra.reset_index(drop=True)),
        tmp_path / "run",
    )
    found = gpd.read_file(tmp_path / "run/detections.gpkg").query("target == '=second'")
    with ws.view(tmp_path / "run") as viewer:
        page = Page(browser, viewer.url)
        assert page.locator("#target option").all_inner_texts() == [HOSTILE, "=second"]
        page.select_option("#target", "=second")
        page.press("Next")
        page.keyboard.press("n")
        page.settle()
        row, column = found.iloc[1][["row", "column"]]
        assert page.inner_text("#place") == f"2 of {len(found)}"
        assert page.evaluate("map.getCenter()") == pytest.approx({"lat": row + 0.5, "lng": column + 0.5}, abs=0.1)
        row = row + 3 if row < 30 else row - 3
        page.drag((column + 0.5, row + 0.5))
        pixel, target = cube.scene().values[:, row, column], spectra["=second"].to_numpy()
        angle = np.degrees(np.arccos(pixel @ target / np.linalg.norm(pixel) / np.linalg.norm(target)))
        assert f"{angle:.1f}° apart" in page.inner_text("#legend") and page.locator("#chart polyline").count() == 2

        page.press("Look", "tab")
        page.press("Targets", "tab")
        assert page.input_value("#target") == "=second" and not page.locator("#chart polyline").count()
        page.press("The whole scene")
        page.drag((found.iloc[1]["column"] + 2, found.iloc[1]["row"] + 1))
        assert page.inner_text("#place") == f"2 of {len(found)}"


def test_a_jobs_scenes_take_their_own_edits(browser, town, roofs, tmp_path):
    (tmp_path / "tiles").mkdir()
    for name in "ab":
        write_raster(tmp_path / f"tiles/{name}.png", town.pixels[:3], driver="PNG", crs=None, transform=None)
    ws.run({"input": tmp_path / "tiles", "output": tmp_path / "job", "steps": ["cover"]})
    with ws.view(tmp_path / "job") as viewer:
        page, (roof, place) = Page(browser, viewer.url), roofs[0]
        assert page.inner_text("#scale").endswith("pixels")
        page.press("Outline", "tab")
        page.drag(np.add(place, [504, 0]))
        assert page.input_value("#scenes") == "b"
    drawn = gpd.read_file(tmp_path / "job-edits/b/outlines.gpkg")
    assert iou(drawn.geometry[0], shapely.Polygon(in_pixels(roof))) > 0.7 and not (tmp_path / "job-edits/a").exists()


def test_the_swipe_shows_the_scene_beside_its_lifted_shadows(browser, town, tmp_path):
    ws.save(ws.shadows(town.path, compensate=True), tmp_path / "run")
    with ws.view(tmp_path / "run") as viewer:
        page = Page(browser, viewer.url)
        swiped = page.picture()
        page.get_by_label("Shadows lifted", exact=True).uncheck()
        plain = page.picture()
    middle, change = swiped.shape[1] // 2, (swiped - plain).mean(axis=2)
    assert not change[:, : middle - 20].any()
    assert (change[:, middle + 20 :] > 30).mean() > 0.01
    assert (change[:, middle + 20 :] == 0).mean() > 0.6
