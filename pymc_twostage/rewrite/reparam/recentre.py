"""Replace a variable by its centred version, with the prior that this implies."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.elemwise import DimShuffle

from pymc_twostage.graphs.walk import Var, made_by, simplify, substitute, value_ancestors
from pymc_twostage.rewrite.joint import Environment, Joint, Term, Variable
from pymc_twostage.rewrite.reparam.affine import AffineMap, Operation
from pymc_twostage.rewrite.reparam.positive import on_log_scale


def recentred(
    joint: Joint, z: Variable, affine: AffineMap, terms: Sequence[str]
) -> tuple[Joint, Variable]:
    """The joint with a new variable in place of ``z``. ``terms`` are those that lose the map.

    The new variable is ``affine.apply(z)``, of the same shape, and is returned too. The log of the
    map's determinant is taken from its prior and noted in ``log_volume``. If ``z`` has a transform,
    both it and the new variable must be positive.
    """
    env, prior = joint.env, joint.terms[z.name]
    theta = env.define(z.value.type(), affine.apply(z.value))
    name = theta.name = _name(joint, z, affine, theta)
    inverse = theta
    for step in reversed(affine.steps):
        inverse = step.undo(inverse)
    scalings = [step for step in affine.steps if step.kind in ("mul", "matrix")]
    log_volume = sum((_log_volume(step, theta, env) for step in scalings), pt.constant(0.0))

    joint = joint.mapped(lambda graphs: affine.stripped(graphs, z.value, theta), terms)
    joint = joint.mapped(lambda graphs: substitute(graphs, {z.value: inverse}))
    term = joint.terms[z.name]
    if normal := _normal(prior, z, affine.steps, theta, env):
        term = normal
    elif scalings:
        term = replace(term, extra=-log_volume if term.extra is None else term.extra - log_volume)
    draw = None if prior.draw is None else affine.apply(prior.draw)
    variable = replace(Variable.plain(name, z.dims, theta), origin=z.origin or z.name)
    if z.transform:
        variable = on_log_scale(variable, env)
    return Joint(
        _renamed(joint.variables, z.name, variable),
        _renamed(joint.terms, z.name, replace(term, name=name, draw=draw)),
        joint.outputs | ({name: theta} if name in joint.outputs else {}),
        env,
        joint.log_volume | {name: joint.log_volume.get(name, 0.0) + log_volume},
    ), variable


def _renamed(table: dict, old: str, new: Variable | Term) -> dict:
    return dict((new.name, new) if key == old else (key, item) for key, item in table.items())


def _name(joint: Joint, z: Variable, affine: AffineMap, theta: Var) -> str:
    """The user's name for the centred variable, if a Deterministic is exactly that."""
    for name, graph in joint.outputs.items():
        has_all_steps = affine.edits and set(affine.edits) <= set(value_ancestors([graph]))
        if has_all_steps and _is_same(affine.stripped([graph], z.value, theta)[0], theta):
            return name
    name = z.name.removesuffix("_centred") + "_centred"
    while name in joint.outputs:
        name += "_"
    return name


def _is_same(graph: Var, theta: Var) -> bool:
    """A matrix product leaves a vector wrapped in axes of length one that cancel."""
    vectors = graph.ndim == theta.ndim == 1
    while vectors and made_by(graph, DimShuffle):
        graph = graph.owner.inputs[0]
    return graph is theta


def _log_volume(step: Operation, theta: Var, env: Environment) -> Var:
    shape = env.shape(theta)
    if step.kind == "matrix":
        return pt.log(abs(pt.linalg.det(step.operand))) * (prod(shape) // shape[step.dim])
    return (pt.log(abs(step.operand)) * (prod(shape) // prod(env.shape(step.operand)))).sum()


def _normal(
    prior: Term, z: Variable, steps: list[Operation], theta: Var, env: Environment
) -> Term | None:
    """A Normal stays Normal. Saying so lets the conjugate rules see it.

    It gives the prior of ``theta`` as a Normal, or as an MvNormal along the axis of the matrices
    among the ``steps``. It gives None if the prior of ``z`` is no Normal or the steps allow
    neither.
    """
    dims = {step.dim for step in steps if step.kind == "matrix"}
    if prior.family != "normal" or prior.value is not z.value or len(dims) > 1:
        return None
    if any(step.kind == "cumsum" for step in steps):  # its differences keep the links sparse
        return None
    mean, scale = (pt.atleast_Nd(param, n=theta.ndim) for param in prior.params)
    zero = env.is_data(mean) and not env.value(mean).any()
    dim, factor = next(iter(dims), 0), None
    for step in steps:
        if step.kind == "add":
            mean = pt.atleast_Nd(step.operand, n=theta.ndim) if zero else step.apply(mean)
            zero = False
            continue
        if step.kind == "matrix":
            first = factor is None
            row = pt.moveaxis(scale, dim, -1)[..., None, :]
            factor = step.operand * row if first else step.operand @ factor
            mean = mean if zero else mean + pt.zeros(env.shape(theta))
        elif factor is None:
            scale = scale * abs(step.operand)
        else:
            factor = pt.moveaxis(step.operand, dim, -1)[..., None] * factor
        mean = mean if zero else step.apply(mean)
    if factor is None:
        return Term(prior.name, "prior", pm.Normal.dist(mean, scale), theta)
    rv = pm.MvNormal.dist(pt.moveaxis(mean, dim, -1), cov=factor @ factor.mT)
    return Term(prior.name, "prior", substitute([rv], {}, simplify)[0], pt.moveaxis(theta, dim, -1))
