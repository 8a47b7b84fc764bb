"""Slots are the inputs through which a sliced graph gets the data of some groups."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_twostage.graphs.walk import Array, Positions, Var
from pymc_twostage.rewrite.proof.tracing import Axis


@dataclass(frozen=True)
class Slot:
    """The recipe for one data input of a block's graphs, for any list of groups.

    ==========  =============================================================
    whole       the value of ``source``
    rows        its slices along ``dim`` that the block owns, group by group
    pointers    the same for an index, renumbered to the block's part of ``into``
    positions   where on ``axis`` those slices are
    owners      the place in the block of each one's group
    length      how many there are
    ==========  =============================================================
    """

    kind: str
    axis: Axis | None = None
    source: Var = None
    dim: int = 0
    into: Axis | None = None


class Block:
    """Some groups, in any order and with repeats, and the means to fill slots for them.

    ``groups`` are their positions, and ``value_of`` gives the whole array of a slot's source. Along
    any axis the block has the first group's slices, then the second's, and so on.
    """

    def __init__(self, groups: Positions, value_of: Callable[[Var], Array]) -> None:
        self.groups, self.value_of = np.asarray(groups), value_of
        self._positions: dict[Axis, Array] = {}

    def owners(self, axis: Axis) -> Array:
        """For each of the block's slices along an axis, the place of its group in the block."""
        return np.repeat(np.arange(len(self.groups)), axis.counts[self.groups])

    def offsets(self, axis: Axis) -> Array:
        """Where each group's slices along an axis begin among the block's."""
        counts = axis.counts[self.groups]
        return np.cumsum(counts) - counts

    def positions(self, axis: Axis) -> Array:
        """Where the block's slices lie on the whole model's axis."""
        if axis.is_groups:
            return self.groups
        if axis not in self._positions:
            shift = np.repeat(
                axis.starts[self.groups] - self.offsets(axis), axis.counts[self.groups]
            )
            self._positions[axis] = axis.order[np.arange(len(shift)) + shift]
        return self._positions[axis]

    def fill(self, slot: Slot) -> Array:
        """The block's array for a slot, as the table in ``Slot`` describes it."""
        if slot.axis is None:
            return self.value_of(slot.source)
        if slot.kind == "length":
            return slot.axis.counts[self.groups].sum()
        if slot.kind == "owners":
            return self.owners(slot.axis)
        if slot.kind == "positions":
            return self.positions(slot.axis)
        rows = np.take(self.value_of(slot.source), self.positions(slot.axis), axis=slot.dim)
        if slot.into is None:
            return rows
        offsets = self.offsets(slot.into)[self.owners(slot.axis)]
        return slot.into.rank[rows] + offsets.reshape(-1, *[1] * (rows.ndim - slot.dim - 1))
