"""Update the factors' scales twice: given the levels, and with the levels following.

The first mixes well where levels have many rows, and the second where they have few. To make both
is to interweave a centred and a partly non-centred form of the model (Yu and Meng 2011).
"""

from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.vector_math import vector_log
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.sweeps.by_level import (
    add,
    add_product,
    add_times,
    coloured,
    copy,
    dot,
    pull,
    push,
    total,
    whitened,
)
from pymc_twostage.methods.sweeps.chart import Chart, coordinates_of, in_chart, set_scales
from pymc_twostage.methods.sweeps.compiling import internal
from pymc_twostage.methods.sweeps.design import pull_back
from pymc_twostage.methods.sweeps.hamiltonian import Options, Tuning, transition
from pymc_twostage.methods.sweeps.level_move import (
    Conditional,
    Levels,
    add_pull,
    conditional_at,
    roots_of,
)
from pymc_twostage.methods.sweeps.prior import (
    CompiledPrior,
    add_weighted,
    blocks_of,
    prior_at,
    rest_at,
    scatters,
    set_precisions,
    values_of,
)
from pymc_twostage.methods.sweeps.sweep_density import (
    CompiledDensity,
    State,
    copy_point,
    pass_over_rows,
    renew,
)

MOST_FREE_STEPS, MOST_PASSES = 12, 4  # in a trajectory that reads no rows, and in one that may
FREE_TRAJECTORIES = 2  # they cost little, and two with one momentum overrelax a slow sd


class Scales(NamedTuple):
    """The move of one factor's scales with its levels following."""

    chart: Chart
    signs: Array  # of the sds in that chart
    in_likelihood: bool  # whether the rows read any of them
    reference: Array  # x at which the geometry was measured
    rate: float  # the share of the sweeps that move them with their levels
    tuning: Tuning


class _Centred(NamedTuple):
    """The prior in the variables at ``places``, given the levels' ``scatters``."""

    prior: CompiledPrior
    places: Array
    origin: Array
    x: Array
    scatters: Array

    def at(self, distance: Array) -> tuple[float, Array]:
        for n, place in enumerate(self.places):
            self.x[place] = self.origin[place] + distance[n]
        in_x, grad = np.zeros(len(self.x)), np.zeros(len(distance))
        logp = total(rest_at(self.prior, self.x, in_x))
        logp += add_weighted(self.prior, self.x, self.scatters, in_x)
        for n, place in enumerate(self.places):
            grad[n] = in_x[place]
        return logp, grad


@internal
def move_hyperparameters(
    prior: CompiledPrior,
    places: Array,
    tuning: Tuning,
    state: State,
    options: Options,
    rng: np.random.Generator,
) -> None:
    """Trajectories without rows, for the variables at ``places``, which the likelihood lacks."""
    target = _Centred(prior, places, state.x, state.x.copy(), scatters(prior, state.x))
    for _ in range(FREE_TRAJECTORIES):
        if transition(target, tuning, MOST_FREE_STEPS, options, rng):
            for place in places:
                state.x[place] = target.x[place]
    set_precisions(prior, state.x, state.precisions)


class Followed(NamedTuple):
    """The density of a factor's scales, given each level's place in its `Conditional`.

    With ``R R' = (H + Q)⁻¹`` a level is ``R (R'r + noise)``, and the log Jacobian is that of
    ``R``. Only ``Q`` depends on the scales, so a level with many rows stays put, and one with none
    is rescaled. For Gaussian levels this is the density with the factor integrated out, and it
    needs no pass over the rows.
    """

    density: CompiledDensity
    levels: Levels
    scales: Scales
    state: State
    spare: State
    conditional: Conditional
    noise: Array
    origin: Array  # the coordinates of the state's scales

    def at(self, distance: Array) -> tuple[float, Array]:
        density, levels, scales, state, spare, conditional, noise, origin = self
        prior, is_moved = density.prior, distance.any()
        copy_point(state, spare)
        own = origin.copy()
        for n in range(len(own)):
            own[n] += distance[n]
            scales.signs[n] = -1.0 if own[n] < 0 else 1.0
        set_scales(scales.chart, own, spare.x)
        set_precisions(prior, spare.x, spare.precisions)
        roots = roots_of(density, levels, spare, conditional.curvature)
        mean = whitened(roots, conditional.linear)
        steps = coloured(roots, mean)
        add_times(steps, roots, noise, 1.0)
        add(steps.ravel(), values_of(prior, state.x, levels.factor).ravel(), -1.0)
        push(levels.x, steps, spare.x)

        terms, in_x = prior_at(prior, spare.x, spare.precisions)
        logp, in_levels = total(terms) + _log_determinant(roots), pull(levels.x, in_x)
        if levels.is_gaussian:  # the rows gain (g + g') s / 2, with g' = g - H s their new gradient
            in_rows = conditional.in_rows.copy()
            add_times(in_rows, levels.curvature, steps, -state.parameter[0])
            logp += dot(steps.ravel(), in_rows.ravel()) / 2
            logp += dot(steps.ravel(), conditional.in_rows.ravel()) / 2
        else:
            if is_moved:
                _follow(density, levels, scales, state, spare, steps)
            there = spare if is_moved else state
            logp, in_rows = logp + total(there.rows), pull(levels.eta, there.grad)
            if scales.in_likelihood:
                add(in_x, pull_back(density.design, there.grad), 1.0)
        add(in_levels.ravel(), in_rows.ravel(), 1.0)

        weights = scatters(prior, spare.x)
        own_weights = blocks_of(prior, weights, levels.factor)
        _add_through_levels(own_weights, roots, mean, noise, whitened(roots, in_levels))
        add_weighted(prior, spare.x, weights, in_x)
        volume, grad = in_chart(scales.chart, own, spare.x, in_x)
        return logp + volume, grad


@internal
def followed(
    density: CompiledDensity,
    levels: Levels,
    scales: Scales,
    state: State,
    spare: State,
    conditional: Conditional,
) -> Followed:
    """The target at a state. Its noise is ``R'((H + Q) u - r)``."""
    gap = np.zeros(conditional.linear.shape)
    add(gap.ravel(), conditional.linear.ravel(), -1.0)
    add_pull(gap, density, levels, state, conditional.curvature)
    noise = whitened(roots_of(density, levels, state, conditional.curvature), gap)
    origin = coordinates_of(scales.chart, state.x, scales.signs)
    return Followed(density, levels, scales, state, spare, conditional, noise, origin)


@internal
def move_scales(target: Followed, options: Options, rng: np.random.Generator) -> bool:
    """A trajectory on the target. It says whether its end, in the spare state, is accepted."""
    signs = target.scales.signs.copy()
    accepted = transition(target, target.scales.tuning, MOST_PASSES, options, rng)
    if not accepted:
        copy(signs, target.scales.signs)
    return accepted


@internal
def reference_conditional(
    density: CompiledDensity, levels: Levels, scales: Scales, state: State, spare: State
) -> Conditional:
    """By a pass with all that the move changes at its reference value.

    It thus follows the other variables, yet is the same for each state that the move reaches, as
    reversibility needs.
    """
    copy_point(state, spare)
    for place in scales.chart.places:
        spare.x[place] = scales.reference[place]
    set_precisions(density.prior, spare.x, spare.precisions)
    steps = values_of(density.prior, scales.reference, levels.factor).copy()
    add(steps.ravel(), values_of(density.prior, state.x, levels.factor).ravel(), -1.0)
    push(levels.x, steps, spare.x)
    _follow(density, levels, scales, state, spare, steps)
    return conditional_at(density, levels, spare)


@internal
def _follow(
    density: CompiledDensity,
    levels: Levels,
    scales: Scales,
    state: State,
    spare: State,
    steps: Array,
) -> None:
    """The pass for ``spare``, which differs from the state in its scales and by these steps."""
    if scales.in_likelihood:
        renew(density, spare)
    else:
        copy(state.eta, spare.eta)
        push(levels.eta, steps, spare.eta)
        pass_over_rows(density, spare)


@internal
def _log_determinant(roots: Array) -> float:
    result = 0.0
    for k in range(len(roots)):
        diagonal = roots[k, k]
        for j in range(len(diagonal)):
            result += vector_log(diagonal[j])
    return result


@internal
def _add_through_levels(
    weights: Array, roots: Array, mean: Array, noise: Array, white: Array
) -> None:
    """Add the gradient in each level's ``Q`` of the Jacobian, and of the density through the level.

    With ``mean = R'r``, and ``white`` for ``R'`` times the density's gradient in the level, that is
    ``-R (T * noise white' + white mean' + I / 2) R'``. ``T`` is 1 below the diagonal and 1/2 on it,
    as in the derivative of a Cholesky factor.
    """
    width, count = mean.shape
    for b in range(width):
        column = np.zeros((width, count))
        column[b].fill(0.5)
        for a in range(width):
            add_product(column[a], white[a], mean[b], 1.0)
            if a >= b:
                add_product(column[a], noise[a], white[b], 0.5 if a == b else 1.0)
        column = coloured(roots, column)
        for a in range(width):
            for c in range(b + 1):
                add_product(weights[a, c], column[a], roots[c, b], -1.0)
