"""Where the rules go: a Gaussian for each group's variables, at any draw of the common ones."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.groups.batched import chunks
from pymc_twostage.groups.integrand import Integrand
from pymc_twostage.groups.quadrature import (
    GaussianFit,
    LogDensity,
    differences,
    first_fit,
    laplace,
    log_integrals,
    quadratic,
    rules,
)
from pymc_twostage.groups.regression import Design
from pymc_twostage.numerics.matrices import inverse, positive, times
from pymc_twostage.numerics.matrices import root as cholesky

MOST_FOR_QUADRATICS = 10  # coordinates
WORTH_A_QUADRATIC = 30  # rows for each coordinate, from which it saves Newton steps time
QUADRATIC_TOLERANCE = 0.02  # nats, in its coefficients


@dataclass(frozen=True)
class AtDraws:
    """The Gaussians of the sampler's own draws, which are the same whatever the common ones are."""

    mode: Array  # [group, d]
    root: Array  # [group, d, d]

    @classmethod
    def of(cls, points: Array) -> "AtDraws":
        """With the mean and covariance of ``points[draw, group, d]``. Padding gets sd 1."""
        mean, variance = points.mean(axis=0), points.var(axis=0)
        centred = np.moveaxis(points - mean, 0, 1)
        ridge = np.where(variance > 0, 1e-6 * variance, 1.0)[..., None] * np.eye(mean.shape[-1])
        backwards = (centred.mT @ centred / len(points) + ridge)[:, ::-1, ::-1]
        return cls(mean, cholesky(backwards)[:, ::-1, ::-1])

    def subset(self, chosen: Array) -> "AtDraws":
        """Those of the groups that a mask or positions choose."""
        return AtDraws(self.mode[chosen], self.root[chosen])

    def at(self, integrand: Integrand, draws: Array, logp: LogDensity) -> GaussianFit:
        """The Gaussians at these draws, where the integrand is ``logp``."""
        mode = _copies(self.mode, draws)
        return GaussianFit(mode, _copies(self.root, draws), logp(mode))


@dataclass(frozen=True)
class AtModes:
    """The Gaussians at a central draw, from which Newton steps find those at any other.

    ``grad`` and ``curvature`` describe the likelihood there, along the root's columns.
    """

    mode: Array  # [group, d]
    root: Array  # [group, d, d]
    grad: Array  # [group, d]
    curvature: Array  # [group, d, d]
    coupled: Array  # [d, d], the pattern of the Hessians

    @classmethod
    def of(cls, integrand: Integrand, centre: int, points: Array) -> "AtModes":
        """At the draw ``centre``, starting from the mean and sds of ``points[draw, group, d]``."""
        draws = np.array([centre])
        mode, sds = points.mean(axis=0)[None], points.std(axis=0)[None]
        sds = np.where(sds > 0, sds, np.where(integrand.real, 0.1, 1.0))
        (mode, root, _), coupled = first_fit(integrand.given(draws), mode, sds)
        grad, curvature = np.zeros(mode.shape), np.zeros(root.shape)
        if has_quadratic(integrand):
            rows = integrand.likelihood(draws)
            grad, curvature = differences(rows, GaussianFit(mode, root, rows(mode)), coupled)
        grad = np.where(np.isfinite(grad), grad, 0.0)
        return cls(mode[0], root[0], grad[0], positive(curvature[0]), coupled)

    def subset(self, chosen: Array) -> "AtModes":
        """Those of the groups that a mask or positions choose."""
        arrays = (x[chosen] for x in (self.mode, self.root, self.grad, self.curvature))
        return AtModes(*arrays, self.coupled)  # type: ignore[call-arg]

    def at(self, integrand: Integrand, draws: Array, logp: LogDensity) -> GaussianFit:
        """The Gaussians at these draws, where the integrand is ``logp``."""
        mode, root = _copies(self.mode, draws), _copies(self.root, draws)
        if has_quadratic(integrand) and integrand.rows > WORTH_A_QUADRATIC * self.mode.size:
            near = laplace(
                self._without_rows(integrand, draws, self.grad), mode, root, self.coupled
            )
            mode, root = near.mode, near.root
        return laplace(logp, mode, root, self.coupled)

    def _without_rows(self, integrand: Integrand, draws: Array, grad: Array) -> LogDensity:
        """The true prior at these draws, plus a quadratic in place of the likelihood."""
        prior, whiten = integrand.prior(draws), inverse(self.root)
        return lambda x: prior(x) + quadratic(grad, self.curvature, times(whiten, x - self.mode))

    def rough_integrals(self, integrand: Integrand, design: Design) -> Array:
        """Laplace's approximation ``[draw, group]``, with the quadratics for the likelihoods.

        Their values and gradients follow the shared parameters, by a regression on ``design``. So
        it takes few passes over the rows, and it is close where groups have many.
        """
        points = np.concatenate([self.mode[None], self.mode + np.moveaxis(self.root, -1, 0)])

        def rises(draws: Array, groups: Array) -> Array:
            found = _log_likelihoods(integrand, points, draws, groups)
            return found[..., 1:] - found[..., :1]

        tolerance = np.full(len(self.mode), QUADRATIC_TOLERANCE)
        values, _ = design.everywhere(partial(_log_likelihoods, integrand, points[:1]), tolerance)
        grad, _ = design.everywhere(rises, tolerance, follow=False)
        grad += np.diagonal(self.curvature, axis1=-2, axis2=-1) / 2
        found = values[..., 0]
        for draws in chunks(np.arange(len(found)), integrand.without_rows.draws_at_once):
            logp = self._without_rows(integrand, draws, grad[draws])
            fitted = laplace(
                logp, _copies(self.mode, draws), _copies(self.root, draws), self.coupled
            )
            found[draws] += log_integrals(logp, fitted, rules(len(self.coupled))[0])
        return np.where(np.isfinite(found).all(axis=0), found, 0.0)


Placement = AtDraws | AtModes


def has_quadratic(integrand: Integrand) -> bool:
    """Whether there are rows, and few enough coordinates for a quadratic to be the cheaper."""
    return integrand.with_rows and integrand.real.shape[1] <= MOST_FOR_QUADRATICS


def _copies(array: Array, draws: Array) -> Array:
    return np.repeat(array[None], len(draws), axis=0)


def _log_likelihoods(integrand: Integrand, points: Array, draws: Array, groups: Array) -> Array:
    """Those of some groups at ``points[point, group, d]``, as ``[draw, group, point]``."""
    some, found = integrand.subset(groups), []
    for chunk in chunks(draws, some.draws_at_once):
        logp = some.likelihood(chunk)
        found.append(np.stack([logp(_copies(x[groups], chunk)) for x in points], axis=-1))
    return np.concatenate(found)
