"""The prior: Gaussian effects by their precision matrices, and all the rest on a tape."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.tape import Tape
from pymc_twostage.graphs.walk import Array, Var, checks_as_switches, substitute
from pymc_twostage.methods.sweeps.by_level import (
    CFunction,
    add_product,
    add_times,
    copy,
    evaluate,
    total,
)
from pymc_twostage.methods.sweeps.compiling import compiled, internal
from pymc_twostage.methods.sweeps.effects import location_scale
from pymc_twostage.methods.sweeps.factors import Arrangement, Factor
from pymc_twostage.rewrite.joint import Joint, Variable


class GaussianFactor(NamedTuple):
    """The Gaussian factor of a variable's prior, and the parts of the log density that are left."""

    precision: Var  # [1, value, value], or [level, value, value] if the levels differ
    rest: list[Var]


def gaussian_factor(
    joint: Joint, arrangement: Arrangement, factor: Factor, var: Variable
) -> GaussianFactor | None:
    """There is one if the prior is about zero, with a spread of common variables.

    A prior such as Student's t is a Gaussian of the same scale times what is left. The moves are
    shaped by that Gaussian, and so follow the scale.
    """
    env, prior, slices = joint.env, location_scale(joint, var), factor.members[var]
    if prior is None or prior.mean is not None:
        return None
    if not env.reads(prior.spread) <= {common.value for common in arrangement.commons}:
        return None
    own, width = var.value.transpose(prior.order), slices.elements.shape[1]
    if prior.is_multivariate:
        if own.ndim != 2 or prior.order[-1] in slices.tracers:
            return None
        covariance = prior.spread.reshape((prod(env.shape(prior.spread)[:-2]), width, width))
        precision = pt.linalg.inv(covariance)
        sds = pt.diagonal(pt.linalg.cholesky(covariance), axis1=1, axis2=2)
    else:
        given = env.shape(prior.spread)
        spots = np.broadcast_to(np.arange(prod(given)).reshape(given), env.shape(own))
        spots = spots.transpose(np.argsort(prior.order)).ravel()[slices.elements]
        sds = prior.spread.ravel()[spots[:1] if (spots == spots[0]).all() else spots]
        precision = np.eye(width) / sds[..., None] ** 2
    if prior.is_gaussian:
        return GaussianFactor(precision, [-pt.log(sds).sum() * (factor.count // env.shape(sds)[0])])
    return GaussianFactor(precision, [*joint.terms[var.name].parts, (own / prior.spread) ** 2 / 2])


class CompiledPrior(NamedTuple):
    """A `Prior` as compiled code takes it."""

    rest: CFunction  # of x[read]
    read: Array
    rest_size: int
    weighted: CFunction  # of x[scales]: the precisions, each times its one of the weights
    scales: Array
    weights: Array
    layout: Array


class Prior:
    """The log prior of the vector ``x``, less a constant.

    It is ``-x'Qx / 2`` plus the sum of some other elements. ``Q`` has a block for each level, and
    depends on the elements of ``x`` at ``scales``. A vector of ``precisions`` holds these blocks
    for each factor, as ``[value, value, 1 or level]``, with zeros for values that are not Gaussian.

    Raises
    ------
    Unsupported
        If a tape cannot hold the prior.
    """

    def __init__(
        self,
        joint: Joint,
        arrangement: Arrangement,
        gaussians: dict[Variable, GaussianFactor],
        parts: Sequence[Var],
    ) -> None:
        env = joint.env

        def tape(output: Var, changing: dict[Var, Array]) -> tuple[Tape, Array]:
            inputs = [var for var in arrangement.positions if var in env.reads(output)]
            parameters = {var: env.shape(var) for var in inputs}
            recorded = Tape([output], parameters=parameters, changing=changing)
            return recorded, arrangement.places(inputs)

        elements = substitute(env.folded(parts), {}, checks_as_switches)
        rest, self.read = tape(pt.concatenate([part.ravel() for part in elements]), {})

        blocks = env.folded([_blocks(joint, factor, gaussians) for factor in arrangement.factors])
        layout, size = [], 0
        for factor, block in zip(arrangement.factors, blocks, strict=True):
            layout.append([factor.start, factor.width, factor.count, size, env.shape(block)[0]])
            size += prod(env.shape(block))
        weights = pt.dvector()
        precisions = pt.concatenate([block.transpose(1, 2, 0).ravel() for block in blocks])
        weighted, self.scales = tape(weights * precisions, {weights: np.ones(size)})
        self.tapes, self.layout = (rest, weighted), np.array(layout)
        self.scales_of = [  # each factor's own
            arrangement.places([var for var in arrangement.positions if var in env.reads(block)])
            for block in blocks
        ]

    def compiled(self, rest: Tape, weighted: Tape) -> CompiledPrior:
        """With these copies of its ``tapes``."""
        return CompiledPrior(
            *(CFunction.of(rest), self.read, rest.size),
            *(CFunction.of(weighted), self.scales, weighted.arrays[0]),
            self.layout,
        )


def _blocks(joint: Joint, factor: Factor, gaussians: dict[Variable, GaussianFactor]) -> Var:
    """The precisions of a factor's variables, along the diagonal of one matrix for each level."""
    own = {var: gaussians[var].precision for var in factor.members if var in gaussians}
    count = max((joint.env.shape(precision)[0] for precision in own.values()), default=1)
    blocks = pt.zeros((count, factor.width, factor.width), "float64")
    for var, precision in own.items():
        place = factor.columns[var]
        shape = (count, *joint.env.shape(precision)[1:])
        blocks = blocks[:, place, place].set(pt.broadcast_to(precision, shape))
    return blocks


@internal
def values_of(prior: CompiledPrior, x: Array, factor: int) -> Array:
    """A view of a factor's part of ``x``, as ``[value, level]``."""
    start, width, count = prior.layout[factor, 0], prior.layout[factor, 1], prior.layout[factor, 2]
    return x[start : start + width * count].reshape(width, count)


@internal
def blocks_of(prior: CompiledPrior, precisions: Array, factor: int) -> Array:
    """A view of a factor's part of the precisions, as ``[value, value, 1 or level]``."""
    width, start, count = prior.layout[factor, 1], prior.layout[factor, 3], prior.layout[factor, 4]
    return precisions[start : start + width * width * count].reshape(width, width, count)


@internal
def _call_at(function: CFunction, places: Array, x: Array, values: Array, grad: Array) -> None:
    """Evaluate a function of ``x[places]``, and add its gradient to ``grad``."""
    point, own = np.zeros(len(places)), np.zeros(len(places))
    for n in range(len(places)):
        point[n] = x[places[n]]
    evaluate(function, point, values, own)
    for n in range(len(places)):
        grad[places[n]] += own[n]


@internal
def rest_at(prior: CompiledPrior, x: Array, grad: Array) -> Array:
    """The elements other than ``-x'Qx / 2``. The gradient of their sum is added to ``grad``."""
    elements = np.zeros(prior.rest_size)
    _call_at(prior.rest, prior.read, x, elements, grad)
    return elements


@compiled
def set_precisions(prior: CompiledPrior, x: Array, precisions: Array) -> None:
    """They are NaN if a scale is invalid."""
    prior.weights.fill(1.0)
    _call_at(prior.weighted, prior.scales, x, precisions, np.empty(len(x)))


@compiled
def add_weighted(prior: CompiledPrior, x: Array, weights: Array, grad: Array) -> float:
    """The sum of the precisions times ``weights``. Its gradient is added to ``grad``."""
    products = np.zeros(len(weights))
    copy(weights, prior.weights)
    _call_at(prior.weighted, prior.scales, x, products, grad)
    return total(products)


@compiled
def times_precision(prior: CompiledPrior, precisions: Array, x: Array) -> Array:
    """``Q x``."""
    result = np.zeros(len(x))
    for n in range(len(prior.layout)):
        blocks = blocks_of(prior, precisions, n)
        add_times(values_of(prior, result, n), blocks, values_of(prior, x, n), 1.0)
    return result


@internal
def scatters(prior: CompiledPrior, x: Array) -> Array:
    """The derivatives of ``-x'Qx / 2`` in the precisions."""
    result = np.zeros(len(prior.weights))
    for n in range(len(prior.layout)):
        blocks, values = blocks_of(prior, result, n), values_of(prior, x, n)
        for a in range(len(values)):
            for b in range(len(values)):
                add_product(blocks[a, b], values[a], values[b], -0.5)
    return result


@compiled
def prior_at(prior: CompiledPrior, x: Array, precisions: Array) -> tuple[Array, Array]:
    """The terms of the log prior, and its gradient with the precisions held.

    The terms are each element of ``x``'s share of ``-x'Qx / 2``, and then the other elements.
    """
    grad, terms = times_precision(prior, precisions, x), np.empty(len(x) + prior.rest_size)
    for i in range(len(x)):
        grad[i] = -grad[i]
        terms[i] = grad[i] * x[i] / 2
    copy(rest_at(prior, x, grad), terms[len(x) :])
    return terms, grad
