"""The solvers against SciPy, and against plain transcriptions of the thesis."""

import numpy as np
import pytest
from scipy.optimize import minimize, nnls
from scipy.spatial.distance import cdist

from wholescene.kernels.spectral import variance_components as vce
from wholescene.kernels.spectral.detectors import independent_bands, noise_variances
from wholescene.kernels.spectral.endmembers import pick_endmembers
from wholescene.kernels.spectral.products import nearest_centres, project
from wholescene.kernels.spectral.unmixing import MAX_RESTARTS, Solver, pooled_weights, unmix

random = np.random.default_rng(0)
ENDMEMBERS = random.uniform(0.1, 0.9, (9, 60))
WEIGHTS = random.uniform(0.5, 2, 60) / 0.03**2
PIXELS = ENDMEMBERS.T @ random.dirichlet(np.full(9, 0.3), 90).T + random.normal(0, 0.03, (60, 90))


def solve(design, weights, pixel, inside):
    alpha, root = np.zeros(design.shape[1]), np.sqrt(weights)
    alpha[inside] = np.linalg.lstsq(design[:, inside] * root[:, None], pixel * root)[0]
    return alpha


def plain_heuristic(design, weights, pixel):
    inside, dropped = np.ones(design.shape[1], bool), []
    while (alpha := solve(design, weights, pixel, inside)).min() < 0:
        dropped.append(np.argmin(alpha))
        inside[dropped[-1]] = False
    for endmember in dropped:
        inside[endmember] = True
        inside[endmember] = solve(design, weights, pixel, inside).min() >= 0
    return solve(design, weights, pixel, inside)


def plain_variance_components(design, start, pixel, inside, own_group):
    def components(weights, groups, solved_with):
        m, v = design[:, inside], pixel - design @ solve(design, solved_with, pixel, inside)
        inverse, found = np.linalg.inv(m.T * solved_with @ m), []
        for rows in groups:
            redundancy = rows.sum() - np.trace(inverse @ (m[rows].T * solved_with[rows] @ m[rows]))
            found.append(weights[rows] @ v[rows] ** 2 / redundancy if redundancy > vce.MIN_REDUNDANCY else 1)
        overall = weights @ v**2 / (len(pixel) - inside.sum())
        return found, np.sqrt(np.sum((np.array([*found, overall]) - 1) ** 2) / (len(groups) + 1))

    alpha, weights = solve(design, start, pixel, inside), start
    sizes = np.abs(pixel - design @ alpha)[: len(pixel) - own_group]
    places = np.log10(1 + 9 * (sizes - sizes.min()) / np.ptp(sizes))
    for count in range(2, vce.MAX_GROUPS + 1):
        bins = np.append(np.minimum((places * count).astype(int), count - 1), [count] * own_group)
        groups, latest, weights = [bins == group for group in range(count + own_group)], weights, start
        for iteration in range(vce.MAX_ITERATIONS):
            found, misfit = components(weights, groups, weights if iteration else latest)
            if iteration and misfit <= vce.MISFIT_TOLERANCE:
                break
            weights = np.clip(
                weights / np.array(found)[bins.astype(int)], start / vce.MAX_FACTOR, start * vce.MAX_FACTOR
            )
        previous, alpha = alpha, solve(design, weights, pixel, inside)
        if np.sqrt(np.mean((alpha - previous) ** 2)) < vce.ABUNDANCE_TOLERANCE:
            break
    return alpha, weights


def plain_published(pixel, solver):
    design, weights, everyone = ENDMEMBERS.T, WEIGHTS, np.ones(9, bool)
    if solver.sum_to_one:
        design, weights, pixel = np.vstack([design, everyone]), np.append(weights, weights.max()), np.append(pixel, 1)
    alpha = plain_heuristic(design, weights, pixel) if solver.nonnegative else solve(design, weights, pixel, everyone)
    for _ in range(MAX_RESTARTS * solver.variance_components):
        inside = alpha > 0 if solver.nonnegative else everyone
        alpha, weights = plain_variance_components(design, weights, pixel, inside, solver.sum_to_one)
        if not solver.nonnegative or alpha.min() >= 0:
            break
        alpha = plain_heuristic(design, weights, pixel)
    return alpha


@pytest.mark.parametrize("variance_components", [False, True])
@pytest.mark.parametrize("name", ["uclsu", "sclsu", "nclsu", "fclsu"])
def test_published_solvers_match_the_transcription(name, variance_components):
    solver = Solver(name, exact=False, variance_components=variance_components)
    expected = np.array([plain_published(pixel, solver) for pixel in PIXELS.T]).T
    np.testing.assert_allclose(unmix(ENDMEMBERS, WEIGHTS, PIXELS, solver), expected, atol=1e-6)


@pytest.mark.parametrize("scale", [1, 1e4])
@pytest.mark.parametrize("similarity", [0, 0.98])
def test_exact_nclsu_matches_scipy(scale, similarity):
    endmembers, root = scale * (similarity * ENDMEMBERS[0] + (1 - similarity) * ENDMEMBERS), np.sqrt(WEIGHTS)
    expected = [nnls(endmembers.T * root[:, None], scale * pixel * root)[0] for pixel in PIXELS.T]
    np.testing.assert_allclose(unmix(endmembers, WEIGHTS, scale * PIXELS, Solver("nclsu")).T, expected, atol=1e-7)


@pytest.mark.parametrize("name", ["sclsu", "fclsu"])
def test_exact_sum_to_one_solvers_match_scipy(name):
    pixels = np.column_stack([PIXELS[:, :12], ENDMEMBERS[3], np.zeros(60)])
    for pixel, alpha in zip(pixels.T, unmix(ENDMEMBERS, WEIGHTS, pixels, Solver(name)).T, strict=True):
        best = minimize(
            lambda a, pixel=pixel: WEIGHTS @ (a @ ENDMEMBERS - pixel) ** 2 / 1e3,
            np.full(9, 1 / 9),
            bounds=[(0 if name == "fclsu" else None, None)] * 9,
            constraints={"type": "eq", "fun": lambda a: a.sum() - 1},
            tol=1e-14,
        )
        np.testing.assert_allclose(alpha, best.x, atol=1e-5)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("name", ["uclsu", "sclsu", "nclsu", "fclsu"])
def test_pure_pixels_black_pixels_and_repeated_endmembers_stay_finite(name, exact):
    endmembers, pixels = np.vstack([ENDMEMBERS, ENDMEMBERS[8]]), np.column_stack([ENDMEMBERS[0], np.zeros(60)])
    alpha = unmix(endmembers, WEIGHTS, pixels, Solver(name, exact, variance_components=True))
    assert np.isfinite(alpha).all()
    np.testing.assert_allclose(alpha[:, 0], np.eye(10)[0], atol=1e-6)


def test_variance_components_recover_known_group_variances():
    draw = np.random.default_rng(1)
    design, deviations = draw.uniform(0, 1, (600, 3)), np.repeat([0.001, 0.1], 300)
    # Noise of constant size in each group, so that the residuals' sizes give the true groups.
    pixels = design @ draw.dirichlet(np.ones(3), 20).T + deviations[:, None] * draw.choice([-1, 1], (600, 20))
    weights = vce.estimate(design, pixels, np.full((600, 20), 1e3), np.ones((3, 20))).weights
    np.testing.assert_allclose(np.median(weights, axis=1) ** -0.5, deviations, rtol=0.15)


def test_pooled_components_recover_each_band():
    draw = np.random.default_rng(2)
    deviations = draw.uniform(0.01, 0.05, 60)
    pixels = ENDMEMBERS.T @ draw.dirichlet(np.ones(9), 4000).T + deviations[:, None] * draw.normal(size=(60, 4000))
    np.testing.assert_allclose(
        pooled_weights(ENDMEMBERS, np.full(60, 1e5), pixels, rounds=8) ** -0.5, deviations, rtol=0.1
    )


def test_noise_matches_explicit_regressions():
    pixels = PIXELS[:12]
    expected = [np.linalg.lstsq(np.delete(pixels, band, 0).T, pixels[band])[1][0] / 90 for band in range(12)]
    np.testing.assert_allclose(noise_variances(pixels @ pixels.T / 90, 90), expected, rtol=1e-8)


def test_constant_repeated_and_interpolated_bands_are_found():
    pixels = np.vstack([PIXELS[:4], np.ones(90), PIXELS[1], (PIXELS[0] + PIXELS[2]) / 2, PIXELS[4]])
    assert independent_bands(np.cov(pixels), 90) == [0, 1, 2, 3, 7]


def test_picking_stops_when_everything_is_explained():
    assert len(pick_endmembers(ENDMEMBERS[:2], WEIGHTS, ENDMEMBERS[:5].T @ random.dirichlet(np.ones(5), 50).T, 20)) == 5


@pytest.mark.parametrize(("rows", "count"), [(1, 1), (4, 256), (7, 700)])
def test_the_narrow_products_match_numpy(rows, count):
    draw = np.random.default_rng(rows)
    filters, pixels = draw.normal(size=(rows, 30)), draw.normal(size=(30, count)).astype("float32")
    np.testing.assert_allclose(project(filters, pixels), filters @ pixels, atol=1e-12)
    np.testing.assert_array_equal(nearest_centres(pixels, filters), cdist(filters, pixels.T).argmin(axis=0))
