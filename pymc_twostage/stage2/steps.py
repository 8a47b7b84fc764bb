"""The step methods of stage 2."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numba
import numpy as np
import pymc as pm
from pymc.blocking import StatsType
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pymc_twostage.aliases import Seed
from pymc_twostage.compat import StepMethod
from pymc_twostage.errors import listing
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.stage2.ensemble import EnsembleMove
from pymc_twostage.stage2.model import Stage2Model
from pymc_twostage.stage2.nuts import NUTS
from pymc_twostage.stage2.packing import Point
from pymc_twostage.stage2.target import INDEX, Weighting

HOLD, WINDOW = 20, 60  # tuning iterations: before the pools first move, and between adaptations
SLOW, SLUGGISH = 0.6, 0.35  # lag-one autocorrelations that call for, and join, an ensemble move
# From COSTLY_GROUPS on, that move is made only where one sweep for each draw would be too few.
COSTLY_GROUPS, VERY_SLOW = 500, 0.75
MOST_PROPOSALS, MOST_IN_ENSEMBLE = 4_000, 12_000  # per draw, over all groups
# Among many groups, the few that accept less than STICKY get further proposals of their own.
MANY_GROUPS, STICKY, STICKY_SHARE, FURTHER_PROPOSALS = 1_000, 0.6, 0.01, 8


def _stage2_model(model: pm.Model | None, step: object) -> Stage2Model:
    model = pm.modelcontext(model)
    if not isinstance(model, Stage2Model):
        raise TypeError(
            f"{type(step).__name__} needs the model that plan.stage2_model(pools) returns. "
            "plan.steps(pools) makes the steps for it."
        )
    return model


class PoolMetropolis(StepMethod):
    """Metropolis-Hastings on each group's pool index, with uniform proposals from its pool.

    A proposal is a whole stored draw. The likelihood and the local priors cancel, so it is
    accepted by the ratio of population prior over working prior, group by group.

    Tuning sets the number of proposals per draw. If hyperparameters mix slowly, it also turns
    on a joint move of them and the indices. Nothing adapts after tuning. Under a prior that links
    the groups they take turns, each with its prior given the others.

    Parameters
    ----------
    vars
        The model's ``pool_index``, which is also the default.
    model
        A model from ``plan.stage2_model``; by default the one in context.
    """

    name = "pool_metropolis"
    stats_dtypes_shapes: dict[str, Any] = {  # noqa: RUF012
        "pool_accept": (np.float64, []),
        "pool_proposals": (np.int64, []),
        "pool_logp": (np.float64, []),
    }
    _state_class = StepMethodState

    def __init__(
        self,
        vars: Sequence[Var] | None = None,
        *,
        model: pm.Model | None = None,
        rng: Seed | None = None,
        blocked: bool = True,
    ) -> None:
        model = _stage2_model(model, self)
        self.vars = [model.rvs_to_values[model[INDEX]]]
        self.target = model.target
        self.set_rng(rng)

    def start_chain(self) -> None:
        groups = len(self.target.sizes)
        self.tune, self.count = True, 0
        self.proposals = self.fewest = int(np.clip(500 // groups, 1, 16))
        if self.target.linked:  # more turns cost little, and carry a change further
            self.proposals = self.fewest = int(np.clip(1000 // groups, 2, 32))
        self.ensemble: EnsembleMove | None = None
        self.history: list[Array] = []
        self.linked_history: list[Array] = []
        self.accepted, self.sticky = np.zeros(groups), np.empty(0, np.int64)

    reset_tuning = start_chain

    def step(self, point: Point) -> tuple[dict[str, Array], StatsType]:
        """Offer each group some stored draws: with the slow hyperparameters, in turn, or alone."""
        self.count += 1
        target, index = self.target, point[INDEX]
        held = self.tune and self.count <= HOLD  # far-off hyperparameters would drag the groups
        proposals = 0 if held else self.proposals
        adapting = self.tune and not held
        draws = self._candidates(target.groups, index, proposals)
        linked_logp = 0.0
        if self.ensemble:
            point, chosen, weights = self.ensemble(point, draws, self.rng, self.tune)
            accepted = chosen > 0
        else:
            weighting = target.weighting(point)
            weights = target.log_weights(weighting, target.groups, draws)
            if target.linked:
                values = target.coordinates(weighting, target.groups, draws)
                raws = target.raw_values(point)
                chosen, accepted, linked_logp = target.linked.sweep(raws, values, weights, self.rng)
                if adapting:
                    self._adapt_turns(values[:, 0].ravel())
            else:
                chosen, accepted = _metropolis(weights, self.rng.standard_exponential(draws.shape))
        new, logp = _picked(chosen, draws, weights)
        if len(self.sticky):
            new[self.sticky], logp[self.sticky] = self._further_moves(weighting, new[self.sticky])
        if adapting:
            self._adapt(point, accepted)
        stats = {
            "pool_accept": accepted.sum() / len(index),
            "pool_proposals": proposals,
            "pool_logp": target.common_logp(point) + linked_logp + logp.sum(),
        }
        return {**point, INDEX: new.astype(index.dtype)}, [stats]

    def _candidates(self, groups: Array, index: Array, proposals: int) -> Array:
        """``[group, candidate]``: the present draw, then uniform picks from the pool."""
        uniform = self.rng.random((len(groups), 1 + proposals))
        draws = (uniform * self.target.sizes[groups, None]).astype(np.int64)
        draws[:, 0] = index
        return draws

    def _further_moves(self, weighting: Weighting, index: Array) -> tuple[Array, Array]:
        """The new draws of the sticky groups, and their log weights."""
        draws = self._candidates(self.sticky, index, FURTHER_PROPOSALS)
        weights = self.target.log_weights(weighting, self.sticky, draws)
        chosen, _ = _metropolis(weights, self.rng.standard_exponential(draws.shape))
        return _picked(chosen, draws, weights)

    def _adapt_turns(self, values: Array) -> None:
        """Linked groups hold one another in place, so they take more turns while many are slow."""
        self.linked_history.append(values.copy())
        if len(self.linked_history) < WINDOW:
            return
        lag_one = _lag_one(np.array(self.linked_history) - np.mean(self.linked_history, axis=0))
        slow = min(np.quantile(lag_one, 0.9), 0.8)
        room = MOST_IN_ENSEMBLE // len(self.accepted)
        if slow > SLUGGISH:
            wanted = ceil(self.proposals * (1 + slow) / (1 - slow) / 2)
            self.fewest = max(self.fewest, min(wanted, room, 512))
        self.linked_history = []

    def _adapt(self, point: Point, accepted: Array) -> None:
        """After each window, answer slow hyperparameters, or else groups that seldom accept."""
        self.history.append(self.target.continuous.pack(point))
        self.accepted += accepted / WINDOW
        if len(self.history) % WINDOW:
            return
        groups = len(accepted)
        history = np.array(self.history[len(self.history) // 3 :])
        # Until the ensemble move is on, all of the history comes from much the same kernel.
        recent = history[-WINDOW if self.ensemble else 0 :] - history.mean(axis=0)
        lag_one = _lag_one(recent)
        slowest = min(lag_one.max(initial=0), 0.97)
        room = min(MOST_IN_ENSEMBLE // groups, 512)
        joining = np.flatnonzero(lag_one > SLUGGISH)
        noise = 0 if self.ensemble else 6 / len(recent)
        slow = SLOW if groups < COSTLY_GROUPS else VERY_SLOW
        possible = room >= 8 and not self.target.linked  # the move needs independent groups
        self.sticky = self.sticky[:0]
        if slowest > slow + noise and possible and len(self.history) > WINDOW:
            growth = (1 + slowest) / (1 - slowest) / 2
            self.proposals = min(max(ceil(self.proposals * growth), 8, 1000 // groups), room)
            if self.ensemble:
                joining = np.union1d(joining, self.ensemble.coordinates)
            self.ensemble = EnsembleMove(self.target, joining, history)
        elif self.ensemble:
            self.ensemble = EnsembleMove(
                self.target, self.ensemble.coordinates, history, self.ensemble.reach
            )
        else:
            self._adapt_proposals()
        self.accepted[:] = 0

    def _adapt_proposals(self) -> None:
        """Enough for the worst group. Among very many, only the worst get that many."""
        groups, worst = len(self.accepted), self.accepted.min()
        if groups >= MANY_GROUPS and not self.target.linked:
            ranked = np.argsort(self.accepted, kind="stable")
            few = ranked[: int(STICKY_SHARE * groups)]
            self.sticky, worst = few[self.accepted[few] < STICKY], self.accepted[ranked[len(few)]]
        tries = 1 / max(float(worst), 0.01)  # that it needs for one move
        ample = min(ceil(2 * tries), MOST_PROPOSALS // groups, 64)
        self.proposals = max(self.fewest, ample, min(ceil(0.2 * tries), 6))


def _picked(chosen: Array, draws: Array, weights: Array) -> tuple[Array, Array]:
    """The chosen candidate of each row, and its log weight."""
    places = np.arange(len(draws)) * draws.shape[1] + chosen
    return draws.take(places), weights.take(places)


def _lag_one(centred: Array) -> Array:
    """The autocorrelation of each column."""
    return (centred[1:] * centred[:-1]).sum(axis=0) / np.maximum((centred**2).sum(axis=0), 1e-300)


@numba.njit(cache=True)
def _metropolis(log_weights: Array, exponentials: Array) -> tuple[Array, Array]:
    """Offer each group its candidates in turn: the last one taken, and the share accepted."""
    groups, count = log_weights.shape
    chosen, accepted = np.zeros(groups, np.int64), np.zeros(groups)
    for g in range(groups):
        current, best, taken = log_weights[g, 0], 0, 0
        for k in range(1, count):
            take = log_weights[g, k] + exponentials[g, k] > current
            current = log_weights[g, k] if take else current
            best = k if take else best
            taken += take
        chosen[g], accepted[g] = best, taken / max(count - 1, 1)
    return chosen, accepted


class ConjugateGibbs(StepMethod):
    """Draws hyperparameters from their closed-form conditionals.

    Parameters
    ----------
    vars
        Variables that the plan lists with this step; by default all of them.
    model
        A model from ``plan.stage2_model``; by default the one in context.
    """

    name = "conjugate_gibbs"
    stats_dtypes_shapes: dict[str, Any] = {"conjugate_updates": (np.int64, [])}  # noqa: RUF012
    _state_class = StepMethodState

    def __init__(
        self,
        vars: Sequence[Var] | None = None,
        *,
        model: pm.Model | None = None,
        rng: Seed | None = None,
        blocked: bool = True,
    ) -> None:
        model = _stage2_model(model, self)
        covered = [var.raw_name for update in model.updates for var in update.rule.variables]
        names = covered
        if vars is not None:
            names = [var.name for var in get_value_vars_from_user_vars(vars, model)]
        if missing := [name for name in names if name not in covered]:
            raise ValueError(
                f"{listing(missing)} has no conjugate update. Use pm.NUTS or pm.Slice."
            )
        self.updates = [
            u for u in model.updates if any(v.raw_name in names for v in u.rule.variables)
        ]
        self.vars = [var for var in model.value_vars if var.name in names]
        self.target, self.rng = model.target, get_random_generator(rng)

    def reset_tuning(self) -> None:
        """There is nothing to tune."""

    def step(self, point: Point) -> tuple[dict[str, Array], StatsType]:
        new, pooled = dict(point), self.target.pooled_values(point)
        for rule, needs, unconstrain in self.updates:
            values = rule.draw(self.rng, *needs(*self.target.raw_values(new), *pooled))
            for var, raw in zip(rule.variables, unconstrain(*values), strict=True):
                new[var.raw_name] = np.asarray(raw, new[var.raw_name].dtype)
        return new, [{"conjugate_updates": len(self.updates)}]


def steps_for(model: Stage2Model) -> list[BlockedStep]:
    """A step for every variable. Hyperparameters go first, to meet the pools' starting draws."""
    steps: list[BlockedStep] = [ConjugateGibbs(model=model)] if model.updates else []
    if model.conditional:
        steps.append(NUTS([model[var.name] for var in model.conditional.moved], model=model))
    steps += [pm.Slice([model[name]], model=model) for name in model.sliced]
    for var in model.target.commons:
        if var.discrete:
            family = getattr(model[var.name].owner.op, "name", None)
            kinds = {
                "bernoulli": pm.step_methods.BinaryGibbsMetropolis,
                "categorical": pm.step_methods.CategoricalGibbsMetropolis,
            }
            steps.append(kinds.get(str(family), pm.Metropolis)([model[var.name]], model=model))
    return [*steps, PoolMetropolis(model=model)]
