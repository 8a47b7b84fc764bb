"""The density of all variables at once, on stand-ins, for a population that may have no width.

As a Normal population narrows, ever fewer stored draws lie within it, and no pool is enough. The
stand-ins need no rows either, and they hold everywhere. Each group is written as the mean of its
Gaussian approximation given the common variables, plus its factor times standard coordinates.
These are then nearly independent of the rest, so there is no funnel at any width. A smooth field
is narrow too, in most directions, and all its groups are written as one such Gaussian.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.expansion.by_table import FARTHEST
from pymc_twostage.graphs.tape import Tape
from pymc_twostage.graphs.walk import Array, Var, checks_as_switches, substitute
from pymc_twostage.likelihood.stand_in import radius
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.numerics.matrices import dense, positive, times
from pymc_twostage.numerics.monomials import Monomials, first_monomials
from pymc_twostage.pools.expansion import TableExpansion
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.linked.fields import field_of
from pymc_twostage.stage2.gaussian import GaussianPopulation
from pymc_twostage.stage2.target import Target


class _Placed(NamedTuple):
    """The groups' values in their frames' coordinates, and what that adds to the density."""

    u: Var  # [coordinate, group]
    logp: Var  # the population's density and the Jacobian


def joint_density(
    blueprint: Blueprint,
    target: Target,
    *,
    frames: Gaussians,
    coefficients: Array,
    expansions: Sequence[TableExpansion],
) -> Tape:
    """Over the raw common values, then ``[coordinate, group]``.

    Its further outputs are the groups' values before the shear, and the log-likelihood that it
    takes them to have. ``coefficients`` are the stand-ins, in the coordinates of ``frames``.
    """
    count, size = frames.mean.shape
    terms = first_monomials(size, len(coefficients))
    factor = np.moveaxis(frames.root, 0, -1)
    grad, curvature = _quadratic(terms, coefficients)
    standard = pt.tensor(dtype="float64", shape=(size, count))
    if target.gaussian:
        u, above = _in_population(target.gaussian, frames, grad, curvature, standard)
    else:
        u, above = _in_field(blueprint, target, frames, grad[0], curvature[0, 0], standard[0])

    # Beyond its region a stand-in goes on as its quadratic part does.
    inside = u * radius(size) / pt.sqrt(pt.maximum((u**2).sum(axis=0), radius(size) ** 2))
    beyond = (grad - (curvature * (u + inside)).sum(axis=1) / 2) * (u - inside)
    likelihood = (coefficients * terms.graph(inside)).sum() + beyond.sum()
    offset = (factor * u).sum(axis=1)
    expansion = pt.constant(0.0)
    if target.gradients and target.expansion:
        whitener = np.array([table.whitener for table in expansions])
        shift = times(whitener, frames.mean - [table.centre for table in expansions]).T
        coordinates = shift + (np.moveaxis(whitener, 0, -1) * offset).sum(axis=1)
        basis = target.gradients.terms.graph(pt.clip(coordinates, -FARTHEST, FARTHEST))
        tilt = pt.dot(dense(target.gradients.table), target.psi).reshape((count, -1))
        likelihood += (basis * tilt.T).sum()
        expansion = target.expansion.curvature
    logp = target.common_graph + above + likelihood

    doubles = [pt.tensor(dtype="float64", shape=example.shape) for example in target.examples]
    outputs = [logp, frames.mean.T + offset, likelihood + expansion]
    outputs = substitute(outputs, dict(zip(target.raws, doubles, strict=True)), checks_as_switches)
    parameters = {var: var.type.shape for var in (*doubles, standard)}
    return Tape(outputs, parameters=parameters, fixed=target.fixed)


def _in_population(
    population: GaussianPopulation, frames: Gaussians, grad: Array, curvature: Array, standard: Var
) -> _Placed:
    """Independent groups, each by the Gaussian that its quadratic and the population make."""
    factor = np.moveaxis(frames.root, 0, -1)
    moved = [pt.dot(dense(design), population.movers) for design in population.designs]
    centre = frames.mean.T + population.offset + pt.stack(moved)  # the residuals where u is 0
    weighted = (population.precision[..., None, None] * factor).sum(axis=1)
    precision = curvature + (factor[:, :, None] * weighted[:, None]).sum(axis=0)
    u, log_volume = _gaussians(precision, grad - (weighted * centre[:, None]).sum(axis=0), standard)
    residuals = centre + (factor * u).sum(axis=1)
    scatter = (residuals[:, None] * residuals).sum(axis=-1)
    prior = len(frames.mean) * population.log_scale - (population.precision * scatter).sum() / 2
    return _Placed(u, prior + log_volume)


def _in_field(
    blueprint: Blueprint,
    target: Target,
    frames: Gaussians,
    grad: Array,
    curvature: Array,
    standard: Var,
) -> _Placed:
    """All groups as one Gaussian, found in the field's own white noise so that nothing is inverted.

    The field's mean and covariance only choose the coordinates. Its density is the model's own.
    """
    field = field_of(blueprint)
    assert field is not None
    mean, covariance = blueprint.of_raws([field.mean, field.covariance])
    origin, scale = frames.mean[:, 0], frames.root[:, 0, 0]
    shear = target.tables[field.variable.name].shear
    if shear is not None:
        origin = origin + pt.dot(shear, target.delta)
    centre = (mean - origin) / scale
    root = pt.linalg.cholesky(covariance)
    colour = root / scale[:, None]  # from white noise to ``u``
    inner = pt.linalg.cholesky(np.eye(len(scale)) + colour.T @ (curvature[:, None] * colour))
    information = pt.linalg.solve_triangular(
        inner, (grad - curvature * centre) @ colour, lower=True
    )
    noise = pt.linalg.solve_triangular(inner.T, information + standard, lower=False)
    log_volume = (pt.log(pt.diagonal(root)) - pt.log(pt.diagonal(inner))).sum()

    value = field.variable.value
    parts = [p for ps in blueprint.stage2_parts.values() for p in ps if blueprint.is_pooled(p)]
    [prior] = blueprint.of_raws([sum(part.sum() for part in parts)])
    [prior] = substitute([prior], {value: (mean + root @ noise).astype(value.dtype)})
    return _Placed((centre + colour @ noise)[None], prior + log_volume)


def _quadratic(terms: Monomials, coefficients: Array) -> tuple[Array, Array]:
    """Each polynomial's gradient and curvature, made positive, at the centre. Groups come last."""
    size = terms.powers.shape[1]
    hessian = terms.hessians(coefficients)
    return coefficients[1 : 1 + size], np.moveaxis(positive(hessian), 0, -1)


def _gaussians(precision: Var, information: Var, standard: Var) -> tuple[Var, Var]:
    """Draws of Gaussians from standard ones, and the log Jacobian. Groups come last.

    The Cholesky factor is written out element by element, which lets each step run over all groups.
    """
    size = standard.type.shape[0]
    root: dict[tuple[int, int], Var] = {}
    for i in range(size):
        for j in range(i + 1):
            left = precision[i, j] - sum(root[i, k] * root[j, k] for k in range(j))
            root[i, j] = pt.sqrt(left) if i == j else left / root[j, j]
    half: dict[int, Var] = {}
    for i in range(size):
        half[i] = (information[i] - sum(root[i, k] * half[k] for k in range(i))) / root[i, i]
    draws: dict[int, Var] = {}
    for i in reversed(range(size)):
        later = sum(root[k, i] * draws[k] for k in range(i + 1, size))
        draws[i] = (half[i] + standard[i] - later) / root[i, i]
    log_volume = -sum(pt.log(root[i, i]).sum() for i in range(size))
    return pt.stack([draws[i] for i in range(size)]), log_volume
