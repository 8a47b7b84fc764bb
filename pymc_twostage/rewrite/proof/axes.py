"""Which axes of an op's inputs run alongside which axes of its output.

Axes get labels as in an einsum. Where an input axis and an output axis share a label, slice
``i`` of the output is computed from slice ``i`` of that input alone. An axis labelled None is
mixed, summed or broadcast. An op that is not listed here mixes everything, which is safe.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import singledispatch
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import special
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Argmax, Dot
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.sort import ArgSortOp, SortOp

from pymc_twostage.compat import axis_argument, indices
from pymc_twostage.graphs.walk import Var
from pymc_twostage.rewrite.joint import Environment

Labels = list[Hashable]
Links = tuple[dict[int, Labels], Labels]  # by input position, and for the output


def along(var: Var, labels: Sequence[Hashable]) -> Labels:
    """The labels of the axes of ``var``, where it broadcasts against axes with these labels.

    They are the last ``var.ndim``, with None for an axis of length 1.
    """
    last = list(labels)[len(labels) - var.ndim :]
    return [None if unit else label for unit, label in zip(var.broadcastable, last, strict=True)]


@singledispatch
def links(op: Op, node: Apply, env: Environment) -> Links:
    """The axis labels of the node's inputs, by position, and those of its outputs."""
    return {}, [None] * getattr(node.outputs[0].type, "ndim", 0)


@links.register(Elemwise)
def _elementwise(op: Op, node: Apply, env: Environment) -> Links:
    labels: Labels = list(range(node.outputs[0].ndim))
    return {n: along(var, labels) for n, var in enumerate(node.inputs)}, labels


@links.register(Alloc | SpecifyShape | CheckParameterValue)
def _first_input(op: Op, node: Apply, env: Environment) -> Links:
    labels: Labels = list(range(node.outputs[0].ndim))
    return {0: along(node.inputs[0], labels)}, labels


@links.register(DimShuffle)
def _dimshuffle(op: Op, node: Apply, env: Environment) -> Links:
    return {0: list(range(op.input_ndim))}, [None if d == "x" else d for d in op.new_order]


def _untouched(ndim: int, axis: int | Sequence[int] | None) -> Labels:
    touched = range(ndim) if axis is None else np.atleast_1d(axis) % max(ndim, 1)
    return [None if d in touched else d for d in range(ndim)]


@links.register(CAReduce | Argmax)
def _reduction(op: Op, node: Apply, env: Environment) -> Links:
    labels = _untouched(node.inputs[0].ndim, op.axis)
    return {0: labels}, [label for label in labels if label is not None]


@links.register(special.Softmax | special.LogSoftmax | CumOp | SortOp | ArgSortOp)
@links.register(Join | Split | Repeat)
def _along_one_axis(op: Op, node: Apply, env: Environment) -> Links:
    axis, positions = axis_argument(node)
    labels = _untouched(node.outputs[0].ndim, axis)
    return dict.fromkeys(positions[:1] if isinstance(op, Repeat) else positions, labels), labels


@links.register(ExtractDiag)
def _diagonal(op: Op, node: Apply, env: Environment) -> Links:
    labels = _untouched(node.inputs[0].ndim, [op.axis1, op.axis2])
    return {0: labels}, [*(label for label in labels if label is not None), None]


@links.register(Dot)
def _dot(op: Op, node: Apply, env: Environment) -> Links:
    return {0: ["row", None], 1: [None, "column"]}, ["row", "column"]


@links.register(Blockwise)
def _blockwise(op: Op, node: Apply, env: Environment) -> Links:
    batch: Labels = list(range(op.batch_ndim(node)))
    if isinstance(op.core_op, Dot):
        cores, result = _dot(op, node, env)
    else:
        cores = {n: [None] * len(core) for n, core in enumerate(op.inputs_sig)}
        result = [None] * len(op.outputs_sig[0])
    return {n: along(v, batch + cores[n]) for n, v in enumerate(node.inputs)}, batch + result


@links.register(Reshape)
def _reshape(op: Op, node: Apply, env: Environment) -> Links:
    def labels(var: Var) -> Labels:  # an axis survives if its length and what precedes it do
        shape = env.shape(var)
        return along(var, [(prod(shape[:d]), length) for d, length in enumerate(shape)])

    return {0: labels(node.inputs[0])}, labels(node.outputs[0])


@dataclass(frozen=True)
class Indexing:
    """How an indexing op relates the axes of its source to those of its result.

    The op computes ``source[entries]`` by NumPy's rules, and ``picks`` maps source axes to their
    entries. ``source`` labels each axis of the indexed array, and ``result`` each of the result.
    """

    entries: list[Any]
    picks: dict[int, int]
    source: Labels
    result: Labels
    arrays: Labels  # of the axes that the index arrays broadcast to

    @classmethod
    def of(cls, node: Apply, env: Environment) -> "Indexing":
        """What an indexing node does to each axis, by NumPy's rules.

        Index arrays that stand together keep their place in the result; others go first.
        """
        entries = [part for entry in indices(node) for part in _plain(entry, env)]
        used = sum(entry is not None for entry in entries)
        entries += [slice(None)] * (node.inputs[0].ndim - used)
        picked = [n for n, e in enumerate(entries) if e is not None and not isinstance(e, slice)]
        depth = max((getattr(entries[n], "ndim", 0) for n in picked), default=0)
        arrays: Labels = [("index", d) for d in range(depth)]
        together = picked and picked[-1] - picked[0] == len(picked) - 1
        picks: dict[int, int] = {}
        source: Labels = []
        result: Labels = [] if together else list(arrays)
        for n, entry in enumerate(entries):
            label = len(source) if isinstance(entry, slice) and entry == slice(None) else None
            if n in picked:
                picks[len(source)] = n
                result += arrays if together and n == picked[0] else []
            else:
                result.append(label)
            source += [] if entry is None else [label]
        return cls(entries, picks, source, result, arrays)


def _plain(entry: Any, env: Environment) -> list[Any]:
    """An index entry with fixed scalars as integers, and a mask as positions."""
    if isinstance(entry, slice):
        return [slice(*(_plain(part, env)[0] for part in (entry.start, entry.stop, entry.step)))]
    if entry is None or isinstance(entry, int | np.integer):
        return [entry]
    if entry.type.ndim == 0 and env.is_data(entry):
        return [int(env.value(entry))]
    entry = pt.as_tensor(entry)
    return list(entry.nonzero()) if entry.dtype == "bool" else [entry]
