"""Weights under which a pool's first and second moments have almost no Monte Carlo error.

For any density, ``s = ∇ log p`` and ``z s' + I`` have mean zero (Stein's identity). Weights that
give them a mean of exactly zero in the pool too are control variates (Mira et al. 2013), and
stay within about 1/sqrt(draws) of 1. Hyperparameters of thousands of small groups hang on just
those moments, and would otherwise need pools several times as large.
"""

import numpy as np

from pymc_twostage.graphs.walk import Array

LEAST_WEIGHT = 0.1
DRAWS_PER_CONTROL = 50


def balancing_weights(z: Array, score: Array) -> Array:
    """``[group, draw]`` from draws and gradients ``[group, coordinate, draw]``.

    The halves of a pool are balanced apart, so that they still show its remaining error.
    """
    half = z.shape[-1] // 2
    parts = (slice(half), slice(half, None))
    return np.hstack([_balanced(z[..., part], score[..., part]) for part in parts])


def _balanced(z: Array, score: Array) -> Array:
    groups, size, draws = z.shape
    first, second = np.triu_indices(size)
    if (size + len(first)) * DRAWS_PER_CONTROL > draws:
        return np.ones((groups, draws))
    products = z[:, first] * score[:, second] + z[:, second] * score[:, first]
    controls = np.concatenate([score, products / 2 + (first == second)[:, None]], axis=1)
    mean = controls.mean(axis=-1, keepdims=True)
    controls -= mean
    covariance = controls @ controls.mT / draws + 1e-9 * np.eye(controls.shape[1])
    tilt = np.linalg.solve(covariance, mean)
    return np.maximum(1 - (tilt.mT @ controls)[:, 0], LEAST_WEIGHT)
