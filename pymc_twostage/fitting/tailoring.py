"""Proper working priors for groups that need one. Any is valid, as stage 2 divides it out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.stats

from pymc_twostage.fitting.marginal import Estimate
from pymc_twostage.graphs.evaluate import Program
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.likelihood.priors import WorkingPrior
from pymc_twostage.numerics.matrices import inverse, log_determinant, times
from pymc_twostage.pools.pool import Pool
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Variable
from pymc_twostage.stage2.tables import Table

State = Mapping[Var, Array]
SIMULATIONS = 250
HEAVIEST, LIGHTEST = 4.0, 200.0  # degrees of freedom
FEWEST_PEERS = 5


@np.errstate(all="ignore")
def from_estimate(estimate: Estimate) -> list[WorkingPrior]:
    """Each group's prior in the estimated population, widened by how uncertain that is.

    With ``r`` the share of a group's posterior precision that its rows give, the log of the
    population's scale has a variance of about ``1 / (2 Σ r²)``, and its centre one of ``1 / Σ r``.
    """
    pull, factor = estimate.pull, estimate.groups.factor
    reliability = np.nan_to_num(np.einsum("gij,gji->gi", factor @ factor.mT, estimate.information))
    reliability = reliability.clip(0, 1)
    knowledge = np.maximum((reliability**2).sum(axis=0), 0.5)
    widening = np.exp((2 * knowledge) ** -0.5) * np.sqrt(1 + 1 / (1 + reliability.sum(axis=0)))
    freedom = np.clip(knowledge, HEAVIEST, LIGHTEST)
    # Where the population is nearly flat, the prior is 30 times as wide as the posterior.
    covariance = inverse(pull.precision + 1e-3 * inverse(factor @ factor.mT))
    centre = pull.point + times(covariance, pull.slope)
    scale = np.sqrt(np.einsum("gii->gi", covariance))
    correlation = covariance / (scale[:, None] * scale[..., None])
    independent = np.eye(scale.shape[1])
    correlation += (independent - correlation) / max(knowledge.min(initial=np.inf) ** 0.5, 1)
    return [
        WorkingPrior(c, s, freedom, r, "pilot")
        for c, s, r in zip(centre, scale * widening, correlation, strict=True)
    ]


def may_collapse(estimate: Estimate) -> bool:
    """Whether the groups say so little in some direction that the population may have no width."""
    factor = estimate.groups.factor
    reliability = np.nan_to_num(factor @ factor.mT @ estimate.information, posinf=0, neginf=0)
    knowledge = np.linalg.eigvals((reliability @ reliability).sum(axis=0)).real.min(initial=np.inf)
    return bool(knowledge < min(8, len(factor) / 5))


@np.errstate(all="ignore")
def share_under_flat(estimate: Estimate) -> Array:
    """The share of a pool under a flat prior that its weights would leave, were all Gaussian."""
    pull, identity = estimate.pull, np.eye(estimate.information.shape[1])
    noise = inverse(estimate.information + 1e-6 * pull.precision)
    once, twice = (identity + n * noise @ pull.precision for n in (1, 2))
    distance = (pull.slope * times(once @ inverse(twice) @ noise, pull.slope)).sum(axis=1)
    return np.nan_to_num(np.exp(log_determinant(twice) / 2 - log_determinant(once) - distance))


class Tailor:
    def __init__(self, blueprint: Blueprint, rng: np.random.Generator) -> None:
        self.blueprint, self.joint, self.rng = blueprint, blueprint.joint, rng
        self.split = [var for var in blueprint.roles.split if not var.discrete]
        forward = self.joint.facts.folded([var.forward for var in self.split])
        self.unconstrain = Program([var.value for var in self.split], forward)

    def from_pilot(
        self, states: Sequence[State], tables: Mapping[str, Table], offsets: Array
    ) -> list[WorkingPrior]:
        """Each group's population prior, averaged over the hyperparameters and a little wider.

        Its tails follow those of that average. Light ones pull an outlying group's pool to
        where the population will put it; heavy ones cover an uncertain population scale.
        At each state the shared scalars lie ``offsets`` from the anchor of the new pools.
        """
        linked = bool(self.blueprint.population.linked)
        simulated, complete = (states, True) if linked else self._simulated(self.split, states)
        draws = np.array([self._coordinates(state) for state in simulated])
        column = 0
        for var in self.split:
            width = self.joint.facts.point[var.raw].size // draws.shape[1]
            if var.name in tables and (move := tables[var.name].move(offsets)) is not None:
                draws[..., column : column + width] -= move.reshape(*draws.shape[:2], width)
            column += width
        if linked:
            return _around_posterior(draws)
        if not complete:  # the prior cannot be simulated, so all groups' draws stand in for it
            return self._for_all(draws.reshape(-1, draws.shape[2]), "pilot")
        centre, spread = _location_and_spread(draws)
        standard = ((draws - centre) / spread).reshape(-1, draws.shape[2])
        with np.errstate(all="ignore"):
            kurtosis = scipy.stats.kurtosis(standard)
        freedom = np.fmax(np.minimum(4 + 6 / np.maximum(kurtosis, 1e-9), LIGHTEST), HEAVIEST)
        widening = 1 + 0.15 / np.sqrt(max(len(freedom), 1))
        scale = spread * widening / scipy.stats.t.ppf(0.9, freedom)
        correlation = _correlation(standard)
        return [
            WorkingPrior(c, s, freedom, correlation, "pilot")
            for c, s in zip(centre, scale, strict=True)
        ]

    def provisional(self, pools: Mapping[int, Pool]) -> list[WorkingPrior]:
        """Wide priors for a first pass: from the groups that have pools, or else the model."""
        if len(pools) < FEWEST_PEERS:
            prior = np.array([self._coordinates(state) for state in self._prior_predictive])
            return [_wide(prior[:, group]) for group in range(prior.shape[1])]
        peers, draws = [pools[group] for group in sorted(pools)], []
        for _ in range(max(1, SIMULATIONS // len(self.blueprint.labels))):
            picks = [
                (peers[n], self.rng.integers(peers[n].size))
                for n in self.rng.integers(len(peers), size=len(self.blueprint.labels))
            ]
            state = {
                var.value: np.stack(
                    [p.flat(p.draws[var.name])[n] for p, n in picks], self.blueprint.layout(var).dim
                )
                for var in self.split
            }
            draws.append(self._coordinates(state))
        return self._for_all(np.vstack(draws), "provisional")

    def _for_all(self, draws: Array, kind: str) -> list[WorkingPrior]:
        return [replace(_wide(draws), kind=kind)] * len(self.blueprint.labels)

    @cached_property
    def _prior_predictive(self) -> list[State]:
        variables = [
            v for v in self.joint.variables.values() if v not in self.blueprint.roles.local
        ]
        example = {var.value: self.joint.facts.point[var.value] for var in variables}
        return self._simulated(variables, [example] * SIMULATIONS)[0]

    def _simulated(
        self, variables: Sequence[Variable], states: Sequence[State]
    ) -> tuple[list[State], bool]:
        """The states with these variables redrawn, and whether all of them could be."""
        new, complete = [dict(state) for state in states], True
        for var in variables:
            try:
                simulate = self.joint.simulator(var.name)
                draws = [simulate(state, self.rng) for state in new]
            except (NotImplementedError, TypeError, ValueError, AttributeError):
                complete = False
                continue
            for state, draw in zip(new, draws, strict=True):
                state[var.value] = np.broadcast_to(draw, self.joint.facts.shape(var.value))
        return list(new), complete

    def _coordinates(self, state: State) -> Array:
        """The split variables' unconstrained values as ``[group, coordinate]``."""
        count = len(self.blueprint.labels)
        raws = zip(
            self.split, self.unconstrain(*(state[var.value] for var in self.split)), strict=True
        )
        parts = [
            np.moveaxis(raw, self.blueprint.layout(var).dim, 0).reshape(count, -1)
            for var, raw in raws
        ]
        return np.hstack([np.empty((count, 0)), *parts])


def _location_and_spread(draws: Array) -> tuple[Array, Array]:
    """The median, and half the distance between the deciles; 1 where the draws have none."""
    low, centre, high = np.quantile(
        np.nan_to_num(draws, posinf=700, neginf=-700), [0.1, 0.5, 0.9], axis=0
    )
    return centre, np.where(high > low, (high - low) / 2, 1.0)


def _around_posterior(draws: Array) -> list[WorkingPrior]:
    """For linked groups, whose neighbours say far more of each than the prior alone does.

    Each prior is wider than the group's posterior in ``draws[state, group, coordinate]``. A group
    that hardly moved in the pilot run borrows its width from the others.
    """
    centre, spread = _location_and_spread(draws)
    spread = np.maximum(spread, np.median(spread, axis=0) / 2)
    size = centre.shape[1]
    return [
        WorkingPrior(c, s, np.full(size, HEAVIEST), np.eye(size), "pilot")
        for c, s in zip(centre, spread, strict=True)
    ]


def _wide(draws: Array) -> WorkingPrior:
    centre, spread = _location_and_spread(draws)
    size = len(centre)
    return WorkingPrior(centre, spread, np.full(size, HEAVIEST), np.eye(size), "provisional")


def _correlation(standard: Array) -> Array:
    """Of the columns, a little weakened, and unmoved by far draws."""
    tame = np.nan_to_num(standard).clip(-2, 2)
    moments = tame.T @ tame + 1e-9 * np.eye(tame.shape[1])
    scale = np.sqrt(np.diag(moments))
    return 0.95 * moments / np.outer(scale, scale) + 0.05 * np.eye(len(scale))
