"""What each scalar op of PyTensor computes, as a function of traced arrays."""

from functools import reduce
from importlib import import_module

import numpy as np
import pytensor.scalar as ps
from pytensor.scalar import ScalarOp
from scipy import special

from pymc_twostage.graphs.tape.machine import Unsupported
from pymc_twostage.graphs.tape.partials import softplus
from pymc_twostage.graphs.tape.traced import Value, any_traced, broadcast, common_shape, where
from pymc_twostage.graphs.walk import Function


def _log1mexp(x: Value) -> Value:
    return where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _betainc(a: Value, b: Value, x: Value) -> Value:
    """It has no gradient in ``a``, except as the power that it is in a hurdle at zero."""
    if any_traced(b) or np.any(b != 1):
        return special.betainc(a, b, x)
    return broadcast(x**a, common_shape(a, b, x))


def _second(like: Value, value: Value) -> Value:
    return broadcast(value, common_shape(like, value))


_COMPOSED: dict[type, Function] = {
    ps.Identity: lambda x: x,
    ps.Second: _second,
    ps.Switch: where,
    ps.Clip: lambda x, low, high: where(x < low, low, where(x > high, high, x)),
    ps.Reciprocal: np.reciprocal,
    ps.RoundHalfToEven: np.rint,
    ps.Softplus: softplus,
    ps.Log1mexp: _log1mexp,
    ps.BetaInc: _betainc,
}
_LOGIC: dict[type, Function] = {
    ps.AND: lambda *values: reduce(np.multiply, values),
    ps.OR: lambda *values: reduce(np.maximum, values),
    ps.XOR: np.not_equal,
    ps.Invert: lambda x: x == 0,
    ps.Add: lambda *values: reduce(np.maximum, values),
}


def scalar_form(op: ScalarOp, given: str, dtype: str) -> Function:
    """The function of a scalar op whose first input has dtype ``given``, and its result ``dtype``.

    Booleans and integers are held as floats, and single precision as double.
    """
    if isinstance(op, ps.Cast):
        return _cast(given, dtype)
    if dtype == "bool" and type(op) in _LOGIC:
        return _LOGIC[type(op)]
    for kind, function in _COMPOSED.items():
        if isinstance(op, kind):
            return function
    spec = getattr(op, "nfunc_spec", None)
    module, _, name = spec[0].rpartition(".") if spec else ("", "", "")
    ufunc = getattr(import_module(module or "numpy"), name, None)
    if not isinstance(ufunc, np.ufunc) or ufunc.nout != 1:
        raise Unsupported(str(op))
    if isinstance(op, ps.Add | ps.Mul | ps.Maximum | ps.Minimum):
        return lambda *values: reduce(ufunc, map(_as_float, values))
    return ufunc


def _as_float(value: Value) -> Value:
    return np.asarray(value, float) if isinstance(value, np.ndarray | np.generic) else value


def _cast(given: str, dtype: str) -> Function:
    if dtype == "bool" and given != "bool":
        return lambda x: x != 0
    if "int" in dtype and "float" in given:
        return np.trunc
    return lambda x: x
