"""The loop that runs every tape, compiled once per installation.

It does what is too quick to be worth a call, and the functions of ``vector_math`` on long arrays.
The rest it leaves to the C loops inside the ufuncs of NumPy and SciPy, which need no compiling.
"""

from typing import NamedTuple

import numba
import numpy as np

from pymc_twostage.graphs.header import compiled_address, layout_of
from pymc_twostage.graphs.native import Pointer, call, doubles, pointer
from pymc_twostage.graphs.vector_math import inlined, vectorised

# Elementwise: out[i] from a[i], b[i] and, for SELECT, c[i]. TIMES is the product `times`.
ADD, SUBTRACT, MULTIPLY, DIVIDE, LESS, LESS_EQUAL, EQUAL, SELECT, TIMES = range(9)
# ACCUMULATE      out[i] += times(a[i], b[i]), and ACCUMULATE_SUM the same into one register
# SCATTER         adds a[i] to the register whose number, counted from out, is in b[i]
# GATHER          out[i] is the register whose number is in a[i]
# SUM             out[i] adds up `rows` registers that are `columns` apart
# SUBSTITUTE      solves lower triangular systems of `rows` equations in place
# CLEAR, REQUIRE  out[i] = 0; stop with a failure unless register a is true
# CALL            runs the ufunc loop with the number a
ACCUMULATE, ACCUMULATE_SUM, SCATTER, GATHER, SUM, SUBSTITUTE, CLEAR, REQUIRE, CALL = range(9, 18)


class Unsupported(Exception):
    """The graph cannot be put on a tape."""


class Instruction(NamedTuple):
    """``count`` operations. Each operand is a first register and the step to the next one.

    Operation ``i`` reads the registers ``a + i * a_step``, ``b + i * b_step`` and so on, and writes
    ``out + i * out_step``. ``code`` says what it computes.
    """

    code: int
    count: int  # type: ignore[assignment]
    out: int = 0
    out_step: int = 1
    a: int = 0
    a_step: int = 0
    b: int = 0
    b_step: int = 0
    c: int = 0
    c_step: int = 0
    rows: int = 0  # of each matrix, where an operation takes matrices
    columns: int = 0


INSTRUCTION = np.dtype([(name, np.int32) for name in Instruction._fields])
MOST_OPERANDS = 4
# The arguments of a ufunc's loop. Some loops advance their pointers, so they get a copy.
LOOP = np.dtype(
    [
        ("function", np.int64),
        ("data", np.int64),
        ("vectorised", np.int64),  # which function of `vector_math` may take its place, or -1
        ("operands", np.int64, MOST_OPERANDS),
        ("pointers", np.int64, MOST_OPERANDS),
        ("dimensions", np.int64, 4),
        ("steps", np.int64, 9),
    ]
)
HEADER = layout_of(
    "registers",  # the address of register 0; constants lie below it
    "instructions",
    "instruction_count",
    "loops",
    "loop_count",
    "x",  # the first register of the parameters
    "gradient",
    "length",
    "logp",
    "size",
)


def _run(x: Pointer, table: Pointer, logp: Pointer, gradient: Pointer) -> int:
    """Carry out a tape's instructions. It has the C signature of a compiled density.

    ``table`` is a ``HEADER``. The parameters come from ``x[length]``, and the results go to
    ``logp[size]`` and ``gradient[length]``. It returns 0, or 1 if a REQUIRE has failed.
    """
    header = numba.carray(pointer(numba.carray(table, 1).ctypes.data), 1, HEADER)[0]
    instructions = numba.carray(pointer(header.instructions), header.instruction_count, INSTRUCTION)
    loops = numba.carray(pointer(header.loops), header.loop_count, LOOP)
    r = doubles(header.registers, 0)
    for i in range(header.length):
        r[header.x + i] = x[i]

    for op in instructions:
        code = op.code
        count = op.count
        out = op.out
        out_step = op.out_step
        a = op.a
        a_step = op.a_step
        b = op.b
        b_step = op.b_step
        if code == ADD:
            for i in range(count):
                r[out + i] = r[a + i * a_step] + r[b + i * b_step]
        elif code == SUBTRACT:
            for i in range(count):
                r[out + i] = r[a + i * a_step] - r[b + i * b_step]
        elif code == MULTIPLY:
            for i in range(count):
                r[out + i] = r[a + i * a_step] * r[b + i * b_step]
        elif code == DIVIDE:
            for i in range(count):
                r[out + i] = r[a + i * a_step] / r[b + i * b_step]
        elif code == LESS:
            for i in range(count):
                r[out + i] = r[a + i * a_step] < r[b + i * b_step]
        elif code == LESS_EQUAL:
            for i in range(count):
                r[out + i] = r[a + i * a_step] <= r[b + i * b_step]
        elif code == EQUAL:
            for i in range(count):
                r[out + i] = r[a + i * a_step] == r[b + i * b_step]
        elif code == SELECT:
            c, c_step, zero, one = op.c, op.c_step, np.int32(0), np.int32(1)
            if (a_step, b_step, c_step) == (1, 1, 0):
                _select(r, count, out, a, one, b, one, c, zero)
            elif (a_step, b_step, c_step) == (1, 0, 1):
                _select(r, count, out, a, one, b, zero, c, one)
            else:
                _select(r, count, out, a, a_step, b, b_step, c, c_step)
        elif code == TIMES:
            for i in range(count):
                r[out + i] = times(r[a + i * a_step], r[b + i * b_step])
        elif code == ACCUMULATE and (out_step, a_step, b_step) == (1, 1, 0):
            partial = r[b]
            for i in range(count):
                r[out + i] += times(r[a + i], partial)
        elif code == ACCUMULATE:
            for i in range(count):
                r[out + i * out_step] += times(r[a + i * a_step], r[b + i * b_step])
        elif code == ACCUMULATE_SUM:
            r[out] += _dot(r, count, a, a_step, b, b_step)
        elif code == SCATTER:  # by quarters, as neighbouring rows add to the same register
            quarter = count // 4
            for first in range(quarter):
                for part in range(4):
                    i = first + part * quarter
                    r[out + int(r[b + i * b_step])] += r[a + i * a_step]
            for i in range(4 * quarter, count):
                r[out + int(r[b + i * b_step])] += r[a + i * a_step]
        elif code == GATHER:
            for i in range(count):
                r[out + i] = r[int(r[a + i * a_step])]
        elif code == SUM:  # of the first column of each matrix
            rows, columns = op.rows, op.columns
            for i in range(count):
                r[out + i] = _total(r, rows, a + i * a_step, columns)
        elif code == SUBSTITUTE:  # forwards and in place, by the lower triangle of each matrix
            rows, columns = op.rows, op.columns
            for i in range(count):
                solved = out + i * out_step
                for row in range(rows):
                    entries = a + i * a_step + row * rows
                    target = solved + row * columns
                    for earlier in range(row):
                        entry = r[entries + earlier]
                        for j in range(columns):
                            r[target + j] -= entry * r[solved + earlier * columns + j]
                    entry = r[entries + row]
                    for j in range(columns):
                        r[target + j] /= entry
        elif code == CLEAR:
            for i in range(count):
                r[out + i] = 0.0
        elif code == REQUIRE:
            if r[a] == 0:
                return 1
        elif code == CALL:
            loop = loops[a]
            given, result = doubles(loop.operands[0], 0), doubles(loop.operands[1], 0)
            if loop.vectorised >= 0 and vectorised(
                loop.vectorised, given, result, loop.dimensions[0]
            ):
                continue
            for i in range(MOST_OPERANDS):
                loop.pointers[i] = loop.operands[i]
            sizes, steps = loop.dimensions.ctypes.data, loop.steps.ctypes.data
            call(loop.function, loop.pointers.ctypes.data, sizes, steps, loop.data)

    for i in range(header.size):
        logp[i] = r[header.logp + i]
    for i in range(header.length):
        gradient[i] = r[header.gradient + i]
    return 0


@numba.njit(forceinline=True)
def _select(r: Pointer, count: int, out: int, *operands: int) -> None:
    """With steps that the compiler knows, this loop takes several elements at a time."""
    a, a_step, b, b_step, c, c_step = operands
    for i in range(count):
        chosen, other = r[b + i * b_step], r[c + i * c_step]
        r[out + i] = chosen if r[a + i * a_step] != 0 else other


@inlined
def _total(r: Pointer, count: int, a: int, step: int) -> float:
    """The compiler may add in any order here, so that no addition waits for the one before."""
    total = 0.0
    for i in range(count):
        total += r[a + i * step]
    return total


@inlined
def _dot(r: Pointer, count: int, a: int, a_step: int, b: int, b_step: int) -> float:
    total = 0.0
    if b_step == 0:
        for i in range(count):
            total += times(r[a + i * a_step], r[b])
    else:
        for i in range(count):
            total += times(r[a + i * a_step], r[b + i * b_step])
    return total


@numba.extending.register_jitable
def times(adjoint: float, partial: float) -> float:
    """A product in which zero beats NaN, so that what a switch leaves out stays out."""
    product = adjoint * partial
    return 0.0 if (adjoint == 0) | (partial == 0) else product


def address() -> int:
    """Of the machine, as a C function whose table is a ``HEADER``."""
    return compiled_address(_run)
