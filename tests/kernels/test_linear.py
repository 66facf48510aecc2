"""The kernels of `classify`, against SciPy and scikit-learn."""

import numpy as np
import pytest
from scipy import ndimage
from sklearn import metrics
from sklearn.linear_model import LogisticRegression

from wholescene.kernels.classifying.deciding import interpolation_steps, likeliest
from wholescene.kernels.classifying.linear import project, upsample_2x
from wholescene.kernels.classifying.local_statistics import local_statistics
from wholescene.kernels.classifying.logistic import fit_logistic
from wholescene.kernels.confusion import class_scores


def normal(*shape):
    return np.random.default_rng(sum(shape)).normal(size=shape).astype("float32")


@pytest.mark.parametrize("count", [1, 4, 7])
def test_a_projection_is_the_product_and_the_same_in_any_window(count):
    features, weights = normal(count, 30, 41), normal(3, count)
    found = project(features, weights)
    np.testing.assert_allclose(found, np.einsum("of,fyx->oyx", weights, features), atol=1e-5)
    np.testing.assert_array_equal(project(features[:, 7:, 3:20], weights), found[:, 7:, 3:20])


def test_doubling_is_bilinear():
    planes = normal(2, 5, 7)
    expected = ndimage.zoom(planes, (1, 2, 2), order=1, grid_mode=True, mode="nearest")
    np.testing.assert_allclose(upsample_2x(planes), expected, atol=1e-6)


def test_local_statistics_are_those_of_scipy():
    planes = normal(1, 30, 30)
    mean, deviation = local_statistics(planes, np.ones((30, 30), bool), [3])[:, 3:-3, 3:-3]
    np.testing.assert_allclose(mean, ndimage.uniform_filter(planes[0], 7)[3:-3, 3:-3], atol=0.01)
    np.testing.assert_allclose(
        np.exp(deviation) - 0.03, ndimage.generic_filter(planes[0], np.std, 7)[3:-3, 3:-3], atol=0.01
    )


def test_the_likeliest_class_is_that_of_the_interpolated_probabilities():
    planes = np.abs(normal(4, 6, 8)) / 4
    steps = [each for size in (6, 8) for each in interpolation_steps(0, 3 * size, 3, size)]
    index, percent = likeliest(np.pad(planes, ((0, 0), (0, 1), (0, 1))), *steps, 4)
    expected = ndimage.zoom(planes, (1, 3, 3), order=1, grid_mode=True, mode="nearest")
    np.testing.assert_array_equal(index, expected.argmax(axis=0))
    np.testing.assert_allclose(percent, 100 * expected.max(axis=0), atol=0.51)


def test_logistic_regression_is_that_of_scikit_learn():
    features, weights = normal(400, 6) * [1, 3, 0.2, 1, 1, 5] + 2, np.abs(normal(400)).astype(float)
    labels, weights = (features @ normal(6, 3) + 2 * normal(400, 3)).argmax(axis=1), weights / weights.sum()
    coefficients, biases = fit_logistic(features, labels, weights, 3, 0.05)
    peer = LogisticRegression(C=1 / 0.05, tol=1e-9, max_iter=5000).fit(features, labels, weights)
    np.testing.assert_allclose(coefficients, peer.coef_, atol=0.01)
    np.testing.assert_allclose(biases - biases.mean(), peer.intercept_, atol=0.05)


def test_class_scores_are_those_of_scikit_learn():
    truth = np.random.default_rng(0).integers(3, size=200)
    mapped = np.where(normal(200) > 0.5, 0, truth)
    scores = class_scores(metrics.confusion_matrix(truth, mapped), "abc", [1, 2, 3])
    assert scores["kappa"] == pytest.approx(metrics.cohen_kappa_score(truth, mapped))
    assert scores["mean_iou"] == pytest.approx(metrics.jaccard_score(truth, mapped, average="macro"))
    for key, peer in {"precision": metrics.precision_score, "recall": metrics.recall_score}.items():
        assert [each[key] for each in scores["classes"]] == pytest.approx(peer(truth, mapped, average=None))
