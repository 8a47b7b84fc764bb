"""Positive effects, such as ``sd * z`` with a HalfNormal ``z``, which are re-centred as logs."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt

from pymc_twostage.compat import SCATTERS
from pymc_twostage.graphs.linearity import MOVES
from pymc_twostage.graphs.walk import Array, Var, made_by
from pymc_twostage.rewrite.joint import Environment, Joint, Variable


def is_half_line(joint: Joint, var: Variable) -> bool:
    """Whether a variable's transform gives it all the positive numbers, and no others."""
    lower, upper = _bounds(joint, var)
    return bool((lower == 0).all() and (upper == np.inf).all())


def is_positive(joint: Joint, graph: Var) -> bool:
    """Whether the graph proves each element positive, at almost all values of the variables."""
    if joint.env.is_data(graph):
        return bool(np.all(joint.env.value(graph) > 0))
    if graph.owner is None:
        return any((_bounds(joint, var) >= 0).all() for var in joint.read_by(graph))
    if made_by(graph, (ps.Exp, ps.Softplus, ps.Sigmoid, ps.Abs)):
        return True
    inputs = graph.owner.inputs
    if made_by(graph, (ps.Add, ps.Mul, ps.TrueDiv)):
        return all(is_positive(joint, var) for var in inputs)
    if made_by(graph, SCATTERS):
        return all(is_positive(joint, var) for var in inputs[:2])
    keeps_sign = made_by(graph, (*MOVES, ps.Pow, ps.Sqrt, ps.Sqr, ps.Reciprocal))
    return keeps_sign and is_positive(joint, inputs[0])


def on_log_scale(var: Variable, env: Environment) -> Variable:
    """A plain variable with the log transform."""
    raw = env.declare(var.value.type(f"{var.name}_log__"), np.log(env.point[var.value]))
    return replace(
        var,
        raw=raw,
        transform=pm.distributions.transforms.log,
        backward=pt.exp(raw),
        forward=pt.log(var.value),
        jacobian=raw,
    )


def _bounds(joint: Joint, var: Variable) -> Array:
    """A variable's values at both ends of its raw scale, as ``[2, ...]``. NaN if they may vary."""
    env = joint.env
    if var.scale not in ("log", "logodds", "interval") or env.reads(var.backward) != {var.raw}:
        return np.full(2, np.nan)
    ends = (np.full(env.shape(var.raw), end) for end in (-np.inf, np.inf))
    return np.array([env.at([var.backward], {var.raw: end})[0] for end in ends])
