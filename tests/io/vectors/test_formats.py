"""Every vector input goes one way, in whatever format it comes."""

import gzip
import json
import logging
import shutil
import warnings
import zipfile
from itertools import pairwise

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from rasterio.crs import CRS

import wholescene as ws
from helpers import NORTH, PIXEL, TRANSFORM, WEST, assert_refused
from wholescene.io.grid import Grid
from wholescene.io.vectors.bulk import lines_near
from wholescene.io.vectors.features import read_in_pixels
from wholescene.io.vectors.formats import is_vector

GRID = Grid((100, 100), TRANSFORM, CRS.from_epsg(32632))
SHAPES = [shapely.box(WEST + left, NORTH - 12, WEST + left + 9, NORTH - 3) for left in (3, 18, 9000)]
ROOFS = gpd.GeoDataFrame({"name": ["a", "b", "far"]}, geometry=SHAPES, crs=32632)
DEGREES = ROOFS.to_crs(4326)
WKT = DEGREES.geometry.to_wkt(rounding_precision=10)
GOOGLE = pd.DataFrame(
    {
        "latitude": 45.0,
        "longitude": 9.0,
        "area_in_meters": 81.0,
        "confidence": 0.8,
        "geometry": WKT,
        "full_plus_code": "8F",
    }
)
LINES = "\n".join(map(json.dumps, json.loads(DEGREES.to_json())["features"]))
CENTRES = (np.arange(100) + 0.5) * PIXEL
MAP = xr.Dataset(
    {"trees": (("y", "x"), np.ones((100, 100), bool))}, {"y": NORTH - CENTRES, "x": WEST + CENTRES}
).rio.write_crs(32632)


def overture(path):
    DEGREES.assign(sources=[[{"dataset": "OSM"}]] * 3, names=[{"primary": "x"}, None, None]).to_parquet(
        path, write_covering_bbox=True, row_group_size=1
    )


def parts(path):
    (path / "theme=buildings").mkdir(parents=True)
    for number in range(3):
        DEGREES[number : number + 1].to_parquet(path / f"theme=buildings/part-{number}.parquet")


def zipped_mapinfo(path):
    ROOFS.to_file(path.with_suffix(".tab"), driver="MapInfo File")
    with zipfile.ZipFile(path, "w") as archive:
        for ending in (".tab", ".dat", ".map", ".id"):
            archive.write(path.with_suffix(ending), f"roofs{ending}")


def zipped(inner):
    def write(path):
        (folder := path.parent / "download/data").mkdir(parents=True)
        DEGREES.to_file(folder / inner, driver="OpenFileGDB" if inner.endswith(".gdb") else None)
        (folder.parent / "readme.txt").write_text("Open data")
        shutil.make_archive(path.with_suffix(""), "zip", folder.parent)

    return write


def packed_geopackage(path):
    ROOFS.to_file(path.with_suffix(""))
    path.write_bytes(gzip.compress(path.with_suffix("").read_bytes()))


def packed_parts(path):
    path.mkdir()
    for number, line in enumerate(LINES.splitlines()):
        (path / f"part-{number}.csv.gz").write_bytes(gzip.compress(line.encode()))


EDGES = [shapely.MultiLineString(list(pairwise(shape.exterior.coords))) for shape in SHAPES]
WRITERS = {
    "exploded.dxf": lambda path: gpd.GeoSeries(shapely.get_parts(EDGES)).to_file(path, driver="DXF"),
    "edges.gpkg": lambda path: gpd.GeoSeries(EDGES, crs=32632).to_file(path),
    **{f"{kind}.zip": zipped(f"roofs.{kind}") for kind in ("gdb", "gpkg", "geojson")},
    "a.gpkg.gz": packed_geopackage,
    "a.dxf": lambda path: ROOFS.boundary.to_file(path, driver="DXF"),
    "lines.shp": lambda path: ROOFS.boundary.to_file(path),
    "a.tab": lambda path: ROOFS.to_file(path, driver="MapInfo File"),
    "a.mif": lambda path: ROOFS.to_file(path, driver="MapInfo File"),
    "mapinfo.zip": zipped_mapinfo,
    "a.sqlite": lambda path: ROOFS.to_file(path, driver="SQLite"),
    "a.jml": lambda path: ROOFS.to_file(path, driver="JML"),
    "no ending": lambda path: path.write_text(DEGREES.to_json()),
    "folder of a shapefile": lambda path: ROOFS.to_file(path, driver="ESRI Shapefile"),
    "portal.csv": lambda path: pd.DataFrame({"Geo Shape": shapely.to_geojson(DEGREES.geometry), "n": 1}).to_csv(
        path, sep=";", index=False
    ),
    "postgis.csv": lambda path: pd.DataFrame(
        {
            "g": shapely.to_wkb(
                shapely.set_srid(ROOFS.to_crs(3857).geometry.to_numpy(), 3857), hex=True, include_srid=True
            ),
            "n": 1,
        }
    ).to_csv(path, index=False),
    "ewkt.csv": lambda path: pd.DataFrame({"centre": "POINT (9 45)", "outline": "SRID=4326;" + WKT}).to_csv(
        path, index=False
    ),
    "degrees.csv": lambda path: pd.DataFrame({"WKT": WKT}).to_csv(path, index=False),
    "a.xlsx": lambda path: pd.DataFrame({"name": ROOFS.name, "wkt": WKT}).to_excel(path, index=False),
}
BULK = {
    "google.csv": lambda path: GOOGLE.to_csv(path, index=False),
    "google.csv.gz": lambda path: GOOGLE.to_csv(path, index=False, header=False),
    "microsoft.csv.gz": lambda path: path.write_bytes(gzip.compress(LINES.encode())),
    "microsoft.geojsonl": lambda path: path.write_text(LINES),
    "overture.parquet": overture,
    "native.parquet": lambda path: ROOFS.to_parquet(path, geometry_encoding="geoarrow"),
    "parts": parts,
    "packed parts": packed_parts,
    "cadastre.fgb": lambda path: ROOFS.iloc[[0, 1] + [2] * 20_001].to_file(path),
}


@pytest.mark.parametrize("name", WRITERS | BULK)
def test_the_same_polygons_come_from_every_format(tmp_path, name):
    with warnings.catch_warnings(action="ignore"):
        (WRITERS | BULK)[name](tmp_path / name)
    with warnings.catch_warnings(action="error"):
        assert is_vector(tmp_path / name)
        features, shapes = read_in_pixels(tmp_path / name, GRID, "", areas=True, only_near=True)
    assert len(shapes) == (2 if name in BULK else 3)
    np.testing.assert_allclose(
        sorted(shapely.bounds(shapes).tolist())[:2], [[10, 10, 40, 40], [60, 10, 90, 40]], atol=0.3
    )
    assert (shapely.get_dimensions(shapes) == 2).all()
    features.set_crs(4326, allow_override=True).to_file(tmp_path / "again.gpkg")


@pytest.mark.parametrize("name", BULK)
def test_a_file_for_another_place_says_where_it_is(tmp_path, name):
    BULK[name](tmp_path / name)
    with pytest.raises(ws.InputError, match="lies outside the scene: it spans"):
        read_in_pixels(tmp_path / name, Grid((100, 100), TRANSFORM, CRS.from_epsg(32633)), "", only_near=True)


@pytest.mark.parametrize(
    ("option", "name", "words"),
    [
        ("--aoi", "plan.dwg", "DXF"),
        ("--aoi", "map.qgz", "GeoPackage"),
        (None, "a.ecw", "ECW"),
        (None, "a.sid", "MrSID"),
        (None, "a.xyz2", "gdal_translate"),
        (None, "a.shp", "no raster"),
    ],
)
def test_a_format_that_cannot_be_read_is_named_with_the_way_to_convert_it(cli, town, tmp_path, option, name, words):
    (tmp_path / name).write_bytes(b"e\x02\x01" * 99)
    result = cli("info", *([town.path, option] if option else []), tmp_path / name)
    assert_refused(result, words)
    assert "damaged" not in result.err


@pytest.mark.parametrize(("last", "count"), [("Total,{},{}", 2), ("Sum,,", 2), (f"Total,{WEST},{NORTH}", 3)])
def test_rows_of_units_and_totals_are_no_points(tmp_path, last, count):
    rows = ["name,x,y", ",m,m", f"a,{WEST + 3},{NORTH - 3}", f"b,{WEST + 9},{NORTH - 9}"]
    (tmp_path / "seeds.csv").write_text("\n".join([*rows, last.format(2 * WEST + 12, 2 * NORTH - 12)]))
    assert len(read_in_pixels(tmp_path / "seeds.csv", GRID, "")[1]) == count


def test_a_geometry_that_was_cut_short_is_named(tmp_path, caplog):
    pd.DataFrame({"name": ["a", "b"], "wkt": [WKT[0], WKT[1][:50]]}).to_csv(tmp_path / "a.csv", index=False)
    logging.getLogger("wholescene").propagate = True
    read_in_pixels(tmp_path / "a.csv", GRID, "")
    assert "1 of the geometries" in caplog.text


def test_lines_beside_polygons_are_no_area():
    mixed = shapely.GeometryCollection([SHAPES[0], shapely.LineString([(WEST, NORTH - 20), (WEST + 29, NORTH - 20)])])
    features = gpd.GeoDataFrame({"name": [None, "b"]}, geometry=[mixed, SHAPES[1]], crs=32632)
    table = ws.districts(MAP, features)
    assert table.district.tolist() == ["1", "b"]
    np.testing.assert_allclose(table.area_m2, 81)
    assert ws.open_scene(MAP.trees.astype("uint8"), aoi=features[:1]).shape == (1, 30, 30)


def test_rows_of_units_and_totals_are_no_districts(tmp_path, caplog):
    rows = pd.DataFrame(
        {"name": ["(text)", "a", "b", "Total"], "WKT": ["-", *WKT[:2], ""], "people": ["persons", 1, 2, 3]}
    )
    rows.to_csv(tmp_path / "wards.csv", index=False)
    logging.getLogger("wholescene").propagate = True
    table = ws.districts(MAP, tmp_path / "wards.csv")
    assert table.district.tolist() == ["a", "b"] and "no districts: (text), Total" in caplog.text
    np.testing.assert_allclose(table.area_m2, 81)


@pytest.mark.parametrize(
    ("districts", "words"),
    [
        (ROOFS.centroid, "no polygons"),
        (ROOFS.set_crs(32633, allow_override=True), "CRS is the true one"),
        (gpd.GeoSeries(DEGREES.geometry.transform(lambda xy: xy[:, ::-1]).to_numpy()), "swapped"),
        (gpd.GeoSeries(ROOFS.to_crs(3857).geometry.to_numpy()), "has no CRS"),
    ],
)
def test_districts_get_the_checks_of_seeds(districts, words):
    with pytest.raises(ws.InputError, match=words):
        ws.districts(MAP, districts)


@pytest.mark.parametrize("note", ["plot (1 2)", "v (1.2.3 4)", "[7, 8]", "POINT 1,12"])
@pytest.mark.parametrize("case", [str.upper, str.title])
def test_numbers_in_another_field_do_not_place_a_row(tmp_path, note, case):
    shapes = shapely.to_wkt(shapely.points([(WEST + 5, NORTH - 5), (WEST + 9, NORTH - 9), (WEST + 9e4, NORTH)]))
    pd.DataFrame({"note": [note, "near", "far"], "wkt": list(map(case, shapes))}).to_csv(
        tmp_path / "rows.csv.gz", index=False
    )
    assert read_in_pixels(tmp_path / "rows.csv.gz", GRID, "", only_near=True)[0].note.tolist() == [note, "near"]
    assert b"far" not in lines_near(str(tmp_path / "rows.csv.gz"), GRID)[0]
