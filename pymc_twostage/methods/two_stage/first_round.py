"""The first pools: those of the store that still fit, and the rest under their first prior."""

from collections import Counter
from dataclasses import replace

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.marginal.estimate import Estimate
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.prior_choice import from_estimate, share_under_flat
from pymc_twostage.methods.two_stage.stage1.runner import Task
from pymc_twostage.methods.two_stage.state import Fit, State, with_estimate, with_pools
from pymc_twostage.thresholds import GROUPS_FOR_A_SURE_ESTIMATE, ROWS_FOR_A_FLAT_PRIOR

# The share of a flat pool that its weights must leave. A pool that we made small has none to spare.
WEAK, WEAK_IF_SMALL = 0.8, 0.96


def first_round(fit: Fit) -> State:
    """Flat, or the user's prior, except for groups whose pools it would leave thin."""
    stored, anchor_values = _at_one_anchor(fit.stage1.stored())
    state = State(pools=stored, anchor_values=anchor_values)
    draws = fit.settings.draws.tolist()
    tasks = {g: Task(draws[g]) for g in fit.groups if g not in state.pools}
    if not tasks:
        return state

    if _needs_estimate(fit):
        state = with_estimate(fit, state)
    if state.estimate and state.estimate.is_finite:
        priors = from_estimate(state.estimate)
        is_weak = _weak_groups(fit, state.estimate)
        for group, task in tasks.items():
            prior = priors[group] if is_weak[group] else None
            tasks[group] = replace(task, prior=prior, population=priors[group])
    state = with_pools(fit, state, tasks, "Stage 1")

    weak = frozenset(group for group in state.sampled if tasks[group].prior)
    flat_failed = [g for g in state.sampled - weak if state.pools[g].record.prior == "pilot"]
    return replace(state, weak=weak, repaired=frozenset(flat_failed))


def _at_one_anchor(stored: dict[int, Pool]) -> tuple[dict[int, Pool], Array | None]:
    """The pools with the anchor that most of them have, and its values if there is one."""
    anchors = {g: tuple(pool.expansion.anchor) for g, pool in stored.items() if pool.expansion}
    if not anchors:
        return stored, None
    [(anchor, _)] = Counter(anchors.values()).most_common(1)
    return {g: stored[g] for g in anchors if anchors[g] == anchor}, np.array(anchor)


def _needs_estimate(fit: Fit) -> bool:
    """Shared parameters need an anchor, and small groups may need working priors."""
    workers = fit.stage1.workers
    if fit.blueprint.shared:
        return True
    if not fit.settings.repair or workers.density.coordinates is None:
        return False
    return bool(workers.blocks.rows.min() < ROWS_FOR_A_FLAT_PRIOR)


def _weak_groups(fit: Fit, estimate: Estimate) -> Array:
    """Among few groups the estimate is rough, so flat is tried wherever a failure is cheap."""
    failure_is_cheap = fit.stage1.workers.density.coordinates == 1 and not fit.blueprint.shared
    if fit.blueprint.working_priors:
        least = 0.0
    elif fit.settings.reduced:
        least = WEAK_IF_SMALL
    elif len(fit.groups) >= GROUPS_FOR_A_SURE_ESTIMATE:
        least = WEAK
    else:
        least = 0.0 if failure_is_cheap else WEAK / 2
    return share_under_flat(estimate) < least
