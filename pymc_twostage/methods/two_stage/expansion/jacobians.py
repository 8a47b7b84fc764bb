"""The design matrix of each predictor in a block: how its elements follow the shared scalars."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.two_stage.expansion.anchor import Anchor
from pymc_twostage.methods.two_stage.expansion.predictors import Predictors
from pymc_twostage.methods.two_stage.likelihood.block import BlockDensity

STEP = 1e-4  # relative; about the fourth root of the rounding, as a second difference needs


@dataclass(frozen=True, eq=False)
class Column:
    """Some ``elements`` of a linear predictor, of which no row of the data sees two.

    ``design`` has their first derivatives in the scalars, and ``second`` their unmixed second
    ones, which a transform such as ``exp`` before the rows brings.
    """

    predictor: int
    shape: tuple[int, ...]
    elements: Array | slice
    rows: Var
    owners: Array
    groups: int
    design: scipy.sparse.csr_array
    second: scipy.sparse.csr_array

    def take(self, array: Array) -> Array:
        """This column's elements of an array in the predictor's shape, as a vector."""
        return np.broadcast_to(array, self.shape).reshape(-1)[self.elements]

    def put(self, array: Array, values: Array | float) -> None:
        """Set this column's elements of an array in the predictor's shape."""
        array.reshape(-1)[self.elements] = values

    def meets(self, other: "Column") -> bool:
        """Whether two columns run along the same rows, so that each row sees one of each."""
        return self.rows is other.rows and len(self.owners) == len(other.owners)

    def _per_group(self, matrix: scipy.sparse.csr_array) -> scipy.sparse.csc_array:
        count, size = matrix.shape
        places = np.repeat(self.owners, np.diff(matrix.indptr)) * size + matrix.indices
        shape = self.groups * size, count
        return scipy.sparse.csc_array((matrix.data, places, matrix.indptr), shape)

    @cached_property
    def by_group(self) -> scipy.sparse.csc_array:
        """The transposed design, with a row for each group and scalar."""
        return self._per_group(self.design)

    @cached_property
    def bends(self) -> scipy.sparse.csc_array:
        """The transposed ``second`` derivatives, with a row for each group and scalar."""
        return self._per_group(self.second)


def columns_of(
    predictors: Predictors, block: BlockDensity, anchor: Anchor, whole: bool
) -> list[Column]:
    """The columns of a block's linear predictors, with their designs at the anchor.

    With ``whole`` each predictor is one column. Otherwise it has one for each of its positions
    beside the rows, as the classes of a softmax are.
    """
    changes = predictors.changes.given(*block.unpack(block.start), *block.slots)
    count = len(predictors.found)

    def sources(move: Array | float) -> list[Array]:
        x = np.append(block.start[: block.length], anchor.values + move)
        return predictors.sources(*block.unpack(x)[len(block.variables) :], *block.slots)

    centre = sources(0.0)
    values = changes(*(np.zeros_like(source) for source in centre))[:count]
    shapes = [value.shape for value in values]
    first, second = ([_Entries(value.size, len(anchor)) for value in values] for _ in range(2))
    for scalar in np.flatnonzero(~predictors.is_direct).tolist():
        step = STEP * (1 + abs(anchor.values[scalar]))
        move = step * (np.arange(len(anchor)) == scalar)
        pairs = list(zip(sources(move), centre, sources(-move), strict=True))
        firsts = [(up - down) / (2 * step) for up, _, down in pairs]
        seconds = [(up - 2 * middle + down) / step**2 for up, middle, down in pairs]
        curved = max(abs(b).max() for b in seconds) > 1e-5 * max(abs(s).max() for s in firsts)
        for matrices, direction in [(first, firsts), (second, seconds)][: 1 + curved]:
            found = zip(matrices, shapes, changes(*direction)[count:], strict=True)
            for matrix, shape, change in found:
                matrix.add(scalar, np.broadcast_to(change, shape).ravel())

    columns = []
    for n, (predictor, shape) in enumerate(zip(predictors.found, shapes, strict=True)):
        owners = block.data[predictor.owners]
        numbers = np.moveaxis(np.arange(values[n].size).reshape(shape), predictor.dim, -1)
        by_position = numbers.reshape(values[n].size // max(len(owners), 1), len(owners))
        design, bend = first[n].matrix(), second[n].matrix()
        for chosen in [by_position] if whole else by_position[:, None]:
            elements = slice(None) if len(shape) == 1 else chosen.ravel()
            column = Column(
                predictor=n,
                shape=shape,
                elements=elements,
                rows=predictor.owners,
                owners=np.tile(owners, len(chosen)),
                groups=block.size,
                design=design if len(shape) == 1 else design[elements],
                second=bend if len(shape) == 1 else bend[elements],
            )
            columns.append(column)
    return columns


class _Entries:
    """A sparse matrix that is built a column at a time, in order."""

    def __init__(self, rows: int, columns: int) -> None:
        self.shape = (rows, columns)
        self.counts = np.zeros(columns + 1, dtype=np.int64)
        self.rows = [np.empty(0, dtype=np.int64)]
        self.values = [np.empty(0)]

    def add(self, column: int, values: Array) -> None:
        """Keep those ``values`` of the next column that are not zero."""
        rows = np.flatnonzero(values != 0)
        self.counts[column + 1] = len(rows)
        self.rows.append(rows)
        self.values.append(values[rows])

    def matrix(self) -> scipy.sparse.csr_array:
        """All the columns that were added, as a sparse matrix."""
        parts = np.concatenate(self.values), np.concatenate(self.rows), np.cumsum(self.counts)
        return scipy.sparse.csc_array(parts, self.shape).tocsr()
