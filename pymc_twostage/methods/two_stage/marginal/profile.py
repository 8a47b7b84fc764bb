"""The density of the common variables, with the groups integrated out of their quadratics."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.expansion.anchor import Anchor
from pymc_twostage.methods.two_stage.marginal.population import PopulationDensity
from pymc_twostage.methods.two_stage.stage1.quadratics import PriorQuadratic, Quadratics
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.numerics.matrices import (
    concave,
    covariance_root,
    inverse,
    log_determinant,
    times,
)
from pymc_twostage.thresholds import MANY_SCALARS

LONGEST_LOG_STEP = 1.5  # in one round; further off, a quadratic says little of an exponential
REFITS = 5  # of the groups' Gaussians to a population; once is enough for a Normal one


class Profile(NamedTuple):
    """The marginal density at some common values, and the groups' posteriors there.

    ``gradient`` is ``[common scalar]``, and ``prior`` is what the population gives each group.
    """

    logp: float
    gradient: Array
    groups: Gaussians
    prior: PriorQuadratic


class Round(NamedTuple):
    """What one visit to the rows found, at some common values."""

    commons: Array
    anchor: Anchor
    quadratics: Quadratics
    groups: Gaussians
    gaussians: list[Gaussians]
    prior: PriorQuadratic  # the population that it assumed


def made_safe(
    quadratics: Quadratics, prior: PriorQuadratic, logarithms: Array, near: bool
) -> Quadratics:
    """The quadratics with a concave Hessian in the shared scalars, so that they have a maximum.

    Its diagonal keeps a Newton step in any of the ``logarithms`` under ``LONGEST_LOG_STEP``. Until
    the search is ``near`` its end, they also lose their mixed derivatives, and move on their own.
    """
    if not len(logarithms) or not np.isfinite(quadratics.hessian).all():
        return quadratics
    hessian = quadratics.hessian.copy()
    cross = quadratics.cross
    own = np.flatnonzero(logarithms)
    least = abs(quadratics.shared_grad[own]) / LONGEST_LOG_STEP
    diagonal = -np.maximum(abs(hessian[own, own]), least)
    if not near:
        hessian[own] = 0
        hessian[:, own] = 0
        cross = cross * ~logarithms
    hessian[own, own] = diagonal
    follows = inverse(quadratics.precision + prior.precision) @ cross
    regained = np.tensordot(cross, follows, ([0, 1], [0, 1]))
    return replace(quadratics, cross=cross, hessian=concave(hessian + regained) - regained)


@dataclass(frozen=True, eq=False)
class Marginal:
    """The log density of the common variables, on the quadratics of one round.

    Called on the unconstrained ``commons``, it returns a ``Profile``.
    """

    population: PopulationDensity
    round: Round
    quadratics: Quadratics

    def __call__(self, commons: Array) -> Profile:
        """The variational bound at ``commons``, with each group at its best Gaussian.

        With ``u`` and ``C`` a Gaussian's offset and covariance, and ``Q(u, C, d)`` the mean
        log-likelihood that ``Quadratics`` gives, the bound is

            sum over groups of (Q(u, C, d) + log det C / 2) + E[log p(groups, commons)].

        It is highest at ``C = (information + P)⁻¹``, with ``P`` the population's precision, and at
        the ``u`` where the gradients of ``Q`` and of the population cancel. There the groups' own
        change adds nothing, so the gradient is taken with them held fixed.
        """
        quadratics, groups = self.quadratics, self.round.groups
        scalars = self.population.shared_scalars(commons)
        delta = scalars - self.round.anchor.values
        cross = quadratics.cross.reshape(quadratics.mean.size, len(delta))
        grad = quadratics.grad + (cross @ delta).reshape(quadratics.mean.shape)
        shared = quadratics.shared_grad + quadratics.hessian @ delta
        if not np.isfinite(groups.root.sum() + groups.mean.sum()):
            return Profile(
                -np.inf,
                np.nan * commons,
                groups,
                PriorQuadratic(groups.mean, grad, quadratics.information),
            )
        average = self.population.average(commons, groups, np.zeros(len(delta)))
        for _ in range(REFITS):
            prior = average.prior
            pushed = grad + prior.grad + times(prior.precision, prior.point - quadratics.mean)
            root = covariance_root(quadratics.information + prior.precision)
            steps = covariance_root(quadratics.precision + prior.precision)
            move = times(steps, times(steps.mT, pushed))
            covariance = root @ root.mT
            if not np.isfinite(move.sum() + root.sum()):
                return Profile(-np.inf, average.gradient, groups, prior)
            groups = Gaussians(quadratics.mean + move, root)
            shared_grad = shared + move.ravel() @ cross
            average = self.population.average(commons, groups, shared_grad)
            left = grad - times(quadratics.precision, move) + average.prior.grad
            if not (left * times(covariance, left)).sum() > 1e-4:
                break
        own = ((grad - times(quadratics.precision, move) / 2) * move).sum()
        own += quadratics.logp.sum() - (quadratics.information * covariance).sum() / 2
        own += log_determinant(covariance).sum() / 2
        logp = (
            own
            + (quadratics.shared_grad + shared) @ delta / 2
            + average.logp
            - shared_grad @ scalars
        )
        return Profile(logp, average.gradient, groups, average.prior)


def whitening(marginal: Marginal, commons: Array, root: Array) -> Array:
    """A root of the marginal's inverse curvature at ``commons``, as ``[scalar, scalar]``.

    It comes from differences of the gradient along the columns of an earlier ``root``.
    """
    step, gradient = 0.01, marginal(commons).gradient
    for _ in range(3 if len(commons) < MANY_SCALARS else 1):
        rises = [gradient - marginal(commons + step * column).gradient for column in root.T]
        curvature = np.nan_to_num(np.reshape(rises, root.shape) @ root / step, posinf=0, neginf=0)
        sizes, axes = np.linalg.eigh(curvature / 2 + curvature.T / 2)
        sizes = np.clip(abs(sizes), 1e-4, 1e8)
        root = root @ (axes / np.sqrt(sizes))
        if (sizes > 1e-5 * sizes.max(initial=0)).all():  # else rounding may hide flat axes
            break
    return root


def mode_of(marginal: Marginal, logp: float, root: Array, transformed: Array) -> tuple[Array, int]:
    """The way up from the round's own values, and the number of evaluations that it took.

    Scales are held near them: early quadratics may favour one that is all but zero.
    """
    start = marginal.round.commons
    if not len(start):
        return start, 0

    def loss(z: Array) -> tuple[float, Array]:
        step = root @ z
        found = marginal(start + step)
        if not np.isfinite(found.logp + found.gradient.sum()):
            return 1 + z @ z, 2 * z
        excess = transformed * (step - step.clip(-LONGEST_LOG_STEP, LONGEST_LOG_STEP))
        stiffness = len(found.groups.mean)
        gradient = 2 * stiffness * excess - found.gradient
        return logp - found.logp + stiffness * excess @ excess, gradient @ root

    options = {"maxfun": 40, "gtol": 0.05}
    found = scipy.optimize.minimize(
        loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options
    )
    return start + root @ found.x, found.nfev
