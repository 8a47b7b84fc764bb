"""Record elementwise work on traced arrays, and then the work of its gradient.

The gradient is no more than further instructions. Each register has an adjoint at a fixed
distance, and each step in turn, from the last to the first, adds to the adjoints of what it read.
"""

from collections.abc import Callable, Hashable, Sequence
from math import prod
from typing import Any

import numpy as np

from pymc_twostage.graphs.tape import machine
from pymc_twostage.graphs.tape.loops import Call, loop_of
from pymc_twostage.graphs.tape.machine import Instruction
from pymc_twostage.graphs.tape.registers import Registers, Run, Step, as_run
from pymc_twostage.graphs.tape.slopes import FLAT, SHORTCUTS, SLOPES, SPELT
from pymc_twostage.graphs.tape.traced import Traced, Unsupported, Value, broadcast
from pymc_twostage.graphs.walk import Array

_ARITHMETIC = {
    np.add: machine.ADD,
    np.subtract: machine.SUBTRACT,
    np.multiply: machine.MULTIPLY,
    np.divide: machine.DIVIDE,
}
_BUILT_IN: dict[Any, int] = _ARITHMETIC | {
    np.less: machine.LESS,
    np.less_equal: machine.LESS_EQUAL,
    np.equal: machine.EQUAL,
    np.where: machine.SELECT,
}
_LONG = 48  # from this many elements, NumPy's vector loops repay the call


class Recorder:
    """The steps of one tape. The same work on the same registers is recorded only once."""

    def __init__(self) -> None:
        self.registers = Registers()
        self.requirements: list[Step] = []
        self._done: dict[Hashable, Step] = {}
        self._to_adjoint = 0
        self._pulls: list[Step] = []
        self._reached: set[Step] = set()

    def input(self, size: int, active: bool) -> Step:
        return self.registers.add(size, set(), active)

    def step(
        self, size: int, reads: Sequence[Traced], pullback: Callable[[Traced], None] | None = None
    ) -> Step:
        """A new step, still without instructions. With no ``pullback``, its slope is zero."""
        sources = set().union(*(self.registers.writers(value.at) for value in reads))
        active = pullback is not None and any(source.active for source in sources)
        step = self.registers.add(size, sources, active)
        step.pullback = pullback
        return step

    def result(self, step: Step) -> Traced:
        return Traced(self, np.arange(step.start, step.start + step.size))

    def is_active(self, value: Value) -> bool:
        writers = self.registers.writers(value.at) if isinstance(value, Traced) else ()
        return any(step.active for step in writers)

    def held(self, value: Value) -> Traced:
        """A value in registers, even if it is known."""
        if isinstance(value, Traced):
            return value
        value = np.asarray(value)
        start = self.registers.constant(value)
        return Traced(self, np.arange(start, start + value.size).reshape(value.shape))

    def packed(self, value: Value) -> Traced:
        """A value that is not empty, in consecutive registers."""
        value = self.held(value)
        run = as_run(value.at)
        if run and (run.step == 1 or value.size == 1):
            return value
        key = value.at.tobytes()
        if key not in self._done:
            flat = value.reshape(-1)
            step = self._done[key] = self.step(flat.size, [flat], lambda g: self.pull(flat, g))
            numbers = self.registers.constant(flat.at)
            gather = Instruction(machine.GATHER, flat.size, step.start, a=numbers, a_step=1)
            step.instructions.append(gather)
        return self.result(self._done[key]).reshape(value.shape)

    def operand(self, value: Value, shape: tuple[int, ...]) -> tuple[Traced, Run]:
        """A value, broadcast to ``shape``, as a run. One that is the same throughout is 0-d."""
        if not isinstance(value, Traced):
            value = _compact(value)
        if value.size > 1 and value.shape != shape:
            value = broadcast(value, shape)
        value = self.held(value)
        run = as_run(value.at)
        if run is None:
            value = self.packed(value)
            run = Run(value.at.item(0), 1)
        return (value.reshape(-1) if run.step else Traced(self, run.start)), run

    def apply(self, function: Any, *values: Value) -> Value:
        """An elementwise function of values, of which at least one is traced."""
        if function in SPELT:
            return SPELT[function](*values)
        shapes = {getattr(value, "shape", ()) for value in values}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        if 0 in shape:
            return np.zeros(shape)
        self.registers.check_room(prod(shape))
        values = tuple(v if isinstance(v, Traced) else _compact(v) for v in values)
        if function in (np.add, np.multiply) and not isinstance(values[0], Traced):
            values = values[::-1]
        result = _shortcut(function, values)
        if result is None:
            result = self._once_each(function, values)
        if result is None:
            result = self._elementwise(function, values, shape)
        return result if result.shape == shape else broadcast(result, shape)

    def _once_each(self, function: Any, values: Sequence[Value]) -> Traced | None:
        """``f(x)[index]`` in place of ``f(x[index])``, where ``x`` is much the shorter."""
        arrays = [value for value in values if value.size > 1]
        if len(arrays) != 1 or not isinstance(arrays[0], Traced) or arrays[0].size < _LONG:
            return None
        [repeated] = arrays
        low, high = repeated.at.min(), repeated.at.max()
        if high - low >= repeated.size // 2:
            return None
        short = Traced(self, np.arange(low, high + 1))
        arguments = [short if value is repeated else value.reshape(()) for value in values]
        return self.apply(function, *arguments)[repeated.at - low]

    def _elementwise(self, function: Any, values: Sequence[Value], shape: Any) -> Traced:
        operands, runs = zip(*(self.operand(value, shape) for value in values), strict=True)
        if not any(run.step for run in runs):
            shape = ()
        count = prod(shape)

        def pullback(adjoint: Traced) -> None:
            arguments = [
                held if isinstance(value, Traced) else _flat(value, shape)
                for value, held in zip(values, operands, strict=True)
            ]
            slopes = SLOPES.get(function, [None] * len(operands))
            for operand, slope in zip(operands, slopes, strict=True):
                if self.is_active(operand):
                    if slope is None:
                        raise Unsupported(f"the gradient of {function.__name__}")
                    self.pull(operand, adjoint, slope(result, *arguments))

        key = function, count, runs
        if key not in self._done:
            step = self.step(count, operands, None if function in FLAT else pullback)
            step.instructions.append(_instruction(function, count, step.start, runs))
            self._done[key] = step
        result = self.result(self._done[key])
        return result.reshape(shape)

    def require(self, condition: Traced) -> None:
        """Make the machine stop with a failure unless a scalar is true."""
        step = self.step(0, [condition])
        step.instructions.append(Instruction(machine.REQUIRE, 1, a=condition.at.item()))
        self.requirements.append(step)

    def pull(self, target: Traced, adjoint: Value, slope: Value = 1.0) -> None:
        """Add ``adjoint * slope`` to the adjoints of ``target``. All three are broadcast."""
        if not isinstance(slope, Traced) and not np.any(slope):
            return
        shape = np.broadcast_shapes(target.shape, np.shape(adjoint), np.shape(slope))
        if target.shape != shape:
            target = broadcast(target, shape)
        run = as_run(target.at)
        if run is None:
            self.pull_at(target, target.at, adjoint, slope)
            return
        (adjoint, a), (slope, b) = self.operand(adjoint, shape), self.operand(slope, shape)
        code = machine.PULL if run.step else machine.PULL_SUM
        out = Run(run.start + self._to_adjoint, run.step)
        self._pulled(target, [adjoint, slope], Instruction(code, prod(shape), *out, *a, *b))

    def pull_at(self, target: Traced, numbers: Value, adjoint: Value, slope: Value = 1.0) -> None:
        """As ``pull``, for those registers of ``target`` that have the given numbers."""
        pairs = [self.operand(value, numbers.shape) for value in (adjoint, slope, numbers)]
        reads, (a, b, c) = zip(*pairs, strict=True)
        scatter = Instruction(machine.SCATTER, numbers.size, self._to_adjoint, 1, *a, *b, *c)
        self._pulled(target, reads, scatter)

    def _pulled(self, target: Traced, reads: Sequence[Traced], instruction: Instruction) -> None:
        step = self.step(0, reads)
        step.instructions.append(instruction)
        self._pulls.append(step)
        self._reached |= self.registers.writers(target.at)

    def differentiate(self, output: Traced, parameters: Step) -> tuple[int, list[Step]]:
        """The first register of the gradient of a sum, and the steps that add up to it."""
        forward, end = list(self.registers.steps), self.registers.end
        self._to_adjoint = end - self.registers.lowest  # constants get adjoints that nobody reads
        gradient = parameters.start + self._to_adjoint
        adjoints = self.input(self._to_adjoint, active=False)
        adjoints.instructions.append(Instruction(machine.CLEAR, end - parameters.start, gradient))
        if self.is_active(output):
            self.pull(output, 1.0)
        for step in reversed(forward):
            if step.active and step.pullback and step in self._reached:
                step.pullback(Traced(self, self.result(step).at + self._to_adjoint))
        return gradient, [adjoints, *self._pulls]


def _compact(known: Array) -> Array:
    """A known value as floats, and as one number if it is the same throughout."""
    known = np.asarray(known, np.float64)
    if known.size == 1 or (known == known.item(0)).all():
        return np.asarray(known.item(0))
    return known


def _flat(known: Array, shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(known, shape).ravel() if known.ndim else known


def _shortcut(function: Any, values: Sequence[Value]) -> Traced | None:
    if len(values) != 2 or isinstance(values[1], Traced) or values[1].ndim:
        return None
    formula = SHORTCUTS.get((function, values[1].item()))
    return formula(values[0]) if formula else None


def _instruction(function: Any, count: int, out: int, runs: Sequence[Run]) -> Instruction | Call:
    if function in _BUILT_IN and not (function in _ARITHMETIC and count >= _LONG):
        fields = [number for run in runs for number in run]
        return Instruction(_BUILT_IN[function], count, out, 1, *fields)
    loop_of(function)
    starts, steps = zip(*runs, Run(out, 1), strict=True)
    return Call(function, starts, [count], steps)
