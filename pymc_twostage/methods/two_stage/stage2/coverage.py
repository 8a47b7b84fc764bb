"""How well each pool covers its group's posterior, and what that costs every estimate.

Stage 2 converges to the posterior given the pools, so all chains share the pools' error. If a
batch of a pool were overrepresented by a small share, the mean of a hyperparameter would move
by that share times its covariance with the batch's weight. Batches are independent, so the
squares add up to the variance between independent pools; the next order gives the bias.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from math import ceil
from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.stage2.linked_error import with_neighbours
from pymc_twostage.methods.two_stage.stage2.sampling import Trace
from pymc_twostage.methods.two_stage.stage2.target import Target, Weighting
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.numerics.pareto import pareto_k
from pymc_twostage.runtime.interrupts import DaemonThreads
from pymc_twostage.thresholds import GROUPS_FOR_TWO_BATCHES

BATCHES = 32  # of a pool: enough for a variance, and each long beside NUTS's autocorrelation
CHUNK = 128_000  # draws weighed at once
# The states of the trace at which pools are weighed, as the budget allows. A group outside the
# sample needs only its own figures, for which a few will do.
FEWEST_STATES, MOST_STATES, FEW = 40, 100, 2
BUDGET = 1.5e7  # weights computed


@dataclass(frozen=True)
class Coverage:
    """How well the pools of ``groups`` cover their posteriors, and the error that they pass on."""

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
        """Posterior variance over pool error, for each common scalar."""
        return 1 / np.maximum(np.diag(self.error), 1e-12)

    @cached_property
    def _precision(self) -> Array:
        return np.linalg.pinv(self.commons.T @ self.commons / len(self.commons), 1e-10, True)

    def pool_ess(self, draws: Array, own_ess: Array) -> Array:
        """Posterior variance over pool error for each column of ``draws``.

        The part that the common variables explain inherits their error, the rest its group's.
        """
        centred = draws - draws.mean(axis=0)
        variance = np.einsum("ij,ij->j", centred, centred) / len(draws)
        moments = self.commons.T @ centred / len(draws)
        slopes = self._precision @ moments
        inherited = np.einsum("ij,ij->j", slopes, self.error @ slopes)
        own = np.maximum(variance - np.einsum("ij,ij->j", slopes, moments), 0) / own_ess
        with np.errstate(all="ignore"):
            return np.where(variance > 0, variance / (inherited + own), np.inf)


class _Own(NamedTuple):
    """The ESS and value of every element's weighted mean in one pool, by variable."""

    ess: dict[str, Array]
    means: dict[str, Array]

    @property
    def least_ess(self) -> float:
        return min(ess.min(initial=np.inf) for ess in self.ess.values())


class _Chunk(NamedTuple):
    """The figures of some groups whose pools have one size."""

    share: Array
    acceptance: Array
    pareto_k: Array
    own: list[_Own]
    excess: Array  # [group, batch]: mean weight above an equal share
    shifts: Array | None  # [common scalar, group, batch], for the chunks in the sample


def assess(
    target: Target,
    pools: Sequence[Pool],
    trace: Trace,
    *,
    names: Sequence[str],
    cores: int,
    groups: Sequence[int] | None = None,
) -> Coverage:
    """Weigh the pools of ``groups``, by default all, at some states of the trace.

    ``names`` are the pooled variables.
    """
    chosen = np.arange(len(pools)) if groups is None else np.sort(groups)
    commons = _standardised_commons(target, trace)

    affordable = BUDGET / target.sizes[chosen].sum()
    count = min(int(np.clip(affordable, FEWEST_STATES, MOST_STATES)), len(trace))
    states = np.linspace(0, len(trace) - 1, count).astype(int)
    weightings = [target.conditional_weighting(trace.state(n)) for n in states]
    typical = target.conditional_weighting(trace.state(int((commons**2).sum(axis=1).argmin())))
    influence = _influence(commons, states)
    # With very many groups, a sample of the chunks is enough for a sum over groups.
    every = max(1, round(FEWEST_STATES / affordable))

    # A balanced pool has less error than its parts, down to the halves that were balanced.
    balanced = sum(pools[group].weight is not None for group in chosen.tolist())
    batches = 2 if balanced >= GROUPS_FOR_TWO_BATCHES else BATCHES

    def weigh(n: int, groups: Array) -> _Chunk:
        size, sampled = target.sizes[groups[0]], n % every == 0
        some = weightings if sampled else weightings[:: ceil(count / FEW)]
        weights, sums = _weights(target, groups, some, batches)
        return _Chunk(
            share=1 / (size * np.einsum("ij,ij->i", weights, weights)),
            acceptance=np.minimum(weights, np.roll(weights, size // 2, axis=1)).sum(axis=1),
            pareto_k=pareto_k(_weights(target, groups, [typical], batches)[0]),
            own=_own_errors([pools[group] for group in groups], names, weights),
            excess=sums.mean(axis=0) - 1 / sums.shape[2],
            shifts=np.tensordot(influence, sums, 1) if sampled else None,
        )

    chunks = list(_chunks([pool.log_prior.shape for pool in pools], chosen))
    with DaemonThreads(cores) as threads:
        found = list(threads.map(weigh, range(len(chunks)), chunks))
    order = np.argsort(np.concatenate(chunks))
    by_chunk = [errors for chunk in found for errors in chunk.own]
    own = [by_chunk[n] for n in order]
    element_ess = [errors.ess for errors in own]
    error, blame = _common_error(found, batches)
    if target.linked and groups is None:
        element_ess = with_neighbours(element_ess, target, trace, commons)
    return Coverage(
        groups=chosen,
        share=np.concatenate([chunk.share for chunk in found])[order],
        acceptance=np.concatenate([chunk.acceptance for chunk in found])[order],
        pareto_k=np.concatenate([chunk.pareto_k for chunk in found])[order],
        ess=np.array([errors.least_ess for errors in own]),
        element_ess=element_ess,
        means=[errors.means for errors in own],
        blame=blame[order],
        commons=commons,
        error=error,
    )


def without_pools(pools: Sequence[Pool], names: Sequence[str], draws: int) -> Coverage:
    """The coverage of ``pools`` that are themselves the posterior's draws, and add no error."""
    weights = np.full((len(pools), draws), 1 / draws)
    ones = np.ones(len(pools))
    own = _own_errors(pools, names, weights)
    return Coverage(
        groups=np.arange(len(pools)),
        share=ones,
        acceptance=ones,
        pareto_k=0 * ones,
        ess=np.array([errors.least_ess for errors in own]),
        element_ess=[{name: ess * np.inf for name, ess in errors.ess.items()} for errors in own],
        means=[errors.means for errors in own],
        blame=0 * ones,
        commons=np.zeros((draws, 1)),
        error=np.zeros((1, 1)),
    )


def _standardised_commons(target: Target, trace: Trace) -> Array:
    """``[draw, scalar]`` on the variables' own scale, with mean 0 and sd 1."""
    naturals = target.over_states(target.naturals, trace.states)
    commons = np.hstack([values.reshape(len(trace), -1) for values in naturals]).astype(float)
    commons -= commons.mean(axis=0)
    return commons / np.where(commons.std(axis=0) > 0, commons.std(axis=0), 1)


def _common_error(chunks: Sequence[_Chunk], batches: int) -> tuple[Array, Array]:
    """The mean squared error matrix, and each group's part in its largest entry."""
    sampled = [
        (chunk.shifts.reshape(len(chunk.shifts), -1), chunk.excess.ravel())
        for chunk in chunks
        if chunk.shifts is not None
    ]
    scale = len(chunks) / len(sampled) * batches / (batches - 1)
    variance = scale * sum(shifts @ shifts.T for shifts, _ in sampled)
    bias = scale * sum(shifts @ excess for shifts, excess in sampled)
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


def _chunks(shapes: Sequence[tuple[int, ...]], chosen: Array) -> Iterator[Array]:
    """Groups whose pools have one shape, with about ``CHUNK`` draws among them."""
    by_shape = sorted(chosen, key=shapes.__getitem__)
    for (chains, draws), alike in groupby(by_shape, shapes.__getitem__):
        groups = np.array(list(alike))
        count = ceil(len(groups) * chains * draws / CHUNK)
        yield from np.array_split(groups, min(len(groups), count))


@np.errstate(all="ignore")
def _weights(
    target: Target, groups: Array, weightings: Sequence[Weighting], batches: int
) -> tuple[Array, Array]:
    """Each draw's mean probability over the weightings, and each batch's at every weighting."""
    size = target.sizes[groups[0]]
    edges = np.unique(np.arange(batches) * size // batches)
    draws = np.arange(size)[None]
    mean, shares = np.zeros((len(groups), size)), []
    for weighting in weightings:
        weights = target.log_weights(weighting, groups, draws)
        weights -= weights.max(axis=1, keepdims=True)
        np.exp(np.fmax(weights, -300, out=weights), out=weights)
        sums = np.add.reduceat(weights, edges, axis=1)
        total = sums.sum(axis=1, keepdims=True)
        weights *= 1 / (total * len(weightings))
        mean += weights
        shares.append(sums / total)
    return mean, np.array(shares)


def _own_errors(pools: Sequence[Pool], names: Sequence[str], weights: Array) -> list[_Own]:
    """Pools in which a variable has one shape are weighed at once."""
    found = [_Own({}, {}) for _ in pools]
    for name in names:
        shapes = [pool.draws[name].shape for pool in pools]
        for shape in set(shapes):
            alike = [n for n, own in enumerate(shapes) if own == shape]
            draws = np.array(
                [pools[n].draws[name].reshape(pools[n].size, -1).T for n in alike], float
            )
            chains, _, *elements = shape
            ess, means = _weighted(draws, weights[alike], chains)
            for row, n in enumerate(alike):
                found[n].ess[name] = ess[row].reshape(elements)
                found[n].means[name] = means[row].reshape(elements)
    return found


@np.errstate(all="ignore")
def _weighted(draws: Array, weights: Array, chains: int) -> tuple[Array, Array]:
    """The ESS and value of the weighted mean of ``draws[group, element, draw]``."""
    mean = draws @ weights[..., None]
    centred = draws - mean
    terms = weights[:, None] * centred
    independent = np.einsum("gen,gen->ge", terms, centred) / np.einsum("gen,gen->ge", terms, terms)
    series = np.moveaxis(terms.reshape(-1, chains, terms.shape[2] // chains), 0, -1)
    mixed = mixing(series)[1].reshape(independent.shape) / terms.shape[2]
    most = 1 / np.einsum("gn,gn->g", weights, weights)
    return np.fmin(independent * mixed, most[:, None]), mean[..., 0]
