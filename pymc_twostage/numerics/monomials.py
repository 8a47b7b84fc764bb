"""The monomials of a few variables, lowest degree first, each a product with an earlier one."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from pymc_twostage.graphs.walk import Array


@dataclass(frozen=True, eq=False)
class Monomials:
    """Monomial ``k`` is monomial ``parent[k]`` times variable ``variable[k]``. The first is 1."""

    parent: Array
    variable: Array
    powers: Array  # [monomial, variable]

    def __len__(self) -> int:
        return len(self.parent)

    def at(self, points: Array) -> Array:
        """``[point, monomial]`` from ``[point, variable]``."""
        return np.prod(points[:, None, :] ** self.powers, axis=-1)

    def slopes(self, points: Array) -> Array:
        """The derivatives, as ``[point, variable, monomial]``."""
        lowered = np.maximum(self.powers - np.eye(points.shape[1], dtype=int)[:, None], 0)
        return self.powers.T * np.prod(points[:, None, None, :] ** lowered, axis=-1)


def first_monomials(variables: int, count: int) -> Monomials:
    """Those of the lowest degree that has at least ``count``."""
    degree = 0
    while len(monomials(variables, degree)) < count:
        degree += 1
    return monomials(variables, degree)


@cache
def monomials(variables: int, degree: int) -> Monomials:
    factors = [
        chosen
        for order in range(degree + 1)
        for chosen in combinations_with_replacement(range(variables), order)
    ]
    position = {chosen: k for k, chosen in enumerate(factors)}
    return Monomials(
        parent=np.array([position[chosen[:-1]] for chosen in factors]),
        variable=np.array([chosen[-1] if chosen else 0 for chosen in factors]),
        powers=np.array([[c.count(v) for v in range(variables)] for c in factors], dtype=int),
    )
