"""NUTS for the common variables that no conjugate rule covers, on the data-free density."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import RaveledVars
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from pymc_twostage.compat import GradientFunction
from pymc_twostage.graphs.native import Bound, Native
from pymc_twostage.graphs.walk import Array, Var, checks_as_switches, inputs_of, substitute
from pymc_twostage.numerics.newton import rescaled
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Variable
from pymc_twostage.stage2.conjugate import Rule
from pymc_twostage.stage2.target import INDEX, Packing, Point, Target

WHITEN_AT = (0, 15, 60)  # tuning iterations at which the curvature is measured anew
MOST_WHITENED = 200


def unmatched(blueprint: Blueprint, rules: Sequence[Rule]) -> list[Variable]:
    matched = [var for rule in rules for var in rule.variables]
    return [var for var in blueprint.commons if var not in matched]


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
        moved = [var for var in unmatched(blueprint, rules) if not var.discrete]
        if not moved:
            return None
        carried = [
            v
            for rule in rules
            if rule.title == "Normal" and target.surrogate
            for v in rule.variables
        ]
        free = moved + carried
        others = [var for var in blueprint.commons if var not in free]
        facts, fixed = blueprint.joint.facts, dict(target.fixed)

        def as_input(var: Var) -> Var:  # so that other data do not mean another compilation
            if (
                not isinstance(var.type, pt.TensorType)
                or np.size(facts.value(var)) < 2
                or var.dtype[0] != "f"
            ):
                return facts.constant(var)
            fixed[new := pt.tensor(dtype=var.dtype, shape=facts.shape(var))] = facts.value(var)
            return new

        parts = [part for parts in blueprint.stage2_parts.values() for part in parts]
        parts = substitute(
            [*parts, *(v.jacobian for v in blueprint.commons)],
            blueprint.joint.naturals(blueprint.commons),
        )
        touched = {var.raw for var in free} | (
            {v.value for v in target.variables} if target.surrogate else set()
        )
        logp = sum(
            p.sum() for p in facts.folded([p for p in parts if facts.reads(p) & touched], as_input)
        )
        stored, values, gradient = [], {}, pt.dvector()
        for var, table in zip(target.variables, target.tables.values(), strict=True):
            stored.append(
                value := pt.tensor(
                    dtype=table.rows.dtype.name, shape=(len(table.owner), *table.rows.shape[1:])
                )
            )
            if table.shear is not None:
                fixed[shear := pt.tensor(dtype="float64", shape=table.shear.shape)] = table.shear
                value = table.moved(value, (shear * target.delta).sum(-1), pt.exp)
            values[var.value] = pt.moveaxis(value, 0, table.dim)
        [logp] = substitute([pt.as_tensor(logp)], values, checks_as_switches)
        if target.surrogate:
            logp += target.surrogate.curvature + (gradient * target.psi).sum()
        doubles = {var.raw: pt.tensor(dtype="float64", shape=facts.shape(var.raw)) for var in free}
        [logp] = substitute([logp], doubles)
        fixed = {var: value for var, value in fixed.items() if var in inputs_of(logp)}
        data = [*(var.raw for var in others), *stored, gradient, *fixed]
        packing = target.continuous.only([var.raw_name for var in free])
        size = target.continuous.only([var.raw_name for var in moved]).size
        return cls(
            moved,
            packing,
            size,
            Native(list(doubles.values()), data, logp[None]),
            others,
            list(fixed.values()),
        )

    def changing(self, target: Target, point: Point) -> list[Array]:
        gradient = target.total_gradient(point[INDEX]) if target.surrogate else np.empty(0)
        stored = [table.at(point[INDEX]) for table in target.tables.values()]
        return [*(point[var.raw_name] for var in self.others), *stored, gradient]

    def bind(self, target: Target, point: Point) -> Bound:
        shapes = [shape for _, shape, _, _ in self.packing.entries]
        copies = [np.array(array) for array in self.changing(target, point)]
        return self.native.bind(shapes, [*copies, *self.fixed], 1)


class NUTS(pm.NUTS):
    """PyMC's NUTS, on a precompiled density and in coordinates whitened during tuning."""

    def __init__(self, vars: Any, *, model: Any, **kwargs: Any) -> None:
        self.target, self.conditional = model.target, model.conditional
        self.bound = self.conditional.bind(self.target, model.start)
        size = self.conditional.size
        self.layout = (("whitened", (size,), size, np.dtype(float)),)
        super().__init__(
            vars,
            model=model,
            logp_dlogp_func=GradientFunction(self._density),
            potential=QuadPotentialDiagAdapt(
                size, np.zeros(size), np.ones(size), 20, dtype="float64"
            ),
            initial_point=model.start,
            step_scale=1.0,
            **kwargs,
        )
        self.reset_tuning()

    def reset_tuning(self, start: Any = None) -> None:
        super().reset_tuning()
        self.count, self.origin = 0, np.zeros(self.conditional.packing.size)
        self.paths = np.eye(len(self.origin), self.conditional.size)
        self.whitener = np.eye(self.conditional.size)

    def _density(self, y: Array) -> tuple[float, Array]:
        logp, gradient = self.bound(self.base + self.paths @ y)
        return logp[0], gradient @ self.paths

    def _whiten(self, x: Array) -> None:
        def density(points: Array) -> tuple[Array, Array]:
            logp, gradient = self.bound(points[0])
            return logp, gradient[None]

        factor, size = 0.1 * np.eye(len(x))[None], self.conditional.size
        with np.errstate(all="ignore"):
            for _ in range(12):
                factor, settled = rescaled(density, x[None], factor)
                if settled.all():
                    break
            else:
                return
        self.paths = np.linalg.qr(factor[0].T, mode="r").T[:, :size]  # a Cholesky factor's columns
        self.whitener, self.origin = np.linalg.inv(self.paths[:size]), x
        self.step_adapt.reset()
        self.potential.reset()

    def step(self, point: Point) -> tuple[dict[str, Array], Any]:
        packing, size = self.conditional.packing, self.conditional.size
        for array, now in zip(
            self.bound.arrays, self.conditional.changing(self.target, point), strict=False
        ):
            array[...] = now
        x = packing.pack(point)
        if self.tune and self.count in WHITEN_AT and len(x) <= MOST_WHITENED:
            self._whiten(x)
        self.count += 1
        y = self.whitener @ (x - self.origin)[:size]
        self.base = x - self.paths @ y
        moved, stats = self.astep(RaveledVars(y, self.layout))
        return packing.unpack(self.base + self.paths @ moved.data, point), stats
