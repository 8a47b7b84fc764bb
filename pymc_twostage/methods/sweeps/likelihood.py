"""The likelihood as any function of predictors that are linear in the variables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import scipy.sparse
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_twostage.families.row_kernels import RowKernel
from pymc_twostage.graphs.linearity import tangents
from pymc_twostage.graphs.native import Bound, Native
from pymc_twostage.graphs.tape import Tape, Unsupported
from pymc_twostage.graphs.walk import Array, Var, made_by, substitute
from pymc_twostage.methods.sweeps.design import Design
from pymc_twostage.methods.sweeps.factors import Arrangement
from pymc_twostage.methods.sweeps.regression import Regression
from pymc_twostage.methods.sweeps.slices import Slices
from pymc_twostage.rewrite.joint import Environment
from pymc_twostage.rewrite.linear_form import LinearForm


@dataclass(frozen=True, eq=False)
class Likelihood:
    """``logp = f(eta)`` for each row, with ``eta = offset + A x``.

    ``eta`` holds all predictors end to end. A logistic regression has one, with an element for
    each row. An item-response model has two, and a scale or cutpoints are short ones.
    """

    design: Design
    function: Regression | Tape | Bound  # from eta to the rows and the gradient of their sum
    kernels: frozenset[str]  # the kinds among the rows

    @property
    def normal_weights(self) -> Array | None:
        """Each row's share in the precision, if all rows are Normal about the first predictor."""
        if not isinstance(self.function, Regression) or self.function.kind != "normal":
            return None
        return np.split(self.function.data, 2)[1]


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
    kernels = frozenset(node.op.kind for node in toposort(cut) if isinstance(node.op, RowKernel))
    design = _design(env, arrangement, predictors)
    levels = {var.value for factor in arrangement.factors for var in factor.members}
    has_one = not env.reads(*predictors[1:]) & levels
    function = (has_one and _regression(env, inputs, cut)) or _general(env, inputs, cut)
    likelihood = Likelihood(design, function, kernels)
    slices = [Slices.of(env, var, cut) for var in inputs]
    return likelihood, [(own, own.owners(cut)) for own in slices]


def _regression(env: Environment, inputs: Sequence[Var], parts: Sequence[Var]) -> Regression | None:
    """It applies if the first part is a kernel of the first input, which nothing else reads."""
    if not made_by(parts[0], RowKernel):
        return None
    eta, data, parameter = parts[0].owner.inputs
    if eta is not inputs[0] or eta in env.reads(parameter, *parts[1:]):
        return None
    weight = pt.dvector()
    scalars = pt.concatenate([weight * parameter, *(part.ravel() for part in parts[1:])])
    shapes = {var: env.shape(var) for var in inputs[1:]}
    tape = Tape([scalars], parameters=shapes, changing={weight: np.ones(1)})
    return Regression(parts[0].owner.op.kind, data.data, tape)


def _general(env: Environment, inputs: Sequence[Var], parts: Sequence[Var]) -> Tape | Bound:
    """On a tape, or else compiled."""
    rows = pt.concatenate([part.ravel() for part in parts])
    shapes = {var: env.shape(var) for var in inputs}
    try:
        return Tape([rows], parameters=shapes)
    except Unsupported:
        return Native(inputs, [], rows).bind(list(shapes.values()), [], env.shape(rows)[0])


def _predictors(parts: Sequence[Var], variables: Sequence[Var]) -> list[Var]:
    """The expressions at which the graph stops being linear in the variables.

    That of a kernel which makes the first part comes first, and as the kernel takes it.
    """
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

    first = parts[0].owner.inputs[:1] if made_by(parts[0], RowKernel) else []
    found = [var for var in first if var in linear]
    found += [source(var) for var in used if var in linear and var not in first]
    return list(dict.fromkeys(found))


def _design(env: Environment, arrangement: Arrangement, predictors: Sequence[Var]) -> Design:
    """One evaluation finds a column for each of a factor's levels."""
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
        for columns in positions:
            rows, values = response(columns)
            entries.append((values, rows, columns[owners[rows]]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = scipy.sparse.csc_array((values, (rows, columns)), (len(offset), size))
    return Design.of(offset, matrix, groups)
