"""Rows that come from ``data=``, one group at a time, in place of the model's placeholders."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.traversal import ancestors

from pymc_twostage.compat import GATHERS
from pymc_twostage.errors import SplitError, listing
from pymc_twostage.graphs.walk import Array, Var, made_by, value_ancestors
from pymc_twostage.rewrite.blueprint import Sliced
from pymc_twostage.rewrite.joint import Facts
from pymc_twostage.rewrite.slots import Block
from pymc_twostage.rewrite.template import BlockData
from pymc_twostage.rewrite.tracing import Axis

Loader = Callable[[Any], Mapping[str, Any]]


def row_data(sliced: Sliced) -> dict[Axis, list[Var]]:
    """For each axis of rows, the Data with an entry per row, but not tables that rows look up."""
    facts, slots = sliced.slicer.facts, sliced.recipes.values()
    own = [sliced.recipes[piece.owners].axis for piece in sliced.template.pieces]
    found = {}
    for axis in dict.fromkeys(slot.axis for slot in slots if slot.axis not in (None, *own)):
        sources = [slot.source for slot in slots if slot.axis is axis and slot.source is not None]
        computed = [var for var in value_ancestors(sources) if var.owner]
        direct = [v for var in computed for v in var.owner.inputs[made_by(var, GATHERS) :]]
        named = [var for var in dict.fromkeys(sources + direct) if var in facts.data and var.name]
        if axis and (columns := [v for v in named if facts.shape(v)[:1] == axis.owner.shape]):
            found[axis] = columns
    return found


class Streamed:
    """Fills a template's slots by running the model's data expressions on one group's rows."""

    def __init__(self, sliced: Sliced, loader: Loader) -> None:
        self.loader, self.recipes = loader, sliced.recipes
        facts, template = sliced.slicer.facts, sliced.template
        self.data, self.point = facts.data, facts.point
        self.columns = row_data(sliced)
        self.names = {var.name: var for columns in self.columns.values() for var in columns}
        for factor in template.factors:
            rows = self.recipes[factor.owners].axis
            if factor.kind == "observed" and (rows not in self.columns or rows.index.ndim != 1):
                raise SplitError(
                    f"data= cannot supply the rows of {factor.name!r}. Declare its observed "
                    "values, predictors and group index as pm.Data with one entry per row, and "
                    "give no variable a value per row."
                )
        whole = [slot.source for slot in self.recipes.values() if slot.kind == "whole"]
        self.fixed = {
            var: facts.value(var)
            for var in whole + sliced.slicer.folded
            if not set(self.names.values()).isdisjoint(ancestors([var]))
        }

    def load(self, group: int, label: Hashable) -> BlockData:
        values = self._checked(group, label, self.loader(label))
        facts = Facts(self.data | values, self.point)

        @cache
        def remade(axis: Axis | None) -> Axis | None:
            if axis is None or axis.parent is None or axis not in self.columns:
                return axis
            index, owner = facts.value(axis.index), remade(axis.parent).owner  # type: ignore[union-attr]
            inside = ((index >= -len(owner)) & (index < len(owner))).all()
            if not inside or (owner[index] != group).any():
                raise ValueError(
                    f"Group {label!r} has rows whose {listing(self._behind(axis.index))} is out of "
                    "range or points to another group. Use the codes of the full model."
                )
            return Axis(owner[index], axis.groups, axis.parent, axis.index)

        block, data = Block([group], facts.value), {}
        for var, slot in self.recipes.items():
            slot = replace(slot, axis=remade(slot.axis), into=remade(slot.into))
            if slot.axis and slot.source is not None:
                if facts.shape(slot.source)[slot.dim] != len(slot.axis.owner):
                    raise ValueError(
                        f"Group {label!r} has {len(slot.axis.owner)} rows, but the model also uses "
                        "row data that data= cannot replace. Declare them as pm.Data."
                    )
            data[var] = np.asarray(block.fill(slot), var.dtype)
        self._check_rowwise(label, values, facts)
        return data

    def _behind(self, expression: Var) -> list[str]:
        return [var.name for var in ancestors([expression]) if var in self.names.values()]

    def _checked(self, group: int, label: Hashable, given: Mapping[str, Any]) -> dict[Var, Array]:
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

    def _check_rowwise(self, label: Hashable, values: dict[Var, Array], facts: Facts) -> None:
        """An expression such as ``x - x.mean()`` would silently mean something else per group."""
        changed = [v for v, old in self.fixed.items() if not np.array_equal(facts.value(v), old)]
        count = min(100, min(map(len, values.values())) // 2)
        heads = Facts(self.data | {var: value[:count] for var, value in values.items()}, self.point)
        for slot in self.recipes.values() if count else ():
            if slot.axis in self.columns and slot.source is not None:
                head = np.take(facts.value(slot.source), range(count), axis=slot.dim)
                if not np.allclose(
                    head, heads.value(slot.source), rtol=1e-9, atol=0, equal_nan=True
                ):
                    changed.append(slot.source)
        if changed:
            raise SplitError(
                f"The model summarises {listing(self._behind(changed[0]))} over rows, but with "
                f"data= group {label!r} sees only its own. Compute that summary beforehand."
            )


def _cast(label: Hashable, var: Var, given: Any, placeholder: Array) -> Array:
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
