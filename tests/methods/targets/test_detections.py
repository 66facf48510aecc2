import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, ndimage, stats

import wholescene as ws
from helpers import PIXEL, assert_refused, raster_of, read_raster, write_raster
from wholescene.evaluation.cube import invented_library
from wholescene.kernels.regions.scattered import label_scattered
from wholescene.kernels.spectral.neighbours import minus_neighbour_mean
from wholescene.methods.targets.tails import Tails

LIBRARY = invented_library(bands=40).to_numpy().T
PAINT, TARP, ODD, ABSENT = LIBRARY[3:7]
SPECTRA = {"paint": PAINT, "tarp": TARP}


@pytest.fixture(scope="module")
def cube():
    """Smooth ground with a painted square of 9 pixels, a half-covered slanting line of 3, and something odd."""
    draw = np.random.default_rng(0)
    shares = np.exp(6 * ndimage.gaussian_filter(draw.normal(size=(3, 120, 130)), (0, 2, 2)))
    pixels = np.einsum("mb,myx->byx", LIBRARY[:3], shares / shares.sum(axis=0))
    pixels[:, 20:23, 30:33], pixels[:, 90:92, 10:12] = PAINT[:, None, None], ODD[:, None, None]
    line = np.s_[:, [60, 61, 62], [100, 101, 102]]
    pixels[line] = (pixels[line] + PAINT[:, None]) / 2
    pixels[:, 100, 70] = TARP
    return (pixels + draw.normal(0, 0.004, pixels.shape)).astype("float32")


def test_an_object_is_one_row_with_its_area_and_angle(cube, tmp_path):
    result = ws.targets(write_raster(tmp_path / "cube.tif", cube), SPECTRA, false_alarm_rate=1e-5)
    found = ws.table(result, "detections").sort_values(["target", "rank"])
    assert list(zip(found.target, found.pixels, strict=True)) == [("paint", 9), ("paint", 3), ("tarp", 1)]
    np.testing.assert_allclose(found.area_pixels, [9, 1.5, 1], rtol=0.1)
    np.testing.assert_allclose(found.area_m2, found.area_pixels * PIXEL**2, rtol=1e-3)
    seen = cube[:, found.row.iloc[1], found.column.iloc[1]]
    assert found.angle.iloc[1] == pytest.approx(
        np.degrees(linalg.subspace_angles(seen[:, None], PAINT[:, None]))[0], 1e-3
    )
    assert (found.false_alarm_rate < 1e-5).all()
    assert result.detected.sum(["y", "x"]).values.tolist() == result.attrs["fitted"]["detected_pixels"] == [12, 1]
    assert "Nothing" not in " ".join(result.attrs["notes"])


@pytest.mark.parametrize(("rate", "words"), [(1e-6, "at a false-alarm rate"), (1e-2, "beyond chance")])
def test_a_cube_without_the_target_says_so(cli, cube, tmp_path, rate, words):
    pd.DataFrame({"<b>net</b>": ABSENT}).to_csv(tmp_path / "net.csv", index=False)
    path = write_raster(tmp_path / "cube.tif", cube[:, 24:58])
    done = cli("targets", path, "--spectra", tmp_path / "net.csv", "--false-alarm-rate", rate, "-o", tmp_path / "out")
    assert f"Nothing was found of <b>net</b> {words}" in done.err
    assert (
        gpd.read_file(tmp_path / "out/detections.gpkg").pixels.sum() == read_raster(tmp_path / "out/detected.tif").sum()
    )
    page = (tmp_path / "out/report.html").read_text()
    assert "<b>net" not in page and page.count("° from the target") == (6 if rate > 1e-3 else 0)


def test_a_rate_must_be_small_and_above_zero(cli, cube, tmp_path):
    path = write_raster(tmp_path / "cube.tif", cube)
    for rate in (0, 5):
        refused = cli("targets", path, "--detector", "rx", "--false-alarm-rate", rate, "-o", tmp_path / "out")
        assert_refused(refused, "false_alarm_rate")


@pytest.mark.parametrize("zeros", [0, 0.99])
def test_the_tail_is_that_of_the_background_and_not_of_the_targets(zeros):
    background, draw = stats.genpareto(0.12), np.random.default_rng(0)
    scores = background.rvs((1, 300, 300), random_state=draw) * (draw.random((300, 300)) >= zeros)
    scores[0, 0, : 5 if zeros else 50] = 1000
    threshold = Tails.of(raster_of(scores.astype("float32"))).thresholds(1e-4)[0]
    assert 0.3e-4 < background.sf(threshold) * (1 - zeros) < 3e-4


def test_a_trace_in_one_pixel_is_found_on_rough_ground(cube):
    draw, truth = np.random.default_rng(1), np.zeros(cube.shape[1:], "uint8")
    pixels = cube + ndimage.gaussian_filter(draw.normal(0, 0.15, cube.shape), (0, 3, 3)).astype("float32")
    truth[5::12, 5::12] = 1
    pixels += 0.03 * truth * (ABSENT[:, None, None] - pixels)
    default, ace = (ws.evaluate(ws.targets(pixels, ABSENT, detector=each).score, truth) for each in ("unmixing", "ace"))
    assert default["average_precision"] > ace["average_precision"] + 0.2


def test_tcimf_osp_sam_and_mtmf_follow_their_formulas(cube):
    x, t = cube.reshape(40, -1).astype(float), np.array([PAINT, TARP]).T
    run = {name: ws.targets(cube, SPECTRA, detector=name, members=3) for name in ("tcimf", "osp", "sam", "mtmf")}

    def first(detector, layer):
        return run[detector][layer][0].values.ravel()

    inverse = np.linalg.inv(x @ x.T)
    np.testing.assert_allclose(
        first("tcimf", "score"), (inverse @ t @ np.linalg.inv(t.T @ inverse @ t))[:, 0] @ x, atol=1e-5
    )
    others = np.column_stack([*LIBRARY[:3], TARP])
    projected = PAINT - others @ np.linalg.pinv(others) @ PAINT
    np.testing.assert_allclose(first("osp", "score"), projected @ x / (projected @ PAINT), atol=0.05)
    angles = np.arccos(PAINT @ x / np.linalg.norm(PAINT) / np.linalg.norm(x, axis=0))
    np.testing.assert_allclose(first("sam", "angle"), np.degrees(angles), rtol=1e-4)
    np.testing.assert_allclose(first("sam", "score"), 1 / np.tan(angles), rtol=1e-4)

    matched = ws.targets(cube, SPECTRA, detector="matched-filter").score[0].values.ravel()
    np.testing.assert_allclose(first("mtmf", "abundance"), matched, atol=1e-6)
    variances, axes = linalg.eigh(np.cov(x), np.diag(1 / np.diag(inverse * x.shape[1])))
    rest = axes.T @ (x - x.mean(axis=1, keepdims=True) - np.outer(PAINT - x.mean(axis=1), matched))
    share = matched.clip(0, 1)
    allowed = np.sqrt(np.maximum(variances, 1))[:, None] * (1 - share) + share
    np.testing.assert_allclose(
        first("mtmf", "infeasibility"), np.sqrt(np.mean((rest / allowed) ** 2, axis=0)), rtol=1e-3
    )
    assert run["mtmf"].infeasibility[0, 90, 10] > 5 * run["mtmf"].infeasibility[0, 21, 31]
    assert "infeasibility" in ws.table(run["mtmf"], "detections")


@pytest.mark.parametrize("detector", ["tcimf", "osp"])
def test_spectra_that_cannot_be_told_apart_are_refused(cube, detector):
    with pytest.raises(ws.InputError, match="multiple or a mix"):
        ws.targets(cube, {"paint": PAINT, "pale": 0.9 * PAINT}, detector=detector)


@given(st.integers(0, 2**32 - 1), st.floats(0, 0.6))
def test_scattered_pixels_are_labelled_as_scipy_labels_them(seed, share):
    draw = np.random.default_rng(seed)
    mask = draw.random((9, 11)) < share
    rows, columns = draw.permutation(np.argwhere(mask)).T
    expected = pd.factorize(ndimage.label(mask, np.ones((3, 3)))[0][rows, columns])[0]
    np.testing.assert_array_equal(label_scattered(rows, columns), expected)


def test_nodata_enters_no_mean_of_neighbours():
    plane = np.random.default_rng(0).normal(size=(6, 7))
    plane[2, 3] = np.nan
    ring = np.arange(9).reshape(3, 3) != 4
    means = ndimage.generic_filter(plane, np.nanmean, footprint=ring, mode="constant", cval=np.nan)
    np.testing.assert_allclose(minus_neighbour_mean(plane[None])[0], plane - means)


def test_average_precision_and_objects_found_match_a_count_by_hand():
    draw, truth = np.random.default_rng(0), np.zeros((2100, 30), "uint8")
    truth[[1023, 1024, 2047, 2048], [4, 5, 9, 9]] = 1
    truth[draw.random(truth.shape) < 0.001], truth[500:600] = 1, 255
    scores = (
        (draw.normal(size=truth.shape) + 3 * ndimage.maximum_filter(truth, 3).clip(0, 1)).round(1).astype("float32")
    )
    found, hits = ws.evaluate(scores, truth), scores[truth == 1]
    precisions = [np.sum(hits >= hit) / np.sum(scores[truth != 255] >= hit) for hit in hits]
    assert found["average_precision"] == pytest.approx(np.mean(precisions))
    labels, count = ndimage.label(truth == 1, np.ones((3, 3)))
    best = np.array([scores[labels == label].max() for label in range(1, count + 1)])
    alarms = scores[ndimage.maximum_filter(truth, 3) == 0]
    assert found["reference_objects"] == count
    for allowed in (1, 10, 100):
        assert 0 < found[f"found_within_{allowed}"] == sum(np.sum(alarms >= each) <= allowed for each in best) < count


def test_an_unusual_object_that_the_target_does_not_explain_is_no_detection(cube):
    half_like = (ODD + ABSENT) / 2
    ranked = ws.table(ws.targets(cube, {"other": half_like}), "detections")
    assert (ranked.row[0] in (90, 91), ranked.false_alarm_rate[0] < 1e-5) == (True, True)
    result = ws.targets(cube, {"other": half_like}, false_alarm_rate=1e-5)
    assert ws.table(result, "detections").empty and not (result.detected == 1).any()
    assert ws.table(result, "look_alikes").pixels[0] == 4
    assert "Nothing was found of other" in " ".join(result.attrs["notes"])


@pytest.mark.parametrize("detector", ["unmixing", "sam"])
def test_a_common_material_is_called_so_and_found_by_a_threshold(cube, detector):
    ground = {"ground": cube.mean(axis=(1, 2))}
    notes = " ".join(ws.targets(cube, ground, detector=detector, false_alarm_rate=1e-5).attrs["notes"])
    assert "too common" in notes and "Nothing was found" not in notes
    result = ws.targets(cube, ground, detector=detector, threshold=1.5)
    np.testing.assert_array_equal(result.detected, result.score > 1.5)
    assert result.attrs["fitted"]["detected_pixels"] == [int((result.score > 1.5).sum())]


def test_a_near_miss_in_a_long_library_lists_the_nearest_names(cube):
    library = {f"Actinolite {number}": PAINT for number in range(40)} | {"Lawn_Grass GDS91 (Green)": TARP}
    with pytest.raises(ws.InputError, match="nearest are: 'Lawn_Grass GDS91"):
        ws.targets(cube, library, names="grass")
