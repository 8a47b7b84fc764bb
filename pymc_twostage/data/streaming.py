"""Rows that come from ``data=``, one group at a time, in place of the model's placeholders."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pytensor.scalar as ps
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Shape, Shape_i

from pymc_twostage.aliases import Loader
from pymc_twostage.compat import GATHERS, indices
from pymc_twostage.data.parquet import ParquetGroups
from pymc_twostage.errors import listing
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.walk import Array, Var, inputs_of, made_by
from pymc_twostage.rewrite.blueprint import SlicedModel
from pymc_twostage.rewrite.proof.slots import Block
from pymc_twostage.rewrite.proof.tracing import Axis
from pymc_twostage.rewrite.template import BlockData


def row_data(sliced: SlicedModel) -> dict[Axis, list[Var]]:
    """For each axis of rows, the Data with an entry per row, but not tables that rows look up."""
    env, slots = sliced.slicer.env, sliced.recipes.values()
    own = [sliced.recipes[variable.owners].axis for variable in sliced.template.variables]
    observed = [sliced.recipes[term.owners].axis for term in sliced.template.terms]
    axes = list(dict.fromkeys(slot.axis for slot in slots if slot.axis and slot.axis not in own))
    tables = [
        axis.parent
        for axis in axes
        if axis.parent
        and axis.parent not in observed
        and not inputs_of(axis.index).isdisjoint(env.data)
    ]
    found = {}
    for axis in axes:
        sources = [slot.source for slot in slots if slot.axis is axis and slot.source is not None]
        named = [var for var in _read_by_row(sources) if var in env.data and var.name]
        columns = [var for var in named if env.shape(var)[:1] == axis.owner.shape]
        if columns and axis not in tables:
            found[axis] = columns
    return found


def _read_by_row(sources: Sequence[Var]) -> list[Var]:
    """The variables whose values reach ``sources``, other than as a table that is looked up."""
    found, stack = {}, list(sources)[::-1]
    while stack:
        var = stack.pop()
        if var not in found and not made_by(var, (Shape, Shape_i)):
            found[var] = True
            inputs = var.owner.inputs if var.owner else []
            stack += (inputs[1:] if _is_lookup(var) else inputs)[::-1]
    return list(found)


def _is_lookup(var: Var) -> bool:
    """Whether it is ``table[index]``, and not each row's part of a matrix, as ``X[:, 0]`` is."""
    if not made_by(var, GATHERS):
        return False
    first, *others = indices(var.owner)
    if isinstance(first, slice):
        return any(getattr(index, "ndim", 0) and inputs_of(index) for index in others)
    if not getattr(first, "ndim", 0):  # of an expression, it may be the last step of a scan
        return var.owner.inputs[0].owner is None
    return bool(inputs_of(first))


class _OwnRows(Axis):
    """An axis whose positions all belong to one group, which leaves nothing to sort or count."""

    @cached_property
    def order(self) -> Array:
        """The positions, which are in order already."""
        return np.arange(len(self.owner))

    @cached_property
    def rank(self) -> Array:
        """Each position's place in the group, which is the position itself."""
        return self.order

    @cached_property
    def counts(self) -> Array:
        """The number of positions of each group: all of them for one, and none for the rest."""
        counts = np.zeros(self.groups, dtype=np.int64)
        counts[self.owner[:1]] = len(self.owner)
        return counts

    @cached_property
    def starts(self) -> Array:
        """Where each group begins in ``order``, which is always at zero."""
        return np.broadcast_to(0, self.groups)


class _Expressions:
    """Data expressions, prepared once to be evaluated on the rows of any group."""

    def __init__(self, outputs: Sequence[Var], known: Mapping[Var, Array]) -> None:
        self.outputs = list(dict.fromkeys(outputs))
        self.known = {var: known[var] for var in ancestors(self.outputs) if var in known}
        self.program = Interpreter(list(self.known), self.outputs)

    def __call__(self, rows: Mapping[Var, Array]) -> dict[Var, Array]:
        if not self.outputs:
            return {}
        inputs = [rows.get(var, value) for var, value in self.known.items()]
        return dict(zip(self.outputs, self.program(*inputs), strict=True))


class Streamed:
    """Fills a template's slots by running the model's data expressions on one group's rows.

    That gives what all rows together would, once ``ensure_streamable`` has accepted the model.
    """

    def __init__(self, sliced: SlicedModel, loader: Loader) -> None:
        self.loader = loader.snapshot() if isinstance(loader, ParquetGroups) else loader
        self.recipes = sliced.recipes
        env = sliced.slicer.env
        self.data = env.data
        self.columns = row_data(sliced)
        self.names = {var.name: var for columns in self.columns.values() for var in columns}
        sources = [slot.source for slot in self.recipes.values() if slot.source is not None]
        self.constants = {var: env.value(var) for var in sources if not self._behind(var)}
        known = env.data | env.point
        self._sources = _Expressions([var for var in sources if var not in self.constants], known)
        self._indices = {
            axis: _Expressions([axis.index], known) for axis in self.columns if axis.parent
        }

    def load(self, group: int, label: Hashable) -> BlockData:
        """One group's rows from the loader, in the slots that the model's own rows would fill.

        The result is the data of a block of that group alone.
        """
        rows = self._checked(group, label, self.loader(label))
        axes: dict[Axis | None, Axis] = {}
        for axis in self._indices:
            self._remake(axis, axes, rows, group, label)
        values = self.constants | self._sources(rows)
        block, data = Block([group], values.__getitem__), {}
        for var, slot in self.recipes.items():
            stuck = slot.axis in axes and slot.source in self.constants
            if slot.axis in axes or slot.into in axes:
                along = axes.get(slot.axis, slot.axis)
                into = axes.get(slot.into, slot.into)
                slot = replace(slot, axis=along, into=into)
            if slot.axis and slot.source is not None:
                if stuck or np.shape(values[slot.source])[slot.dim] != len(slot.axis.owner):
                    raise ValueError(
                        f"Group {label!r} has {len(slot.axis.owner)} rows, but the model also uses "
                        "row data that data= cannot replace. Declare them as pm.Data."
                    )
            data[var] = np.asarray(block.fill(slot), var.dtype)
        return data

    def _remake(
        self,
        axis: Axis,
        axes: dict[Axis | None, Axis],
        rows: dict[Var, Array],
        group: int,
        label: Hashable,
    ) -> Axis:
        """``axis`` as the group's own rows make it. It is kept in ``axes``, after its parents."""
        if axis.parent is None or axis not in self._indices:
            return axis
        if axis not in axes:
            owner = self._remake(axis.parent, axes, rows, group, label).owner
            index = self._indices[axis](rows)[axis.index].ravel()
            inside = ((index >= -len(owner)) & (index < len(owner))).all()
            if not inside or (owner[index] != group).any():
                raise ValueError(
                    f"Group {label!r} has rows whose {listing(self._behind(axis.index))} is out of "
                    "range or points to another group. Use the codes of the full model."
                )
            axes[axis] = _OwnRows(owner[index], axis.groups, axis.parent, axis.index)
        return axes[axis]

    def _behind(self, expression: Var) -> list[str]:
        return [var.name for var in ancestors([expression]) if var in self.names.values()]

    def _checked(
        self, group: int, label: Hashable, given: Mapping[str, ArrayLike]
    ) -> dict[Var, Array]:
        """The loader's columns by placeholder. It may leave out the index of groups."""
        if unknown := [name for name in given if name not in self.names]:
            raise ValueError(
                f"data= gave group {label!r} the column {listing(unknown)}, which the model does "
                f"not use row by row. Its row data are {listing(self.names, 20)}."
            )
        values = {
            var: _cast(label, var, given[name], self.data[var])
            for name, var in self.names.items()
            if name in given
        }
        for axis, columns in self.columns.items():
            lengths = {var.name: len(values[var]) for var in columns if var in values}
            codes = axis.index
            while codes is not None and made_by(codes, ps.Cast):
                codes = codes.owner.inputs[0]
            if lengths and codes in columns and axis.parent and axis.parent.is_groups:
                if codes not in values or not values[codes].any():  # left out, or numbered locally
                    values[codes] = np.full(max(lengths.values()), group, codes.dtype)
            if missing := [var.name for var in columns if var not in values]:
                raise ValueError(
                    f"data= gave group {label!r} no column {listing(missing)}. Add it."
                )
            if len(set(lengths.values())) > 1:
                raise ValueError(f"The columns of group {label!r} differ in length: {lengths}.")
        return values


def _cast(label: Hashable, var: Var, given: ArrayLike, placeholder: Array) -> Array:
    """A loaded column in its placeholder's dtype. Nothing may be missing, or lost on the way."""
    where = f"Column {var.name!r} of group {label!r}"
    array = np.asarray(given)
    if np.ma.is_masked(given) or (array.dtype.kind in "fO" and (array != array).any()):
        raise ValueError(f"{where} has missing values. Drop or fill those rows.")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{where} has dtype {array.dtype}. Give numbers, without nulls.")
    if array.ndim != placeholder.ndim or array.shape[1:] != placeholder.shape[1:]:
        raise ValueError(
            f"{where} has shape {array.shape}, but its placeholder has {placeholder.shape}. "
            "Only the number of rows may differ."
        )
    if np.isfinite(placeholder).all() and not np.isfinite(array).all():
        raise ValueError(f"{where} has non-finite values. Drop or fill those rows.")
    cast = array.astype(var.dtype, copy=False)
    if cast is not array and not (cast.astype(array.dtype) == array).all():
        raise ValueError(
            f"{where} is {array.dtype}, and the placeholder's {var.dtype} would lose some of it. "
            "Give the placeholder that dtype, or convert the column."
        )
    return cast
