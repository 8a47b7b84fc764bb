"""The log density of each row and its derivatives in one vectorised pass, for common families.

A kernel only saves time. Any other likelihood is evaluated from its graph.
"""

from math import prod

import numba
import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply

from pymc_twostage.compat import PullbackOp
from pymc_twostage.graphs.walk import Array, Var, constant_value, made_by, value_ancestors
from pymc_twostage.likelihood.families import forms, log_rising
from pymc_twostage.likelihood.kernels import OPTIONS, binomial_row, poisson_row, student_row
from pymc_twostage.rewrite.joint import Environment, Term
from pymc_twostage.rewrite.proof.axes import Labels, Links, along, links

_compiled = numba.njit(cache=True, **OPTIONS)

# Each loop fills the rows' log densities and their derivatives in the predictor. It returns the
# derivative of their sum in a parameter that all rows share.


@_compiled
def _normal(eta: Array, y: Array, _: Array, precision: float, logp: Array, grad: Array) -> float:
    total = 0.0
    for i in range(len(eta)):
        error = y[i] - eta[i]
        logp[i] = -0.5 * precision * error * error
        grad[i] = precision * error
        total -= 0.5 * error * error
    return total


@_compiled
def _student(eta: Array, y: Array, _: Array, precision: float, logp: Array, grad: Array) -> float:
    total = 0.0
    for i in range(len(eta)):
        logp[i], _factor, grad[i], own = student_row(eta[i], y[i], 0.0, precision)
        total += own
    return total


@_compiled
def _binomial(eta: Array, y: Array, trials: Array, more: float, logp: Array, grad: Array) -> float:
    total = 0.0
    for i in range(len(eta)):
        logp[i], _factor, grad[i], own = binomial_row(eta[i], y[i], trials[i], more)
        total += own
    return total


@_compiled
def _poisson(eta: Array, y: Array, _: Array, unused: float, logp: Array, grad: Array) -> float:
    for i in range(len(eta)):
        logp[i], _factor, grad[i], _own = poisson_row(eta[i], y[i], 0.0, 0.0)
    return 0.0


_LOOPS = {"normal": _normal, "student": _student, "binomial": _binomial, "poisson": _poisson}


class RowKernel(PullbackOp):
    """One of the loops as an op, of the predictor, outcome, trials and a scalar parameter.

    Its gradient is right for a cost that weighs all rows alike, as a log likelihood does.
    """

    __props__ = ("kind",)

    def __init__(self, kind: str) -> None:
        self.kind = kind

    def make_node(self, *inputs: Var) -> Apply:
        rows = pt.TensorType("float64", inputs[1].type.shape)
        return Apply(self, list(inputs), [rows(), rows(), pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Array], output_storage: list[list]) -> None:
        eta, y, trials, parameter = inputs
        logp, grad = np.empty(y.shape), np.empty(y.shape)
        eta = np.require(eta, float, ["C", "W"])
        arrays = eta.ravel(), y.ravel(), trials.ravel()
        own = _LOOPS[self.kind](*arrays, float(parameter), logp.ravel(), grad.ravel())
        for cell, value in zip(output_storage, [logp, grad, np.asarray(own)], strict=True):
            cell[0] = value

    def pullback(self, inputs: list[Var], outputs: list[Var], cotangents: list[Var]) -> list[Var]:
        weight = cotangents[0][(0,) * cotangents[0].ndim]
        data = [grad_undefined(self, n, inputs[n]) for n in (1, 2)]
        return [weight * outputs[1], *data, weight * outputs[2]]


@links.register(RowKernel)
def _by_row(op: RowKernel, node: Apply, env: Environment) -> Links:
    labels: Labels = list(range(node.outputs[0].ndim))
    return {0: along(node.inputs[0], labels)}, labels


def kernel_parts(term: Term, env: Environment) -> list[Var]:
    """Parts that add up to the term's log density less a constant; its own if no kernel fits."""
    if term.kind != "observed" or not term.is_plain or not env.is_data(term.value):
        return term.parts
    y = np.asarray(env.value(term.value))
    if y.size < 2 or env.shape(term.parts[0]) != y.shape:
        return term.parts
    found = _ordinal(term, y, env) if term.family == "categorical" else _regression(term, y, env)
    return found or term.parts


def _rows(kind: str, eta: Var, y: Array, trials: Array | float = 0.0, parameter: Var = 0.0) -> Var:
    data = [
        pt.constant(np.array(np.broadcast_to(a, y.shape), float, order="C")) for a in (y, trials)
    ]
    return RowKernel(kind)(eta, *data, pt.cast(parameter, "float64"))[0]


def _regression(term: Term, y: Array, env: Environment) -> list[Var] | None:
    """The families of one predictor, with other parameters that all rows share."""
    form = next(
        (f for f in forms(term.family, tuple(map(_unguarded, term.params))) if f.linear), None
    )
    if form is None or any(prod(env.shape(other)) > 1 for other in form.others):
        return None
    eta, trials = form.predictor, pt.as_tensor(form.trials)
    if env.shape(eta) != y.shape:
        eta = pt.broadcast_to(eta, y.shape)
    match term.family, [pt.cast(other.sum(), "float64") for other in form.others]:
        case "normal" | "lognormal", [sigma]:
            y = np.log(y) if term.family == "lognormal" else y
            return [_rows("normal", eta, y, parameter=sigma**-2), -y.size * pt.log(sigma)]
        case "t", [nu, sigma]:
            scale = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - pt.log(nu) / 2 - pt.log(sigma)
            tails = _rows("student", eta, y, parameter=1 / (nu * sigma**2))
            return [(nu + 1) / 2 * tails, y.size * scale]
        case "bernoulli" | "binomial", [] if env.is_data(trials):
            return [_rows("binomial", eta, y, env.value(trials))]
        case "poisson", []:
            return [_rows("poisson", eta, y)]
        case "negative_binomial", [alpha]:  # a binomial of y in y + alpha trials
            counts, repeats = np.unique(y, return_counts=True)
            gammas = (repeats * log_rising(alpha, pt.constant(counts.astype(float)))).sum()
            return [_rows("binomial", eta - pt.log(alpha), y, y, alpha), gammas]
    return None


def _unguarded(chance: Var) -> Var:
    """A probability without the switches by which Bambi moves a rounded 0 or 1 off the bound."""
    while made_by(chance, ps.Switch) and made_by(test := chance.owner.inputs[0], ps.EQ):
        inner, bound = test.owner.inputs
        if inner is not chance.owner.inputs[2] or constant_value(bound) not in (0, 1):
            break
        chance = inner
    return chance


def _ordinal(term: Term, y: Array, env: Environment) -> list[Var] | None:
    """An ordered logistic row as two Bernoulli rows: under one cutpoint and over the one before.

    With the logistic function ``s``, ``s(b) - s(a) = s(b) s(-a) (1 - exp(a - b))``, and the last
    factor is the same in all the rows of a category. The graph is only searched for a predictor
    and cutpoints. The check of this term shows whether it combines them in this way.
    """
    sigmoids = [var for var in value_ancestors(term.params) if made_by(var, ps.Sigmoid)]
    gaps = {var.owner.inputs[0] for var in sigmoids}
    if y.ndim != 1 or len(gaps) != 1 or not made_by(gap := gaps.pop(), ps.Sub):
        return None
    count = env.shape(term.params[0])[-1] - 1
    by_shape = {env.shape(var): var for var in gap.owner.inputs}
    if set(by_shape) != {(len(y), 1), (1, count)}:
        return None
    eta, cuts, y = by_shape[len(y), 1][:, 0], by_shape[1, count][0], y.astype(int)
    under = _rows("binomial", cuts[np.minimum(y, count - 1)] - eta, y < count, y < count)
    over = _rows("binomial", eta - cuts[np.maximum(y - 1, 0)], y > 0, y > 0)
    if count == 1:
        return [under + over]
    repeats = np.bincount(y, minlength=count + 1)[1:-1]
    widths = cuts[1:] - cuts[:-1]
    return [under + over, pt.switch(widths > 0, repeats * pt.log(-pt.expm1(-widths)), -np.inf)]
