"""Integrals of many densities at once: a Gaussian fitted to each, and rules placed on it.

Only values of the densities are used, so they need no gradient. Differences over a whole sd take
its place, and suit kinks better too.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.matrices import inverse, spectrum, times
from pymc_twostage.numerics.matrices import root as cholesky

LogDensity = Callable[[Array], Array]  # from points [..., d] to log densities [...]
LOG_2PI = np.log(2 * np.pi)
NEWTON_STEPS = 40
LEAST_CURVATURE, MOST_CURVATURE = 1e-2, 1e4  # that one step believes, in the current scale
MOST_IN_A_NODE = 0.2  # of an integral, in a sampled rule
MOST_FOR_GRIDS = 3  # dimensions


class GaussianFit(NamedTuple):
    """``mode + root @ z``, with ``z`` standard Normal. The roots are upper triangular."""

    mode: Array  # [..., d]
    root: Array  # [..., d, d]
    logp: Array  # [...], of the density that is approximated, at the mode

    @property
    def log_volume(self) -> Array:
        return np.log(np.diagonal(self.root, axis1=-2, axis2=-1)).sum(axis=-1)

    def distance(self, points: Array) -> Array:
        """How far the points are from the modes, in sds."""
        return np.linalg.norm(times(inverse(self.root), points - self.mode), axis=-1)


class Quadrature(NamedTuple):
    """Nodes and weights for a density near the standard Normal. It sees mass up to ``reach``."""

    nodes: Array  # [node, d]
    log_weights: Array  # [node]
    reach: float
    is_sampled: bool = False

    def misses(self, distance: Array, log_density: Array) -> Array:
        """Whether points lie where the rule does not look, given the normalised density there.

        That is beyond its reach or, in a sample, where a single node would carry much of the mass.
        """
        beyond = distance > self.reach
        if not self.is_sampled:
            return beyond
        radii = np.linalg.norm(self.nodes, axis=1)
        log_weights = np.interp(distance, np.sort(radii), np.sort(self.log_weights))
        return beyond | (log_density + log_weights > np.log(MOST_IN_A_NODE))


@np.errstate(all="ignore")
def laplace(logp: LogDensity, mode: Array, root: Array, coupled: Array) -> GaussianFit:
    """Damped Newton steps from a guess of each mode and root.

    ``coupled[d, d]`` says which pairs of coordinates have a mixed second derivative.
    """
    mode, root, top = mode.copy(), root.copy(), logp(mode)
    active, identity = np.ones(top.shape, dtype=bool), np.eye(mode.shape[-1])
    for _ in range(NEWTON_STEPS):
        grad, curvature = differences(logp, GaussianFit(mode, root, top), coupled)
        broken = ~np.isfinite(curvature).all(axis=(-2, -1))
        grad[broken], curvature[broken] = 0, 9 * identity
        change, step = _newton_step(grad, curvature)
        root[active] = (root @ change)[active]
        move, length = times(root, step), abs(step).max(axis=-1)
        scaled = abs(change - identity).max(axis=(-2, -1)) < 0.3
        near = active & scaled & (length < 0.5)
        mode[near] += move[near]
        top[near] += (step[near] ** 2).sum(axis=-1) / 2
        active &= ~near
        searching = active & np.isfinite(length)
        stuck = active.copy()
        while (searching := searching & (length > 0.05)).any():
            trial = logp(mode + move * searching[..., None])
            up = searching & (trial > top)
            mode[up] += move[up]
            top[up] = trial[up]
            searching, stuck, move, length = searching & ~up, stuck & ~up, move / 3, length / 3
        active &= ~(stuck & scaled)
        if not active.any():
            break
    return GaussianFit(mode, root, top)


def differences(logp: LogDensity, at: GaussianFit, coupled: Array) -> tuple[Array, Array]:
    """The gradient and minus the Hessian along the roots' columns."""
    columns = np.moveaxis(at.root, -1, 0)
    up = np.stack([logp(at.mode + column) - at.logp for column in columns], axis=-1)
    down = np.stack([logp(at.mode - column) - at.logp for column in columns], axis=-1)
    curvature, diagonal = np.zeros(at.root.shape), np.arange(len(columns))
    curvature[..., diagonal, diagonal] = -up - down
    moved = (at.root != 0).reshape(-1, *coupled.shape).any(axis=0)
    for a, b in zip(*np.nonzero(np.triu(moved.T @ coupled @ moved, 1)), strict=True):
        both = logp(at.mode + columns[a] + columns[b]) - at.logp
        curvature[..., a, b] = curvature[..., b, a] = up[..., a] + up[..., b] - both
    return (up - down) / 2, curvature


def quadratic(grad: Array, curvature: Array, step: Array) -> Array:
    """How much a log density rises over a step, if minus its Hessian is ``curvature``."""
    return np.einsum("...i,...i->...", grad - times(curvature, step) / 2, step)


def _newton_step(grad: Array, curvature: Array) -> tuple[Array, Array]:
    """What to multiply the root by, and the step along the columns of the new root."""
    identity = np.eye(grad.shape[-1])
    damping = MOST_CURVATURE / np.maximum(abs(curvature).max(axis=(-2, -1)), MOST_CURVATURE)
    grad, curvature = grad * damping[..., None], curvature * damping[..., None, None]
    doubtful = abs(curvature - identity).sum(axis=-1).max(axis=-1) > 1 - LEAST_CURVATURE
    least = spectrum(curvature[doubtful])[0][:, :1, None]
    curvature[doubtful] += (np.maximum(abs(least), LEAST_CURVATURE) - least) * identity
    change = inverse(cholesky(curvature).mT)
    return change, times(change.mT, grad)


@np.errstate(all="ignore")
def coupling(logp: LogDensity, mode: Array, sds: Array) -> Array:
    """Which pairs of coordinates have a mixed difference in any of the densities, ``[d, d]``."""
    d = mode.shape[-1]
    everything = np.ones((d, d), dtype=bool)
    if d <= MOST_FOR_GRIDS:
        return everything
    at = GaussianFit(mode, sds[..., None] * np.eye(d), logp(mode))
    _, curvature = differences(logp, at, everything)
    zero = abs(curvature) <= 1e-11 * (1 + abs(at.logp[..., None, None]))
    return ~zero.reshape(-1, d, d).all(axis=0) | np.eye(d, dtype=bool)


@np.errstate(all="ignore")
def log_integrals(
    logp: LogDensity, fitted: GaussianFit, rule: Quadrature, copies: int = 1
) -> Array:
    """The logarithm of each density's integral, by a rule placed on its Gaussian.

    ``logp`` takes ``copies`` nodes at once, one after the other along its first axis.
    """
    if len(rule.nodes) == 1:
        return fitted.logp + fitted.log_volume + rule.log_weights[0]
    total = np.zeros(fitted.logp.shape)
    for first in range(0, len(rule.nodes), copies):
        weights = np.exp(rule.log_weights[first : first + copies])
        nodes = np.resize(rule.nodes[first : first + copies], (copies, rule.nodes.shape[1]))
        points = fitted.mode + np.tensordot(nodes, fitted.root, axes=(1, -1))
        found = logp(points.reshape(-1, *points.shape[2:])).reshape(points.shape[:-1])
        total += np.tensordot(weights, np.exp(found[: len(weights)] - fitted.logp), axes=1)
    return np.log(total) + fitted.logp + fitted.log_volume


@cache
def rules(d: int) -> list[Quadrature]:
    """Ever finer and wider rules in ``d`` dimensions, from Laplace's approximation on."""
    hermite = {1: (1, 4, 9), 2: (1, 3, 6), 3: (1, 3, 5, 8)}.get(d, (1,))
    wide = {1: ((33, 5), (129, 8), (513, 10)), 2: ((21, 4), (61, 7), (141, 8))}.get(d, ())
    sampled = {1: (), 2: (), 3: (2048, 8192)}.get(d, (32, 128, 512, 2048, 8192))
    return [
        *(_hermite(d, count) for count in hermite),
        *(_wide(d, count, limit) for count, limit in wide),
        *(_sampled(d, count) for count in sampled),
    ]


def _rule(nodes: Array, log_weights: Array, reach: float) -> Quadrature:
    """The rule with its weights scaled so that it is exact for the standard Normal."""
    d = nodes.shape[1]
    found = np.logaddexp.reduce(log_weights - (nodes**2).sum(axis=1) / 2)
    usual = np.sqrt(special.chdtri(d, 1e-5))  # any rule accounts for a Normal's own tail
    return Quadrature(nodes, log_weights - found + d * LOG_2PI / 2, max(reach, usual))


def _grid(d: int, nodes: Array, log_weights: Array, reach: float) -> Quadrature:
    index = np.array(list(product(range(len(nodes)), repeat=d)))
    return _rule(nodes[index], log_weights[index].sum(axis=1), reach)


def _hermite(d: int, count: int) -> Quadrature:
    nodes, weights = special.roots_hermitenorm(count)
    return _grid(d, nodes, np.log(weights) + nodes**2 / 2, nodes.max())


def _wide(d: int, count: int, limit: float) -> Quadrature:
    """The trapezoid rule in ``asinh(z)``, for heavy tails and further modes."""
    grid, spacing = np.linspace(-limit, limit, count, retstep=True)
    return _grid(d, np.sinh(grid), np.log(np.cosh(grid)), 2 / spacing)


def _sampled(d: int, count: int) -> Quadrature:
    """Importance sampling from a Student-t, on Sobol points and their mirror images."""
    freedom = max(4, 2 * d - 4)
    uniform = stats.qmc.Sobol(d + 1, seed=count).random(count // 2).clip(1e-12, 1 - 1e-12)
    half = special.ndtri(uniform[:, 1:]) / np.sqrt(
        special.chdtri(freedom, uniform[:, :1]) / freedom
    )
    nodes = np.concatenate([half, -half])
    squares = (nodes**2).sum(axis=1)
    log_weights = (freedom + d) / 2 * np.log1p(squares / freedom)
    reach = np.sqrt(np.quantile(squares, 1 - 8 / count))
    return _rule(nodes, log_weights, reach)._replace(is_sampled=True)
