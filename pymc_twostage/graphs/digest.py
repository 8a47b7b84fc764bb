"""Hashes that are equal across processes exactly when the computation is."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import cloudpickle
import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort

from pymc_twostage.graphs.walk import Var


def digest(parts: Iterable[Any]) -> str:
    """A hash of arrays, by dtype, shape and contents, and of anything else by ``repr``."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype.str}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).data)
        else:
            state.update(f"{part!r};".encode())
    return state.hexdigest()[:32]


def graph_digest(inputs: Sequence[Var], outputs: Sequence[Var]) -> str:
    """A hash of what ``outputs`` compute from ``inputs``, whatever their names."""
    known = {var: f"{position}:{var.type}" for position, var in enumerate(inputs)}

    def name(var: Var) -> str:
        if var not in known:
            known[var] = digest([str(var.type), var.data if isinstance(var, Constant) else None])
        return known[var]

    for node in toposort(outputs, blockers=inputs):
        call = digest([_describe(node.op), *map(name, node.inputs)])
        known.update({var: f"{call}.{n}:{var.type}" for n, var in enumerate(node.outputs)})
    return digest([*map(name, inputs), *map(name, outputs)])


def _describe(op: Any) -> str:
    if not isinstance(op, Op):
        return repr(op)
    kind = type(op)
    parts: list[Any] = [kind.__module__, kind.__qualname__]
    if kind.__module__.partition(".")[0] not in ("pytensor", "pymc", "pymc_twostage"):
        parts.append(cloudpickle.dumps(op))
    if hasattr(op, "inner_outputs"):
        parts += [graph_digest(op.inner_inputs, op.inner_outputs), getattr(op, "info", None)]
    parts += [_describe(getattr(op, name)) for name in getattr(op, "__props__", None) or ()]
    return digest(parts)
