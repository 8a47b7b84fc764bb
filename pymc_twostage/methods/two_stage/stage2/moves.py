"""The moves of the pool indices. Each leaves the target of stage 2 invariant, for its own reason.

In each, a group has a row of candidates: its present draw, then uniform picks from its pool.
"""

from typing import NamedTuple

import numba
import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.stage2.ensemble import EnsembleMove
from pymc_twostage.methods.two_stage.stage2.target import INDEX, Target
from pymc_twostage.numerics.packing import Point


class Moved(NamedTuple):
    """The point after a move of the pool indices, with what the step reports of it."""

    point: Point
    accepted: Array  # [group]: the share of its proposals that each group took
    logp: float  # of the groups' part of the target at the new point


def independent_move(
    target: Target, point: Point, proposals: int, rng: np.random.Generator
) -> Moved:
    """The paper's step: each group is offered stored draws in turn.

    A uniform pick from the pool is an independence proposal from likelihood times working prior,
    so the Metropolis-Hastings ratio is that of the weights. Given the common variables the groups
    are independent, and all move at once.
    """
    draws = _candidates(target.sizes, point[INDEX], proposals, rng)
    weights = target.log_weights(target.weighting(point), target.groups, draws)
    chosen, taken = np.empty((2, len(draws)), np.int64)
    _metropolis(weights, rng.standard_exponential(draws.shape), chosen, taken)
    logp = _picked(weights, chosen).sum()
    return Moved(_with_index(point, _picked(draws, chosen)), taken / max(proposals, 1), logp)


def linked_move(target: Target, point: Point, proposals: int, rng: np.random.Generator) -> Moved:
    """The groups take turns, each accepting by its weight times its prior given the others.

    The turns are reversible under the prior's quadratic part, and the whole sweep is then accepted
    by the true prior over that part; see ``linked``.
    """
    assert target.linked is not None
    weighting = target.weighting(point)
    draws = _candidates(target.sizes, point[INDEX], proposals, rng)
    weights = target.log_weights(weighting, target.groups, draws)
    values = target.coordinates(weighting, target.groups, draws)
    chosen, accepted, logp = target.linked.sweep(target.raw_values(point), values, weights, rng)
    logp += _picked(weights, chosen).sum()
    return Moved(_with_index(point, _picked(draws, chosen)), accepted, logp)


def many_candidate_move(
    ensemble: EnsembleMove, point: Point, proposals: int, rng: np.random.Generator, tune: bool
) -> Moved:
    """The slow hyperparameters move on the candidates' summed weights; then one draw is picked.

    That is a Gibbs step on a wider target, whose margin is ours; see ``ensemble``.
    """
    draws = _candidates(ensemble.target.sizes, point[INDEX], proposals, rng)
    point, chosen, weights = ensemble(point, draws, rng, tune)
    logp = _picked(weights, chosen).sum()
    return Moved(_with_index(point, _picked(draws, chosen)), chosen > 0, logp)


def _candidates(sizes: Array, index: Array, proposals: int, rng: np.random.Generator) -> Array:
    """``[group, candidate]`` for pools of these sizes."""
    uniform = rng.random((len(sizes), 1 + proposals))
    draws = (uniform * sizes[:, None]).astype(np.int64)
    draws[:, 0] = index
    return draws


def _picked(values: Array, chosen: Array) -> Array:
    """The chosen entry of each row."""
    return values.take(np.arange(len(values)) * values.shape[1] + chosen)


def _with_index(point: Point, index: Array) -> Point:
    return {**point, INDEX: index.astype(point[INDEX].dtype)}


@numba.njit(cache=True)
def _metropolis(log_weights: Array, exponentials: Array, chosen: Array, accepted: Array) -> None:
    """Offer each group its candidates in turn, and note the last one taken and how many were."""
    groups, count = log_weights.shape
    for g in range(groups):
        current, best, taken = log_weights[g, 0], 0, 0
        for k in range(1, count):
            take = log_weights[g, k] + exponentials[g, k] > current
            current = log_weights[g, k] if take else current
            best = k if take else best
            taken += take
        chosen[g], accepted[g] = best, taken
