"""Weights under which a pool's first and second moments have almost no Monte Carlo error.

For any density, ``s = ∇ log p`` and ``z s' + I`` have mean zero (Stein's identity). Weights that
give them a mean of exactly zero in the pool too are control variates (Mira et al. 2013), and
stay within about 1/sqrt(draws) of 1. Hyperparameters of thousands of small groups hang on just
those moments, and would otherwise need pools several times as large.

Draws that correct their own error leave a bias of the order of 1/draws in all else. It has one sign
in every group, and so adds up. Each quarter of a pool therefore corrects the error of another.
"""

import numpy as np

from pymc_twostage.graphs.walk import Array

LEAST_WEIGHT, LEAST_FINAL_WEIGHT = 0.1, 0.02  # floors that keep every draw's weight positive
DRAWS_PER_CONTROL = 100  # with fewer, the noise of fitting a control outweighs what it removes
GROUPS_AT_ONCE = 16  # so that their controls stay in the processor's cache


def balancing_weights(z: Array, score: Array) -> Array:
    """``[group, draw]`` from draws and gradients ``[group, coordinate, draw]``.

    The halves of a pool are balanced apart, so that they still show its remaining error.
    """
    groups, size, draws = z.shape
    first, second = np.triu_indices(size)
    if (size + len(first)) * DRAWS_PER_CONTROL > draws:
        return np.ones((groups, draws))
    weights = np.empty((groups, draws))
    for at in range(0, groups, GROUPS_AT_ONCE):
        some = slice(at, at + GROUPS_AT_ONCE)
        own_z, own_score = z[some], score[some]
        products = own_z[:, first] * own_score[:, second] + own_z[:, second] * own_score[:, first]
        controls = np.concatenate([own_score, products / 2 + (first == second)[:, None]], axis=1)
        weights[some] = np.hstack([_balanced(half) for half in _halves(controls)])
    return weights


def _halves(controls: Array) -> list[Array]:
    return np.split(controls, [controls.shape[-1] // 2], axis=-1)


def _balanced(controls: Array) -> Array:
    one, other = _halves(controls)
    changes = [_change(one, other.sum(axis=-1)), _change(other, one.sum(axis=-1))]
    weights = np.maximum(1 - np.hstack(changes), LEAST_WEIGHT)
    # Raising the weights of far draws to that floor would itself widen the pool.
    left = np.einsum("gcn,gn->gc", controls, weights)
    return np.maximum(weights - _change(controls, left), LEAST_FINAL_WEIGHT)


def _change(controls: Array, amount: Array) -> Array:
    """The least change of weights, with a sum of zero, that moves the controls' sums so far."""
    centred = controls - controls.mean(axis=-1, keepdims=True)
    ridge = 1e-9 * controls.shape[-1] * np.eye(controls.shape[1])
    tilt = np.linalg.solve(centred @ centred.mT + ridge, amount[..., None])
    return (tilt.mT @ centred)[:, 0]
