"""Reading and rebuilding graphs, always without changing the original."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph import rewrite_graph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

Var: TypeAlias = Variable
Array: TypeAlias = np.ndarray
Positions: TypeAlias = Sequence[int] | Array
Function = Callable[..., Any]  # what an op computes: an array, or a list if it has several outputs
Rule = Callable[[Apply], Sequence[Var] | None]


def made_by(var: Var, kind: type | tuple[type, ...]) -> bool:
    """Whether an op of this kind, or its elementwise version, computes ``var``."""
    if var.owner is None:
        return False
    op = var.owner.op
    return isinstance(op, kind) or (isinstance(op, Elemwise) and isinstance(op.scalar_op, kind))


def constant_value(var: Var) -> float | None:
    """The number, if ``var`` is a single constant one."""
    while made_by(var, DimShuffle):
        var = var.owner.inputs[0]
    if isinstance(var, Constant) and np.size(var.data) == 1:
        return np.asarray(var.data).item()
    return None


def value_ancestors(outputs: Iterable[Var], blockers: Iterable[Var] = ()) -> list[Var]:
    """The variables whose values reach ``outputs``. Giving a shape does not count."""
    stop = set(blockers)
    seen = {}
    stack = list(outputs)[::-1]
    while stack:
        var = stack.pop()
        if var not in seen:
            seen[var] = True
            if var.owner and var not in stop and not made_by(var, Shape | Shape_i):
                stack.extend(var.owner.inputs[::-1])
    return list(seen)


def inputs_of(*outputs: Var) -> set[Var]:
    """The graph inputs, other than constants, whose values reach ``outputs``."""
    return {v for v in value_ancestors(outputs) if not v.owner and not isinstance(v, Constant)}


def dependents(outputs: Iterable[Var], sources: Iterable[Var]) -> set[Var]:
    """``sources``, and every variable on the way to ``outputs`` whose value they reach."""
    reached = set(sources)
    for node in toposort(outputs, blockers=reached.copy()):
        if not isinstance(node.op, Shape | Shape_i) and not reached.isdisjoint(node.inputs):
            reached.update(node.outputs)
    return reached


def with_inputs(node: Apply, inputs: Sequence[Var], copy: bool = False) -> Apply:
    """The node on other inputs. One from the frozen inner graph of an op is always copied."""
    pairs = list(zip(inputs, node.inputs, strict=True))
    if not copy and isinstance(node, Apply) and all(new is old for new, old in pairs):
        return node
    if all(new.type == old.type for new, old in pairs):
        return Apply(node.op, list(inputs), [out.type() for out in node.outputs])
    return node.op.make_node(*inputs)


def substitute(
    outputs: Sequence[Var], replacements: Mapping[Var, Var], rule: Rule | None = None
) -> list[Var]:
    """Copies of ``outputs`` with variables replaced and ``rule`` applied from the inputs up.

    Parts that nothing changes are shared with the original.
    """
    new = dict(replacements)
    for old in toposort(outputs, blockers=replacements):
        inputs = [new.get(var, var) for var in old.inputs]
        node = with_inputs(old, inputs)
        results = (rule and rule(node)) or node.outputs
        for var, result in zip(old.outputs, results, strict=True):
            new.setdefault(var, result)
    return [new.get(var, var) for var in outputs]


def copied(outputs: Sequence[Var]) -> list[Var]:
    """Copies of ``outputs`` over the same inputs, which a rewrite may change in place."""
    return substitute(outputs, {}, lambda node: with_inputs(node, node.inputs, copy=True).outputs)


def rewritten(outputs: Sequence[Var], names: Sequence[str]) -> list[Var]:
    """Copies of ``outputs``, over the same inputs, after some of PyTensor's rewrites."""
    return list(rewrite_graph(copied(outputs), include=tuple(names)))  # type: ignore[arg-type]


def merged(outputs: Sequence[Var]) -> list[Var]:
    """``outputs`` with each computation done once. Earlier outputs keep their nodes."""
    first: dict[Hashable, Apply] = {}

    def reuse(node: Apply) -> Sequence[Var]:
        key = (node.op, *map(identity, node.inputs), *(out.type for out in node.outputs))
        return first.setdefault(key, node).outputs

    for output in outputs:
        known = {out for node in first.values() for out in node.outputs}
        for node in toposort([output], blockers=known):
            reuse(node)
    return substitute(outputs, {}, reuse)


def identity(var: Var) -> Hashable:
    """A key that two inputs of nodes share if one can stand for the other."""
    if isinstance(var, Constant) and isinstance(var.data, np.ndarray | np.generic):
        if var.data.size <= 64:
            return var.type, var.data.shape, var.data.tobytes()
    if isinstance(var, Constant) and isinstance(var.data, slice | None):
        return repr(var.data)
    return var


def simplify(node: Apply) -> Sequence[Var] | None:
    """A rule that removes wrappers, so that the analyses meet fewer kinds of op."""
    op, out = node.op, node.outputs[0]
    if isinstance(op, OpFromGraph) and not isinstance(op, MeasurableOp):
        bound = dict(zip(op.inner_inputs, node.inputs, strict=True))
        return substitute(op.inner_outputs, bound, simplify)
    if made_by(out, ps.Second):  # its first input gives nothing but a shape
        like, value = node.inputs
        shape = [
            1 if out.broadcastable[d] else (like if value.broadcastable[d] else value).shape[d]
            for d in range(out.ndim)
        ]
        return [value if value.broadcastable == out.broadcastable else pt.alloc(value, *shape)]
    if isinstance(op, Blockwise) and isinstance(op.core_op, Alloc):  # a vectorised density has it
        value = node.inputs[0]
        return [value] if value.broadcastable == out.broadcastable else None
    if isinstance(op, SpecifyShape) and out.broadcastable != node.inputs[0].broadcastable:
        return None
    if isinstance(op, CheckParameterValue):
        return None
    if made_by(out, ViewOp | ps.Identity | SpecifyShape | CheckAndRaise):
        return node.inputs[:1]
    return None


def checks_as_switches(node: Apply) -> Sequence[Var] | None:
    """A rule that makes a failed parameter check give ``-inf``, as PyMC's compiler does."""
    if not isinstance(node.op, CheckParameterValue):
        return None
    logp, *conditions = node.inputs
    return [pt.switch(pt.all([pt.as_tensor(test) for test in conditions]), logp, -float("inf"))]
