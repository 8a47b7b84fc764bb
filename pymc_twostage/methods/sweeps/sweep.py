"""The compiled loop of sweeps. A sweep makes each move once."""

from typing import NamedTuple

import numpy as np
from numba.typed import List

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.sweeps.by_level import copy, total
from pymc_twostage.methods.sweeps.common_move import Subspace, move_commons
from pymc_twostage.methods.sweeps.compiling import compiled, internal
from pymc_twostage.methods.sweeps.hamiltonian import Options, Tuning
from pymc_twostage.methods.sweeps.level_move import (
    Levels,
    climb_levels,
    conditional_at,
    draw_levels,
    move_levels,
)
from pymc_twostage.methods.sweeps.prior import prior_at, set_precisions
from pymc_twostage.methods.sweeps.scale_moves import (
    Scales,
    followed,
    move_hyperparameters,
    move_scales,
    reference_conditional,
)
from pymc_twostage.methods.sweeps.sweep_density import (
    CompiledDensity,
    State,
    SweepDensity,
    pass_over_rows,
)

TUNING_RATE = 0.5  # the least share of the tuning sweeps that move scales with their levels


class Moves(NamedTuple):
    """The moves of a sweep, as the geometry at one point has shaped them."""

    space: Subspace
    factors: List  # of the `Levels` and the `Scales` of each
    hyperparameters: Array  # their positions
    centred: Tuning


def hyperparameters(density: SweepDensity) -> Array:
    """The positions of the common variables that the likelihood does not read."""
    return np.flatnonzero(density.likelihood.design.largest[: density.arrangement.common_size] == 0)


@compiled
def with_factor(factors: List | None, levels: Levels, scales: Scales) -> List:
    """A longer list for `Moves`. Python's own calls to it would compile in each process."""
    longer = List()
    if factors is not None:
        for factor in factors:
            longer.append(factor)
    longer.append((levels, scales))
    return longer


@compiled
def sweep(
    density: CompiledDensity,
    moves: Moves,
    state: State,
    spare: State,
    given: Options,
    rng: np.random.Generator,
    sweeps: int,
    rates: Array,
    draws: Array,
) -> bool:
    """Fill each row of ``draws`` after so many ``sweeps``. It says if the states have swapped.

    A row is ``x``, then its log density less the constant, and then the mean chance that the
    proposals for the common variables had. Each row has its own of the ``rates`` of learning.
    """
    first = state.x.ctypes.data
    for n in range(len(draws)):
        accept, options = 0.0, Options(given.climbs, rates[n], given.target_accept)
        for _ in range(sweeps):
            if state.stale[0]:
                pass_over_rows(density, state)
            if move_commons(density, moves.space, state, spare, options, rng):
                state, spare = spare, state
            accept += moves.space.tuning.accept[0] / sweeps
            for levels, scales in moves.factors:
                state, spare = _update_factor(density, levels, scales, state, spare, options, rng)
            if len(moves.hyperparameters) and not options.climbs:
                places = moves.hyperparameters
                move_hyperparameters(density.prior, places, moves.centred, state, options, rng)
        terms, _ = prior_at(density.prior, state.x, state.precisions)
        copy(state.x, draws[n])
        draws[n, -2], draws[n, -1] = total(terms) + total(state.rows), accept
    return state.x.ctypes.data != first


@internal
def _update_factor(
    density: CompiledDensity,
    levels: Levels,
    scales: Scales,
    state: State,
    spare: State,
    options: Options,
    rng: np.random.Generator,
) -> tuple[State, State]:
    """The scales of a factor with its levels following, and then the levels; the two states.

    For Gaussian levels that is a step of collapsed Gibbs, from the sums of one pass over the rows.
    The levels of a small factor need no move of their own, as they are in the `Subspace`.
    """
    rate = max(scales.rate, TUNING_RATE if options.learning else 0.0)
    moves_scales = len(scales.chart.places) > 0 and rng.random() < rate
    if levels.is_small and not moves_scales:
        return state, spare
    if state.stale[0] and (levels.needs_fresh or scales.in_likelihood):
        pass_over_rows(density, state)
    if levels.is_gaussian or moves_scales:
        if levels.is_gaussian:
            conditional = conditional_at(density, levels, state)
        else:
            conditional = reference_conditional(density, levels, scales, state, spare)
        accepted = moves_scales and move_scales(
            followed(density, levels, scales, state, spare, conditional), options, rng
        )
        if levels.is_gaussian:
            if accepted:
                for place in scales.chart.places:
                    state.x[place] = spare.x[place]
                set_precisions(density.prior, state.x, state.precisions)
            draw_levels(density, levels, state, conditional, options, rng)
            return state, spare
        if accepted:
            state, spare = spare, state
    if levels.is_small:
        return state, spare
    if options.climbs:
        climb_levels(density, levels, state, spare)
    else:
        move_levels(density, levels, state, spare, options, rng)
    return spare, state
