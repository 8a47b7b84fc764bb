"""A recorded graph, ready to run."""

import ctypes
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import cached_property
from math import prod
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.header import Header
from pymc_twostage.graphs.native import call_at_each
from pymc_twostage.graphs.tape import machine
from pymc_twostage.graphs.tape.adjoints import Adjoints
from pymc_twostage.graphs.tape.machine import Unsupported
from pymc_twostage.graphs.tape.recorder import Recorder
from pymc_twostage.graphs.tape.registers import Step
from pymc_twostage.graphs.tape.replay import prepared
from pymc_twostage.graphs.tape.traced import Traced
from pymc_twostage.graphs.tape.ufuncs import UfuncCall, linked
from pymc_twostage.graphs.walk import Array, Var

_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4)
_NOTHING: Mapping[Var, Array] = MappingProxyType({})


class Region(NamedTuple):
    """Where an array lies in the registers."""

    start: int
    shape: tuple[int, ...]
    dtype: str = "float64"


class Routine(NamedTuple):
    """Instructions, and the calls that they refer to by number. It holds no addresses.

    ``instructions`` is a vector of dtype ``machine.INSTRUCTION``.
    """

    instructions: Array
    calls: list[UfuncCall]

    @classmethod
    def of(cls, steps: Sequence[Step]) -> "Routine":
        instructions, calls = [], []
        for step in steps:
            for entry in step.instructions:
                if isinstance(entry, UfuncCall):
                    calls.append(entry)
                    entry = machine.Instruction(machine.CALL, 1, a=len(calls) - 1)
                instructions.append(entry)
        return cls(np.array(instructions, machine.INSTRUCTION), calls)

    @property
    def work(self) -> int:
        """Elements handled by all the instructions."""
        count, rows, columns = (
            self.instructions[f].astype(int) for f in ("count", "rows", "columns")
        )
        code = self.instructions["code"]
        each = np.select(
            [code == machine.SUM, code == machine.SUBSTITUTE, code == machine.CLEAR],
            [rows, rows * rows * columns // 2, 0],
            default=1,
        )
        return int(count @ each) + sum(prod(call.dimensions) for call in self.calls)


class Recording(NamedTuple):
    """All that is kept of a graph: its constants, its routines, and where its arrays lie.

    ``constants`` is a vector with the values of the registers below 0. ``x`` and ``gradient`` are
    flat, and the other regions have the shapes of their variables.
    """

    constants: Array
    end: int  # of the registers
    changing: list[Region]
    x: Region
    gradient: Region
    outputs: list[Region]
    density: Routine  # the first output and its gradient
    forward: Routine  # all the outputs


def _record(
    recorder: Recorder,
    outputs: Sequence[Var],
    parameters: Mapping[Var, tuple[int, ...]],
    changing: Mapping[Var, Array],
    fixed: Mapping[Var, Array],
) -> Recording:
    """Trace the outputs. Only ``parameters`` get a gradient, and ``fixed`` values are folded.

    The arguments are those of ``Tape``. The registers hold the ``changing`` inputs first, then the
    parameters end to end, then the result of each step, and last the adjoints.
    """
    arguments: list[Traced | Array] = []
    regions = []
    for example in changing.values():
        step = recorder.input(np.size(example), active=False)
        regions.append(Region(step.start, np.shape(example)))
        arguments.append(recorder.result(step).reshape(np.shape(example)))
    x = recorder.input(sum(map(prod, parameters.values())), active=True)
    rest = recorder.result(x)
    for shape in parameters.values():
        arguments.append(rest[: prod(shape)].reshape(tuple(shape)))
        rest = rest[prod(shape) :]
    arguments += fixed.values()
    inputs = (*changing, *parameters, *fixed)
    for var, value in zip(inputs, arguments, strict=True):
        _check_shape(var, np.shape(value))

    results = [recorder.packed(value) for value in prepared(inputs, tuple(outputs))(*arguments)]
    registers = recorder.registers
    writers = [recorder.writers(value) for value in results]
    forward = registers.needed_by(set(recorder.requirements).union(*writers))
    gradient, backward = Adjoints(recorder).gradient(results[0], x) if x.size else (0, [])
    density = registers.needed_by([*recorder.requirements, *writers[0], *backward])
    return Recording(
        constants=registers.constants(),
        end=registers.end,
        changing=regions,
        x=Region(x.start, (x.size,)),
        gradient=Region(gradient, (x.size,)),
        outputs=[_region(var, value) for var, value in zip(outputs, results, strict=True)],
        density=Routine.of(density),
        forward=Routine.of(forward),
    )


def _check_shape(var: Var, shape: tuple[int, ...]) -> None:
    static = getattr(var.type, "shape", shape)
    if len(static) != len(shape) or any(
        n not in (m, None) for m, n in zip(shape, static, strict=True)
    ):
        raise ValueError(f"An array of shape {shape} came where {var.type} is needed.")


def _region(var: Var, value: Traced) -> Region:
    start = value.at.item(0) if value.size else 0
    return Region(start, value.shape, "float64" if "float" in var.dtype else var.dtype)


class Tape:
    """A graph for inputs of fixed shapes: its outputs, and the gradient of the first one's sum.

    It stands in for a ``native.Bound``. One tape serves one thread at a time, and its ``table``
    is valid for as long as the tape lives.

    Parameters
    ----------
    outputs
        What to compute.
    parameters
        The shapes of the inputs that lie end to end in ``x``.
    changing
        First values of inputs that may be overwritten between calls, through ``arrays``.
    fixed
        Values of the other inputs. What depends on nothing else is computed here, once.

    Raises
    ------
    Unsupported
        If an op has no rule, or the tape would be too long.
    """

    def __init__(
        self,
        outputs: Sequence[Var],
        *,
        parameters: Mapping[Var, tuple[int, ...]],
        changing: Mapping[Var, Array] = _NOTHING,
        fixed: Mapping[Var, Array] = _NOTHING,
    ) -> None:
        try:
            with np.errstate(all="ignore"), closing(Recorder()) as recorder:
                recording = _record(recorder, outputs, parameters, changing, fixed)
        except NotImplementedError as error:
            raise Unsupported(str(error)) from error
        self.__setstate__((recording, list(changing.values())))

    def __getstate__(self) -> tuple[Recording, list[Array]]:
        return self._recording, self.arrays

    def __setstate__(self, state: tuple[Recording, list[Array]]) -> None:
        """Make the registers anew, with views and tables that point into them."""
        recording, changing = state
        self._recording, self._kept = recording, list[Header]()
        self._registers = np.zeros(len(recording.constants) + recording.end)
        self._registers[: len(recording.constants)] = recording.constants
        self.arrays = [self._view(region) for region in recording.changing]
        for array, value in zip(self.arrays, changing, strict=True):
            array[...] = value
        self._x, self._gradient = self._view(recording.x), self._view(recording.gradient)
        self._outputs = [(self._view(region), region.dtype) for region in recording.outputs]
        self.length = len(self._x)
        self.size = prod(recording.outputs[0].shape)
        self.work = (recording.density if self.length else recording.forward).work
        self.table = self._table(recording.density, self.length, self.size)

    def _view(self, region: Region) -> Array:
        start = len(self._recording.constants) + region.start
        return self._registers[start : start + prod(region.shape)].reshape(region.shape)

    def _table(self, routine: Routine, length: int = 0, size: int = 0) -> Array:
        """What the machine needs to run a routine, and to copy so many numbers in and out."""
        recording = self._recording
        registers = self._registers.ctypes.data + recording.constants.nbytes
        loops = linked(routine.calls, registers)
        header = Header(
            machine.HEADER,
            registers=registers,
            instructions=routine.instructions,
            instruction_count=len(routine.instructions),
            loops=loops,
            loop_count=len(loops),
            x=recording.x.start,
            gradient=recording.gradient.start,
            length=length,
            logp=recording.outputs[0].start,
            size=size,
        )
        self._kept.append(header)
        return header.table

    def _in_place(self, routine: Routine) -> Callable[[], int]:
        function = _PROTOTYPE(self.address)
        table = self._table(routine).ctypes.data
        return lambda: function(None, table, None, None)

    @cached_property
    def _run_density(self) -> Callable[[], int]:
        return self._in_place(self._recording.density)

    @cached_property
    def _run_forward(self) -> Callable[[], int]:
        return self._in_place(self._recording.forward)

    @property
    def address(self) -> int:
        """Of a C function with ``native.SIGNATURE``, to be called with ``table``."""
        return machine.address()

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The first output, flat as ``[size]``, and the gradient ``[length]`` of its sum.

        ``x`` has the parameters end to end, as ``[length]``. After a failure all is NaN.
        """
        self._x[:] = x
        if self._run_density():
            return np.full(self.size, np.nan), np.full(self.length, np.nan)
        logp, _ = self._outputs[0]
        return logp.flatten(), self._gradient.copy()

    def at_each(self, points: Array) -> tuple[Array, Array]:
        """``[point, size]`` and ``[point, length]`` at ``points[point, length]``, GIL released."""
        points = np.ascontiguousarray(points, dtype=float)
        if points.shape[1:] != (self.length,):
            raise ValueError(f"Points of length {self.length} are needed, not {points.shape}.")
        logp = np.empty((len(points), self.size))
        gradient = np.zeros(points.shape)
        call_at_each(self.address, self.table, points, logp, gradient)
        return logp, gradient

    def values(self, x: Array) -> list[Array]:
        """All the outputs. Raises ``ValueError`` if an assertion or an index fails."""
        self._x[:] = x
        if self._run_forward():
            raise ValueError("An assertion in the graph failed, or an index is out of bounds.")
        return [view.astype(dtype) for view, dtype in self._outputs]
