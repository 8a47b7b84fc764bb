"""Arrays whose values are not known yet, only the registers that will hold them.

A ``Value`` is such an array or a plain one. The functions here take both, so whatever is known
is computed on the spot. Moving elements about moves register numbers, and records nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from math import prod
from typing import Any, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pymc_twostage.graphs.tape.machine import Unsupported
from pymc_twostage.graphs.tape.registers import Stride
from pymc_twostage.graphs.walk import Array, Function

Value = Any  # a Traced or a NumPy array; the functions tell them apart as they run
# An instruction for each column costs little beside so many rows, and so few keep a tape short.
MANY_ROWS, FEW_COLUMNS = 200, 32


class SupportsRecording(Protocol):
    """What traced arrays need of the ``Recorder`` that made them."""

    def apply(self, function: Function, *values: Value) -> Value:
        """Record an elementwise function of the values, and return its result."""

    def held(self, value: Value) -> "Traced":
        """The value in registers, even if it is known."""


class Traced(NDArrayOperatorsMixin):
    """The registers ``at``. Arithmetic and ufuncs on them are passed to their recorder.

    ``at`` is an array of integers in the shape of the value, with the register of each element.
    """

    def __init__(self, recorder: SupportsRecording, at: Array) -> None:
        self.recorder, self.at = recorder, np.asarray(at)
        self.shape, self.size, self.ndim = self.at.shape, self.at.size, self.at.ndim

    @classmethod
    def consecutive(cls, recorder: SupportsRecording, start: int, size: int) -> "Traced":
        value = cls(recorder, np.arange(start, start + size))
        value.stride = Stride(start, int(size > 1))
        return value

    @cached_property
    def stride(self) -> Any:
        """The registers, flattened, as a ``Stride``. None if they are not evenly spaced."""
        start = self.at.item(0)
        step = self.at.item(1) - start if self.size > 1 else 0
        if self.at.item(-1) != start + step * (self.size - 1):
            return None
        flat = self.at.ravel()
        return (
            Stride(start, step) if self.size <= 3 or (flat[1:] - flat[:-1] == step).all() else None
        )

    @cached_property
    def bounds(self) -> tuple[int, int]:
        """The lowest register and the highest."""
        if not self.stride:
            return int(self.at.min()), int(self.at.max())
        first, last = self.at.item(0), self.at.item(-1)
        return (first, last) if first < last else (last, first)

    @cached_property
    def span(self) -> Any:
        """All the registers within the bounds. None if they outnumber the elements."""
        low, high = self.bounds
        count = high - low + 1
        return Traced.consecutive(self.recorder, low, count) if count <= self.size else None

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Value, **more: Any) -> Value:
        if method != "__call__" or more:
            return NotImplemented
        return self.recorder.apply(ufunc, *operands)

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise Unsupported("a shape, an index or an option depends on values that change")

    __bool__ = __index__ = __array__

    def __getitem__(self, index: Any) -> "Traced":
        return Traced(self.recorder, self.at[index])

    def __iter__(self) -> Iterator["Traced"]:
        return (self[n] for n in range(len(self.at)))

    def reshape(self, *shape: Any) -> "Traced":
        value = Traced(self.recorder, self.at.reshape(*shape))
        if "stride" in vars(self):
            value.stride = self.stride
        return value

    def transpose(self, *axes: Any) -> "Traced":
        return Traced(self.recorder, self.at.transpose(*axes))

    @property
    def mT(self) -> "Traced":
        return Traced(self.recorder, self.at.mT)


def any_traced(*values: Value) -> bool:
    """Whether some of the values are not known yet."""
    return any(isinstance(value, Traced) for value in values)


def moved(function: Callable[..., Array], *values: Value) -> Value:
    """The result of a function that does nothing but pick and arrange elements."""
    recorder = next((value.recorder for value in values if isinstance(value, Traced)), None)
    if recorder is None:
        return function(*values)
    return Traced(recorder, function(*(recorder.held(value).at for value in values)))


def broadcast(value: Value, shape: Sequence[int]) -> Value:
    """``np.broadcast_to`` for a traced or a known value."""
    if getattr(value, "shape", None) == shape:
        return value
    if prod(shape) == getattr(value, "size", None) == 1:
        return value.reshape(shape)
    return moved(lambda x: np.broadcast_to(x, shape), value)


def common_shape(*values: Value) -> tuple[int, ...]:
    """The shape that the values broadcast to."""
    shapes = {getattr(value, "shape", ()) for value in values} - {()}
    return np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())


def column_axes(shape: Sequence[int]) -> Sequence[int]:
    """The last lengths of a shape, if they make it a tall matrix of few columns; else none."""
    for axis in range(1, len(shape)):
        if prod(shape[axis:]) <= FEW_COLUMNS and prod(shape[:axis]) >= MANY_ROWS:
            return shape[axis:]
    return ()


def compact(value: Value) -> Value:
    """A value that is not empty, as a scalar if it does not vary. A known one becomes float."""
    if isinstance(value, Traced):
        uniform = value.ndim and value.stride and value.stride.step == 0
        return Traced(value.recorder, value.stride.start) if uniform else value
    value = np.asarray(value, np.float64)
    uniform = value.size == 1 or (value == value.item(0)).all()
    return np.asarray(value.item(0)) if uniform else value


def stacked(values: Sequence[Value]) -> Value:
    """``np.stack``: values of one shape, along a new first axis."""
    return moved(lambda *parts: np.stack(parts), *values)


def where(condition: Value, chosen: Value, other: Value) -> Value:
    """``np.where``. It records nothing if the condition is known."""
    if isinstance(condition, Traced):
        return condition.recorder.apply(np.where, condition, chosen, other)
    if np.all(condition) or not np.any(condition):  # the other side then needs no registers
        shape = common_shape(condition, chosen, other)
        return broadcast(chosen if np.all(condition) else other, shape)
    return moved(lambda *sides: np.where(condition, *sides), chosen, other)
