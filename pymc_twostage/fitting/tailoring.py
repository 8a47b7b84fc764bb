"""Proper working priors for groups that need one. Any is valid, as stage 2 divides it out."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import scipy.stats

from pymc_twostage.graphs.evaluate import Program
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.likelihood.density import Tailored
from pymc_twostage.pools.pool import Pool
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Variable

State = Mapping[Var, Array]
SIMULATIONS = 250
HEAVIEST, LIGHTEST = 4.0, 200.0  # degrees of freedom
FEWEST_PEERS = 5


class Tailor:
    def __init__(self, blueprint: Blueprint, rng: np.random.Generator) -> None:
        self.blueprint, self.joint, self.rng = blueprint, blueprint.joint, rng
        self.split = [var for var in blueprint.roles.split if not var.discrete]
        forward = self.joint.facts.folded([var.forward for var in self.split])
        self.unconstrain = Program([var.value for var in self.split], forward)

    def from_pilot(self, states: Sequence[State]) -> list[Tailored]:
        """Each group's population prior, averaged over the hyperparameters and a little wider.

        Its tails follow those of that average. Light ones pull an outlying group's pool to
        where the population will put it; heavy ones cover an uncertain population scale.
        """
        simulated, complete = self._simulated(self.split, states)
        draws = np.array([self._coordinates(state) for state in simulated])
        if not complete:  # the prior cannot be simulated, so all groups' draws stand in for it
            return self._for_all(draws.reshape(-1, draws.shape[2]), "pilot")
        centre, spread = _location_and_spread(draws)
        with np.errstate(all="ignore"):
            kurtosis = scipy.stats.kurtosis(((draws - centre) / spread).reshape(-1, draws.shape[2]))
        freedom = np.fmax(np.minimum(4 + 6 / np.maximum(kurtosis, 1e-9), LIGHTEST), HEAVIEST)
        widening = 1 + 0.15 / np.sqrt(max(len(freedom), 1))
        scale = spread * widening / scipy.stats.t.ppf(0.9, freedom)
        return [Tailored(c, s, freedom, "pilot") for c, s in zip(centre, scale, strict=True)]

    def provisional(self, pools: Mapping[int, Pool]) -> list[Tailored]:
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

    def for_features(self) -> Tailored:
        """A wide prior on the shared parameters, around their initial values."""
        facts, features = self.joint.facts, self.blueprint.features
        graph = [feature.value.ravel() for feature in features]
        program = Program([var.value for var in self.blueprint.commons], facts.folded(graph))
        draws = [
            np.concatenate(program(*(state[v] for v in program.inputs)))
            for state in self._prior_predictive
        ]
        return _wide(np.array(draws))._replace(centre=np.concatenate(facts.at(graph)))

    def _for_all(self, draws: Array, kind: str) -> list[Tailored]:
        return [_wide(draws)._replace(kind=kind)] * len(self.blueprint.labels)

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


def _wide(draws: Array) -> Tailored:
    centre, spread = _location_and_spread(draws)
    return Tailored(centre, spread, np.full(len(centre), HEAVIEST), "provisional")
