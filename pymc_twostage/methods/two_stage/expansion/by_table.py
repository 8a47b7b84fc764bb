"""The expansion of a block's groups as small tables, from a few dozen passes.

A group's gradient in the shared scalars is a smooth function of its own few variables. So a
polynomial's coefficients hold what thousands of values would.
"""

from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.expansion import shear as shearing
from pymc_twostage.methods.two_stage.expansion.derivatives import Curvature, Derivatives
from pymc_twostage.methods.two_stage.pools.expansion import TableExpansion
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.numerics.matrices import inverse, positive, root, symmetric, times
from pymc_twostage.numerics.monomials import monomials
from pymc_twostage.samplers.priors import Priors
from pymc_twostage.thresholds import ROWS_FOR_A_ROUGH_CURVATURE

DEGREES = {1: 4, 2: 3, 3: 3}  # by the number of coordinates; else 2
FARTHEST = 4.5  # sds at which a table stops growing
THIRD_STEP = 0.01  # in a logarithm; a third difference over a shorter one is mostly rounding


@np.errstate(all="ignore")
def table_expansions(
    derivatives: Derivatives,
    draws: Array,
    population: Priors,
    *,
    logarithms: Array,
    rng: np.random.Generator,
) -> list[TableExpansion]:
    """Each group's log-likelihood in the shared scalars, expanded around the anchor.

    ``draws`` is ``[chain, draw, group, coordinate]``, and ``population`` has each group's prior in
    the population. ``logarithms[scalar]`` marks the logarithms of parameters, whose third
    derivatives are measured too.
    """
    block, flat = derivatives.block, draws.reshape(-1, *draws.shape[2:])
    gaussians = _posterior(flat, population, block.keep)
    count = 1 if block.rows.sum() > ROWS_FOR_A_ROUGH_CURVATURE else 4
    points = _curvature_points(gaussians, count, rng)
    found = derivatives.curvature(points, gaussians, apart=True)
    path = _path(derivatives, found, gaussians, population)
    jacobian = np.einsum("gi,gip->gp", block.by_group(shearing.log_split(block)), path)

    def along_path(at: Array) -> Array:
        own, shared = derivatives.gradients(at)
        return shared + times(path.mT, own) + jacobian

    table = _table(
        np.array([along_path(gaussians.at(z)) for z in _nodes(flat.shape[2])[0]]), gaussians
    )
    grad, third = table[:, 0].copy(), derivatives.thirds(found)
    for q, scalar in enumerate(derivatives.direct):
        if logarithms[scalar]:
            grad[:, scalar], third[:, scalar] = _odd_derivatives(derivatives, points, path, q)
            grad[:, scalar] += jacobian[:, scalar]
    cross = found.cross + symmetric(found.own) @ path / 2
    stiffening = found.stiffening * shearing.in_likelihood(block)
    hessians = derivatives.hessians(found)
    for array in (table, grad, third, cross, found.stiffness, stiffening, hessians.data):
        array[~np.isfinite(array)] = 0  # the check against the rows will tell what that costs

    whitener = inverse(gaussians.root)
    standard = _standardised(flat, gaussians.mean, whitener)
    by_variable = block.unpack(block.vector(np.moveaxis(path, -1, 0)))
    expansions, size = [], len(block.anchor)
    for n in range(block.size):
        entries = slice(*hessians.indptr[n : n + 2])
        pairs = np.column_stack(np.divmod(hessians.indices[entries], size)).astype(np.int16)
        touched = np.flatnonzero(table[n].any(axis=0) | path[n].any(axis=0) | cross[n].any(axis=0))
        variables = zip(block.variables, by_variable, strict=False)
        expansion = TableExpansion(
            anchor=block.anchor,
            scalars=touched,
            centre=gaussians.mean[n],
            whitener=whitener[n],
            coordinates=standard[n].reshape(*draws.shape[:2], -1),
            table=table[n][:, touched],
            slope=grad[n, touched],
            third=third[n, touched],
            pairs=pairs,
            curvature=hessians.data[entries],
            path=path[n][:, touched],
            cross=cross[n][:, touched],
            stiffness=found.stiffness[n],
            stiffening=stiffening[n, touched],
            shear={
                variable.name: np.moveaxis(part[touched, n], 0, -1) for variable, part in variables
            },
        )
        expansions.append(expansion)
    return expansions


def _standardised(draws: Array, centre: Array, whitener: Array) -> Array:
    """Where each draw lies in its group's table, as ``[group, draw, coordinate]``."""
    standard = whitener @ np.moveaxis(draws - centre, 0, -1)
    return np.clip(standard.mT, -FARTHEST, FARTHEST).astype("float32", order="C")


def _posterior(draws: Array, population: Priors, flat: Array) -> Gaussians:
    """Where stage 2 will use each pool. One under a flat prior is wider than that."""
    some = draws[:: max(1, len(draws) // 1000)]
    logp = population(some[..., : population.centre.shape[1]])[0] * flat
    weights = np.exp(logp - logp.max(axis=0)).T
    weights = weights / weights.sum(axis=1, keepdims=True) + 0.02 / len(some)
    weights /= weights.sum(axis=1, keepdims=True)
    by_group = some.swapaxes(0, 1)
    mean = (weights[:, None] @ by_group)[:, 0]
    centred = by_group - mean[:, None]
    covariance = (centred * weights[..., None]).mT @ centred
    variances = np.einsum("gii->gi", covariance)
    ridge = (1e-9 * variances + 1e-200)[..., None] * np.eye(mean.shape[1])
    return Gaussians(mean, root(covariance + ridge))


def _curvature_points(gaussians: Gaussians, pairs: int, rng: np.random.Generator) -> list[Array]:
    """Opposite points with the Gaussians' means and, on average, their covariances."""
    size = gaussians.mean.shape[1]
    signs = rng.choice([-1.0, 1.0], (pairs if size > 1 else 1, *gaussians.mean.shape))
    return [gaussians.at(side * z) for z in signs for side in (1, -1)]


def _path(
    derivatives: Derivatives, found: Curvature, gaussians: Gaussians, population: Priors
) -> Array:
    """How each group's posterior mean follows the scalars, as ``[group, coordinate, scalar]``.

    On this path a draw's weight hardly changes with them, so they mix and the pool still covers.
    """
    block, split = derivatives.block, slice(population.centre.shape[1])
    whitener = inverse(gaussians.root)
    standard = positive(gaussians.root.mT @ found.own @ gaussians.root)
    precision = whitener.mT @ (standard + 1e-9 * np.eye(gaussians.mean.shape[1])) @ whitener
    precision[:, split, split] += population.precision
    mixed = np.nan_to_num(found.cross, posinf=0, neginf=0)
    mixed[:, split] += population.precision @ derivatives.anchor.drift
    moving = np.flatnonzero(block.by_group(shearing.movable(block))[0])
    path = np.zeros_like(mixed)
    path[:, moving] = np.linalg.inv(precision[:, moving][..., moving]) @ mixed[:, moving]
    return path * shearing.in_likelihood(block)


@cache
def _nodes(size: int) -> tuple[Array, Array]:
    """Standard points for a table, and their weights."""
    degree = DEGREES.get(size, 2)
    if size <= 2:
        points, weights = hermegauss(degree + 1)
        chosen = np.array(list(product(range(len(points)), repeat=size)))
        return points[chosen], weights[chosen].prod(axis=1)
    half = np.random.default_rng(0).normal(size=(len(monomials(size, degree)) * 3 // 4 + 1, size))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return 1.15 * np.vstack([half, -half]), np.ones(2 * len(half))


def _table(gradients: Array, gaussians: Gaussians) -> Array:
    """``[group, monomial, scalar]`` of the lowest degree that fits ``[node, group, scalar]``."""
    size = gaussians.mean.shape[1]
    points, weights = _nodes(size)
    roots = np.sqrt(weights)[:, None]
    known = gradients.reshape(len(points), -1) * roots
    for degree in range(1, DEGREES.get(size, 2) + 1):
        design = monomials(size, degree).at(points) * roots
        coefficients = np.linalg.pinv(design) @ known
        misfit = abs(design @ coefficients - known).reshape(-1, gradients.shape[2]).max(axis=0)
        if (misfit <= 1e-5 * abs(gradients).max(axis=(0, 1))).all():
            break
    return coefficients.reshape(-1, *gradients.shape[1:]).swapaxes(0, 1)


def _odd_derivatives(
    derivatives: Derivatives, points: list[Array], path: Array, q: int
) -> tuple[Array, Array]:
    """Each group's mean first and third derivative along the path of one direct scalar."""
    unit = np.eye(len(derivatives.direct))[q]
    way = path[..., derivatives.direct[q]]

    def rise(step: float) -> Array:
        ups = [derivatives.logp(at + step * way, step * unit) for at in points]
        downs = [derivatives.logp(at - step * way, -step * unit) for at in points]
        return (np.mean(ups, axis=0) - np.mean(downs, axis=0)) / 2

    near, far = rise(THIRD_STEP), rise(2 * THIRD_STEP)
    return (8 * near - far) / (6 * THIRD_STEP), (far - 2 * near) / THIRD_STEP**3
