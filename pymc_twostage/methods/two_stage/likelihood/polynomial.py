"""The density of a block of stand-ins. It is the same function for every model.

In a group's standard coordinates it is a polynomial plus the working prior. Beyond ``radius``
it goes on along each ray as a falling straight line, so no polynomial's wild tail is ever met.
The loops run over the groups innermost, where the processor can take several at a time.
"""

from typing import NamedTuple

import numba
import numpy as np

from pymc_twostage.graphs.header import Header, compiled_address, layout_of
from pymc_twostage.graphs.native import Pointer, call_at_each, pointer
from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.monomials import fill_monomials
from pymc_twostage.samplers.priors import compiled_student_t

LEAST_FALL = 1.0  # nats per sd, beyond the radius


class Polynomials(NamedTuple):
    """Each group's polynomial and working prior, in its standard coordinates ``z``.

    ``parent`` and ``variable`` define the monomials, as in ``Monomials``, and ``coefficients`` is
    ``[monomial, group]``. The prior's ``t`` is ``shift + whitener @ z``, where ``shift`` and
    ``power`` are ``[split coordinate, group]`` and ``whitener`` is ``[split coordinate, coordinate,
    group]``.
    """

    parent: Array
    variable: Array
    coefficients: Array
    shift: Array
    whitener: Array
    power: Array
    radius: float


_HEADER = layout_of("groups", "width", "split_width", "terms", "work", *Polynomials._fields)


class PolynomialDensity:
    """The block's density as a C function of ``z[coordinate, group]``, for one thread at a time."""

    def __init__(self, polynomials: Polynomials) -> None:
        split_width, width, self.size = polynomials.whitener.shape
        terms, self.length = len(polynomials.parent), width * self.size
        self._header = Header(
            _HEADER,
            groups=self.size,
            width=width,
            split_width=split_width,
            terms=terms,
            work=np.empty((2 * terms + width + 2, self.size)),
            **{name: np.asarray(array) for name, array in polynomials._asdict().items()},
        )
        self.polynomials, self.table = polynomials, self._header.table

    def __reduce__(self) -> tuple[type, tuple[Polynomials]]:
        return PolynomialDensity, (self.polynomials,)

    @property
    def address(self) -> int:
        """The address of a C function with ``native.SIGNATURE``, to be called with ``table``."""
        return compiled_address(_log_density)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        [logp], [gradient] = self.at_each(x[None])
        return logp, gradient

    def at_each(self, z: Array) -> tuple[Array, Array]:
        """Log densities ``[point, group]`` and gradients at ``z[point, coordinate, group]``."""
        points = np.require(z, float, ["C", "W"]).reshape(len(z), self.length)
        logp, gradient = np.empty((len(z), self.size)), np.empty(points.shape)
        call_at_each(self.address, self.table, points, logp, gradient)
        return logp, gradient.reshape(z.shape)


def _log_density(z_: Pointer, table: Pointer, logp_: Pointer, gradient_: Pointer) -> int:
    """Fill ``logp[group]`` and ``gradient[coordinate, group]`` at ``z[coordinate, group]``.

    Each point is drawn in to the radius, the monomials are built up, and their adjoints are passed
    back down. Then come the working prior and the tail.
    """
    h = numba.carray(pointer(numba.carray(table, 1).ctypes.data), 1, _HEADER)[0]
    size, groups, terms = h.width, h.groups, h.terms
    p = Polynomials(
        numba.carray(pointer(h.parent), terms, np.int64),
        numba.carray(pointer(h.variable), terms, np.int64),
        numba.carray(pointer(h.coefficients), (terms, groups), np.float64),
        numba.carray(pointer(h.shift), (h.split_width, groups), np.float64),
        numba.carray(pointer(h.whitener), (h.split_width, size, groups), np.float64),
        numba.carray(pointer(h.power), (h.split_width, groups), np.float64),
        numba.carray(pointer(h.radius), 1, np.float64)[0],
    )
    z, gradient = numba.carray(z_, (size, groups)), numba.carray(gradient_, (size, groups))
    logp = numba.carray(logp_, groups)
    work = numba.carray(pointer(h.work), (2 * terms + size + 2, groups), np.float64)
    monomial = work[:terms]
    adjoint = work[terms : 2 * terms]
    inside = work[2 * terms : -2]
    distance, t = work[-2], work[-1]
    for g in range(groups):
        distance[g] = 1e-300
        logp[g] = p.coefficients[0, g]
    for i in range(size):
        for g in range(groups):
            distance[g] += z[i, g] * z[i, g]
    for g in range(groups):
        distance[g] = np.sqrt(distance[g])
    for i in range(size):
        for g in range(groups):
            inside[i, g] = z[i, g] * min(1.0, p.radius / distance[g])
            gradient[i, g] = 0.0

    fill_monomials(p.parent, p.variable, inside, monomial)
    for k in range(1, terms):
        own, coefficient, weight = monomial[k], p.coefficients[k], adjoint[k]
        for g in range(groups):
            logp[g] += coefficient[g] * own[g]
            weight[g] = coefficient[g]
    for k in range(terms - 1, 0, -1):
        weight = adjoint[k]
        parent = monomial[p.parent[k]]
        value = inside[p.variable[k]]
        grad, earlier = gradient[p.variable[k]], adjoint[p.parent[k]]
        for g in range(groups):
            grad[g] += weight[g] * parent[g]
        for g in range(groups if p.parent[k] else 0):
            earlier[g] += weight[g] * value[g]

    for j in range(len(p.power)):
        power = p.power[j]
        for g in range(groups):
            t[g] = p.shift[j, g]
        for i in range(size):
            for g in range(groups):
                t[g] += p.whitener[j, i, g] * inside[i, g]
        for g in range(groups):
            prior, t[g] = compiled_student_t(t[g], power[g])  # t becomes the derivative in it
            logp[g] += prior
        for i in range(size):
            for g in range(groups):
                gradient[i, g] += p.whitener[j, i, g] * t[g]

    for g in range(groups):
        if distance[g] > p.radius:
            outward = 0.0
            for i in range(size):
                outward += gradient[i, g] * inside[i, g] / p.radius
            fall = min(outward, -LEAST_FALL)
            logp[g] += fall * (distance[g] - p.radius)
            for i in range(size):
                gradient[i, g] += (fall - outward) * inside[i, g] / p.radius
    return 0
