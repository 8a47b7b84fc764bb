"""Compiled loops over the levels of a factor, and over the long vectors whose elements they own.

The level is the last axis of every array, so that each loop is one over levels and vectorises:
values are ``[value, level]`` and matrices ``[value, value, level]``. In a list of owners, the
number of levels stands for no owner.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_twostage.graphs.binding import address_of
from pymc_twostage.graphs.native import call
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.sweeps.compiling import compiled, internal


class CFunction(NamedTuple):
    """A tape or a compiled density, as compiled code calls it. It must outlive this."""

    address: int
    table: Array

    @classmethod
    def of(cls, function: Any) -> "CFunction":
        return cls(address_of(function), function.table)


@internal
def evaluate(function: CFunction, x: Array, values: Array, grad: Array) -> None:
    """Fill in the function's values at ``x`` and the gradient of their sum; NaN if it fails."""
    table = function.table.ctypes.data
    if call(function.address, x.ctypes.data, table, values.ctypes.data, grad.ctypes.data):
        values.fill(np.nan)


@internal
def copy(source: Array, target: Array) -> None:
    """``target[:len(source)] = source``, which Numba would take seconds to compile."""
    for i in range(len(source)):
        target[i] = source[i]


@internal
def add(target: Array, vector: Array, scale: float) -> None:
    for i in range(len(target)):
        target[i] += scale * vector[i]


@internal
def dot(first: Array, second: Array) -> float:
    result = 0.0
    for i in range(len(first)):
        result += first[i] * second[i]
    return result


@internal
def total(vector: Array) -> float:
    result = 0.0
    for i in range(len(vector)):
        result += vector[i]
    return result


@internal
def add_product(target: Array, first: Array, second: Array, scale: float) -> None:
    """Add ``scale * first * second``. A ``first`` of length 1 is repeated, a ``target`` sums."""
    if len(first) == 1:
        add(target, second, scale * first[0])
    elif len(target) == 1:
        target[0] += scale * dot(first, second)
    else:
        for j in range(len(target)):
            target[j] += scale * first[j] * second[j]


@internal
def add_times(target: Array, matrices: Array, values: Array, scale: float) -> None:
    """Add ``scale`` times each level's matrix times its values. One matrix may serve all."""
    for a in range(len(values)):
        for b in range(len(values)):
            add_product(target[a], matrices[a, b], values[b], scale)


@compiled
def coloured(roots: Array, values: Array) -> Array:
    """``R v`` for each level."""
    result = np.zeros(values.shape)
    add_times(result, roots, values, 1.0)
    return result


@internal
def whitened(roots: Array, values: Array) -> Array:
    """``R' v`` for each level, with ``R`` upper triangular."""
    result = np.zeros(values.shape)
    for a in range(len(values)):
        for b in range(a + 1):
            add_product(result[a], roots[b, a], values[b], 1.0)
    return result


@compiled
def inverse_roots(curvature: Array, prior: Array) -> Array:
    """For each level, the upper triangle ``R`` with ``R R' = (curvature + prior)⁻¹``, or NaN.

    It is Gram-Schmidt on the unit vectors, in the inner product of that matrix. One ``prior`` may
    serve all levels.
    """
    width, _, count = curvature.shape
    roots, ones = np.zeros(curvature.shape), np.ones(count)
    for a in range(width):
        column = np.zeros((a + 1, count))
        for b in range(a + 1):
            copy(curvature[b, a], column[b])
            add_product(column[b], prior[b, a], ones, 1.0)
        square = column[a]
        copy(ones, roots[a, a])
        for k in range(a):
            overlap = np.zeros(count)
            for b in range(k + 1):
                add_product(overlap, roots[b, k], column[b], 1.0)
            for b in range(k + 1):
                add_product(roots[b, a], roots[b, k], overlap, -1.0)
            add_product(square, overlap, overlap, -1.0)
        for b in range(a + 1):
            entry = roots[b, a]
            for j in range(count):
                entry[j] /= np.sqrt(square[j])
    return roots


@internal
def gather(values: Array, owners: Array, vector: Array) -> None:
    """Add its owner's value to each element of ``vector``."""
    for i in range(len(vector)):
        vector[i] += values[owners[i]]


@internal
def scatter(vector: Array, owners: Array, totals: Array) -> None:
    """Add each element of ``vector`` to its owner's total.

    Neighbours often have one owner, and would wait for each other. So four quarters take turns.
    """
    quarter = len(vector) // 4
    for first in range(quarter):
        for part in range(4):
            i = np.uint64(first + part * quarter)
            totals[owners[i]] += vector[i]
    for last in range(4 * quarter, len(vector)):
        totals[owners[last]] += vector[last]


class Spread(NamedTuple):
    """A matrix from ``[value, level]`` to a vector, each of whose elements sees one level.

    ``weights`` is ``[value, element]``. Only the span of each row that is not zero is read, and
    its weights only if they are not all 1: ``spans`` has its start, its stop and that flag.
    """

    owners: Array
    weights: Array
    spans: Array
    levels: int

    @classmethod
    def of(cls, owners: Array, weights: Array, levels: int) -> "Spread":
        spans = spans_of(weights)
        plain = [
            (row[start:stop][owners[start:stop] < levels] == 1).all()
            for row, (start, stop) in zip(weights, spans, strict=True)
        ]
        return cls(owners, weights, np.column_stack([spans, plain]), levels)


def spans_of(matrix: Array) -> Array:
    """For each row, the start and the stop of the stretch outside which it is zero."""
    used = matrix != 0
    return np.column_stack([used.argmax(axis=1), matrix.shape[1] - used[:, ::-1].argmax(axis=1)])


@compiled
def push(spread: Spread, steps: Array, vector: Array) -> None:
    """Add the matrix times ``steps[value, level]`` to ``vector``."""
    padded = np.zeros(spread.levels + 1)
    for k in range(len(steps)):
        span = slice(spread.spans[k, 0], spread.spans[k, 1])
        owners, weights, part = spread.owners[span], spread.weights[k, span], vector[span]
        copy(steps[k], padded)
        if spread.spans[k, 2]:
            gather(padded, owners, part)
        else:
            for i in range(len(part)):
                part[i] += weights[i] * padded[owners[i]]


@compiled
def pull(spread: Spread, vector: Array) -> Array:
    """The transposed matrix times ``vector``, as ``[value, level]``."""
    result = np.zeros((len(spread.weights), spread.levels))
    for k in range(len(result)):
        span = slice(spread.spans[k, 0], spread.spans[k, 1])
        part, totals = vector[span], np.zeros(spread.levels + 1)
        if not spread.spans[k, 2]:
            part = np.zeros(len(part))
            add_product(part, spread.weights[k, span], vector[span], 1.0)
        scatter(part, spread.owners[span], totals)
        copy(totals[:-1], result[k])
    return result
