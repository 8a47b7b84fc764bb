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

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.numerics.pareto import pareto_k
from pymc_twostage.pools.pool import Pool
from pymc_twostage.stage2.run import Trace
from pymc_twostage.stage2.target import Setting, Target

BATCHES = 32
CHUNK = 64_000  # draws weighed at once
FEWEST_STATES, MOST_STATES, FEW = 40, 160, 5
BUDGET = 1.5e8  # weights computed


@dataclass(frozen=True)
class Coverage:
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


def assess(
    target: Target, pools: Sequence[Pool], names: Sequence[str], trace: Trace, cores: int
) -> Coverage:
    """Weigh all pools at some states of the trace. ``names`` are the pooled variables."""
    naturals = target.over_states(target.naturals, trace.states)
    commons = np.hstack([values.reshape(len(trace), -1) for values in naturals]).astype(float)
    commons -= commons.mean(axis=0)
    commons /= np.where(commons.any(axis=0), commons.std(axis=0), 1)

    affordable = BUDGET / target.sizes.sum()
    count = min(int(np.clip(affordable, FEWEST_STATES, MOST_STATES)), len(trace))
    states = np.linspace(0, len(trace) - 1, count).astype(int)
    settings = [target.setting(trace.state(n)) for n in states]
    influence = _influence(commons, states)
    # With very many groups, a sample of the chunks is enough for a sum over groups.
    every = max(1, round(FEWEST_STATES / affordable))
    chunks = list(_chunks(target.sizes))

    def weigh(n: int) -> tuple[Array, ...]:
        groups = chunks[n]
        some = settings if n % every == 0 else settings[:: max(1, count // FEW)]
        weights, batches = _weights(target, groups, some)
        shifts = np.einsum("pt,tgb->pgb", influence, batches) if n % every == 0 else None
        return weights, batches.mean(axis=0), shifts

    def summarise(n: int) -> tuple[Array, ...]:
        weights, batches, shifts = weigh(n)
        half = np.roll(weights, weights.shape[1] // 2, axis=1)
        share = 1 / (weights.shape[1] * (weights**2).sum(axis=1))
        figures = np.array([share, np.minimum(weights, half).sum(axis=1), pareto_k(weights)])
        own = [_own_error(pools[g], names, w) for g, w in zip(chunks[n], weights, strict=True)]
        return figures, own, batches, shifts

    figures, own = np.empty((3, len(pools))), [({}, {})] * len(pools)  # type: ignore[var-annotated]
    size = commons.shape[1]
    variance, bias, parts = (
        np.zeros((size, size)),
        np.zeros(size),
        np.full((size, len(pools)), np.nan),
    )
    with ThreadPoolExecutor(cores) as threads:
        for groups, found in zip(chunks, threads.map(summarise, range(len(chunks))), strict=True):
            figures[:, groups], batches, shifts = found[0], found[2], found[3]
            for group, errors in zip(groups, found[1], strict=True):
                own[group] = errors
            if shifts is not None:
                flat = shifts.reshape(size, -1)
                variance += every * flat @ flat.T * BATCHES / (BATCHES - 1)
                bias += every * flat @ (batches - 1 / batches.shape[1]).ravel()
                parts[:, groups] = (shifts**2).sum(axis=2)
    error = variance + np.outer(bias, bias)
    blame = parts[np.diag(error).argmax()]
    ess = np.array([min(np.min(e, initial=np.inf) for e in found.values()) for found, _ in own])
    return Coverage(
        *figures, ess, [found for found, _ in own], [means for _, means in own],
        np.where(np.isnan(blame), np.nanmean(blame), blame), commons, error,
    )  # fmt: skip


def _influence(commons: Array, states: Array) -> Array:
    """A matrix from a quantity's values at ``states`` to its covariance with each column."""
    some = commons[states] - commons[states].mean(axis=0)
    if len(states) < 3 * commons.shape[1]:
        return some.T / len(states)
    return commons.T @ commons / len(commons) @ np.linalg.pinv(some, 1e-6)  # by regression


def _chunks(sizes: Array) -> Iterator[Array]:
    for size, alike in groupby(np.argsort(sizes, kind="stable"), sizes.__getitem__):
        groups = np.array(list(alike))
        yield from np.array_split(groups, min(len(groups), -(-len(groups) * size // CHUNK)))


@np.errstate(all="ignore")
def _weights(target: Target, groups: Array, settings: Sequence[Setting]) -> tuple[Array, Array]:
    """Each draw's mean probability over the settings, and each batch's at every setting."""
    size = target.sizes[groups[0]]
    candidates = target.candidates(np.repeat(groups, size), np.tile(np.arange(size), len(groups)))
    edges = np.unique(np.arange(BATCHES) * size // BATCHES)
    mean, batches = np.zeros((len(groups), size)), []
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
