"""An edit of an outline does what it says, and what is shown is what is saved."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from driving import Page, ask, contents, fetch, tile
from shapely.geometry import shape

import wholescene as ws
from helpers import PIXEL, TRANSFORM


@pytest.fixture(scope="module")
def run(town, tmp_path_factory):
    ws.save(ws.outline(town.path), folder := tmp_path_factory.mktemp("outlined") / "run")
    return folder


def in_pixels(path):
    table = gpd.read_file(path).set_index("outline")
    return table.set_geometry(table.affine_transform((~TRANSFORM).to_shapely())).set_crs(None, allow_override=True)


def outline(viewer, action, **request):
    return ask(viewer.url, f"tools/outline/{action}", **request)


def place(point):
    return [np.clip(point.coords[0], 1, 479).tolist()]


def test_adding_never_takes_away_and_background_never_adds(run, tmp_path):
    with ws.view(run, edits=tmp_path) as viewer:
        for number, old in in_pixels(run / "outlines.gpkg").geometry.head(8).items():
            mark = shapely.Point(place(old.convex_hull.buffer(2).exterior.interpolate(0)))
            larger = shape(outline(viewer, "extend", number=number, points=place(mark))["chosen"]["shape"])
            assert old.difference(larger).area < 0.01 and larger.contains(mark)
            smaller = shape(outline(viewer, "bar", number=number, points=place(mark), radius=0.1)["chosen"]["shape"])
            assert smaller.difference(larger).area < 0.01 and not smaller.contains(mark)
            assert not outline(viewer, "bar", points=place(mark))["background"]
            for _ in range(3):
                outline(viewer, "undo")


def test_squaring_is_undone_exactly_and_survives_background(run, tmp_path):
    old = in_pixels(run / "outlines.gpkg").geometry[1]
    with ws.view(run, edits=tmp_path) as viewer:
        assert not shape(outline(viewer, "square", number=1, square=True)["chosen"]["shape"]).equals(old)
    with ws.view(run, edits=tmp_path) as viewer:
        assert shape(outline(viewer, "square", number=1)["chosen"]["shape"]).symmetric_difference(old).area < 0.01
        outline(viewer, "square", number=1, square=True)
        assert outline(viewer, "bar", points=place(old.buffer(-2).boundary.interpolate(0)))["chosen"]["square"]


def test_a_squared_runs_outlines_are_saved_as_square(town, tmp_path):
    with ws.view(ws.outline(town.path, town.plan.strokes()[:2], square=True), edits=tmp_path) as viewer:
        outline(viewer, "accept", number=1)
        outline(viewer, "save")
    assert gpd.read_file(tmp_path / "all_outlines.gpkg").square.tolist() == [True, True]


def test_a_stale_page_and_a_stray_stroke_change_nothing_and_the_last_removal_is_saved(town, run, tmp_path):
    (x, y), other = (place(each)[0] for each in in_pixels(run / "outlines.gpkg").representative_point()[:2])
    with ws.view(town.path, edits=tmp_path) as viewer:
        stale = outline(viewer, "draw", points=[[x, y]])["chosen"]
        assert len(outline(viewer, "draw", points=[[x - 3, y], [x + 3, y]])["outlines"]) == 1
        outline(viewer, "save")
        outline(viewer, "remove", number=1)
        outline(viewer, "save")
        assert gpd.read_file(tmp_path / "all_outlines.gpkg").empty
        assert outline(viewer, "draw", points=[other])["chosen"]["number"] == stale["number"]
        assert fetch(viewer.url, "tools/outline/remove", {"number": 1, "version": stale["version"]})[0] == 400


def test_the_review_in_the_browser(browser, run, tmp_path):
    table = in_pixels(run / "outlines.gpkg").sort_values("confidence", kind="stable")
    with ws.view(run, edits=tmp_path) as viewer:
        page = Page(browser, viewer.url)
        unedited = page.picture()[100:]
        page.press("Outline", "tab")
        page.press("Add to it", "radio")
        page.drag((240, 240))
        assert page.is_visible("#message.error")
        page.press("New", "radio")
        page.drag(place(table.representative_point().iloc[3])[0])
        assert not page.is_visible("#message")
        page.keyboard.press("N")
        page.settle()
        assert page.inner_text("#chosen h2") == f"Outline {table.index[0]}"
        page.dblclick("#remove", delay=100)
        page.settle()
        assert page.inner_text("#outline-count") == "1 outline decided"
        page.press("Undo")
        assert page.inner_text("#chosen h2") == f"Outline {table.index[0]}"
        page.press("Accept")
        page.reload()
        page.settle()
        np.testing.assert_array_equal(page.picture()[100:], unedited)


def on_screen(viewer, original):
    """Return the outlines that the page draws, and those that are left in the run's layer."""
    drawn = [shape(each["shape"]) for each in outline(viewer, "open")["outlines"]]
    picture, inside = tile(viewer.url, "0_rest"), original.representative_point()
    return drawn + [own for own, at in zip(original.geometry, inside, strict=True) if picture[int(at.y), int(at.x), 3]]


@pytest.mark.parametrize("seed", [0, 1])
def test_after_random_edits_the_screen_the_file_and_a_fresh_start_agree(run, tmp_path, seed):
    draw, original = np.random.default_rng(seed), in_pixels(run / "outlines.gpkg")
    actions = ["draw", "extend", "extend", "bar", "square", "accept", "remove", "undo", "open"]
    for _ in range(3):
        with ws.view(run, edits=tmp_path) as viewer:
            for action in draw.choice(actions, 14):
                number = int(draw.choice(original.index[:6]))
                neighbour = original.centroid.distance(original.centroid[number]).nsmallest(2).index[draw.integers(2)]
                points = (
                    np.array(place(original.centroid[neighbour])) + draw.normal(0, 10, (draw.integers(1, 3), 2))
                ).clip(1, 479)
                request = {
                    "number": number if draw.random() < 0.8 else None,
                    "points": points.tolist(),
                    "square": bool(draw.integers(2)),
                }
                assert fetch(viewer.url, f"tools/outline/{action}", request)[0] in (200, 400)
            outline(viewer, "save")
            shown = on_screen(viewer, original)
    saved, before = in_pixels(tmp_path / "all_outlines.gpkg"), contents(tmp_path)
    with ws.view(run, edits=tmp_path) as viewer:
        for each in (shown, on_screen(viewer, original)):
            np.testing.assert_allclose(np.sort(shapely.area(each)) * PIXEL**2, np.sort(saved.area_m2), atol=0.01)
            assert shapely.union_all(each).symmetric_difference(saved.union_all()).area < 0.5
        for tool in ("correct", "classify"):
            ask(viewer.url, f"tools/{tool}/open")
    assert saved.is_valid.all() and saved.area.sum() == pytest.approx(saved.union_all().area, abs=0.5)
    assert saved.area_m2.min() > 1 and contents(tmp_path) == before
