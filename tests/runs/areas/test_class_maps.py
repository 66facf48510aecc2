"""A class map is a result like any other, whoever made it."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely
from affine import Affine
from scipy import ndimage
from sklearn import metrics

import wholescene as ws
from helpers import NORTH, PIXEL, TRANSFORM, WEST, assert_refused, read_raster, write_raster

CODES = np.array([0, 10, 2110], "uint16")
NAMED = "0=sea,10=wood,2110=field"


def patchwork(seed):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(3, 200, 200)), (0, 9, 9))


TRUTH = CODES[patchwork(0).argmax(axis=0)]
MAPPED = CODES[(patchwork(0) + 0.4 * patchwork(1) + [[[0.01]], [[0]], [[0]]]).argmax(axis=0)]
MAPPED[:20, :20] = 9999
HALVES = gpd.GeoDataFrame(
    {"name": ["west", "east"]},
    geometry=[shapely.box(WEST + left, NORTH - 60, WEST + left + 30, NORTH) for left in (0, 30)],
    crs=32632,
)


@pytest.fixture
def raster(tmp_path):
    return write_raster(tmp_path / "map.tif", MAPPED, nodata=9999)


@pytest.fixture
def named(raster):
    """With the attribute table that a GIS would write."""
    columns = "".join(
        f'<FieldDefn index="{at}"><Name>{name}</Name><Type>{kind}</Type><Usage>0</Usage></FieldDefn>'
        for at, (name, kind) in enumerate([("VALUE", 0), ("COUNT", 0), ("COVER", 2)])
    )
    rows = "".join(
        f'<Row index="{at}"><F>{code}</F><F>1</F><F>{name}</F></Row>'
        for at, (code, name) in enumerate(each.split("=") for each in NAMED.split(","))
    )
    table = f"<GDALRasterAttributeTable>{columns}{rows}</GDALRasterAttributeTable>"
    raster.with_suffix(".tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{table}</PAMRasterBand></PAMDataset>'
    )
    return raster


def test_districts_count_any_raster(cli, raster, tmp_path):
    HALVES.to_file(tmp_path / "wards.gpkg")
    assert (
        cli(
            "districts", raster, "--districts", tmp_path / "wards.gpkg", "--classes", NAMED, "-o", tmp_path / "d"
        ).status
        == 0
    )
    table = pd.read_csv(tmp_path / "d/districts.csv").set_index(["district", "class"])
    for district, part in (("west", MAPPED[:, :100]), ("east", MAPPED[:, 100:])):
        for code, name in zip(CODES, ("sea", "wood", "field"), strict=True):
            assert table.area_m2[district, name] == pytest.approx(np.sum(part == code) * PIXEL**2)
            assert table.share[district, name] == pytest.approx(np.sum(part == code) / np.sum(part != 9999))
    for masked in (False, True):
        opened = ws.districts(rioxarray.open_rasterio(raster, masked=masked), HALVES, classes=NAMED)
        assert opened.area_m2.tolist() == pytest.approx(table.area_m2.tolist())


def test_a_files_own_names_are_read_and_classes_merge(named):
    table = ws.districts(named, HALVES, classes="wood=land,2110=land,sea=-")
    assert table["class"].tolist() == ["land"] * 2 and table.share.tolist() == [1, 1]


def test_imagery_is_no_class_map(cli, town, tmp_path):
    HALVES.to_file(tmp_path / "wards.gpkg")
    command = "districts", town.path, "--districts", tmp_path / "wards.gpkg", "-o", tmp_path / "d"
    assert_refused(cli(*command, "--classes", "1=roof"), "4 bands")


def test_the_confusion_matrix_is_that_of_scikit_learn(cli, raster, tmp_path):
    reference, valid = write_raster(tmp_path / "truth.tif", TRUTH), MAPPED != 9999
    scores = cli("evaluate", raster, "--reference", reference, "--json").json()
    assert scores["confusion"] == metrics.confusion_matrix(TRUTH[valid], MAPPED[valid]).tolist()
    assert "reference pixels" in cli("evaluate", raster, "--reference", reference).out


def test_a_reference_matches_by_name_and_says_what_the_map_lacks(named):
    points = shapely.points(
        [(WEST + PIXEL * (x + 0.5), NORTH - PIXEL * (y + 0.5)) for y, x in np.argwhere(MAPPED == 10)[:4]]
    )
    reference = gpd.GeoDataFrame({"found": ["Wood", "forest", "field", "quarry"]}, geometry=points, crs=32632)
    scores = ws.evaluate(named, reference, field="found", classes="forest=wood")
    assert scores["overall_accuracy"] == 0.5 and "no class for quarry" in scores["notes"][0]
    with pytest.raises(ws.InputError, match="which is which"):
        ws.evaluate(named, reference.assign(found=list("abcd")), field="found")


def answered(points, names=None):
    rows, columns = ((NORTH - points.y) / PIXEL).astype(int), ((points.x - WEST) / PIXEL).astype(int)
    return points.assign(reference=[(names or {}).get(code, code) for code in TRUTH[rows, columns]])


def test_estimates_of_every_class_hold_the_truth(named):
    true = {
        name: np.mean(TRUTH[MAPPED != 9999] == code) for code, name in zip(CODES, ("sea", "wood", "field"), strict=True)
    }
    found = [ws.estimate(named, answered(ws.sample(named, points=200, seed=seed), {10: "Wood"})) for seed in range(12)]
    held = [
        own["share_low"] <= true[name] <= own["share_high"] for each in found for name, own in each["classes"].items()
    ]
    assert np.mean(held) > 0.85
    assert np.mean([each["classes"]["sea"]["share"] for each in found]) == pytest.approx(true["sea"], abs=0.015)
    assert found[0]["classes"]["sea"]["map_share"] > true["sea"] + 0.03
    accuracy = np.mean([each["overall_accuracy"] for each in found])
    assert accuracy == pytest.approx(np.mean((TRUTH == MAPPED)[MAPPED != 9999]), abs=0.03)


def test_the_commands_sample_a_map_or_one_class_of_it(cli, named, tmp_path):
    HALVES.to_file(tmp_path / "wards.gpkg")
    assert cli("sample", named, "-o", tmp_path / "points.gpkg").status == 0
    answered(gpd.read_file(tmp_path / "points.gpkg")).to_file(tmp_path / "points.gpkg")
    printed = cli("estimate", named, tmp_path / "points.gpkg", "--districts", tmp_path / "wards.gpkg")
    assert printed.status == 0 and printed.out.count("wood") == 3
    with pytest.raises(ws.InputError, match="10 for wood"):
        ws.estimate(named, ws.sample(named).assign(reference="yes"))
    one = answered(ws.sample(named, "wood"), {0: 0, 10: 1, 2110: 0})
    assert ws.estimate(named, one)["share"] == pytest.approx(np.mean(TRUTH == 10), abs=0.05)


def test_change_says_from_what_to_what(cli, raster, tmp_path):
    earlier = write_raster(
        tmp_path / "before.tif", TRUTH.repeat(2, 0).repeat(2, 1), transform=TRANSFORM * Affine.scale(0.5)
    )
    HALVES.to_file(tmp_path / "wards.gpkg")
    options = "--classes", NAMED, "--min-area", 0, "--districts", tmp_path / "wards.gpkg"
    assert cli("change", earlier, raster, *options, "-o", tmp_path / "c").status == 0
    valid, table = MAPPED != 9999, pd.read_csv(tmp_path / "c/transitions.csv")
    matrix = table.pivot(index="from", columns="to", values="area_m2").loc[*[["sea", "wood", "field"]] * 2].fillna(0)
    np.testing.assert_allclose(matrix, metrics.confusion_matrix(TRUTH[valid], MAPPED[valid]) * PIXEL**2, atol=0.01)
    np.testing.assert_array_equal(read_raster(tmp_path / "c/changed.tif"), np.where(valid, TRUTH != MAPPED, 255))
    lost = matrix.loc["wood", "sea"]
    assert pd.read_csv(tmp_path / "c/districts.csv").groupby("class").area_m2.sum()["wood to sea"] == pytest.approx(
        lost
    )
    assert gpd.read_file(tmp_path / "c/changes.gpkg").query("change == 'wood to sea'").area.sum() == pytest.approx(lost)
    assert json.loads((tmp_path / "c/run.json").read_text())["classes"]["wood to sea"]["area_m2"] == pytest.approx(lost)
    sieved = ws.change(earlier, raster)
    assert (
        0 < ws.share(sieved.changed) < np.mean((TRUTH != MAPPED)[valid])
        and ws.table(sieved, "changes").area_m2.min() >= 15
    )


def test_covers_classes_are_such_a_map_also_after_masking(town, tmp_path):
    result = ws.cover(town.path).compute()
    shares = ws.share(result.classes)
    assert shares["trees"] == ws.share(result.trees) and shares.drop("impervious").sum() == pytest.approx(1)
    ws.save(result[["classes"]].where(result.x < WEST + 60), tmp_path / "run")
    assert (
        ws.districts(tmp_path / "run/classes.tif", HALVES).share.tolist()
        == ws.districts(result.classes, HALVES).share.tolist()
    )
    texts = [each.get_text().strip() for each in ws.plot(result, "classes").axes[1].get_legend().get_texts()]
    assert {"trees", "buildings", "paved"} <= set(texts)


@pytest.fixture
def halves(town):
    result = ws.classify(town.path, town.truth["water"] + np.uint8(1), network="none").classes
    return result.copy(data=np.where(np.indices(result.shape)[1] < result.shape[1] // 4, 2, 1).astype("uint8"))


def test_a_comparison_of_a_class_map_is_a_mask(halves, tmp_path):
    assert ws.share(halves == 2) == pytest.approx(0.25)
    assert ws.evaluate(halves.isin([2]), halves.values == 2)["f1"] == 1
    ws.save((halves == 2).to_dataset(name="pond"), tmp_path / "saved")
    assert json.loads((tmp_path / "saved/run.json").read_text())["masks"]["pond"]["share"] == pytest.approx(0.25)


def test_a_code_outside_the_legend_is_not_lost_in_silence(halves, tmp_path):
    changed = halves.where(halves != 2, 7)
    for use in (ws.share, lambda each: ws.save(each, tmp_path / "saved"), lambda each: ws.evaluate(each, halves)):
        with pytest.raises(ws.InputError, match="holds 7, which its legend lacks"):
            use(changed)


@pytest.mark.parametrize(("names", "classes"), [(["no", "yes"], None), (["", "trees"], None), ([], "1=trees")])
def test_a_mask_that_names_its_values_is_still_a_mask(tmp_path, names, classes):
    trees, truth = write_raster(tmp_path / "trees.tif", (MAPPED == 10).astype("uint8"), ["trees"]), TRUTH == 10
    reference = write_raster(tmp_path / "truth.tif", truth.astype("uint8"))
    listed = "".join(f"<Category>{name}</Category>" for name in names)
    (tmp_path / "truth.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1"><CategoryNames>{listed}</CategoryNames></PAMRasterBand></PAMDataset>'
    )
    expected = metrics.precision_score(truth.ravel(), (MAPPED == 10).ravel())
    assert ws.evaluate(trees, reference, classes=classes)["precision"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("count", "options"), [(44, []), (200, ["--classes", "1=sea"])])
def test_change_takes_many_unnamed_classes(cli, tmp_path, count, options):
    codes = (np.indices((200, 200))[0] % count + 1).astype("uint8")
    dates = [write_raster(tmp_path / f"{name}.tif", each) for name, each in (("a", codes), ("b", codes[::-1]))]
    assert cli("change", *dates, *options, "--min-area", 0, "-o", tmp_path / "c").status == 0
    np.testing.assert_array_equal(read_raster(tmp_path / "c/changed.tif"), codes != codes[::-1])


def test_a_mistyped_class_is_noted(cli, named, halves, town, caplog):
    ws.districts(named, HALVES, classes="wood=green,feld=green")
    assert "--classes names feld, which" in caplog.text and "It has sea, wood, field" in caplog.text
    ws.districts(halves, HALVES, classes="3=green")
    assert "--classes names 3, which" in caplog.text
    ws.classify(town.path, HALVES, classes="est=shore", network="none")
    assert "--classes names est, which" in caplog.text


def test_plot_draws_a_file_with_the_classes_that_it_shows(named, tmp_path):
    keys = ws.plot(named).axes[0].get_legend().get_texts()
    assert [each.get_text().strip() for each in keys] == ["sea", "wood", "field"]
    later = write_raster(tmp_path / "later.tif", np.where(MAPPED == 10, 0, MAPPED), nodata=9999)
    ws.save(ws.change(named, later, classes=NAMED), tmp_path / "c")
    page = (tmp_path / "c/report.html").read_text()
    assert page.count("wood to sea") > page.count("sea to wood") == 1  # the table has every class


def test_classes_that_are_added_up_are_estimated_as_one(cli, named, tmp_path):
    points = answered(ws.sample(named, points=300))
    apart, merged = (ws.estimate(named, points, classes=each) for each in (None, "wood=land,field=land"))
    land, sea = merged["classes"]["land"], apart["classes"]["sea"]
    assert list(merged["classes"]) == ["sea", "land"] and merged["classes"]["sea"] == sea
    assert (land["share"], land["share_low"], land["map_share"]) == pytest.approx(
        (1 - sea["share"], 1 - sea["share_high"], 1 - sea["map_share"])
    )
    is_right = (points.reference == CODES[0]) == (points.stratum == 1)
    assert merged["overall_accuracy"] == pytest.approx(np.average(is_right, weights=points.weight))
    assert sum(each["errors"] for each in merged["strata"]) == (~is_right).sum()
    with pytest.raises(ws.InputError, match="cannot leave one out"):
        ws.estimate(named, points, classes="sea=-")
    points.to_file(tmp_path / "points.gpkg")
    assert "land" in cli("estimate", named, tmp_path / "points.gpkg", "--classes", "wood=land,field=land").out
    with pytest.raises(ws.InputError, match="no class map"):
        ws.estimate(named, answered(ws.sample(named, "wood"), {0: 0, 10: 1, 2110: 0}), classes="wood=land")


def test_impervious_ground_is_sampled_and_estimated(town):
    result = ws.cover(town.path).compute()
    share, points = ws.share(result).impervious, ws.sample(result, "classes")
    whole = ws.estimate(result, points.assign(reference="water"))["classes"]["impervious"]
    alone = ws.estimate(result, ws.sample(result, "impervious").assign(reference=1))
    assert whole["map_share"] == alone["map_share"] == pytest.approx(share, abs=1e-3)


def test_a_class_map_in_zarr_keeps_its_names(named, tmp_path):
    ws.save(ws.ops.sieve(named, 1).rename("classes"), tmp_path / "z", formats="zarr")
    renumbered = write_raster(tmp_path / "other.tif", np.searchsorted(CODES, MAPPED).astype("uint8") + 1, nodata=4)
    names = "1=sea,2=wood,3=field"
    assert ws.evaluate(tmp_path / "z", renumbered, classes=names)["overall_accuracy"] == 1
    assert ws.share(ws.change(tmp_path / "z", named).changed) == 0
    assert "wood" in ws.ops.sieve(tmp_path / "z/result.zarr/classes", 1).attrs["legend"]


def test_codes_in_a_change_are_those_of_the_date_without_names(named, tmp_path, caplog):
    permuted = np.select([code == MAPPED for code in CODES], np.roll(CODES, 1), 9999).astype("uint16")
    bare = write_raster(tmp_path / "bare.tif", permuted, nodata=9999)
    for dates in ((bare, named), (named, bare)):
        assert ws.share(ws.change(*dates, classes="2110=sea,0=land,10=land,wood=land,field=land").changed) == 0
    assert "lacks" not in caplog.text


def test_a_change_says_what_it_leaves_out_and_renumbers(named, raster):
    other = ws.ops.sieve(raster, 1).assign_attrs(
        legend=json.dumps([[0, "sea", ""], [10, "bog", ""], [2110, "wood", ""]])
    )
    notes = " ".join(ws.change(named, other).attrs["notes"])
    assert "--min-area 0" in notes and "1 for sea, 2 for bog, 3 for field, 4 for wood" in notes
    assert not ws.change(named, named, min_area=0).attrs["notes"]


def test_any_run_with_one_class_map_is_a_date(town, tmp_path):
    cover, clusters = ws.cover(town.path), ws.ops.kmeans(town.path, 3)
    ws.save(cover, tmp_path / "cover")
    ws.save(clusters, tmp_path / "clusters")
    for dates in ((tmp_path / "cover", cover.classes), (cover.classes, cover), (tmp_path / "clusters", clusters)):
        assert ws.share(ws.change(*dates).changed) == 0


def test_labels_are_no_classes(named):
    with pytest.raises(ws.InputError, match="labels of objects"):
        ws.districts(ws.ops.label(named), HALVES)


def test_answered_points_are_a_reference(named):
    points = answered(ws.sample(named, points=60))
    expected = np.mean(points.reference == CODES[points.stratum - 1])
    assert ws.evaluate(named, points)["overall_accuracy"] == pytest.approx(expected)


def test_codes_in_a_score_are_those_of_the_map_without_names(named, tmp_path):
    permuted = np.select([code == MAPPED for code in CODES], np.roll(CODES, 1), 9999).astype("uint16")
    bare = write_raster(tmp_path / "bare.tif", permuted, nodata=9999)
    for pair in ((bare, named), (named, bare), (rioxarray.open_rasterio(bare, masked=True), named)):
        assert ws.evaluate(*pair, classes="2110=sea,0=wood,10=field")["overall_accuracy"] == 1


def test_a_code_that_the_dates_name_differently_is_refused(named, raster):
    other = ws.ops.sieve(raster, 1).assign_attrs(
        legend=json.dumps([[0, "mer", ""], [10, "wood", ""], [2110, "pré", ""]])
    )
    with pytest.raises(ws.InputError, match=r"0 is 'sea' in one date and 'mer' in the other"):
        ws.change(named, other, classes="0=water")
    assert ws.share(ws.change(named, other, classes="mer=sea,pré=field,10=trees").changed) == 0


def test_a_run_is_a_reference_and_a_band_dimension_does_no_harm(halves, tmp_path):
    ws.save(halves.expand_dims("band"), tmp_path / "run")
    assert ws.districts(tmp_path / "run", HALVES).share.tolist() == ws.districts(halves, HALVES).share.tolist()
    assert ws.evaluate(halves, tmp_path / "run")["overall_accuracy"] == 1


def test_unanswered_points_are_no_class(town):
    points = ws.sample(ws.cover(town.path), "trees", points=60)
    points["reference"] = np.where(points.index < 40, points.index % 2, 255)
    assert [each[1] for each in json.loads(ws.classify(town.path, points).classes.attrs["legend"])] == ["0", "1"]


def test_a_result_without_classes_has_nothing_to_sample(town):
    with pytest.raises(ws.InputError, match="has no layer that can serve"):
        ws.sample(ws.ndvi(town.path))
