"""The published profile against a plain transcription of its equations."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import measure
from skimage.color import rgb2hsv
from skimage.filters import threshold_otsu

import wholescene as ws
from wholescene.kernels.classifying.hu_features import hu_features
from wholescene.kernels.classifying.pca_error import BoundedModel


def plain_features(rgb, radius=3, scale=1):
    planes = scale * np.moveaxis(rgb2hsv(np.moveaxis(rgb, 0, -1) / 255), -1, 0)[:2]
    features = np.zeros((18, *rgb.shape[1:]))
    for index, plane in enumerate(planes):
        for y, x in np.ndindex(plane.shape):
            window = plane[max(y - radius, 0) : y + radius + 1, max(x - radius, 0) : x + radius + 1]
            hu = (
                measure.moments_hu(measure.moments_normalized(measure.moments_central(window)))
                if window.any()
                else [0] * 7
            )
            features[9 * index : 9 * index + 9, y, x] = [plane[y, x], window.mean(), *hu]
    return features


PRINTED = {"published": True, "channel_scale": 1, "brightness": False}


def plain_model(samples, kept):
    variances, vectors = np.linalg.eigh(np.cov(samples))
    return samples.mean(axis=1), vectors[:, -kept:], variances[-kept:]


def plain_error(features, mean, vectors, variances, q=2.5):
    d = np.moveaxis(features, 0, -1) - mean
    s = 2 / np.pi * np.arctan(np.pi / (2 * q * np.sqrt(variances)) * (d @ vectors))
    return np.linalg.norm(d - q * (np.sqrt(variances) * s) @ vectors.T, axis=-1) / np.linalg.norm(mean)


@pytest.fixture(scope="module")
def crop(town):
    part = np.s_[30:90, 30:100]
    rgb = town.pixels[:3, *part]
    return rgb, town.labels[part], plain_features(rgb)


@pytest.mark.parametrize("radius", [1, 3, 5])
@pytest.mark.slow
def test_features_match_scikit_image_also_in_grey_windows(radius):
    rgb = np.random.default_rng(0).integers(0, 256, (3, 24, 27)).astype("float32")
    rgb[:, :13, :13] = 90
    np.testing.assert_allclose(
        hu_features(rgb, radius), plain_features(rgb.astype(float), radius), rtol=1e-6, atol=1e-9
    )


def test_the_error_matches_its_equation_from_tiny_to_huge_deviations():
    draw = np.random.default_rng(0)
    mean, vectors, variances = plain_model(draw.normal(1, 1, (18, 200)), 5)
    features = mean[:, None] + draw.normal(size=(18, 999)) * np.logspace(-3, 6, 999)
    np.testing.assert_allclose(
        BoundedModel.of(mean, vectors.T, variances, 2.5).error(features),
        plain_error(features, mean, vectors, variances),
        rtol=1e-6,
    )


@pytest.mark.parametrize("rule", ["scene", "training", "otsu"])
def test_the_whole_profile_matches_the_transcription(crop, rule):
    rgb, labels, features = crop
    result = ws.cover(rgb, ws.train(rgb, labels, **PRINTED), threshold_rule=rule)
    taken = np.zeros(labels.shape, bool)
    for name, label, kept in (("vegetation", 1, 5), ("shadow", 2, 7)):
        error = plain_error(features, *plain_model(features[:, labels == label], kept))
        over = error[labels == label] if rule == "training" else error
        limit = over.mean() + over.std(ddof=1)
        if rule == "otsu":
            limit = np.exp(threshold_otsu(np.log(error)) + np.ptp(np.log(error)) / 512)
        np.testing.assert_allclose(result[f"{name}_score"], error, rtol=1e-4)
        np.testing.assert_array_equal(result[name], (error <= limit) & ~taken)
        taken = error <= limit


def test_a_residual_limit_keeps_the_fewest_eigenpairs_that_meet_it(crop):
    rgb, labels, features = crop
    kept = len(ws.train(rgb, labels, **PRINTED, residual_limit=0.005).subspaces["vegetation"].axes)

    def residual(count):
        mean, vectors, _ = plain_model(features[:, labels == 1], count)
        d = features[:, labels == 1].T - mean
        return np.linalg.norm(d - d @ vectors @ vectors.T, axis=1).mean() / np.linalg.norm(mean)

    assert residual(kept) < 0.005 <= residual(kept - 1)


def test_the_repairs_match_the_transcription(crop):
    rgb, labels, _ = crop
    bright = rgb.mean(axis=0)
    means = ndimage.uniform_filter(bright, 7, mode="constant") / ndimage.uniform_filter(
        bright * 0 + 1, 7, mode="constant"
    )
    features = np.concatenate([plain_features(rgb, scale=255), [bright, means]])
    result = ws.cover(rgb, ws.train(rgb, labels, published=True))
    error = plain_error(features, *plain_model(features[:, labels == 1], 5))
    np.testing.assert_allclose(result.vegetation_score, error, rtol=1e-3, atol=1e-6)

    def iou(mask):
        return np.sum(mask & (labels == 1)) / np.sum(mask | (labels == 1))

    best = max(iou(error <= limit) for limit in error[labels == 1])
    assert iou(result.vegetation.values == 1) == pytest.approx(best, abs=2e-3)


def test_without_other_samples_the_threshold_is_the_training_rule(crop):
    rgb, labels, _ = crop
    model = ws.train(rgb, (labels == 1).astype("uint8"), published=True)
    assert ws.cover(rgb, model).vegetation.equals(ws.cover(rgb, model, threshold_rule="training").vegetation)


def test_it_works_without_samples_at_any_bit_depth(town):
    for pixels in (town.pixels[:3], town.pixels[:3].astype("uint16") * 8):
        result = ws.cover(pixels, published=True)
        assert ws.evaluate(result.vegetation.values, town.truth["vegetation"])["f"] > 0.8
        assert not result.attrs["doubts"]


@pytest.mark.parametrize("tau", [1e9, -1e9])
def test_a_map_of_nearly_all_or_nothing_is_doubted(crop, tau):
    result = ws.cover(crop[0], published=True, threshold_rule="scene", tau=tau)
    assert f"{100 * (tau > 0)}.0% of the scene is marked as vegetation" in " ".join(result.attrs["doubts"])
