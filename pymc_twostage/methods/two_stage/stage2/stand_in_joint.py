"""A model with stand-ins for its likelihood, for a population that may have no width.

As a Normal population narrows, ever fewer stored draws lie within it, and no pool is enough. The
stand-ins need no rows either, and they hold everywhere. The groups are written here as standard
Normal noise times the population's root, which is a form that the transport map of NUTS reads.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_twostage.graphs.walk import Array, Var, substitute
from pymc_twostage.methods.two_stage.expansion.by_table import FARTHEST
from pymc_twostage.methods.two_stage.likelihood.stand_in import radius
from pymc_twostage.methods.two_stage.pools.expansion import TableExpansion
from pymc_twostage.methods.two_stage.stage2.gaussian import GaussianPopulation
from pymc_twostage.methods.two_stage.stage2.target import Target
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.numerics.matrices import dense, inverse, positive, times
from pymc_twostage.numerics.monomials import first_monomials
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Environment, Joint, Term, Variable
from pymc_twostage.rewrite.linked.fields import field_of

NOISE, STAND_INS = "(noise)", "(stand-ins)"


class StandInJoint(NamedTuple):
    """The density of the common variables and the groups' noise, and graphs of those."""

    joint: Joint
    stored: Var  # [coordinate, group]: the groups' values before the shear, as pools hold them
    likelihood: Var  # what the stand-ins and the expansion take the log-likelihood to be
    log_jacobian: Var  # from the noise to the groups' variables as the user wrote them


class _Groups(NamedTuple):
    """Graphs of the noise."""

    stored: Var
    log_prior: Var  # of the population
    log_jacobian: Var


def stand_in_joint(
    blueprint: Blueprint,
    target: Target,
    *,
    regions: Gaussians,
    coefficients: Array,
    expansions: Sequence[TableExpansion],
) -> StandInJoint:
    """``coefficients`` are the stand-ins, in coordinates that whiten each group's region."""
    old = blueprint.joint
    env = Environment(old.env.data | target.fixed, dict(old.env.point))
    shape = regions.mean.shape[::-1] if target.gaussian else regions.mean.shape[:1]
    noise = env.declare(pt.tensor(dtype="float64", shape=shape), np.zeros(shape))
    groups = (
        _in_population(target.gaussian, noise)
        if target.gaussian
        else _in_field(blueprint, target, noise)
    )
    likelihood = _likelihood(target, regions, coefficients, expansions, groups.stored)

    terms = {}
    for name, parts in blueprint.stage2_parts.items():
        common = [part.sum() for part in parts if not blueprint.is_pooled(part)]
        if len(common) == len(parts) and name not in blueprint.roles.stage1:
            terms[name] = old.terms[name]
        elif common:
            terms[name] = Term(name, "potential", extra=pt.add(0.0, *common))
    # The noise has a standard prior for the map to read, and the last part here undoes it.
    terms[NOISE] = Term(NOISE, "prior", pm.Normal.dist(shape=shape), noise)
    total = likelihood + groups.log_prior + groups.log_jacobian + (noise**2).sum() / 2
    terms[STAND_INS] = Term(STAND_INS, "potential", extra=total)
    variables = {var.name: var for var in blueprint.commons}
    variables[NOISE] = Variable.plain(NOISE, (), noise)
    joint = Joint(variables, terms, {}, env)
    log_jacobian = groups.log_jacobian - sum(old.log_volume.values())
    return StandInJoint(joint, groups.stored, likelihood, log_jacobian)


def _in_population(population: GaussianPopulation, noise: Var) -> _Groups:
    """Independent groups, whose residuals are the root of the covariance times the noise."""
    size, count = noise.type.shape
    lower = pt.linalg.cholesky(population.precision)
    root = pt.linalg.solve_triangular(lower.T, np.eye(size), lower=False)
    moved = [pt.dot(dense(design), population.movers) for design in population.designs]
    return _Groups(
        stored=root @ noise - population.offset - pt.stack(moved),
        log_prior=count * population.log_scale - (noise**2).sum() / 2,
        log_jacobian=-count * pt.log(pt.diagonal(lower)).sum(),
    )


def _in_field(blueprint: Blueprint, target: Target, noise: Var) -> _Groups:
    """The field's mean and covariance only choose the coordinates. Its density is the model's."""
    field = field_of(blueprint)
    assert field is not None
    root = pt.linalg.cholesky(field.covariance)
    value, placeholder = field.mean + root @ noise, field.variable.value
    parts = [p for ps in blueprint.stage2_parts.values() for p in ps if blueprint.is_pooled(p)]
    prior = pt.add(0.0, *(part.sum() for part in parts))
    [prior] = substitute([prior], {placeholder: value.astype(placeholder.dtype)})
    shear = target.tables[field.variable.name].shear
    stored = value if shear is None else value - pt.dot(shear, target.delta)
    return _Groups(stored[None], prior, pt.log(pt.diagonal(root)).sum())


def _likelihood(
    target: Target,
    regions: Gaussians,
    coefficients: Array,
    expansions: Sequence[TableExpansion],
    stored: Var,
) -> Var:
    """All groups' stand-ins, and the change that the shared parameters make to them."""
    count, size = regions.mean.shape
    terms = first_monomials(size, len(coefficients))
    offset = stored - regions.mean.T
    u = (np.moveaxis(inverse(regions.root), 0, -1) * offset).sum(axis=1)

    # Beyond its region a stand-in goes on as its quadratic part does.
    grad = coefficients[1 : 1 + size]
    curvature = np.moveaxis(positive(terms.hessians(coefficients)), 0, -1)
    inside = u * radius(size) / pt.sqrt(pt.maximum((u**2).sum(axis=0), radius(size) ** 2))
    beyond = (grad - (curvature * (u + inside)).sum(axis=1) / 2) * (u - inside)
    likelihood = (coefficients * terms.graph(inside)).sum() + beyond.sum()
    if not (target.gradients and target.expansion):
        return likelihood
    whitener = np.array([table.whitener for table in expansions])
    shift = times(whitener, regions.mean - [table.centre for table in expansions]).T
    coordinates = shift + (np.moveaxis(whitener, 0, -1) * offset).sum(axis=1)
    basis = target.gradients.terms.graph(pt.clip(coordinates, -FARTHEST, FARTHEST))
    tilt = pt.dot(dense(target.gradients.table), target.psi).reshape((count, -1))
    return likelihood + (basis * tilt.T).sum() + target.expansion.curvature
