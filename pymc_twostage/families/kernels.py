"""The log density of one row of a generalised linear likelihood, for compiled loops.

``exp`` and ``log`` are polynomials here, because calls to the C library would stop the compiler
from using vector instructions.
"""

from math import factorial, log
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pymc_twostage.graphs.native import Intrinsic

OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_inline = numba.njit(forceinline=True, **OPTIONS)
_LOG2 = log(2)
_EXP = tuple(1 / factorial(n) for n in range(13, -1, -1))
_ATANH = tuple(2 / n for n in range(19, 0, -2))


@intrinsic
def _reinterpret(_: Context, value: Type) -> Intrinsic:
    """The bits of a double as an integer, or the other way round."""
    result = numba.int64 if value == numba.float64 else numba.float64

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: list
    ) -> ir.Value:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(value), generate


@_inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Horner's rule on the odd and the even powers, which the processor can overlap."""
    odd, even, square = 0.0, 0.0, x * x
    for n in range(0, len(coefficients), 2):
        odd = odd * square + coefficients[n]
        even = even * square + coefficients[n + 1]
    return odd * x + even


@_inline
def vector_exp(x: float) -> float:
    """``exp(x)`` as ``2^n exp(x - n log 2)``, with a Taylor series for the second part."""
    x = -708.0 if x < -708 else 709.0 if x > 709 else x
    twos = np.rint(x * (1 / _LOG2))
    exponent = _reinterpret(twos + (2.0**52 + 1023))  # the sum holds it in its lowest bits
    return _polynomial(_EXP, x - twos * _LOG2) * _reinterpret(exponent << 52)


@_inline
def vector_log(x: float) -> float:
    """``log(x)`` of a positive ``x = 2^n m``, as ``n log 2 + 2 atanh((m - 1) / (m + 1))``."""
    twos = (_reinterpret(x * 2**0.5) >> 52) - 1023
    near_one = _reinterpret(_reinterpret(x) - (twos << 52))
    ratio = (near_one - 1) / (near_one + 1)
    return ratio * _polynomial(_ATANH, ratio * ratio) + np.int32(twos) * _LOG2


@_inline
def _log1p(x: float) -> float:
    """For ``x`` from 0 to 1. It never forms ``1 + x``, which would drop the digits of a small x."""
    halved = x > 2**0.5 - 1
    ratio = (x - 1 if halved else x) / (x + 3 if halved else x + 2)
    return ratio * _polynomial(_ATANH, ratio * ratio) + (_LOG2 if halved else 0.0)


# Each row function takes the predictor, outcome, a second datum and the cell's parameter. It
# returns a term to add, a factor whose log to subtract, and derivatives in predictor and parameter.


@_inline
def binomial_row(eta: float, y: float, trials: float, more_trials: float) -> tuple[float, ...]:
    """``y eta - n softplus(eta)``, with ``n`` the sum of both kinds of trials.

    Its derivatives are ``y - n sigmoid(eta)`` in ``eta``, and ``-softplus(eta)`` in ``n``.
    """
    odds, total = vector_exp(-abs(eta)), trials + more_trials
    softplus = (eta if eta > 0 else 0.0) + _log1p(odds)
    chance = (1.0 if eta > 0 else odds) / (1 + odds)
    return y * eta - total * softplus, 1.0, y - total * chance, -softplus


@_inline
def poisson_row(eta: float, y: float, unused: float, nothing: float) -> tuple[float, ...]:
    """``y eta - exp(eta)``, whose derivative in ``eta`` is ``y - exp(eta)``."""
    rate = vector_exp(eta)
    return y * eta - rate, 1.0, y - rate, 0.0


@_inline
def student_row(eta: float, y: float, unused: float, precision: float) -> tuple[float, ...]:
    """``-log(b)``, with ``b = 1 + precision e²`` and ``e = y - eta``.

    Its derivatives are ``2 precision e / b`` in ``eta``, and ``-e² / b`` in the precision.
    """
    error = y - eta
    base = 1 + precision * error * error
    shrunk = error / base
    return -vector_log(base), 1.0, 2 * precision * shrunk, -error * shrunk
