"""Evaluate a likelihood's parameters once per cell instead of once per row.

The parameters' graph stays as the user wrote it, but runs on a few made-up rows: one for each
cell, and one more for each covariate to read off its slope.
"""

from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from pymc_twostage.compat import GATHERS
from pymc_twostage.families.cells import Cells, Cheap, Form, Rows
from pymc_twostage.families.forms import forms
from pymc_twostage.graphs.linearity import tangents
from pymc_twostage.graphs.walk import Array, Var, inputs_of, substitute
from pymc_twostage.methods.two_stage.likelihood.panels import panel
from pymc_twostage.rewrite.proof.slots import Slot
from pymc_twostage.rewrite.template import BlockData, BlockTerm, Template


@dataclass(frozen=True, eq=False)
class RowInput:
    """A slot with a slice per row, and the input that takes its place on the made-up rows."""

    slot: Var
    dim: int
    made_up_slot: Var

    def matrix(self, data: BlockData) -> Array:
        """The slot's data in a block, as ``[element, row]``."""
        array = np.moveaxis(data[self.slot], self.dim, -1)
        return array.reshape(self.width, array.shape[-1])

    def shaped(self, matrix: Array) -> Array:
        return np.moveaxis(matrix.reshape(*self.shape, matrix.shape[-1]), -1, self.dim)

    @property
    def shape(self) -> list[int]:
        """The shape of one row's slice."""
        return [n for d, n in enumerate(self.slot.type.shape) if d != self.dim]

    @property
    def width(self) -> int:
        """The number of elements in one row's slice."""
        return prod(self.shape)


class Indexed(Cheap):
    """The cheap form of a vector of rows, each of which finds its group through an index.

    Rows share a cell if they agree on the group and the ``keys``. Within a cell the predictor is
    linear in the ``covariates``.
    """

    def __init__(
        self,
        template: Template,
        term: BlockTerm,
        form: Form,
        keys: list[RowInput],
        covariates: list[RowInput],
        lengths: list[Var],
    ) -> None:
        self.keys, self.covariates = keys, covariates
        self.width = sum(column.width for column in covariates)
        self.owners, self.made_up = pt.lvector(), pt.lscalar()
        substitutes = {column.slot: column.made_up_slot for column in keys + covariates}
        params = substitute(
            [form.predictor, *form.others], substitutes | dict.fromkeys(lengths, self.made_up)
        )
        predictor, *others = (pt.broadcast_to(p, [self.made_up]).astype("float64") for p in params)
        coef, count = predictor[:, None], self.owners.shape[0]
        if covariates:
            values = predictor.reshape((self.width + 1, count)).T
            coef = pt.concatenate([values[:, :1], values[:, 1:] - values[:, :1]], axis=1)
            others = [other[:count] for other in others]
        super().__init__(template, term, form, Cells(coef, others, bool(covariates)), self.owners)

    def _sorted(self, data: BlockData) -> tuple[Array | slice, Array]:
        """The order that sorts rows by cell, and where each cell starts in it."""
        cell = data[self.term.owners]
        for key in [row for column in self.keys for row in column.matrix(data)]:
            if not np.array_equal(key, cell):
                codes, distinct = pd.factorize(key, use_na_sentinel=False)
                cell = pd.factorize(cell * len(distinct) + codes)[0]
        is_sorted = (np.diff(cell) >= 0).all()
        order: Array | slice = slice(None) if is_sorted else np.argsort(cell, kind="stable")
        return order, np.flatnonzero(np.diff(cell[order], prepend=-1))

    def pays(self, data: BlockData) -> bool:
        """Whether the made-up rows are clearly fewer than the real ones."""
        made_up = len(self._sorted(data)[1]) * (self.width + 1)
        return 2 * made_up <= len(data[self.term.owners])

    def prepare(self, data: BlockData) -> BlockData:
        """Each cell's statistics, and made-up rows at which the model's own predictor is taken.

        The predictor is linear in a cell's covariates. So one row at their mean, and one a step
        along each, tell all its coefficients.
        """
        y, trials = self.outcomes(data)
        order, starts = self._sorted(data)
        first = np.arange(len(y))[order][starts]
        x = np.vstack([np.empty((0, y.size)), *(c.matrix(data)[:, order] for c in self.covariates)])
        rows = Rows(y[order].astype(float), trials[order], x, np.append(starts, y.size))
        again = np.tile(first, self.width + 1)
        values = {c.made_up_slot: np.take(data[c.slot], again, axis=c.dim) for c in self.keys}
        values |= {self.owners: data[self.term.owners][first], self.made_up: len(again)}
        if self.covariates:
            means, x = rows.centred(x)
            scale = np.sqrt((x**2).sum(axis=1, keepdims=True) / max(y.size, 1))
            scale = np.maximum(scale, 1e-6 * abs(means).max(axis=1, keepdims=True, initial=1e-6))
            rows.x, steps = x / scale, np.eye(self.width + 1)[1:] * scale
            points = (means[:, None, :] + steps[:, :, None]).reshape(self.width, -1)
            parts = np.split(points, np.cumsum([column.width for column in self.covariates]))
            for column, part in zip(self.covariates, parts, strict=False):
                values[column.made_up_slot] = column.shaped(part)
        return values | self.cells.filled(rows)


def collapse(
    template: Template, recipes: dict[Var, Slot], term: BlockTerm, sample: BlockData | None
) -> Cheap | None:
    """A term in sufficient statistics, or None if it has none that would pay.

    That is judged on the ``sample`` block, if there is one.
    """
    if term.kind != "observed" or term.op is None:
        return None
    for form in forms(term.family, term.params):
        if form.logp is None:
            continue
        if not inputs_of(term.value, pt.as_tensor(form.trials)) <= set(recipes):
            continue
        if term.value.ndim > 1:
            if cheap := panel(template, recipes, term, form):
                return cheap
            continue
        for keys, covariates, lengths in _columns(template, recipes, term, form):
            found = Indexed(template, term, form, keys, covariates, lengths)
            by_group = all(recipes[column.slot].into for column in keys)
            if by_group if sample is None else found.pays(sample):
                return found
    return None


def _columns(
    template: Template, recipes: dict[Var, Slot], term: BlockTerm, form: Form
) -> list[tuple[list[RowInput], list[RowInput], list[Var]]]:
    """The ways to divide the row data of the parameters into keys and covariates.

    Each way is a list of keys, a list of covariates in which the predictor is proved linear, and
    the slots that hold the number of rows. The way with covariates, which has fewer cells, is
    first.
    """
    params = [form.predictor, *form.others]
    rows = recipes[term.owners].axis
    axes = [recipes[variable.owners].axis for variable in template.variables]
    slots = {var: recipes[var] for var in ancestors(params) if var in recipes}
    own = {var: s for var, s in slots.items() if s.axis and s.axis not in axes}
    per_row = all(rows and slot.axis and slot.axis.matches(rows) for slot in own.values())
    if rows in axes or not per_row or any(slot.into not in (None, *axes) for slot in own.values()):
        return []
    lengths = [var for var, slot in own.items() if slot.kind == "length"]
    columns = [
        RowInput(var, slot.dim, var.type()) for var, slot in own.items() if var not in lengths
    ]
    indices = {
        v for node in toposort(params) if isinstance(node.op, GATHERS) for v in node.inputs[1:]
    }
    covariates = [
        RowInput(c.slot, c.dim, pt.tensor(dtype="float64", shape=c.slot.type.shape))
        for c in columns
        if c.slot not in indices
    ]
    ways = []
    if (
        form.linear
        and covariates
        and inputs_of(*form.others).isdisjoint(c.slot for c in covariates)
    ):
        directions = {c.slot: c.made_up_slot for c in covariates}
        if form.predictor in tangents([form.predictor], directions):
            ways.append(([c for c in columns if c.slot in indices], covariates, lengths))
    return [*ways, (columns, [], lengths)]
