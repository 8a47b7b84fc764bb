"""A Normal or multivariate Normal population, which needs only sums over the groups.

Each group has a residual ``r = x + offset + D v``. Here ``x`` are its stored values, and ``v``
the few numbers that move residuals: means, effects of higher levels, and the shared scalars
through the shear. Its density is Normal with a precision that all groups share. So the common
variables need no more than the residuals' scatter, and its first two derivatives in ``v``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.linearity import linear_sources
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.two_stage.stage2.tables import Table
from pymc_twostage.numerics.matrices import dense, packed
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.linear_form import LinearForm, residual_of
from pymc_twostage.rewrite.proof.tracing import Mixed

MOST_RESIDUALS = 12  # per group
MOST_MOVERS = 1500  # times the residuals of a group
MOST_CELLS = 6e7  # of the design


@dataclass(frozen=True, eq=False)
class GaussianPopulation:
    """A Normal or MvNormal population, whose residuals are ``x + offset + D movers``.

    ``x`` are a group's stored values. The graphs are of the raw common values, and ``log_scale`` is
    one group's log normaliser.
    """

    movers: Var
    precision: Var
    log_scale: Var
    offset: Array  # [residual, group]
    designs: list[Array]  # D, as [group, mover] for each residual

    def shift(self, movers: Array) -> Array:
        """What is added to the stored values to give the residuals, as ``[residual, group]``."""
        return self.offset + np.array([design @ movers for design in self.designs])

    def statistics(self, residuals: Array) -> tuple[Array, Array]:
        """The scatter ``S = r r'`` of ``residuals[residual, group]``, and ``G[a, b] = r[a] D[b]``.

        ``G`` is ``[residual, residual, mover]``. Under a symmetric precision it serves as half the
        scatter's gradient in the movers.
        """
        grads = [[residual @ design for design in self.designs] for residual in residuals]
        return residuals @ residuals.T, np.array(grads)

    @cached_property
    def gram(self) -> Array:
        """Half the scatter's curvature, with a row for each pair of residuals and mover."""
        return np.vstack([dense(one.T @ other) for one in self.designs for other in self.designs])

    def logp(self, start: Var, scatter: Var, grads: Var, gram: Var) -> Var:
        """The graph of all groups' log density, from their statistics at the movers ``start``.

        After a move ``m`` the scatter is ``S + 2 G m + m' D'D m``, and the log density is ``groups
        * log_scale - trace(precision scatter) / 2``.
        """
        move = self.movers - start
        rise = 2 * grads + pt.dot(gram, move).reshape(grads.type.shape)
        scatter = scatter + (rise * move).sum(axis=-1)
        return self.offset.shape[1] * self.log_scale - 0.5 * (self.precision * scatter).sum()


def gaussian_population(
    blueprint: Blueprint, tables: Mapping[str, Table], delta: Var
) -> GaussianPopulation | None:
    """A Normal or MvNormal population in terms of sums; None for any other, or one too large."""
    env = blueprint.joint.env
    variables = blueprint.population.variables
    if any(var.scale != "plain" or var.discrete for var in variables):
        return None
    pooled = [
        name
        for name, parts in blueprint.stage2_parts.items()
        if any(map(blueprint.is_pooled, parts))
    ]
    found = [_normal_term(blueprint, name) for name in pooled]
    terms = [term for term in found if term]
    if len(terms) < len(found):
        return None
    residual = pt.concatenate([residual for residual, _, _ in terms], axis=1)
    values = [var.value for var in variables]
    movers = [leaf for leaf in linear_sources(residual, env.is_data) if leaf not in values]
    count, size = env.shape(residual)
    width = sum(prod(env.shape(mover)) for mover in movers) + blueprint.shared_size
    if size > MOST_RESIDUALS or size * width > MOST_MOVERS or count * size * width > MOST_CELLS:
        return None
    linear = _linear_form(blueprint, residual, movers)
    if linear is None:
        return None
    offset, design = linear
    if blueprint.shared:
        shears = [table.shear for table in tables.values() if table.shear is not None]
        shears = [shear.reshape(count, -1, blueprint.shared_size) for shear in shears]
        design = np.concatenate([design, np.concatenate(shears, axis=1)], axis=-1)
    graphs = [
        pt.concatenate([pt.zeros(0, "float64"), *(mover.ravel() for mover in movers)]),
        _block_diagonal([precision for _, precision, _ in terms]),
        sum(log_scale for _, _, log_scale in terms),
    ]
    vector, precision, log_scale = blueprint.of_raws(graphs)
    return GaussianPopulation(
        movers=pt.specify_shape(pt.concatenate([vector, delta]), width),
        precision=precision,
        log_scale=log_scale,
        offset=offset,
        designs=[packed(np.asfortranarray(design[:, n])) for n in range(size)],
    )


def _linear_form(
    blueprint: Blueprint, residual: Var, movers: Sequence[Var]
) -> tuple[Array, Array] | None:
    """The residuals' offset, and their Jacobian in the movers as ``[group, residual, mover]``.

    None unless each residual is one value of its group, plus something linear in the movers.
    """
    env, variables = blueprint.joint.env, blueprint.population.variables
    form = LinearForm(env, [residual], [*(var.value for var in variables), *movers])
    if any(map(blueprint.is_pooled, movers)) or not form.is_linear:
        return None
    count, size = env.shape(residual)
    own = [c for var in variables for c in form.columns(var.value, blueprint.layout(var).dim)]
    if not np.array_equal(own, np.tile(np.eye(size), count)):
        return None
    moved = [column for mover in movers for column in form.columns(mover)]
    design = np.reshape(moved, (len(moved), count, size)).transpose(1, 2, 0)
    return np.ascontiguousarray(form.offset().reshape(count, size).T), design


def _normal_term(blueprint: Blueprint, name: str) -> tuple[Var, Var, Var] | None:
    """Its residuals as ``[group, element]``, their precision, and half its log determinant."""
    term, env = blueprint.joint.terms[name], blueprint.joint.env
    if name in blueprint.roles.stage1 or term.family not in ("normal", "multivariate_normal"):
        return None
    residual, spread = residual_of(term), term.params[1]
    try:
        at = blueprint.tracer.layout(residual)
    except Mixed:
        return None
    if not at or not at.axis.is_groups or blueprint.is_pooled(spread):
        return None
    shape = list(env.shape(residual))
    count, size = shape[at.dim], prod(shape) // shape[at.dim]
    residual = pt.moveaxis(residual, at.dim, 0).reshape((count, size))
    if term.family == "multivariate_normal":
        if at.dim or len(shape) != 2 or prod(env.shape(spread)) != size**2:
            return None
        covariance = spread.reshape((size, size))
        log_scale = -pt.log(pt.diagonal(pt.linalg.cholesky(covariance))).sum()
        return residual, pt.linalg.inv(covariance), log_scale
    spread, shape[at.dim] = pt.atleast_Nd(spread, n=len(shape)), 1
    if env.shape(spread)[at.dim] != 1:
        return None
    sd = pt.broadcast_to(spread, shape).reshape((size,)).astype("float64")
    return residual, np.eye(size) / sd**2, -pt.log(sd).sum()


def _block_diagonal(blocks: Sequence[Var]) -> Var:
    if len(blocks) == 1:
        return blocks[0]
    rows: list[Var] = []
    for block in blocks:
        row = [pt.zeros((block.shape[0], other.shape[0])) for other in blocks]
        row[len(rows)] = block
        rows.append(pt.concatenate(row, axis=1))
    return pt.concatenate(rows)
