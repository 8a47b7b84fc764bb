"""How well each pool covers its group's posterior, and what that costs every estimate.

Stage 2 converges to the posterior given the pools, so all chains share the pools' error. If a
batch of a pool were overrepresented by a small share, the mean of a hyperparameter would move
by that share times its covariance with the batch's weight. Batches are independent, so the
squares add up to the variance between independent pools; the next order gives the bias.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.numerics.pareto import pareto_k
from pymc_twostage.pools.pool import Pool
from pymc_twostage.stage2.run import Trace
from pymc_twostage.stage2.target import Candidates, Setting, Target

BATCHES = 32
CHUNK = 128_000  # draws weighed at once
FEWEST_STATES, MOST_STATES, FEW = 40, 100, 3
BUDGET = 5e7  # weights computed


@dataclass(frozen=True)
class Coverage:
    groups: Array
    share: Array  # per group: the weights' ESS over the pool's size
    acceptance: Array
    pareto_k: Array
    ess: Array  # per group: the smallest of ``element_ess``
    element_ess: list[dict[str, Array]]  # of the weighted means, allowing for autocorrelation
    means: list[dict[str, Array]]
    blame: Array  # per group: its part in the error of the worst common variable
    commons: Array  # [draw, scalar], standardised
    error: Array  # the mean squared error matrix of their means

    @property
    def common_ess(self) -> Array:
        return 1 / np.maximum(np.diag(self.error), 1e-12)

    def pool_ess(self, draws: Array, own_ess: Array) -> Array:
        """Posterior variance over pool error for each column of ``draws``.

        The part that the common variables explain inherits their error, the rest its group's.
        """
        centred = draws - draws.mean(axis=0)
        variance = np.einsum("ij,ij->j", centred, centred) / len(draws)
        moments = self.commons.T @ centred / len(draws)
        slopes = np.linalg.pinv(self.commons.T @ self.commons / len(draws), 1e-10, True) @ moments
        inherited = np.einsum("ij,ij->j", slopes, self.error @ slopes)
        own = np.maximum(variance - np.einsum("ij,ij->j", slopes, moments), 0) / own_ess
        with np.errstate(all="ignore"):
            return np.where(variance > 0, variance / (inherited + own), np.inf)


class _Chunk(NamedTuple):
    figures: Array  # share, acceptance and Pareto k, by group
    own: list[tuple[dict[str, Array], dict[str, Array]]]
    excess: Array  # [group, batch]: mean weight above an equal share
    shifts: Array  # [common scalar, group, batch]; None for a chunk outside the sample


def assess(
    target: Target,
    pools: Sequence[Pool],
    names: Sequence[str],
    trace: Trace,
    cores: int,
    groups: Sequence[int] | None = None,
) -> Coverage:
    """Weigh the pools of ``groups``, by default all, at some states of the trace.

    ``names`` are the pooled variables.
    """
    chosen = np.arange(len(pools)) if groups is None else np.sort(groups)
    naturals = target.over_states(target.naturals, trace.states)
    commons = np.hstack([values.reshape(len(trace), -1) for values in naturals]).astype(float)
    commons -= commons.mean(axis=0)
    commons /= np.where(commons.std(axis=0) > 0, commons.std(axis=0), 1)

    affordable = BUDGET / target.sizes[chosen].sum()
    count = min(int(np.clip(affordable, FEWEST_STATES, MOST_STATES)), len(trace))
    states = np.linspace(0, len(trace) - 1, count).astype(int)
    settings = [target.setting(trace.state(n)) for n in states]
    typical = target.setting(trace.state(int((commons**2).sum(axis=1).argmin())))
    influence = _influence(commons, states)
    # With very many groups, a sample of the chunks is enough for a sum over groups.
    every = max(1, round(FEWEST_STATES / affordable))

    def weigh(n: int, groups: Array) -> _Chunk:
        size, sampled = target.sizes[groups[0]], n % every == 0
        draws = target.candidates(np.repeat(groups, size), np.tile(np.arange(size), len(groups)))
        some = settings if sampled else settings[:: -(-count // FEW)]
        weights, batches = _weights(target, draws, size, some)
        figures = [
            1 / (size * (weights**2).sum(axis=1)),
            np.minimum(weights, np.roll(weights, size // 2, axis=1)).sum(axis=1),
            pareto_k(_weights(target, draws, size, [typical])[0]),
        ]
        return _Chunk(
            np.array(figures),
            [_own_error(pools[g], names, w) for g, w in zip(groups, weights, strict=True)],
            batches.mean(axis=0) - 1 / batches.shape[2],
            np.tensordot(influence, batches, 1) if sampled else None,
        )

    chunks = list(_chunks(target.sizes, chosen))
    with ThreadPoolExecutor(cores) as threads:
        found = list(threads.map(weigh, range(len(chunks)), chunks))
    order = np.argsort(np.concatenate(chunks))
    own = [errors for chunk in found for errors in chunk.own]
    element_ess, means = ([own[n][part] for n in order] for part in (0, 1))
    error, blame = _common_error(found, every)
    share, acceptance, tail = np.hstack([chunk.figures for chunk in found])[:, order]
    ess = np.array([min(e.min(initial=np.inf) for e in each.values()) for each in element_ess])
    figures = share, acceptance, tail, ess, element_ess, means, blame[order]
    return Coverage(chosen, *figures, commons, error)


def _common_error(chunks: Sequence[_Chunk], every: int) -> tuple[Array, Array]:
    """The mean squared error matrix, and each group's part in its largest entry."""
    sampled = [(c.shifts.reshape(len(c.shifts), -1), c.excess.ravel()) for c in chunks[::every]]
    variance = every * BATCHES / (BATCHES - 1) * sum(shifts @ shifts.T for shifts, _ in sampled)
    bias = every * sum(shifts @ excess for shifts, excess in sampled)
    error = variance + np.outer(bias, bias)
    worst = np.diag(error).argmax()
    blame = np.concatenate(
        [
            np.full(len(c.own), np.nan) if c.shifts is None else (c.shifts[worst] ** 2).sum(axis=1)
            for c in chunks
        ]
    )
    return error, np.nan_to_num(blame, nan=np.nanmean(blame))


def _influence(commons: Array, states: Array) -> Array:
    """A matrix from a quantity's values at ``states`` to its covariance with each column."""
    some = commons[states] - commons[states].mean(axis=0)
    if len(states) < 3 * commons.shape[1]:
        return some.T / len(states)
    return commons.T @ commons / len(commons) @ np.linalg.pinv(some, 1e-6)  # by regression


def _chunks(sizes: Array, chosen: Array) -> Iterator[Array]:
    for size, alike in groupby(sorted(chosen, key=sizes.__getitem__), sizes.__getitem__):
        groups = np.array(list(alike))
        yield from np.array_split(groups, min(len(groups), -(-len(groups) * size // CHUNK)))


@np.errstate(all="ignore")
def _weights(
    target: Target, candidates: Candidates, size: int, settings: Sequence[Setting]
) -> tuple[Array, Array]:
    """Each draw's mean probability over the settings, and each batch's at every setting."""
    edges = np.unique(np.arange(BATCHES) * size // BATCHES)
    mean, batches = np.zeros((len(candidates.groups) // size, size)), []
    for setting in settings:
        weights = target.log_weights(setting, candidates).reshape(mean.shape)
        weights -= weights.max(axis=1, keepdims=True)
        np.exp(np.maximum(weights, -300, out=weights), out=weights)
        sums = np.add.reduceat(weights, edges, axis=1)
        total = sums.sum(axis=1, keepdims=True)
        weights *= 1 / (total * len(settings))
        mean += weights
        batches.append(sums / total)
    return mean, np.array(batches)


@np.errstate(all="ignore")
def _own_error(pool: Pool, names: Sequence[str], weights: Array) -> tuple[dict, dict]:
    """The ESS and value of each element's weighted mean within the pool."""
    ess, means, most = {}, {}, 1 / (weights @ weights)
    for name in names:
        draws = pool.draws[name]
        flat = draws.reshape(pool.size, -1)
        mean = weights @ flat
        centred = flat - mean
        terms = weights[:, None] * centred
        independent = np.einsum("ij,ij->j", terms, centred) / np.einsum("ij,ij->j", terms, terms)
        mixed = mixing(terms.reshape(*draws.shape[:2], -1))[1] / pool.size
        ess[name] = np.fmin(independent * mixed, most).reshape(draws.shape[2:])
        means[name] = mean.reshape(draws.shape[2:])
    return ess, means
