"""A user's fields keep their values and types."""

import csv
import json
import sqlite3
from contextlib import closing

import geopandas as gpd
import pandas as pd
import pyogrio
import pytest
import shapely

import wholescene as ws
from helpers import NORTH, WEST
from wholescene.io.grid import Grid
from wholescene.io.vectors.reading import read_vectors
from wholescene.viewer.tools.edits import with_row

LONG = 2**60 + 1
FIELDS = {
    "name": [LONG, LONG + 1, LONG + 2],
    "parcel": pd.array([LONG, None, LONG + 1], "Int64"),
    "listed": pd.array([True, None, False], "boolean"),
    "tract": ["1.10", "202", "-1.1"],
    "country": ["NA", "null", "007"],
    "surveyed": ["2020/05/14", "2021/06/01", "2021/06/02"],
}
WRITTEN = {name: ["" if pd.isna(value) else str(value) for value in values] for name, values in FIELDS.items()}
BOXES = [shapely.box(WEST + left, NORTH - 20, WEST + left + 9, NORTH - 10) for left in (3, 15, 27)]


@pytest.fixture(params=["gpkg", "geojson", "fgb", "parquet", "csv"])
def file(request, tmp_path):
    table, path = gpd.GeoDataFrame(FIELDS, geometry=BOXES, crs=32632), tmp_path / f"own.{request.param}"
    if request.param == "csv":
        table.to_wkt().to_csv(path, index=False)
    elif request.param == "parquet":
        table.to_parquet(path)
    else:
        table.to_file(path, **({"SPATIAL_INDEX": "NO"} if request.param == "fgb" else {}))
    return path


def stored(path, layer):
    """Read by SQLite, which knows nothing of pandas."""
    with closing(sqlite3.connect(path)) as database:
        rows = database.execute(f"SELECT DISTINCT {', '.join(FIELDS)} FROM {layer} ORDER BY name").fetchall()
    return dict(zip(FIELDS, map(list, zip(*rows, strict=True)), strict=True))


def assert_kept(path, layer, source):
    expected = {name: [None if pd.isna(value) else value for value in values] for name, values in FIELDS.items()}
    info = pyogrio.read_info(path, layer=layer)
    types = dict(zip(info["fields"], info["dtypes"], strict=True))
    if source.suffix == ".csv":
        expected["listed"] = ["True", None, "False"]
    else:
        assert types["listed"] == "bool"
    assert stored(path, layer) == expected and types["parcel"] == "int64"


def test_through_districts(cli, town, file, tmp_path):
    ws.save(ws.cover(ws.open_scene(town.path)[:, :128, :128]), tmp_path / "run")
    done = cli("districts", tmp_path / "run", "--districts", file, "-o", tmp_path / "out")
    assert done.status == 0 and "Several polygons" not in done.err
    with open(tmp_path / "out/districts.csv", encoding="utf-8-sig", newline="") as table:
        rows = [row for row in csv.DictReader(table) if row["class"] == "trees"]
    assert {name: [row[name] for row in rows] for name in FIELDS} == WRITTEN
    assert [row["district"] for row in rows] == WRITTEN["name"]
    for layer in ("districts", "by_district"):
        assert_kept(tmp_path / "out/districts.gpkg", layer, file)


@pytest.mark.parametrize(
    ("method", "options", "table"),
    [
        (ws.outline, lambda file: {"seeds": file}, "outlines"),
        (ws.building_shadows, lambda file: {"footprints": file, "sun_azimuth": 150, "sun_elevation": 45}, "buildings"),
    ],
)
def test_through_seeds_and_footprints(town, file, tmp_path, method, options, table):
    ws.save(method(ws.open_scene(town.path)[:, :128, :160], **options(file)), tmp_path / "out")
    assert_kept(tmp_path / f"out/{table}.gpkg", table, file)


def test_through_a_row_that_the_viewer_adds(file):
    table = with_row(read_vectors(file, Grid((1, 1))).set_crs(None, allow_override=True), BOXES[0])
    assert table["name"].tolist()[:3] == FIELDS["name"] and table["parcel"][2] == LONG + 1


def test_a_dataframe_keeps_its_types():
    table = pd.DataFrame(FIELDS).assign(x=1.5, y=2.5)
    pd.testing.assert_frame_equal(pd.DataFrame(read_vectors(table, Grid((1, 1)))[list(table)]), table)


def test_text_that_looks_like_a_time_is_kept(tmp_path):
    own = {"opens": "12:30", "seen": "2020-05-14T10:00:00+02:00"}
    feature = {"type": "Feature", "properties": own, "geometry": {"type": "Point", "coordinates": [1, 2]}}
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    (tmp_path / "a.geojsonl").write_text(f"{json.dumps(feature)}\n\n" * 2)
    for path in tmp_path.iterdir():
        assert read_vectors(path, Grid((1, 1))).iloc[0][list(own)].to_dict() == own


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_a_workbooks_features_may_be_on_any_sheet(tmp_path, suffix):
    path, own = tmp_path / f"book.{suffix}", pd.DataFrame({"tract": FIELDS["tract"], "x": 5, "y": [1, 2, 3]})
    pyogrio.write_dataframe(pd.DataFrame({"note": ["none"], "count": [3]}), path, layer="summary")
    pyogrio.write_dataframe(own, path, layer="points", append=True)
    assert read_vectors(path, Grid((1, 1)))[list(own)].to_dict() == own.to_dict()
