"""Record the gradient of a tape, as further instructions.

Each step in turn, from the last to the first, passes ``adjoint * partial`` on to what it read.
In that product zero beats NaN. So the side of a switch that is not taken cannot spoil anything.
"""

from collections import defaultdict

import numpy as np

from pymc_twostage.graphs.tape import machine
from pymc_twostage.graphs.tape.machine import Instruction
from pymc_twostage.graphs.tape.recorder import Recorder
from pymc_twostage.graphs.tape.registers import Step
from pymc_twostage.graphs.tape.traced import Traced, Value, broadcast, common_shape, compact

_NEAR = 64  # clearing so many more registers is cheaper than another instruction


class Adjoints:
    """The adjoints of the steps that a recorder holds so far.

    Each register has an accumulator at a fixed distance. Most steps are read once and as a
    whole, and need none: the one product that they are owed is their adjoint.
    """

    def __init__(self, recorder: Recorder) -> None:
        self.recorder, self.registers = recorder, recorder.registers
        self._forward = list(self.registers.steps)
        # Constants get accumulators too, which nobody reads.
        self._distance = self.registers.end - self.registers.lowest
        self._clearing = recorder.input(self._distance, active=False)
        self._additions: list[Step] = []
        self._accumulated: set[Step] = set()
        self._owed: dict[Step, list[tuple[Value, Value]]] = defaultdict(list)

    def gradient(self, output: Traced, parameters: Step) -> tuple[int, list[Step]]:
        """Record the gradient of the sum of ``output`` in the registers of ``parameters``.

        Returns the first of the ``parameters.size`` registers that will hold it, and the steps that
        must run to fill them.
        """
        self._accumulated.add(parameters)
        self.accumulate(output, 1.0)
        for step in reversed(self._forward):
            if step in self._owed or (step in self._accumulated and step.active):
                adjoint = self._settled(step)
                if step.pullback:
                    step.pullback(self, adjoint)
        self._clear()
        return parameters.start + self._distance, [self._clearing, *self._additions]

    def wants(self, target: Value) -> bool:
        """Whether a value changes smoothly with the parameters."""
        writers = self.recorder.writers(target) if isinstance(target, Traced) else ()
        return any(step.active for step in writers)

    def accumulate(self, target: Traced, adjoint: Value, partial: Value = 1.0) -> None:
        """Add ``adjoint * partial`` to the adjoints of ``target``. All three are broadcast."""
        if not self.wants(target):
            return
        shape = common_shape(target, adjoint, partial)
        target = broadcast(target, shape)
        adjoint = compact(adjoint)
        partial = compact(partial)
        if _is_zero(adjoint) or _is_zero(partial):
            return
        writer, *others = self.recorder.writers(target)
        if not others and target.size == writer.size and target.stride == writer.stride:
            self._owed[writer].append((_flat(adjoint, shape), _flat(partial, shape)))
        elif target.stride:
            self._add(target, adjoint, partial)
        elif adjoint.size == partial.size == 1 and target.span is not None:
            counts = np.bincount(target.at.ravel() - target.span.at[0])
            self.accumulate(target.span, self._product(adjoint, partial), counts)
        else:
            self.accumulate_at(target, target.at, adjoint, partial)

    def accumulate_at(
        self, target: Traced, numbers: Value, adjoint: Value, partial: Value = 1.0
    ) -> None:
        """As ``accumulate``, for those registers of ``target`` that have the given numbers."""
        terms = self._product(compact(adjoint), compact(partial))
        a, b = (self.recorder.operand(x, numbers.shape) for x in (terms, numbers))
        strides = (*a.stride, *b.stride)
        self._note(
            target, [a, b], Instruction(machine.SCATTER, numbers.size, self._distance, 1, *strides)
        )

    def _add(self, target: Traced, adjoint: Value, partial: Value) -> None:
        a, b = (self.recorder.operand(value, target.shape) for value in (adjoint, partial))
        start, step = target.stride
        code = machine.ACCUMULATE if step else machine.ACCUMULATE_SUM
        strides = (start + self._distance, step, *a.stride, *b.stride)
        self._note(target, [a, b], Instruction(code, target.size, *strides))

    def _note(self, target: Traced, reads: list[Traced], addition: Instruction) -> None:
        step = self.recorder.step(0, reads)
        step.instructions.append(addition)
        self._additions.append(step)
        self._accumulated |= self.recorder.writers(target)

    def _settled(self, step: Step) -> Value:
        """The adjoints of a step, once all that read it have had their turn."""
        owed, result = self._owed.pop(step, []), self.recorder.result(step)
        if step not in self._accumulated and len(owed) == 1:
            return broadcast(self._product(*owed[0]), result.shape)
        for adjoint, partial in owed:
            self._add(result, adjoint, partial)
        return Traced(self.recorder, result.at + self._distance)

    def _product(self, a: Value, b: Value) -> Value:
        if _is_ordinary(a) or _is_ordinary(b):
            return a * b
        return self.recorder.apply(machine.times, self.recorder.held(a), b)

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
