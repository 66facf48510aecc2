"""Classes, codes and extents are read openly, or refused."""

import geopandas as gpd
import numpy as np
import pytest
import rioxarray
import shapely
from rasterio.crs import CRS

import wholescene as ws
from helpers import NORTH, TRANSFORM, WEST, assert_refused, whole, write_raster
from wholescene.io.classes.cover_samples import log, read_samples
from wholescene.io.grid import Grid

MASK = np.tile(np.arange(100) < 50, (100, 1)).astype("uint8")
GRID = Grid(MASK.shape, TRANSFORM, CRS.from_epsg(32632))


def squares(**fields):
    """Of 100 pixels each: three where the mask says yes, and one where it says no."""
    shapes = [shapely.box(WEST + left, NORTH - 3, WEST + left + 3, NORTH) for left in (0, 3, 6, 21)]
    return gpd.GeoDataFrame(fields, geometry=shapes, crs=32632)


@pytest.fixture
def layer(tmp_path):
    return write_raster(tmp_path / "map.tif", MASK, ["vegetation"])


@pytest.mark.parametrize(
    ("fields", "precision", "words"),
    [
        ({"class": ["vegetation", "Vegetation ", "other", "other"]}, 2 / 3, "unmarked ground is left out"),
        ({"Klasse": ["tree", "veg", "road", "water"]}, 2 / 3, "tree, veg as yes; road, water as no"),
        ({"class": ["vegetation", "vegetation", "shadow", "other"]}, 1, "shadow as unknown"),
        ({"reference": [1, 1, None, 0]}, 1, "1 for yes"),
        ({"class": [0, 0, 1, 1], "name": ["vegetation", "vegetation", "built", "built"]}, 2 / 3, "field 'name'"),
        ({"class": ["tree", "Low vegetation", "non-vegetation", "road"]}, 2 / 3, "tree, low_vegetation as yes"),
        ({"class": ["vegetation", "unsure", "cloud", "road"]}, 1, "unsure, cloud as unknown"),
        ({"class": ["vegetation", "artificial_grass", "road", "road"]}, 0.5, "--classes artificial_grass="),
        ({"is_veg": [1, 1, 0, 0]}, 2 / 3, "field 'is_veg'"),
        ({"Classified": [1, 1, 1, 0], "GrndTruth": [1, 0, -1, 0]}, 0.5, "field 'GrndTruth'"),
        ({"predicted": ["veg"] * 4, "observed": ["veg", "other", "other", "veg"]}, 1 / 3, "field 'observed'"),
        ({"type": ["park", "park", "verge", "verge"]}, 0.06, "field 'type' holds park, verge"),
        ({"name": list("abcd")}, 0.06, "spans only 8%"),
    ],
)
def test_a_reference_is_read_with_a_note(layer, fields, precision, words):
    scores = ws.evaluate(layer, squares(**fields))
    assert scores["precision"] == pytest.approx(precision) and words in " ".join(scores["notes"])


@pytest.mark.parametrize(
    "fields",
    [
        {"class": [1, 1, 2, 2]},
        {"class": ["forest", "forest", "urban", "urban"]},
        {"class": ["water"] * 4},
        {"landcover": [10, 10, 50, 50]},
    ],
)
def test_classes_that_could_mean_anything_are_refused(layer, fields):
    with pytest.raises(ws.InputError, match="unclear"):
        ws.evaluate(layer, squares(**fields))


def test_the_user_may_say_what_unmarked_ground_is(cli, layer, tmp_path):
    squares(reference=[1, 1, 0, 0]).to_file(tmp_path / "checks.gpkg")
    assert (
        cli("evaluate", layer, "--reference", tmp_path / "checks.gpkg", "--unmarked", "no", "--json").json()[
            "precision"
        ]
        == 0.04
    )
    tagged = write_raster(tmp_path / "tagged.tif", MASK * (np.arange(100) < 25), nodata=0)
    assert_refused(cli("evaluate", layer, "--reference", tagged), "--unmarked")
    assert ws.evaluate(layer, tagged, unmarked="no")["precision"] == 0.5
    assert "cannot be judged" in ws.evaluate(layer, tagged, unmarked="unknown")["notes"][0]


def test_rasters_of_other_conventions_are_refused_or_read_by_name(layer, tmp_path):
    with pytest.raises(ws.InputError, match="255 means left out"):
        ws.evaluate(layer, write_raster(tmp_path / "white.tif", MASK * 255))
    with pytest.raises(ws.InputError, match="2 bands"):
        ws.evaluate(layer, write_raster(tmp_path / "two.tif", np.array([1 - MASK, MASK])))
    assert (
        ws.evaluate(layer, write_raster(tmp_path / "named.tif", np.array([1 - MASK, MASK]), ["water", "vegetation"]))[
            "f"
        ]
        == 1
    )


@pytest.mark.parametrize(
    ("fields", "labels", "words"),
    [
        ({"class": [2, 2, 1, 1], "name": ["vegetation", "vegetation", "other", "other"]}, [1, 3], "words in 'name'"),
        ({"class": [2.0, 2.0, 1.0, 1.0], "name": ["s1", "s2", "s3", "s4"]}, [2, 1], "1 as vegetation, 2 as shadow"),
        ({"class": [1, 1, 3, 3], "label": ["vegetation", "vegetation", "road", "road"]}, [1, 3], "3 as other"),
    ],
)
def test_numbered_samples_are_read_with_a_note(monkeypatch, fields, labels, words):
    said = []
    monkeypatch.setattr(log, "warning", lambda text, *values: said.append(text % values))
    assert whole(read_samples(squares(**fields), GRID)[0])[0, [0, 75]].tolist() == labels
    assert words in said[0]


def test_a_polygon_of_no_within_one_of_yes_is_a_hole(layer):
    shapes = [shapely.box(WEST + gap, NORTH - 12 + gap, WEST + 12 - gap, NORTH - gap) for gap in (3, 0)]
    reference = gpd.GeoDataFrame({"class": ["other", "vegetation"]}, geometry=shapes, crs=32632)
    assert ws.evaluate(layer, reference)["precision"] == 0.75


def test_check_points_without_answers_are_refused(layer):
    points = squares(Classified=[1, 1, 1, 0], GrndTruth=[-1] * 4).set_geometry(squares().centroid)
    with pytest.raises(ws.InputError, match="holds no answers"):
        ws.evaluate(layer, points)


def test_a_row_of_totals_has_no_class(layer, tmp_path):
    table = squares(Classname=["Vegetation", "Vegetation", "Water", "Water"]).to_wkt().to_csv(index=False)
    (path := tmp_path / "table.csv").write_text(f"{table}Total,\n")
    assert whole(read_samples(path, GRID)[0])[0, [0, 75]].tolist() == [1, 4]
    assert "; water as no." in ws.evaluate(layer, path)["notes"][0]


def test_objects_in_degrees_need_no_crs():
    degrees = squares().to_crs(4326).set_crs(None, allow_override=True)
    assert ws.evaluate(squares(), degrees)["iou"] == pytest.approx(1)


def test_a_legend_shows_with_one_sample_of_each_class():
    with pytest.raises(ws.InputError, match="your own codes"):
        read_samples(squares(**{"class": [1, 2, 3, 4], "label": ["water", "forest", "urban", "soil"]}), GRID)


def test_samples_with_a_legend_of_their_own_are_refused():
    with pytest.raises(ws.InputError, match=r"your own codes .1 Bâti, 2 Forêt"):
        read_samples(squares(**{"class": [2, 2, 1, 1], "libelle": ["Forêt", "Forêt", "Bâti", "Bâti"]}), GRID)


def test_a_word_within_a_name_does_not_make_it_the_class(tmp_path):
    water = write_raster(tmp_path / "water.tif", MASK, ["water"])
    reference = squares(kind=["river", "river_bank", "land", "land"])
    counts = [
        [
            ws.evaluate(water, reference, field="kind", classes=classes)[key]
            for key in ("true_positives", "false_positives")
        ]
        for classes in ("river=water", "river=water,river_bank=land", {"river": "water", "river bank": "water"})
    ]
    assert counts == [[100, 100], [100, 200], [200, 100]]


def test_a_raster_of_classes_is_a_reference_for_a_mask_once_they_are_named(layer, tmp_path):
    codes = write_raster(tmp_path / "codes.tif", np.tile(np.repeat([10, 20, 30, 40], 25), (100, 1)).astype("uint8"))
    scores = ws.evaluate(layer, codes, classes="10=trees,30=grass,40=-")
    assert [scores[key] for key in ("true_positives", "false_positives", "false_negatives")] == [2500] * 3


@pytest.mark.parametrize("name", ["solar", "vegetation"])
def test_a_mask_of_ones_own_goes_by_its_name_and_a_sample_of_it_is_not_complete(layer, name):
    mask = (ws.open_scene(layer)[0].drop_vars("band").assign_attrs(long_name="ndvi") == 1).rename(name)
    for classes, own in ((None, name), (f"panel={name}", "panel")):
        reference = squares(**{"class": [own, own, "road", "road"]})
        assert ws.evaluate(mask, reference, classes=classes)["precision"] == pytest.approx(2 / 3)


def test_a_list_of_targets_leaves_background(tmp_path):
    detected = write_raster(tmp_path / "detected.tif", MASK, ["cloth"])
    scores = ws.evaluate(detected, squares(**{"class": ["cloth", "cloth", "tarp", "tarp"]}))
    assert scores["precision"] == pytest.approx(0.04)


def test_a_mask_goes_by_its_long_name_if_the_reference_lacks_its_own(layer):
    reference = squares(**{"class": ["vegetation", "vegetation", "road", "road"]})
    for mask in (rioxarray.open_rasterio(layer) == 1, rioxarray.open_rasterio(layer, masked=True)):
        assert ws.evaluate(mask.squeeze().rename("green"), reference)["precision"] == pytest.approx(2 / 3)
    other = rioxarray.open_rasterio(layer, masked=True).squeeze().rename("road")
    assert ws.evaluate(other, reference)["precision"] == pytest.approx(1 / 3)


def test_a_run_is_refused_where_one_raster_is_wanted(layer, tmp_path):
    ws.save(ws.ops.sieve(layer, 1), run := tmp_path / "run")
    for use in (lambda: ws.evaluate(layer, run), lambda: ws.ops.sieve(run, 1)):
        with pytest.raises(ws.InputError, match="run holds several layers"):
            use()
