import numpy as np
import pytest
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st

import wholescene as ws
from helpers import NORTH, PIXEL, WEST, write_raster
from wholescene.evaluation.town import SyntheticTown


def test_mask_scores_follow_their_definitions():
    mask = np.array([[1, 1, 1, 1, 1, 0, 0, 0, 255, 1]], "uint8")
    truth = np.array([[1, 1, 1, 0, 0, 1, 0, 0, 1, 255]], "uint8")
    expected = {
        "precision": 3 / 5,
        "recall": 3 / 4,
        "f": 2 / 3,
        "quality": 1 / 2,
        "shape_accuracy": 3 / 4,
        "omission": 1 / 4,
        "commission": 2 / 5,
    }
    scores = ws.evaluate(mask, truth)
    assert {name: scores[name] for name in expected} == pytest.approx(expected)


def test_a_score_with_nothing_to_count_is_none():
    assert ws.evaluate(np.zeros((2, 2), "uint8"), np.eye(2, dtype="uint8"))["precision"] is None


def test_a_reference_is_aligned_by_its_georeferencing(town, tmp_path):
    truth = town.truth["shadow"]
    mask = write_raster(tmp_path / "mask.tif", truth)
    part = write_raster(
        tmp_path / "part.tif",
        truth[100:, 50:],
        transform=Affine(PIXEL, 0, WEST + 50 * PIXEL, 0, -PIXEL, NORTH - 100 * PIXEL),
    )
    finer = write_raster(
        tmp_path / "finer.tif",
        truth.repeat(3, 0).repeat(3, 1),
        transform=Affine(PIXEL / 3, 0, WEST, 0, -PIXEL / 3, NORTH),
    )
    assert ws.evaluate(mask, part)["true_positives"] == truth[100:, 50:].sum()
    assert ws.evaluate(mask, finer)["quality"] == 1


def test_polygons_serve_as_a_reference(town):
    assert ws.evaluate(town.plan.truth().building, town.plan.buildings())["recall"] == 1


def test_a_reference_with_other_values_is_refused(town):
    with pytest.raises(ws.InputError, match="values other than"):
        ws.evaluate(town.truth["shadow"], town.labels)


@settings(max_examples=4)
@given(st.integers(90, 400))
@pytest.mark.slow
def test_the_town_is_the_same_for_every_chunking_and_size(town, chunk):
    np.testing.assert_array_equal(SyntheticTown(size=300).scene(chunk), town.pixels[:, :300, :300])


def test_objects_beyond_a_raster_are_left_out_and_a_whole_result_is_refused(town, tmp_path):
    roofs = town.plan.truth().building[:240, :240].astype("uint32")
    scores = ws.evaluate(roofs, town.plan.buildings())
    assert scores["scored_as"] == "objects"
    assert 0 < scores["reference_objects"] < len(town.plan.buildings()) / 2
    assert scores["quality"] > 0.9
    ws.save(town.plan.truth(), tmp_path)
    for result in (town.plan.truth(), tmp_path):
        with pytest.raises(ws.InputError, match=r"Choose one with --layer"):
            ws.evaluate(result, town.samples)
