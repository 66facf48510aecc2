"""The kernels around the network, and the calibration that feeds it."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.special import expit

from wholescene.kernels.classifying.calibration import gradient_magnitude, measure_calibration
from wholescene.kernels.classifying.input_planes import ROLES, input_planes
from wholescene.kernels.classifying.radial_basis import SUPPORT, RadialBasis
from wholescene.kernels.classifying.sharpening import fine_percentages


def test_radial_basis_functions_follow_the_mahalanobis_distance():
    draw = np.random.default_rng(1)
    means, roots, points = draw.normal(size=(3, 5)), draw.normal(size=(3, 5, 8)), draw.normal(size=(5, 700))
    covariances = roots @ roots.transpose(0, 2, 1) / 4
    offsets = points - means[:, :, None]
    distances = np.einsum("kip,kij,kjp->kp", offsets, np.linalg.inv(covariances), offsets)
    expected = np.maximum(1 - distances / SUPPORT**2, 0) ** 4
    assert 0.1 < np.mean(expected > 0) < 0.95
    np.testing.assert_allclose(RadialBasis.of(means, covariances).activations(points), expected, atol=1e-5)


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_percentages_are_the_logistic_of_bilinear_logits(factor):
    coarse = np.zeros((4, 12, 14), "float32")
    coarse[0], coarse[2] = np.random.default_rng(2).normal(0, 3, (12, 14)), -20
    inner = np.s_[2 * factor : -2 * factor, 2 * factor : -2 * factor]
    expected = 100 * expit(ndimage.zoom(coarse[0], factor, order=1, grid_mode=True, mode="nearest"))[inner]
    percent = fine_percentages(coarse, np.zeros(expected.shape, "float32"), 2 * factor, 2 * factor, factor)
    np.testing.assert_allclose(percent[0], expected, atol=1.8)


def test_land_covers_exclude_each_other_and_trees_are_vegetation():
    coarse = np.random.default_rng(3).normal(0, 3, (7, 60, 60)).astype("float32")
    coarse[-1] = 0
    vegetation, shadow, water, trees, buildings, _ = fine_percentages(coarse, coarse[-1, 2:-2, 2:-2], 2, 2, 1) >= 50
    logits = coarse[:, 2:-2, 2:-2]
    likeliest = np.argmax([np.zeros((56, 56)), logits[0], logits[2], logits[4]], axis=0)
    np.testing.assert_array_equal(vegetation, likeliest == 1)
    np.testing.assert_array_equal(buildings, likeliest == 3)
    np.testing.assert_array_equal(water, (likeliest == 2) & (logits[2] > logits[1]))
    np.testing.assert_array_equal(trees, vegetation & (logits[3] > 0))
    assert not (shadow & water).any()


def calibrated(values, where=np.s_[:, :]):
    values = values.astype("float32")
    calibration = measure_calibration(
        values.reshape(len(values), -1)[:, ::7], gradient_magnitude(values).ravel()[::7], 2, is_8_bit=False
    )
    return input_planes(values, calibration, ROLES)[:, *where]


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
