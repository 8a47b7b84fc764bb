"""The data-free density of the common variables that no conjugate rule covers, compiled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.native import Bound, Native
from pymc_twostage.graphs.walk import Array, Var, checks_as_switches, inputs_of, substitute
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Variable
from pymc_twostage.stage2.conjugate import Rule
from pymc_twostage.stage2.target import INDEX, Packing, Point, Target


@dataclass(frozen=True)
class Conditional:
    """The compiled density of the ``moved`` variables, and then ``carried`` ones, given the rest.

    A shared slope on an uncentred covariate trades off against the population's mean. That
    mean has a conjugate step, but it is also carried along, or each would pin the other.
    """

    moved: list[Variable]
    packing: Packing
    size: int
    native: Native
    others: list[Variable]
    fixed: list[Array]

    @classmethod
    def of(
        cls, blueprint: Blueprint, target: Target, rules: Sequence[Rule]
    ) -> "Conditional | None":
        matched = [var for rule in rules for var in rule.variables]
        moved = [var for var in blueprint.commons if var not in matched and not var.discrete]
        if not moved:
            return None
        means = [var for rule in rules if rule.title == "Normal" for var in rule.variables]
        free = moved + means if target.surrogate else moved
        others = [var for var in blueprint.commons if var not in free]
        logp, changing, fixed = _graph(blueprint, target, free)
        shape_of = blueprint.joint.facts.shape
        doubles = {var.raw: pt.tensor(dtype="float64", shape=shape_of(var.raw)) for var in free}
        data = [*(var.raw for var in others), *changing, *fixed]
        native = Native(list(doubles.values()), data, substitute([logp], doubles)[0][None])
        packing, own = (target.continuous.only([v.raw_name for v in vs]) for vs in (free, moved))
        return cls(moved, packing, own.size, native, others, list(fixed.values()))

    def changing(self, target: Target, point: Point) -> list[Array]:
        gradient = target.total_gradient(point[INDEX]) if target.surrogate else np.empty(0)
        stored = [table.at(point[INDEX]) for table in target.tables.values()]
        return [*(point[var.raw_name] for var in self.others), *stored, gradient]

    def bind(self, target: Target, point: Point) -> Bound:
        shapes = [shape for _, shape, _, _ in self.packing.entries]
        copies = [np.array(array) for array in self.changing(target, point)]
        return self.native.bind(shapes, [*copies, *self.fixed], 1)


def _graph(
    blueprint: Blueprint, target: Target, free: Sequence[Variable]
) -> tuple[Var, list[Var], dict[Var, Array]]:
    """The terms that involve ``free``, the inputs that follow the pool indices, and the rest."""
    facts, fixed = blueprint.joint.facts, dict(target.fixed)

    def as_input(var: Var) -> Var:  # so that other data do not mean another compilation
        if str(getattr(var, "dtype", "")).startswith("float") and np.size(facts.value(var)) > 1:
            fixed[new := pt.tensor(dtype=var.dtype, shape=facts.shape(var))] = facts.value(var)
            return new
        return facts.constant(var)

    parts = [part for parts in blueprint.stage2_parts.values() for part in parts]
    parts += [var.jacobian for var in blueprint.commons]
    parts = substitute(parts, blueprint.joint.naturals(blueprint.commons))
    moving = {var.raw for var in free} | {var.value for var in target.variables if target.surrogate}
    parts = facts.folded([part for part in parts if facts.reads(part) & moving], as_input)

    stored, values, gradient = [], {}, pt.dvector()
    for var, table in zip(target.variables, target.tables.values(), strict=True):
        shape = len(table.owner), *table.rows.shape[1:]
        stored.append(value := pt.tensor(dtype=table.rows.dtype.name, shape=shape))
        shear = None
        if table.shear is not None:
            fixed[shear := pt.tensor(dtype="float64", shape=table.shear.shape)] = table.shear
        values[var.value] = table.graph(value, shear, target.delta)
    logp = pt.as_tensor(sum(part.sum() for part in substitute(parts, values, checks_as_switches)))
    if target.surrogate:
        logp += target.surrogate.curvature + (gradient * target.psi).sum()
    used = inputs_of(logp)
    return logp, [*stored, gradient], {var: value for var, value in fixed.items() if var in used}
