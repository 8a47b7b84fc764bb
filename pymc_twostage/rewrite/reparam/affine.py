"""Find the shifts and scales that stand between a variable and the likelihood.

If the likelihood sees ``z`` only as ``theta = m + A z``, with ``m`` and ``A`` made of other
variables, then ``theta`` can stand in for ``z``: the likelihood loses ``m`` and ``A``, and the
prior becomes that of ``A⁻¹(theta - m)`` over ``|det A|``. The map is found by walking from
``z`` towards the likelihood and taking each operand that all of its uses agree on.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, equal_computations
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.shape import Shape, Shape_i

from pymc_twostage.compat import GATHERS
from pymc_twostage.graphs.linearity import is_matmul
from pymc_twostage.graphs.walk import Array, Var, made_by, value_ancestors, with_inputs
from pymc_twostage.rewrite.canonical.index_paths import IndexPath
from pymc_twostage.rewrite.canonical.rearranging import gathered, moved, numbered, sources
from pymc_twostage.rewrite.joint import Joint
from pymc_twostage.rewrite.proof.axes import Indexing

ANY = frozenset({"add", "mul", "matrix"})
BY_ELEMENT = ANY | {"indexed scale"}  # for an index whose values are the real ones
ACROSS = ANY | {"cumsum", "fixed matrix"}  # for maps that mix the groups
NEUTRAL = {"add": 0.0, "mul": 1.0}
# Restates an operand in the shape of z, filling in the neutral value; None if it cannot.
Lift = Callable[[Var, float | None], Var]
Kinds = frozenset[str]  # of operations
Edits = dict[Var, list[Var]]


class Operation(NamedTuple):
    """One step from ``z`` to ``theta``. Each kind is invertible, with a known Jacobian.

    ``kind`` is ``"add"``, ``"mul"``, ``"matrix"`` or ``"cumsum"``. The ``operand`` broadcasts to
    the shape of ``z``, or is a square matrix.
    """

    kind: str
    operand: Var
    dim: int = 0  # the axis on which a matrix or a running total acts

    @property
    def mixes(self) -> bool:
        """Whether an element of the result reads several elements along ``dim``."""
        return self.kind in ("matrix", "cumsum")

    def apply(self, x: Var) -> Var:
        """The graph of ``x`` after this step."""
        if self.kind == "cumsum":
            return x.cumsum(self.dim)
        if self.kind == "matrix":
            return pt.moveaxis(pt.moveaxis(x, self.dim, -1) @ self.operand.T, -1, self.dim)
        return x + self.operand if self.kind == "add" else x * self.operand

    def undo(self, x: Var) -> Var:
        """The graph of what this step would turn into ``x``."""
        if self.kind == "cumsum":
            before = (slice(None),) * self.dim
            return x[(*before, slice(1, None))].inc(-x[(*before, slice(None, -1))])
        if self.kind == "matrix":
            return self._replace(operand=pt.linalg.inv(self.operand)).apply(x)
        return x - self.operand if self.kind == "add" else x / self.operand


@dataclass(frozen=True)
class AffineMap:
    """Steps from ``z`` to ``theta``, and the operands left to each node that lost some."""

    steps: list[Operation]
    edits: Edits

    def apply(self, z: Var) -> Var:
        """``theta`` as a graph of ``z``, in the same shape."""
        for step in self.steps:
            z = step.apply(z)
        return z

    def stripped(self, graphs: list[Var], z: Var, theta: Var) -> list[Var]:
        """The graphs with ``theta`` in place of ``z``, and without the operands that it holds."""

        @cache
        def new(var: Var) -> Var:
            if var in self.edits:
                first, *rest = map(new, self.edits[var])
                combine = pt.add if made_by(var, ps.Add | ps.Sub) else pt.mul
                return combine(first, *rest) if rest else first
            if var.owner is None:
                return theta if var is z else var
            return copy(var.owner).outputs[var.index]

        @cache
        def copy(node: Apply) -> Apply:
            return with_inputs(node, [new(var) for var in node.inputs])

        return [new(var) for var in graphs]


class AffineFinder:
    """Finds the shifts and scales through which alone the ``terms`` see a variable ``z``.

    ``grouped`` are all the per-group variables. ``find`` and ``walk`` take the kinds of step that
    are allowed. On the way, a ``lift`` restates an operand from the shape of the present expression
    in that of ``z``, and ``edits`` holds the operands that each node has left.
    """

    def __init__(
        self, joint: Joint, z: Var, terms: Sequence[str], grouped: Collection[Var]
    ) -> None:
        self.env = joint.env
        self.z = z
        self.grouped = grouped
        self.roots = [root for name in terms for root in joint.terms[name].roots]
        self.users: dict[Var, list[Apply]] = defaultdict(list)
        live = set(value_ancestors(self.roots))
        for node in toposort(self.roots):
            if not isinstance(node.op, Shape | Shape_i) and not live.isdisjoint(node.outputs):
                for var in node.inputs:
                    self.users[var].append(node)

    def find(self, allowed: Kinds = ANY) -> AffineMap | None:
        """The map from ``z`` to what the terms see; None unless it holds a common variable."""
        found = self.walk(allowed)
        operands = [step.operand for step in found.steps]
        return found if self.env.reads(*operands) - set(self.grouped) else None

    def walk(self, allowed: Kinds) -> AffineMap:
        """All the steps that can be taken, whether or not they hold a common variable."""
        return self._from(self.z, lambda operand, _: operand, allowed, {})

    def _from(self, var: Var, lift: Lift, allowed: Kinds, edits: Edits) -> AffineMap:
        """The steps below ``var``. Uses that read the same elements must take the same steps."""
        nothing = AffineMap([], edits)
        uses = list[tuple[Array, list[Operation]]]()
        if var in self.roots:
            return nothing
        steps: list[Operation] = []
        for node in self.users[var]:
            found = self._through(node, var, lift, allowed, edits)
            region, edits = self._region(node, var), found.edits
            overlapping = [(r, s) for r, s in uses if (r & region).any() and (s or found.steps)]
            if any((r != region).any() or not _same(s, found.steps) for r, s in overlapping):
                return nothing
            steps += [] if overlapping else found.steps
            uses.append((region, found.steps))
        return AffineMap(steps, edits)

    def _region(self, node: Apply, var: Var) -> Array:
        if not isinstance(node.op, GATHERS) or len(self.users[var]) == 1:
            return np.ones((), dtype=bool)
        region = np.zeros(self.env.shape(var), dtype=bool)
        region[_basic(Indexing.of(node, self.env))] = True
        return region

    def _through(
        self, node: Apply, var: Var, lift: Lift, allowed: Kinds, edits: Edits
    ) -> AffineMap:
        """The steps below one use of ``var``. An op that is not listed here ends the walk."""
        out, first = node.outputs[0], node.inputs[0] is var
        if node.inputs.count(var) > 1:
            return AffineMap([], edits)
        if made_by(out, DimShuffle):
            order = node.op.new_order
            back = [order.index(d) if d in order else "x" for d in range(var.ndim)]
            return self._from(out, lambda o, fill: lift(o.dimshuffle(back), fill), allowed, edits)
        if made_by(out, GATHERS) and first:
            return self._from(out, self._before_indexing(node, lift, allowed), allowed, edits)
        if made_by(out, ps.Neg):
            return self._from(out, lift, allowed - {"add"}, edits)
        if is_matmul(out) and "matrix" in allowed:
            return self._matrix(node, var, lift, allowed, edits)
        if made_by(out, CumOp) and node.op.mode == "add" and "cumsum" in allowed:
            return self._running_total(node, lift, allowed, edits)
        adds = made_by(out, ps.Add) or (first and made_by(out, ps.Sub))
        scales = made_by(out, ps.Mul) or (first and made_by(out, ps.TrueDiv))
        if (adds and "add" in allowed) or (scales and "mul" in allowed):
            return self._operands("add" if adds else "mul", out, var, lift, allowed, edits)
        return AffineMap([], edits)

    def _before_indexing(self, node: Apply, lift: Lift, allowed: Kinds) -> Lift:
        """``z[idx] * s`` is ``(z * s)[idx]`` if each element of ``z`` meets only one of ``s``.

        The result lifts an operand from the shape of the indexed result to that of ``z``, or gives
        None.
        """
        how = Indexing.of(node, self.env)
        shape = self.env.shape(node.inputs[0])
        region = _basic(how)
        sliced = [d for d, e in enumerate(how.entries) if isinstance(e, slice) or e is None]
        places = [d for d, label in enumerate(how.result) if label not in how.arrays]
        kept = dict(zip(sliced, places, strict=True))
        entries = [n for n, entry in enumerate(how.entries) if entry is not None]

        reads_all = all(entry == slice(None) for entry in region)

        def before(operand: Var, fill: float | None) -> Var:
            if any(not operand.broadcastable[how.result.index(label)] for label in how.arrays):
                is_scale = "indexed scale" in allowed and fill == NEUTRAL["mul"]
                scale = self._by_element(node, operand) if is_scale and reads_all else None
                return None if scale is None else lift(scale, fill)
            operand = operand.dimshuffle([kept.get(n, "x") for n in entries])
            if reads_all:
                return lift(operand, fill)
            if fill is None:
                return None
            room = [
                1 if unit and entry == slice(None) else n
                for unit, entry, n in zip(operand.broadcastable, region, shape, strict=True)
            ]
            return lift(pt.full(room, fill, dtype="float64")[region].set(operand), fill)

        return before

    def _by_element(self, node: Apply, operand: Var) -> Var:
        """A common scale given by row, as in ``sd[c] * z[s, c]``, shaped as ``z``; or None."""
        env, out = self.env, node.outputs[0]
        reads = env.reads(operand)
        if not reads or not reads.isdisjoint(self.grouped) or not sources(out, env):
            return None
        path = IndexPath.of(operand, env)
        if len(path.starts) > 1 or operand in path.starts or 0 in env.shape(out):
            return None
        [base], shape = path.starts, env.shape(node.inputs[0])
        elements = moved(out, [numbered(shape)], env)
        met = np.broadcast_to(path.numbers, elements.shape)
        partners = np.full(shape, met.flat[0])  # any scale is right for an element without rows
        np.put(partners, elements, met)
        if (partners.take(elements) != met).any():
            return None
        return gathered(base, env.shape(base), partners)

    def _operands(
        self, kind: str, out: Var, var: Var, lift: Lift, allowed: Kinds, edits: Edits
    ) -> AffineMap:
        """Move the other addends, or factors, of ``out`` onto ``z``.

        Once one stays behind, only more of the same kind can pass it, as these commute with it.
        """

        def lifted(operand: Var, fill: float | None) -> Var:
            grows = any(
                a > b for a, b in zip(var.broadcastable, operand.broadcastable, strict=True)
            )
            return None if grows else lift(operand, fill)

        operands = edits.get(out) or self._flat(kind, out, top=True)
        others = [operand for operand in operands if operand is not var]
        movable = {
            n: Operation(kind, restated)
            for n, operand in enumerate(others)
            if self._movable(kind, operand, out)
            and (restated := lifted(operand, NEUTRAL[kind])) is not None
        }

        def taking(chosen: list[int]) -> tuple[list[Operation], AffineMap]:
            left = [operand for n, operand in enumerate(others) if n not in chosen]
            after = edits | {out: [var, *left]} if chosen else edits
            below = self._from(out, lifted, allowed & {kind} if left else allowed, after)
            return [movable[n] for n in chosen], below

        steps, below = taking(list(movable))
        wanted = [n for n in movable if self._in_the_way(kind, others[n])]
        if allowed == ACROSS:  # a process has a mean of zero, and keeps its name with that added
            wanted = [n for n in movable if n in wanted or self._is_zero(others[n])]
        if not below.steps and wanted != list(movable):  # the rest only helped to reach further
            steps, below = taking(wanted)
        return AffineMap(steps + below.steps, below.edits)

    def _flat(self, kind: str, var: Var, top: bool = False) -> list[Var]:
        """The addends or factors of ``var``."""
        joins, splits = (ps.Add, ps.Sub) if kind == "add" else (ps.Mul, ps.TrueDiv)
        opaque = self.z in self.env.reads(var) or self.env.is_data(var)
        if (opaque and not top) or not made_by(var, joins | splits):
            return [var]
        first, *rest = var.owner.inputs
        if made_by(var, splits):
            return [*self._flat(kind, first), -rest[0] if kind == "add" else 1 / rest[0]]
        return [part for operand in var.owner.inputs for part in self._flat(kind, operand)]

    def _movable(self, kind: str, operand: Var, out: Var) -> bool:
        """Whether an addend or factor may go into the prior.

        A factor must not vanish. One generic point shows that for data, and that a smooth formula
        is zero almost nowhere. It does not for one that is zero on a whole range, as a switch can
        be.
        """
        reads = self.env.reads(operand)
        if self.z in reads or any(not var.dtype.startswith("float") for var in reads):
            return False
        if kind == "add":  # another group-level variable must keep a way to the data
            own = reads.intersection(self.grouped)
            return not own or own <= set(value_ancestors(self.roots, blockers=[out]))
        generic = {v: self.env.point[v] + 0.01 * np.pi for v in reads}
        [value] = self.env.at([operand], generic)
        return bool(np.all(np.isfinite(value) & (value != 0)))

    def _in_the_way(self, kind: str, operand: Var) -> bool:
        reads = self.env.reads(operand)
        common = reads - set(self.grouped)
        return bool(common) and (kind == "add" or common == reads)

    def _is_zero(self, operand: Var) -> bool:
        return self.env.is_data(operand) and not np.any(self.env.value(operand))

    def _running_total(self, node: Apply, lift: Lift, allowed: Kinds, edits: Edits) -> AffineMap:
        var = node.inputs[0]
        out = node.outputs[0]
        dim = node.op.axis or 0
        marked = lift(pt.tensor(shape=[None if d == dim else 1 for d in range(var.ndim)]), None)
        if marked is None or out.ndim != var.ndim or all(marked.broadcastable):
            return AffineMap([], edits)
        step = Operation("cumsum", pt.constant(1.0), marked.broadcastable.index(False))
        below = self._from(out, lift, allowed, edits | {out: [var]})
        return AffineMap([step, *below.steps], below.edits)

    def _matrix(self, node: Apply, var: Var, lift: Lift, allowed: Kinds, edits: Edits) -> AffineMap:
        """The steps from a product of ``var`` and a square matrix of common variables onwards."""
        first = node.inputs[0] is var
        matrix = node.inputs[1 if first else 0]
        dim = var.ndim - (1 if first else 2)
        *batch, rows, columns = self.env.shape(matrix)
        reads = self.env.reads(matrix)
        marker = pt.tensor(shape=[None if d == dim else 1 for d in range(var.ndim)])
        marked = lift(marker, None)
        common = reads and self.z not in reads and reads.isdisjoint(self.grouped)
        if not reads and "fixed matrix" in allowed and rows == columns:
            common = bool(np.all(np.linalg.cond(self.env.value(matrix)) < 1e8))
        if not common or marked is None or rows != columns or set(batch) - {1} or rows == 1:
            return AffineMap([], edits)
        matrix = matrix[(0,) * len(batch)] if batch else matrix
        step = Operation("matrix", matrix.T if first else matrix, marked.broadcastable.index(False))
        below = self._from(node.outputs[0], lift, allowed, edits | {node.outputs[0]: [var]})
        return AffineMap([step, *below.steps], below.edits)


def _basic(how: Indexing) -> tuple[slice, ...]:
    """Slices that cover what the indexing reads."""
    slices = []
    for entry in how.entries:
        if isinstance(entry, int):
            slices.append(slice(entry, entry + 1 or None))
        elif entry is not None:
            slices.append(entry if isinstance(entry, slice) else slice(None))
    return tuple(slices)


def _same(these: list[Operation], those: list[Operation]) -> bool:
    return [(s.kind, s.dim) for s in these] == [(s.kind, s.dim) for s in those] and (
        equal_computations([s.operand for s in these], [s.operand for s in those])
    )
