"""The likelihood as any function of predictors that are linear in the variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.linearity import tangents
from pymc_twostage.graphs.stable import gradients, stabilised
from pymc_twostage.graphs.walk import Array, Var, made_by, substitute
from pymc_twostage.rewrite.joint import Environment
from pymc_twostage.rewrite.linear_form import LinearForm, end_to_end
from pymc_twostage.rows.design import BlockDesign
from pymc_twostage.rows.factors import Arrangement
from pymc_twostage.rows.slices import Slices


@dataclass(frozen=True, eq=False)
class Likelihood:
    """``logp = f(eta)`` for each row, with ``eta = offset + A x``.

    ``eta`` holds all predictors end to end. A logistic regression has one, with an element for
    each row. An item-response model has two, and a scale or cutpoints are short ones.
    """

    offset: Array
    design: BlockDesign
    places: list[tuple[slice, tuple[int, ...]]]  # of each predictor in eta, and its shape
    program: Interpreter  # from the predictors to the parts and the predictors' gradients

    def at(self, eta: Array) -> tuple[Array, Array]:
        """Each row's log density, and the gradient of their sum in ``eta``."""
        results = self.program(*(eta[place].reshape(shape) for place, shape in self.places))
        count = len(self.places)
        return end_to_end(results[:-count]), end_to_end(results[-count:])

    def touched(self, change: Array) -> Array:
        """For each predictor, whether it has a part in changes of ``eta[..., element]``."""
        return np.array([change[..., place].any() for place, _ in self.places])


def likelihood_of(
    env: Environment, arrangement: Arrangement, parts: Sequence[Var]
) -> tuple[Likelihood, list[tuple[Slices, Array]]]:
    """The likelihood whose rows are the elements of ``parts``, which hold their data as constants.

    With it comes each predictor cut into slices, and the slice that each row reads.
    """
    predictors = _predictors(parts, list(arrangement.positions))
    inputs = [
        env.declare(pt.tensor(dtype=var.dtype, shape=var.type.shape), value)
        for var, value in zip(predictors, env.at(predictors), strict=True)
    ]
    cut = substitute(parts, dict(zip(predictors, inputs, strict=True)))
    stable = stabilised(cut)
    total = sum((part.sum() for part in stable[1:]), stable[0].sum())
    program = Interpreter(inputs, [*stable, *gradients(total, inputs)])
    places, at = [], 0
    for shape in map(env.shape, inputs):
        places.append((slice(at, at + prod(shape)), shape))
        at += prod(shape)
    likelihood = Likelihood(*_design(env, arrangement, predictors), places, program)
    slices = [Slices.of(env, var, cut) for var in inputs]
    return likelihood, [(own, own.owners(cut)) for own in slices]


def _predictors(parts: Sequence[Var], variables: Sequence[Var]) -> list[Var]:
    """The expressions at which the graph stops being linear in the variables."""
    linear = tangents(parts, {var: var.type() for var in variables})
    used = list(parts)
    for node in toposort(parts):
        if node.outputs[0] not in linear:
            used += node.inputs

    def source(var: Var) -> Var:  # so that eta, -eta and y - eta are one predictor
        while made_by(var, Elemwise | DimShuffle | Alloc):
            moving = [other for other in var.owner.inputs if other in linear]
            if len(moving) > 1:
                break
            [var] = moving
        return var

    return list(dict.fromkeys(source(var) for var in used if var in linear))


def _design(
    env: Environment, arrangement: Arrangement, predictors: Sequence[Var]
) -> tuple[Array, BlockDesign]:
    """The offset and ``A``. One evaluation finds a column for each of a factor's levels."""
    size = arrangement.size
    form = LinearForm(env, predictors, arrangement.positions)
    offset = form.offset()

    def response(moved: Array | int) -> tuple[Array, Array]:
        """The elements of ``eta`` that change with these elements of ``x``, and by how much."""
        x = np.zeros(size)
        x[moved] = 1.0
        change = form.change(arrangement.unpack(x))
        rows = np.flatnonzero(change)
        return rows.astype(np.int32), change[rows]

    entries, groups = [], [np.arange(arrangement.common_size)]
    for column in range(arrangement.common_size):
        rows, values = response(column)
        entries.append((values, rows, np.full(len(rows), column, np.int32)))
    for factor in reversed(arrangement.factors):
        owners, positions = factor.owners(predictors), factor.of(np.arange(size, dtype=np.int32))
        groups.append(positions.ravel())
        for columns in positions.T:
            rows, values = response(columns)
            entries.append((values, rows, columns[owners[rows]]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = scipy.sparse.csc_array((values, (rows, columns)), (len(offset), size))
    return offset, BlockDesign(matrix, groups)
