import numpy as np
from scipy.stats import multivariate_normal

from wholescene.kernels.classifying.mixture import fit_mixture
from wholescene.methods.classifier.legacy.mixtures import Classifier


def test_the_classifier_kernel_matches_scipy_densities():
    draw = np.random.default_rng(0)
    inside, outside = (fit_mixture(draw.normal(shift, 1, (900, 5)), 3, np.ones(5)) for shift in (0, 1))
    points = draw.normal(0.5, 1.5, (700, 5))
    own, rest = (
        np.max([np.log(w) + multivariate_normal(m, c).logpdf(points) for w, m, c in zip(*side, strict=True)], axis=0)
        for side in (inside, outside)
    )
    np.testing.assert_allclose(
        Classifier.of(inside, outside).percent(points.T), 100 / (1 + np.exp((rest - own) / 2)), atol=1
    )
