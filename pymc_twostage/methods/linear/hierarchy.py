"""Arrange the factors of a model in levels, each nested in the next."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.linear.probing import NOBODY, GroupDesign, agreed
from pymc_twostage.methods.linear.terms import NotLinear
from pymc_twostage.rewrite.joint import Variable


@dataclass(frozen=True, eq=False)
class NestedLevel:
    """One level of a nested design: the effects that share one set of ``groups``.

    A group that the data give no parent gets one without a prior or data, numbered from the next
    level's ``groups`` on. So ``parent``, which covers those too, may be longer than ``groups``.
    """

    positions: dict[Variable, Array]  # [group, effect], into each flat variable
    groups: int
    owner: Array  # [element]
    columns: Array  # [element, effect]
    parent: Array


def nested_levels(designs: Mapping[Variable, GroupDesign]) -> list[NestedLevel]:
    """The levels from the innermost outwards. Raises ``NotLinear`` if two factors cross."""
    levels: list[NestedLevel] = []
    for var in sorted(designs, key=lambda var: -len(designs[var].positions)):
        design = designs[var]
        groups = len(design.positions)
        level = NestedLevel(
            {var: design.positions}, groups, design.owner, design.columns, _roots(groups)
        )
        if levels and _same_groups(levels[-1], level):
            levels[-1] = _merged(levels[-1], level)
        else:
            levels.append(level)
    for n in range(1, len(levels)):
        levels[n - 1 : n + 1] = _nested(levels[n - 1], levels[n])
    return levels


def _roots(count: int) -> Array:
    return np.zeros(count, int)


def _same_groups(one: NestedLevel, other: NestedLevel) -> bool:
    both = (one.owner != NOBODY) & (other.owner != NOBODY)
    same = both.any() and (one.owner[both] == other.owner[both]).all()
    return one.groups == other.groups and bool(same)


def _merged(one: NestedLevel, other: NestedLevel) -> NestedLevel:
    return replace(
        one,
        positions=one.positions | other.positions,
        owner=np.maximum(one.owner, other.owner),
        columns=np.hstack([one.columns, other.columns]),
    )


def _nested(inner: NestedLevel, outer: NestedLevel) -> tuple[NestedLevel, NestedLevel]:
    """The inner level with its parents, and the outer one owning all that its children own."""
    parent = agreed(inner.owner, outer.owner, len(inner.parent))
    if parent is None:
        pair = [next(iter(level.positions)) for level in (outer, inner)]
        names = " and ".join(repr(var.origin or var.name) for var in pair)
        raise NotLinear(f"{names} are crossed, not nested", pair)
    orphans = np.flatnonzero(parent == NOBODY)
    parent[orphans] = outer.groups + np.arange(len(orphans))
    owner = np.where(inner.owner == NOBODY, outer.owner, parent[inner.owner])
    return (
        replace(inner, parent=parent),
        replace(outer, owner=owner, parent=_roots(outer.groups + len(orphans))),
    )
