"""Short Hamiltonian trajectories, in coordinates where the target is near a standard Normal.

A leapfrog step of angle ``a`` kicks by ``tan(a / 2)`` and drifts by ``sin(a)``. That rotates the
standard Normal exactly, so one step of a right angle is a Newton step plus noise, and an
independent draw from a Gaussian target. Other targets get more steps of a smaller angle.

A target is a named tuple whose method ``at(distance)`` gives the log density and its gradient at
that distance from the chain's state, and leaves the point that it has evaluated in a spare state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.sweeps.by_level import add, copy, dot
from pymc_twostage.methods.sweeps.compiling import INTERNAL, internal
from pymc_twostage.numerics.matrices import upper_factor

TURN = 1.4  # the angle that the steps of a trajectory add up to, roughly
TIMID = 0.1  # the share of proposals with a much smaller angle, which get a chain out of a tail
PERSISTENCE = 0.7  # of a momentum, so that slow variables keep going (Horowitz 1991)
STRONGEST = 4.0  # force, in sds
MOST_TRIALS = 60  # of a line search
CLOSE = 0.3  # the log density that a line search may leave ungained


class Options(NamedTuple):
    """How the moves of one sweep are made."""

    climbs: bool  # whether they search for the mode, and sample nothing
    learning: float  # the rate at which angles adapt, which is 0 after tuning
    target_accept: float


USUAL = Options(climbs=False, learning=0.0, target_accept=0.75)


def learning_rates(counts: Array) -> Array:
    """The rates at which angles adapt, after so many tuning iterations."""
    return 2 / (counts + 4) ** 0.7


class Tuning(NamedTuple):
    """What a move keeps from one trajectory to the next. The moves change these arrays."""

    lower: Array  # L, for the mass matrix L L'
    momentum: Array
    kick: Array  # [1]: tan(a / 2), at most 1
    accept: Array  # [1]: the chance that the last proposal had
    secants: Array  # sums of squares of accepted steps and of their changes in the gradient

    @classmethod
    def of(cls, lower: Array, learns: bool = True) -> "Tuning":
        size = len(lower)
        secants = np.zeros((2, size * learns, size * learns))
        return cls(np.array(lower, order="C"), np.zeros(size), np.ones(1), np.ones(1), secants)

    def learnt(self, steps: float) -> Array:
        """``L`` for the curvature ``P`` along the accepted steps, of which about so many count.

        With ``X`` and ``G`` the two sums of squares, ``P X P = G``. That is exact for a Gaussian
        target, whether or not the chain has converged. Few steps say little off the diagonal.
        """
        diagonals = np.einsum("sii->si", self.secants)
        if not diagonals.size or not (np.isfinite(diagonals) & (diagonals > 0)).all():
            return self.lower
        scale = (diagonals[0] / diagonals[1]) ** 0.25
        weight = 1 - max(np.exp(-steps / len(scale)), 1e-6)
        shrunk = self.secants * (weight + (1 - weight) * np.eye(len(scale)))
        lower = np.linalg.cholesky(shrunk[0] / np.outer(scale, scale))
        sizes, axes = np.linalg.eigh(lower.T @ (shrunk[1] * np.outer(scale, scale)) @ lower)
        half = np.linalg.solve(lower.T, axes * abs(sizes) ** 0.25) / scale[:, None]
        return upper_factor(half).T


def _at(self: Any, distance: Array) -> tuple[float, Array]:
    return self.at(distance)


@overload(_at, jit_options=INTERNAL, strict=False)
def _compiled_at(self: Any, distance: Any) -> Callable[..., tuple[float, Array]]:
    """Compiled code knows no methods, so it gets that of the target's class as a function."""
    return self.instance_class.at


@internal
def caution(rng: np.random.Generator) -> float:
    """A random factor for the angles of one proposal."""
    return 10 ** -rng.random() if rng.random() < TIMID else 1.0


@internal
def steps_for(kick: float) -> int:
    """The number of steps whose angles add up to about a `TURN`."""
    return max(int(TURN / (2 * np.arctan(kick)) + 0.5), 1)


@internal
def drift_of(kick: float) -> float:
    """``sin(a)`` from ``tan(a / 2)``."""
    return 2 * kick / (1 + kick * kick)


@internal
def tamed(force: float) -> float:
    """A whitened gradient, cut off.

    On the steep side of an exponential, all of it would throw a chain far beyond the mode, in
    vain. A leapfrog step is reversible under any force that depends on the position alone.
    """
    return -STRONGEST if force < -STRONGEST else STRONGEST if force > STRONGEST else force


@internal
def is_finite(value: float) -> bool:
    """Numba's ``isfinite`` subtracts the value from itself, which reassociation may fold to 0."""
    return abs(value) < np.inf


@internal
def chance(gain: float) -> float:
    """The probability of acceptance from its logarithm. It is 0 for NaN or an infinite gain."""
    return np.exp(min(gain, 0.0)) if is_finite(gain) else 0.0


@internal
def adapted(kick: float, accept: float, options: Options) -> float:
    """The next kick by stochastic approximation, given the chance that this one's proposal had."""
    return min(kick * np.exp(options.learning * (accept - options.target_accept)), 1.0)


@internal
def factorise(matrix: Array, lower: Array, first: int) -> None:
    """Renew a Cholesky factor from row ``first``. Pivots that rounding has spoilt are raised."""
    for i in range(first, len(matrix)):
        for j in range(i):
            lower[i, j] = (matrix[i, j] - dot(lower[i, :j], lower[j, :j])) / lower[j, j]
        pivot = matrix[i, i] - dot(lower[i, :i], lower[i, :i])
        lower[i, i] = np.sqrt(max(abs(pivot), 1e-12 * matrix[i, i] + 1e-100))


@internal
def _force(lower: Array, grad: Array) -> Array:
    """``L⁻¹ grad``."""
    force = np.zeros(len(grad))
    for i in range(len(grad)):
        force[i] = (grad[i] - dot(lower[i, :i], force)) / lower[i, i]
    return force


@internal
def _velocity(lower: Array, momentum: Array) -> Array:
    """``L'⁻¹ momentum``."""
    velocity = momentum.copy()
    for i in range(len(velocity) - 1, -1, -1):
        velocity[i] /= lower[i, i]
        add(velocity[:i], lower[i], -velocity[i])
    return velocity


@internal
def _kick(momentum: Array, lower: Array, grad: Array, kick: float) -> None:
    force = _force(lower, grad)
    for i in range(len(force)):
        momentum[i] += kick * tamed(force[i])


@internal
def transition(
    target: Any, tuning: Tuning, most_steps: int, options: Options, rng: np.random.Generator
) -> bool:
    """One Metropolis-Hastings step. It says whether the last point evaluated is accepted."""
    if options.climbs:
        return _climb(target, tuning.lower)
    lower, momentum, size = tuning.lower, tuning.momentum, len(tuning.lower)
    steps = min(steps_for(tuning.kick[0]), most_steps)
    factor = caution(rng)
    kick = tuning.kick[0] * factor * (1.0 if steps == 1 else 0.8 + 0.3 * rng.random())
    turned_back = np.zeros(size)
    for i in range(size):
        momentum[i] = (
            PERSISTENCE * momentum[i] + (1 - PERSISTENCE**2) ** 0.5 * rng.standard_normal()
        )
        turned_back[i] = -momentum[i]

    distance = np.zeros(size)
    logp, grad = _at(target, distance)
    energy, first_grad = dot(momentum, momentum) / 2 - logp, grad
    for _ in range(steps):
        _kick(momentum, lower, grad, kick)
        add(distance, _velocity(lower, momentum), drift_of(kick))
        logp, grad = _at(target, distance)
        _kick(momentum, lower, grad, kick)
        if not is_finite(logp):
            break

    accept = tuning.accept[0] = chance(energy - dot(momentum, momentum) / 2 + logp)
    if factor == 1:
        tuning.kick[0] = adapted(tuning.kick[0], accept, options)
    if not rng.random() < accept:
        copy(turned_back, momentum)
        return False
    if options.learning:  # the rate falls during a window, so later steps weigh more
        add(grad, first_grad, -1.0)
        for i in range(tuning.secants.shape[1]):
            add(tuning.secants[0, i], distance, distance[i] / options.learning**2)
            add(tuning.secants[1, i], grad, grad[i] / options.learning**2)
    return True


@internal
def _climb(target: Any, lower: Array) -> bool:
    """Go to the highest point along a Newton step. It says whether that is uphill at all.

    The step is far too short on the steep side of an exponential, and far too long on the flat
    one. So the top is bracketed between ``low`` and ``high`` times the step, and then bisected. A
    step after which little of the slope is left needs no search.
    """
    best, grad = _at(target, np.zeros(len(lower)))
    force = _force(lower, grad)
    step, first_slope = _velocity(lower, force), dot(force, force)
    low, high, length, best_length = 0.0, np.inf, 1.0, 0.0
    for trial in range(MOST_TRIALS):
        logp, grad = _at(target, length * step)
        slope = dot(grad, step)
        is_better = logp > best and is_finite(logp) and is_finite(slope)
        if is_better:
            best, best_length = logp, length
        if is_better and trial == 0 and abs(slope) < first_slope / 4:
            return True
        if slope > 0 and (is_better or length < best_length):
            low = length
        else:
            high = length
        if is_better and abs(slope) * (high - low) < CLOSE:
            return True
        if not first_slope * (high - low) > CLOSE:
            break
        length = (
            2 * low if high == np.inf else (low * high) ** 0.5 if low else high / 2.0**trial / 2
        )
    if best_length:
        _at(target, best_length * step)
    return best_length > 0
