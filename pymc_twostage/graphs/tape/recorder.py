"""Record elementwise work on traced arrays."""

from collections.abc import Callable, Hashable, Sequence
from math import prod
from typing import Protocol, cast

import numpy as np

from pymc_twostage.graphs.tape import machine
from pymc_twostage.graphs.tape.machine import Instruction, Unsupported
from pymc_twostage.graphs.tape.partials import COMPOSED, FLAT, PARTIALS, SHORTCUTS, SPELT_OUT
from pymc_twostage.graphs.tape.registers import Registers, Step, Stride
from pymc_twostage.graphs.tape.traced import (
    Traced,
    Value,
    broadcast,
    column_axes,
    common_shape,
    compact,
    stacked,
    where,
)
from pymc_twostage.graphs.tape.ufuncs import LONG, UfuncCall, loop_of
from pymc_twostage.graphs.walk import Function

_ARITHMETIC: dict[Hashable, int] = {
    np.add: machine.ADD,
    np.subtract: machine.SUBTRACT,
    np.multiply: machine.MULTIPLY,
    np.divide: machine.DIVIDE,
}
_BUILT_IN: dict[Hashable, int] = {
    **_ARITHMETIC,
    np.less: machine.LESS,
    np.less_equal: machine.LESS_EQUAL,
    np.equal: machine.EQUAL,
    np.where: machine.SELECT,
    machine.times: machine.TIMES,
}


class Backward(Protocol):
    """What a step's pullback may ask of the backward sweep, which ``Adjoints`` carries out."""

    def wants(self, target: Value) -> bool:
        """Whether a value changes smoothly with the parameters."""

    def accumulate(self, target: Traced, adjoint: Value, partial: Value = 1.0) -> None:
        """Add ``adjoint * partial`` to the adjoints of ``target``. All three are broadcast."""

    def accumulate_at(self, target: Traced, numbers: Value, adjoint: Value) -> None:
        """Add ``adjoint`` to those of the registers of ``target`` that have the given numbers."""


# Takes the adjoints of a step's own registers, flat, and passes them on to what the step read.
Pullback = Callable[[Backward, Value], None]


class Recorder:
    """The steps of one tape. The same work on the same registers is recorded only once.

    Its methods take and return values of any shape, but a step's registers are always flat.
    ``requirements`` are the steps that check something, which must run although nothing reads them.
    """

    def __init__(self) -> None:
        self.registers = Registers()
        self.requirements: list[Step] = []
        self._done: dict[Hashable, Traced] = {}

    def close(self) -> None:
        """Break the cycles through this recorder, whose arrays need not wait for the collector."""
        self._done.clear()
        for step in self.registers.steps:
            step.pullback = None

    def input(self, size: int, active: bool) -> Step:
        """A step of ``size`` registers that the caller fills. An ``active`` one gets a gradient."""
        return self.registers.add(size, set(), active)

    def step(self, size: int, reads: Sequence[Traced], pullback: Pullback | None = None) -> Step:
        """A new step, still without instructions. With no ``pullback``, its derivative is zero."""
        sources = set().union(*map(self.writers, reads))
        active = pullback is not None and any(source.active for source in sources)
        step = self.registers.add(size, sources, active)
        step.pullback = pullback
        return step

    def writers(self, value: Traced) -> set[Step]:
        """The steps that write some of the registers of ``value``."""
        return self.registers.writers(value.at, *value.bounds) if value.size else set()

    def result(self, step: Step) -> Traced:
        """The registers that a step writes, as ``[step.size]``."""
        return Traced.consecutive(self, step.start, step.size)

    def held(self, value: Value) -> Traced:
        """A value in registers, even if it is known."""
        if isinstance(value, Traced):
            return value
        value = np.asarray(value)
        start = self.registers.constant(value)
        return Traced.consecutive(self, start, value.size).reshape(value.shape)

    def packed(self, value: Value) -> Traced:
        """A value in consecutive registers."""
        value = self.held(value)
        if value.size <= 1 or (value.stride and value.stride.step == 1):
            return value
        flat, key = value.reshape(-1), value.at.tobytes()
        if key not in self._done:
            step = self.step(
                flat.size, [flat], lambda back, adjoint: back.accumulate(flat, adjoint)
            )
            numbers = self.registers.constant(flat.at)
            gather = Instruction(machine.GATHER, flat.size, step.start, a=numbers, a_step=1)
            step.instructions.append(gather)
            self._done[key] = self.result(step)
        return self._done[key].reshape(value.shape)

    def operand(self, value: Value, shape: tuple[int, ...]) -> Traced:
        """A value that is broadcast to ``shape``, as a stride: flat, or 0-d if it does not vary."""
        value = compact(value)
        if value.ndim == 0:
            return self.held(value)
        value = self.held(broadcast(value, shape))
        return (value if value.stride else self.packed(value)).reshape(-1)

    def apply(self, function: Function, *values: Value) -> Value:
        """An elementwise function of values, of which at least one is traced."""
        if function in COMPOSED:
            return COMPOSED[function](*values)
        shape = common_shape(*values)
        if 0 in shape:
            return np.zeros(shape)
        self.registers.check_room(prod(shape))
        values = tuple(map(compact, values))
        if function in (np.add, np.multiply) and not isinstance(values[0], Traced):
            values = values[::-1]
        result = _shortcut(function, values)
        if result is None:
            result = self._once_each(function, values)
        if result is None:
            result = self._by_columns(function, values, shape)
        if result is None:
            result = self._elementwise(function, values, shape)
        return broadcast(result, shape)

    def _once_each(self, function: Function, values: Sequence[Value]) -> Traced | None:
        """``f(x)[index]`` in place of ``f(x[index])``, unless ``x`` is the longer."""
        arrays = {id(value): value for value in values if value.ndim}
        if len(arrays) != 1:
            return None
        [array] = arrays.values()
        if not isinstance(array, Traced) or array.stride or array.span is None:
            return None
        result = self.apply(function, *(array.span if x is array else x for x in values))
        return result[array.at - array.span.at[0]]

    def _by_columns(
        self, function: Function, values: Sequence[Value], shape: tuple[int, ...]
    ) -> Traced | None:
        """One call for each column of a tall array, unless one call can read it all in place.

        A value that is broadcast along or across the columns then needs no copy.
        """
        count, full = prod(column_axes(shape)), [broadcast(value, shape) for value in values]
        if count == 1 or all(value.stride for value in full if isinstance(value, Traced)):
            return None
        columns = zip(*(value.reshape(-1, count).mT for value in full), strict=True)
        return stacked([self.apply(function, *column) for column in columns]).mT.reshape(shape)

    def _elementwise(
        self, function: Function, values: Sequence[Value], shape: tuple[int, ...]
    ) -> Traced:
        """One instruction over all elements. The same call on the same operands is kept once."""
        if not any(value.ndim for value in values):
            shape = ()
        operands = [self.operand(value, shape) for value in values]
        count = prod(shape)
        strides = tuple(operand.stride for operand in operands)

        def pullback(back: Backward, adjoint: Value) -> None:
            arguments = [
                operand if isinstance(value, Traced) else broadcast(value, shape).reshape(-1)
                for value, operand in zip(values, operands, strict=True)
            ]
            _backpropagate(back, function, self._done[key], arguments, adjoint)

        key = function, count, strides
        if key not in self._done and function in SPELT_OUT:
            self._done[key] = SPELT_OUT[function](*operands).reshape(-1)
            [last] = self.writers(self._done[key])
            last.pullback = pullback
        elif key not in self._done:
            step = self.step(count, operands, None if function in FLAT else pullback)
            step.instructions.append(_instruction(function, count, step.start, strides))
            self._done[key] = self.result(step)
        return self._done[key].reshape(shape)

    def require(self, condition: Traced) -> None:
        """Make the machine stop with a failure unless a scalar is true."""
        step = self.step(0, [condition])
        step.instructions.append(Instruction(machine.REQUIRE, 1, a=condition.at.item()))
        self.requirements.append(step)


def recorder_of(*values: Value) -> Recorder:
    """The recorder of some values, of which at least one must be traced."""
    return cast(Recorder, next(value.recorder for value in values if isinstance(value, Traced)))


def _backpropagate(
    back: Backward, function: Function, result: Traced, arguments: Sequence[Value], adjoint: Value
) -> None:
    for n, argument in enumerate(arguments):
        if not back.wants(argument):
            continue
        if function is np.where:
            sides = [(0.0, 0.0), (adjoint, 0.0), (0.0, adjoint)][n]
            back.accumulate(argument, where(arguments[0], *sides))
        elif function in PARTIALS and (partial := PARTIALS[function][n]):
            back.accumulate(argument, adjoint, partial(result, *arguments))
        else:
            raise Unsupported(f"the gradient of {function.__name__}")


def _shortcut(function: Function, values: Sequence[Value]) -> Traced | None:
    if len(values) != 2 or isinstance(values[1], Traced) or values[1].ndim:
        return None
    formula = SHORTCUTS.get((function, values[1].item()))
    return formula(values[0]) if formula else None


def _instruction(
    function: Function, count: int, out: int, strides: Sequence[Stride]
) -> Instruction | UfuncCall:
    if function in _BUILT_IN and not (function in _ARITHMETIC and count >= LONG):
        fields = [number for stride in strides for number in stride]
        return Instruction(_BUILT_IN[function], count, out, 1, *fields)
    ufunc = cast(np.ufunc, function)
    loop_of(ufunc)
    starts, steps = zip(*strides, Stride(out, 1), strict=True)
    return UfuncCall(ufunc, starts, [count], steps)
