"""Multinomial logistic regression with a ridge penalty."""

import numpy as np
from scipy.special import log_softmax

from wholescene.kernels.jit import Array

_MAX_ITERATIONS = 200


def fit_logistic(features: Array, labels: Array, weights: Array, classes: int, ridge: float) -> tuple[Array, Array]:
    """Minimise the weighted cross-entropy plus `ridge` / 2 × the squared coefficients. The biases have no penalty.

    `features` are (pixel, feature), and `weights` sum to one. Return the coefficients as (class, feature), and biases.
    """
    from scipy.optimize import minimize  # slow to import, and only training needs it

    # In the basis that whitens the Hessian at the start, it converges in a few dozen steps.
    mean = weights @ features
    centred = (features - mean).astype(np.float32)
    variances, vectors = np.linalg.eigh((centred.T * weights.astype(np.float32)) @ centred)
    scales = 1 / np.sqrt(variances.clip(0).astype(float) / (2 * classes) + ridge)
    design = np.column_stack([centred @ (vectors * scales).astype(np.float32), np.full(len(labels), classes**0.5)])
    design, penalties, rows = design.astype(np.float32), np.append(ridge * scales**2, 0), np.arange(len(labels))

    def loss(flat: Array) -> tuple[float, Array]:
        own = flat.reshape(classes, -1)
        logs = log_softmax((own.astype(np.float32) @ design.T).astype(float), axis=0)
        errors = np.exp(logs)
        errors[labels, rows] -= 1
        gradient = (errors * weights).astype(np.float32) @ design + penalties * own
        return -weights @ logs[labels, rows] + np.sum(penalties * own**2) / 2, gradient.ravel()

    start, options = np.zeros(classes * design.shape[1]), {"maxiter": _MAX_ITERATIONS, "ftol": 1e-6}
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x.reshape(classes, -1)
    coefficients = (found[:, :-1] * scales) @ vectors.T
    return coefficients, found[:, -1] * classes**0.5 - coefficients @ mean
