"""Absorb a common coefficient into the group effects that can take its place.

In ``b * x + v[idx] * x`` or ``gamma * w + a[idx]``, with ``w`` constant within groups, the
graph does not show that the common coefficient only shifts a group effect. The data do: in
each group, its design matrix ``W`` equals ``D M`` for that of the group effects ``D``. Then
``theta + M b`` can replace ``theta``, and ``b`` leaves the likelihood. The effect of a factor
that the groups are nested in is such a coefficient too, with its own value in each group.
"""

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_twostage.graphs.linearity import tangents
from pymc_twostage.graphs.walk import Array, Var, substitute, value_ancestors
from pymc_twostage.rewrite.joint import Joint, Variable
from pymc_twostage.rewrite.linear_form import LinearForm
from pymc_twostage.rewrite.proof.tracing import Axis, Tracer
from pymc_twostage.rewrite.reparam.affine import AffineMap, Operation
from pymc_twostage.rewrite.reparam.nesting import OuterEffect, outer_effects
from pymc_twostage.rewrite.reparam.recentre import recentred

MOST_CELLS = 5e7  # of a design matrix
TOLERANCE = {"float64": 1e-10, "float32": 1e-5}  # relative; rounding in a least squares fit
Shifts = dict[Variable, Var]  # what to add to each group effect


def absorbed(
    joint: Joint,
    tracer: Tracer,
    effects: Sequence[Variable],
    commons: Sequence[Variable],
    terms: Sequence[str],
) -> Joint:
    """The joint after ``effects`` have absorbed each of ``commons`` that they can.

    ``terms`` names the terms that the coefficients are to leave. The graph proves that the
    predictors are linear, and ``W = D M`` is then checked in every row, so it holds for these data
    up to rounding.
    """
    if not effects or not commons:
        return joint
    found = _outer_shifts(joint, tracer, effects, terms)
    joint = _zeroed(joint, list(found), terms)
    roots = _roots(joint, terms)
    own: dict[Var, Shifts] = {}
    for common in commons:
        if common.value in joint.env.reads(*roots):
            maps = _LinearPredictors(tracer, effects, common.value, None, roots).maps()
            if maps is not None:
                flat = common.value.ravel()
                own[common.value] = {e: (pt.constant(m) * flat).sum(-1) for e, m in maps.items()}
    joint = _zeroed(joint, list(own), terms)
    for effect in effects:
        parts = [shifts[effect] for shifts in (found | own).values() if effect in shifts]
        if parts:
            affine = AffineMap([Operation("add", sum(parts[1:], parts[0]))], {})
            joint, centred = recentred(joint, joint.variables[effect.name], affine, terms)
            tracer.seed({centred.value: tracer.seeds[effect.value]})
    return joint


def _roots(joint: Joint, terms: Sequence[str]) -> list[Var]:
    """What the terms read. A Potential is taken by its parts, since its sums mix the groups."""
    chosen = [joint.terms[name] for name in terms]
    return [var for t in chosen for var in (t.parts if t.kind == "potential" else t.roots)]


def _zeroed(joint: Joint, expressions: Sequence[Var], terms: Sequence[str]) -> Joint:
    zeros = {var: pt.zeros(joint.env.shape(var), var.dtype) for var in expressions}
    return joint.mapped(lambda graphs: substitute(graphs, zeros), terms)


def _outer_shifts(
    joint: Joint, tracer: Tracer, effects: Sequence[Variable], terms: Sequence[str]
) -> dict[Var, Shifts]:
    """The shifts for each outer effect whose absorption takes a variable out of the terms."""
    env = joint.env
    roots = _roots(joint, terms)
    found = {}
    for outer in outer_effects(joint, tracer, terms):
        maps = _LinearPredictors(tracer, effects, outer.by_row, outer.dim, roots).maps()
        if maps is not None:
            found[outer.by_row] = {
                effect: _outer_shift(outer, matrix, tracer.seeds[effect.value].dim)
                for effect, matrix in maps.items()
            }
    staying = env.reads(*_roots(_zeroed(joint, list(found), terms), terms))

    def frees_a_factor(var: Var) -> bool:
        return any(prod(env.shape(read)) > 1 for read in env.reads(var) - staying)

    return {var: shifts for var, shifts in found.items() if frees_a_factor(var)}


def _outer_shift(outer: OuterEffect, matrix: Array, dim: int) -> Var:
    """``M`` times each group's value of the outer effect, with the groups along ``dim``."""
    axes = [0 if d == dim else "x" for d in range(matrix.ndim - 1)]
    if outer.by_group.ndim > 1:
        values = pt.moveaxis(outer.by_group, outer.dim, 0).flatten(2)
        return (pt.constant(matrix) * values.dimshuffle([*axes, 1])).sum(-1)
    values = outer.by_group.dimshuffle(axes) if len(axes) > 1 else outer.by_group
    return values if (matrix == 1).all() else pt.constant(matrix[..., 0]) * values


class _LinearPredictors:
    """The places where the linear predictors meet anything that is not linear.

    ``common`` is the coefficient. If it is given row by row, its rows run along ``dim``.
    """

    def __init__(
        self,
        tracer: Tracer,
        effects: Sequence[Variable],
        common: Var,
        dim: int | None,
        roots: list[Var],
    ) -> None:
        self.env = tracer.env
        self.tracer = tracer
        self.effects = effects
        self.common = common
        self.dims = {var.value: tracer.seeds[var.value].dim for var in effects}
        directions = {var: var.type() for var in (*self.dims, common)}
        if dim is not None:
            self.dims[common] = dim
        found = tangents(roots, directions)
        linear = {var for var, tangent in found.items() if self.env.is_data(tangent)}
        live = set(value_ancestors(roots, blockers=[common]))
        used = list(roots)
        for node in toposort(roots, blockers=[common]):
            outputs = [out for out in node.outputs if out in live and out not in linear]
            if self.env.reads(*outputs):
                used += node.inputs
        self.exits = [var for var in dict.fromkeys(used) if var in linear]
        self.form = LinearForm(self.env, self.exits, directions)

    def maps(self) -> Mapping[Variable, Array] | None:
        """``M`` for each effect that it shifts, in its shape with one more axis; or None.

        That axis runs over the elements of the coefficient. The first axes are ``[group, ...]`` in
        the effect's order, with a length of 1 for the groups if one ``M`` serves them all.
        """
        shapes = [self._unit_shape(effect.value) for effect in self.effects]
        widths = [prod(shape) for shape in shapes]
        size = prod(self._unit_shape(self.common))
        cells = sum(prod(self.env.shape(var)) for var in self.exits)
        rows = self._rows() if cells * (size + sum(widths)) <= MOST_CELLS else None
        if rows is None:
            return None
        design = np.column_stack(
            [c for e in self.effects for c in self.form.columns(e.value, self.dims[e.value])]
        )

        def solved(weights: Array) -> Array | None:
            target = np.column_stack([self._change(row) for row in weights])
            return _solve(design, target, rows, TOLERANCE[self.common.dtype])

        # Most coefficients fail on one random mixture of their columns, which is cheap to try.
        if size > 1 and solved(np.random.default_rng(0).normal(size=(1, size))) is None:
            return None
        solution = solved(np.eye(size))
        if solution is None:
            return None
        pieces = np.split(solution, np.cumsum(widths)[:-1], axis=1)
        return {
            effect: np.moveaxis(piece.reshape(len(piece), *shape, size), 0, self.dims[effect.value])
            for piece, shape, effect in zip(pieces, shapes, self.effects, strict=True)
            if piece.any()
        }

    def _rows(self) -> Axis | None:
        """The owner of each element of the exits, unless some exit is common to all groups."""
        owners = []
        for var in self.exits:
            at = self.tracer.layout(var)
            if at is None:
                return None
            owner = at.axis.owner.reshape([-1 if d == at.dim else 1 for d in range(var.ndim)])
            owners.append(np.broadcast_to(owner, self.env.shape(var)).ravel())
        return Axis(np.concatenate(owners), self.tracer.root.groups)

    def _unit_shape(self, var: Var) -> tuple[int, ...]:
        """The shape of what one group has of ``var``."""
        return tuple(n for d, n in enumerate(self.env.shape(var)) if d != self.dims.get(var))

    def _change(self, weights: Array) -> Array:
        """The change in the exits when the coefficient changes by ``weights`` in every group."""
        step = weights.reshape(self._unit_shape(self.common))
        if self.common in self.dims:
            step = np.expand_dims(step, self.dims[self.common])
        return self.form.change({self.common: np.broadcast_to(step, self.env.shape(self.common))})


def _solve(design: Array, target: Array, rows: Axis, tolerance: float) -> Array | None:
    """``M`` for each group; one for all if that will do, as it also suits those with few rows.

    ``design`` is ``[row, effect]``, ``target`` is ``[row, coefficient]``, and the result is
    ``[group or 1, effect, coefficient]``, or None if some group has no such ``M``.
    """

    def of_groups(groups: Array) -> Array | None:
        """Groups with equally many rows are solved at once."""
        mine = rows.order[rows.starts[groups, None] + np.arange(rows.counts[groups[0]])]
        return _exact(design[mine], target[mine], tolerance)

    if (shared := _exact(design[None], target[None], tolerance)) is not None:
        return shared
    solution = np.zeros((rows.groups, design.shape[1], target.shape[1]))
    for count in np.unique(rows.counts[rows.counts > 0])[::-1]:
        groups = np.flatnonzero(rows.counts == count)
        if (found := of_groups(groups)) is None:
            return None
        solution[groups] = found
    return solution


def _exact(design: Array, target: Array, tolerance: float) -> Array | None:
    """For stacks of matrices, ``M`` with ``design @ M == target`` up to rounding, or None."""
    scale = np.maximum(abs(design).max(axis=1, initial=0, keepdims=True), 1e-300)
    size = abs(target).max(axis=1, initial=0, keepdims=True)
    scaled = design / scale
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    values[values <= 1e-9 * values[:, :1]] = np.inf
    solution = right.mT @ (left.mT @ target / values[..., None])
    solution[abs(solution) < 1e-3 * tolerance * size] = 0
    solution /= scale.mT
    solution[abs(solution - 1) < 1e-2 * tolerance] = 1
    error = abs(design @ solution - target).max(axis=1, initial=0, keepdims=True)
    return solution if (error <= tolerance * size).all() else None
