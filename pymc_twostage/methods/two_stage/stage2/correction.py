"""Check the expansion in shared parameters against the rows, and correct for it where needed.

The error is the true log-likelihood less the expansion's, at a draw of stage 2. Weighting by it
would move a mean by its covariance with the error, in sds at most the error's own sd. So a small
error at a hundred draws settles the matter, and a larger one calls for more draws in proportion.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.stage2.sampling import Trace
from pymc_twostage.methods.two_stage.stage2.target import INDEX, Target
from pymc_twostage.numerics.pareto import pareto_k
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.samplers.settings import FLAGS
from pymc_twostage.thresholds import SMALL_ROWS

TrueChange = Callable[[Target, Trace], Array]

# Accuracies: above the first the weights change nothing, below the second they cannot mend the
# draws, and below the third no further draws are spent on measuring them.
FLAWLESS, LEAST_ACCURACY, HOPELESS = 0.999, 0.3, 0.03
FIRST_DRAWS = 100  # enough to know the error's sd within a tenth; each costs a pass
HARMLESS = 0.05  # sds by which the weights may move a mean, or an sd, and be left out
PRECISION = 0.03  # the standard error with which that move is measured
LARGEST_ERROR = 2.0  # sd, up to which covariances tell what the weights would do
SETTLED, SETTLED_IN_STORE, FARTHEST_ANCHOR = 1.0, 1.5, 3.0  # distances of the anchor, in sds


@dataclass(frozen=True)
class Correction:
    """How an approximation fared against the true likelihood, and whether draws were resampled.

    ``accuracy`` is the weights' ESS as a share of the draws: 1 if the expansion is exact.
    """

    accuracy: float
    pareto_k: float = float("nan")
    shift: float = float("nan")  # the largest move of a common variable's mean, in sds
    applied: bool = False
    draws: int = 0  # at which the error was measured
    sound: bool = True


def anchor_offset(target: Target, trace: Trace) -> Array:
    """The shared scalars less the anchor, as ``[draw, scalar]``."""
    return target.over_states([target.delta], trace.states)[0]


def anchor_distance(target: Target, trace: Trace) -> float:
    """How many posterior sds the anchor lies from the mean, in the worst shared scalar."""
    offset = anchor_offset(target, trace)
    return float(np.max(abs(offset.mean(axis=0)) / np.maximum(offset.std(axis=0), 1e-300)))


def anchor_step(
    blueprint: Blueprint, target: Target, trace: Trace, true_change: TrueChange, stored: bool
) -> Array | None:
    """The way to a better anchor, with no scale moved by more than a factor e; or None."""
    distance = anchor_distance(target, trace)
    if distance < (SETTLED_IN_STORE if stored else SETTLED):
        return None
    some = trace.take(np.linspace(0, len(trace) - 1, FIRST_DRAWS // 4).astype(int))
    error = expansion_errors(target, true_change, some)
    possible = error > -1e300  # a shared parameter may rule some rows out
    if not possible.any():
        return None
    if possible.all() and error.std() < 0.25 + 0.05 * np.sqrt(blueprint.shared_size):
        if distance < FARTHEST_ANCHOR:
            return None
    step = anchor_offset(target, trace if possible.all() else some.take(possible)).mean(axis=0)
    return step / max(1.0, abs(step[blueprint.logarithms]).max(initial=0))


def expansion_errors(target: Target, true_change: TrueChange, trace: Trace) -> Array:
    """The true change in log-likelihood less the expansion's, at each draw of the trace."""
    assert target.expansion is not None
    psi, curvature = target.over_states([target.psi, target.expansion.curvature], trace.states)
    gradients = np.array([target.total_gradient(at) for at in trace.states[INDEX]])
    return np.fmax(true_change(target, trace) - curvature - (gradients * psi).sum(axis=1), -1e300)


def corrected(
    target: Target, trace: Trace, errors: Callable[[Trace], Array], rng: np.random.Generator
) -> tuple[Trace, Correction]:
    """Measure ``errors`` at as many draws as it takes, and resample by them if they matter.

    The errors are log importance weights from what stage 2 sampled to the true posterior.
    """
    values = np.hstack([v.reshape(len(trace), -1) for v in target.raw_values(trace.states)])
    values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
    order, error = rng.permutation(len(trace)), np.empty(0)
    wanted = len(trace) if target.rows <= SMALL_ROWS else FIRST_DRAWS
    while len(error) < min(wanted, len(trace)):
        error = np.append(error, np.fmax(errors(trace.take(order[len(error) : wanted])), -1e300))
        wanted = _draws_needed(error, values[order[: len(error)]], len(trace))

    weights, values = softmax(error), values[order[: len(error)]]
    accuracy = _accuracy(error)
    if len(error) == len(trace):  # resampling within chains cannot mend one that has gone astray
        shares = trace.by_chain(weights[np.argsort(order)]).sum(axis=1)
        astray = trace.chains * shares.min() < LEAST_ACCURACY
        accuracy = min(accuracy, trace.chains * shares.min()) if astray else accuracy
    shift = abs(weights @ values - values.mean(axis=0)).max()
    harmless = np.ptp(error) < 1e100 and _is_harmless(error, values)
    applied = len(error) == len(trace) and accuracy < FLAWLESS
    if harmless and accuracy < 2 * LEAST_ACCURACY:  # resampling would add more noise than it mends
        applied = False
        shift = abs((error - error.mean()) @ values).max() / len(error)
    sound = harmless or accuracy >= LEAST_ACCURACY
    if applied:
        trace = _resampled(trace, error[np.argsort(order)], rng)
    return trace, Correction(
        accuracy=accuracy,
        pareto_k=pareto_k(weights[None])[0],
        shift=shift,
        applied=applied,
        draws=len(error),
        sound=sound,
    )


def _accuracy(error: Array) -> float:
    weights = softmax(error)
    return 1 / (len(weights) * weights @ weights)


def _draws_needed(error: Array, values: Array, most: int) -> int:
    """Enough to know each covariance with the error precisely, unless no weights could mend it."""
    if _accuracy(error) < HOPELESS:
        return len(error)
    if np.ptp(error) > 1e100 or not _is_harmless(error, values):
        return most
    needed = int(error.var() / PRECISION**2)
    return needed + FIRST_DRAWS // 2 if needed > len(error) else len(error)


def _is_harmless(error: Array, values: Array) -> bool:
    """Whether the error is moderate, has no outliers, and goes with no variable or its square."""
    centred, sd = error - error.mean(), error.std()
    if sd > LARGEST_ERROR or centred.max() > max(5 * sd, 1):
        return False
    products = centred[:, None] * np.hstack([values, (values**2 - 1) / 2])
    noise = np.sqrt(2 * np.log(2 * products.shape[1])) * sd / np.sqrt(len(error))
    return bool(abs(products.mean(axis=0)).max() < HARMLESS + noise)


def _resampled(trace: Trace, error: Array, rng: np.random.Generator) -> Trace:
    """Systematic resampling within each chain, in order, so that ESS and R-hat stay valid.

    The ``FLAGS`` of a draw that is left out pass to the next one that is kept.
    """
    running = np.cumsum(softmax(trace.by_chain(error), axis=1), axis=1)
    length = running.shape[1]
    rows = [
        n * length
        + np.searchsorted(chain, (np.arange(length) + rng.random()) / length).clip(max=length - 1)
        for n, chain in enumerate(running)
    ]
    kept = np.concatenate(rows)
    resampled = trace.take(kept)
    for name in set(FLAGS) & set(trace.stats):
        heirs = np.searchsorted(kept, np.flatnonzero(trace.stats[name]))
        resampled.stats[name][heirs.clip(max=len(kept) - 1)] = True
    return resampled
