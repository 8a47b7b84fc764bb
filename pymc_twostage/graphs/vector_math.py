"""Elementary functions as polynomials, for compiled loops.

A call to the C library would stop the compiler from using vector instructions. These functions are
good to about 14 digits, and make no provision for an argument outside their `DOMAINS`.
"""

from math import factorial, log, pi
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from scipy import special

from pymc_twostage.graphs.native import Intrinsic, Pointer

OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
inlined = numba.njit(forceinline=True, **OPTIONS)

# The ufuncs that have such a form, and the open interval in which each holds.
UFUNCS = (np.exp, np.log, np.log1p, special.gammaln, special.psi)
EXP, LOG, LOG1P, LOG_GAMMA, DIGAMMA = range(len(UFUNCS))
DOMAINS = ((-708.0, 709.0), (1e-300, 1e300), (-1.0, 1e300), (1e-300, 1e30), (1e-300, 1e30))

_LOG2, _LOG_2PI = log(2), log(2 * pi)
_EXP = tuple(1 / factorial(n) for n in range(13, -1, -1))
_ATANH = tuple(2 / n for n in range(19, 0, -2))
_SHIFT = 10  # from which Stirling's series needs no more terms than these
_STIRLING = tuple(float(special.bernoulli(n)[n]) / n / (n - 1) for n in range(12, 0, -2))
_STIRLING_SLOPE = tuple(float(special.bernoulli(n)[n]) / n for n in range(12, 0, -2))


@intrinsic
def _reinterpret(_: Context, value: Type) -> Intrinsic:
    """The bits of a double as an integer, or the other way round."""
    result = numba.int64 if value == numba.float64 else numba.float64

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: list
    ) -> ir.Value:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(value), generate


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Horner's rule on the odd and the even powers, which the processor can overlap."""
    odd, even, square = 0.0, 0.0, x * x
    for n in range(0, len(coefficients), 2):
        odd = odd * square + coefficients[n]
        even = even * square + coefficients[n + 1]
    return odd * x + even


@inlined
def vector_exp(x: float) -> float:
    """``exp(x)`` as ``2^n exp(x - n log 2)``, with a Taylor series for the second part."""
    x = -708.0 if x < -708 else 709.0 if x > 709 else x
    twos = np.rint(x * (1 / _LOG2))
    exponent = _reinterpret(twos + (2.0**52 + 1023))  # the sum holds it in its lowest bits
    return _polynomial(_EXP, x - twos * _LOG2) * _reinterpret(exponent << 52)


@inlined
def _log(x: float, less_one: float) -> float:
    """``log(x)`` of ``x = 2^n m``, as ``n log 2 + 2 atanh((m - 1) / (m + 1))``.

    ``less_one`` is ``x - 1``, which may have more digits than ``x``.
    """
    twos = (_reinterpret(x * 2**0.5) >> 52) - 1023
    near_one = _reinterpret(_reinterpret(x) - (twos << 52))
    ratio = (near_one - 1 if twos else less_one) / (near_one + 1)
    return ratio * _polynomial(_ATANH, ratio * ratio) + np.int32(twos) * _LOG2


@inlined
def vector_log(x: float) -> float:
    """``log(x)``."""
    return _log(x, x - 1)


@inlined
def vector_log1p(x: float) -> float:
    """``log(1 + x)``, with all the digits of a small ``x``."""
    return _log(1 + x, x)


@inlined
def _rising(x: float) -> tuple[float, float]:
    """``Gamma(x + _SHIFT) / Gamma(x)``, which is a product, and its derivative."""
    product, slope = x, 1.0
    for n in range(1, _SHIFT):
        product, slope = product * (x + n), slope * (x + n) + product
    return product, slope


@inlined
def _log_gamma(x: float) -> float:
    """``(y - 1/2) log y - y + log(2 pi) / 2 + sum(B_n / n / (n - 1) / y^(n - 1))`` at a large y."""
    y = x + _SHIFT
    inverse = 1 / y
    series = (y - 0.5) * vector_log(y) - y + inverse * _polynomial(_STIRLING, inverse * inverse)
    return series + _LOG_2PI / 2 - vector_log(_rising(x)[0])


@inlined
def _digamma(x: float) -> float:
    """The derivative of `_log_gamma`."""
    product, slope = _rising(x)
    inverse = 1 / (x + _SHIFT)
    series = inverse / 2 + inverse**2 * _polynomial(_STIRLING_SLOPE, inverse**2)
    return vector_log(x + _SHIFT) - series - slope / product


@inlined
def vectorised(which: int, x: Pointer, out: Pointer, count: int) -> bool:
    """Fill ``out[count]`` with one of `UFUNCS` of ``x``, if all of that lies in its domain."""
    (low, high), inside = DOMAINS[which], 0
    for i in range(count):
        inside += (low < x[i]) & (x[i] < high)
    if inside < count:
        return False
    if which == EXP:
        for i in range(count):
            out[i] = vector_exp(x[i])
    elif which == LOG:
        for i in range(count):
            out[i] = vector_log(x[i])
    elif which == LOG1P:
        for i in range(count):
            out[i] = vector_log1p(x[i])
    elif which == LOG_GAMMA:
        for i in range(count):
            out[i] = _log_gamma(x[i])
    else:
        for i in range(count):
            out[i] = _digamma(x[i])
    return True
