import json
import os
import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from hypothesis import given
from rasterio.features import geometry_mask

import wholescene as ws
from helpers import NORTH, PIXEL, TRANSFORM, WEST, assert_refused, chunkings, read_raster, write_raster
from wholescene.runs.areas.dates import date_by_pattern, find_epochs

ROLES = ["red", "green", "blue", "nir"]
SIDE = 160


def boxes(*spans, **fields):
    shapes = [shapely.box(WEST + left, NORTH - 48, WEST + right, NORTH) for left, right in spans]
    return gpd.GeoDataFrame(fields, geometry=shapes, crs=32632)


def sheet(town, path, left, width=SIDE, top=0, **options):
    path.parent.mkdir(exist_ok=True, parents=True)
    pixels, transform = town.pixels[:, top : top + SIDE, left : left + width], TRANSFORM * Affine.translation(left, 0)
    return write_raster(path, pixels, names=ROLES, transform=transform, **options)


@pytest.fixture
def job(tmp_path):
    boxes((0, 90), name=["Town"]).to_file(tmp_path / "wards.gpkg")
    places = {"input": tmp_path / "tiles", "output": tmp_path / "out", "districts": tmp_path / "wards.gpkg"}
    return places | {"steps": ["cover"]}


def green(folder):
    table = pd.read_csv(folder / "districts.csv", dtype={"date": str})
    return table[table["class"] == "vegetation"]


@pytest.fixture(scope="module")
def mapped(town):
    return ws.cover(ws.open_scene(town.path)[:, :SIDE, :200]).compute()


@given(chunkings((SIDE, 200)))
def test_sums_are_those_of_rasterio_for_every_chunking(mapped, chunks):
    shapes = [shapely.Point(WEST + x, NORTH - 20).buffer(17, 400) for x in (10, 30, 58)]
    polygons = gpd.GeoSeries(shapes, crs=32632)
    table = ws.districts(mapped.chunk(dict(zip("yx", chunks, strict=True))), polygons).query("`class` == 'trees'")
    inside = [geometry_mask([shape], (SIDE, 200), TRANSFORM, invert=True) for shape in shapes]
    np.testing.assert_allclose(table.area_m2, [mapped.trees.values[each].sum() * PIXEL**2 for each in inside])
    np.testing.assert_allclose(table.coverage, [each.sum() * PIXEL**2 / shapes[0].area for each in inside], atol=1e-3)
    assert table.poorly_covered.tolist() == [True, False, True]


def test_the_command_the_option_and_the_function_agree_and_keep_the_users_fields(cli, town, tmp_path):
    scene, wards = sheet(town, tmp_path / "a.tif", 0), tmp_path / "wards.gpkg"
    boxes((0, 20), (20, 96), (900, 950), name=list("abc"), people=[3, 4, 5], Share=list("xyz")).to_crs(4326).to_file(
        wards
    )
    assert "of 2 of the 3 districts (b, c)" in cli("cover", scene, "--districts", wards, "-o", tmp_path / "run").err
    assert cli("districts", tmp_path / "run", "--districts", wards, "-o", tmp_path / "sums").status == 0
    table = pd.read_csv(tmp_path / "sums/districts.csv")
    pd.testing.assert_frame_equal(table, pd.read_csv(tmp_path / "run/districts.csv"))
    np.testing.assert_allclose(table.share, ws.districts(ws.cover(scene), wards).share)
    assert list(table)[:6] == ["district", "step", "class", "area_m2", "mapped_m2", "share"]
    wide = gpd.read_file(tmp_path / "sums/districts.gpkg", layer="by_district")
    assert (wide.people.tolist(), wide.poorly_covered.tolist()) == ([3, 4, 5], [False, True, True])
    np.testing.assert_allclose(wide.district_m2, [960, 76 * 48, 2400], rtol=1e-4)
    np.testing.assert_allclose(wide.vegetation_share[:2], green(tmp_path / "sums").share)
    assert table.own_Share.unique().tolist() == list("xyz")
    assert_refused(
        cli("districts", tmp_path / "run", "--districts", wards, "-o", tmp_path / "run", "--overwrite"), "maps"
    )
    opened = xr.open_zarr(tmp_path / "run/result.zarr", decode_coords="all")
    np.testing.assert_allclose(np.sort(ws.districts(opened, wards).share), np.sort(table.share))


def test_districts_that_miss_the_scene_are_refused_before_any_work(cli, town, job, tmp_path):
    boxes((5000, 5100)).to_file(tmp_path / "wards.gpkg")
    scene = sheet(town, tmp_path / "tiles/a.tif", 0)
    assert_refused(cli("cover", scene, "--districts", job["districts"], "-o", job["output"]), "lies outside")
    with pytest.raises(ws.InputError, match="lies outside"):
        ws.run(job)
    assert not job["output"].exists()


def test_overlapping_sheets_count_once_and_as_their_mosaic_shows_them(cli, town, job, tmp_path):
    sheet(town, tmp_path / "tiles/a.tif", 0)
    # The later sheet has a collar, where the earlier one must count.
    with rasterio.open(sheet(town, tmp_path / "tiles/b.tif", 100, 200, nodata=0), "r+") as file:
        file.write(np.zeros((4, 80, 30), "uint8"), window=((0, 80), (0, 30)))
    record = ws.run(job)
    mosaic = read_raster(tmp_path / "out/mosaics/cover/vegetation.vrt")
    assert mosaic.shape == (SIDE, 300) and mosaic.max() == 1
    (row,) = green(tmp_path / "out").itertuples()
    assert (row.mapped_m2, row.area_m2) == pytest.approx((90 * 48, mosaic.sum() * PIXEL**2))
    assert record["areas"][0]["areas"]["vegetation"]["area_m2"] == pytest.approx(row.area_m2)
    os.rename(tmp_path / "out", tmp_path / "moved")
    reference = write_raster(tmp_path / "truth.tif", mosaic)
    assert (
        cli("evaluate", tmp_path / "moved", "--reference", reference, "--layer", "vegetation", "--json").json()["f"]
        == 1
    )
    assert_refused(cli("evaluate", tmp_path / "moved", "--reference", reference), "--layer", "trees")
    np.testing.assert_array_equal(
        ws.plot(tmp_path / "moved", "vegetation").axes[0].images[1].get_array()[..., 3] > 0, mosaic
    )


def test_a_sheet_in_another_crs_joins_the_sums_and_the_mosaic(town, job, tmp_path):
    sheet(town, tmp_path / "tiles/a.tif", 0)
    other = ws.open_scene(sheet(town, tmp_path / "b.tif", 120, 180)).rio.write_nodata(0).rio.reproject(32631)
    write_raster(
        tmp_path / "tiles/b.tif", other.values, ROLES, crs="EPSG:32631", transform=other.rio.transform(), nodata=0
    )
    ws.run(job)
    (row,) = green(tmp_path / "out").itertuples()
    with rasterio.open(tmp_path / "out/mosaics/cover/vegetation.vrt") as file:
        assert np.sum(file.read(1) == 1) * file.res[0] ** 2 == pytest.approx(row.area_m2, rel=0.02)
    assert row.coverage == pytest.approx(1, abs=0.01)


def test_dates_are_never_added_together(town, job, tmp_path):
    for year, top in ((2018, 0), (2020, 200)):
        for name, left in (("a", 0), ("b", 140)):
            sheet(town, tmp_path / f"tiles/{year}/{name}.tif", left, top=top)
    record = ws.run(job := job | {"input": str(tmp_path / "tiles/**/*.tif")})
    table = green(tmp_path / "out")
    assert table.date.tolist() == ["2018", "2020"] == [each["date"] for each in record["areas"]]
    np.testing.assert_allclose(table.mapped_m2, 90 * 48)
    assert "trees_share_2020" in gpd.read_file(tmp_path / "out/districts.gpkg", layer="by_district")
    with pytest.raises(ws.InputError, match="--date: 2018, 2020"):
        ws.sample(tmp_path / "out", "trees")
    points = ws.sample(tmp_path / "out", "trees", date="2020").assign(reference=0)
    assert ws.estimate(tmp_path / "out", points)["date"] == "2020"
    assert ws.run(job | {"period": "any"})["done"] == [] and len(green(tmp_path / "out")) == 1


def test_a_date_in_the_tags_parts_neighbours_unless_the_period_joins_them(town, job, tmp_path):
    for name, left, day in (("a", 0, "2021-06-01"), ("b", 160, "2021-06-03")):
        sheet(town, tmp_path / f"tiles/{name}.tif", left, tags={"ACQUISITION_DATE": day})
    assert "period" in ws.run(job)["notes"][0]
    assert green(tmp_path / "out").poorly_covered.tolist() == [True, True]
    ws.run(job | {"period": "year"})
    assert green(tmp_path / "out").date.tolist() == ["2021"]


@pytest.mark.parametrize(
    ("files", "lefts", "labels"),
    [
        (["t_0_0", "t_0_2000", "t_0_4000"], [0, 1, 2], ["", "", ""]),
        (["2004_6400", "2005_6400"], [0, 1], ["", ""]),
        ([f"sheet{number}" for number in range(2001, 2006)], range(5), [""] * 5),
        (["sheet_2001", "sheet_2002", "sheet_2003"], range(3), [""] * 3),
        (["2000/5334", "2002/5334"], [0, 1], ["", ""]),
        (["ortho_2018", "ortho_2024"], [0, 0.5], ["2018", "2024"]),
        (["2018/dop_4468_5334", "2019/dop_691_5334"], [0, 3], ["2018", "2019"]),
        (["2018/dop_4468_5334", "2024/dop_691_5334"], [0, 0.6], ["2018", "2024"]),
        (["2023/d_2004_533", "2024/d_691_533", "2024/d_692_533"], [0.5, 0, 1], ["2023", "2024", "2024"]),
        (["d_446_533_2023", "d_691_533_2024", "d_692_533_2024"], [0.5, 0, 1], ["2023", "2024", "2024"]),
        (["old/a", "new/b", "new/c"], [0.5, 0, 1], ["old", "new", "new"]),
        (["west_2018", "east_2020"], [0, 1], ["2018", "2020"]),
        (["dop_356_5645_2019", "dop_356_5645_2021", "dop_357_5645_2021"], [0, 0, 1], ["2019", "2021", "2021"]),
        (["m_3411701_060_20200514", "m_3411702_060_20200514"], [0, 0.1], ["2020-05-14"] * 2),
        (["old/a", "old/b", "new/a"], [0, 1, 0], ["old", "old", "new"]),
        (["spring", "autumn"], [0, 0.1], ["spring", "autumn"]),
        (["project2024/a", "project2024/b"], [0, 0.6], ["", ""]),
    ],
)
def test_names_date_scenes_only_where_that_is_plain(files, lefts, labels):
    outlines = np.array([shapely.box(left, 0, left + 1, 1) for left in lefts])
    epochs = find_epochs(files, [f"/data/{each}.tif" for each in files], [None] * len(files), outlines, "day")
    assert [each.label for each in epochs] == labels


def test_a_nightly_job_keeps_each_earlier_table_and_maps_nothing_for_new_districts(town, job, tmp_path):
    sheet(town, tmp_path / "tiles/a.tif", 0)
    ws.run(job)
    first, history = (tmp_path / "out/districts.csv").read_bytes(), tmp_path / "out/history"
    os.utime(tmp_path / "out/districts.csv", (1e9, 1e9))
    ws.run(job)
    assert not history.exists()
    sheet(town, tmp_path / "tiles/a.tif", 0, top=200)
    ws.run(job)
    assert (history / "districts_2001-09-09T014640Z.csv").read_bytes() == first
    boxes((0, 10), name=["Corner"]).to_file(tmp_path / "wards.gpkg")
    assert ws.run(job)["done"] == [] and green(tmp_path / "out").district.tolist() == ["Corner"]
    assert len(list(history.iterdir())) == 2
    (tmp_path / "out/districts.csv").unlink()
    assert json.dumps(ws.run(job)) and len(green(tmp_path / "out")) == 1


def test_figures_from_a_job_say_that_a_failed_scene_keeps_its_earlier_result(cli, town, job, tmp_path):
    sheet(town, tmp_path / "tiles/a.tif", 0)
    sheet(town, tmp_path / "tiles/b.tif", 200)
    ws.run(job)
    (tmp_path / "tiles/b.tif").write_bytes(b"damaged")
    assert ws.run(job)["failed"]
    done = cli("districts", tmp_path / "out", "--districts", tmp_path / "wards.gpkg", "-o", tmp_path / "sums")
    assert "hold their earlier results" in done.err


@pytest.mark.parametrize(
    ("pattern", "path", "date"),
    [
        ("_%d%m%y.", "/2020/dop_2001_140518.tif", "2018-05-14"),
        ("%Y/", "/2020/2018/dop_2001.tif", "2018"),
        ("flight_*_%Y-%m", "/a/flight_north_2018-05.tif", "2018-05"),
        ("A%Y%j", "/a/MOD.A2020060.tif", "2020-02-29"),
        ("%Y%m%d", "/a/20181345.tif", ""),
        ("ortho_*_%Y", "/a/ortho_a_2018_5334.tif", "2018"),
        ("_%y.", "/a/photo_55.tif", "1955"),
    ],
)
def test_a_pattern_states_where_a_path_has_its_date(pattern, path, date):
    assert date_by_pattern(pattern, path) == date


def test_a_job_and_its_items_take_their_dates_from_the_pattern_or_the_folders(town, job, tmp_path):
    for name, left in (("2018/s_14", 0), ("2024/s_16", 0)):
        sheet(town, tmp_path / f"tiles/{name}.tif", left, width=64)
    job["input"] = tmp_path / "tiles/*/*.tif"
    for pattern, years in ((None, ["2018", "2024"]), ("s_%y", ["2014", "2016"])):
        ws.run(job | {"date_pattern": pattern, "fit": "each", "output": (out := tmp_path / "out")})
        assert green(out).date.tolist() == years
        items = (json.loads(each.read_text()) for each in sorted(out.glob("20*/item.json")))
        assert [item["properties"]["datetime"][:4] for item in items] == years
    for pattern, words in (("x_%Y", "finds no date"), ("%m", "needs %Y")):
        with pytest.raises(ws.InputError, match=words):
            ws.run(job | {"date_pattern": pattern})


def test_own_classes_may_be_named_like_a_change(cli, tmp_path):
    write_raster(tmp_path / "map.tif", np.tile(np.repeat(np.uint8([1, 2, 3, 3]), 40), (SIDE, 1)))
    boxes((0, SIDE * PIXEL), name=["Town"]).to_file(tmp_path / "wards.gpkg")
    options = ["--districts", tmp_path / "wards.gpkg", "--classes", "1=forest_loss,2=road_network,3=shade_net"]
    done = cli("districts", tmp_path / "map.tif", *options, "-o", tmp_path / "out")
    assert done.status == 0, done.err
    assert done.out.splitlines()[1].split() == ["Town", "25.0", "%", "25.0", "%", "50.0", "%"]
    page = (tmp_path / "out/report.html").read_text()
    assert all(f"{title}, % of the mapped ground" in page for title in ("Forest loss", "Road network", "Shade net"))


def test_the_report_frames_the_mapped_districts_and_keeps_a_legends_order(cli, tmp_path):
    write_raster(tmp_path / "map.tif", np.tile(np.repeat(np.uint8([1, 2]), 80), (SIDE, 1)))
    pages = []
    for spans in ([(0, 48)], [(0, 48), (80_000, 80_100)]):
        boxes(*spans).to_file(tmp_path / "wards.gpkg")
        options = "--districts", tmp_path / "wards.gpkg", "--classes", "1=sealed,2=vegetation", "--overwrite"
        assert cli("districts", tmp_path / "map.tif", *options, "-o", tmp_path / "out").status == 0
        pages.append((tmp_path / "out/report.html").read_text())
    alone, beside_far = (re.findall(r' d="(M[^"]+z)"', page) for page in pages)
    assert alone == beside_far != []
    assert pages[0].index("Sealed, %") < pages[0].index("Vegetation, %")
