"""Each group's log-likelihood at every draw, with its own variables integrated out.

At a few trial draws, ever finer rules are applied until two agree. The cheapest rule that follows
the finest is used at further draws, until a regression on the common variables predicts the rest.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_twostage.errors import listing
from pymc_twostage.graphs.walk import Array
from pymc_twostage.groups.batched import chunks
from pymc_twostage.groups.integrand import GroupDensity, Integrand
from pymc_twostage.groups.placement import AtDraws, AtModes, Placement
from pymc_twostage.groups.posterior import Posterior
from pymc_twostage.groups.priors import improper
from pymc_twostage.groups.quadrature import (
    MOST_FOR_GRIDS,
    GaussianFit,
    Quadrature,
    log_integrals,
    rules,
)
from pymc_twostage.groups.regression import FREE_WORK, NEWTON_POINTS, Design, hyperparameters
from pymc_twostage.groups.rough import MOST_FOR_QUADRATICS, rough_integrals
from pymc_twostage.rewrite.blueprint import Blueprint

# Nats in a group's elpd. Importance sampling gains precision far more slowly than a grid.
GRID_TOLERANCE, SAMPLING_TOLERANCE, REGRESSION_TOLERANCE = 0.01, 0.03, 0.01
SECOND_TRY = 0.05  # the error from which the rules are placed by the sampler's draws instead
DIVERGENT = 1.0  # nats between the two widest rules, from which a prior has no integral
FEWEST_TRIALS, MOST_TRIALS = 10, 40  # draws at which the rules are compared
OWN_DRAWS = 400  # that give the mean and covariance of a group's variables


class Integrals(NamedTuple):
    """Logarithms of integrals ``[draw, group]``, and each group's error in nats."""

    values: Array
    error: Array


class _Choice(NamedTuple):
    """For each group: the position of its rule, what to add to that rule, and the error left."""

    levels: Array
    correction: Array
    error: Array


class MarginalLikelihood:
    """Integrates the fitted groups' own variables out of their likelihoods, at every draw.

    Call it with the positions of some groups that have rows, from any thread, for their
    ``Integrals``.
    """

    def __init__(self, blueprint: Blueprint, posterior: Posterior) -> None:
        self.density = GroupDensity(blueprint, posterior)
        env, shared = blueprint.joint.env, [parameter.value for parameter in blueprint.shared]
        hypers = [var.value for var in blueprint.roles.hyper]
        self.design = Design.of(posterior, env, [*hyperparameters(posterior, env, hypers), *shared])
        self.shared_design = Design.of(posterior, env, shared)
        self.free_points = FREE_WORK / self.density.rows.sum()
        draws = posterior.evenly_spaced(OWN_DRAWS)
        trials = np.clip(self.free_points // (2 * NEWTON_POINTS), FEWEST_TRIALS, MOST_TRIALS)
        self.among_own = np.linspace(0, len(draws) - 1, int(trials)).astype(int)
        self.trials = draws[self.among_own]
        raws = [var.forward for var in blueprint.pooled]
        self.has_own_draws = not posterior.lacks(env, raws)
        if self.has_own_draws:
            self.raws = posterior.function(env, raws)(draws)
        else:
            self.raws = [env.point[var.raw][None] for var in blueprint.pooled]

    def __call__(self, groups: Array) -> Integrals:
        integrand = self.density.integrand(groups)
        found = self._integrals(integrand)
        if not self.density.unnormalised:
            return found
        prior = self._integrals(integrand.without_rows)
        if (prior.error > DIVERGENT).all():
            names = listing(self.density.unnormalised)
            raise improper(f"The integral of the prior of {names} diverges, as that of a flat one")
        return Integrals(found.values - prior.values, found.error + prior.error)

    @np.errstate(all="ignore")
    def _integrals(self, integrand: Integrand) -> Integrals:
        """By rules at the modes or, as in a funnel where those mislead, at the sampler's draws."""
        points = integrand.points(self.raws)
        own = points[self.among_own] if self.has_own_draws and integrand.with_rows else None
        logp, sds = integrand.given(np.array([self.design.centre])), points.std(axis=0)
        sds = np.where(sds > 0, sds, np.where(integrand.real, 0.1, 1.0))
        placement: Placement = AtModes.of(logp, points.mean(axis=0), sds)
        choice = self._choose_rules(integrand, placement, own)
        ways = [(np.arange(len(integrand.groups)), placement, choice)]
        least = choice.error.copy()
        if own is not None and (poor := least > SECOND_TRY).any():
            placement = AtDraws.of(points[:, poor])
            choice = self._choose_rules(integrand.subset(poor), placement, own[:, poor])
            ways.append((np.flatnonzero(poor), placement, choice))
            least[poor] = np.minimum(least[poor], choice.error)

        values, error = np.empty((len(self.design.order), len(least))), np.empty(len(least))
        for groups, placement, choice in ways:
            is_best = choice.error == least[groups]
            for level in np.unique(choice.levels[is_best]):
                chosen = is_best & (choice.levels == level)
                found = self._at_all_draws(
                    integrand.subset(groups[chosen]),
                    placement.subset(chosen),
                    rules(points.shape[-1])[level],
                    np.maximum(REGRESSION_TOLERANCE, choice.error[chosen] / 2),
                )
                values[:, groups[chosen]] = found.values + choice.correction[chosen]
                error[groups[chosen]] = found.error + choice.error[chosen]
        return Integrals(values, np.where(np.isfinite(values).all(axis=0), error, np.inf))

    def _choose_rules(
        self, integrand: Integrand, placement: Placement, own: Array | None
    ) -> _Choice:
        """Compare the rules at the trial draws.

        ``own`` has the sampler's values of the groups' variables there. They show mass that lies
        where a rule does not look, such as a second mode or the neck of a funnel.
        """
        count, d = placement.mode.shape
        tolerance = GRID_TOLERANCE if d <= MOST_FOR_GRIDS else SAMPLING_TOLERANCE
        logp = integrand.given(self.trials)
        fitted = placement.at(self.trials, logp)
        own = fitted.mode if own is None else own
        distance, at_own = fitted.distance(own), logp(own) + fitted.log_volume
        estimates = np.full((len(rules(d)), len(self.trials), count), np.nan)
        finest, error = np.zeros(count, dtype=int), np.full(count, np.inf)
        pending, last_change = np.ones(count, dtype=bool), np.zeros(count)
        for level, rule in enumerate(rules(d)):
            some = integrand.subset(pending)
            copies = min(len(rule.nodes), max(1, some.draws_at_once // len(self.trials)))
            logp = some.given(np.tile(self.trials, copies))
            found = log_integrals(logp, GaussianFit(*(x[:, pending] for x in fitted)), rule, copies)
            estimates[level][:, pending], finest[pending] = found, level
            if level:
                change = np.sqrt(((found - estimates[level - 1][:, pending]) ** 2).mean(axis=0))
                # Two samples may agree by chance, but an error only halves from one to the next.
                doubt = np.fmax(change, rule.is_sampled * last_change[pending] / 2)
                missed = rule.misses(distance[:, pending], at_own[:, pending] - found)
                error[pending] = doubt - np.log1p(-missed.mean(axis=0))
                last_change[pending] = change
                pending &= ~(error < tolerance)
            if not pending.any():
                break
        gaps = estimates[finest, :, np.arange(count)].T - estimates
        scatter = gaps.std(axis=1)
        # Where even the finest rule is in doubt, a far cheaper one is no worse.
        levels = np.argmax(scatter <= np.maximum(tolerance, error) / 2, axis=0)
        chosen = (levels, np.arange(count))
        error = np.nan_to_num(error + scatter[chosen], nan=np.inf, posinf=np.inf)
        return _Choice(levels, gaps.mean(axis=1)[chosen], error)

    def _at_all_draws(
        self, integrand: Integrand, placement: Placement, rule: Quadrature, tolerance: Array
    ) -> Integrals:
        """The log integrals by one rule, at as many draws as it takes to predict the others."""

        def integrate(draws: Array, groups: Array) -> Array:
            some, placed, found = integrand.subset(groups), placement.subset(groups), []
            for chunk in chunks(draws, some.draws_at_once):
                logp = some.given(chunk)
                found.append(log_integrals(logp, placed.at(chunk, logp), rule))
            return np.concatenate(found)

        approximate, is_small = None, integrand.real.shape[1] <= MOST_FOR_QUADRATICS
        if isinstance(placement, AtModes) and integrand.with_rows and is_small:
            approximate = partial(self._rough_integrals, integrand, placement)
        free_draws = int(self.free_points / (len(rule.nodes) + NEWTON_POINTS))
        return Integrals(*self.design.everywhere(integrate, tolerance, free_draws, approximate))

    def _rough_integrals(self, integrand: Integrand, placement: AtModes, groups: Array) -> Array:
        some, placed = integrand.subset(groups), placement.subset(groups)
        return rough_integrals(some, placed, self.design.centre, self.shared_design)
