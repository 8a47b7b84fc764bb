"""Cheap likelihoods of panels: observed arrays that have further axes beside the groups'."""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_twostage.families.cells import Cells, Cheap, Form, Rows
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.linearity import tangents
from pymc_twostage.graphs.walk import Array, Var, inputs_of, substitute
from pymc_twostage.rewrite.proof.slots import Slot
from pymc_twostage.rewrite.template import BlockData, BlockTerm, Template


class Panel(Cheap):
    """The cheap form of an observed array whose parameters are constant along some axes.

    A cell's rows lie along those axes, which are listed in ``repeats``.
    """

    def __init__(self, template: Template, term: BlockTerm, form: Form, repeats: list[int]) -> None:
        shape = term.value.type.shape
        kept = [d for d in range(len(shape)) if d not in (term.dim, *repeats)]
        self.order = [term.dim, *kept, *repeats]
        self.length = prod(shape[d] for d in repeats)
        self.shape = [term.owners.shape[0], *(shape[d] for d in kept)]
        others = [self._per_cell(other) for other in form.others]
        owners = pt.repeat(term.owners, prod(self.shape[1:])) if kept else term.owners
        super().__init__(template, term, form, self._cells(form.predictor, others), owners)

    def _per_cell(self, param: Var) -> Var:
        param = param.dimshuffle(self.order[: len(self.shape)])
        return pt.broadcast_to(param, self.shape).astype("float64").ravel()

    def _cells(self, predictor: Var, others: list[Var]) -> Cells:
        return Cells(self._per_cell(predictor)[:, None], others, covariates=False)

    def _rows(self, data: BlockData) -> Rows:
        y, trials = (array.transpose(self.order).reshape(-1) for array in self.outcomes(data))
        bounds = np.arange(0, y.size + 1, self.length)
        return Rows(y.astype(float, copy=False), trials, np.empty((0, y.size)), bounds)

    def prepare(self, data: BlockData) -> BlockData:
        """The statistics of each cell, from a block's data."""
        return self.cells.filled(self._rows(data))


class Regression(Panel):
    """The cheap form of a panel whose predictor is affine in a few ``coefficients`` a group.

    However the user wrote it, setting one coefficient to 1 and the rest to 0 gives a column of
    the design matrix. What remains with all at 0 is a last column, whose coefficient is 1.
    """

    def __init__(
        self,
        template: Template,
        term: BlockTerm,
        form: Form,
        coefficients: dict[Var, Var],
        linear: Var,
    ) -> None:
        self.coefficients = coefficients
        self.means = pt.dmatrix()
        self.varying = pt.lvector()
        inputs = [*coefficients.values(), *template.slots]
        self.linear = Interpreter(inputs, [linear])
        self.offset = Interpreter(inputs, substitute([form.predictor], coefficients))
        self.slots = template.slots
        rows = [d for d in range(term.value.ndim) if d != term.dim]
        super().__init__(template, term, form, rows)

    def _cells(self, predictor: Var, others: list[Var]) -> Cells:
        def by_cell(var: Var) -> Var:
            if None in var.type.shape:
                var = pt.moveaxis(var, var.type.shape.index(None), 0)
            return pt.broadcast_to(var.reshape((-1, _width(var))), (*self.shape, _width(var)))

        parts = [*map(by_cell, self.coefficients), pt.ones((*self.shape, 1), "float64")]
        slopes = pt.concatenate(parts, axis=1)
        intercept = (slopes * self.means).sum(axis=1, keepdims=True)
        coef = pt.concatenate([intercept, slopes[:, self.varying]], axis=1)
        return Cells(coef, others, covariates=True)

    def _columns(self, data: BlockData, cells: int) -> Iterator[Array]:
        shapes = [var.type.shape for var in self.coefficients]
        zeros = [np.zeros([cells if n is None else n for n in shape]) for shape in shapes]
        slots = [data[slot] for slot in self.slots]
        for array, shape in zip(zeros, shapes, strict=True):
            for element in np.ndindex(*(n or 1 for n in shape)):
                at = tuple(i if n else slice(None) for i, n in zip(element, shape, strict=True))
                array[at] = 1
                yield self.linear(*zeros, *slots)[0]
                array[at] = 0
        yield self.offset(*zeros, *slots)[0]

    def prepare(self, data: BlockData) -> BlockData:
        """The statistics of each group's regression, and its columns' means."""
        rows = self._rows(data)
        shape = [n or len(rows.count) for n in self.term.value.type.shape]
        x = np.array(
            [
                np.broadcast_to(column, shape).transpose(self.order).astype(float).ravel()
                for column in self._columns(data, len(rows.count))
            ]
        )
        by_cell = x.reshape(len(x), -1, self.length)
        varying = np.flatnonzero((by_cell != by_cell[..., :1]).any(axis=(1, 2)))
        means, centred = rows.centred(x)
        rows.x = centred[varying]
        return self.cells.filled(rows) | {self.means: means.T, self.varying: varying}


def panel(
    template: Template, recipes: dict[Var, Slot], term: BlockTerm, form: Form
) -> Panel | None:
    """The cheap form of an observed array of several axes; None if its parameters allow none."""
    shape = term.value.type.shape
    axes = [d for d, n in enumerate(shape) if d != term.dim and n > 1]
    plain = [d for d in axes if all(other.broadcastable[d] for other in form.others)]
    if repeats := [d for d in plain if form.predictor.broadcastable[d]]:
        return Panel(template, term, form, repeats)
    if not form.linear or plain != axes:
        return None
    room = prod(shape[d] for d in axes) // 2
    found = _coefficients(form.predictor, recipes, room)
    substitutes = {var: pt.tensor(dtype="float64", shape=var.type.shape) for var in found}
    linear = tangents([form.predictor], substitutes).get(form.predictor)
    if linear is None or not 0 < sum(map(_width, found)) <= room:
        return None
    graphs = [linear, *substitute([form.predictor], substitutes)]
    if not _keeps_slices_apart(graphs, recipes, list(substitutes.values())):
        return None
    return Regression(template, term, form, substitutes, linear)


def _width(var: Var) -> int:
    """The number of elements for each slice along the groups' axis, whose length is unknown."""
    return prod(n for n in var.type.shape if n is not None)


def _coefficients(predictor: Var, recipes: dict[Var, Slot], room: int) -> list[Var]:
    """The last variables before ``predictor`` that read parameters and are short of rows."""
    found, stack = {}, [predictor]
    while stack:
        var = stack.pop()
        read = inputs_of(var)
        if read <= set(recipes):
            continue
        grouped = any(None in source.type.shape for source in read)
        if not var.owner or (var.type.shape.count(None) == grouped and _width(var) <= room):
            found[var] = True
        else:
            stack += var.owner.inputs
    return list(found)


def _keeps_slices_apart(graphs: Sequence[Var], recipes: dict[Var, Slot], own: list[Var]) -> bool:
    """Whether the graphs read only data, and no index that hands one slice another's values."""
    inputs = [v for v in ancestors(graphs) if not (v.owner or isinstance(v, Constant) or v in own)]
    return all(v in recipes and recipes[v].kind in ("whole", "rows", "length") for v in inputs)
