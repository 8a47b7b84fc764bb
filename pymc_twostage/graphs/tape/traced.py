"""Arrays whose values are not known yet, only the registers that will hold them.

A ``Value`` is such an array or a plain one. The functions here take both, so whatever is known
is computed on the spot. Moving elements about moves register numbers, and records nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pymc_twostage.graphs.walk import Array

Value = Any


class Unsupported(Exception):
    """The graph cannot be put on a tape."""


class Traced(NDArrayOperatorsMixin):
    """The registers ``at``. Arithmetic and ufuncs on them are passed to their recorder."""

    def __init__(self, recorder: Any, at: Array) -> None:
        self.recorder, self.at = recorder, np.asarray(at)
        self.shape, self.size, self.ndim = self.at.shape, self.at.size, self.at.ndim

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Value, **more: Any) -> Value:
        if method != "__call__" or more:
            return NotImplemented
        return self.recorder.apply(ufunc, *operands)

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise Unsupported("a shape, an index or an option depends on values that change")

    __bool__ = __index__ = __array__

    def __getitem__(self, index: Any) -> "Traced":
        return Traced(self.recorder, self.at[index])

    def reshape(self, *shape: Any) -> "Traced":
        return Traced(self.recorder, self.at.reshape(*shape))

    def transpose(self, *axes: Any) -> "Traced":
        return Traced(self.recorder, self.at.transpose(*axes))

    @property
    def mT(self) -> "Traced":
        return Traced(self.recorder, self.at.mT)


def recorder_of(*values: Value) -> Any:
    """The recorder of the traced values, or None if all are known."""
    for value in values:
        if isinstance(value, Traced):
            return value.recorder
    return None


def moved(function: Callable[..., Array], *values: Value) -> Value:
    """The result of a function that does nothing but pick and arrange elements."""
    recorder = recorder_of(*values)
    if recorder is None:
        return function(*values)
    return Traced(recorder, function(*(recorder.held(value).at for value in values)))


def broadcast(value: Value, shape: Sequence[int]) -> Value:
    return moved(lambda x: np.broadcast_to(x, shape), value)


def stacked(values: Sequence[Value]) -> Value:
    return moved(lambda *parts: np.stack(parts), *values)


def where(condition: Value, chosen: Value, other: Value) -> Value:
    if isinstance(condition, Traced):
        return condition.recorder.apply(np.where, condition, chosen, other)
    if np.all(condition) or not np.any(condition):  # the other side then needs no registers
        shape = np.broadcast_shapes(np.shape(condition), np.shape(chosen), np.shape(other))
        return broadcast(chosen if np.all(condition) else other, shape)
    return moved(lambda *sides: np.where(condition, *sides), chosen, other)
