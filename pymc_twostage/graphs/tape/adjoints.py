"""Record the gradient of a tape, as further instructions.

Each step in turn, from the last to the first, passes ``adjoint * slope`` on to what it read.
In that product zero beats NaN. So the side of a switch that is not taken cannot spoil anything.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from pymc_twostage.graphs.tape import machine
from pymc_twostage.graphs.tape.machine import Instruction
from pymc_twostage.graphs.tape.registers import Step
from pymc_twostage.graphs.tape.traced import Traced, Value, broadcast, common_shape, compact

TIMES = "the product in which zero beats NaN"
_NEAR = 64  # clearing so many more registers is cheaper than another instruction


class Adjoints:
    """The adjoints of the steps that a recorder holds so far.

    Each register has an accumulator at a fixed distance. Most steps are read once and as a
    whole, and need none: the one product that they are owed is their adjoint.
    """

    def __init__(self, recorder: Any) -> None:
        self.recorder, self.registers = recorder, recorder.registers
        self._forward = list(self.registers.steps)
        # Constants get accumulators too, which nobody reads.
        self._distance = self.registers.end - self.registers.lowest
        self._clearing = recorder.input(self._distance, active=False)
        self._additions: list[Step] = []
        self._accumulated: set[Step] = set()
        self._owed: dict[Step, list[tuple[Value, Value]]] = defaultdict(list)

    def gradient(self, output: Traced, parameters: Step) -> tuple[int, list[Step]]:
        """The first register of the gradient of a sum, and the steps that add up to it."""
        self._accumulated.add(parameters)
        self.pull(output, 1.0)
        for step in reversed(self._forward):
            if step in self._owed or (step in self._accumulated and step.active):
                adjoint = self._settled(step)
                if step.pullback:
                    step.pullback(self, adjoint)
        self._clear()
        return parameters.start + self._distance, [self._clearing, *self._additions]

    def wants(self, target: Value) -> bool:
        """Whether a value changes smoothly with the parameters."""
        writers = self.registers.writers(target) if isinstance(target, Traced) else ()
        return any(step.active for step in writers)

    def pull(self, target: Traced, adjoint: Value, slope: Value = 1.0) -> None:
        """Add ``adjoint * slope`` to the adjoints of ``target``. All three are broadcast."""
        if not self.wants(target):
            return
        shape = common_shape(target, adjoint, slope)
        target = broadcast(target, shape)
        adjoint = compact(adjoint)
        slope = compact(slope)
        if _is_zero(adjoint) or _is_zero(slope):
            return
        writer, *others = self.registers.writers(target)
        if not others and target.size == writer.size and target.run == writer.run:
            self._owed[writer].append((_flat(adjoint, shape), _flat(slope, shape)))
        elif target.run:
            self._add(target, adjoint, slope)
        elif adjoint.size == slope.size == 1 and target.span is not None:
            counts = np.bincount(target.at.ravel() - target.span.at[0])
            self.pull(target.span, self._product(adjoint, slope), counts)
        else:
            self.pull_at(target, target.at, adjoint, slope)

    def pull_at(self, target: Traced, numbers: Value, adjoint: Value, slope: Value = 1.0) -> None:
        """As ``pull``, for those registers of ``target`` that have the given numbers."""
        a, b, c = (self.recorder.operand(x, numbers.shape) for x in (adjoint, slope, numbers))
        runs = (*a.run, *b.run, *c.run)
        scatter = Instruction(machine.SCATTER, numbers.size, self._distance, 1, *runs)
        self._note(target, [a, b, c], scatter)

    def _add(self, target: Traced, adjoint: Value, slope: Value) -> None:
        a, b = (self.recorder.operand(value, target.shape) for value in (adjoint, slope))
        start, step = target.run
        code = machine.PULL if step else machine.PULL_SUM
        runs = (start + self._distance, step, *a.run, *b.run)
        self._note(target, [a, b], Instruction(code, target.size, *runs))

    def _note(self, target: Traced, reads: list[Traced], addition: Instruction) -> None:
        step = self.recorder.step(0, reads)
        step.instructions.append(addition)
        self._additions.append(step)
        self._accumulated |= self.registers.writers(target)

    def _settled(self, step: Step) -> Value:
        """The adjoints of a step, once all that read it have had their turn."""
        owed, result = self._owed.pop(step, []), self.recorder.result(step)
        if step not in self._accumulated and len(owed) == 1:
            return broadcast(self._product(*owed[0]), result.shape)
        for adjoint, slope in owed:
            self._add(result, adjoint, slope)
        return Traced(self.recorder, result.at + self._distance)

    def _product(self, a: Value, b: Value) -> Value:
        if _is_ordinary(a) or _is_ordinary(b):
            return a * b
        return self.recorder.apply(TIMES, self.recorder.held(a), b)

    def _clear(self) -> None:
        ranges: list[list[int]] = []
        for step in self._forward:
            if step in self._accumulated and step.active:
                if not ranges or step.start > ranges[-1][1] + _NEAR:
                    ranges.append([step.start, step.start])
                ranges[-1][1] = step.start + step.size
        for start, end in ranges:
            clear = Instruction(machine.CLEAR, end - start, start + self._distance)
            self._clearing.instructions.append(clear)


def _is_zero(value: Value) -> bool:
    return not isinstance(value, Traced) and value.ndim == 0 and value.item() == 0


def _is_ordinary(value: Value) -> bool:
    """Whether a value is known to be finite and not zero, so that plain products will do."""
    return not isinstance(value, Traced) and bool(value.all() and np.isfinite(value).all())


def _flat(value: Value, shape: tuple[int, ...]) -> Value:
    return broadcast(value, shape).reshape(-1) if value.ndim else value
