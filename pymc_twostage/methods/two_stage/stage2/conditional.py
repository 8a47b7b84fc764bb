"""The data-free density of the common variables that NUTS moves."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_twostage.graphs.binding import Evaluator, evaluator
from pymc_twostage.graphs.stable import has_gradient, is_real
from pymc_twostage.graphs.walk import Array, Var, checks_as_switches, inputs_of, substitute
from pymc_twostage.methods.two_stage.stage2.conjugate import Rule
from pymc_twostage.methods.two_stage.stage2.target import INDEX, Target
from pymc_twostage.numerics.packing import Packing, Point
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Variable
from pymc_twostage.rewrite.linked.fields import field_of
from pymc_twostage.thresholds import WORK_WORTH_COMPILING


@dataclass(frozen=True)
class Conditional:
    """The density of the ``moved`` variables, and then ``carried`` ones, given the rest.

    A shared slope on an uncentred covariate trades off against the population's mean. That
    mean has a conjugate step, but it is also carried along, or each would pin the other.
    """

    moved: list[Variable]
    packing: Packing
    size: int
    others: list[Variable]
    density: Evaluator

    @classmethod
    def of(
        cls, blueprint: Blueprint, target: Target, rules: Sequence[Rule], start: Point
    ) -> "Conditional | None":
        """The density for NUTS, on a tape or compiled; None if other steps leave it nothing."""
        left_out = [
            *(var for rule in rules for var in rule.variables),
            *without_gradient(blueprint),
        ]
        moved = [var for var in blueprint.commons if var not in left_out and not var.discrete]
        if not moved:
            return None
        means = [var for rule in rules if rule.title == "Normal" for var in rule.variables]
        free = moved + means if target.expansion else moved
        others = [var for var in blueprint.commons if var not in free]
        values = _changing(target, others, start)
        inputs = [pt.tensor(dtype=value.dtype.name, shape=value.shape) for value in values]
        logp, fixed = _graph(blueprint, target, free, inputs[len(others) :])
        shapes = [blueprint.joint.env.shape(var.raw) for var in free]
        doubles = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
        raws = [var.raw for var in (*free, *others)]
        mostly_blas = target.gaussian or field_of(blueprint)  # which compiling cannot speed up
        density = evaluator(
            substitute([logp], dict(zip(raws, [*doubles, *inputs], strict=False)))[0],
            parameters=dict(zip(doubles, shapes, strict=True)),
            changing=dict(zip(inputs, values, strict=True)),
            fixed=fixed,
            most_work=inf if mostly_blas else WORK_WORTH_COMPILING,
        )
        packing, own = (target.continuous.only([v.raw_name for v in vs]) for vs in (free, moved))
        return cls(moved, packing, own.size, others, density)

    def given(self, target: Target, point: Point) -> None:
        """Tell ``density`` the values of all that it does not move."""
        values = _changing(target, self.others, point)
        for array, value in zip(self.density.arrays, values, strict=False):
            array[...] = value


def _changing(target: Target, others: Sequence[Variable], point: Point) -> list[Array]:
    """The other common values, the groups' total gradient, and what the population needs."""
    index = point[INDEX]
    values = [
        *(np.asarray(point[v.raw_name]) for v in others),
        target.total_gradient(index),
    ]
    if not target.gaussian:
        return [*values, *(table.at(index) for table in target.tables.values())]
    movers, residuals = target.residuals(point)
    return [*values, movers, *target.gaussian.statistics(residuals)]


def _graph(
    blueprint: Blueprint, target: Target, free: Sequence[Variable], inputs: Sequence[Var]
) -> tuple[Var, dict[Var, Array]]:
    """The terms that involve ``free``, and their inputs that never change."""
    env, fixed = blueprint.joint.env, dict(target.fixed)
    gradient, *population = inputs

    def as_input(value: Array) -> Var:  # so that other data do not mean another compilation
        var = pt.tensor(dtype=value.dtype.name, shape=value.shape)
        fixed[var] = value
        return var

    def folded(var: Var) -> Var:
        if str(getattr(var, "dtype", "")).startswith("float") and np.size(env.value(var)) > 1:
            return as_input(np.asarray(env.value(var), var.dtype))
        return env.constant(var)

    parts = [part for parts in blueprint.stage2_parts.values() for part in parts]
    parts = [part for part in parts if not (target.gaussian and blueprint.is_pooled(part))]
    parts += [var.jacobian for var in blueprint.commons]
    parts = substitute(parts, blueprint.joint.naturals(blueprint.commons))
    moving = {var.raw for var in free} | {var.value for var in target.variables if target.expansion}
    parts = env.folded([part for part in parts if env.reads(part) & moving], folded)
    values = {}
    if target.gaussian:
        start, scatter, scatter_grad = population
        parts.append(
            target.gaussian.logp(start, scatter, scatter_grad, as_input(target.gaussian.gram))
        )
    else:
        for var, stored in zip(target.variables, population, strict=True):
            table = target.tables[var.name]
            shear = None if table.shear is None else as_input(table.shear)
            values[var.value] = table.graph(stored, shear, target.delta)
    logp = pt.as_tensor(sum(part.sum() for part in substitute(parts, values, checks_as_switches)))
    if target.expansion:
        logp += target.expansion.curvature + (gradient * target.psi).sum()
    used = inputs_of(logp)
    return logp, {var: value for var, value in fixed.items() if var in used}


def without_gradient(blueprint: Blueprint) -> list[Variable]:
    """The continuous common variables that reach the density through an op without a gradient."""
    env, blocked = blueprint.joint.env, set[Var]()
    verdicts: dict[tuple, bool] = {}
    for node in toposort([part for parts in blueprint.stage2_parts.values() for part in parts]):
        for position, var in enumerate(node.inputs):
            if is_real(var) and is_real(node.outputs[0]) and env.reads(var) - blocked:
                key = node.op.scalar_op if isinstance(node.op, Elemwise) else node.op, position
                if key not in verdicts:
                    verdicts[key] = has_gradient(node, position)
                blocked |= set() if verdicts[key] else env.reads(var)
    return [var for var in blueprint.commons if var.value in blocked and not var.discrete]
