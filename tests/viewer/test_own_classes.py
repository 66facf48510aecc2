"""Adding and painting one's own classes, and checking a class map."""

import json
import shlex

import geopandas as gpd
import numpy as np
import pytest
from driving import Page, ask, tile
from scipy import ndimage

import wholescene as ws
from helpers import read_raster, write_raster

HOSTILE = "<img src=x onerror=alert(1)> pond"


def deepest(mask):
    return np.unravel_index(ndimage.distance_transform_edt(np.pad(mask, 1))[1:-1, 1:-1].argmax(), mask.shape)[::-1]


def add_class(page, name):
    page.get_by_role("textbox").press_sequentially(name)
    page.press("Add")


def test_a_class_is_added_and_painted_and_the_map_follows(browser, cli, town, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pond, roof, lawn = (deepest(town.truth[name]) for name in ("water", "building", "vegetation"))

    def shown(place):
        return ask(viewer.url, "ask/readings", points=[list(map(int, place))], layers=["classified"])["fields"][-1][1]

    with ws.view(town.path, edits=tmp_path / "edits") as viewer:
        page = Page(browser, viewer.url)
        page.press("Classes", "tab")
        for name, place in (("flat roof", roof), ("lawn", lawn)):
            add_class(page, name)
            page.drag(place)
        before = page.picture()
        assert (shown(roof), shown(lawn)) == ("flat roof", "lawn")
        add_class(page, HOSTILE)
        page.drag(pond)
        assert shown(np.add(pond, 25)) == HOSTILE and (page.picture() != before).mean() > 0.005
        page.press("Undo")
        assert shown(pond) != HOSTILE and page.get_by_role("radio", name=HOSTILE).is_checked()
        page.drag(pond)
        words, previewed = shlex.split(page.inner_text("#classify code")), tile(viewer.url, "classified")[:480, :480]
    assert cli(*words[1:]).status == 0
    record = json.loads((tmp_path / "edits-classified/model.json").read_text())
    colours = np.array([[0] * 3, *(list(bytes.fromhex(colour[1:])) for _, _, colour in record["classes"])])
    np.testing.assert_array_equal(previewed[..., :3], colours[read_raster("edits-classified/classes.tif")])
    with ws.view(town.path, edits=tmp_path / "edits") as viewer:
        assert [each["name"] for each in ask(viewer.url, "tools/classify/open")["classes"]] == [
            "flat roof",
            "lawn",
            HOSTILE,
        ]


@pytest.fixture
def run(town, tmp_path):
    labels = write_raster(tmp_path / "labels.tif", (town.truth["vegetation"] * 10 + 10).astype("uint8"))
    ws.save(ws.classify(town.path, labels, classes="10=sealed,20=green"), tmp_path / "run")
    return tmp_path / "run"


def test_a_new_class_joins_those_of_a_run(town, run):
    pond, lawn = ([int(each) for each in deepest(town.truth[name])] for name in ("water", "vegetation"))
    with ws.view(run) as viewer:
        assert ask(viewer.url, "ask/readings", points=[lawn], layers=["0"])["fields"][-1][1] == "green (20)"
        ask(viewer.url, "tools/classify/add", label="pond")
        state = ask(viewer.url, "tools/classify/paint", points=[pond], radius=40, label="pond")
        assert [each["name"] for each in state["classes"]] == ["sealed", "green", "pond"]
        found = [
            ask(viewer.url, "ask/readings", points=[at], layers=["classified"])["fields"][-1][1] for at in (pond, lawn)
        ]
    assert found == ["pond", "green"]
    assert set(gpd.read_file(viewer.edits / "classes.gpkg").code) == {10, 20, 21}


def test_the_points_of_a_class_map_are_answered_with_its_classes(browser, cli, run, tmp_path):
    assert cli("sample", run, "--points", 20, "-o", tmp_path / "points.gpkg").status == 0
    with ws.view(run, points=tmp_path / "points.gpkg") as viewer:
        page = Page(browser, viewer.url)
        page.press("green (2)")
        page.keyboard.press("1")
        page.settle()
    assert gpd.read_file(tmp_path / "points.gpkg").query("reference != -1").reference.tolist() == [20, 10]


def test_transitions_are_stepped_through(browser, run, tmp_path):
    later = read_raster(run / "classes.tif")
    later[100:160, 100:160] = 30
    ws.save(
        ws.change(run, write_raster(tmp_path / "later.tif", later), classes="10=sealed,20=green,30=pit"), tmp_path / "c"
    )
    with ws.view(tmp_path / "c") as viewer:
        page = Page(browser, viewer.url)
        page.press("Next")
        assert page.locator("#change-class option").all_inner_texts() == ["To pit"]
        assert "to pit" in page.inner_text("#patch-fields")


def test_a_stroke_gets_the_class_that_was_added_while_the_server_was_busy(browser, town, tmp_path):
    with ws.view(town.path, edits=tmp_path / "edits") as viewer:
        page, held = Page(browser, viewer.url), []
        page.press("Classes", "tab")
        add_class(page, "roof")
        page.route("**/tools/classify/**", lambda route: held.append(route))
        page.mouse.click(*page.on_screen(deepest(town.truth["building"])))
        page.get_by_role("textbox").fill("pond")
        page.keyboard.press("Enter")
        page.mouse.click(*page.on_screen(deepest(town.truth["water"])))
        assert not page.evaluate("dispatchEvent(new Event('beforeunload', {cancelable: true}))")
        for number in range(3):
            while len(held) <= number:
                page.wait_for_timeout(50)
            held[number].continue_()
        page.settle()
        assert page.get_by_role("radio", name="pond").is_checked()
        assert page.evaluate("dispatchEvent(new Event('beforeunload', {cancelable: true}))")
    assert gpd.read_file(tmp_path / "edits/classes.gpkg")["class"].tolist() == ["roof", "pond"]
