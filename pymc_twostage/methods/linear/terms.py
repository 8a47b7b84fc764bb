"""A Normal or multivariate Normal term, as residuals and the precision that weighs them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import log, pi, prod
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.elemwise import Elemwise

from pymc_twostage.graphs.walk import Array, Var, made_by
from pymc_twostage.rewrite.joint import Environment, Joint, Term, Variable
from pymc_twostage.rewrite.linear_form import NORMAL_FAMILIES

MOST_SCALES = 200  # of one term, that differ by more than a known factor
LOG_ROOT_TWO_PI = log(2 * pi) / 2


class NotLinear(Exception):
    """The reason why groups cannot be integrated out, with the variables that it concerns."""

    def __init__(self, reason: str, variables: Iterable[Variable] = ()) -> None:
        super().__init__(reason)
        self.names = [var.origin or var.name for var in variables]


class Product(NamedTuple):
    """The sum of ``weight * r[left] * r[right]``, for the flat residuals ``r`` of a term."""

    left: Array
    right: Array
    weight: Array


@dataclass(frozen=True)
class NormalTerm:
    """The log density ``log_scale - sum(precision[k] * products[k]) / 2``.

    ``residual`` is flat, and holds independent vectors of ``width`` elements end to end.
    """

    residual: Var
    width: int
    precision: Var
    log_scale: Var
    products: list[Product]


def is_normal(term: Term, env: Environment) -> bool:
    """Whether the term is Normal in its value, or in the logarithm of data."""
    return env.is_data(term.value) if term.family == "lognormal" else term.family in NORMAL_FAMILIES


def normal_term(joint: Joint, term: Term, residual: Var, other: Mapping[Var, Array]) -> NormalTerm:
    """A Normal or MvNormal term as products of its ``residual``, by class of equal precision.

    A random point, ``other``, shows which scales are alike.
    """
    env = joint.env
    _, spread = term.params
    if term.family == "multivariate_normal":
        residual = pt.atleast_2d(residual)
        covariance = pt.atleast_Nd(spread, n=residual.ndim + 1)
        return _correlated(joint, term, residual, covariance, other)
    residual = pt.atleast_1d(residual)
    shape = env.shape(residual)
    sd = pt.atleast_Nd(spread, n=len(shape)).astype("float64")
    here, there = (np.broadcast_to(env.at([sd], at)[0], shape).ravel() for at in (None, other))
    classes = _classes(joint, term, np.log(abs(there / here)))
    firsts = np.array([members[0] for members in classes])
    scales = _picked(sd, np.unravel_index(firsts, shape), env)

    products, constant = [], -prod(shape) * LOG_ROOT_TWO_PI
    for members in classes:
        known = here[members] / here[members[0]]
        products.append(Product(members, members, 1 / known**2))
        constant -= np.log(known).sum()
    if term.family == "lognormal":
        constant -= np.log(env.value(term.value)).sum()
    sizes = np.array([len(members) for members in classes], float)
    log_scale = constant - (sizes * pt.log(scales)).sum()
    return NormalTerm(residual.ravel(), 1, 1 / scales**2, log_scale, products)


def _correlated(
    joint: Joint, term: Term, residual: Var, covariance: Var, other: Mapping[Var, Array]
) -> NormalTerm:
    """Vectors with equal covariances share one product for each pair of their elements."""
    env = joint.env
    *batch, width = env.shape(residual)
    [there] = env.at([covariance], other)
    mixture = np.random.default_rng(0).uniform(1, 2, (width, width))
    key = np.log(abs(there * mixture).sum(axis=(-2, -1)))
    classes = _classes(joint, term, np.broadcast_to(key, batch).ravel())
    firsts = np.array([members[0] for members in classes])
    distinct = _picked(covariance, np.unravel_index(firsts, batch), env).astype("float64")
    root = pt.linalg.cholesky(distinct)
    inverse = pt.linalg.solve_triangular(root, np.eye(width), lower=True, b_ndim=2)
    rows, columns = np.tril_indices(width)
    precision = (inverse.mT @ inverse)[:, rows, columns].ravel()

    products = [
        Product(members * width + a, members * width + b, np.full(len(members), 1.0 + (a != b)))
        for members in classes
        for a, b in zip(rows, columns, strict=True)
    ]
    sizes = np.array([len(members) for members in classes], float)
    diagonal = root[:, np.arange(width), np.arange(width)]
    log_scale = -(sizes[:, None] * (pt.log(diagonal) + LOG_ROOT_TWO_PI)).sum()
    return NormalTerm(residual.ravel(), width, precision, log_scale, products)


def _classes(joint: Joint, term: Term, key: Array) -> list[Array]:
    """The positions of ``key``, in one array for each of its distinct values."""
    order = np.argsort(key, kind="stable")
    steps = np.flatnonzero(~(np.diff(key[order]) < 1e-10))
    if len(steps) >= MOST_SCALES or not len(key):
        raise NotLinear(
            f"{term.name!r} has {len(steps) + 1:,} scales that vary independently",
            joint.read_by(term.value),
        )
    return [np.sort(members) for members in np.split(order, steps + 1)]


def _picked(var: Var, index: tuple[Array, ...], env: Environment) -> Var:
    """``var[index]`` with broadcasting, and without computing the elements that are left out."""
    if made_by(var, Elemwise) and len(var.owner.outputs) == 1 and not env.is_data(var):
        return var.owner.op(*(_picked(operand, index, env) for operand in var.owner.inputs))
    return var[tuple(at * (n > 1) for at, n in zip(index, env.shape(var), strict=False))]
