"""The precision matrix of a linked prior, from its products with a few directions.

Most such matrices are sparse but for one block that all pairs of groups share, which a mean over
the groups leaves. Groups with no neighbour in common get one colour and are probed together, as
no row of the product then hears from two of them (Curtis, Powell and Reid 1974).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.walk import Array

# From directions as [direction, group, coordinate] to the matrix times each.
Product = Callable[[Array], Array]
FEWEST_SPARSE = 16  # groups


class Precision(NamedTuple):
    """The precision of a linked prior, in blocks of one group by one group.

    Block ``(rows[n], g)`` is ``background + blocks[n]``, for ``n`` from ``starts[g]`` on.
    """

    starts: Array
    rows: Array
    blocks: Array
    background: Array
    diagonal: Array  # the whole block of each group with itself

    def times(self, x: Array) -> Array:
        """The matrix times ``x[group, coordinate]``, in the same shape."""
        products = np.einsum("nab,na->nb", self.blocks, x[self.rows])  # the matrix is symmetric
        return np.add.reduceat(products, self.starts[:-1]) + self.background @ x.sum(axis=0)


class Probes:
    """The pattern of a matrix, and the directions that determine any other with that pattern."""

    def __init__(self, product: Product, shape: tuple[int, int], dense: bool) -> None:
        groups, size = shape
        everyone = [np.arange(groups)] * groups
        sparse = not dense and groups >= FEWEST_SPARSE
        near = [_near(product, shape, group) for group in range(groups)] if sparse else everyone
        lonely = int(np.argmin([len(rows) for rows in near]))
        if 2 * len(near[lonely]) > groups:
            near = everyone
        self.starts = np.cumsum([0, *map(len, near)])
        self.rows = np.concatenate(near)
        columns = np.repeat(np.arange(groups), np.diff(self.starts))
        self.own = np.flatnonzero(self.rows == columns)
        colours = np.arange(groups) if near is everyone else _colours(near)
        self.colour = colours[columns]
        self.members = np.bincount(colours)[colours[columns]]
        moved = colours == np.arange(colours.max() + 1)[:, None]
        self.far = None  # a group that hears of the last probe through the background alone
        if near is not everyone:
            self.far = np.setdiff1d(np.arange(groups), near[lonely])[0]
            moved = np.vstack([moved, np.arange(groups) == lonely])
        self.directions = _directions(moved, size)

    def precision(self, product: Product) -> Precision:
        """The matrix whose ``product`` this is, read from one call on ``directions``."""
        _, groups, size = self.directions.shape
        found = product(self.directions).reshape(-1, size, groups, size).transpose(0, 2, 3, 1)
        background = np.zeros((size, size)) if self.far is None else found[-1, self.far].copy()
        blocks = found[self.colour, self.rows] - self.members[:, None, None] * background
        blocks = np.ascontiguousarray(blocks)
        return Precision(self.starts, self.rows, blocks, background, blocks[self.own] + background)


def _directions(moved: Array, size: int) -> Array:
    """For each row of ``moved`` and each coordinate, ones where those groups have it."""
    directions = moved[:, None, :, None] * np.eye(size)[:, None]
    return directions.reshape(-1, moved.shape[1], size)


def _near(product: Product, shape: tuple[int, int], group: int) -> Array:
    """The group, and those whose block with it differs from the usual one."""
    itself = np.arange(shape[0]) == group
    column = product(_directions(itself[None], shape[1]))
    excess = abs(column - np.median(column, axis=1, keepdims=True))
    differs = excess > 1e-8 * abs(column).max(axis=(1, 2), keepdims=True)
    return np.flatnonzero(differs.any(axis=(0, 2)) | itself)


def _colours(near: list[Array]) -> Array:
    """For each group the first colour that none of its rows has heard yet."""
    heard: list[set[int]] = [set() for _ in near]
    colours = []
    for rows in near:
        taken = set[int]().union(*(heard[row] for row in rows))
        colour = min(set(range(len(taken) + 1)) - taken)
        colours.append(colour)
        for row in rows:
            heard[row].add(colour)
    return np.array(colours)
