"""Later rounds of stage 1: what a pilot run finds wanting, and the state after mending it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.prior_choice import from_pilot
from pymc_twostage.methods.two_stage.repair import repairs
from pymc_twostage.methods.two_stage.stage1.runner import Task
from pymc_twostage.methods.two_stage.stage2.correction import anchor_step
from pymc_twostage.methods.two_stage.stage2.coverage import Coverage, assess
from pymc_twostage.methods.two_stage.state import Fit, State, true_change, with_estimate
from pymc_twostage.samplers.priors import WorkingPrior
from pymc_twostage.thresholds import GROUPS_WITH_A_SLOW_JOINT_MOVE

MOST_ROUNDS, MOST_ANCHOR_MOVES = 4, 6
USABLE_ESS = 30
HOPELESS = 0.1  # of the pool size, as the ESS that pools leave to a common variable
FEW = 0.1  # of the groups


@dataclass(frozen=True)
class Review:
    """What a pilot run asks for. With no ``tasks``, the pools are ready."""

    tasks: dict[int, Task]
    weak: frozenset[int]  # the groups whose own pools are at fault
    step: Array | None = None  # the way to a better anchor, which needs all pools anew
    minor: bool = False  # whether the pilot run stays valid
    hopeless: bool = False  # whether the population is too narrow for any pools


def reviewed(fit: Fit, state: State) -> Review:
    """Judge the anchor, and with ``repair`` the pools, by the state's pilot run."""
    assert state.pilot is not None
    step = _anchor_step(fit, state)
    origin = 0.0 if step is None else step
    priors = cache(  # they take a simulation, which few rounds need
        partial(from_pilot, fit.blueprint, state.target, state.pilot, step=origin, rng=fit.rng)
    )
    review = _of_pools(fit, state, priors) if fit.settings.repair else Review({}, frozenset())
    if step is not None:
        tasks = {g: _at_new_anchor(fit, state, g, g in review.weak, priors) for g in fit.groups}
        review = Review(tasks, review.weak, step)
    if fit.blueprint.shared:  # a table is fitted where the population will put its group
        tasks = {g: replace(task, population=priors()[g]) for g, task in review.tasks.items()}
        review = replace(review, tasks=tasks)
    return review


def cleared_for(fit: Fit, state: State, review: Review) -> State:
    """The state without all that the review's tasks replace, so that its memory is free."""
    state = replace(
        state,
        pools={group: pool for group, pool in state.pools.items() if group not in review.tasks},
        model=None,
        pilot=state.pilot if review.minor else None,
        unjudged=list(review.tasks) if review.minor else None,
        repaired=state.repaired | review.weak,
    )
    if review.step is None:
        return replace(state, rounds=state.rounds + 1)
    state = with_estimate(fit, state)
    values = state.anchor.values + review.step
    return replace(state, anchor_values=values, anchor_moves=state.anchor_moves + 1)


def _anchor_step(fit: Fit, state: State) -> Array | None:
    assert state.pilot is not None
    if not fit.blueprint.shared or state.unjudged or state.anchor_moves >= MOST_ANCHOR_MOVES:
        return None
    stored = len(state.sampled) < len(fit.groups)
    return anchor_step(fit.blueprint, state.target, state.pilot, true_change(fit, state), stored)


def _of_pools(fit: Fit, state: State, priors: Callable[[], list[WorkingPrior]]) -> Review:
    """Weigh the pools that the pilot run has not yet judged, and order repairs."""
    assert state.pilot is not None
    coverage = assess(
        state.target,
        state.ordered,
        state.pilot,
        names=[var.name for var in fit.blueprint.pooled],
        cores=fit.settings.cores,
        groups=state.unjudged,
    )
    tasks = repairs(
        state.ordered,
        coverage,
        fit.settings,
        stored=set(fit.groups) - state.sampled,
        priors=priors,
        last=state.rounds == MOST_ROUNDS - 1,
    )
    # A few groups that were only thin, not unsound, cannot have misled the pilot run.
    few = len(tasks) < FEW * len(fit.groups) and coverage.ess.min() > USABLE_ESS
    rough = any(state.pools[group].record.prior == "provisional" for group in tasks)
    hopeless = not state.unjudged and _is_hopeless(fit, state, coverage, bool(tasks))
    return Review(tasks, frozenset(tasks), minor=few and not rough, hopeless=hopeless)


def _is_hopeless(fit: Fit, state: State, coverage: Coverage, wanting: bool) -> bool:
    """Whether the pools would need slow moves, or several times their size, or have failed."""
    assert state.pilot is not None
    if any(pool.record.prior == "provisional" for pool in state.pools.values()):
        return False
    if state.pilot.many_candidates and len(fit.groups) >= GROUPS_WITH_A_SLOW_JOINT_MOVE:
        return True
    size = fit.settings.chains * fit.settings.draws.mean()
    return wanting and (state.rounds > 1 or coverage.common_ess.min() < HOPELESS * size)


def _at_new_anchor(
    fit: Fit, state: State, group: int, weak: bool, priors: Callable[[], list[WorkingPrior]]
) -> Task:
    """The group keeps the size of its pool, and a proper prior if it had or needs one."""
    pool = state.pools[group]
    draws = max(pool.length, int(fit.settings.draws[group]))
    return Task(draws, priors()[group] if weak or pool.record.centre else None)
