"""Integrate out nested groups: a sparse Cholesky factorisation, level by level.

Going up, each group eliminates its own effects from its quadratic form, and adds what is left to
its parent's. Going down, it gets either its posterior moments or a draw, given its ancestors'.
The loops serve every model. They take ``LANES`` groups at a time, which the compiler vectorises.

A group's ``front`` starts as the lower triangle of its form. Elimination leaves the reciprocal
pivots on the diagonal and the multipliers above it, so the way down can work in the lower triangle.
"""

from collections.abc import Sequence
from copy import copy
from functools import partial

import numba
import numpy as np

from pymc_twostage.graphs.header import layout_of
from pymc_twostage.graphs.native import pointer
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.linear.sums import LevelSums

LANES = 64  # groups side by side: several vector registers, and a front still fits the cache
# The last is a place in a draw of all effects.
_SIZES = "blocks", "effects", "size", "sums", "first"
_ADDRESSES = "places", "values", "parent", "count", "fronts"
LEVEL = layout_of(*_SIZES, *_ADDRESSES)
_compiled = partial(
    numba.njit, cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy"
)


class Forest:
    """The levels as the loops read them, with work space for one thread.

    ``table`` has a ``LEVEL`` for each, and one more for the root, whose front is a single number.
    A draw of all effects has ``length`` numbers: for each level, ``[group, effect]`` with padding.
    A copy shares the sums, and has work space of its own.
    """

    def __init__(self, levels: Sequence[LevelSums]) -> None:
        self._levels = [(level.effects, level.size, _in_blocks(level)) for level in levels]
        self.work = sum(
            level.values.size + len(level.count) * level.effects * level.size**2 for level in levels
        )
        self._allocate()

    def __deepcopy__(self, _: dict) -> "Forest":
        twin = copy(self)
        twin._allocate()
        return twin

    def _allocate(self) -> None:
        self._fronts, records, self.length = list[Array](), [], 0
        for effects, size, arrays in self._levels:
            blocks, sums, _ = arrays[1].shape
            self._fronts.append(np.empty((blocks, size, size, LANES)))
            addresses = [array.ctypes.data for array in (*arrays, self._fronts[-1])]
            records.append((blocks, effects, size, sums, self.length, *addresses))
            self.length += blocks * LANES * effects
        self._fronts.append(np.empty(LANES))
        records.append((1, 0, 1, 0, 0, 0, 0, 0, 0, self._fronts[-1].ctypes.data))
        self.table = np.array(records, LEVEL)


def _in_blocks(level: LevelSums) -> list[Array]:
    """The places, the values as ``[block, sum, lane]``, the parents and the counts."""
    padding = 0, -len(level.count) % LANES
    values = np.pad(level.values, [(0, 0), padding]).reshape(len(level.values), -1, LANES)
    return [
        np.ascontiguousarray(level.places, np.int64),
        np.ascontiguousarray(values.transpose(1, 0, 2), float),
        np.pad(level.parent, padding).astype(np.int64),
        np.pad(level.count, padding).astype(float),
    ]


@numba.extending.register_jitable
def _fronts(level: np.void) -> Array:
    shape = level["blocks"], level["size"], level["size"], LANES
    return numba.carray(pointer(level["fronts"]), shape, np.float64)


@numba.extending.register_jitable
def _arrays(level: np.void) -> tuple[Array, Array, Array, Array]:
    blocks, sums = level["blocks"], level["sums"]
    return (
        numba.carray(pointer(level["places"]), (sums, 3), np.int64),
        numba.carray(pointer(level["values"]), (blocks, sums, LANES), np.float64),
        numba.carray(pointer(level["parent"]), (blocks, LANES), np.int64),
        numba.carray(pointer(level["count"]), (blocks, LANES), np.float64),
    )


@_compiled
def _log_product(pivot: Array, count: Array) -> float:
    """The sum of ``count * log(pivot)``. As a rule, two logarithms serve a whole block."""
    unit, product, unusual = 1 / pivot[0], 1.0, 0
    for j in range(LANES):
        product *= pivot[j] * unit
        unusual += (count[j] != 1) | (pivot[j] <= 0)
    if not unusual and 1e-100 < product < 1e100:
        return np.log(product) - LANES * np.log(unit)
    total = 0.0
    for j in range(LANES):
        if count[j]:
            total += count[j] * np.log(pivot[j])
    return total


@_compiled
def eliminate(table: Array, weights: Array) -> tuple[float, float]:
    """Factor the groups' forms at these ``weights``, from the innermost level outwards.

    With the whole form ``u'Pu + 2 b'u + c`` in the effects ``u``, it returns ``log det P`` and the
    form's least value, ``c - b'P⁻¹b``. ``table`` is that of a ``Forest``, which keeps the result.
    """
    for level in table[1:]:
        flat = _fronts(level).reshape(-1)
        for n in range(len(flat)):
            flat[n] = 0.0
    log_determinant = least = 0.0
    for n in range(len(table) - 1):
        effects, size = table[n]["effects"], table[n]["size"]
        places, values, parent, count = _arrays(table[n])
        fronts, above = _fronts(table[n]), _fronts(table[n + 1])
        for block in range(len(fronts)):
            front = fronts[block]
            for row in range(size if n == 0 else 0):
                for column in range(row + 1):
                    for j in range(LANES):
                        front[row, column, j] = 0.0
            for s in range(len(places)):
                weight, row, column = weights[places[s, 0]], places[s, 1], places[s, 2]
                target, source = front[row, column], values[block, s]
                for j in range(LANES):
                    target[j] += weight * source[j]
            for i in range(effects):
                pivot = front[i, i]
                log_determinant += _log_product(pivot, count[block])
                for j in range(LANES):
                    pivot[j] = 1 / pivot[j] if count[block, j] else 0.0
                for row in range(i + 1, size):
                    multiplier, entry = front[i, row], front[row, i]
                    for j in range(LANES):
                        multiplier[j] = entry[j] * pivot[j]
                    for column in range(i + 1, row + 1):
                        target, source = front[row, column], front[column, i]
                        for j in range(LANES):
                            target[j] -= multiplier[j] * source[j]
            for row in range(size - effects):
                for column in range(row + 1):
                    source = front[effects + row, effects + column]
                    if row == size - effects - 1 and column == row:
                        for j in range(LANES):
                            least += source[j]
                        continue
                    for j in range(LANES):
                        to = parent[block, j]
                        above[to // LANES, row, column, to % LANES] += source[j]
    return log_determinant, least


@_compiled
def differentiate(table: Array, gradient: Array) -> None:
    """After ``eliminate``, write the gradient in the weights of minus half its two results' sum.

    The slope in an entry of a form is minus half the posterior mean of the product that the entry
    multiplies. Those second moments follow from the parent's by the recurrence of Takahashi.
    """
    for n in range(len(gradient)):
        gradient[n] = 0.0
    _fronts(table[-1])[0, 0, 0, 0] = 1.0
    for n in range(len(table) - 2, -1, -1):
        effects, size = table[n]["effects"], table[n]["size"]
        places, values, parent, count = _arrays(table[n])
        fronts, above = _fronts(table[n]), _fronts(table[n + 1])
        for block in range(len(fronts)):
            front = fronts[block]
            for row in range(size - effects):
                for column in range(row + 1):
                    target = front[effects + row, effects + column]
                    for j in range(LANES):
                        to = parent[block, j]
                        target[j] = above[to // LANES, row, column, to % LANES]
            for i in range(effects - 1, -1, -1):
                for row in range(size - 1, i - 1, -1):
                    target = front[row, i]
                    for j in range(LANES):
                        target[j] = count[block, j] * target[j] if row == i else 0.0
                    for other in range(i + 1, size):
                        multiplier = front[i, other]
                        moment = front[max(row, other), min(row, other)]
                        for j in range(LANES):
                            target[j] -= multiplier[j] * moment[j]
            for s in range(len(places)):
                row, column = places[s, 1], places[s, 2]
                moment, source, total = front[row, column], values[block, s], 0.0
                for j in range(LANES):
                    total += moment[j] * source[j]
                gradient[places[s, 0]] -= total / 2 if row == column else total


@_compiled
def draw(table: Array, weights: Array, noise: Array) -> None:
    """Turn each row of standard Normal ``noise`` into all effects, given that row of weights."""
    for n in range(len(noise)):
        eliminate(table, weights[n])
        _substitute(table, noise[n])


@_compiled
def _substitute(table: Array, noise: Array) -> None:
    _fronts(table[-1])[0, 0, 0, 0] = 1.0
    for n in range(len(table) - 2, -1, -1):
        effects, size = table[n]["effects"], table[n]["size"]
        _, _, parent, _ = _arrays(table[n])
        fronts, above = _fronts(table[n]), _fronts(table[n + 1])
        for block in range(len(fronts)):
            front = fronts[block]
            drawn = noise[table[n]["first"] + block * LANES * effects :]
            path = front[size - 1]
            for row in range(size - effects):
                for j in range(LANES):
                    to = parent[block, j]
                    path[effects + row, j] = above[to // LANES, size - effects - 1, row, to % LANES]
            for i in range(effects - 1, -1, -1):
                for j in range(LANES):
                    path[i, j] = np.sqrt(front[i, i, j]) * drawn[j * effects + i]
                for other in range(i + 1, size):
                    for j in range(LANES):
                        path[i, j] -= front[i, other, j] * path[other, j]
                for j in range(LANES):
                    drawn[j * effects + i] = path[i, j]
