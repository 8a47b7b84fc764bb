"""A multivariate Normal across the groups, as a Gaussian process is.

Under a smooth one the other groups all but fix each group's value, so no stored draw of a single
group is ever accepted. Such a field is sampled as a whole, on the stand-ins.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.walk import Var, substitute
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Term, Variable
from pymc_twostage.rewrite.refusals import LinkError

MOST_GROUPS = 500  # each gradient factors matrices of this size
# A group's prior sd given all the others, over its sd alone: where pools get slow, and useless.
LITTLE_FREEDOM, LEAST_FREEDOM = 0.15, 0.02

Answer = TypeVar("Answer")


@dataclass(frozen=True, eq=False)
class Field:
    """An MvNormal prior across the groups' only variable, as graphs of the common variables.

    ``mean`` is ``[group]`` and ``covariance`` is ``[group, group]``.
    """

    variable: Variable
    mean: Var
    covariance: Var


def _once(function: Callable[[Blueprint], Answer]) -> Callable[[Blueprint], Answer]:
    """The function with its answer kept for as long as the blueprint lives."""
    answers: WeakKeyDictionary[Blueprint, Answer] = WeakKeyDictionary()

    @wraps(function)
    def remembered(blueprint: Blueprint) -> Answer:
        if blueprint not in answers:
            answers[blueprint] = function(blueprint)
        return answers[blueprint]

    return remembered


@_once
def field_of(blueprint: Blueprint) -> Field | None:
    """The prior of the groups as a field, or None unless each of a few hundred has one value.

    Re-centring makes the value that the MvNormal sees affine in the variable, and the tracer proves
    that each element reads its own group only. So its values at 0 and at 1 give the whole map.
    """
    env, count = blueprint.joint.env, len(blueprint.labels)
    var, *others = blueprint.pooled
    term = _linking_normal(blueprint, var)
    if others or term is None or count > MOST_GROUPS:
        return None
    if not env.shape(var.value) == env.shape(term.value) == (count,):
        return None
    if blueprint.tracer.mixes([term.value]):
        return None
    mean, covariance = term.params
    [at_zero] = substitute([term.value], {var.value: pt.zeros(count, var.value.dtype)})
    [at_one] = substitute([term.value], {var.value: pt.ones(count, var.value.dtype)})
    scale = at_one - at_zero
    return Field(
        variable=var,
        mean=(mean - at_zero) / scale,
        covariance=covariance / (scale[:, None] * scale),
    )


def is_smooth_field(blueprint: Blueprint) -> bool:
    """Whether the prior is a field that pools could follow only slowly, if at all."""
    field = field_of(blueprint)
    if field is None:
        return False
    return _freedom(blueprint)[field.variable] < LITTLE_FREEDOM


def ensure_room(blueprint: Blueprint) -> None:
    """Refuse a prior under which stage 2 could not move the groups one by one."""
    for var, freedom in _freedom(blueprint).items():
        if freedom < LEAST_FREEDOM:
            raise LinkError(
                f"The prior of {_as_written(var)!r} is so smooth that the other groups all but fix "
                "each group's value, which stored draws cannot follow. pts.sample can do without "
                f"them for up to {MOST_GROUPS} groups with one value each and a smooth likelihood, "
                "unless kernels=False. Otherwise choose a rougher kernel, or use pm.sample."
            )


def _linking_normal(blueprint: Blueprint, var: Variable) -> Term | None:
    term = blueprint.joint.terms[var.name]
    if var.name not in blueprint.population.linked.values() or term.rv is None:
        return None
    return term if getattr(term.rv.owner.op, "name", None) == "multivariate_normal" else None


@_once
def _freedom(blueprint: Blueprint) -> dict[Variable, float]:
    """For each variable that an MvNormal links, a group's sd given the others over its sd alone.

    It is that of the median group, at the model's initial point.
    """
    found = {}
    for var in blueprint.pooled:
        if term := _linking_normal(blueprint, var):
            [covariance] = blueprint.joint.env.at(term.params[1:])
            inflation = np.einsum("...ii,...ii->...i", covariance, np.linalg.inv(covariance))
            found[var] = float(np.median(abs(inflation)) ** -0.5)
    return found


def _as_written(var: Variable) -> str:
    """The user's name for a variable that we, or ``pm.gp.Latent``, have named."""
    ours = var.origin and var.name.endswith("_centred")
    return str(var.origin).removesuffix("_rotated_") if ours else var.name
