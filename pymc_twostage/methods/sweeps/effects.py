"""Restate a model so that the levels of each factor are effects of mean zero, scale included.

Users write ``Normal(mu, sd)``, ``mu + sd * z`` or ``sd * z``. In one form, the means are all in
the likelihood's linear predictors and the scales all in the priors, as in ``lme4``.
"""

from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_twostage.graphs.linearity import tangents
from pymc_twostage.graphs.walk import Var, substitute, with_inputs
from pymc_twostage.methods.sweeps.slices import Slices
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Environment, Joint, Term, Variable
from pymc_twostage.rewrite.reparam.affine import AffineFinder
from pymc_twostage.rewrite.reparam.recentre import recentred

# The families that end in a location and a scale. Each is given as PyTensor names it.
GAUSSIAN = ("normal", "multivariate_normal")
LOCATION_SCALE = (*GAUSSIAN, "t", "laplace", "logistic", "cauchy")


class LocationScale(NamedTuple):
    """A prior under which ``variable.transpose(order)`` is ``mean`` plus noise of some spread."""

    order: tuple[int, ...]
    mean: Var | None  # None for zero
    spread: Var  # a scale for each element, or a covariance over the last axis
    is_gaussian: bool
    is_multivariate: bool


def as_effects(blueprint: Blueprint) -> Joint:
    """The model in unconstrained variables, each array of levels an effect where it can be.

    The result's ``outputs`` are the unconstrained values of the blueprint's variables.
    """
    joint = _unconstrained(blueprint)
    parts = [part for term in joint.terms.values() for part in term.parts]
    counts = {
        name: Slices.of(joint.env, var.value, parts).count for name, var in joint.variables.items()
    }
    arrays = [name for name, count in counts.items() if count > 1]
    for name in arrays:
        joint = _without_mean(joint, joint.variables[name])
    values = {name: joint.variables[name].value for name in arrays}
    for name in arrays:
        z = joint.variables[name]
        terms = [other for other in joint.terms if other != name]
        as_fine = [values[other] for other in arrays if counts[other] >= counts[name]]
        if affine := AffineFinder(joint, z.value, terms, as_fine).find(
            frozenset({"mul", "matrix"})
        ):
            joint, effect = recentred(joint, z, affine, terms)
            values[name] = effect.value
    return joint


def _unconstrained(blueprint: Blueprint) -> Joint:
    """The whole density over the raw values, with the transforms' Jacobians as terms."""
    joint = blueprint.joint
    forwards = {var.forward: var.raw for var in joint.variables.values()}
    shared = {p.placeholder: forwards.get(p.value, p.value) for p in blueprint.shared}
    joint = joint.mapped(lambda graphs: substitute(graphs, shared), blueprint.roles.stage1)
    terms = {name: replace(term, draw=None) for name, term in joint.terms.items()}
    for name, var in joint.variables.items():
        if var.scale == "log" and terms[name].family == "lognormal":
            terms[name] = Term(name, "prior", pm.Normal.dist(*terms[name].params), var.raw)
        elif var.transform:
            terms[f"{name} (Jacobian)"] = Term(f"{name} (Jacobian)", "prior", extra=var.jacobian)
    naturals = joint.naturals(joint.variables.values())
    variables = {
        name: replace(Variable.plain(name, var.dims, var.raw), origin=var.origin)
        for name, var in joint.variables.items()
    }
    outputs = {name: var.raw for name, var in joint.variables.items()}
    env = Environment(joint.env.data, dict(joint.env.point))
    return Joint(variables, terms, outputs, env).mapped(lambda graphs: substitute(graphs, naturals))


def location_scale(joint: Joint, var: Variable) -> LocationScale | None:
    """The variable's prior in that form, if it has it. It may have been re-centred before."""
    env, term = joint.env, joint.terms.get(var.name)
    family = term and replace(term, extra=None).family
    if not term or not term.params or family not in LOCATION_SCALE:
        return None
    if var.value in env.reads(*term.params):
        return None
    *_, location, spread = term.params
    if (linear := _linear_part(term.value, var.value)) is None:
        return None
    shape, dtype = env.shape(var.value), var.value.dtype
    [slope] = substitute([linear], {var.value: pt.ones(shape, dtype)})
    [at_zero] = substitute([term.value], {var.value: pt.zeros(shape, dtype)})
    point = joint.jittered(np.random.default_rng(0), 0.5)
    moved, slopes, offsets = env.at([linear, slope, location - at_zero], point)
    is_plain = env.is_data(slope) and (slopes == 1).all() and term.extra is None
    is_multivariate = family == "multivariate_normal"
    if offsets.shape != moved.shape or (is_multivariate and not is_plain):
        return None
    for order in permutations(range(len(shape))):
        own = point[var.value].transpose(order)
        if own.shape == moved.shape and np.allclose(own * slopes, moved, rtol=1e-6, atol=0):
            mean = location - at_zero if is_plain else (location - at_zero) / slope
            return LocationScale(
                order,
                mean if offsets.any() else None,
                spread if is_plain else spread / abs(slope),
                is_gaussian=is_plain and family in GAUSSIAN,
                is_multivariate=is_multivariate,
            )
    return None


def _linear_part(graph: Var, var: Var) -> Var | None:
    """The graph less its value at ``var = 0``, if it is affine in ``var``."""
    return tangents([graph], {var: var}).get(graph)


def _without_mean(joint: Joint, var: Variable) -> Joint:
    """The joint with the variable's distance from its prior's location in its place."""
    env, term, prior = joint.env, joint.terms[var.name], location_scale(joint, var)
    if prior is None or prior.mean is None:
        return joint
    mean = prior.mean.transpose(np.argsort(prior.order).tolist())
    effect = env.define(var.value.type(var.value.name), var.value - mean)
    *first, location, spread = term.rv.owner.inputs
    zeros = pt.constant(np.zeros(env.shape(location), location.dtype))
    rv = with_inputs(term.rv.owner, [*first, zeros, spread]).outputs[term.rv.index]
    [value] = substitute([_linear_part(term.value, var.value)], {var.value: effect})
    variable = replace(Variable.plain(var.name, var.dims, effect), origin=var.origin)
    joint = replace(
        joint,
        variables=joint.variables | {var.name: variable},
        terms=joint.terms | {var.name: replace(term, rv=rv, value=value)},
    )
    return joint.mapped(lambda graphs: substitute(graphs, {var.value: effect + mean}))
