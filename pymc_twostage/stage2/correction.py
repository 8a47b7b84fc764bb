"""Correct stage 2 for the error of the expansion in shared parameters, by importance resampling."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.pareto import pareto_k
from pymc_twostage.stage2.run import Trace
from pymc_twostage.stage2.target import INDEX, Target

NEGLIGIBLE = 0.999


@dataclass(frozen=True)
class Correction:
    """``accuracy`` is the weights' ESS as a share of the draws: 1 if the expansion is exact."""

    accuracy: float
    pareto_k: float = float("nan")
    shift: float = float("nan")  # the largest move of a common variable's mean, in sds
    applied: bool = False


def anchor_offset(target: Target, trace: Trace) -> Array:
    """Each draw's shared parameters, less the anchor."""
    return target.over_states([target.delta], trace.states)[0]


def anchor_distance(target: Target, trace: Trace) -> float:
    """How many posterior sds the anchor lies from the mean, in the worst shared scalar."""
    offset = anchor_offset(target, trace)
    return float(np.max(abs(offset.mean(axis=0)) / np.maximum(offset.std(axis=0), 1e-300)))


def corrected(
    target: Target, trace: Trace, true_change: Array, rng: np.random.Generator
) -> tuple[Trace, Correction]:
    """Systematic resampling within each chain, in order, so that ESS and R-hat stay valid."""
    assert target.surrogate is not None
    psi, curvature = target.over_states([target.psi, target.surrogate.curvature], trace.states)
    gradients = np.array([target.total_gradient(index) for index in trace.states[INDEX]])
    error = np.fmax(true_change - curvature - (gradients * psi).sum(axis=1), -1e300)
    weights = softmax(error)
    accuracy = 1 / (len(weights) * weights @ weights)
    values = np.hstack([v.reshape(len(trace), -1) for v in target.raw_values(trace.states)])
    shift = abs(weights @ values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
    report = Correction(accuracy, pareto_k(weights[None])[0], shift.max(), accuracy < NEGLIGIBLE)
    if not report.applied:
        return trace, report
    running = np.cumsum(softmax(trace.by_chain(error), axis=1), axis=1)
    length = running.shape[1]
    rows = [
        n * length
        + np.searchsorted(chain, (np.arange(length) + rng.random()) / length).clip(max=length - 1)
        for n, chain in enumerate(running)
    ]
    return trace.take(np.concatenate(rows)), report
