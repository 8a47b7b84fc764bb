"""The C loops inside ufuncs, found through NumPy's documented ``PyUFuncObject``."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.header import compiled_address
from pymc_twostage.graphs.tape.machine import LOOP, Unsupported
from pymc_twostage.graphs.vector_math import UFUNCS
from pymc_twostage.graphs.walk import Array

LONG = 48  # from this many elements, a loop of vector instructions repays its call


class UfuncCall(NamedTuple):
    """One call of a ufunc's loop. ``operands`` and ``steps`` are counted in registers."""

    ufunc: np.ufunc | Callable[..., int]  # or a loop of our own, for Numba to compile
    operands: Sequence[int]
    dimensions: Sequence[int]
    steps: Sequence[int]


class _UFunc(ctypes.Structure):
    """The first fields of ``PyUFuncObject``."""

    _fields_ = (
        ("head", ctypes.c_byte * object.__basicsize__),
        ("nin", ctypes.c_int),
        ("nout", ctypes.c_int),
        ("nargs", ctypes.c_int),
        ("identity", ctypes.c_int),
        ("functions", ctypes.POINTER(ctypes.c_void_p)),
        ("data", ctypes.POINTER(ctypes.c_void_p)),
        ("ntypes", ctypes.c_int),
    )


@cache
def loop_of(ufunc: np.ufunc | Callable[..., int]) -> tuple[int, int]:
    """The addresses of a ufunc's loop over doubles, and of the data that the loop expects."""
    if not isinstance(ufunc, np.ufunc):
        return compiled_address(ufunc), 0
    doubles = f"{'d' * ufunc.nin}->{'d' * ufunc.nout}"
    raw = _UFunc.from_address(id(ufunc))
    as_documented = (raw.nin, raw.nargs, raw.ntypes) == (ufunc.nin, ufunc.nargs, ufunc.ntypes)
    if as_documented and doubles in ufunc.types and raw.functions:
        position = ufunc.types.index(doubles)
        if raw.functions[position]:
            data = raw.data[position] if raw.data else None
            return raw.functions[position], data or 0
    raise Unsupported(f"{ufunc.__name__} has no loop over doubles")


def linked(calls: Sequence[UfuncCall], registers: int) -> Array:
    """The calls as the machine reads them, given the address of register 0."""
    loops = np.zeros(len(calls), LOOP)
    for loop, call in zip(loops, calls, strict=True):
        loop["function"], loop["data"] = loop_of(call.ufunc)
        is_long = call.ufunc in UFUNCS and call.dimensions[0] >= LONG and call.steps[0] == 1
        loop["vectorised"] = UFUNCS.index(call.ufunc) if is_long else -1
        loop["operands"][: len(call.operands)] = [registers + 8 * at for at in call.operands]
        loop["dimensions"][: len(call.dimensions)] = call.dimensions
        loop["steps"][: len(call.steps)] = [8 * step for step in call.steps]
    return loops
