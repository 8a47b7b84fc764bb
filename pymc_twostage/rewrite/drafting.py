"""The steps from a model and a mark to a blueprint."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_twostage.compat import coords_of
from pymc_twostage.errors import SplitError
from pymc_twostage.rewrite import roles as assigning
from pymc_twostage.rewrite.blueprint import STAND_IN, Blueprint
from pymc_twostage.rewrite.features import with_features
from pymc_twostage.rewrite.grouping import Mark, labels_of, leaves, marks, trace_groups
from pymc_twostage.rewrite.joint import Joint, Term
from pymc_twostage.rewrite.read import ensure_finite, read


def draw_up(model: pm.Model, at: Any, placeholders: bool) -> Blueprint:
    """Try each reading of ``at``, preferring one that leaves no shared parameters."""
    joint = read(model)
    readings = marks(model, joint, at)
    ensure_finite(joint, placeholders)
    found, errors = [], dict[int, SplitError]()
    for mark in readings:
        try:
            found.append(_blueprint(model, joint, mark, placeholders))
        except SplitError as error:
            errors.setdefault(mark.groups(joint), error)
        if found and not found[-1].features:
            break
    if not found:  # report on the longest axis, which is most likely the one that was meant
        raise errors[max(errors)]
    return min(found, key=lambda blueprint: _rank(blueprint, readings[0].named))


def _rank(blueprint: Blueprint, named: tuple[str, ...]) -> tuple[bool, int]:
    """Exact readings come first, then those that split at the finest of nested levels."""
    above = [name for name in named if assigning.is_above(blueprint.joint, blueprint.roles, name)]
    return bool(blueprint.features), -len(above)


def _blueprint(model: pm.Model, joint: Joint, mark: Mark, placeholders: bool) -> Blueprint:
    marked = [var.name for var in joint.read_by(*(joint.outputs[name] for name in mark.axes))]
    if not model.observed_RVs and not model.potentials:
        joint = _with_stand_in(joint, mark)
    simulated = leaves(joint, keep=marked if mark.named else [])
    if set(mark.axes) - set(simulated):
        mark = replace(mark, axes={k: v for k, v in mark.axes.items() if k not in simulated})
    whole, joint = joint, _without(joint, simulated)
    tracer = trace_groups(joint, mark, list(joint.terms), placeholders)
    dim, labels = labels_of(model, joint, mark, tracer)
    # The simulated variables' priors follow the changes of variables as outputs do.
    draws = {f"{name} (draw)": whole.terms[name].draw for name in simulated}
    joint = assigning.centre(replace(joint, outputs=joint.outputs | draws), tracer)
    joint = assigning.unbounded(joint, tracer, assigning.assign(joint, tracer))
    roles = assigning.assign(joint, tracer)
    assigning.validate(joint, tracer, roles, mark)
    featured, features = with_features(joint, roles)
    outputs = {name: graph for name, graph in joint.outputs.items() if name not in draws}
    terms = {name: Term(name, "prior", draw=joint.outputs[f"{name} (draw)"]) for name in simulated}
    predicted = Joint({name: whole.variables[name] for name in simulated}, terms, {}, joint.facts)
    joint = replace(featured, outputs=outputs)
    names = dim, labels, coords_of(model), dict(model.named_vars_to_dims)
    return _finished(Blueprint(joint, predicted, tracer, roles, features, {}, *names))


def _with_stand_in(joint: Joint, mark: Mark) -> Joint:
    """Give a model that has no data a constant likelihood, for pools sampled elsewhere."""
    constant = sum(
        pt.switch(pt.isnan(joint.outputs[name]), -np.inf, 0.0).sum() for name in mark.axes
    )
    return replace(
        joint, terms=joint.terms | {STAND_IN: Term(STAND_IN, "observed", extra=constant)}
    )


def _without(joint: Joint, names: list[str]) -> Joint:
    variables = {name: var for name, var in joint.variables.items() if name not in names}
    terms = {name: term for name, term in joint.terms.items() if name not in names}
    return replace(joint, variables=variables, terms=terms)


def _finished(blueprint: Blueprint) -> Blueprint:
    """Cut the graphs now, so that what cannot be cut is refused before any sampling."""
    blueprint.tracer.seed({var.raw: blueprint.layout(var) for var in blueprint.pooled})
    _ = blueprint.population, blueprint.blocks
    return blueprint
