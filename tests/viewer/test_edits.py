"""Edits stay with their objects, and nothing that a user has made is lost."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from driving import ask, fetch, tile

import wholescene as ws


@pytest.fixture(scope="module")
def result(town):
    return ws.outline(town.path, town.plan.strokes()[:4].assign(review="rejected"))


def outline(viewer, action, **request):
    return ask(viewer.url, f"tools/outline/{action}", **request)


def refusal(viewer, action, **request):
    status, content = fetch(viewer.url, f"tools/outline/{action}", request)
    assert status == 400
    return content.decode()


def test_what_a_gis_adds_is_kept(town, tmp_path):
    with ws.view(town.path, edits=tmp_path) as viewer:
        outline(viewer, "draw", points=[[100, 100]])
        first = gpd.read_file(path := tmp_path / "outlines.gpkg").assign(name="hall")
        pd.concat([first, gpd.GeoDataFrame({"name": ["shed"]}, geometry=first.translate(60, -60))]).to_file(path)
        outline(viewer, "square", number=1, square=True)
        outline(viewer, "draw", points=[[420, 60]])
        table = gpd.read_file(path)
        assert table.outline.tolist() == [1, 2, 3] and table.name.fillna("").tolist() == ["hall", "shed", ""]


def test_a_table_that_is_open_or_foreign_is_left_alone(town, tmp_path):
    with ws.view(town.path, edits=tmp_path) as viewer:
        (tmp_path / "outlines.gpkg-wal").touch()
        assert "open in another program" in refusal(viewer, "draw", points=[[100, 100]])
        (tmp_path / "outlines.gpkg-wal").unlink()
        assert not list(tmp_path.iterdir())
        gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 1, 1)], crs=4326).to_file(path := tmp_path / "outlines.gpkg")
        before = path.read_bytes()
        assert "left alone" in refusal(viewer, "draw", points=[[100, 100]]) and path.read_bytes() == before


def test_edits_of_one_run_are_not_applied_to_another(town, result, tmp_path):
    with ws.view(result, edits=tmp_path / "edits") as viewer:
        outline(viewer, "remove", number=1)
    ws.save(result, tmp_path / "same")
    with ws.view(tmp_path / "same", edits=tmp_path / "edits") as viewer:
        assert outline(viewer, "open")["waiting"] == 3
    with ws.view(ws.outline(town.path, town.plan.strokes()[1:5]), edits=tmp_path / "edits") as viewer:
        assert "other outlines" in refusal(viewer, "open")


def test_review_goes_on_after_a_skipped_outline_and_keeps_the_seeds_fields(result, tmp_path):
    order = ws.table(result, "outlines").sort_values("confidence", kind="stable").outline.tolist()
    with ws.view(result, edits=tmp_path) as viewer:
        assert outline(viewer, "review", number=order[0])["chosen"]["number"] == order[1]
        assert outline(viewer, "accept", number=order[1])["chosen"]["number"] == order[2]
        outline(viewer, "save")
    assert gpd.read_file(tmp_path / "all_outlines.gpkg").seed_review.tolist() == ["rejected"] * 4


def test_a_new_stroke_never_replaces_an_accepted_outline(result, tmp_path):
    rows, columns = np.nonzero(result.outlines.values == 1)
    x, y = columns.mean(), rows.mean()
    with ws.view(result, edits=tmp_path) as viewer:
        outline(viewer, "accept", number=1)
        before = gpd.read_file(tmp_path / "outlines.gpkg").iloc[0]
        fetch(viewer.url, "tools/outline/draw", {"points": [[x - 3, y], [x + 3, y]]})
        after = gpd.read_file(tmp_path / "outlines.gpkg").iloc[0]
    assert after.review == "accepted" and after.geometry.equals_exact(before.geometry, 1e-6)


@pytest.mark.parametrize("level", [0, 1])
def test_the_runs_outline_is_hidden_only_while_its_edit_is_shown(result, tmp_path, level):
    row, column = (int(each.mean()) >> level for each in np.nonzero(result.outlines.values == 1))
    with ws.view(result, edits=tmp_path) as viewer:
        shown = []
        for action, key in (("open", "0_rest"), ("remove", "0_rest"), ("open", "0")):
            outline(viewer, action, number=1)
            shown.append(bool(tile(viewer.url, key, level)[row, column, 3]))
    assert shown == [True, False, True]
