"""What a draw's weight needs of it, side by side in memory, and the loop that weighs draws.

Stage 2 reads draws at random from pools far larger than any cache, so each read counts.
"""

from collections.abc import Sequence

import numba
import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.pools.expansion import TableExpansion
from pymc_twostage.pools.pool import Pool


class Records:
    """A row for each draw: the log of what it is divided by, its residuals, its coordinates.

    ``mixing`` takes a group's values of ``names`` to its residuals, if the population is Gaussian.
    These are kept less those of its first draw, ``centre``, so single precision is ample.
    """

    def __init__(
        self, pools: Sequence[Pool], names: Sequence[str], mixing: Array, width: int
    ) -> None:
        size = mixing.shape[1]
        self.rows = np.zeros((sum(pool.size for pool in pools), 1 + size + width), "float32")
        self.residuals, self.coordinates = slice(1, 1 + size), slice(1 + size, None)
        self.centre = np.zeros((len(pools), size))
        start = 0
        for group, pool in enumerate(pools):
            own, start = self.rows[start : start + pool.size], start + pool.size
            divisor = (
                pool.log_prior if pool.weight is None else pool.log_prior - np.log(pool.weight)
            )
            own[:, 0] = (divisor - divisor[0, 0]).ravel()
            if size:
                values = np.hstack([pool.draws[name].reshape(pool.size, -1) for name in names])
                residuals = values.dot(mixing[group].T)
                self.centre[group] = residuals[0]
                own[:, self.residuals] = residuals - residuals[0]
            if isinstance(pool.expansion, TableExpansion):
                own[:, self.coordinates] = pool.flat(pool.expansion.coordinates)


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
    """The log weights of ``rows[group, candidate]``, up to what depends on no draw."""
    size, (count, candidates) = len(precision), rows.shape
    weights, monomial, residual = np.empty(rows.shape), np.ones(len(parent)), np.empty(size)
    for n in range(count):  # all reads at once, which the processor can overlap
        for c in range(candidates):
            weights[n, c] = -records[rows[n, c], 0]
    for n in range(count):
        group = groups[n]
        for c in range(candidates):
            row, total = rows[n, c], tilt[group, 0]
            for i in range(size):
                residual[i] = records[row, 1 + i] + shift[group, i]
                total -= 0.5 * precision[i, i] * residual[i] * residual[i]
                for j in range(i):
                    total -= precision[i, j] * residual[i] * residual[j]
            for k in range(1, len(parent)):
                monomial[k] = monomial[parent[k]] * records[row, 1 + size + variable[k]]
                total += tilt[group, k] * monomial[k]
            weights[n, c] += total
    return weights
