"""Find the few expressions of a graph that overflow or cancel, and their stable forms.

PyTensor's rewrites take tens of milliseconds for a whole graph, and a fit interprets hundreds of
graphs. So only the neighbourhood of a hazard is handed to them, such as all between an ``exp``
and a later ``log``, and the answer is remembered. A false alarm costs time, never a result.
"""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, equal_computations
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Prod, Sum
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.special import Softmax

from pymc_twostage.compat import GATHERS
from pymc_twostage.graphs.linalg import Det, SLogDet
from pymc_twostage.graphs.stable import is_stabilised, stabilised
from pymc_twostage.graphs.walk import (
    Var,
    constant_value,
    identity,
    made_by,
    substitute,
    with_inputs,
)

# Ops whose result overflows, underflows or rounds to a bound while their argument is moderate.
_SATURATING = (
    *(ps.Exp, ps.Expm1, ps.Sigmoid, ps.Erf, ps.Erfc, ps.Tanh, ps.Sinh, ps.Cosh, ps.Kve, ps.Ive),
    *(Softmax, Prod, Det),
)
_UNDOING = (ps.Log, ps.Log1p, ps.ArcTanh, ps.ArcSinh, ps.ArcCosh, ps.Sign)
_MOVING = (DimShuffle, ViewOp, SpecifyShape, Alloc, ps.Identity, ps.Second, *GATHERS)
_SIGNS = (ps.Neg, ps.Abs, ps.Sqr)
_SUMS = (ps.Add, ps.Sub)
_PRODUCTS = (ps.Mul, ps.TrueDiv)
_ARITHMETIC = (*_SIGNS, *_SUMS, *_PRODUCTS, ps.Reciprocal, ps.Sqrt, ps.Pow, Sum)
_REACH = 5  # no rewrite looks through more arithmetic than this
_FAR = _REACH + 1
_REMEMBERED = 4096  # stable forms; this bounds the memory of a process that fits many models
_FORMS: dict[Hashable, tuple[list[Var], Var | None]] = {}


class Hazards:
    """The hazards among some nodes, which come in the order of evaluation.

    The ``given`` variables are the graph's inputs, behind which nothing is looked at.
    """

    def __init__(self, nodes: Sequence[Apply], given: Collection[Var]) -> None:
        self.given = given
        self.distance: dict[Var, int] = {}  # arithmetic steps since a saturating op
        self.masked: set[Var] = set()  # switched to 0 in places, which must stay 0 times inf
        self.plus_one: set[Var] = set()  # sums with a term of 1, whose logarithm is a log1p
        for node in nodes:
            self._follow(node)

    def stable_form(self, node: Apply) -> tuple[Var, list[Var]] | None:
        """A better way to the node's output, if any, and the variables that it starts from."""
        if not self._is_hazard(node):
            return None
        [output] = node.outputs
        leaves = self._leaves(node)
        key = _structure(output, leaves)
        if (form := _FORMS.get(key)) is None:
            if len(_FORMS) >= _REMEMBERED:
                _FORMS.clear()
            form = _FORMS[key] = _rewrite(output, leaves)
        placeholders, stable = form
        if stable is None:
            return None
        return substitute([stable], dict(zip(placeholders, leaves, strict=True)))[0], leaves

    def _follow(self, node: Apply) -> None:
        """Pass on to a node's output what is known of its inputs."""
        op = _kind(node)
        if isinstance(op, _SATURATING):
            self.distance[node.outputs[0]] = 0
        elif isinstance(op, _MOVING + _ARITHMETIC):
            nearest = min(self.distance.get(var, _FAR) for var in node.inputs)
            distance = nearest if isinstance(op, _MOVING) else nearest + 1
            if distance <= _REACH:
                self.distance[node.outputs[0]] = distance
        if isinstance(op, _SUMS + _MOVING):
            has_one = isinstance(op, _SUMS) and 1 in map(constant_value, node.inputs)
            if has_one or not self.plus_one.isdisjoint(node.inputs):
                self.plus_one.add(node.outputs[0])
        if isinstance(op, ps.Switch):
            if any(constant_value(branch) == 0 for branch in node.inputs[1:]):
                self.masked.add(node.outputs[0])
        elif isinstance(op, (*_PRODUCTS, ps.Neg, DimShuffle)):
            factors = node.inputs[:1] if isinstance(op, ps.TrueDiv) else node.inputs
            if not self.masked.isdisjoint(factors):
                self.masked.add(node.outputs[0])

    def _is_hazard(self, node: Apply) -> bool:
        """Whether the node undoes or cancels a saturating op, or multiplies a masked value."""
        if not isinstance(node.op, Elemwise):
            return False
        op, output = node.op.scalar_op, node.outputs[0]
        distances = [self.distance[var] for var in node.inputs if var in self.distance]
        if isinstance(op, _UNDOING) and is_stabilised(output):
            return min(distances, default=_FAR) <= 1  # of a determinant, or of a shared sigmoid
        if isinstance(op, _UNDOING):
            return bool(distances) or (isinstance(op, ps.Log) and node.inputs[0] in self.plus_one)
        if not (distances or output in self.masked) or is_stabilised(output):
            return False
        if isinstance(op, _SUMS):
            return min(distances) <= 1 and any(map(constant_value, node.inputs))
        return isinstance(op, _PRODUCTS) and (len(distances) > 1 or output in self.masked)

    def _leaves(self, root: Apply) -> list[Var]:
        """The variables at which the neighbourhood of a hazard ends."""
        limit = 300 if isinstance(_kind(root), _UNDOING) else 40
        leaves, seen, queue = [], set(), list(root.inputs)
        for var in queue:
            if var in seen or _is_literal(var):
                continue
            seen.add(var)
            if len(seen) < limit and self._belongs(var):
                queue.extend(var.owner.inputs)
            else:
                leaves.append(var)
        return leaves

    def _belongs(self, var: Var) -> bool:
        if var.owner is None or var in self.given:
            return False
        if var in self.distance or var in self.masked or var in self.plus_one:
            return True
        op = _kind(var.owner)
        if isinstance(op, (*_PRODUCTS, ps.Pow)):  # rewrites match -x and x**2 in any form
            return any(constant_value(v) or made_by(v, ps.Neg) for v in var.owner.inputs)
        return isinstance(op, (*_SIGNS, DimShuffle))


def without_hazards(inputs: Sequence[Var], outputs: Sequence[Var]) -> list[Var]:
    """Copies of ``outputs`` with each hazard in its stable form.

    This goes before a change of the graph, such as vectorising, that could hide the hazards.
    """
    nodes = list(toposort(outputs, blockers=inputs))
    hazards = Hazards(nodes, set(inputs))
    new: dict[Var, Var] = {}
    for node in nodes:
        if form := hazards.stable_form(node):
            stable, leaves = form
            results = substitute([stable], {leaf: new.get(leaf, leaf) for leaf in leaves})
        else:
            results = with_inputs(node, [new.get(var, var) for var in node.inputs]).outputs
        new.update(zip(node.outputs, results, strict=True))
    return [new.get(var, var) for var in outputs]


def _kind(node: Apply) -> object:
    """The op, without the wrapper that repeats it over elements or matrices."""
    op = node.op
    return op.scalar_op if isinstance(op, Elemwise) else getattr(op, "core_op", op)


def _is_literal(var: Var) -> bool:
    return isinstance(var, Constant) and getattr(var.data, "size", 1) == 1


def _any_length(var: Var) -> pt.TensorType:
    if not isinstance(var.type, pt.TensorType):
        return var.type
    return var.type.clone(shape=[1 if single else None for single in var.broadcastable])


def _structure(output: Var, leaves: Sequence[Var]) -> Hashable:
    """Equal for neighbourhoods that differ only in their leaves."""
    position = {var: n for n, var in enumerate(leaves)}
    parts: list[Hashable] = [_any_length(var) for var in leaves]
    for node in toposort([output], blockers=leaves):
        arguments = [position[var] if var in position else identity(var) for var in node.inputs]
        position[node.outputs[0]] = len(parts)
        parts.append((node.op, *arguments))
    return tuple(parts)


def _rewrite(output: Var, leaves: Sequence[Var]) -> tuple[list[Var], Var | None]:
    placeholders = [_any_length(var)() for var in leaves]
    [plain] = substitute([output], dict(zip(leaves, placeholders, strict=True)))
    [stable] = substitute(stabilised([plain]), {}, _without_determinant)
    return placeholders, None if equal_computations([plain], [stable]) else stable


def _without_determinant(node: Apply) -> list[Var] | None:
    """A rule for a determinant's logarithm or sign. PyTensor 2's own fails on a stack."""
    [output, *_] = node.outputs
    if not made_by(output, ps.Log | ps.Sign):
        return None
    absolute = made_by(output, ps.Log) and made_by(node.inputs[0], ps.Abs)
    argument = determinant = node.inputs[0].owner.inputs[0] if absolute else node.inputs[0]
    while made_by(determinant, DimShuffle):
        determinant = determinant.owner.inputs[0]
    if determinant.owner is None or not isinstance(_kind(determinant.owner), Det):
        return None
    sign, log = Blockwise(SLogDet())(*determinant.owner.inputs)
    if made_by(output, ps.Sign):
        result = sign
    else:
        result = log if absolute else pt.switch(sign < 0, np.nan, log)
    return substitute([argument], {determinant: result})
