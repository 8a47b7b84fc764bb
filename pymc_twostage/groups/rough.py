"""Rough log integrals at all draws, with a quadratic in place of each group's likelihood.

They take few passes over the rows, and are close where groups have many. A regression then only
has to predict what they miss.
"""

from functools import partial

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.groups.batched import chunks
from pymc_twostage.groups.integrand import Integrand
from pymc_twostage.groups.placement import AtModes, copies
from pymc_twostage.groups.quadrature import (
    GaussianFit,
    LogDensity,
    differences,
    log_integrals,
    quadratic,
    rules,
)
from pymc_twostage.groups.regression import Design
from pymc_twostage.numerics.matrices import inverse, positive, times

MOST_FOR_QUADRATICS = 10  # coordinates; with more, a quadratic is no cheaper than the rows
QUADRATIC_TOLERANCE = 0.02  # nats, in its coefficients


def rough_integrals(integrand: Integrand, placed: AtModes, centre: int, design: Design) -> Array:
    """Laplace's approximation ``[draw, group]`` of the true prior times the quadratics.

    Their curvature is that at the draw ``centre``. Their values and gradients follow the shared
    parameters, by a regression on ``design``.
    """
    mode, root, whiten = placed.mode[None], placed.root[None], inverse(placed.root)
    rows = integrand.likelihood(np.array([centre]))
    _, curvature = differences(rows, GaussianFit(mode, root, rows(mode)), placed.coupled)
    curvature = positive(curvature[0])
    points = np.concatenate([mode, mode + np.moveaxis(placed.root, -1, 0)])

    def rises(draws: Array, groups: Array) -> Array:
        found = _log_likelihoods(integrand, points, draws, groups)
        return found[..., 1:] - found[..., :1]

    def density(draws: Array) -> LogDensity:
        prior, slope = integrand.prior(draws), grad[draws]
        return lambda x: prior(x) + quadratic(slope, curvature, times(whiten, x - mode))

    tolerance = np.full(len(placed.mode), QUADRATIC_TOLERANCE)
    values, _ = design.everywhere(partial(_log_likelihoods, integrand, mode), tolerance)
    grad, _ = design.everywhere(rises, tolerance, follow=False)
    grad += np.diagonal(curvature, axis1=-2, axis2=-1) / 2
    found = values[..., 0]
    for draws in chunks(np.arange(len(found)), integrand.without_rows.draws_at_once):
        logp = density(draws)
        found[draws] += log_integrals(logp, placed.at(draws, logp), rules(mode.shape[-1])[0])
    return np.where(np.isfinite(found).all(axis=0), found, 0.0)


def _log_likelihoods(integrand: Integrand, points: Array, draws: Array, groups: Array) -> Array:
    """Those of some groups at ``points[point, group, d]``, as ``[draw, group, point]``."""
    some, found = integrand.subset(groups), []
    for chunk in chunks(draws, some.draws_at_once):
        logp = some.likelihood(chunk)
        found.append(np.stack([logp(copies(x[groups], chunk)) for x in points], axis=-1))
    return np.concatenate(found)
