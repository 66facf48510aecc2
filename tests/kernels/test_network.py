"""The network's kernels, and the calibration that feeds it."""

from importlib.resources import files

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.special import expit

from wholescene.kernels.classifying.bumps import RIM, Bumps
from wholescene.kernels.classifying.calibration import detail, measure_tones
from wholescene.kernels.classifying.network import GRAIN, REACH, prepared, run_network
from wholescene.kernels.classifying.sharpening import fine_percentages
from wholescene.kernels.classifying.tone_planes import PLANES, ROLES, TRAITS, tone_planes

WEIGHTS = files("wholescene.methods.classifier") / "network.npz"


@pytest.fixture(scope="module")
def case():
    draw = np.random.default_rng(0)
    planes = draw.normal(size=(PLANES, 208, 240)).astype("float32")
    planes[-1] = planes[-1] > -1
    weights, traits = prepared(np.load(WEIGHTS)), draw.normal(size=TRAITS).astype("float32")
    return weights, planes, traits, run_network(weights, planes, traits, (0, 0, 208, 240), 6)


def plain_network(stored, planes, traits):
    def layer(name, values, rectify=True):
        weights = stored[f"{name}.weights"].astype(float)
        side, step = len(weights), 2 if len(weights) == 2 else 1
        padded = np.pad(values, [(side // 3,) * 2] * 2 + [(0, 0)])
        windows = np.lib.stride_tricks.sliding_window_view(padded, (side, side), axis=(0, 1))[::step, ::step]
        sums = np.einsum("yxcij,ijco->yxo", windows, weights, optimize=True) + stored[f"{name}.bias"]
        return np.maximum(sums, 0) if rectify else sums

    skips = [layer("first", np.dstack([*planes, planes[-1][..., None] * traits]))]
    for level in range(4):
        skips.append(layer(f"down{level}", layer(f"halve{level}", skips[-1])))
    values = layer("bottom", skips.pop())
    for level in (3, 2, 1, 0):
        values = layer(f"up{level}", skips.pop() + layer(f"narrow{level}", values, False).repeat(2, 0).repeat(2, 1))
    return layer("last", values, False)


def test_the_network_matches_a_plain_transcription(case):
    _, planes, traits, logits = case
    expected = plain_network(np.load(WEIGHTS), planes, traits)
    np.testing.assert_allclose(logits, expected.transpose(2, 0, 1), atol=2e-3)


@settings(max_examples=15)
@given(st.integers(0, 190), st.integers(0, 220), st.integers(1, 18), st.integers(1, 20))
def test_a_window_with_its_halo_gives_the_same_bits(case, top, left, height, width):
    weights, planes, traits, logits = case
    up, before = (max(edge // GRAIN * GRAIN - REACH, 0) for edge in (top, left))
    down, after = (-(-edge // GRAIN) * GRAIN + REACH for edge in (top + height, left + width))
    box = (top - up, left - before, top - up + height, left - before + width)
    part = run_network(weights, planes[:, up:down, before:after], traits, box, 6)
    np.testing.assert_array_equal(part, logits[:, top : top + height, left : left + width])


def test_the_weights_are_small_and_carry_their_credit():
    assert len(WEIGHTS.read_bytes()) < 2e6
    assert all(name in str(np.load(WEIGHTS)["credit"]) for name in ("FLAIR", "Etalab", "NAIP", "CC BY"))


def test_bumps_follow_the_mahalanobis_distance():
    draw = np.random.default_rng(1)
    means, roots, points = draw.normal(size=(3, 5)), draw.normal(size=(3, 5, 8)), draw.normal(size=(5, 700))
    covariances = roots @ roots.transpose(0, 2, 1) / 4
    offsets = points - means[:, :, None]
    distances = np.einsum("kip,kij,kjp->kp", offsets, np.linalg.inv(covariances), offsets)
    expected = np.maximum(1 - distances / RIM**2, 0) ** 4
    assert 0.1 < np.mean(expected > 0) < 0.95
    np.testing.assert_allclose(Bumps.of(means, covariances).heights(points), expected, atol=1e-5)


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_percentages_are_the_logistic_of_bilinear_log_odds(factor):
    coarse = np.zeros((4, 12, 14), "float32")
    coarse[0], coarse[2] = np.random.default_rng(2).normal(0, 3, (12, 14)), -20
    inner = np.s_[2 * factor : -2 * factor, 2 * factor : -2 * factor]
    expected = 100 * expit(ndimage.zoom(coarse[0], factor, order=1, grid_mode=True, mode="nearest"))[inner]
    percent = fine_percentages(coarse, np.zeros(expected.shape, "float32"), 2 * factor, 2 * factor, factor)
    np.testing.assert_allclose(percent[0], expected, atol=1.8)


def calibrated(values, where=np.s_[:, :]):
    values = values.astype("float32")
    tones = measure_tones(values.reshape(len(values), -1)[:, ::7], detail(values).ravel()[::7], 2, is_8_bit=False)
    return tone_planes(values, tones, ROLES)[:, *where]


def test_gain_and_haze_in_each_band_are_calibrated_away(town):
    changed = town.pixels * np.reshape([7, 9, 6, 11], (4, 1, 1)) + np.reshape([90, 160, 260, 40], (4, 1, 1))
    assert np.abs(calibrated(changed) - calibrated(town.pixels)).mean() < 0.02


def test_a_flat_bright_fifth_of_the_scene_hardly_moves_the_calibration(town):
    beside = np.concatenate([town.pixels.astype(float), np.full((4, 120, 480), 2000.0)], axis=1)
    assert np.abs(calibrated(beside, np.s_[:480, :]) - calibrated(town.pixels)).mean() < 0.05


def test_growing_haze_moves_the_calibration_without_a_jump(town):
    planes = np.array([calibrated(town.pixels[:, :120, :120] + haze) for haze in np.geomspace(1, 3000, 400)])
    fine, coarse = (np.abs(np.diff(planes[::step], axis=0)).mean(axis=(1, 2, 3)).max() for step in (1, 8))
    # A jump would be as large between close neighbours as between distant ones.
    assert fine < coarse / 4
