"""The monomials of a few variables, lowest degree first, each a product with an earlier one."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numba
import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.walk import Array, Var


@dataclass(frozen=True, eq=False)
class Monomials:
    """The monomials of a polynomial in several variables, each built from an earlier one.

    Monomial ``k`` is monomial ``parent[k]`` times variable ``variable[k]``. The first is 1.
    """

    parent: Array
    variable: Array
    powers: Array  # [monomial, variable]

    def __len__(self) -> int:
        return len(self.parent)

    def at(self, points: Array) -> Array:
        """The values ``[point, monomial]`` at ``points[point, variable]``."""
        return np.prod(points[:, None, :] ** self.powers, axis=-1)

    def gradients(self, points: Array) -> Array:
        """The derivatives ``[point, variable, monomial]`` at ``points[point, variable]``."""
        lowered = np.maximum(self.powers - np.eye(points.shape[1], dtype=int)[:, None], 0)
        return self.powers.T * np.prod(points[:, None, None, :] ** lowered, axis=-1)

    def graph(self, points: Var) -> Var:
        """``[monomial, group]`` from ``[variable, group]`` as a graph, a degree at a time."""
        degrees = self.powers.sum(axis=1)
        layers, first = [pt.ones_like(points[:1])], 0
        for degree in range(1, degrees.max() + 1):
            own = np.flatnonzero(degrees == degree)
            layers.append(layers[-1][self.parent[own] - first] * points[self.variable[own]])
            first = own[0]
        return pt.concatenate(layers)

    def hessians(self, coefficients: Array) -> Array:
        """``[group, variable, variable]`` at zero, from coefficients ``[monomial, group]``."""
        size = self.powers.shape[1]
        hessians = np.zeros((coefficients.shape[1], size, size))
        for k in np.flatnonzero(self.powers.sum(axis=1) == 2):
            i, j = self.variable[k], self.variable[self.parent[k]]
            hessians[:, i, j] += coefficients[k]
            hessians[:, j, i] += coefficients[k]
        return hessians


@numba.njit(cache=True, nogil=True)
def fill_monomials(parent: Array, variable: Array, points: Array, out: Array) -> None:
    """Fill ``out[monomial, point]`` from ``points[variable, point]``, in compiled code."""
    for n in range(out.shape[1]):
        out[0, n] = 1.0
    for k in range(1, len(parent)):
        own, earlier, value = out[k], out[parent[k]], points[variable[k]]
        for n in range(len(own)):
            own[n] = earlier[n] * value[n]


def first_monomials(variables: int, count: int) -> Monomials:
    """The monomials of so many variables, up to the lowest degree that has ``count`` of them."""
    degree = 0
    while len(monomials(variables, degree)) < count:
        degree += 1
    return monomials(variables, degree)


@cache
def monomials(variables: int, degree: int) -> Monomials:
    """All monomials of so many variables up to ``degree``. Those of a lower degree come first."""
    products = [
        chosen
        for order in range(degree + 1)
        for chosen in combinations_with_replacement(range(variables), order)
    ]
    position = {chosen: k for k, chosen in enumerate(products)}
    return Monomials(
        parent=np.array([position[chosen[:-1]] for chosen in products]),
        variable=np.array([chosen[-1] if chosen else 0 for chosen in products]),
        powers=np.array([[c.count(v) for v in range(variables)] for c in products], dtype=int),
    )
