import numpy as np
import pytest
import spectral
import xarray as xr
from arrays import SMALL, WIDE, holdings, mixed, placed, smooth, upright
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.filters import threshold_multiotsu, threshold_otsu
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA

import wholescene as ws

WHOLE = mixed(WIDE)
GAPPY = WHOLE.copy()
GAPPY[:, 100:200, 900:1150] = GAPPY[2, 1020:1030] = -9999
VALID = (GAPPY != -9999).all(axis=0)
few = settings(max_examples=4)


@few
@given(holdings(WIDE))
def test_covariance_is_numpys_and_the_same_to_the_bit_for_every_chunking(hold):
    found = ws.ops.covariance(hold(placed(GAPPY, -9999)))
    np.testing.assert_allclose(found, np.cov(GAPPY[:, VALID]), rtol=1e-9)
    np.testing.assert_allclose(found.means, GAPPY[:, VALID].mean(axis=1, dtype=float))
    np.testing.assert_array_equal(found, ws.ops.covariance(placed(GAPPY, -9999)))
    assert found.attrs["count"] == VALID.sum()


@given(holdings(SMALL), st.sampled_from(["u1", "i1", "u2", "i2", "i4", "u4", "i8", "f4", "f8"]), st.integers(1, 30))
def test_quantiles_and_histograms_are_numpys(hold, dtype, count):
    values = (mixed(SMALL, 3).astype(float) - 500).clip(-120, 120) * (1 + 1e-9) + 125 * (dtype[0] == "u")
    image, shares = hold(placed(values := values.astype(dtype))), np.linspace(0, 1, count)
    expected = np.quantile(values.astype(float), shares, axis=(1, 2))
    np.testing.assert_allclose(ws.ops.quantiles(image, shares), expected, rtol=1e-13, atol=1e-13)
    counts, edges = ws.ops.histogram(image, count)
    np.testing.assert_array_equal(edges, np.histogram_bin_edges(values.astype(float), count))
    np.testing.assert_array_equal(counts, [np.histogram(band, edges)[0] for band in values])


def test_quantiles_and_histograms_leave_out_each_bands_own_nodata():
    image, masked = placed(GAPPY, -9999), np.where(GAPPY == -9999, np.nan, GAPPY.astype(float))
    np.testing.assert_allclose(ws.ops.quantiles(image, [0, 0.3]), np.nanquantile(masked, [0, 0.3], axis=(1, 2)))
    assert ws.ops.histogram(image, [-1e5, 1e5])[0].ravel().tolist() == (~np.isnan(masked)).sum(axis=(1, 2)).tolist()
    assert np.isnan(ws.ops.quantiles(np.full((3, 3), np.nan), 0.5))


@given(holdings(SMALL), st.sampled_from(["uint8", "int16", "float32", "float64"]), st.integers(0, 99))
def test_otsu_is_scikit_images(hold, dtype, seed):
    plane = (120 + 25 * smooth(SMALL, 2, seed) + 40 * (smooth(SMALL, 4, seed) > 0.5)).clip(1, 255).astype(dtype)
    stored = plane.copy()
    stored[:5] = 0
    image, known = hold(placed(stored, 0)), plane[5:]
    assert ws.ops.otsu(image) == pytest.approx(threshold_otsu(known), rel=1e-6)

    def separation(thresholds):
        classes = np.digitize(known, thresholds, right=True)
        return sum((classes == each).sum() * (known[classes == each].mean() - known.mean()) ** 2 for each in range(3))

    # scikit-image sums in single precision, and so may miss the best by a bin.
    ours, theirs = ws.ops.otsu(image, 3), threshold_multiotsu(known, 3)
    np.testing.assert_allclose(ours, theirs, atol=4)
    assert separation(ours) >= separation(theirs) * (1 - 1e-3)


@few
@given(holdings(WIDE))
def test_pca_is_scikit_learns(hold):
    found, theirs = ws.ops.pca(hold(placed(GAPPY, -9999)), 3), PCA(3).fit(GAPPY[:, VALID].T.astype(float))
    np.testing.assert_allclose(found.eigenvalues, theirs.explained_variance_)
    np.testing.assert_allclose(found.explained_variance_ratio, theirs.explained_variance_ratio_)
    np.testing.assert_allclose(found.loadings, theirs.components_, atol=1e-8)
    components, scores = upright(found.components), theirs.transform(GAPPY[:, VALID].T)
    np.testing.assert_allclose(components[:, VALID].T, scores, atol=1e-3)
    assert np.isnan(components[:, ~VALID]).all()
    np.testing.assert_allclose(
        upright(ws.ops.inverse_transform(found))[:, VALID].T, theirs.inverse_transform(scores), 1e-5
    )


@few
@given(holdings(WIDE))
def test_noise_and_mnf_are_spectral_pythons(hold):
    image, cube = hold(placed(WHOLE)), WHOLE.transpose(1, 2, 0).astype(float)
    noise = spectral.noise_from_diffs(cube)
    theirs, found = spectral.mnf(spectral.calc_stats(cube), noise), ws.ops.mnf(image)
    np.testing.assert_allclose(ws.ops.noise_covariance(image), noise.cov, rtol=1e-6)
    np.testing.assert_allclose(found.eigenvalues, theirs.napc.eigenvalues.real, rtol=1e-6)
    reduced = np.abs(theirs.reduce(cube, num=3)).transpose(2, 0, 1)
    np.testing.assert_allclose(np.abs(upright(found.components)[:3]), reduced, atol=1e-4)
    denoised = ws.ops.inverse_transform(found.isel(component=slice(3)))
    np.testing.assert_allclose(upright(denoised), theirs.denoise(cube, num=3).transpose(2, 0, 1), rtol=1e-5)


def test_noise_by_regression_is_each_bands_residual():
    pixels = (cube := mixed(SMALL, 12)).reshape(12, -1).astype(float)
    residuals = [np.linalg.lstsq(np.delete(pixels, band, 0).T, pixels[band])[1][0] for band in range(12)]
    expected = np.diag(residuals) / pixels.shape[1]
    np.testing.assert_allclose(ws.ops.noise_covariance(cube, "regression"), expected, rtol=1e-5)
    by_name, by_matrix = (ws.ops.mnf(cube, 3, noise=each).eigenvalues for each in ("regression", expected))
    np.testing.assert_allclose(by_name, by_matrix, rtol=1e-5)


@pytest.mark.parametrize("noise", ["differences", "regression"])
def test_mnf_passes_over_dead_bands(noise):
    cube = mixed(SMALL, 6)
    found = ws.ops.mnf(dead := np.concatenate([cube, 0 * cube[:1]]), noise=noise)
    np.testing.assert_allclose(found.eigenvalues, ws.ops.mnf(cube, noise=noise).eigenvalues, rtol=1e-5)
    np.testing.assert_allclose(ws.ops.inverse_transform(found), dead, rtol=1e-5)


@few
@given(holdings(WIDE))
def test_kmeans_is_as_good_as_scikit_learns_and_the_same_for_every_chunking(hold):
    found, pixels = ws.ops.kmeans(hold(placed(GAPPY, -9999)), 5), GAPPY[:, VALID].T[::37].astype(float)
    distances = np.square(pixels[:, None] - found.centres.values).sum(axis=2)
    assert distances.min(axis=1).sum() < 1.01 * KMeans(5, n_init=3, random_state=0).fit(pixels).inertia_
    clusters = upright(found.clusters)
    np.testing.assert_array_equal(clusters[VALID][::37], distances.argmin(axis=1))
    assert (clusters[~VALID] == 255).all()
    np.testing.assert_array_equal(found.centres, ws.ops.kmeans(placed(GAPPY, -9999), 5).centres)


def test_a_fit_serves_another_scene_by_its_bands_names_also_after_saving(tmp_path):
    names = ["a", "b", "c", "d", "e"]
    first, second = (placed(mixed(SMALL, seed=seed)).assign_coords(band=names) for seed in (0, 1))
    for name, fitted in (
        ("pca", ws.ops.pca(first, 0.999)),
        ("mnf", ws.ops.mnf(first, 2)),
        ("k", ws.ops.kmeans(first, 3)),
    ):
        ws.save(fitted, tmp_path / "first")
        folder, expected = (tmp_path / "first").rename(tmp_path / name), ws.ops.transform(fitted, second)
        xr.testing.assert_allclose(ws.ops.transform(folder, second[::-1]), expected, atol=1e-4)
    expected = ws.ops.inverse_transform(ws.ops.mnf(first, 2))
    np.testing.assert_array_equal(ws.ops.inverse_transform(tmp_path / "mnf"), expected)
    assert expected.band.values.tolist() == names
