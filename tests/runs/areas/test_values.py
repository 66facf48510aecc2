"""Districts over rasters of values, and districts made of lines and points."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.features
import rioxarray
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

import wholescene as ws
from helpers import NORTH, PIXEL, TRANSFORM, WEST, assert_refused, raster_of, write_raster
from wholescene.chunked.statistics.zonal import count_in_polygons

SHAPE = (700, 2300)
HEIGHTS = np.random.default_rng(0).gamma(2, 3, SHAPE).astype("float32") + 1000
HEIGHTS[100:150, 1000:2200] = -9999
FIGURES = ["mean", "std", "min", "max", "p10", "p25", "median", "p75", "p90"]


def placed(shapes):
    shapes = shapely.transform(np.array(shapes, object), lambda xy: xy * [PIXEL, -PIXEL] + [WEST, NORTH])
    return gpd.GeoDataFrame({"name": [f"d{number}" for number in range(len(shapes))]}, geometry=shapes, crs=32632)


DISTRICTS = placed(
    [
        shapely.Point(2040, 120).buffer(90),
        shapely.Point(1500, 300).buffer(900).difference(shapely.Point(1500, 300).buffer(100)),
        shapely.box(-50, -50, 2400, 800),
        shapely.box(1100, 110, 1150, 140),
        shapely.box(5.2, 5.2, 5.9, 5.9),
        shapely.MultiPolygon([shapely.box(10, 10, 30, 30), shapely.box(2250, 650, 2350, 750)]),
    ]
)


def expected(values, districts=DISTRICTS, transform=TRANSFORM):
    rows = []
    for shape in districts.geometry:
        inside = values[rasterio.features.geometry_mask([shape], values.shape, transform, invert=True)].astype(float)
        own = inside[inside > -9999] if (inside > -9999).any() else np.array([np.nan])
        rows.append([own.mean(), own.std(), own.min(), own.max(), *np.quantile(own, [0.1, 0.25, 0.5, 0.75, 0.9])])
    return rows


@pytest.fixture(scope="module")
def heights(tmp_path_factory):
    return write_raster(tmp_path_factory.mktemp("values") / "heights.tif", HEIGHTS, nodata=-9999, tiled=True)


@pytest.mark.parametrize("chunks", ["path", None, 333, {"y": 90, "x": 1700}])
def test_statistics_are_numpys_under_gdals_pixels(heights, chunks):
    table = ws.districts(heights if chunks == "path" else rioxarray.open_rasterio(heights, chunks=chunks), DISTRICTS)
    np.testing.assert_allclose(table[FIGURES], expected(HEIGHTS), rtol=1e-9, atol=1e-9)
    assert table.poorly_covered[3] and table.mapped_m2[2] == pytest.approx((HEIGHTS > 0).sum() * PIXEL**2)


@given(st.integers(0, 10_000))
def test_a_polygon_holds_the_pixels_that_gdal_burns(seed):
    random = np.random.default_rng(seed)
    shapes = [
        shapely.make_valid(shapely.Polygon(random.uniform(-10, 70, (9, 2))), method="structure") for _ in range(4)
    ]
    classes = random.integers(0, 3, (50, 60)).astype("uint8")
    burnt = [rasterio.features.geometry_mask([each], (50, 60), Affine.identity(), invert=True) for each in shapes]
    found = count_in_polygons([raster_of(classes, 17)], np.array(shapes, object), 3)[:, 0]
    np.testing.assert_array_equal(found, [np.bincount(classes[each], minlength=3) for each in burnt])


def test_a_border_through_the_pixels_centres_counts_each_once():
    quarters = [shapely.box(x, y, x + 10, y + 10) for x in (-4.5, 5.5) for y in (-4.5, 5.5)]
    assert count_in_polygons([raster_of(np.zeros((12, 12), "uint8"))], np.array(quarters), 1).sum() == 144


def test_whole_numbers_are_values_if_they_are_many_scaled_or_said_to_be(tmp_path):
    for name, stored in (("few", HEIGHTS - 1000), ("many", (HEIGHTS - 1000) * 100), ("scaled", HEIGHTS - 1000)):
        path = write_raster(tmp_path / f"{name}.tif", stored := stored.clip(-9999).astype("int16"), nodata=-9999)
        if name == "scaled":
            with rasterio.open(path, "r+") as file:
                file.scales, stored = [0.5], np.where(stored < 0, stored, stored / 2)
        assert ("mean" in ws.districts(path, DISTRICTS)) == (name != "few")
        np.testing.assert_allclose(ws.districts(path, DISTRICTS, values=True)[FIGURES], expected(stored), atol=1e-9)


def test_each_band_has_its_rows_and_the_quantiles_can_be_chosen(town):
    table = ws.districts(town.path, DISTRICTS[2:3], quantiles=[0.025])
    assert table["class"].tolist() == [f"town {band}" for band in ("red", "green", "blue", "nir")]
    np.testing.assert_allclose(table["p2.5"], np.quantile(town.pixels, 0.025, axis=(1, 2)))
    assert "median" not in ws.districts(ws.ndvi(town.path), DISTRICTS, quantiles=[])


def test_a_methods_scores_are_described_only_when_asked_for_and_across_a_jobs_tiles(town, tmp_path):
    for index in range(2):
        place = Affine(PIXEL, 0, WEST + 120 * PIXEL * index, 0, -PIXEL, NORTH)
        write_raster(tmp_path / f"{index}.tif", town.pixels[:3, :150, 120 * index : 120 * index + 150], transform=place)
    ws.run({"input": str(tmp_path / "*.tif"), "output": str(tmp_path / "job"), "steps": ["cover"]})
    districts = placed([shapely.box(20, 20, 250, 100), shapely.box(5, 5, 40, 40)])
    assert "mean" not in ws.districts(tmp_path / "job", districts)
    table = ws.districts(tmp_path / "job", districts, values=True).query("`class` == 'shadow_score'")
    left, right = (rioxarray.open_rasterio(tmp_path / f"job/{index}/cover/shadow_score.tif")[0] for index in range(2))
    np.testing.assert_allclose(table[FIGURES], expected(np.hstack([left[:, :120], right]), districts), atol=1e-9)


@pytest.mark.parametrize("crs", [32632, 4326, 3857])
def test_a_buffer_makes_districts_of_points_and_streets_in_any_crs(heights, crs):
    ring = shapely.LineString([(300, 300), (600, 300), (600, 600), (300, 600), (300, 300)])
    features = placed([shapely.Point(200, 400), ring])
    table = ws.districts(rioxarray.open_rasterio(heights).rio.reproject(crs), features.to_crs(4326), buffer=6)
    areas = features.buffer(6).area
    np.testing.assert_allclose(table.mapped_m2, areas, rtol=0.02)
    np.testing.assert_allclose(table.to_crs(32632).area, areas, rtol=0.01)


def test_the_command_writes_values_and_a_changed_buffer_needs_overwrite(cli, heights, tmp_path):
    placed([shapely.Point(200, 400), shapely.Point(900, 400)]).to_file(points := tmp_path / "trees.gpkg")
    command = "districts", heights, "--districts", points, "-o", tmp_path / "out"
    assert_refused(cli(*command), "--buffer")
    assert_refused(cli(*command, "--buffer", 5, "--quantiles", "a,b"), "Quantiles")
    assert "heights" in cli(*command, "--buffer", 30).out
    table = pd.read_csv(tmp_path / "out/districts.csv")
    buffered = gpd.read_file(points).buffer(30)
    np.testing.assert_allclose(table[FIGURES], expected(HEIGHTS, buffered), rtol=1e-6)
    assert "heights_median" in gpd.read_file(tmp_path / "out/districts.gpkg", layer="by_district")
    assert "Heights, mean" in (tmp_path / "out/report.html").read_text()
    assert_refused(cli(*command, "--buffer", 5), "--overwrite")


def test_a_run_and_a_job_take_a_buffer(cli, town, tmp_path):
    placed([shapely.Point(200, 200)]).to_file(points := tmp_path / "trees.gpkg")
    assert cli("cover", town.path, "-o", tmp_path / "run", "--districts", points, "--buffer", 10).status == 0
    job = {"input": str(town.path), "output": str(tmp_path / "job"), "steps": ["cover"], "districts": str(points)}
    for metres in (20, 10):
        ws.run(job | {"buffer": metres})
    run, job = (pd.read_csv(tmp_path / name / "districts.csv") for name in ("run", "job"))
    assert run.area_m2.equals(job.area_m2) and run.mapped_m2[0] == pytest.approx(314, rel=0.01)
