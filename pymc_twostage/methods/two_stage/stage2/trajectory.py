"""One trajectory of multinomial NUTS (Betancourt 2017), compiled.

PyMC builds its tree in Python, at ten times the cost of stage 2's density for each leapfrog
step. nutpie cannot make single draws between other step methods.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from pymc_twostage.graphs.native import call
from pymc_twostage.graphs.walk import Array

# The address and table of a compiled density, which is taken at ``origin + paths @ z``.
# ``paths`` has zeros above its diagonal.
Space = tuple[int, Array, Array, Array]
STATS = (
    "depth",
    "tree_size",
    "mean_tree_accept",
    "max_energy_error",
    "energy_error",
    "energy",
    "model_logp",
    "index_in_trajectory",
)


def trajectory(
    space: Space, momentum: Array, step: float, deepest: int, limit: float, rng: np.random.Generator
) -> tuple[Array, bool, dict[str, Any]]:
    """A draw of ``z`` from a start at 0, with the identity as mass matrix.

    Also whether the energy error went over ``limit``, and statistics as ``pm.NUTS`` names them.
    """
    by_depth, by_step = rng.random((deepest, 2)), rng.random(2**deepest)
    z, diverged, stats = _tree(space, momentum, step, limit, by_depth, by_step)
    return z, diverged, dict(zip(STATS, stats, strict=True))


@register_jitable(fastmath={"reassoc"})
def _log_density(space: Space, z: Array, gradient: Array) -> float:
    """At ``z``, with the gradient in ``z`` written to ``gradient``. NaN if the density fails."""
    function, table, origin, paths = space
    x = np.empty(len(origin))
    grad_x = np.empty(len(origin))
    logp = np.empty(1)
    for i in range(len(x)):
        shift, row = 0.0, paths[i, : i + 1]
        for j in range(len(row)):
            shift += row[j] * z[j]
        x[i] = origin[i] + shift
    if call(function, x.ctypes.data, table.ctypes.data, logp.ctypes.data, grad_x.ctypes.data):
        return np.nan
    for j in range(len(z)):
        gradient[j] = 0.0
    for i in range(len(x)):
        grad_i, row = grad_x[i], paths[i, : i + 1]
        for j in range(len(row)):
            gradient[j] += grad_i * row[j]
    return logp[0]


@register_jitable
def _leapfrog(space: Space, old: Array, new: Array, step: float) -> tuple[float, float]:
    """Fill a state of position, momentum and gradient. Returns its log density and energy."""
    for j in range(old.shape[1]):
        new[1, j] = old[1, j] + step / 2 * old[2, j]
        new[0, j] = old[0, j] + step * new[1, j]
    logp, kinetic = _log_density(space, new[0], new[2]), 0.0
    for j in range(old.shape[1]):
        new[1, j] += step / 2 * new[2, j]
        kinetic += new[1, j] ** 2 / 2
    return logp, kinetic - logp if np.isfinite(kinetic - logp) else np.inf


@register_jitable(fastmath={"reassoc"})
def _turned(states: Array, low: int, length: int) -> bool:
    """Whether a stretch turns back, or either half of it does with one more state."""
    high, middle = low + length - 1, low + length // 2
    for first, last in ((low, high), (low, middle), (middle - 1, high)):
        at_first = at_last = 0.0
        for n in range(first, last + 1):
            for j in range(states.shape[2]):
                at_first += states[n, 1, j] * states[first, 1, j]
                at_last += states[n, 1, j] * states[last, 1, j]
        if at_first <= 0 or at_last <= 0:
            return True
    return False


@numba.njit(cache=True, error_model="numpy")
def _tree(
    space: Space, momentum: Array, step: float, limit: float, by_depth: Array, by_step: Array
) -> tuple[Array, bool, tuple[float, ...]]:
    """``by_depth`` and ``by_step`` are the uniform draws that each doubling and each step use."""
    start = low = high = chosen = len(by_step) - 1
    states = np.empty((2 * start + 1, 3, len(momentum)))  # in the order of time
    for j in range(len(momentum)):
        states[start, 0, j] = 0.0
        states[start, 1, j] = momentum[j]
        states[start, 2, j] = 0.0
    logp, first = _leapfrog(space, states[start], states[start], 0.0)
    error = worst = accept = weight = 0.0
    depth, steps, diverged, stop = 0, 0, False, False
    while depth < len(by_depth) and not stop:
        way = 1 if by_depth[depth, 0] < 0.5 else -1
        at = high if way > 0 else low
        new_weight = -np.inf
        candidate = (chosen, logp, error)
        for count in range(1, 2**depth + 1):
            new_logp, energy = _leapfrog(space, states[at], states[at + way], way * step)
            at = at + way
            steps = steps + 1
            change = energy - first
            accept += min(1.0, np.exp(-change))
            worst = change if abs(change) > abs(worst) else worst
            diverged = stop = change > limit
            span = 2
            while count % span == 0 and not stop:  # each subtree that this state completes
                stop = _turned(states, min(at, at - way * (span - 1)), span)
                span = 2 * span
            if stop:
                break
            new_weight = np.logaddexp(new_weight, -change)
            if by_step[steps] < np.exp(-change - new_weight):
                candidate = at, new_logp, change
        depth += 1
        if not stop:
            if by_depth[depth - 1, 1] < np.exp(new_weight - weight):
                chosen, logp, error = candidate
            weight = np.logaddexp(weight, new_weight)
            low = min(low, at)
            high = max(high, at)
            stop = _turned(states, low, 2**depth)
    stats = depth, steps, accept / steps, worst, error, first + error, logp, chosen - start
    return states[chosen, 0], diverged, stats
