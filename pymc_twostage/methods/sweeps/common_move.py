"""Update the common variables but the scales, with the levels that are tied to them."""

from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.sweeps.by_level import add, dot, total
from pymc_twostage.methods.sweeps.compiling import internal
from pymc_twostage.methods.sweeps.hamiltonian import Options, Tuning, factorise, transition
from pymc_twostage.methods.sweeps.prior import blocks_of
from pymc_twostage.methods.sweeps.sweep_density import (
    CompiledDensity,
    State,
    copy_point,
    logp_and_grad,
    renew,
)

MOST_STEPS = 8


class Subspace(NamedTuple):
    """The elements of ``x`` at ``free``, and further ``directions[k, n]`` among the levels.

    ``curvature`` is along all of these, without the Gaussian priors. Those add ``grams[e]`` among
    the directions, times the mean over the levels of entry ``e`` of the factors' precisions.
    """

    free: Array
    directions: Array
    spans: Array  # [k, 2], outside which a direction is zero
    curvature: Array
    grams: Array
    tuning: Tuning


class _Target(NamedTuple):
    density: CompiledDensity
    space: Subspace
    state: State
    spare: State

    def at(self, distance: Array) -> tuple[float, Array]:
        free, directions, spans = self.space.free, self.space.directions, self.space.spans
        there = self.state
        if distance.any():
            there = self.spare
            copy_point(self.state, there)
            for n in range(len(free)):
                there.x[free[n]] += distance[n]
            for n in range(len(directions)):
                span = slice(spans[n, 0], spans[n, 1])
                add(there.x[span], directions[n, span], distance[len(free) + n])
            renew(self.density, there)
        logp, in_x = logp_and_grad(self.density, there)
        grad = np.zeros(len(distance))
        for n in range(len(free)):
            grad[n] = in_x[free[n]]
        for n in range(len(directions)):
            span = slice(spans[n, 0], spans[n, 1])
            grad[len(free) + n] = dot(directions[n, span], in_x[span])
        return logp, grad


@internal
def move_commons(
    density: CompiledDensity,
    space: Subspace,
    state: State,
    spare: State,
    options: Options,
    rng: np.random.Generator,
) -> bool:
    """A trajectory whose mass matrix follows the priors' present precisions.

    It says whether its end, which is in ``spare``, is accepted.
    """
    mass, first, entry = space.curvature.copy(), len(space.free), 0
    for factor in range(len(density.prior.layout)):
        blocks = blocks_of(density.prior, state.precisions, factor)
        for a in range(len(blocks)):
            for b in range(len(blocks)):
                mean = total(blocks[a, b]) / blocks.shape[2]
                for n in range(len(space.directions)):
                    add(mass[first + n, first:], space.grams[entry, n], mean)
                entry += 1
    factorise(mass, space.tuning.lower, first if space.tuning.lower[0, 0] else 0)
    target = _Target(density, space, state, spare)
    return transition(target, space.tuning, MOST_STEPS, options, rng)
