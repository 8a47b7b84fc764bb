"""Which density to compile, and which groups to sample together."""

from collections.abc import Iterator, Sequence
from math import ceil

import numpy as np

from pymc_twostage.likelihood.density import Density
from pymc_twostage.rewrite.blueprint import Blueprint, Sliced

# A block shares the sampler's fixed costs, but needs more gradients per draw than one group.
MOST_COORDINATES, MOST_ROWS, MOST_COLLAPSED_ROWS, FEWEST_BLOCKS = 128, 2_000, 500_000, 8
SHRINKING = (1, 8, np.inf)  # of blocks, by attempt
LARGE_GROUP = 200  # rows from which a general likelihood is better compiled for a single group


class Blocks:
    def __init__(self, blueprint: Blueprint, kernels: bool, streamed: bool) -> None:
        rows, count = blueprint.rows, len(blueprint.labels)
        by_size = np.argsort(-rows, kind="stable")
        typical = by_size[np.searchsorted(np.cumsum(rows[by_size]), rows.sum() / 2)]

        def prepared(sliced: Sliced) -> tuple[Sliced, Density]:
            return sliced, Density(sliced, kernels, None if streamed else sliced.data([typical]))

        self.sliced, density = prepared(blueprint.blocks)
        large = streamed or rows.mean() >= LARGE_GROUP
        single = density.discrete or (density.general and large and not blueprint.features)
        if single:
            self.sliced, density = prepared(blueprint.singles)
        self.density = density

        coordinates = sum(
            blueprint.layout(var).axis.counts * np.prod(piece.raw.type.shape[1:])
            for var, piece in zip(blueprint.pooled, density.template.pieces, strict=True)
        )
        passes_rows = density.general or any(c.form.passes_rows for c in density.collapsed)
        room = MOST_ROWS if passes_rows else MOST_COLLAPSED_ROWS
        share = np.maximum(coordinates / MOST_COORDINATES, rows / room)
        least = 1 if single or streamed else 1 / ceil(count / FEWEST_BLOCKS)
        self.share = np.maximum(share, least)  # of a block, for each group

    def of(self, groups: Sequence[int], attempt: int) -> Iterator[list[int]]:
        """The groups, in their order, cut into blocks."""
        block, filled = list[int](), 0.0
        for group in groups:
            share = self.share[group] * SHRINKING[attempt]
            if block and filled + share > 1 + 1e-9:
                yield block
                block, filled = [], 0.0
            block.append(group)
            filled += share
        yield block
