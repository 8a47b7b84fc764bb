"""Update all the levels of one factor, with one pass over the rows."""

from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.vector_math import vector_log
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.sweeps.by_level import (
    Spread,
    add,
    add_product,
    add_times,
    coloured,
    copy,
    inverse_roots,
    pull,
    push,
    scatter,
    whitened,
)
from pymc_twostage.methods.sweeps.compiling import compiled, internal
from pymc_twostage.methods.sweeps.hamiltonian import (
    Options,
    adapted,
    caution,
    chance,
    drift_of,
    tamed,
)
from pymc_twostage.methods.sweeps.prior import blocks_of, prior_at, times_precision, values_of
from pymc_twostage.methods.sweeps.sweep_density import (
    CompiledDensity,
    State,
    copy_point,
    pass_over_rows,
)

MOST_CLIMBS = 24  # passes of a line search


class Levels(NamedTuple):
    """How ``x`` and ``eta`` change with a factor's levels, and which terms each level owns.

    ``curvature`` is that of all but the Gaussian priors, as ``[value, value, level]``. For a factor
    that ``is_gaussian`` given all else it is exact, and for rows of precision 1.
    """

    factor: int
    x: Spread
    eta: Spread
    row_owners: Array
    term_owners: Array  # of the terms of the prior
    curvature: Array
    kicks: Array  # each level's tan(a / 2)
    is_gaussian: bool
    is_small: bool
    leaves_stale: bool  # whether some gradient in eta depends on several of these levels
    needs_fresh: bool  # whether these levels change a predictor that some factor leaves stale


class Conditional(NamedTuple):
    """A level ``u`` adds about ``r'u - u'(H + Q) u / 2`` to the log density, given all else."""

    curvature: Array  # H
    linear: Array  # r
    in_rows: Array  # the gradient of the log likelihood alone, at the state where r was taken


@compiled
def curvature_of(density: CompiledDensity, levels: Levels, state: State) -> Array:
    """``H``: the levels' measured curvature, and that of their followers' Gaussian prior."""
    curvature = np.zeros(levels.curvature.shape)
    scale = state.parameter[0] if levels.is_gaussian else 1.0
    add(curvature.ravel(), levels.curvature.ravel(), scale)
    if levels.factor > 0:
        for k in range(len(curvature)):
            direction = levels.x.weights[k].copy()
            values_of(density.prior, direction, levels.factor).fill(0.0)
            own = pull(levels.x, times_precision(density.prior, state.precisions, direction))
            add(curvature[k].ravel(), own.ravel(), 1.0)
    return curvature


@internal
def roots_of(density: CompiledDensity, levels: Levels, state: State, curvature: Array) -> Array:
    """``R`` with ``R R' = (H + Q)⁻¹``."""
    return inverse_roots(curvature, blocks_of(density.prior, state.precisions, levels.factor))


@internal
def add_pull(
    target: Array, density: CompiledDensity, levels: Levels, state: State, curvature: Array
) -> None:
    """Add ``(H + Q) u``, for the levels ``u`` of the state."""
    values = values_of(density.prior, state.x, levels.factor)
    add_times(target, curvature, values, 1.0)
    add_times(target, blocks_of(density.prior, state.precisions, levels.factor), values, 1.0)


@internal
def gradient_of(
    density: CompiledDensity, levels: Levels, state: State, in_rows: Array
) -> tuple[Array, Array]:
    """The terms of the prior, and the density's gradient in the levels given that of the rows."""
    terms, in_x = prior_at(density.prior, state.x, state.precisions)
    grad = pull(levels.x, in_x)
    add(grad.ravel(), in_rows.ravel(), 1.0)
    return terms, grad


@internal
def conditional_at(density: CompiledDensity, levels: Levels, state: State) -> Conditional:
    """The Gaussian that has the density's gradient at the state."""
    curvature, in_rows = curvature_of(density, levels, state), pull(levels.eta, state.grad)
    _, linear = gradient_of(density, levels, state, in_rows)
    add_pull(linear, density, levels, state, curvature)
    return Conditional(curvature, linear, in_rows)


@internal
def draw_levels(
    density: CompiledDensity,
    levels: Levels,
    state: State,
    conditional: Conditional,
    options: Options,
    rng: np.random.Generator,
) -> None:
    """An exact draw from the conditional of Gaussian levels, or in a climb its mean."""
    roots = roots_of(density, levels, state, conditional.curvature)
    white = whitened(roots, conditional.linear)
    flat = white.ravel()
    for i in range(0 if options.climbs else len(flat)):
        flat[i] += rng.standard_normal()
    steps = coloured(roots, white)
    add(steps.ravel(), values_of(density.prior, state.x, levels.factor).ravel(), -1.0)
    push(levels.x, steps, state.x)
    push(levels.eta, steps, state.eta)
    pass_over_rows(density, state)


@internal
def move_levels(
    density: CompiledDensity,
    levels: Levels,
    state: State,
    spare: State,
    options: Options,
    rng: np.random.Generator,
) -> None:
    """Each level gets a Langevin proposal, and is accepted by the rows and priors that see it.

    Among thousands of skewed levels some are always far out in a tail, where a Gaussian momentum
    would leave them stuck. So it is Student's t, under which a leapfrog step is reversible too.
    The result is in ``spare``.
    """
    roots = roots_of(density, levels, state, curvature_of(density, levels, state))
    terms, grad = gradient_of(density, levels, state, pull(levels.eta, state.grad))
    width, count = grad.shape
    freedom = 2 + 4 * width  # even, and so large that most proposals for a Gaussian are accepted
    first, factor, kicks = _momenta(width, count, freedom, rng), caution(rng), levels.kicks
    momenta, white = first.copy(), whitened(roots, grad)
    for k in range(width):
        for j in range(count):
            momenta[k, j] += factor * kicks[j] * tamed(white[k, j])
            white[k, j] = drift_of(factor * kicks[j]) * momenta[k, j]
    gains, grad = _propose(density, levels, state, spare, terms, coloured(roots, white))

    white, before, after = whitened(roots, grad), np.zeros(count), np.zeros(count)
    for k in range(width):
        for j in range(count):
            before[j] += first[k, j] ** 2
            after[j] += (momenta[k, j] + factor * kicks[j] * tamed(white[k, j])) ** 2
    for j in range(count):
        gains[j] += (freedom + width) / 2 * vector_log((freedom + before[j]) / (freedom + after[j]))
        gains[j] += 0 * after[j]  # that logarithm does not pass NaN on
    for j in range(count):
        if options.learning and factor == 1:
            kicks[j] = adapted(kicks[j], chance(gains[j]), options)
        gains[j] += rng.standard_exponential()
    _keep_gains(levels, state, spare, gains)


@internal
def climb_levels(density: CompiledDensity, levels: Levels, state: State, spare: State) -> None:
    """A line search for each level along its Newton step. The result is in ``spare``.

    A step doubles while it goes uphill, turns when it has passed the top, and shrinks if it fails.
    """
    roots = roots_of(density, levels, state, curvature_of(density, levels, state))
    terms, grad = gradient_of(density, levels, state, pull(levels.eta, state.grad))
    steps = coloured(roots, whitened(roots, grad))
    for _ in range(MOST_CLIMBS):
        gains, grad = _propose(density, levels, state, spare, terms, steps)
        _keep_gains(levels, state, spare, gains)
        slopes, is_settled = np.zeros(steps.shape[1]), True
        for k in range(len(steps)):
            add_product(slopes, steps[k], grad[k], 1.0)
        for j in range(len(slopes)):
            is_settled &= abs(slopes[j]) < 1
            for k in range(len(steps)):
                steps[k, j] *= 0.25 if not gains[j] > 0 else 2.0 if slopes[j] > 0 else -0.5
        if is_settled:
            break
        copy(spare.x, state.x)
        copy(spare.eta, state.eta)
        copy(spare.rows, state.rows)
        copy(spare.grad, state.grad)
        terms, _ = prior_at(density.prior, state.x, state.precisions)


@internal
def _momenta(width: int, count: int, freedom: int, rng: np.random.Generator) -> Array:
    """``[value, level]`` from Student's t. Its Gamma variate is ``-log Π uniform``."""
    scales, momenta = np.ones(count), np.zeros((width, count))
    for j in range(count):
        for _ in range(freedom // 2):
            scales[j] *= rng.random()
    for j in range(count):
        scales[j] = np.sqrt(-freedom / 2 / vector_log(scales[j]))
    for k in range(width):
        for j in range(count):
            momenta[k, j] = rng.standard_normal() * scales[j]
    return momenta


@internal
def _propose(
    density: CompiledDensity, levels: Levels, state: State, spare: State, terms: Array, steps: Array
) -> tuple[Array, Array]:
    """Put the state after all steps in ``spare``. Each level's gain in log density; the gradient.

    ``terms`` are those of the prior before the steps.
    """
    copy_point(state, spare)
    copy(state.eta, spare.eta)
    push(levels.x, steps, spare.x)
    push(levels.eta, steps, spare.eta)
    pass_over_rows(density, spare)
    changes, grad = gradient_of(density, levels, spare, pull(levels.eta, spare.grad))
    gains = np.zeros(steps.shape[1] + 1)
    _add_changes(gains, levels.term_owners, changes, terms)
    _add_changes(gains, levels.row_owners, spare.rows, state.rows)
    return gains, grad


@internal
def _add_changes(gains: Array, owners: Array, new: Array, old: Array) -> None:
    changes = np.empty(len(new))
    for i in range(len(new)):
        changes[i] = new[i] - old[i]
    scatter(changes, owners, gains)


@internal
def _keep_gains(levels: Levels, state: State, spare: State, gains: Array) -> None:
    """Take back from ``spare`` the step of each level whose gain is not positive and finite."""
    lost = np.empty(len(gains), np.uint8)
    for j in range(len(gains)):
        lost[j] = not 0 < gains[j] < np.inf
    lost[-1] = True
    for i in _owned(levels.x.owners, lost):
        spare.x[i] = state.x[i]
    for i in _owned(levels.row_owners, lost):
        spare.rows[i] = state.rows[i]
    for i in _owned(levels.eta.owners, lost):
        spare.eta[i], spare.grad[i] = state.eta[i], state.grad[i]
    spare.stale[0] = state.stale[0] or levels.leaves_stale


@internal
def _owned(owners: Array, chosen: Array) -> Array:
    """The elements that have a chosen owner, found without a branch that would be mispredicted."""
    found, count = np.empty(len(owners) + 1, np.uint32), np.uint64(0)
    for i in range(len(owners)):
        found[count] = i
        count += chosen[owners[i]]
    return found[:count]
