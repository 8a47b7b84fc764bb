"""A sparse design matrix, arranged so that a product costs a few plain loops over the rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.sweeps.by_level import add, copy, dot, gather, scatter
from pymc_twostage.methods.sweeps.compiling import compiled, internal
from pymc_twostage.numerics.matrices import DENSE

FEW_DISTINCT = 0.25  # the share of distinct rows up to which only these are multiplied
CHUNK = 2048  # rows that stay in the fastest cache while all columns pass over them


class Design(NamedTuple):
    """The map ``eta = offset + A x``.

    The columns of a factor have few distinct rows, as do those of categorical covariates. So ``A``
    is cut into blocks of columns, whose distinct rows are stacked in one sparse table. Row ``i`` of
    ``A`` is the sum of the table's rows ``entries[:, i]``, and of the ``dense`` columns.
    """

    offset: Array
    largest: Array  # for each element of x, the most by which a unit step changes a predictor
    dense: Array  # [column, row]
    dense_columns: Array
    entries: Array  # [block, row]
    height: int  # of the table
    rows: Array  # the table, as a list of its elements
    columns: Array
    values: Array

    @classmethod
    def of(cls, offset: Array, matrix: scipy.sparse.csc_array, groups: Sequence[Array]) -> "Design":
        """The first of the ``groups`` of columns has the common variables, the others a factor.

        Each joins the previous block for as long as both together have few distinct rows.
        """
        largest = abs(matrix).max(axis=0).toarray().ravel()
        keys = np.random.default_rng(0).uniform(1, 2, len(largest)) / np.fmax(largest, 1e-300)

        def has_few_rows(columns: Array) -> bool:
            return len(np.unique(matrix[:, columns] @ keys[columns])) <= FEW_DISTINCT * len(offset)

        commons, *factors = groups
        is_full = np.diff(matrix.indptr)[commons] > DENSE * len(offset)
        dense = commons[:0] if has_few_rows(commons) else commons[is_full]
        blocks = [np.setdiff1d(commons, dense)]
        for columns in factors:
            if has_few_rows(merged := np.append(blocks[-1], columns)):
                blocks[-1] = merged
            else:
                blocks.append(columns)
        tables, index = list[scipy.sparse.csr_array](), []
        for columns in (columns for columns in blocks if largest[columns].any()):
            own = scipy.sparse.diags_array(1.0 * np.isin(np.arange(len(largest)), columns))
            rows, inverse = _distinct(scipy.sparse.csr_array(matrix @ own), keys)
            index.append(inverse + sum(table.shape[0] for table in tables))
            tables.append(rows)
        table = scipy.sparse.vstack(tables, format="csr").tocoo()
        return cls(
            np.array(offset),
            largest,
            np.ascontiguousarray(matrix[:, dense].T.toarray()),
            dense,
            np.array(index, np.uint32),
            int(table.shape[0]),
            table.row.astype(np.uint32),
            table.col.astype(np.uint32),
            table.data,
        )


def _distinct(rows: scipy.sparse.csr_array, keys: Array) -> tuple[scipy.sparse.csr_array, Array]:
    """The distinct rows, found by their products with ``keys``, and which of them each row is."""
    _, first, index = np.unique(rows @ keys, return_index=True, return_inverse=True)
    if len(first) <= len(index) / 2 and (rows[first[index]] != rows).nnz == 0:
        return rows[first], index
    return rows, np.arange(len(index))


@compiled
def predict(design: Design, x: Array, offset: Array, eta: Array) -> None:
    """Set ``eta`` to ``offset + A x``."""
    table = np.zeros(design.height)
    _add_sparse(design.values, design.rows, design.columns, x, table)
    for start in range(0, len(eta), CHUNK):
        rows = slice(start, start + CHUNK)
        copy(offset[rows], eta[rows])
        for block in range(len(design.entries)):
            gather(table, design.entries[block, rows], eta[rows])
        for n in range(len(design.dense)):
            add(eta[rows], design.dense[n, rows], x[design.dense_columns[n]])


@compiled
def pull_back(design: Design, vector: Array) -> Array:
    """``A' vector``."""
    result, table = np.zeros(len(design.largest)), np.zeros(design.height)
    for block in range(len(design.entries)):
        scatter(vector, design.entries[block], table)
    for n in range(len(design.dense)):
        result[design.dense_columns[n]] = dot(design.dense[n], vector)
    _add_sparse(design.values, design.columns, design.rows, table, result)
    return result


@internal
def _add_sparse(values: Array, rows: Array, columns: Array, vector: Array, result: Array) -> None:
    for n in range(len(values)):
        result[rows[n]] += values[n] * vector[columns[n]]
