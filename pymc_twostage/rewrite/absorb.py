"""Absorb a common coefficient into the group effects that can take its place.

In ``b * x + v[idx] * x`` or ``gamma * w + a[idx]``, with ``w`` constant within groups, the
graph does not show that the common coefficient only shifts a group effect. The data do: in
each group, its design matrix ``W`` equals ``D M`` for that of the group effects ``D``. Then
``theta + M b`` can replace ``theta``, and ``b`` leaves the likelihood.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_twostage.graphs.linear import tangents
from pymc_twostage.graphs.walk import Array, Var, substitute, value_ancestors
from pymc_twostage.rewrite.joint import Joint, Variable
from pymc_twostage.rewrite.peel import Peeled, Step
from pymc_twostage.rewrite.recentre import recentred
from pymc_twostage.rewrite.tracing import Axis, Tracer

MOST_CELLS = 5e7  # of a design matrix
TOLERANCE = {"float64": 1e-10, "float32": 1e-5}


def absorbed(
    joint: Joint,
    tracer: Tracer,
    effects: Sequence[Variable],
    commons: Sequence[Variable],
    terms: Sequence[str],
) -> Joint:
    """The joint after ``effects`` have absorbed each of ``commons`` that they can."""
    roots = [root for name in terms for root in joint.terms[name].roots]
    shifts: dict[Variable, Var] = {}
    zeros = {}
    for common in commons:
        maps = _Design(joint, tracer, effects, common, roots).maps() if effects else None
        if maps is not None:
            zeros[common.value] = pt.zeros(joint.facts.shape(common.value), common.value.dtype)
            for effect, matrix in zip(effects, maps, strict=True):
                if matrix.any():
                    shift = pt.constant(matrix) * common.value.ravel()
                    shifts[effect] = shifts.get(effect, 0.0) + shift.sum(-1)
    joint = joint.mapped(lambda graphs: substitute(graphs, zeros), terms)
    for effect, shift in shifts.items():
        peeled = Peeled([Step("add", shift)], {})
        joint, centred = recentred(joint, joint.variables[effect.name], peeled, terms)
        tracer.seed({centred.value: tracer.seeds[effect.value]})
    return joint


class _Design:
    """The places where the linear predictors meet anything that is not linear."""

    def __init__(
        self,
        joint: Joint,
        tracer: Tracer,
        effects: Sequence[Variable],
        common: Variable,
        roots: list[Var],
    ) -> None:
        self.facts, self.tracer, self.effects, self.common = joint.facts, tracer, effects, common
        self.directions = {var.value: var.value.type() for var in (*effects, common)}
        found = tangents(roots, self.directions)
        linear = {var: t for var, t in found.items() if self.facts.is_data(t)}
        live = set(value_ancestors(roots))
        used = [
            var
            for node in toposort(roots)
            if any(
                out in live and out not in linear and self.facts.reads(out) for out in node.outputs
            )
            for var in node.inputs
        ]
        self.exits = {var: linear[var] for var in [*roots, *used] if var in linear}

    def maps(self) -> list[Array] | None:
        """For each effect, ``M`` in its shape with one more axis; None if there is none."""
        layouts = [self.tracer.layout(var) for var in self.exits]
        shapes = [self._group_shape(effect) for effect in self.effects]
        size = prod(self.facts.shape(self.common.value))
        cells = sum(prod(self.facts.shape(var)) for var in self.exits)
        if not all(layouts) or cells * (size + sum(map(prod, shapes))) > MOST_CELLS:
            return None
        owners = [
            np.broadcast_to(_on(at.axis.owner, at.dim, var.ndim), self.facts.shape(var)).ravel()
            for var, at in zip(self.exits, layouts, strict=True)
            if at
        ]
        rows = Axis(np.concatenate(owners), self.tracer.root.groups)
        design = np.column_stack(
            [
                self._column(effect, np.expand_dims(unit.reshape(shape), self._dim(effect)))
                for effect, shape in zip(self.effects, shapes, strict=True)
                for unit in np.eye(prod(shape))
            ]
        )
        for weights in np.random.default_rng(0).normal(size=(1, size)), np.eye(size):
            shape = self.facts.shape(self.common.value)
            target = np.column_stack([self._column(self.common, w.reshape(shape)) for w in weights])
            if (solution := self._solve(design, target, rows)) is None:
                return None
        pieces = np.split(solution, np.cumsum([prod(shape) for shape in shapes])[:-1], axis=1)
        return [
            np.moveaxis(piece.reshape(len(piece), *shape, size), 0, self._dim(effect))
            for piece, shape, effect in zip(pieces, shapes, self.effects, strict=True)
        ]

    def _dim(self, effect: Variable) -> int:
        return self.tracer.seeds[effect.value].dim

    def _group_shape(self, effect: Variable) -> tuple[int, ...]:
        return tuple(np.delete(self.facts.shape(effect.value), self._dim(effect)).tolist())

    def _column(self, variable: Variable, direction: Array) -> Array:
        point = {
            tangent: np.broadcast_to(
                direction if var is variable.value else 0.0, self.facts.shape(var)
            )
            for var, tangent in self.directions.items()
        }
        return np.concatenate([v.ravel() for v in self.facts.at([*self.exits.values()], point)])

    def _solve(self, design: Array, target: Array, rows: Axis) -> Array:
        """One ``M`` for all groups if that will do, as it also suits those with few rows."""
        tolerance = TOLERANCE[self.common.value.dtype]
        if (shared := _exact(design, target, tolerance)) is not None:
            return shared[None]
        solution = np.zeros((rows.groups, design.shape[1], target.shape[1]))
        for group in np.argsort(-rows.counts)[: np.count_nonzero(rows.counts)]:
            mine = rows.order[rows.starts[group] :][: rows.counts[group]]
            if (found := _exact(design[mine], target[mine], tolerance)) is None:
                return None
            solution[group] = found
        return solution


def _on(vector: Array, dim: int, ndim: int) -> Array:
    return vector.reshape([-1 if d == dim else 1 for d in range(ndim)])


def _exact(design: Array, target: Array, tolerance: float) -> Array:
    """``M`` with ``design @ M == target`` up to rounding, or None."""
    scale = np.maximum(abs(design).max(axis=0, initial=0), 1e-300)
    size = abs(target).max(axis=0, initial=0)
    solution = np.linalg.lstsq(design / scale, target, rcond=1e-9)[0]
    solution[abs(solution) < 1e-3 * tolerance * size] = 0
    error = abs(design / scale @ solution - target).max(axis=0, initial=0)
    return solution / scale[:, None] if (error <= tolerance * size).all() else None
