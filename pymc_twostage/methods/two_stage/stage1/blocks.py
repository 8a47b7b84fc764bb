"""Which groups go together. Nothing here depends on the number of cores."""

from collections.abc import Iterator, Mapping, Sequence
from math import ceil

import numpy as np

from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.two_stage.likelihood.density import Density
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.proof.slots import Slot
from pymc_twostage.rewrite.proof.tracing import Axis
from pymc_twostage.rewrite.template import BlockData
from pymc_twostage.thresholds import COORDINATES_WORTH_COMPILING, ROWS_WORTH_COMPILING

# A block shares the sampler's fixed costs, but needs more gradients per draw than one group.
NUTS_COORDINATES, STAND_IN_COORDINATES, FEWEST_BLOCKS = 128, 256, 4
# The rows of a block. NUTS passes over them for every gradient that its slowest group needs. A pass
# must be long enough to hide NumPy's overhead. Rows that become statistics only take memory.
MOST_ROWS, MOST_PASSED_ROWS, MOST_COLLAPSED_ROWS = 2_000, 25_000, 500_000
MOST_DERIVATIVES = 1e6  # of a block's groups, in their own and the shared coordinates
ORDINARY_WORK = 100  # a tape's operations for one row; costlier rows count several times
SHRINKING = (1, 8, np.inf)  # of blocks, by attempt


class Blocks:
    """Cuts lists of groups into blocks of a size that suits each kind of work.

    Each group takes a share of a block, by its ``rows[group]``, which may be a guess, and by its
    number of coordinates.
    """

    def __init__(self, blueprint: Blueprint, density: Density, rows: Array) -> None:
        self.density, self.rows = density, rows
        self.coordinates = np.zeros(len(rows))
        for var, variable in zip(blueprint.pooled, density.template.variables, strict=True):
            slices = blueprint.layout(var).axis.counts
            self.coordinates += slices * np.prod(variable.raw.type.shape[1:])
        self.derivatives = self.coordinates * (self.coordinates + blueprint.shared_size)
        self.least = 1 if density.compound else 1 / ceil(len(rows) / FEWEST_BLOCKS)

    def for_passes(self, groups: Sequence[int]) -> Iterator[list[int]]:
        """The groups in blocks for passes over the rows, bounded by rows and derivatives."""
        share = np.maximum(self.rows / MOST_PASSED_ROWS, self.derivatives / MOST_DERIVATIVES)
        return _cut(groups, np.maximum(share, float(self.density.compound)))

    def for_stand_ins(self, groups: Sequence[int]) -> Iterator[list[int]]:
        """The groups in blocks for fitting stand-ins and running NUTS on them."""
        room = 2 * MOST_PASSED_ROWS if self.density.passes_rows else MOST_COLLAPSED_ROWS
        share = np.maximum(self.coordinates / STAND_IN_COORDINATES, self.rows / room)
        return _cut(groups, np.maximum(share, self.least))

    def for_nuts(self, groups: Sequence[int], attempt: int, work: float) -> Iterator[list[int]]:
        """The groups in blocks for NUTS on the exact density, smaller with each ``attempt``.

        ``work`` is what a gradient costs for each row.
        """
        room: float = MOST_ROWS if self.density.passes_rows else MOST_COLLAPSED_ROWS
        room /= max(work / ORDINARY_WORK, 1)
        share = np.maximum(self.coordinates / NUTS_COORDINATES, self.rows / room)
        return _cut(groups, np.maximum(share, self.least) * SHRINKING[attempt])

    def worth_compiling(self, groups: Sequence[int]) -> bool:
        """Whether compiling pays for NUTS on the exact density of these groups."""
        if self.density.passes_rows:
            return bool(self.rows[groups].sum() > ROWS_WORTH_COMPILING)
        return bool(self.coordinates[groups].sum() > COORDINATES_WORTH_COMPILING)


def _cut(groups: Sequence[int], share: Array) -> Iterator[list[int]]:
    """The groups, in their order, cut into blocks."""
    block, filled = list[int](), 0.0
    for group in groups:
        if block and filled + share[group] > 1 + 1e-9:
            yield block
            block, filled = [], 0.0
        block.append(group)
        filled += share[group]
    yield block


def joined(
    recipes: Mapping[Var, Slot], groups: Sequence[int], parts: Sequence[BlockData]
) -> BlockData:
    """A block's data from those of its groups, each loaded as a block of its own."""
    if len(parts) == 1:
        return parts[0]

    def lengths(axis: Axis) -> Array:
        for var, slot in recipes.items():
            if slot.axis is axis and slot.kind != "length":
                return np.array([part[var].shape[slot.dim] for part in parts])
        return axis.counts[groups]

    data = {}
    for var, slot in recipes.items():
        arrays = [part[var] for part in parts]
        if slot.kind == "owners":
            arrays = [array + n for n, array in enumerate(arrays)]
        elif slot.into is not None:
            starts = np.cumsum(lengths(slot.into)) - lengths(slot.into)
            arrays = [array + start for array, start in zip(arrays, starts, strict=True)]
        if slot.kind == "whole":
            data[var] = arrays[0]
        elif slot.kind == "length":
            data[var] = np.asarray(sum(arrays))
        else:
            data[var] = np.concatenate(arrays, axis=slot.dim)
    return data
