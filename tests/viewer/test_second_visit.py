"""Looking changes nothing, a model in use stays, and one date is shown at a time."""

import json
import shutil

import geopandas as gpd
import numpy as np
import pytest
import yaml
from affine import Affine
from driving import Page, ask, contents, fetch, tile

import wholescene as ws
from helpers import TRANSFORM, read_raster, write_raster
from wholescene.runs.jobs.editing import set_options

ROLES = ["red", "green", "blue", "nir"]
JOB = "input: tiles/*/*.tif  # both years\noutput: job\nsteps:\n  - cover:\n      vectors: true\n"


def paint(viewer, scene=0, label="water", place=(60, 60)):
    return ask(viewer.url, "tools/correct/paint", scene=scene, points=[place], radius=14, label=label)


@pytest.fixture(scope="module")
def years(town, tmp_path_factory):
    """A job of two tiles on two dates. The later one is the earlier upside down."""
    folder = tmp_path_factory.mktemp("years") / "project"
    for year, pixels in ((2016, town.pixels[:, :160]), (2020, town.pixels[:, 159::-1])):
        (folder / f"tiles/{year}").mkdir(parents=True)
        for name, left in (("a", 0), ("b", 160)):
            place = TRANSFORM * Affine.translation(left, 0)
            write_raster(folder / f"tiles/{year}/{name}.tif", pixels[..., left : left + 160], ROLES, transform=place)
    (folder / "job.yaml").write_text(JOB)
    ws.run(folder / "job.yaml")
    return folder


@pytest.fixture
def project(years, tmp_path):
    return shutil.copytree(years, tmp_path / "project")


def test_an_applied_model_stays_until_another_is_applied(browser, project):
    ws.run(project / "job.yaml")
    with ws.view(project / "job") as viewer:
        page = Page(browser, viewer.url)
        page.press("Correct", "tab")
        page.press("Water", "radio")
        page.fill("#brush", "50")
        page.drag((55, 60), (65, 60))
        assert "vectors: true" in page.inner_text("#command") and "2016 alone" in page.inner_text("#correct .scope")
        page.press("Apply")
    text = (project / "job.yaml").read_text()
    assert "# both years" in text and list(yaml.safe_load(text)["steps"][0]["cover"]["model"]) == ["2016"]
    assert ws.run(project / "job.yaml")["done"] == ["2016_a", "2016_b"]
    assert read_raster(project / "job/2016_a/cover/water.tif")[60, 60] == 1
    before = contents(project)
    with ws.view(project / "job") as viewer:
        page = Page(browser, viewer.url)
        for tab in ("Outline", "Correct", "Classes", "Look"):
            page.press(tab, "tab")
        assert contents(project) == before
        first = ask(viewer.url, "tools/correct/open")["command"]
        assert paint(viewer, place=(200, 100))["command"] != first == ask(viewer.url, "tools/correct/undo")["command"]
        assert json.loads(first[first.index('{"2016"') : -1])["2016"].endswith(text.split('"')[3])
        (viewer.edits / "samples.gpkg").unlink()
        ask(viewer.url, "tools/correct/open")
        assert ask(viewer.url, "ask/readings", points=[[60, 60]], layers=["preview"])["fields"][-1][1] != "water"
    assert not ws.run(project / "job.yaml")["done"]


def test_a_run_is_applied_with_its_options_and_the_file_it_names_is_left_alone(town, tmp_path):
    scene = write_raster(tmp_path / "town.tif", town.pixels[:, :160, :160], ROLES)
    ws.save(ws.cover(scene, vectors=True), tmp_path / "run")
    with ws.view(tmp_path / "run") as viewer:
        paint(viewer)
        ask(viewer.url, "tools/correct/apply")
    assert len(gpd.read_file(tmp_path / "run-corrected/water.gpkg"))
    ws.save(ws.cover(scene, model := tmp_path / "run-edits/model.json"), tmp_path / "run", overwrite=True)
    before = model.read_bytes()
    with ws.view(tmp_path / "run") as viewer:
        paint(viewer, label="trees", place=(120, 120))
    assert model.read_bytes() == before


@pytest.mark.parametrize(
    "steps",
    [
        "\n- cover  # first\n- shadows\n",
        " [cover, shadows]\n",
        "\n- cover:\n- shadows: {}\n",
        "\n- cover: {vectors: true}\n- shadows:\n    vote: 0.4 # low\n",
        "\n- cover:\n    model:\n      2016: a.tif\n    vectors: true\n- shadows: {model: a.tif}\n",
    ],
)
def test_a_job_file_of_any_style_gets_its_model_and_no_other_change(tmp_path, steps):
    (tmp_path / "a.tif").touch(), (tmp_path / "m.json").touch()
    (file := tmp_path / "job.yaml").write_text(text := f"input: a.tif\noutput: out\nsteps:{steps}")
    set_options(str(file), {name: {"model": str(tmp_path / "m.json")} for name in ("cover", "shadows")})
    old = [
        next(iter(({step: None} if isinstance(step, str) else step).items())) for step in yaml.safe_load(text)["steps"]
    ]
    assert yaml.safe_load(file.read_text())["steps"] == [{name: (own or {}) | {"model": "m.json"}} for name, own in old]
    assert file.read_text().count("#") == text.count("#")


def test_one_date_is_shown_and_named_and_takes_the_strokes(browser, years, tmp_path):
    with ws.view(years / "job", edits=tmp_path) as viewer:
        early, late = (tile(viewer.url, "imagery", top=top)[:160, :320] for top in (0, 2))
        np.testing.assert_array_equal(early, late[::-1])
        page = Page(browser, viewer.url)
        pictures = [page.picture()]
        page.select_option("#dates", "2020")
        page.settle()
        assert (page.picture() != pictures[0]).any(axis=2)[:, 600:].mean() > 0.1
        assert page.inner_text("#later-date") == "2020" and "2020" in page.title()
        assert page.locator("#scenes option").all_inner_texts() == ["2020_a", "2020_b"]
        page.select_option("#dates", "2016")
        page.press("Correct", "tab")
        page.drag((250, 80))
    assert [path.parent for path in tmp_path.rglob("samples.gpkg")] == [tmp_path]


@pytest.fixture
def changed(cli, project):
    cli(
        "change",
        project / "tiles/2016/a.tif",
        project / "tiles/2020/a.tif",
        "--max-shift",
        0,
        "-o",
        project / "changed",
    )
    cli("sample", project / "changed", "--layer", "trees_change", "--points", 20, "-o", project / "points.csv")
    return project.rename(project.with_name("renamed"))


def test_a_moved_change_has_both_dates_by_name_and_is_corrected_on_the_later(browser, changed):
    assert "Change from <bdi>2016</bdi> to <bdi>2020</bdi>" in (changed / "changed/report.html").read_text()
    with ws.view(changed / "changed") as viewer:
        early, late = (tile(viewer.url, key)[:160, :160, 0] for key in ("before", "imagery"))
        assert np.corrcoef(early.ravel(), late[::-1].ravel())[0, 1] > 0.6
        page = Page(browser, viewer.url)
        assert page.locator("#dates-shown bdi:visible").all_inner_texts() == ["2016", "2020"]
        page.press("Correct", "tab")
        assert page.locator("#dates-shown bdi:visible").all_inner_texts() == ["2020"]
        page.keyboard.down("B")
        assert page.locator("#dates-shown bdi:visible").all_inner_texts() == ["2016"]
        assert paint(viewer)["command"].startswith(
            f"wholescene change {changed}/tiles/2016/a.tif {changed}/tiles/2020/a.tif"
        )


def test_without_the_earlier_date_no_point_of_a_change_is_answered(browser, changed):
    shutil.rmtree(changed / "tiles/2016")
    before = (changed / "points.csv").read_bytes()
    with ws.view(changed / "changed", points=changed / "points.csv") as viewer:
        page = Page(browser, viewer.url)
        assert "imagery of 2016 is not found" in page.inner_text("#notes") and page.is_disabled("#answer-0")
        assert fetch(viewer.url, "tools/check/answer", {"number": 0, "answer": 0})[0] == 400
    assert (changed / "points.csv").read_bytes() == before


def test_a_click_or_a_key_answers_one_point_and_changes_one_cell(browser, cli, years, tmp_path):
    path = tmp_path / "points.csv"
    cli("sample", years / "job", "--layer", "trees", "--date", 2020, "--points", 20, "-o", path)
    lines = [line + ";Müller" for line in path.read_text("utf-8-sig").replace(",", ";").replace(".", ",").splitlines()]
    path.write_bytes("\r\n".join(lines).encode("cp1252"))
    with ws.view(years / "job", points=path, edits=tmp_path / "edits") as viewer:
        page = Page(browser, viewer.url)
        assert page.inner_text("#later-date") == "2020"
        page.dblclick("#answer-0", delay=60)
        page.focus("#scenes")
        page.keyboard.press("Shift+Y")
        page.settle()
        assert page.inner_text("#point") == "Point 3 of 20"
    for row, answer in ((1, "0"), (2, "1")):
        cells = lines[row].split(";")
        lines[row] = ";".join([cells[0], answer, *cells[2:]])
    assert path.read_bytes() == "\r\n".join(lines).encode("cp1252")
