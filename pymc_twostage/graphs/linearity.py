"""Algebra read off a graph: where it is linear in some inputs, or a power of one."""

from collections.abc import Callable, Collection, Mapping, Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_twostage.compat import GATHERS, SCATTERS
from pymc_twostage.graphs.evaluate import evaluate
from pymc_twostage.graphs.walk import Var, dependents, inputs_of, made_by

# Ops that only move or repeat the elements of their first input.
MOVES = (DimShuffle, Alloc, Reshape, SpecifyShape, *GATHERS)


def is_matmul(var: Var) -> bool:
    """Whether a product of matrices, or of stacks of them, computes ``var``."""
    return made_by(var, Dot) or (made_by(var, Blockwise) and isinstance(var.owner.op.core_op, Dot))


def tangents(outputs: Sequence[Var], directions: Mapping[Var, Var]) -> dict[Var, Var]:
    """The linear part of each variable that is affine in the keys of ``directions``.

    A variable is left out if it does not depend on them, or does so in any other way.
    """
    reached, linear = dependents(outputs, directions), dict(directions)
    for node in toposort(outputs, blockers=directions):
        moving = [n for n, var in enumerate(node.inputs) if var in reached]
        out = node.outputs[0]
        if out in reached and all(node.inputs[n] in linear for n in moving):
            added = _added_inputs(node)
            if set(moving) <= set(added) or (
                len(moving) == 1 and moving[0] in _multiplied_inputs(node)
            ):
                inputs = [
                    linear.get(var, _zeros_like(var) if n in added else var)
                    for n, var in enumerate(node.inputs)
                ]
                linear[out] = node.op(*inputs)
    return linear


def linear_sources(var: Var, is_data: Callable[[Var], bool]) -> list[Var]:
    """The last parameters, or functions of them, in which ``var`` is linear."""
    seen, sources, stack = set(), [], [var]
    while stack:
        var = stack.pop()
        if var in seen or is_data(var):
            continue
        seen.add(var)
        moving = [v for v in var.owner.inputs if not is_data(v)] if var.owner else []
        if moving and var in tangents([var], {v: v.type() for v in moving}):
            stack += moving
        else:
            sources.append(var)
    return sources


def _zeros_like(var: Var) -> Var:
    shape = [1 if unit else var.shape[d] for d, unit in enumerate(var.type.broadcastable)]
    return pt.zeros(shape, dtype=var.dtype)


def _added_inputs(node: Apply) -> Collection[int]:
    """Positions of the inputs in which the node is jointly linear."""
    out = node.outputs[0]
    if made_by(out, ps.Add | ps.Sub | MakeVector):
        return range(len(node.inputs))
    if made_by(out, Join):
        return [n for n, var in enumerate(node.inputs) if var.ndim]
    if made_by(out, SCATTERS):
        return (0, 1)
    if made_by(out, ps.Switch):
        return (1, 2)
    widens = made_by(out, ps.Cast) and out.dtype.startswith("float")
    return (0,) if widens or made_by(out, (*MOVES, Sum, ps.Neg)) else ()


def _multiplied_inputs(node: Apply) -> Collection[int]:
    """Positions of the inputs in which the node is linear, one at a time."""
    out = node.outputs[0]
    if made_by(out, ps.Mul) or is_matmul(out):
        return range(len(node.inputs))
    return (0,) if made_by(out, ps.TrueDiv) else ()


def exponent(var: Var, base: Var) -> float | None:
    """``p`` if each element of ``var`` is a multiple of one of positive ``base`` to the ``p``."""
    if var is base:
        return 1.0
    if base not in inputs_of(var):
        return 0.0
    first, *others = found = [exponent(argument, base) for argument in var.owner.inputs]
    powers = [power for power in found if power is not None]
    if first is None or None in others:
        return None
    if made_by(var, ps.Mul):
        return sum(powers)
    if made_by(var, ps.TrueDiv):
        return first - powers[1]
    if made_by(var, ps.Pow) and not inputs_of(var.owner.inputs[1]):
        [power] = evaluate([var.owner.inputs[1]], {})
        return first * power.item() if power.size == 1 else None
    unary = {ps.Sqrt: 0.5, ps.Sqr: 2.0, ps.Reciprocal: -1.0, ps.Sign: 0.0, (ps.Abs, *MOVES): 1.0}
    return next((first * power for kind, power in unary.items() if made_by(var, kind)), None)
