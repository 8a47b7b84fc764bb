"""PyTensor's scalar ops on whole arrays.

Floats are always doubles here. PyTensor gives ``log(2)`` or the root of an ``int8`` a short
float type, and NumPy an even shorter one.
"""

from functools import partial, reduce
from importlib import import_module

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply
from scipy import special

from pymc_twostage.graphs.walk import Array, Function, constant_value

SHORT = 12  # along an axis of up to this length, NumPy spends more on its loop than on the work
LARGE = 1024  # from this size on, a look at the values costs less than it can save


def is_tall(shape: tuple[int, ...]) -> bool:
    """Whether a matrix is better stored by columns, as a row per datum of a few classes is."""
    return len(shape) == 2 and shape[1] <= SHORT and shape[0] >= LARGE


def elementwise(scalar: ps.ScalarOp, node: Apply) -> Function:
    """The function of arrays that applies a scalar op to the inputs of ``node``."""
    dtype = node.outputs[0].dtype
    if isinstance(scalar, ps.Cast):
        return partial(np.asarray, dtype="float64" if dtype == "float32" else dtype)
    if isinstance(scalar, ps.Second):
        return lambda like, value: np.broadcast_arrays(like, value)[1]
    if isinstance(scalar, ps.Identity):
        return np.asarray
    if isinstance(scalar, ps.Switch):
        return switch
    if isinstance(scalar, ps.Pow) and dtype[0] == "f":
        if power := _POWERS.get(constant_value(node.inputs[1])):
            return lambda x, _: power(x, dtype="float64")
    function = _function(scalar, node)
    if dtype[0] == "f" and all(var.dtype != "float64" for var in node.inputs):
        return lambda *values: function(*[np.asarray(value, "float64") for value in values])
    return function


def _function(scalar: ps.ScalarOp, node: Apply) -> Function:
    kind = type(scalar)
    if kind.__module__.startswith("pytensor.") and kind.__name__ in _OWN:
        return _OWN[kind.__name__]
    specification = getattr(scalar, "nfunc_spec", None)
    if not specification:
        return np.vectorize(scalar.impl, otypes=[out.dtype for out in node.outputs])
    module, _, name = specification[0].rpartition(".")
    function = getattr(import_module(module or "numpy"), name)
    if isinstance(function, np.ufunc) and function.nin == 2 and function.nout == 1:
        return _binary(function, node)
    return function


def _binary(ufunc: np.ufunc, node: Apply) -> Function:
    """A ufunc of two operands, or a sum or product of any number of them."""
    patterns = [getattr(var.type, "broadcastable", ()) for var in node.inputs]
    function: Function = ufunc
    if {(False, True), (True, False)} <= set(patterns) and (False, False) not in patterns:
        function = partial(_outer, ufunc)
    if len(patterns) == 2:
        return function
    dtype = node.outputs[0].dtype
    if dtype in ("float64", "int64"):  # two small integers must not overflow on the way
        function = partial(function, dtype=dtype)
    smallest_first = sorted(range(len(patterns)), key=lambda n: patterns[n].count(False))
    return lambda *values: reduce(function, [values[n] for n in smallest_first])


def _outer(ufunc: np.ufunc, a: Array, b: Array, dtype: str | None = None) -> Array:
    order = "F" if is_tall(np.broadcast(a, b).shape) else "K"
    return ufunc(a, b, dtype=dtype, order=order)


def switch(condition: Array, yes: Array, no: Array) -> Array:
    """``np.where``, but quicker where the condition is the same in all rows.

    Most switches of a density guard its support, and are of that kind.
    """
    if getattr(condition, "size", 1) >= LARGE:
        count = np.count_nonzero(condition)
        if count in (0, condition.size):
            chosen = yes if count else no
            if np.shape(chosen) == np.broadcast(condition, yes, no).shape:
                return chosen.astype(np.result_type(yes, no))
    return np.where(condition, yes, no)


def _clip(x: Array, low: Array, high: Array) -> Array:
    return switch(x < low, low, switch(x > high, high, x))


def _sigmoid(x: Array) -> Array:
    return 1 / (1 + np.exp(np.negative(x)))


def _softplus(x: Array) -> Array:
    return np.log1p(np.exp(-np.abs(x))) + np.maximum(x, 0.0)


def _log1mexp(x: Array) -> Array:
    return switch(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_POWERS: dict[float | None, np.ufunc] = {2: np.square, 0.5: np.sqrt, -1: np.reciprocal}
# Ops that name no NumPy function, or a slow one. Not every version of PyTensor has them all.
_OWN: dict[str, Function] = {
    "Clip": _clip,
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "GammaLn": special.gammaln,
    "Psi": special.psi,
    "TriGamma": partial(special.zeta, 2.0),
    "GammaL": lambda k, x: special.gammainc(k, x) * special.gamma(k),
    "GammaU": lambda k, x: special.gammaincc(k, x) * special.gamma(k),
    "RoundHalfAwayFromZero": lambda x: np.trunc(x + np.copysign(0.5, x)),
    "XlogX": lambda x: special.xlogy(x, x),
    "XlogY0": special.xlogy,
}
