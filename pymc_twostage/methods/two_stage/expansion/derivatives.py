"""Derivatives of a block's log-likelihoods in the shared scalars, at one point per group.

Second derivatives are central differences of exact gradients. A column is a set of a
predictor's elements that no row sees two of, so one pass can nudge them all.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pymc_twostage.graphs.binding import Evaluator
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.expansion.anchor import Anchor, Differencing
from pymc_twostage.methods.two_stage.expansion.jacobians import Column, columns_of
from pymc_twostage.methods.two_stage.expansion.predictors import Predictors
from pymc_twostage.methods.two_stage.likelihood.block import BlockDensity
from pymc_twostage.methods.two_stage.likelihood.passes import Passes
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.numerics.matrices import dense, packed, times

NARROW, WIDE = 1e-3, 1.0  # steps, in units of the scale on which a group's density changes
KINKED = 0.2  # narrow steps that find a smaller share of wide ones' curvature have missed a kink


class FirstOrder(NamedTuple):
    """What one pass gives: each group's log density, and its first derivatives."""

    logp: Array
    own: Array  # [group, coordinate]
    direct: Array  # summed over the groups
    columns: list[Array]


class ByRow(NamedTuple):
    """Each row's derivatives in the columns, averaged over some points."""

    first: list[Array]
    between: dict[tuple[int, int], Array]  # second derivatives, for the columns that meet
    third: list[Array]


@dataclass
class Curvature:
    """The second derivatives of a block's log-likelihoods, averaged over some points."""

    own: Array  # [group, coordinate, coordinate]
    cross: Array  # [group, coordinate, scalar]
    direct: Array  # [group, direct scalar, scalar]
    by_row: ByRow
    stiffness: Array  # [group]: the likelihood's curvature along the offsets of the points
    stiffening: Array  # [group, scalar]: its gradient in the direct scalars


class Derivatives:
    """The derivatives of one block's log-likelihoods in the shared scalars, at the anchor.

    The scalars behind the predictors' ``columns`` share their passes over the rows. Each of the
    ``direct`` ones takes passes of its own.
    """

    def __init__(self, block: BlockDensity, predictors: Predictors | None, anchor: Anchor) -> None:
        self.block, self.passes = block, Passes(block)
        self.anchor = anchor
        self.predictors = None if anchor.differencing is Differencing.DIRECT else predictors
        self.columns: list[Column] = []
        self.direct = np.arange(len(anchor))
        if self.predictors:
            predictors = self.predictors
            self.columns = columns_of(
                predictors, block, anchor, whole=anchor.differencing is Differencing.WHOLE
            )
            self.direct = np.flatnonzero(predictors.is_direct)
            shared = dict(zip(block.density.template.shared, block.shared, strict=True))
            slow = [self.passes.keep, *block.slots, *(shared[var] for var in predictors.linear)]
            self._first_order = predictors.first_order.given(*slow)
            self._logp = predictors.logp.given(*slow) if len(self.direct) else None

    @cached_property
    def _evaluator(self) -> Evaluator:
        return self.passes.shortcut or self.block.evaluator(self.passes.keep)

    def _vector(self, points: Array, move: Array | float) -> Array:
        x = self.block.vector(points)
        x[self.block.length + self.direct] += move
        return x

    def _fast_inputs(self, x: Array) -> list[Array]:
        assert self.predictors is not None
        density = self.block.density
        values = dict(zip(density.parameters, self.block.unpack(x), strict=True))
        return [values[var] for var in (*density.raws, *self.predictors.direct)]

    def logp(self, points: Array, move: Array) -> Array:
        """The log densities ``[group]`` at ``points``, with the direct scalars moved."""
        x = self._vector(points, move)
        if self.predictors and self._logp:
            return self._logp(*self._fast_inputs(x))[0]
        return self._evaluator(x)[0]

    def first_order(
        self,
        points: Array,
        move: Array | float = 0.0,
        nudges: Mapping[int, Array | float] | None = None,
    ) -> FirstOrder:
        """One pass, with the direct scalars moved and some columns nudged."""
        block, x = self.block, self._vector(points, move)
        if not self.predictors:
            logp, gradient = self._evaluator(x)
            return FirstOrder(logp, block.by_group(gradient), gradient[block.length :], [])
        shapes = {column.predictor: column.shape for column in self.columns}
        added = [np.zeros(shape) for shape in shapes.values()]
        for n, nudge in (nudges or {}).items():
            self.columns[n].put(added[self.columns[n].predictor], nudge)
        logp, *parts = self._first_order(*self._fast_inputs(x), *added)
        by_predictor = parts[len(parts) - len(added) :]
        gradient = np.concatenate([part.ravel() for part in parts[: len(parts) - len(added)]])
        columns = [column.take(by_predictor[column.predictor]) for column in self.columns]
        return FirstOrder(logp, block.by_group(gradient), gradient[block.length :], columns)

    def _by_group(self, columns: Sequence[Array]) -> Array:
        """``[group, scalar]`` from derivatives in the columns."""
        total = np.zeros((self.block.size, len(self.anchor)))
        for column, values in zip(self.columns, columns, strict=True):
            total += (column.by_group @ values).reshape(total.shape)
        return total

    def total_gradient(self, points: Array) -> Array:
        """The gradient ``[scalar]`` of all groups' log-likelihoods at ``points``, in one pass."""
        found = self.first_order(points)
        total = self._by_group(found.columns).sum(axis=0)
        total[self.direct] = found.direct
        return total

    def _moves(self, width: float) -> Array:
        return np.diag(width * self.anchor.scales[self.direct])

    def gradients(self, points: Array) -> tuple[Array, Array]:
        """Each group's gradient at ``points``: ``[group, coordinate]`` and ``[group, scalar]``."""
        found = self.first_order(points)
        shared = self._by_group(found.columns)
        for scalar, move in zip(self.direct, self._moves(NARROW), strict=True):
            rise = self.logp(points, move) - self.logp(points, -move)
            shared[:, scalar] = rise / (2 * move.sum())
        return found.own, shared

    @np.errstate(all="ignore")
    def curvature(self, points: Sequence[Array], gaussians: Gaussians, apart: bool) -> Curvature:
        """Unless the groups are wanted ``apart``, the first has all of direct by direct.

        At kinks the curvature lies between any points that we could take, so steps are then wide.
        """
        width, own = NARROW, self._own_curvature(points, gaussians, NARROW)
        axis = gaussians.root.sum(axis=2)
        secant = self.passes(gaussians.mean + axis)[1] - self.passes(gaussians.mean - axis)[1]
        tangent = np.nansum(abs((axis * times(own[0], axis)).sum(axis=1)))
        if tangent < KINKED * np.nansum(abs((axis * secant).sum(axis=1))) / 2:
            width, own = WIDE, self._own_curvature(points, gaussians, WIDE)
        centres = [self.first_order(at) for at in points]
        found = Curvature(
            *own,
            direct=np.zeros((self.block.size, len(self.direct), len(self.anchor))),
            by_row=self._by_row(points, centres, width),
            stiffness=np.zeros(self.block.size),
            stiffening=np.zeros((self.block.size, len(self.anchor))),
        )
        for at, centre in zip(points, centres, strict=True):
            crosses = self._add_direct(found, at, centre, width, 1 / len(points), apart)
            offset = (at - gaussians.mean) / (gaussians.root**2).sum(axis=2) / len(points)
            found.stiffness -= (offset * centre.own).sum(axis=1)
            found.stiffening[:, self.direct] -= times(crosses.mT, offset)
        return found

    def _own_curvature(
        self, points: Sequence[Array], gaussians: Gaussians, width: float
    ) -> tuple[Array, Array]:
        groups, size = gaussians.mean.shape
        own = np.zeros((groups, size, size))
        cross = np.zeros((groups, size, len(self.anchor)))
        steps = width * np.linalg.norm(gaussians.root, axis=2)
        for at in points:
            for i, unit in enumerate(np.eye(size)):
                up = self.first_order(at + steps * unit)
                down = self.first_order(at - steps * unit)
                share = 1 / (2 * len(points) * steps[:, [i]])
                own[:, i] += share * (up.own - down.own)
                rises = [high - low for high, low in zip(up.columns, down.columns, strict=True)]
                cross[:, i] += share * self._by_group(rises)
        return own, cross

    def _step(self, grads: Array, width: float) -> float:
        """A nudge for a column. Its rows' gradients say on what scale they change."""
        sd = np.sqrt(np.nanmean(grads**2)) if grads.size else 0.0
        return 0.3 * width / sd if 0 < sd < np.inf else width

    def _by_row(
        self, points: Sequence[Array], centres: Sequence[FirstOrder], width: float
    ) -> ByRow:
        """From a nudge of each column either way. ``centres`` are the passes at the points."""
        first = [np.zeros(grads.shape) for grads in centres[0].columns]
        third = [np.zeros(grads.shape) for grads in centres[0].columns]
        between: dict[tuple[int, int], Array] = {}
        share = 1 / len(points)
        for at, centre in zip(points, centres, strict=True):
            for n, (column, grads) in enumerate(zip(self.columns, centre.columns, strict=True)):
                step = self._step(grads, width)
                up = self.first_order(at, nudges={n: step}).columns
                down = self.first_order(at, nudges={n: -step}).columns
                first[n] += share * grads
                third[n] += share * (up[n] - 2 * grads + down[n]) / step**2
                for m, other in enumerate(self.columns):
                    if column.meets(other):
                        change = share * (up[m] - down[m]) / (2 * step)
                        between[n, m] = between.get((n, m), 0.0) + change
        return ByRow(first, between, third)

    def _add_direct(
        self,
        found: Curvature,
        at: Array,
        centre: FirstOrder,
        width: float,
        share: float,
        apart: bool,
    ) -> Array:
        """Also returns this point's own mixed derivatives, as ``[group, coordinate, scalar]``."""
        moves = self._moves(width)
        bends = []
        crosses = np.zeros((*at.shape, len(self.direct)))
        for q, (scalar, move) in enumerate(zip(self.direct, moves, strict=True)):
            up = self.first_order(at, move)
            down = self.first_order(at, -move)
            step = move[q]
            rises = [high - low for high, low in zip(up.columns, down.columns, strict=True)]
            crosses[..., q] = (up.own - down.own) / (2 * step)
            found.direct[:, q] += share * self._by_group(rises) / (2 * step)
            bends.append(up.logp - 2 * centre.logp + down.logp)
            if apart:
                found.direct[:, q, scalar] += share * bends[q] / step**2
            else:
                found.direct[0, q, self.direct] += share * (up.direct - down.direct) / (2 * step)
        for q, r in combinations(range(len(moves)), 2) if apart else ():
            both = moves[q] + moves[r]
            bend = self.logp(at, both) - 2 * centre.logp + self.logp(at, -both)
            mixed = share * (bend - bends[q] - bends[r]) / (2 * both[q] * both[r])
            found.direct[:, q, self.direct[r]] += mixed
            found.direct[:, r, self.direct[q]] += mixed
        found.cross[..., self.direct] += share * crosses
        return crosses

    def _diagonals(self, found: Curvature) -> Array:
        """What the sources' own curvature adds to each group's Hessian."""
        total = np.zeros((self.block.size, len(self.anchor)))
        for column, grads in zip(self.columns, found.by_row.first, strict=True):
            total += (column.bends @ grads).reshape(total.shape)
        return total

    def total_hessian(self, found: Curvature) -> Array:
        """The Hessian ``[scalar, scalar]`` of all groups' log-likelihoods together.

        With ``X`` a column's design and ``W`` the rows' second derivatives in two columns, it is
        the sum of ``X_n' W_nm X_m``. The rows' gradients times the designs' own curvature add to
        its diagonal, and the direct scalars' rows come from their own passes.
        """
        hessian = np.diag(self._diagonals(found).sum(axis=0))
        designs = [packed(column.design) for column in self.columns]
        for (n, m), weights in found.by_row.between.items():
            hessian += dense(designs[n].T @ (scipy.sparse.diags_array(weights) @ designs[m]))
        hessian[self.direct] = found.direct.sum(axis=0)
        hessian[:, self.direct] = found.direct.sum(axis=0).T
        return hessian

    def hessians(self, found: Curvature) -> scipy.sparse.csr_array:
        """Each group's part of ``total_hessian``, as a sparse ``[group, scalar * scalar]``.

        Only the upper triangles are filled.
        """
        groups, size = self.block.size, len(self.anchor)
        diagonals = self._diagonals(found)
        group, scalar = np.nonzero(diagonals)
        entries = [(group, scalar, scalar, diagonals[group, scalar])]
        for (n, m), weights in found.by_row.between.items():
            weighted = scipy.sparse.diags_array(weights) @ self.columns[m].design
            product = (self.columns[n].by_group @ weighted).tocoo()
            group, row = np.divmod(product.row.astype(np.int64), size)
            upper = row <= product.col
            entries.append((group[upper], row[upper], product.col[upper], product.data[upper]))
        group, q, other = np.nonzero(found.direct)
        scalar = self.direct[q]
        twice = np.isin(other, self.direct) & (other != scalar)
        values = found.direct[group, q, other] / (1 + twice)
        entries.append((group, np.minimum(scalar, other), np.maximum(scalar, other), values))
        group, row, column, values = map(np.concatenate, zip(*entries, strict=True))
        return scipy.sparse.csr_array((values, (group, row * size + column)), (groups, size**2))

    def thirds(self, found: Curvature) -> Array:
        """Each group's unmixed third derivatives in the scalars behind the predictors."""
        total = np.zeros((self.block.size, len(self.anchor)))
        for column, thirds in zip(self.columns, found.by_row.third, strict=True):
            total += (column.by_group.power(3) @ thirds).reshape(total.shape)
        return total

    @np.errstate(all="ignore")
    def columns_are_apart(self, points: Array, rng: np.random.Generator) -> bool:
        """Whether the response to a nudge in all rows at once predicts that to any other."""
        centre = self.first_order(points)
        between = self._by_row([points], [centre], NARROW).between
        nudges = {
            n: self._step(grads, NARROW) * rng.uniform(-1, 1, len(grads))
            for n, grads in enumerate(centre.columns)
        }
        up = self.first_order(points, nudges=nudges).columns
        down = self.first_order(points, nudges={n: -nudge for n, nudge in nudges.items()}).columns
        for m, (high, low) in enumerate(zip(up, down, strict=True)):
            expected = sum(w * nudges[n] for (n, to), w in between.items() if to == m)
            misses = abs((high - low) / 2 - expected) > 0.01 * np.nanmean(abs(expected)) + 1e-12
            if misses.size and misses.mean() > 0.02:  # a few rows may lie at a kink
                return False
        return True
