"""Decide from a pilot run which groups to sample again, and how."""

from collections.abc import Callable, Collection, Sequence
from math import ceil

import numpy as np

from pymc_twostage.likelihood.priors import WorkingPrior
from pymc_twostage.pools.expansion import DrawExpansion
from pymc_twostage.pools.pool import Pool
from pymc_twostage.stage1.runner import Order
from pymc_twostage.stage1.settings import USUAL_DRAWS, Settings
from pymc_twostage.stage2.coverage import Coverage

# ESS as shares of the pool size that was asked for. A stored pool is held to a lower standard,
# so that the noise of a pilot run does not condemn one that passed before.
GROUP_ESS, GROUP_AIM, COMMON_ESS, COMMON_AIM, STORED = 0.5, 0.65, 0.25, 0.4, 0.3
WELL_COVERED, HEAVY_TAIL = 0.8, 0.7
MOST_GROWTH, MOST_VALUES = 16, 1e8


def repairs(
    pools: Sequence[Pool],
    coverage: Coverage,
    settings: Settings,
    stored: Collection[int],
    priors: Callable[[], Sequence[WorkingPrior]],
    last: bool,
) -> dict[int, Order]:
    """Orders for the weak groups."""
    orders, growth, asked = {}, np.ones(len(pools)), settings.draws
    draws = np.array([pool.log_prior.shape[1] for pool in pools])
    wanted = np.array([len(pool.log_prior) for pool in pools]) * asked
    figures = coverage.groups.tolist(), coverage.ess, coverage.share, coverage.pareto_k
    for group, ess, share, tail in zip(*figures, strict=True):
        pool = pools[group]
        lenience = STORED if group in stored else 1
        unsound = pool.record.prior == "provisional" or not (pool.converged or group in stored)
        heavy = tail > HEAVY_TAIL and share < 0.5 * lenience
        if not (unsound or heavy or ess < GROUP_ESS * lenience * wanted[group]):
            continue
        if (unsound or share < WELL_COVERED) and _differs(priors()[group], pool):
            orders[group] = Order(max(asked[group], draws[group]), priors()[group])
        elif pool.converged:
            growth[group] = GROUP_AIM * wanted[group] / ess

    ess = coverage.common_ess.min()
    lenience = STORED if len(stored) > len(pools) / 2 else 1
    size = USUAL_DRAWS * settings.chains if settings.reduced else wanted.mean()
    if ess < COMMON_ESS * lenience * size and (last or len(orders) < len(pools) / 10):
        ranked = np.argsort(-coverage.blame)
        culprits = ranked[
            : np.searchsorted(np.cumsum(coverage.blame[ranked]), 0.9 * coverage.blame.sum()) + 1
        ]
        culprits = coverage.groups[culprits]
        growth[culprits] = np.maximum(growth[culprits], COMMON_AIM * size / ess)

    values = np.array([_values_per_draw(pool) * len(pool.log_prior) for pool in pools])
    extra = np.maximum(np.minimum(draws * growth, MOST_GROWTH * asked) - draws, 0)
    extra *= np.clip(
        max(MOST_VALUES - values @ draws, 0.1 * MOST_VALUES) / max(values @ extra, 1), 0, 1
    )
    for group in np.flatnonzero(extra > 0.25 * draws).tolist():
        prior = orders[group].prior if group in orders else WorkingPrior.of(pools[group].record)
        multiple = ceil((draws[group] + extra[group]) / asked[group])  # few sizes make full blocks
        orders[group] = Order(int(multiple * asked[group]), prior)
    return orders


def _differs(prior: WorkingPrior, pool: Pool) -> bool:
    """Whether this prior is worth a run, given the one that the pool has."""
    old = WorkingPrior.of(pool.record)
    if old is None or old.kind == "provisional":
        return bool(len(prior.centre))
    moved = abs(prior.centre - old.centre) > 0.4 * prior.scale
    return bool((moved | (abs(np.log(prior.scale / old.scale)) > 0.25)).any())


def _values_per_draw(pool: Pool) -> float:
    shared = len(pool.expansion.anchor) / 2 if isinstance(pool.expansion, DrawExpansion) else 1
    return 1 + shared + sum(values[0, 0].size for values in pool.draws.values())
