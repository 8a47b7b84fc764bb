"""Reduce the rows to sums by group, once, so that no later step reads a row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import scipy.sparse

from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.linear.hierarchy import NestedLevel
from pymc_twostage.methods.linear.linear_model import LinearModel
from pymc_twostage.methods.linear.probing import NOBODY
from pymc_twostage.methods.linear.terms import LOG_ROOT_TWO_PI, NotLinear, Product

MOST_SUMS = 1e8  # of one level; they take 800 MB


@dataclass(frozen=True)
class LevelSums:
    """The quadratic form of each group of a level, as a linear function of some ``weights``.

    The form acts on a vector of ``size`` numbers: the group's own ``effects``, those of its
    ancestors, and a 1. With ``weight, row, column = places[n]``, the entry ``[row, column]`` of
    its lower triangle gets ``weights[weight] * values[n, group]``.
    """

    effects: int
    size: int
    places: Array  # [sum, 3]
    values: Array  # [sum, group]
    parent: Array  # [group]
    count: Array  # [group]: how many groups it stands for, which is 0 if it only fills a place


@dataclass(frozen=True)
class Sums:
    """The levels' sums, with graphs of their ``weights`` and of the density without effects."""

    levels: list[LevelSums]
    weights: Var
    logp: Var


def sums_of(model: LinearModel) -> Sums:
    """Reduce a linear model's rows to each group's sums of squares and products.

    A sum is weighed by the precision of its term, times 1 or a coefficient. Only those weights
    depend on the common variables.
    """
    paths = [
        np.hstack([outer.columns for outer in model.levels[n:]]) for n in range(len(model.levels))
    ]
    found: list[dict[tuple[int, int, int], Array]] = [{} for _ in model.levels]
    weights, parts = [], [part.sum() for part in model.rest]
    first_row = first_weight = 0
    for term, residual in zip(model.terms, model.residuals, strict=True):
        fixed, vector = residual.fixed_design()
        rows = slice(first_row, first_row + residual.size)
        for level, path, table in zip(model.levels, paths, found, strict=True):
            design = np.hstack([path[rows], fixed])
            for n, product in enumerate(term.products):
                for row, column, values in _by_group(level, level.owner[rows], design, product):
                    weight = first_weight + n * fixed.shape[1] + max(row - path.shape[1], 0)
                    table[weight, min(row, path.shape[1]), column] = values
                if len(table) * len(level.parent) > MOST_SUMS:
                    raise NotLinear("the groups' sums of squares would not fit in memory")
        gram = np.hstack(
            [fixed[a].T @ (weight[:, None] * fixed[b]) for a, b, weight in term.products]
        )
        weights.append((term.precision[:, None] * vector).ravel())
        parts += [term.log_scale, -0.5 * (pt.dot(vector, gram) * weights[-1]).sum()]
        first_row, first_weight = rows.stop, first_weight + gram.shape[1]

    levels = [
        LevelSums(
            effects=level.columns.shape[1],
            size=path.shape[1] + 1,
            places=np.array(list(table)),
            values=np.array(list(table.values())),
            parent=level.parent,
            count=1.0 * (np.arange(len(level.parent)) < level.groups),
        )
        for level, path, table in zip(model.levels, paths, found, strict=True)
    ]
    dimension = sum(level.effects * level.count.sum() for level in levels)
    logp = sum(parts, pt.constant(dimension * LOG_ROOT_TWO_PI, dtype="float64"))
    return Sums(levels, *model.of_raws([pt.concatenate(weights), logp]))


def _by_group(
    level: NestedLevel, owner: Array, design: Array, product: Product
) -> Iterator[tuple[int, int, Array]]:
    """Each group's sums of one column of ``design`` times an earlier one of its own, unless 0."""
    owned = owner[product.left] != NOBODY
    left, right, weight = (array[owned] for array in product)
    shape = len(level.parent), len(design)

    def one_way(column: int, one: Array, other: Array) -> Array:
        entries = weight * design[one, column], (owner[one], other)
        return scipy.sparse.csr_array(entries, shape=shape) @ design

    for column in range(level.columns.shape[1] if owned.any() else 0):
        sums = one_way(column, left, right)
        if product.left is not product.right:
            sums = (sums + one_way(column, right, left)) / 2
        for row in np.flatnonzero(sums.any(axis=0)).tolist():
            if row >= column:
                yield row, column, sums[:, row].copy()


def condensed(levels: Sequence[LevelSums]) -> list[LevelSums]:
    """Levels with the same integral, and fewer innermost groups where those have equal designs.

    Such groups are exchangeable, so any rotation among them leaves the integral as it is. Among
    siblings, one rotation leaves their mean as the only tie to the parent. The deviations from
    those means are free of all parents, and a QR factorisation turns them into a few.
    """
    leaves = levels[0]
    row = leaves.places[:, 1]
    own, linear = row < leaves.effects, row == leaves.size - 1
    family = _labels(leaves.values[~linear], leaves.parent)
    _, first, sizes = np.unique(family, return_index=True, return_counts=True)
    means = np.array([np.bincount(family, values) for values in leaves.values]) / sizes
    values = [np.where(own[:, None], means, means * np.sqrt(sizes))]
    counts = [np.ones(len(first))]

    several = np.flatnonzero(sizes[family] > 1)
    deviations = (leaves.values[:, several] - means[:, family[several]])[linear]
    kinds = _labels(leaves.values[own][:, several])
    for members in pd.Series(kinds).groupby(kinds).indices.values():
        triangle = np.zeros((1, 0))
        if linear.any():
            triangle = np.asarray(np.linalg.qr(deviations[:, members].T, mode="r"))
        free = np.zeros((len(row), len(triangle)))
        free[own], free[linear] = (
            leaves.values[own, several[members[0]], None],
            triangle.T,
        )
        values.append(free)
        freedom = len(members) - len(np.unique(family[several[members]]))
        counts.append(np.full(len(triangle), freedom / len(triangle)))
    count = np.concatenate(counts)
    if len(count) >= len(leaves.count):
        return list(levels)
    parent = np.pad(leaves.parent[first], (0, len(count) - len(first)))
    return [replace(leaves, values=np.hstack(values), parent=parent, count=count), *levels[1:]]


def _labels(values: Array, *keys: Array) -> Array:
    """Number the distinct columns of ``values``, to 12 digits, within the distinct ``keys``."""
    mantissas, exponents = np.frexp(values)
    columns = [*np.ldexp(mantissas.round(12), exponents), *keys]
    return (
        pd.DataFrame(dict(enumerate(columns))).groupby([*range(len(columns))]).ngroup().to_numpy()
    )
