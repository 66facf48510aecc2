import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from scipy import ndimage

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, assert_refused, chunkings
from wholescene.evaluation.stratified import Sample
from wholescene.runs.areas.answers import AnsweredPoints

SIDE = 300
HALVES = gpd.GeoDataFrame(
    {"name": ["west", "east", "corner"]},
    geometry=[
        shapely.box(WEST + left, NORTH - down, WEST + right, NORTH)
        for left, right, down in ((0, 45, 90), (45, 90, 90), (0, 5, 5))
    ],
    crs=32632,
)


def layers(**values):
    centres = (np.arange(SIDE) + 0.5) * PIXEL
    attributes = {
        "trees": {"colour": "#00ff00"},
        "trees_change": {"classes": "gain loss", "colours": "#00ff00 #ff0000"},
    }
    data = {
        name: (("y", "x"), each.astype("uint8"), attributes.get(name, {}) | {"nodata": 255})
        for name, each in values.items()
    }
    return xr.Dataset(data, {"y": NORTH - centres, "x": WEST + centres}).rio.write_crs(32632)


def field(seed):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(SIDE, SIDE)), 4) * 14


TRUTH = field(0) > 0.8
PERCENT = np.rint(100 / (1 + np.exp(-4 * (field(0) + 0.4 * field(1) - 0.5))))
"""A map that marks far too much."""
MAP = layers(trees=PERCENT >= 50, trees_score=PERCENT)


def answered(points, truth=TRUTH):
    rows, columns = ((each / PIXEL).astype(int) for each in (NORTH - points.geometry.y, points.geometry.x - WEST))
    return points.assign(reference=truth[rows, columns].astype(int))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    ws.save(MAP, folder := tmp_path_factory.mktemp("run"))
    return folder


def test_the_estimators_are_those_of_the_stratified_formulas():
    areas, counts, hits = np.array([0.7, 0.3]), np.array([4000, 3000]), np.array([400, 2400])
    strata = np.repeat([0, 1], counts)
    answers = np.concatenate([np.arange(count) < hit for count, hit in zip(counts, hits, strict=True)]).astype(int)
    sample, truth = Sample(areas, strata, answers), np.tile([0.0, 1.0], (len(strata), 1))
    rates = hits / counts
    share, error = areas @ rates, np.sqrt(np.sum(areas**2 * rates * (1 - rates) / (counts - 1)))
    assert sample.mean(truth) == pytest.approx((share, share - 1.96 * error, share + 1.96 * error), abs=2e-5)
    marked = np.tile(strata[:, None], 2) * 1.0
    users, producers = sample.ratio(truth * marked, marked), sample.ratio(truth * marked, truth)
    assert (users.value, users.high - users.value) == pytest.approx((0.8, 1.96 * np.sqrt(0.16 / 2999)), abs=2e-5)
    recall = 0.24 / share
    spread = 0.3**2 * (1 - recall) ** 2 * 0.16 / 2999 + recall**2 * 0.7**2 * 0.09 / 3999
    assert (producers.value, producers.high - recall) == pytest.approx((recall, 1.96 * spread**0.5 / share), abs=5e-5)


@pytest.mark.slow
def test_intervals_hold_the_truth_in_the_whole_and_in_districts_and_beat_unstratified_points():
    found = [ws.estimate(MAP, answered(ws.sample(MAP, "trees", seed=seed)), districts=HALVES) for seed in range(100)]
    for figures, truth in ((found, TRUTH), ([each["districts"][1] for each in found], TRUTH[:, SIDE // 2 :])):
        table = pd.DataFrame(figures)
        assert ((table.share_low < truth.mean()) & (truth.mean() < table.share_high)).mean() >= 0.92
        assert table.share.mean() == pytest.approx(truth.mean(), abs=0.005)
    table, marked = pd.DataFrame(found), PERCENT >= 50
    assert (table.share_high - table.share_low).mean() < 0.7 * 3.92 * np.sqrt(TRUTH.var() / 300)
    expected = TRUTH[marked].mean(), marked[TRUTH].mean(), np.mean(marked == TRUTH), marked.mean() - TRUTH.mean()
    got = table[["users_accuracy", "producers_accuracy", "overall_accuracy", "bias"]].mean()
    np.testing.assert_allclose(got, expected, atol=0.012)
    assert found[0]["districts"][2]["share"] is None


@settings(max_examples=5)
@given(chunkings((SIDE, SIDE)))
def test_points_are_the_same_for_every_chunking_and_from_a_saved_run(run, chunks):
    points = ws.sample(MAP.chunk(dict(zip("yx", chunks, strict=True))), "trees", points=60)
    assert points.drop(columns="scene").equals(ws.sample(run, "trees", points=60).drop(columns="scene"))
    assert points.weight.sum() == pytest.approx((SIDE * PIXEL) ** 2) and not points.geometry.duplicated().any()


def test_a_mask_without_scores_is_sampled_only_where_it_has_data():
    mask = np.where(np.arange(SIDE) < 100, 255, PERCENT >= 50)
    points = ws.sample(layers(trees=mask))
    assert points.x.min() > WEST + 100 * PIXEL and points.stratum.nunique() == 7
    found = ws.estimate(layers(trees=mask), answered(points))
    assert found["share_low"] < TRUTH[:, 100:].mean() < found["share_high"]


def in_second_sheet(points, path):
    with pd.ExcelWriter(path / "p.xlsx") as book:
        pd.crosstab(points.stratum, points.reference).to_excel(book, sheet_name="pivot")
        points.drop(columns="geometry").to_excel(book, sheet_name="points", index=False)
    return path / "p.xlsx"


def as_table(change):
    return lambda points, path: (
        change(points.drop(columns="geometry")).to_csv(path / "p.csv", sep="\t") or path / "p.csv"
    )


SAVED = {
    "second sheet": in_second_sheet,
    "German": as_table(lambda table: table.assign(reference=table.reference.map({0: "FALSCH", 1: "WAHR"}))),
    "joined": as_table(lambda table: table.add_prefix("points_").assign(x=table.x, y=table.y, reference=255)),
    "renamed": as_table(lambda table: table.rename(columns={"reference": "truth", "layer": "layer_"})),
    "shapefile in degrees": lambda points, path: points.to_crs(4326).to_file(name := path / "p.shp") or name,
    "sorted words": lambda points, path: (
        points.sort_values("weight")
        .assign(reference=lambda each: each.reference.map({0: " No", 1: "YES"}))
        .rename(columns=lambda name: name if name == "geometry" else name.upper())
        .to_file(name := path / "p.geojson")
        or name
    ),
    "spreadsheet": lambda points, path: (
        points.drop(columns="geometry")
        .round({"weight": 2})
        .to_csv(name := path / "p.csv", sep=";", decimal=",", index=False, encoding="cp1252")
        or name
    ),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_the_design_survives_another_program(cli, run, tmp_path, save):
    assert cli("sample", run, "--layer", "trees", "-o", tmp_path / "points.gpkg").status == 0
    drawn = gpd.read_file(tmp_path / "points.gpkg")
    assert (drawn.reference == 255).all()
    HALVES.to_file(tmp_path / "wards.gpkg")
    found = cli(
        "estimate", run, save(answered(drawn), tmp_path), "--districts", tmp_path / "wards.gpkg", "--json"
    ).json()
    assert found == ws.estimate(run, answered(drawn), districts=HALVES)


def test_unanswered_points_and_faultless_strata_are_named(cli, run, tmp_path):
    points = answered(ws.sample(run, "trees"), PERCENT >= 50)
    points.assign(reference=points.reference.mask(points.point > 100)).to_file(tmp_path / "some.gpkg")
    result = cli("estimate", run, tmp_path / "some.gpkg")
    assert "200 of the 300 points are unanswered" in result.err and "No error was found" in result.err
    assert "producer's accuracy" in result.out
    found = ws.estimate(run, tmp_path / "some.gpkg")
    assert found["share"] == ws.estimate(run, points[:100])["share"] == pytest.approx(found["map_share"])
    assert found["share_high"] - found["share"] > 0.01
    assert_refused(cli("sample", run, "--layer", "trees", "-o", tmp_path / "some.gpkg"), "may hold answers")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda points: points.assign(reference=None), "answers for only 0"),
        (lambda points: points.assign(reference=points.reference.mask(points.stratum == 3)), "stratum 3"),
        (lambda points: points.assign(reference=2), "reference '2'"),
        (lambda points: points.drop(columns="weight"), "no field 'weight'"),
        (lambda points: pd.concat([points, points]), "twice"),
        (lambda points: points.assign(layer="water"), "no such layer"),
    ],
)
def test_points_that_cannot_give_an_estimate_are_refused(run, spoil, words):
    with pytest.raises(ws.InputError, match=words):
        ws.estimate(run, spoil(answered(ws.sample(run, "trees"))))


def test_points_of_another_map_serve_on_the_same_ground_only():
    points = answered(ws.sample(MAP, "trees"))
    found = ws.estimate(layers(trees=TRUTH), points)
    assert "another map" in found["notes"][0] and found["overall_accuracy"] == pytest.approx(1)
    assert found["share"] == pytest.approx(ws.estimate(MAP, points)["share"])
    with pytest.raises(ws.InputError, match="other ground"):
        ws.estimate(MAP.isel(x=slice(200)), points)


def test_a_change_gets_gain_loss_and_net():
    truth = np.select([field(0) > 2, field(0) < -1.3], [1, 2])
    result = layers(trees_change=np.roll(truth, 1, 0))
    found = ws.estimate(result, answered(ws.sample(result, "trees"), truth))
    gain, loss = np.mean(truth == 1), np.mean(truth == 2)
    for figures, share in (
        (found, gain + loss),
        (found["gain"], gain),
        (found["loss"], loss),
        (found["net"], gain - loss),
    ):
        assert figures["share_low"] < share < figures["share_high"] < share + 0.04


def test_a_table_without_a_crs_is_placed_or_gets_a_note():
    points = answered(ws.sample(MAP, "trees"))
    expected, table = ws.estimate(MAP, points, districts=HALVES), pd.DataFrame(points.drop(columns="geometry"))
    for crs in (32632, 4326, 3857):
        moved = points.geometry.to_crs(crs)
        found = ws.estimate(MAP, table.assign(x=moved.x, y=moved.y), districts=HALVES)
        assert found["share"] == expected["share"]
        assert found.get("districts") == (None if crs == 3857 else expected["districts"])
    assert "No point lies on the map" in found["notes"][-1]


def test_pooled_samples_are_not_taken_for_unanswered():
    points = pd.concat([answered(ws.sample(MAP, "trees", points=60, seed=seed)) for seed in (0, 1)])
    found = ws.estimate(MAP, points.assign(point=range(1, 121)))
    assert found["answered"] == 120 and "unanswered" not in str(found["notes"])


@pytest.mark.parametrize("words", [{}, {-1: "loss", 0: "none"}])
def test_an_ambiguous_answer_for_a_change_is_refused(words):
    truth = np.select([field(0) > 2, field(0) < -1.3], [1, -1])
    result = layers(trees_change=np.roll(truth, 1, 0) % 3).assign_attrs(date="2024")
    points = answered(ws.sample(result, "trees", date=2024), truth)
    with pytest.raises(ws.InputError, match="2 for loss"):
        ws.estimate(result, points.assign(reference=points.reference.map(lambda each: words.get(each, each))))


def test_unanswered_points_survive_a_shapefile_and_zeros_in_their_place_are_doubted(cli, run, tmp_path):
    cli("sample", run, "--layer", "trees", "-o", tmp_path / "points.gpkg")
    drawn = gpd.read_file(tmp_path / "points.gpkg")
    begun = answered(drawn).reference.where(drawn.point <= 120)
    drawn.assign(reference=begun.fillna(drawn.reference.fillna(0)).astype(int)).to_file(tmp_path / "copy.shp")
    assert ws.estimate(run, tmp_path / "copy.shp") == ws.estimate(run, drawn.assign(reference=begun))
    zeroed = drawn.assign(reference=begun.fillna(0)).sort_values("stratum")
    assert "are all 0" in " ".join(ws.estimate(run, zeroed)["notes"])
    scattered = drawn.assign(reference=answered(drawn).reference.where(drawn.point % 4 == 0, 0))
    assert "unanswered" in " ".join(ws.estimate(run, scattered)["notes"])
    assert "unanswered" not in " ".join(ws.estimate(run, answered(drawn))["notes"])


@pytest.mark.parametrize("form", ["{:,.0f}", "{:,.2f}", "{:_.2f}"])
def test_weights_with_thousands_separators_keep_their_values(form):
    points = answered(ws.sample(MAP, "trees")).assign(weight=lambda each: (each.weight * 1e5).round())
    written = points.weight.map(form.format).str.replace("_", " ")
    np.testing.assert_array_equal(
        AnsweredPoints.read(points.assign(weight=written)).areas, points.weight * points.stratum_n
    )


def test_a_district_without_errors_is_less_sure_than_the_whole():
    found = ws.estimate(MAP, answered(ws.sample(MAP, "trees"), PERCENT >= 50), districts=HALVES)
    whole, *halves = (each["share_high"] - each["share_low"] for each in (found, *found["districts"][:2]))
    assert all(1.2 * whole < half < 2 * whole for half in halves)
