"""Sums, running totals and indexing by values that change."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from math import prod

import numpy as np

from pymc_twostage.graphs.tape import machine
from pymc_twostage.graphs.tape.machine import Instruction
from pymc_twostage.graphs.tape.recorder import Backward, recorder_of
from pymc_twostage.graphs.tape.registers import steps_of
from pymc_twostage.graphs.tape.traced import Traced, Value, column_axes, moved, stacked, where
from pymc_twostage.graphs.walk import Array

Axes = int | Sequence[int] | None
Binary = Callable[[Value, Value], Value]


def _as_rows(x: Traced, axes: Axes) -> tuple[Traced, list[int]]:
    """A matrix with one row for each element of a reduction, and the shape of that reduction."""
    whole = axes is None or x.ndim == 0
    reduced = range(x.ndim) if whole else [int(d) % x.ndim for d in np.ravel(np.array(axes))]
    kept = [d for d in range(x.ndim) if d not in reduced]
    shape = [x.shape[d] for d in kept]
    width = prod(x.shape[d] for d in reduced)
    return x.transpose([*kept, *reduced]).reshape(prod(shape), width), shape


def total(x: Value, axes: Axes = None) -> Value:
    """The sum over some axes, read in place if the elements are evenly spaced."""
    if not isinstance(x, Traced):
        return np.sum(x, tuple(axes) if isinstance(axes, Sequence) else axes)
    rows, shape = _as_rows(x, axes)
    count, width = rows.shape
    if rows.size == 0:
        return np.zeros(shape)
    if width == 1:
        return rows.reshape(shape)
    if column_axes(rows.shape):
        return reduce(operator.add, rows.mT.reshape(width, *shape))
    if count == 1 and not x.stride and (columns := prod(column_axes(x.shape))) > 1:
        return total(stacked([total(own) for own in x.reshape(-1, columns).mT])).reshape(shape)
    recorder, steps = recorder_of(x), steps_of(rows.at)
    if steps is None:
        rows, steps = recorder.packed(rows), (width, 1)
    step = recorder.step(
        count, [rows], lambda back, adjoint: back.accumulate(rows, adjoint[:, None])
    )
    between, within = steps
    add_up = Instruction(machine.SUM, count, step.start, a=rows.at.item(0), a_step=between)
    step.instructions.append(add_up._replace(rows=width, columns=within))
    return recorder.result(step).reshape(shape)


def every(conditions: Value, axes: Axes = None) -> Value:
    """Whether all of some zeros and ones are ones."""
    if isinstance(conditions, Traced) and axes is None:
        conditions = Traced(conditions.recorder, np.unique(conditions.at))
    count = total(conditions, axes)
    return (
        count if np.size(count) in (0, conditions.size) else count == conditions.size / count.size
    )


def folded(function: Binary, x: Traced, axes: Axes) -> Value:
    """A reduction over ``axes`` by an associative function, which halves each row in turn."""
    rows, shape = _as_rows(x, axes)
    columns = rows.mT
    if column_axes(rows.shape):
        return reduce(function, columns.reshape(-1, *shape))
    while columns.shape[0] > 1:
        half = columns.shape[0] // 2
        columns = _joined(function(columns[:half], columns[half : 2 * half]), columns[2 * half :])
    return columns.reshape(shape)


def running(function: Binary, x: Traced, axis: int) -> Value:
    """A cumulative sum or product, in rounds that each double the reach of an element."""
    x = moved(lambda at: np.moveaxis(at, axis, 0), x)
    reach = 1
    while reach < x.shape[0]:
        x = _joined(x[:reach], function(x[:-reach], x[reach:]))
        reach *= 2
    return moved(lambda at: np.moveaxis(at, 0, axis), x)


def _joined(*parts: Value) -> Value:
    return moved(lambda *arrays: np.concatenate(arrays), *parts)


def added_at(x: Value, positions: Array, terms: Value) -> Traced:
    """``x`` with ``terms`` added at flat positions, which may repeat."""
    recorder = recorder_of(x, terms)
    start = recorder.operand(x, x.shape)
    terms = recorder.operand(terms, positions.shape)
    one, places = recorder.held(1.0).stride, recorder.packed(positions).stride

    def pullback(back: Backward, adjoint: Value) -> None:
        back.accumulate(start, adjoint)
        back.accumulate(terms, adjoint[positions.ravel()])

    step = recorder.step(x.size, [start, terms], pullback)
    step.instructions += [
        Instruction(machine.MULTIPLY, x.size, step.start, 1, *start.stride, *one),
        Instruction(machine.SCATTER, positions.size, step.start, 1, *terms.stride, *places),
    ]
    return recorder.result(step).reshape(x.shape)


def picked(x: Value, indices: Sequence[Value]) -> Value:
    """``x[*indices]`` for integer arrays that are traced. One out of bounds is a failure.

    The result has the shape that the indices broadcast to, and then the other axes of ``x``.
    """
    recorder = recorder_of(*indices)
    rest = x.shape[len(indices) :]
    position: Value = 0.0
    for index, length in zip(indices, x.shape, strict=False):
        index = recorder.held(index)
        inside = every((index >= -length) * (index < length))
        if index.size:
            recorder.require(inside)
        position = position * length + where(index < 0, index + length, index)
    if position.size * x.size == 0:
        return np.zeros((*position.shape, *rest))
    source = recorder.packed(x)
    offsets = source.at.item(0) + np.arange(prod(rest))
    numbers = recorder.packed(position.reshape(-1, 1) * prod(rest) + offsets).reshape(-1)
    step = recorder.step(
        numbers.size,
        [source, numbers],
        lambda back, adjoint: back.accumulate_at(source, numbers, adjoint),
    )
    gather = Instruction(machine.GATHER, numbers.size, step.start, a=numbers.at.item(0), a_step=1)
    step.instructions.append(gather)
    return recorder.result(step).reshape((*position.shape, *rest))
