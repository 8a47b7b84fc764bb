"""A sweep of two passes, for a model whose only factor has one Gaussian effect in each level.

Given the common variables ``c``, a level's effect is near a Gaussian of precision ``H + Q(c)`` and
mean ``(r - C (c - c0)) / (H + Q(c))``. Its *noise* is its distance from that mean, in sds. The
noises say almost nothing about ``c``, however few rows a level has. So one pass moves all of ``c``
with the noises held, as if the levels were integrated out, and another renews the levels.
Both moves are accepted by the true density; the Gaussians decide only how well the chain mixes.
"""

from dataclasses import replace
from typing import NamedTuple

import numba
import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.likelihood.kernels import OPTIONS, vector_log
from pymc_twostage.numerics.matrices import concave
from pymc_twostage.rows.by_level import Spread, inverse_roots, restore
from pymc_twostage.rows.geometry import curvature_at
from pymc_twostage.rows.hamiltonian import (
    Place,
    chance,
    drift_of,
    level_momenta,
    momentum_gains,
    tamed,
    transition,
)
from pymc_twostage.rows.scale_moves import powers_of
from pymc_twostage.rows.soft_scales import SoftScales
from pymc_twostage.rows.sweep import SweepTuning
from pymc_twostage.rows.sweep_density import Pass, SweepDensity, SweepState

REFITS = 4  # of the levels' Gaussians, each from the last
MOST_PASSES = 6  # of a trajectory
MOST_CLIMBS, HALVINGS = 20, 12
NUDGE = 0.01  # in sds, for a finite difference

_compiled = numba.njit(cache=True, **OPTIONS)


def has_one_factor(density: SweepDensity) -> bool:
    """Whether `OneFactorSweep` applies. The effects must have no prior but their Gaussian one."""
    factor, *others = density.arrangement.factors
    if others or factor.width > 1 or factor.is_small or not density.arrangement.common_size:
        return False
    [reach] = density.reaches
    return bool((reach.rest == factor.count).all())


class LevelGaussians(NamedTuple):
    """The likelihood of each level's effect ``u``, as ``(r - C (c - c0)) u - H u² / 2``."""

    centre: Array  # c0
    linear: Array  # r
    curvature: Array  # H
    shear: Array  # C, as [common, level]

    def given(self, commons: Array, prior: Array) -> tuple[Array, Array]:
        """The levels' means and variances, with the prior precision ``Q``."""
        variance = 1 / (self.curvature + prior)
        return (self.linear - (commons - self.centre) @ self.shear) * variance, variance


def gaussians_at(density: SweepDensity, x: Array) -> LevelGaussians:
    """Gaussians that match each level's gradient one sd on either side of its mean.

    That is the nearest Gaussian in the variational sense, by a quadrature of two points. It suits
    a skewed level better than the curvature at its mode does.
    """
    size = density.arrangement.common_size
    commons, mean = x[:size], x[size:]
    precisions = density.prior.precisions(x)
    prior, ones = precisions[0].ravel(), 1.0 * (np.arange(len(x)) >= size)

    def at(levels: Array) -> SweepState:
        return density.at(np.append(commons, levels), precisions)

    sd = (abs(curvature_at(density, at(mean))(ones)[size:]) + prior) ** -0.5
    for _ in range(REFITS):
        below, above = (np.nan_to_num(at(mean + step).data.grad_x[size:]) for step in (-sd, sd))
        curvature = np.maximum(below - above, 0) / (2 * sd)
        step = ((below + above) / 2 - prior * mean) / (curvature + prior)
        mean, sd = mean + np.clip(step, -2 * sd, 2 * sd), (curvature + prior) ** -0.5

    local = curvature_at(density, at(mean))
    shear = np.zeros((size, len(mean)))
    for n in np.flatnonzero(density.likelihood.design.largest[:size]):
        shear[n] = local(1.0 * (np.arange(len(x)) == n))[size:]
    own = local(ones)[size:]
    shear *= np.where(own > 0, curvature / own, 0.0).clip(max=10)
    return LevelGaussians(commons, (curvature + prior) * mean, curvature, shear)


class Transported:
    """The density of the common variables given the levels' noises."""

    def __init__(self, density: SweepDensity, gaussians: LevelGaussians) -> None:
        self.density, self.gaussians = density, gaussians
        self.size = density.arrangement.common_size

    def at(self, commons: Array, noise: Array) -> Place[SweepState]:
        """By one pass over the rows."""
        x = np.append(commons, noise)
        precisions = self.density.prior.precisions(x)
        mean, variance = self.gaussians.given(commons, precisions[0].ravel())
        x[self.size :] = mean + noise * np.sqrt(variance)
        return self._place(self.density.at(x, precisions), mean, variance)

    def of(self, state: SweepState) -> tuple[Place[SweepState], Array]:
        """The same at a state, with its noises."""
        commons, levels = state.x[: self.size], state.x[self.size :]
        mean, variance = self.gaussians.given(commons, state.precisions[0].ravel())
        return self._place(state, mean, variance), (levels - mean) / np.sqrt(variance)

    def root(self, commons: Array, noise: Array) -> Array:
        """``R`` with ``R R'`` the inverse of the curvature, by differences of gradients."""
        grad = self.at(commons, noise).grad
        widths = 1 / np.maximum(self.density.likelihood.design.largest[: self.size], 1.0)
        steps = np.diag(NUDGE * widths / np.sqrt(len(noise)))
        columns = [(self.at(commons + step, noise).grad - grad) / step.sum() for step in steps]
        hessian = np.nan_to_num(columns)
        return inverse_roots(-concave(hessian / 2 + hessian.T / 2)[None])[0]

    def _place(self, state: SweepState, mean: Array, variance: Array) -> Place[SweepState]:
        """Add the Jacobian, and take the levels' gradient back to the common variables."""
        prior, levels = self.density.prior, state.x[self.size :]
        elements, grad = prior.rest(state.x)
        logp, in_linear, in_precision = _through_levels(
            levels,
            mean,
            variance,
            _by_level(state.precisions, len(mean)),
            state.data.grad_x[self.size :],
        )
        logp += elements.sum() + state.data.logp
        grad = grad[: self.size] + state.data.grad_x[: self.size] - self.gaussians.shear @ in_linear
        weights = in_precision.reshape(len(state.precisions[0]), -1).sum(axis=1)
        grad[prior.scales] += prior.weighted(state.x, [weights[:, None, None]])[1]
        return Place(logp, grad, state)


def _by_level(precisions: list[Array], count: int) -> Array:
    """The prior precision of each level."""
    return np.full(count, precisions[0].ravel())


@_compiled
def _through_levels(
    levels: Array, mean: Array, variance: Array, prior: Array, grad: Array
) -> tuple[float, Array, Array]:
    """The levels' log prior with the Jacobian, and the whole density's slopes in ``r`` and ``Q``.

    ``grad`` is that of the log likelihood in the levels.
    """
    logp, in_linear, in_precision = 0.0, np.empty(len(levels)), np.empty(len(levels))
    for j in range(len(levels)):
        u = levels[j]
        logp += (vector_log(variance[j]) - prior[j] * u * u) / 2
        in_linear[j] = (grad[j] - prior[j] * u) * variance[j]
        in_precision[j] = -(u * u + in_linear[j] * (u + mean[j]) + variance[j]) / 2
    return logp, in_linear, in_precision


def _typical_noise(density: SweepDensity) -> Array:
    """The same at each call, so that a reference point alone decides the geometry."""
    return np.random.default_rng(0).standard_normal(density.arrangement.factors[0].count)


@np.errstate(all="ignore")
def settled(density: SweepDensity, x: Array) -> Array:
    """A point in the bulk of the posterior, scales included, by Newton steps from ``x``."""
    size, noise = density.arrangement.common_size, _typical_noise(density)
    for _ in range(MOST_CLIMBS):
        target = Transported(density, gaussians_at(density, x))
        start, root = target.at(x[:size], noise), target.root(x[:size], noise)
        step = root @ (start.grad @ root)
        step /= abs(step[density.prior.scales]).max(initial=1.0)
        trials = (target.at(x[:size] + step / 2**n, noise) for n in range(HALVINGS))
        end = next((trial for trial in trials if trial.logp > start.logp), None)
        if end is None:
            break
        x = end.payload.x
        if end.logp - start.logp < size / 2:
            break
    return x


class OneFactorSweep:
    """It takes the place of a `Sweep`, and is shaped by the tuning's reference point."""

    @np.errstate(all="ignore")
    def __init__(self, density: SweepDensity, tuning: SweepTuning) -> None:
        self.density, self.tuning = density, tuning
        self.size, [self.reach] = density.arrangement.common_size, density.reaches
        self.target = Transported(density, gaussians_at(density, tuning.reference))
        commons, powers = tuning.reference[: self.size], powers_of(density, 0)
        root = self.target.root(commons, _typical_noise(density))
        sds = density.prior.scales_of[0][powers != 0]
        self.soft = SoftScales.around(commons, root, sds, powers[powers != 0])
        self.root = root / self.soft.slopes(self.soft.coordinates(commons))[:, None]
        ones = 1.0 * (np.arange(len(tuning.reference)) >= self.size)
        weights = density.likelihood.design.added(0.0, ones)[None]
        count = density.arrangement.factors[0].count
        self.to_eta = Spread(self.reach.eta, weights, count)
        self.to_rows = Spread(self.reach.rows, np.ones((1, len(self.reach.rows))), count)

    @np.errstate(all="ignore")
    def __call__(self, state: SweepState, rng: np.random.Generator, tune: bool) -> SweepState:
        state = self._new_levels(state, rng, tune)
        soft, (start, noise) = self.soft, self.target.of(state.fresh())
        origin = soft.coordinates(state.x[: self.size])

        def evaluate(distance: Array) -> Place[SweepState]:
            z = origin + distance
            return soft.place(self.target.at(soft.commons(z), noise), z)

        start, angles = soft.place(start, origin), self.tuning.common_angles
        return transition(evaluate, start, self.root, angles, MOST_PASSES, rng, tune).payload

    def _new_levels(self, state: SweepState, rng: np.random.Generator, tune: bool) -> SweepState:
        """A Langevin proposal for each level, accepted by its own rows and prior."""
        [angles], old, levels = self.tuning.level_angles, state.data, state.x[self.size :]
        caution, first = angles.caution(rng), level_momenta(len(levels), 1, rng)
        prior, kick = _by_level(state.precisions, len(levels)), caution * angles.kicks
        sd = 1 / np.sqrt(self.target.gaussians.curvature + prior)
        halfway = first[:, 0] + kick * tamed(sd * (old.grad_x[self.size :] - prior * levels))
        step = sd * drift_of(kick) * halfway
        new = Pass.at(self.density.likelihood, self.to_eta.added(old.eta, step[:, None]))
        gains = self.to_rows.pulled_back(new.rows - old.rows)[:, 0]
        grad = self.to_eta.pulled_back(new.grad)[:, 0]
        last = halfway + kick * tamed(sd * (grad - prior * (levels + step)))
        gains += momentum_gains(first, last[:, None]) - prior * step * (levels + step / 2)
        if tune and caution == 1:
            angles.adapt(chance(gains))
        accepted = np.isfinite(gains) & (gains > -rng.standard_exponential(len(gains)))
        rejected = np.append(~accepted, True)
        restore(new.rows, old.rows, self.reach.rows, rejected)
        restore(new.eta, old.eta, self.reach.eta, rejected)
        restore(new.grad, old.grad, self.reach.eta, rejected)
        x = state.x.copy()
        np.add(levels, step, out=x[self.size :], where=accepted)
        return SweepState(x, state.precisions, replace(new, stale=self.reach.unowned))
