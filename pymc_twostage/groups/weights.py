"""Importance weights that take each group out of the posterior, and what follows from them."""

import threading
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_twostage.compat import smoothed_weights
from pymc_twostage.errors import listing
from pymc_twostage.graphs.walk import Array
from pymc_twostage.groups.batched import in_threads
from pymc_twostage.groups.common_scalars import Columns
from pymc_twostage.groups.marginal_likelihood import Integrals, MarginalLikelihood
from pymc_twostage.numerics.pareto import pareto_k
from pymc_twostage.runtime.display import Progress

HEAVY_TAIL = 0.5  # the Pareto k from which weights have no variance, and are smoothed
MOST_ERROR = 0.1  # nats, in a group's integrals
BLOCKS = 8  # into which the groups are cut, if each then has a fitting number of rows
FEWEST_ROWS, MOST_ROWS, MOST_GROUPS = 15_000, 40_000, 800  # in a block
_ARVIZ = threading.Lock()  # it imports packages lazily, which two threads cannot do at once


class LeftOut(NamedTuple):
    """One entry for each group. All are zero for a group without rows."""

    elpd: Array  # the log predictive density of its rows, given the other groups'
    lppd: Array  # the same given all groups' rows, if it were a new group
    pareto_k: Array
    error: Array  # of its integrals, in nats
    means: Array  # [group, column], without its rows


def good_k(draws: int) -> float:
    """The highest Pareto k that so many draws can bear (Vehtari et al. 2024)."""
    return float(min(1 - 1 / np.log10(draws), 0.7))


def worst_first(labels: pd.Index, values: Array, limit: float) -> str:
    """The labels of the groups whose values are over a limit, for a message."""
    worst = np.argsort(-values, kind="stable")[: np.count_nonzero(values > limit)]
    return listing(labels[worst].tolist(), 10)


def leave_each_out(likelihood: MarginalLikelihood, columns: Columns, progress: Progress) -> LeftOut:
    """The figures of every group, which threads compute block by block."""
    count, blocks = len(likelihood.density.rows), _blocks(likelihood)
    result = LeftOut(*np.zeros((4, count)), np.zeros((count, len(columns.names))))  # type: ignore[call-arg]
    progress.phase("Leaving out each group", sum(map(len, blocks)))
    found = in_threads(lambda groups: left_out(likelihood(groups), columns, groups), blocks)
    for groups, figures in zip(blocks, found, strict=True):
        for whole, part in zip(result, figures, strict=True):
            whole[groups] = part
        progress.advance(len(groups))
    return result


def _blocks(likelihood: MarginalLikelihood) -> list[Array]:
    """The groups that have rows, in blocks of similar ones."""
    rows, sizes = likelihood.density.rows, likelihood.density.sizes.sum(axis=0)
    groups = np.lexsort((rows, sizes))[::-1]
    groups = groups[rows[groups] > 0]
    target = np.clip(rows.sum() / BLOCKS, FEWEST_ROWS, MOST_ROWS)
    shares = np.maximum(rows[groups] / target, 1 / MOST_GROUPS)
    numbers = np.floor(np.cumsum(shares) - shares)
    return np.split(groups, np.flatnonzero(np.diff(numbers)) + 1)


@np.errstate(all="ignore")
def left_out(integrals: Integrals, columns: Columns, groups: Array) -> LeftOut:
    """Weigh each draw by one over a group's likelihood there."""
    log_likelihood = np.ascontiguousarray(integrals.values.T)
    least = log_likelihood.min(axis=1, keepdims=True)
    weights = np.exp(least - log_likelihood)
    k = pareto_k(weights)
    heavy = (k > HEAVY_TAIL) & np.isfinite(integrals.error)
    if heavy.any():
        with _ARVIZ:
            weights[heavy] = np.exp(smoothed_weights(log_likelihood[heavy], 1.0)[0])
    weights /= weights.sum(axis=1, keepdims=True)
    most = log_likelihood.max(axis=1)
    scaled = np.exp(log_likelihood - most[:, None])
    elpd = most + np.log(np.einsum("gs,gs->g", weights, scaled))
    lppd = most + np.log(scaled.mean(axis=1))
    return LeftOut(
        elpd, lppd, np.nan_to_num(k, nan=np.inf), integrals.error, columns.means(groups, weights)
    )
