"""The derivatives of elementwise functions, and the functions that are composed of others."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_twostage.graphs.tape.traced import Value, where
from pymc_twostage.graphs.walk import Function

Formula = Callable[..., Value]
_ERF_FACTOR = 2 / np.sqrt(np.pi)


def _gamma_density(a: Value, x: Value) -> Value:
    return np.exp(special.xlogy(a - 1, x) - x - special.gammaln(a))


def _beta_density(a: Value, b: Value, x: Value) -> Value:
    return np.exp(special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b))


def softplus(x: Value) -> Value:
    """``log(1 + exp(x))`` of a traced array."""
    return x.recorder.apply(softplus, x)


# For each argument, the derivative in terms of the result and the arguments; None if unknown.
PARTIALS: dict[Function, tuple[Formula | None, ...]] = {
    np.add: (lambda y, a, b: 1.0, lambda y, a, b: 1.0),
    np.subtract: (lambda y, a, b: 1.0, lambda y, a, b: -1.0),
    np.multiply: (lambda y, a, b: b, lambda y, a, b: a),
    np.divide: (lambda y, a, b: 1 / b, lambda y, a, b: y / -b),
    np.remainder: (lambda y, a, b: 1.0, lambda y, a, b: -(a // b)),
    np.maximum: (lambda y, a, b: a >= b, lambda y, a, b: a < b),
    np.minimum: (lambda y, a, b: a <= b, lambda y, a, b: a > b),
    np.power: (
        lambda y, a, b: where(b == 0, 0.0, b * a ** (b - 1)),
        lambda y, a, b: where(a == 0, 0.0, y * np.log(a)),
    ),
    np.absolute: (lambda y, x: np.sign(x),),
    np.sqrt: (lambda y, x: 0.5 / y,),
    np.exp: (lambda y, x: y,),
    np.exp2: (lambda y, x: np.log(2) * y,),
    np.expm1: (lambda y, x: np.exp(x),),
    np.log: (lambda y, x: 1 / x,),
    np.log2: (lambda y, x: 1 / np.log(2) / x,),
    np.log10: (lambda y, x: 1 / np.log(10) / x,),
    np.log1p: (lambda y, x: 1 / (1 + x),),
    np.sin: (lambda y, x: np.cos(x),),
    np.cos: (lambda y, x: -np.sin(x),),
    np.tan: (lambda y, x: 1 + y * y,),
    np.arcsin: (lambda y, x: 1 / np.sqrt(1 - x * x),),
    np.arccos: (lambda y, x: -1 / np.sqrt(1 - x * x),),
    np.arctan: (lambda y, x: 1 / (1 + x * x),),
    np.arctan2: (lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b)),
    np.sinh: (lambda y, x: np.cosh(x),),
    np.cosh: (lambda y, x: np.sinh(x),),
    np.tanh: (lambda y, x: np.cosh(x) ** -2,),
    np.arcsinh: (lambda y, x: 1 / np.sqrt(x * x + 1),),
    np.arccosh: (lambda y, x: 1 / np.sqrt(x * x - 1),),
    np.arctanh: (lambda y, x: 1 / (1 - x * x),),
    special.expit: (lambda y, x: y * special.expit(-x),),
    softplus: (lambda y, x: special.expit(x),),
    special.erf: (lambda y, x: _ERF_FACTOR * np.exp(-x * x),),
    special.erfc: (lambda y, x: -_ERF_FACTOR * np.exp(-x * x),),
    special.erfcx: (lambda y, x: 2 * x * y - _ERF_FACTOR,),
    special.erfinv: (lambda y, x: np.exp(y * y) / _ERF_FACTOR,),
    special.erfcinv: (lambda y, x: np.exp(y * y) / -_ERF_FACTOR,),
    special.gamma: (lambda y, x: y * special.psi(x),),
    special.gammaln: (lambda y, x: special.psi(x),),
    special.gammainc: (None, lambda y, a, x: _gamma_density(a, x)),
    special.gammaincc: (None, lambda y, a, x: -_gamma_density(a, x)),
    special.betainc: (None, None, lambda y, a, b, x: _beta_density(a, b, x)),
    special.i0: (lambda y, x: special.i1(x),),
    special.i0e: (lambda y, x: special.i1e(x) - np.sign(x) * y,),
}
FLAT = {np.less, np.less_equal, np.equal, np.sign, np.floor, np.ceil, np.trunc, np.rint}
FLAT |= {np.floor_divide}

COMPOSED: dict[Function, Formula] = {
    np.negative: lambda x: x * -1.0,
    np.square: lambda x: x * x,
    np.reciprocal: lambda x: 1 / x,
    np.greater: lambda a, b: np.less(b, a),
    np.greater_equal: lambda a, b: np.less_equal(b, a),
    np.not_equal: lambda a, b: np.equal(np.equal(a, b), 0),
    np.isnan: lambda x: x != x,
    np.isinf: lambda x: abs(x) == np.inf,
}
# These are computed by NumPy's vector loops, and differentiated as a whole by their partials.
SPELT_OUT: dict[Function, Formula] = {
    special.expit: lambda x: 1 / (1 + np.exp(-x)),
    softplus: lambda x: np.maximum(x, 0.0) + np.log1p(np.exp(-abs(x))),
}
# Cheaper forms of a function of two arguments, when the second is a certain number.
SHORTCUTS: dict[tuple[Function, float], Formula] = {
    (np.add, 0): lambda x: x,
    (np.subtract, 0): lambda x: x,
    (np.multiply, 1): lambda x: x,
    (np.divide, 1): lambda x: x,
    (np.power, 1): lambda x: x,
    (np.power, 2): lambda x: x * x,
    (np.power, 0.5): np.sqrt,
    (np.power, -1): lambda x: 1 / x,
    (np.power, -2): lambda x: 1 / (x * x),
    (np.power, -0.5): lambda x: 1 / np.sqrt(x),
}
