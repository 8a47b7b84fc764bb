"""Update all the levels of one factor, with one pass over the rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.matrices import times
from pymc_twostage.rows.by_level import inverse_roots, restore, scatter
from pymc_twostage.rows.geometry import Levels
from pymc_twostage.rows.hamiltonian import (
    Angles,
    chance,
    drift_of,
    level_momenta,
    momentum_gains,
    tamed,
)
from pymc_twostage.rows.sweep_density import Pass, SweepDensity, SweepState

HALVINGS = 8  # of a Newton step that goes downhill


class _Place(NamedTuple):
    state: SweepState
    rest: Array  # the elements of the prior's tape
    gaussian: Array  # each element of x's share of -x'Qx / 2
    grad: Array  # [level, value]


class LevelMove:
    """Each level gets a Langevin proposal, and is accepted by the rows and priors that see it."""

    def __init__(self, density: SweepDensity, factor: int, levels: Levels) -> None:
        self.density, self.factor, self.levels = density, factor, levels
        self.reach = density.reaches[factor]
        self.needed = density.likelihood.touched(levels.eta.weights)

    def __call__(
        self, state: SweepState, angles: Angles, rng: np.random.Generator, tune: bool
    ) -> SweepState:
        old = self._place(state.fresh(self.needed))
        roots = self._roots(state)
        caution = angles.caution(rng)
        kick = caution * angles.kicks[:, None]
        first = level_momenta(len(roots), old.grad.shape[1], rng)
        halfway = first + kick * tamed(times(roots.mT, old.grad))
        new = self._moved(old, times(roots, drift_of(kick) * halfway))
        last = halfway + kick * tamed(times(roots.mT, new.grad))
        accept = chance(self._gains(new, old) + momentum_gains(first, last))
        if tune and caution == 1:
            angles.adapt(accept)
        return self._merged(new, old, rng.random(len(accept)) < accept)

    def climb(self, state: SweepState) -> tuple[SweepState, float]:
        """A Newton step for each level, halved until it goes uphill. Also the mean gain."""
        old = self._place(state.fresh(self.needed))
        roots = self._roots(state)
        steps = np.nan_to_num(times(roots, times(roots.mT, old.grad)))
        for _ in range(HALVINGS):
            new = self._moved(old, steps)
            gains = self._gains(new, old)
            uphill = np.isfinite(gains) & (gains > -1e-6)
            if uphill.all():
                break
            steps[~uphill] /= 3
        return self._merged(new, old, uphill), np.where(uphill, gains, 0.0).mean()

    def _roots(self, state: SweepState) -> Array:
        return inverse_roots(self.levels.curvature + state.precisions[self.factor])

    def _place(self, state: SweepState) -> _Place:
        prior = self.density.prior
        rest, grad = prior.rest(state.x)
        weighted = prior.times(state.precisions, state.x)
        grad = self.levels.pulled_back(state, grad - weighted)
        return _Place(state, rest, -0.5 * state.x * weighted, grad)

    def _moved(self, place: _Place, steps: Array) -> _Place:
        old = place.state
        data = Pass.at(self.density.likelihood, self.levels.eta.added(old.data.eta, steps))
        return self._place(SweepState(self.levels.x.added(old.x, steps), old.precisions, data))

    def _gains(self, new: _Place, old: _Place) -> Array:
        """The change in the log density that each level's step makes."""
        gains = np.zeros(len(old.grad) + 1)
        scatter(new.state.data.rows - old.state.data.rows, self.reach.rows, None, gains)
        scatter(new.rest - old.rest, self.reach.rest, None, gains)
        scatter(new.gaussian - old.gaussian, self.reach.x, None, gains)
        return gains[:-1]

    def _merged(self, new: _Place, old: _Place, accepted: Array) -> SweepState:
        """The state with the accepted levels from ``new``, whose arrays it takes over."""
        ours, before, reach = new.state.data, old.state.data, self.reach
        if not accepted.all():
            rejected = np.append(~accepted, True)
            restore(new.state.x, old.state.x, reach.x, rejected)
            restore(ours.rows, before.rows, reach.rows, rejected)
            restore(ours.eta, before.eta, reach.eta, rejected)
            restore(ours.grad, before.grad, reach.eta, rejected)
        return new.state._replace(data=replace(ours, stale=before.stale | reach.unowned))
