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
from pytensor.tensor.elemwise import Elemwise

from pymc_twostage.compat import PullbackOp
from pymc_twostage.families.forms import forms, log_rising
from pymc_twostage.families.kernels import binomial_row, poisson_row, student_row
from pymc_twostage.graphs.native import Pointer, pointer
from pymc_twostage.graphs.tape.recorder import Backward, recorder_of
from pymc_twostage.graphs.tape.rules import traced_form
from pymc_twostage.graphs.tape.traced import Value
from pymc_twostage.graphs.tape.ufuncs import UfuncCall
from pymc_twostage.graphs.vector_math import OPTIONS
from pymc_twostage.graphs.walk import Array, Function, Var, constant_value, made_by, value_ancestors
from pymc_twostage.rewrite.joint import Environment, Term
from pymc_twostage.rewrite.proof.axes import Labels, Links, along, links

KINDS = ("normal", "student", "binomial", "negative binomial", "poisson")
NORMAL, STUDENT, BINOMIAL, NEGATIVE_BINOMIAL, POISSON = range(len(KINDS))


@numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, **OPTIONS)
def fill_rows(
    kind: int, eta: Array, data: Array, parameter: float, logp: Array, grad: Array
) -> float:
    """Fill in the rows' log densities, and their derivatives in the predictor ``eta``.

    ``data`` has the outcomes, and then the trials or a Normal's weights. The result is the
    derivative of the rows' sum in the ``parameter`` that they share.
    """
    y, second, total = data[: len(eta)], data[len(eta) :], 0.0
    if kind == NORMAL:
        for i in range(len(eta)):
            error = y[i] - eta[i]
            own = -0.5 * second[i] * error * error
            logp[i], grad[i] = parameter * own, parameter * second[i] * error
            total += own
    elif kind == STUDENT:
        for i in range(len(eta)):
            logp[i], _, grad[i], own = student_row(eta[i], y[i], 0.0, parameter)
            total += own
    elif kind == POISSON:
        for i in range(len(eta)):
            logp[i], _, grad[i], _ = poisson_row(eta[i], y[i], 0.0, 0.0)
    elif kind == BINOMIAL:
        for i in range(len(eta)):
            logp[i], _, grad[i], _ = binomial_row(eta[i], y[i], second[i], 0.0)
    else:  # a binomial of y in y + alpha trials, with the log odds eta - log(alpha)
        shift, inverse = np.log(parameter), 1 / parameter
        for i in range(len(eta)):
            logp[i], _, slope, own = binomial_row(eta[i] - shift, y[i], y[i], parameter)
            grad[i] = slope
            total += own - slope * inverse
    return total


class RowKernel(PullbackOp):
    """One of the loops as an op, of the predictor, the flat data and the scalar parameter.

    Its gradient is right for a cost that weighs all rows alike, as a log likelihood does.
    """

    __props__ = ("kind",)

    def __init__(self, kind: str) -> None:
        self.kind = kind

    def make_node(self, *inputs: Var) -> Apply:
        rows = pt.TensorType("float64", inputs[0].type.shape)
        return Apply(self, list(inputs), [rows(), rows(), pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Array], output_storage: list[list]) -> None:
        eta, data = (np.array(array, float, order="C") for array in inputs[:2])
        logp, grad, kind = np.empty(eta.shape), np.empty(eta.shape), KINDS.index(self.kind)
        own = fill_rows(kind, eta.ravel(), data, float(inputs[2]), logp.ravel(), grad.ravel())
        for cell, value in zip(output_storage, [logp, grad, np.asarray(own)], strict=True):
            cell[0] = value

    def pullback(self, inputs: list[Var], outputs: list[Var], cotangents: list[Var]) -> list[Var]:
        weight = cotangents[0][(0,) * cotangents[0].ndim]
        return [weight * outputs[1], grad_undefined(self, 1, inputs[1]), weight * outputs[2]]


@traced_form.register
def _on_tape(op: RowKernel, node: Apply) -> Function:
    def traced(eta: Value, data: Array, parameter: Value) -> list[Value]:
        recorder = recorder_of(eta, parameter)
        operands = [recorder.packed(value).reshape(-1) for value in (eta, data, parameter)]
        slopes = recorder.input(eta.size + 1, active=False)  # the log densities lie just after
        grad, own = recorder.result(slopes)[:-1], recorder.result(slopes)[-1:]

        def pullback(back: Backward, adjoint: Value) -> None:
            back.accumulate(operands[0], adjoint, grad)
            back.accumulate(operands[2], adjoint[:1], own)

        step = recorder.step(eta.size, operands, pullback)
        starts = [*(operand.at.item(0) for operand in operands), slopes.start]
        step.instructions.append(UfuncCall(_loop, starts, [eta.size, KINDS.index(op.kind)], []))
        return [recorder.result(step).reshape(eta.shape), grad.reshape(eta.shape), own.reshape(())]

    return traced


@numba.extending.register_jitable
def floats(address: int, count: int) -> Array:
    """So many doubles at an address as an array, in compiled code."""
    return numba.carray(pointer(address), count, np.float64)


def _loop(operands: Pointer, sizes: Pointer, steps: Pointer, unused: Pointer) -> int:
    """`fill_rows` as a tape calls the loop of a ufunc."""
    at = numba.carray(pointer(numba.carray(operands, 1).ctypes.data), 4, np.int64)
    count, kind = sizes[0], sizes[1]
    eta, data, out = floats(at[0], count), floats(at[1], 2 * count), floats(at[3], 2 * count + 1)
    out[count] = fill_rows(kind, eta, data, floats(at[2], 1)[0], out[count + 1 :], out[:count])
    return 0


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


def _rows(kind: str, eta: Var, y: Array, second: Array | float = 0.0, parameter: Var = 0.0) -> Var:
    data = np.array(np.broadcast_arrays(y, second), float).ravel()
    return RowKernel(kind)(eta, pt.constant(data), pt.cast(parameter, "float64"))[0]


def _regression(term: Term, y: Array, env: Environment) -> list[Var] | None:
    """The families of one predictor, with other parameters that all rows share.

    A Normal's sd may be one scale times data. The check of this term shows whether it is.
    """
    form = next(
        (f for f in forms(term.family, tuple(map(_unguarded, term.params))) if f.linear), None
    )
    if form is None:
        return None
    eta, trials = form.predictor, pt.as_tensor(form.trials)
    if env.shape(eta) != y.shape:
        eta = pt.broadcast_to(eta, y.shape)
    others: list[Var] = [_first_element(other, env) for other in form.others]
    if any(other is None for other in others):
        return None
    match term.family, others:
        case "normal" | "lognormal", [sigma]:
            y = np.log(y) if term.family == "lognormal" else y
            weights = np.divide(*env.at([sigma, *form.others])) ** 2
            return [_rows("normal", eta, y, weights, sigma**-2), -y.size * pt.log(sigma)]
        case "t", [nu, sigma]:
            scale = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - pt.log(nu) / 2 - pt.log(sigma)
            tails = _rows("student", eta, y, parameter=1 / (nu * sigma**2))
            return [(nu + 1) / 2 * tails, y.size * scale]
        case "bernoulli" | "binomial", [] if env.is_data(trials):
            return [_rows("binomial", eta, y, env.value(trials))]
        case "poisson", []:
            return [_rows("poisson", eta, y)]
        case "negative_binomial", [alpha]:
            counts, repeats = np.unique(y, return_counts=True)
            gammas = (repeats * log_rising(alpha, pt.constant(counts.astype(float)))).sum()
            return [_rows("negative binomial", eta, y, parameter=alpha), gammas]
    return None


def _first_element(var: Var, env: Environment) -> Var | None:
    """That of an elementwise function of data and scalars, without the work for the others."""
    if prod(env.shape(var)) == 1:
        return pt.cast(var.sum(), "float64")
    if env.is_data(var):
        return pt.constant(np.float64(env.value(var).flat[0]))
    if not made_by(var, Elemwise):
        return None
    inputs = [_first_element(other, env) for other in var.owner.inputs]
    return None if any(other is None for other in inputs) else var.owner.op(*inputs)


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
