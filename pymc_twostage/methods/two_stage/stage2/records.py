"""What a draw's weight needs of it, side by side in memory, and the loop that weighs draws.

Stage 2 reads draws at random from pools far larger than any cache, so each read counts.
"""

from collections.abc import Sequence

import numba
import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.pools.expansion import TableExpansion
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.numerics.monomials import fill_monomials

CHUNK = 256  # candidates weighed side by side


class DrawRecords:
    """A row for each draw: the log of what it is divided by, its values, its coordinates.

    The values are those of ``names``, less those of the pool's first draw, which are in
    ``centre``. So single precision is ample.
    """

    def __init__(self, pools: Sequence[Pool], names: Sequence[str], width: int) -> None:
        size = sum(pools[0].draws[name][0, 0].size for name in names)
        self.rows = np.zeros((sum(pool.size for pool in pools), 1 + size + width), "float32")
        self.values = slice(1, 1 + size)
        self.coordinates = slice(1 + size, None)
        self.centre = np.zeros((len(pools), size))
        start = 0
        for group, pool in enumerate(pools):
            own, start = self.rows[start : start + pool.size], start + pool.size
            divisor = pool.log_prior - pool.log_prior[0, 0]
            own[:, 0] = (divisor if pool.weight is None else divisor - np.log(pool.weight)).ravel()
            columns = [c for name in names for c in pool.draws[name].reshape(pool.size, -1).T]
            for n, column in enumerate(columns):
                self.centre[group, n], own[:, 1 + n] = column[0], column - column[0]
            if isinstance(pool.expansion, TableExpansion):
                for n, column in enumerate(pool.flat(pool.expansion.coordinates).T):
                    own[:, 1 + size + n] = column


@numba.njit(cache=True, nogil=True)
def read(records: Array, rows: Array, out: Array) -> None:
    """Copy rows into the columns of ``out``. The processor overlaps the reads of a plain loop."""
    for field in range(records.shape[1] - 1, -1, -1):
        for n in range(len(rows)):
            out[field, n] = records[np.uint64(rows[n]), field]


@numba.njit(cache=True, nogil=True)
def weigh(
    records: Array,
    groups: Array,
    rows: Array,
    shift: Array,
    precision: Array,
    tilt: Array,
    parent: Array,
    variable: Array,
) -> Array:
    """The log weights of ``rows[group, candidate]``, up to what depends on no draw.

    With ``r`` a record's values plus its group's ``shift``, and ``m`` the monomials of its
    coordinates, that is ``tilt · m - r' precision r / 2``, less the log of its divisor.
    """
    size = len(precision)
    candidates = rows.shape[1]
    all_rows = rows.reshape(-1)
    weights = np.empty(rows.size)
    fields = np.empty((records.shape[1], min(rows.size, CHUNK)))
    monomial = np.empty((len(parent), fields.shape[1]))
    owner = np.empty(CHUNK, np.uint64)
    n, left = 0, candidates
    for low in range(0, rows.size, CHUNK):
        out = weights[low : low + CHUNK]
        read(records, all_rows[low : low + CHUNK], fields)
        for c in range(len(out)):
            owner[c], left = groups[n], left - 1
            out[c] = tilt[owner[c], 0] - fields[0, c]
            if left == 0:
                n, left = n + 1, candidates
        for i in range(size):
            residual = fields[1 + i]
            for c in range(len(out)):
                residual[c] += shift[owner[c], i]
            for j in range(i + 1):
                other = fields[1 + j]
                weight = precision[i, j] * (0.5 if i == j else 1.0)
                for c in range(len(out)):
                    out[c] -= weight * residual[c] * other[c]
        fill_monomials(parent, variable, fields[1 + size :], monomial)
        for k in range(1, len(parent)):
            own = monomial[k]
            for c in range(len(out)):
                out[c] += tilt[owner[c], k] * own[c]
    return weights.reshape(rows.shape)
