"""Follow the rows of streamed columns through a graph. This is the proof that rows are apart.

With ``data=``, a graph is only ever given one group's rows. It then computes what the model says
if each row's value depends on that row alone: not on other rows, their order or their number.
By induction over the ops, each variable is shown to be one of these:

===========  ===================================================================================
None         the same whatever the columns hold, and however long they are
``RowAxis``  an array whose slice ``i`` along one axis depends on row ``i`` alone
``Sizes``    a shape, or part of one, that holds the number of rows; it may only size an array
``Across``   anything else. An op without a rule gives this, which is safe
===========  ===================================================================================

Nothing is concluded from the values in the columns, which are placeholders.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor import basic
from pytensor.tensor.elemwise import CAReduce, DimShuffle
from pytensor.tensor.extra_ops import CumOp, SearchsortedOp
from pytensor.tensor.math import Argmax, Dot, Prod
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.sort import ArgSortOp, SortOp

from pymc_twostage.compat import GATHERS, SCATTERS, indices
from pymc_twostage.graphs.walk import Array, Var, made_by, simplify, substitute
from pymc_twostage.rewrite.joint import Environment
from pymc_twostage.rewrite.proof.axes import Indexing, Labels, along, links

COUNT = 2**31 - 1  # stands for the number of rows in a shape; a prime, so no other sizes give it
MOVES = (*GATHERS, DimShuffle, SpecifyShape, basic.MakeVector, basic.Join)
CASTS = (ps.Cast, basic.ScalarFromTensor, basic.TensorFromScalar)
OPERATIONS: dict[type | tuple[type, ...], str] = {
    CumOp: "a cumulative sum or product (cumsum, cumprod)",
    (SortOp, ArgSortOp, Argmax): "a ranking (sort, argsort, argmax)",
    Dot: "a matrix product (dot)",
    basic.Join: "a concatenation or a shift",
    basic.Nonzero: "a selection by a mask",
    Reshape: "a reshape",
    Scan: "a scan",
    GATHERS: "an index or a slice",
    SCATTERS: "an assignment by index",
}


@dataclass(frozen=True)
class RowAxis:
    """The kind of an array whose slice ``i`` along ``dim`` depends on row ``i`` alone.

    With ``numbers`` it holds 0, 1, 2, ..., which are fit only to index the rows.
    """

    dim: int
    numbers: bool = False


@dataclass(frozen=True, eq=False)
class Sizes:
    """The kind of a shape: its ``value``, with ``COUNT`` wherever it is the number of rows."""

    value: Array


@dataclass(frozen=True)
class Across:
    """The kind of an array in which rows may have met, at the expression ``culprit``.

    ``reason`` is a clause for the user, with ``{}`` for the Data behind that expression.
    """

    reason: str
    culprit: Var


Kind = RowAxis | Sizes | Across | None


class RowProof:
    """The kinds of expressions, given the ``columns`` and the scalars that are their ``lengths``.

    ``env`` gives the shapes and the integers that do not depend on the rows.
    """

    def __init__(
        self, env: Environment, columns: Iterable[Var], lengths: Iterable[Var] = ()
    ) -> None:
        self.env = env
        self._kinds: dict[Var, Kind] = dict.fromkeys(columns, RowAxis(0))
        self._kinds |= dict.fromkeys(lengths, Sizes(np.array(COUNT)))

    def kind(self, var: Var) -> Kind:
        """How an expression depends on the rows; None if it does not."""
        for node in toposort([var], blockers=self._kinds):
            self._kinds.update(zip(node.outputs, self._apply(node), strict=True))
        return self._kinds.get(var)

    def as_value(self, var: Var) -> RowAxis | Across | None:
        """The kind of a variable that is computed with, and not just used as a shape or index."""
        kind = self.kind(var)
        if isinstance(kind, Sizes):
            return Across("uses the number of rows of {} (shape, size or mean) as a number", var)
        if isinstance(kind, RowAxis) and kind.numbers:
            return Across("uses the position of each row of {} (arange) as a number", var)
        return kind

    def _apply(self, node: Apply) -> Sequence[Kind]:
        """The kinds of a node's outputs, once those of its inputs are known."""
        # A parameter check tests all rows at once, but only passes its first input on.
        is_check = isinstance(node.op, CheckParameterValue)
        kinds = [self._kinds.get(var) for var in (node.inputs[:1] if is_check else node.inputs)]
        if isinstance(node.op, Scan) and self._is_count(node.inputs[0]):
            return self._scan(node)  # its buffers are computed from that count, which is no news
        earlier = next((kind for kind in kinds if isinstance(kind, Across)), None)
        if earlier or not any(kinds):
            return [earlier] * len(node.outputs)
        if is_check:
            return kinds
        if isinstance(node.op, Scan):
            return self._scan(node)
        if isinstance(node.op, Shape | Shape_i):
            return [self._shape(node)]
        if isinstance(node.op, basic.Alloc | basic.AllocEmpty):
            return [self._alloc(node)]
        if isinstance(node.op, basic.ARange):
            return [self._arange(node)]
        if isinstance(node.op, Reshape) and isinstance(kinds[0], RowAxis):
            return [self._reshape(node, kinds[0])]
        if not any(isinstance(kind, RowAxis) for kind in kinds):
            return [self._of_sizes(node)] * len(node.outputs)
        if isinstance(node.op, GATHERS + SCATTERS):
            return [self._indexed(node)]
        return [self._linked(node)] * len(node.outputs)

    def _sizes(self, var: Var) -> Array:
        """The value of a shape, or of one of its entries."""
        kind = self.kind(var)
        if isinstance(kind, Sizes):
            return kind.value
        return np.asarray(self.env.value(var))

    def _is_count(self, var: Any) -> bool:
        kind = self._kinds.get(var)
        return isinstance(kind, Sizes) and bool((kind.value == COUNT).all())

    def _shape(self, node: Apply) -> Kind:
        [array] = node.inputs
        kind, shape = self.kind(array), np.array(self.env.shape(array), dtype=np.int64)
        if isinstance(kind, RowAxis):
            shape[kind.dim] = COUNT
        value = shape[node.op.i] if isinstance(node.op, Shape_i) else shape
        return Sizes(np.asarray(value)) if (value == COUNT).any() else None

    def _of_sizes(self, node: Apply) -> Kind:
        """Sizes may be moved about, multiplied by one, and broadcast with themselves."""
        out = node.outputs[0]
        counted = [var for var in node.inputs if self.kind(var)]
        is_choice = made_by(out, ps.Maximum | ps.Minimum) and all(map(self._is_count, node.inputs))
        is_index = made_by(out, GATHERS) and counted != node.inputs[:1]
        keeps = made_by(out, (*MOVES, *CASTS, ps.Mul, Prod)) and not is_index
        if (keeps or is_choice) and out.dtype in ("int64", "int32") and self.env.is_data(out):
            [value] = self.env.at([out], {var: self._sizes(var) for var in counted})
            multiples = (value % COUNT == 0) & (value != 0)
            if not multiples.any():
                return None
            if (value[multiples] == COUNT).all():
                return Sizes(np.asarray(value))
        return self.as_value(counted[0])

    def _alloc(self, node: Apply) -> Kind:
        """Broadcasting to the number of rows gives each row the same value."""
        out = node.outputs[0]
        split = len(node.inputs) - out.ndim
        values, sizes = node.inputs[:split], node.inputs[split:]
        labels: Labels = list(range(out.ndim))
        if any(isinstance(self.kind(size), RowAxis) for size in sizes):
            return _through(node)
        counted = [d for d, size in enumerate(sizes) if self._is_count(size)]
        return self._aligned(node, [(v, along(v, labels)) for v in values], labels, counted)

    def _arange(self, node: Apply) -> Kind:
        start, stop, step = node.inputs
        if self._is_count(stop) and (self._sizes(start), self._sizes(step)) == (0, 1):
            return RowAxis(0, numbers=True)
        return Across("uses the position of each row of {} (arange) as a number", node.outputs[0])

    def _reshape(self, node: Apply, rows: RowAxis) -> Kind:
        """The rows survive if as many elements come before and after their axis as did."""
        old, new = list(self.env.shape(node.inputs[0])), self._sizes(node.inputs[1]).tolist()
        old[rows.dim] = COUNT
        if -1 in new:
            new[new.index(-1)] = prod(old) // -prod(new)
        if COUNT in new and prod(new) == prod(old):
            dim = new.index(COUNT)
            if prod(new[:dim]) == prod(old[: rows.dim]):
                return RowAxis(dim, rows.numbers)
        return _through(node)

    def _linked(self, node: Apply) -> Kind:
        """An op for which ``links`` says which axes run alongside which."""
        first = self.kind(node.inputs[0])
        if isinstance(node.op, SpecifyShape):
            return first
        if isinstance(node.op, SearchsortedOp):
            result: Labels = list(range(node.outputs[0].ndim))
            inputs = {1: along(node.inputs[1], result)}
        else:
            inputs, result = links(node.op, node, self.env)
        if isinstance(first, RowAxis) and first.numbers and isinstance(node.op, DimShuffle):
            label = inputs[0][first.dim]
            if label is not None and label in result:
                return RowAxis(result.index(label), numbers=True)
        operands = [(v, inputs.get(n, [None] * _ndim(v))) for n, v in enumerate(node.inputs)]
        return self._aligned(node, operands, result)

    def _aligned(
        self,
        node: Apply,
        operands: Sequence[tuple[Var, Labels]],
        result: Labels,
        found: Iterable[Hashable] = (),
    ) -> Kind:
        """All operands' rows must have one label, which the result has and nothing else does.

        ``found`` are labels that are already known to be the rows'.
        """
        labels = set(found)
        for var, own in operands:
            kind = self.as_value(var)
            if isinstance(kind, Across):
                return kind
            if kind:
                labels.add(own[kind.dim])
        if len(labels) > 1:
            return Across("sets each row of {} against other rows", node.outputs[0])
        [label] = labels
        if label is None or label not in result:
            return _through(node)
        for var, own in operands:
            if label in own and not self.kind(var):
                return Across("uses row data that data= cannot replace ({})", var)
        return RowAxis(result.index(label))

    def _indexed(self, node: Apply) -> Kind:
        """Rows may look up a table. Their own axis must be taken whole, and in its order."""
        source, kind = node.inputs[0], self.as_value(node.inputs[0])
        if isinstance(kind, Across):
            return kind
        entries = indices(node)
        if any(self.kind(entry) for entry in entries if getattr(entry, "dtype", None) == "bool"):
            return Across("selects rows by a mask made of {}", node.outputs[0])
        how = Indexing.of(node, self.env)
        picked = {dim: how.entries[n] for dim, n in how.picks.items()}
        arrays = {d: (v, along(v, how.arrays)) for d, v in picked.items() if hasattr(v, "type")}
        labels = list(how.source)
        counted = [var for var in node.inputs[1:] if isinstance(self.kind(var), Sizes)]
        if kind and kind.dim in arrays:
            index, own = arrays[kind.dim]
            if isinstance(numbers := self.kind(index), RowAxis) and numbers.numbers:
                labels[kind.dim] = own[numbers.dim]
                del arrays[kind.dim]
        if kind and len(counted) == 1 and entries[kind.dim :] == [slice(None, counted[0])]:
            return kind if isinstance(node.op, GATHERS) else _through(node)  # as a scan writes it
        if counted and not kind:
            return self.as_value(counted[0])
        operands = [(source, labels), *arrays.values()]
        if isinstance(node.op, SCATTERS):
            operands.append((node.inputs[1], along(node.inputs[1], how.result)))
        scalars = [v for v in node.inputs[1:] if not _ndim(v) and self.kind(v)]
        if scalars or (kind and labels[kind.dim] is None):
            return _through(node)
        found = self._aligned(node, operands, how.result)
        if isinstance(node.op, GATHERS) or not isinstance(found, RowAxis):
            return found
        return kind or _through(node)

    def _scan(self, node: Apply) -> Sequence[Kind]:
        """A scan may step through the rows without a state, or through time for all rows."""
        op, info = node.op, node.op.info
        steps, *outer = node.inputs
        refused = [_through(node)] * len(node.outputs)
        lags = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
        if len(lags) + info.n_nit_sot != len(op.inner_outputs):
            return refused
        stepped = outer[: info.n_seqs]
        stepped += [b for taps, b in zip(lags, outer[info.n_seqs :], strict=False) for _ in taps]
        fixed = outer[len(outer) - info.n_non_seqs :]
        kinds = [self.as_value(var) for var in stepped]
        if self._is_count(steps):
            is_map = not lags and all(kind == RowAxis(0) for kind in kinds)
            return (
                [RowAxis(0)] * len(refused)
                if is_map and not any(map(self.kind, fixed))
                else refused
            )
        if self.kind(steps) or any(kind and kind == RowAxis(0) for kind in kinds):
            return refused
        now = [var[0] for var in stepped]
        bound = dict(zip(op.inner_inputs, [*now, *fixed], strict=True))
        results = [self.as_value(var) for var in substitute(op.inner_outputs, bound, simplify)]
        traces = [RowAxis(kind.dim + 1) if isinstance(kind, RowAxis) else kind for kind in results]
        if failure := next((kind for kind in traces if isinstance(kind, Across)), None):
            return [failure] * len(traces)
        # The step must hand each state on as it got it.
        buffers = [self.kind(var) for var in outer[info.n_seqs :][: len(lags)]]
        return traces if traces[: len(lags)] == buffers else refused


def _ndim(var: Var) -> int:
    return getattr(var.type, "ndim", 0)


def _through(node: Apply) -> Across:
    """The objection to an op that takes several rows at once."""
    op = getattr(node.op, "core_op", node.op)
    name = type(op).__name__
    if isinstance(op, CAReduce):
        name = "max or min" if name == "Max" else name.lower().replace("sum", "sum or mean")
        return Across(f"summarises {{}} over rows ({name})", node.outputs[0])
    for kind, words in OPERATIONS.items():
        if isinstance(op, kind):
            return Across(f"passes {{}} through {words} over rows", node.outputs[0])
    return Across(f"passes {{}} through {name}, which may mix the rows", node.outputs[0])
