"""What moves with each level of a factor, and which elements of the density then change."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.sweeps.factors import Factor
from pymc_twostage.methods.sweeps.slices import NOBODY, SEVERAL, Slices, parents, through

MOSTLY = 0.5  # the share of its elements from which a factor counts as nested in another


@dataclass(frozen=True, eq=False)
class Reach:
    """The level that owns each element of four vectors. The number of levels stands for none.

    A school's effect trades off against those of its pupils, so they move with it. In general the
    levels of one larger factor, the ``follower``, move with the one level that they meet.
    """

    x: Array
    rows: Array
    rest: Array  # the elements of the prior that are on its tape
    eta: Array  # whose gradient depends on one level at most
    unowned: Array  # for each element of eta, whether its gradient depends on several levels
    follower: int | None
    parent: Array  # of each of the follower's levels


def reaches(
    factors: Sequence[Factor],
    size: int,
    rows: Sequence[Array],
    rest: Sequence[Array],
    predictors: Sequence[tuple[Slices, Array]],
) -> list[Reach]:
    """The reach of each factor, given its owners for the ``rows`` and the ``rest`` of the prior.

    ``size`` is that of ``x``. Each predictor comes with the slice of it that each row reads.
    """
    found: list[Reach] = []
    extended: list[Array] = []  # the owners of x, the rows and the rest, followers included
    for factor, own_rows, own_rest in zip(factors, rows, rest, strict=True):
        in_x = np.full(size, NOBODY)
        factor.of(in_x)[:] = np.arange(factor.count)
        owners = np.concatenate([in_x, own_rows, own_rest])
        follower, parent = None, np.zeros(0, int)
        for n, inner in reversed(list(enumerate(extended))):
            candidate = parents(inner, owners, factors[n].count)
            inherited = through(inner, candidate)
            if np.mean(inherited[size:][owners[size:] >= 0] >= 0) >= MOSTLY:
                follower, parent = n, candidate
                owners = np.maximum(owners, inherited)
                break
        extended.append(owners)
        in_x, in_rows, in_rest = np.split(owners, [size, size + len(own_rows)])
        in_eta = np.concatenate([_owners_of(*predictor, in_rows) for predictor in predictors])
        vectors, unowned = (in_x, in_rows, in_rest, in_eta), in_eta == SEVERAL
        in_x, in_rows, in_rest, eta = (_compact(vector, factor.count) for vector in vectors)
        found.append(Reach(in_x, in_rows, in_rest, eta, unowned, follower, parent))
    return found


def _owners_of(predictor: Slices, reads: Array, rows: Array) -> Array:
    """For each element of a predictor, the level of the rows that read it."""
    owners = np.empty(predictor.elements.size, int)
    owners[predictor.elements] = parents(reads, rows, predictor.count)[:, None]
    return owners


def _compact(owners: Array, count: int) -> Array:
    return np.where(owners >= 0, owners, count).astype(np.uint32)
