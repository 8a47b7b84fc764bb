"""A model's density in transported coordinates."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_twostage.graphs.binding import Evaluator, address_of, evaluator
from pymc_twostage.graphs.header import Header, compiled_address
from pymc_twostage.graphs.native import call_at_each
from pymc_twostage.graphs.walk import Array, Var, substitute
from pymc_twostage.methods.nuts import kernel
from pymc_twostage.methods.nuts.order import Order
from pymc_twostage.methods.nuts.quadratic import Quadratic
from pymc_twostage.methods.nuts.restating import logarithms
from pymc_twostage.methods.nuts.whole_model import WholeModel
from pymc_twostage.numerics.matrices import unravelled

# A scale that may be near zero has a logarithm with a long flat tail below and a wall above, and
# no step size suits both. So NUTS moves v in scale = knee * 2 sinh(softplus(SHARP * v) / SHARP):
# the scale itself around its knee, its logarithm far above, and a short tail below.
SHARP = 5.0
AT_KNEE = np.log(np.expm1(SHARP * np.arcsinh(0.5))) / SHARP
# Couplings are dropped while they add less than this share to any value's precision.
WEAK_COUPLING = 0.04
UNINFORMED = 1e-8  # a share of its prior precision, under which the data's is taken as rounding


class Levels(NamedTuple):
    """The map of the effects. The fields are those of ``kernel.HEADER``."""

    batches: Array  # a row for each, as in ``kernel.Batch``
    root: Array  # where each entry of L lies among the scales
    curvature: Array  # H
    prior: Array  # P
    pull: Array  # r, where all earlier effects are 0
    starts: Array  # these three are the columns of a sparse matrix, from an effect to later r
    followers: Array
    coupling: Array


@dataclass(frozen=True, eq=False)
class Transport:
    """A density over ``y``: the hyperparameters, and then each level's noise.

    The map first adds ``origin + y[:hypers] @ shear`` to ``y``. ``knees`` are the raw
    hyperparameters where they are at ``AT_KNEE``. It serves one thread, and a deep copy another.
    """

    density: Evaluator
    scales: Evaluator
    order: Array
    levels: Levels
    logarithms: Array
    knees: Array
    origin: Array
    shear: Array

    def __deepcopy__(self, memo: dict[int, Any]) -> "Transport":
        return replace(self, density=deepcopy(self.density), scales=deepcopy(self.scales))

    @property
    def length(self) -> int:
        return len(self.order)

    @property
    def address(self) -> int:
        """Of a C function with ``native.SIGNATURE``, to be called with ``table``."""
        return compiled_address(kernel.transported)

    @property
    def table(self) -> Array:
        return self._header.table

    @cached_property
    def _header(self) -> Header:
        hypers = len(self.knees)
        scales_in = np.zeros(self.scales.length)
        scales_in[hypers : 2 * hypers] = self.knees
        return Header(
            kernel.HEADER,
            mode=kernel.DENSITY,
            function=address_of(self.density),
            table=self.density.table,
            terms=self.density.size,
            logps=np.empty(self.density.size),
            scales_function=address_of(self.scales),
            scales_table=self.scales.table,
            scales_in=scales_in,
            scales_out=np.empty(self.scales.length),
            length=self.length,
            hypers=hypers,
            entries=self.scales.length - 3 * hypers,
            batch_count=len(self.levels.batches),
            order=self.order,
            origin=self.origin,
            shear=self.shear,
            **self.levels._asdict(),
            **{name: np.zeros(self.length) for name in kernel.VECTORS},
            **{name: np.zeros(len(self.levels.curvature)) for name in kernel.MATRICES},
        )

    def _run(self, mode: int, points: Array) -> tuple[Array, Array]:
        table = self.table.copy()
        table[0] = mode
        points = np.ascontiguousarray(points, dtype=float)
        first, second = np.empty((len(points), 1)), np.full(points.shape, np.nan)
        call_at_each(self.address, table, points, first, second)
        return first[:, 0], second

    def at_each(self, points: Array) -> tuple[Array, Array]:
        """The log densities ``[point]`` and their gradients, at ``points[point, y]``."""
        return self._run(kernel.DENSITY, points)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        logp, [gradient] = self.at_each(x[None])
        return logp, gradient

    def positions(self, points: Array) -> tuple[Array, Array]:
        """The log Jacobians ``[point]``, up to a constant, and the positions ``[point, x]``."""
        return self._run(kernel.FORWARD, points)

    @np.errstate(all="ignore")
    def coordinates(self, x: Array) -> Array:
        """The ``y`` of a position."""
        hypers, v = len(self.knees), x[self.order]
        shift = v[:hypers] - self.knees
        soft = SHARP * np.arcsinh(np.exp(shift) / 2)
        v[:hypers] = np.where(
            self.logarithms, (soft + np.log(-np.expm1(-soft))) / SHARP, AT_KNEE + shift
        )
        moved = self._run(kernel.INVERSE, v[None])[1][0] - self.origin
        own = np.linalg.solve(np.eye(hypers) + self.shear[:, :hypers].T, moved[:hypers])
        return moved - own @ self.shear


class Transporter:
    """Makes the transports of one model, whose values come in one ``order``."""

    def __init__(self, whole: WholeModel, order: Order) -> None:
        assert whole.density is not None
        self.density, self.order, effects = whole.density, order, order.effects
        logs = [logarithms(whole.joint, var) for var in whole.scales.hypers]
        self.logarithms = np.concatenate([np.empty(0, bool), *logs])
        self.scales, self.prior = _scales(whole, self.logarithms), whole.scales.prior[effects]
        level = np.repeat(np.arange(len(order.sizes)), order.sizes)
        members = sparse.csr_array(
            (np.ones(len(level)), (np.arange(len(level)), level)), (len(level), len(order.sizes))
        )
        self.within = (members @ members.T).sorted_indices()  # 1 where two effects share a level
        self.cells = self.within.nonzero()
        self.root = self._packed(whole.scales.places[effects][:, effects]).astype(np.int64)

    def _packed(self, matrix: sparse.csr_array) -> Array:
        """The blocks of the levels, end to end."""
        return (
            np.asarray(sparse.csr_array(matrix)[self.cells]).ravel()
            if self.within.nnz
            else np.empty(0)
        )

    def around(self, x: Array, quadratic: Quadratic) -> Transport:
        """The transport that has ``x`` at ``y = 0``, and whitens the ``quadratic`` there.

        With ``B`` the part of ``G`` within levels, ``B'G z`` is ``(P + L'HL) z`` plus the pull of
        the earlier levels. ``W``, the inverse of the root at ``x``, restates that in effects.
        """
        order, G, hypers = self.order, quadratic.G, len(self.order.hypers)
        B = G * self.within
        earlier = G - B
        weak = np.sqrt(WEAK_COUPLING / len(x))
        earlier.data[abs(earlier.data) * quadratic.sd[earlier.indices] < weak] = 0
        earlier.eliminate_zeros()
        own = B.T @ B - _diagonal(self.prior)
        informed = _diagonal(own.diagonal() > UNINFORMED * self.prior)
        W = informed @ self._inverse_root(x[order.hypers])
        coupling = sparse.csr_array(W.T @ B.T @ earlier @ W)
        pull = W.T @ (B.T @ ((B + earlier) @ x[order.effects]))
        batches, values, cells, roots = self._batched(coupling)
        coupling = sparse.csc_array(coupling[values][:, values])
        levels = Levels(
            batches=batches,
            root=self.root[roots],
            curvature=self._packed(W.T @ own @ W)[cells],
            prior=np.append(np.zeros(hypers), self.prior[values]),
            pull=np.append(np.zeros(hypers), pull[values]),
            starts=np.append(np.zeros(hypers), coupling.indptr).astype(np.int64),
            followers=coupling.indices.astype(np.int64) + hypers,
            coupling=coupling.data,
        )
        return Transport(
            self.density,
            self.scales,
            order=np.append(order.hypers, order.effects[values]),
            levels=levels,
            logarithms=self.logarithms,
            knees=x[order.hypers],
            origin=np.where(np.arange(len(x)) < hypers, AT_KNEE, 0.0),
            shear=np.zeros((hypers, len(x))),
        )

    def _batched(self, coupling: sparse.csr_array) -> list[Array]:
        """The kernel's batches, and the order in which it takes the effects, cells and roots.

        A level joins the batch before it if it has the same root, and follows none of its levels.
        """
        sizes, hypers = self.order.sizes, len(self.order.hypers)
        firsts, cells = np.cumsum(sizes) - sizes, np.cumsum(sizes**2) - sizes**2
        followed = np.full(len(self.prior), -1)  # the last effect that each one follows
        np.maximum.at(followed, *coupling.nonzero())
        runs: list[list[Any]] = []  # the size, count, first value, first cell and root of each
        for size, first, cell in zip(sizes, firsts, cells, strict=True):
            root = self.root[cell : cell + size**2].tolist()
            if runs and root == runs[-1][4] and followed[first : first + size].max() < runs[-1][2]:
                runs[-1][1] += 1
            else:
                runs.append([size, 1, first, cell, root])
        batches, values, entries, roots = [], list[int](), list[int](), list[int]()
        for size, count, first, cell, _ in runs:
            batches.append([size, count, hypers + first, cell, len(roots)])
            values += _by_value(first, count, size)
            entries += _by_value(cell, count, size**2)
            roots += range(cell, cell + size**2)
        return [np.array(own, np.int64) for own in (batches, values, entries, roots)]

    def _inverse_root(self, knees: Array) -> sparse.csr_array:
        count, sizes = len(knees), self.order.sizes
        arguments = np.zeros(self.scales.length)
        arguments[:count], arguments[count : 2 * count] = AT_KNEE, knees
        entries = np.nan_to_num(self.scales(arguments)[1][3 * count :])[self.root]
        firsts = np.cumsum(sizes**2) - sizes**2
        for size in np.unique(sizes):
            cells = firsts[sizes == size, None] + np.arange(size**2)
            roots = entries[cells].reshape(-1, size, size)
            found = np.linalg.pinv(roots, 1e-14) if size > 1 else 1 / np.where(roots, roots, np.inf)
            entries[cells] = found.reshape(cells.shape)
        inverse = sparse.csr_array((entries, self.cells), self.within.shape)
        inverse.eliminate_zeros()
        return inverse


def _by_value(first: int, count: int, size: int) -> list[int]:
    """The places of ``[level, value]`` from ``first`` on, in the order ``[value, level]``."""
    return (first + np.arange(count * size)).reshape(count, size).T.ravel().tolist()


def _diagonal(values: Array) -> sparse.csr_array:
    places = np.arange(len(values))
    return sparse.csr_array((values * 1.0, (places, places)), (len(values),) * 2)


def softened(v: Var, logs: Array) -> tuple[Var, Var]:
    """How far the raw hyperparameters lie from their knees, and the log Jacobian of that.

    Those at the places ``logs`` are logarithms of scales. With ``p = softplus(SHARP v) / SHARP``,
    they move by ``log(2 sinh p)``, whose slope is ``sigmoid(SHARP v) / tanh p``.
    """
    p = pt.softplus(SHARP * v[logs]) / SHARP
    shifts = pt.set_subtensor((v - AT_KNEE)[logs], p + pt.log(-pt.expm1(-2 * p)))
    return shifts, -(pt.softplus(-SHARP * v[logs]) + pt.log(pt.tanh(p))).sum()


def _scales(whole: WholeModel, logs: Array) -> Evaluator:
    """The kernel's scales function: a log Jacobian, plus adjoints times raw values and entries."""
    count, inputs = len(logs), [whole.inputs[var] for var in whole.scales.hypers]
    v, knees = (
        pt.tensor(dtype="float64", shape=(count,)),
        pt.tensor(dtype="float64", shape=(count,)),
    )
    shifts, log_jacobian = softened(v, np.flatnonzero(logs))
    raws = knees + shifts
    places = unravelled(np.arange(count), [own.type.shape for own in inputs])
    [entries] = whole.of_inputs([whole.scales.entries])
    [entries] = substitute(
        [entries], {own: raws[pt.constant(at)] for own, at in zip(inputs, places, strict=True)}
    )
    adjoints = pt.tensor(
        dtype="float64", shape=(count + whole.joint.env.shape(whole.scales.entries)[0],)
    )
    total = log_jacobian + (adjoints * pt.concatenate([raws, entries])).sum()
    parameters = {var: var.type.shape for var in (v, knees, adjoints)}
    return evaluator(total, parameters=parameters, changing={}, fixed={})
