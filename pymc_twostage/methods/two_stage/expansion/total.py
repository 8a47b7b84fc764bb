"""The likelihood of all groups as a function of the shared scalars, without the data.

With ``delta`` their distance from the anchor, a draw with gradient ``g`` has gained
``g · psi(delta) + curvature(delta)``. There are two forms, both derived in docs/method.md.

The quadratic: ``psi = delta``, and the curvature is ``delta' H delta / 2`` for the summed Hessian.

The form of a Normal's scale: in ``s = log sigma`` its log-likelihood is ``-n s + exp(-2 s) F``,
where ``F`` holds all the other variables. So for a logarithm, ``psi = (1 - exp(-a delta)) / a``,
with the rate ``a`` read from the third derivative: 2 for an sd, 1 for a variance, -1 for a
precision. If the scalar trades off against no other, it also multiplies the terms of all the
others, by the multiplier by which it changes the curvature in the groups' own variables.
"""

from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
import scipy.sparse

from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.two_stage.pools.expansion import (
    DrawExpansion,
    Expansion,
    TableExpansion,
    widened,
)
from pymc_twostage.numerics.matrices import concave, packed
from pymc_twostage.numerics.monomials import first_monomials

FARTHEST = 8.0  # the exponential stops growing here, so a poor fit cannot overflow
SHARPEST = 1.5  # the same for the log of the multiplier that a scale gives the other terms
STEEPEST = 2.5  # the largest rate; a Normal's sd has 2
INDEPENDENT = 1.25  # the largest variance inflation of a scalar that counts as a scale


class TotalExpansion:
    """The sum of all groups' expansions, as graphs of the shared ``scalars``.

    The log-likelihood changes from the anchor by ``curvature + g · psi``, where ``g`` is the total
    gradient of the groups' draws. ``delta`` is the scalars less the anchor, and ``fixed`` holds the
    values of the graphs' other inputs.
    """

    def __init__(self, scalars: Var, logarithm: Array, expansions: Sequence[Expansion]) -> None:
        self.anchor = expansions[0].anchor
        self.fixed: dict[Var, Array] = {}
        self.delta = self.psi = delta = scalars - self._input(self.anchor)
        grad, hessian, third = _totals(expansions)
        hessian = concave(hessian)

        # The quadratic, without the scales and without the logarithms' own curvature.
        own = np.diag(hessian) * logarithm
        mixed = hessian - np.diag(own)
        scale = _scales(hessian, logarithm)
        inner = self._input(mixed * np.outer(~scale, ~scale))
        self.curvature = 0.5 * (delta * pt.dot(inner, delta)).sum()
        if not logarithm.any():
            return

        # Each logarithm adds ``count * (delta - psi)``. For a Normal's sd the count is ``-n``.
        rate = np.clip(-third / np.minimum(own, -1e-300), -STEEPEST, STEEPEST)
        rate = np.where(logarithm & (abs(rate) > 1e-3), rate, 1e-3)
        count = logarithm * np.minimum(own + rate * grad, 0) / rate
        rates = self._input(rate)
        exponent = pt.maximum(rates * delta * logarithm, -FARTHEST)
        self.psi = pt.switch(logarithm, -pt.expm1(-exponent) / rates, delta)
        of_logarithms = self._input(count) * (exponent / rates - self.psi)
        self.curvature += (of_logarithms * ~scale).sum()
        if not scale.any():
            return

        # The scales multiply the other scalars' terms. What that leaves of their rows of the
        # Hessian is nothing for a Normal, and stays a quadratic.
        log_rates = _stiffening(expansions) * scale
        multiplier = pt.exp(pt.minimum((self._input(log_rates) * delta).sum(), SHARPEST))
        self.psi = pt.switch(scale, self.psi, multiplier * self.psi)
        rest = (mixed - np.outer(log_rates, grad * ~scale)) * np.where(scale, 0.5, 1)
        across = delta[np.flatnonzero(scale)] * pt.dot(self._input(rest[scale]), delta)
        self.curvature = multiplier * self.curvature + across.sum() + (of_logarithms * scale).sum()

    def _input(self, value: Array) -> Var:
        var = pt.tensor(dtype="float64", shape=value.shape)
        self.fixed[var] = value
        return var


def _totals(expansions: Sequence[Expansion]) -> tuple[Array, Array, Array]:
    """The gradient, Hessian and unmixed third derivatives of all groups together."""
    size = len(expansions[0].anchor)
    scalars = np.concatenate([expansion.scalars for expansion in expansions])
    grad = np.bincount(scalars, np.concatenate([e.slope for e in expansions]), size)
    third = np.bincount(scalars, np.concatenate([e.third for e in expansions]), size)
    whole = (e.hessian for e in expansions if isinstance(e, DrawExpansion))
    hessian = sum(whole, np.zeros((size, size)))
    tables = [expansion for expansion in expansions if isinstance(expansion, TableExpansion)]
    if not tables:
        return grad, hessian, third
    places = np.concatenate([table.pairs for table in tables]) @ [size, 1]
    entries = np.concatenate([table.curvature for table in tables])
    upper = np.bincount(places, entries, size**2).reshape(size, size)
    own = upper + np.triu(upper, 1).T
    path, cross = (
        np.vstack([widened(table, getattr(table, name)) for table in tables])
        for name in ("path", "cross")
    )
    sheared = path.T @ cross
    return grad, hessian + own + sheared + sheared.T, third


def _scales(hessian: Array, logarithm: Array) -> Array:
    """The logarithms that trade off against no other scalar, as an sd does and a rate may not."""
    if not logarithm.any():
        return logarithm
    sd = np.sqrt(np.maximum(-np.diag(hessian), 1e-300))
    correlation = -hessian / np.outer(sd, sd) + 1e-6 * np.eye(len(sd))
    return logarithm & (np.diag(np.linalg.inv(correlation)) < INDEPENDENT)


def _stiffening(expansions: Sequence[Expansion]) -> Array:
    """The gradient of the log of the groups' summed curvature: -2 for the log sd of a Normal."""
    tables = [expansion for expansion in expansions if isinstance(expansion, TableExpansion)]
    size = len(expansions[0].anchor)
    stiffness = sum(table.stiffness for table in tables)
    if not stiffness > 0:
        return np.zeros(size)
    scalars = np.concatenate([table.scalars for table in tables])
    total = np.bincount(scalars, np.concatenate([table.stiffening for table in tables]), size)
    return np.clip(total / stiffness, -STEEPEST, STEEPEST)


class Gradients:
    """Each draw's gradient in the shared scalars: from its group's table, or as it was stored."""

    def __init__(self, expansions: Sequence[Expansion]) -> None:
        size, self.groups = len(expansions[0].anchor), len(expansions)
        tables = {g: e for g, e in enumerate(expansions) if isinstance(e, TableExpansion)}
        self.width = max((table.coordinates.shape[-1] for table in tables.values()), default=0)
        length = max((len(table.table) for table in tables.values()), default=1)
        self.terms = first_monomials(self.width, length)
        counts = np.zeros((self.groups, length), int)
        columns = []
        values = []
        for group, table in tables.items():
            counts[group, : len(table.table)] = len(table.scalars)
            columns += [table.scalars] * len(table.table)
            values.append(table.table.ravel())
        parts = (
            np.concatenate([np.empty(0), *values]),
            np.concatenate([np.empty(0, int), *columns]),
            np.append(0, np.cumsum(counts)),
        )
        self.table = packed(scipy.sparse.csr_array(parts, (counts.size, size)))
        if isinstance(self.table, np.ndarray):  # BLAS is quicker along the long side
            self.table = np.asfortranarray(self.table)

        stored = {g: e for g, e in enumerate(expansions) if isinstance(e, DrawExpansion)}
        rows = [expansion.gradient.reshape(-1, size) for expansion in stored.values()]
        self.stored = np.concatenate([np.zeros((1, size), "float32"), *rows])
        # Groups with a table point at the row of zeros, whatever their draw.
        self.first, self.step = np.zeros((2, self.groups), int)
        self.first[list(stored)] = np.cumsum([1, *map(len, rows)])[:-1]
        self.step[list(stored)] = 1

    def tilt(self, psi: Array) -> Array:
        """The polynomial ``g · psi`` in each group's coordinates, as ``[group, monomial]``."""
        return (self.table @ psi).reshape(self.groups, -1)

    def stored_part(self, groups: Array, draws: Array, psi: Array) -> Array | float:
        """What the tables leave of ``g · psi``, for ``draws[group, candidate]``."""
        if len(self.stored) == 1:
            return 0.0
        return self.stored[self.first[groups, None] + self.step[groups, None] * draws] @ psi

    def total(self, coordinates: Array, index: Array) -> Array:
        """The sum ``[scalar]`` of the gradients of the draws ``index[group]``.

        ``coordinates[coordinate, group]`` says where those draws lie in their tables.
        """
        basis = np.ones((len(self.terms), self.groups))
        for k in range(1, len(basis)):
            basis[k] = basis[self.terms.parent[k]] * coordinates[self.terms.variable[k]]
        total = basis.T.ravel() @ self.table
        if len(self.stored) > 1:
            total += self.stored[self.first + self.step * index].sum(axis=0, dtype=float)
        return total

    def graph(self, coordinates: Var, index: Var, psi: Var) -> Var:
        """The graph of ``total · psi``, for ``coordinates[group, coordinate]``."""
        gain = (
            pytensor.shared(self.stored, borrow=True)[self.first + self.step * index] * psi
        ).sum()
        if not self.width:
            return gain
        table = scipy.sparse.coo_array(self.table)
        basis = (coordinates.astype("float64")[:, None] ** self.terms.powers).prod(axis=-1).ravel()
        rows, columns, values = map(pytensor.shared, (table.row, table.col, table.data))
        return gain + (basis[rows] * values * psi[columns]).sum()
