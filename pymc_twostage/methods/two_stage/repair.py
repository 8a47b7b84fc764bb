"""Decide from a pilot run which groups to sample again, and how."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.pools.expansion import DrawExpansion
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.stage1.runner import Task
from pymc_twostage.methods.two_stage.stage2.coverage import Coverage
from pymc_twostage.samplers.priors import WorkingPrior
from pymc_twostage.samplers.settings import USUAL_DRAWS, Stage1Settings

# ESS as shares of the pool size that was asked for. A stored pool is held to a lower standard,
# so that the noise of a pilot run does not condemn one that passed before.
GROUP_ESS, GROUP_AIM, COMMON_ESS, COMMON_AIM, STORED = 0.5, 0.65, 0.25, 0.4, 0.3
WELL_COVERED, HEAVY_TAIL = 0.8, 0.7
MOST_GROWTH, MOST_VALUES = 16, 1e8


def repairs(
    pools: Sequence[Pool],
    coverage: Coverage,
    settings: Stage1Settings,
    *,
    stored: Collection[int],
    priors: Callable[[], Sequence[WorkingPrior]],
    last: bool,
) -> dict[int, Task]:
    """Tasks for the weak groups: a better working prior if there is one, or else more draws."""
    tasks, growth = {}, np.ones(len(pools))
    wanted = np.array([pool.chains for pool in pools]) * settings.draws
    for n, group in enumerate(coverage.groups.tolist()):
        pool = pools[group]
        ess = coverage.ess[n]
        share = coverage.share[n]
        lenience = STORED if group in stored else 1
        unsound = pool.record.prior == "provisional" or not (pool.converged or group in stored)
        heavy = coverage.pareto_k[n] > HEAVY_TAIL and share < 0.5 * lenience
        if not (unsound or heavy or ess < GROUP_ESS * lenience * wanted[group]):
            continue
        if (unsound or share < WELL_COVERED) and _differs(priors()[group], pool):
            tasks[group] = Task(max(settings.draws[group], pool.length), priors()[group])
        elif pool.converged:
            growth[group] = GROUP_AIM * wanted[group] / ess

    # Many new priors will change the common variables' error, so that waits for the next round.
    ess = coverage.common_ess.min()
    lenience = STORED if len(stored) > len(pools) / 2 else 1
    size = USUAL_DRAWS * settings.chains if settings.reduced else wanted.mean()
    if ess < COMMON_ESS * lenience * size and (last or len(tasks) < len(pools) / 10):
        culprits = _culprits(coverage)
        growth[culprits] = np.maximum(growth[culprits], COMMON_AIM * size / ess)

    for group, draws in _grown(pools, growth, settings.draws).items():
        prior = tasks[group].prior if group in tasks else pools[group].record.working_prior
        tasks[group] = Task(draws, prior)
    return tasks


def _culprits(coverage: Coverage) -> Array:
    """The fewest groups that cause 90% of the pool error in the worst common variable."""
    ranked = np.argsort(-coverage.blame)
    count = np.searchsorted(np.cumsum(coverage.blame[ranked]), 0.9 * coverage.blame.sum()) + 1
    return coverage.groups[ranked[:count]]


def _grown(pools: Sequence[Pool], growth: Array, asked: Array) -> dict[int, int]:
    """New draws per chain for the pools that are worth growing, as far as memory allows."""
    draws = np.array([pool.length for pool in pools])
    values = np.array([_values_per_draw(pool) * pool.chains for pool in pools])
    extra = np.maximum(np.minimum(draws * growth, MOST_GROWTH * asked) - draws, 0)
    room = max(MOST_VALUES - values @ draws, 0.1 * MOST_VALUES)
    extra *= min(room / max(values @ extra, 1), 1)
    sizes = np.ceil((draws + extra) / asked) * asked  # few sizes make full blocks
    return {group: int(sizes[group]) for group in np.flatnonzero(extra > 0.25 * draws).tolist()}


def _differs(prior: WorkingPrior, pool: Pool) -> bool:
    """Whether this prior is worth a run, given the one that the pool has."""
    old = pool.record.working_prior
    if old is None or old.kind == "provisional":
        return bool(len(prior.centre))
    moved = abs(prior.centre - old.centre) > 0.4 * prior.scale
    return bool((moved | (abs(np.log(prior.scale / old.scale)) > 0.25)).any())


def _values_per_draw(pool: Pool) -> float:
    shared = len(pool.expansion.anchor) / 2 if isinstance(pool.expansion, DrawExpansion) else 1
    return 1 + shared + sum(values[0, 0].size for values in pool.draws.values())
