"""Vectors as a GIS leaves them."""

import zipfile

import geopandas as gpd
import pytest
import shapely

import wholescene as ws
from wholescene.io.grid import Grid
from wholescene.io.vectors.reading import read_vectors


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1256", ["ونک", "تجريش", "سعادت آباد"]),
        ("cp1251", ["Арбат", "Хамовники", "Чертаново Южное"]),
        ("cp1252", ["Neukölln", "Orléans", "Åre"]),
        ("utf-8", ["ونک", "Orléans", "x"]),
    ],
)
def test_a_shapefile_without_a_code_page_keeps_its_text(tmp_path, caplog, encoding, names, zipped):
    path = tmp_path / "wards.shp"
    gpd.GeoDataFrame({"name": names}, geometry=[shapely.Point(1, 1)] * 3, crs=32632).to_file(path, encoding=encoding)
    path.with_suffix(".cpg").unlink()
    if zipped:
        parts, path = list(tmp_path.iterdir()), tmp_path / "wards.zip"
        with zipfile.ZipFile(path, "w") as archive:
            for part in parts:
                archive.write(part, part.name)
    assert read_vectors(path, Grid((1, 1)))["name"].tolist() == names
    assert encoding == "utf-8" or f"Windows-{encoding[2:]}" in caplog.text


def test_dissolved_clicks_are_an_object_each_unless_grouped(town):
    strokes = town.plan.strokes().iloc[::2]
    dissolved = gpd.GeoDataFrame({"kind": ["roof"]}, geometry=[strokes.centroid.union_all()], crs=strokes.crs)
    result = ws.outline(town.plan.scene(), dissolved)
    assert ws.table(result, "outlines").kind.tolist() == ["roof"] * len(strokes)
    assert "far apart" in " ".join(result.attrs["notes"])
    assert len(ws.table(ws.outline(town.plan.scene(), dissolved, group_by="kind"), "outlines")) == 1
