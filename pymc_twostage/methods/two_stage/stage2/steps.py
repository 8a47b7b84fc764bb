"""The step methods of stage 2."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import StatsType
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pymc_twostage.aliases import Seed
from pymc_twostage.compat import StepMethod
from pymc_twostage.errors import listing
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.two_stage.stage2.model import Stage2Model
from pymc_twostage.methods.two_stage.stage2.moves import (
    independent_move,
    linked_move,
    many_candidate_move,
)
from pymc_twostage.methods.two_stage.stage2.nuts import NUTS
from pymc_twostage.methods.two_stage.stage2.target import INDEX
from pymc_twostage.methods.two_stage.stage2.tuning import Tuning
from pymc_twostage.numerics.packing import Point

HOLD = 20  # tuning iterations before the pools first move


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
    rng
        A seed or generator. ``pm.sample`` sets its own for each chain.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_twostage as pts
    >>> with pm.Model() as model:
    ...     mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5)
    ...     theta = pm.Normal("theta", mu, tau, shape=6)
    ...     y = pm.Normal("y", theta, 0.5, observed=[-4, -2, -1, 1, 3, 5])
    >>> plan = pts.split(model, at="theta")
    >>> pools = pts.sample_stage1(plan, random_seed=1, progressbar=False)
    >>> with plan.stage2_model(pools):
    ...     step = pts.PoolMetropolis()
    >>> [var.name for var in step.vars]
    ['pool_index']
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
        """Forget all tuning, so that a new chain can begin."""
        self.tune, self.count = True, 0
        self.tuning = Tuning(self.target)

    reset_tuning = start_chain

    def step(self, point: Point) -> tuple[dict[str, Array], StatsType]:
        """Make the move that suits the prior and that tuning has chosen."""
        self.count += 1
        target, tuning, rng = self.target, self.tuning, self.rng
        held = self.tune and self.count <= HOLD  # far-off hyperparameters would drag the groups
        proposals = 0 if held else tuning.proposals
        if tuning.ensemble:
            moved = many_candidate_move(tuning.ensemble, point, proposals, rng, self.tune)
        elif target.linked:
            moved = linked_move(target, point, proposals, rng)
        else:
            moved = independent_move(target, point, proposals, rng)
        if self.tune and not held:
            tuning.record(moved.point, moved.accepted)
        stats = {
            "pool_accept": moved.accepted.mean(),
            "pool_proposals": proposals,
            "pool_logp": target.common_logp(moved.point) + moved.logp,
        }
        return dict(moved.point), [stats]


class ConjugateGibbs(StepMethod):
    """Draws hyperparameters from their closed-form conditionals.

    Parameters
    ----------
    vars
        Variables that the plan lists with this step; by default all of them.
    model
        A model from ``plan.stage2_model``; by default the one in context.
    rng
        A seed or generator. ``pm.sample`` sets its own for each chain.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_twostage as pts
    >>> with pm.Model() as model:
    ...     mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5)
    ...     theta = pm.Normal("theta", mu, tau, shape=6)
    ...     y = pm.Normal("y", theta, 0.5, observed=[-4, -2, -1, 1, 3, 5])
    >>> plan = pts.split(model, at="theta")
    >>> pools = pts.sample_stage1(plan, random_seed=1, progressbar=False)
    >>> with plan.stage2_model(pools):
    ...     step = pts.ConjugateGibbs()
    >>> [var.name for var in step.vars]
    ['mu']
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
        """Draw each rule's hyperparameters in turn, given the groups' present values."""
        new, pooled = dict(point), self.target.pooled_values(point)
        for rule, needs, unconstrain in self.updates:
            values = rule.draw(self.rng, *needs(*self.target.raw_values(new), *pooled))
            for var, raw in zip(rule.variables, unconstrain(*values), strict=True):
                new[var.raw_name] = np.asarray(raw, new[var.raw_name].dtype)
        return new, [{"conjugate_updates": len(self.updates)}]


def steps_for(
    model: Stage2Model, target_accept: float | None = None, max_treedepth: int | None = None
) -> list[BlockedStep]:
    """A step for every variable. Hyperparameters go first, to meet the pools' starting draws."""
    steps: list[BlockedStep] = [ConjugateGibbs(model=model)] if model.updates else []
    if model.conditional:
        moved = [model[var.name] for var in model.conditional.moved]
        steps.append(
            NUTS(moved, model=model, target_accept=target_accept, max_treedepth=max_treedepth)
        )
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
