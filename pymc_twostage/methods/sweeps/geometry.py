"""The curvature of the density at one point, from which the moves shape their proposals.

It decides only how quickly a chain mixes. Every proposal is accepted by the true density.
"""

import numpy as np
import scipy.linalg

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.sweeps.by_level import (
    Spread,
    coloured,
    inverse_roots,
    pull,
    push,
    spans_of,
)
from pymc_twostage.methods.sweeps.chart import Chart
from pymc_twostage.methods.sweeps.common_move import Subspace
from pymc_twostage.methods.sweeps.design import predict, pull_back
from pymc_twostage.methods.sweeps.hamiltonian import Tuning
from pymc_twostage.methods.sweeps.level_move import Levels, curvature_of
from pymc_twostage.methods.sweeps.prior import blocks_of, prior_at, times_precision
from pymc_twostage.methods.sweeps.scale_moves import Scales
from pymc_twostage.methods.sweeps.sweep_density import Evaluator, pass_over_rows
from pymc_twostage.numerics.matrices import concave, positive

NUDGE = 1e-4  # the largest change in x or a predictor, for a finite difference
TIED = 0.3  # the share of a direction's curvature from which a factor's levels follow it
MOST_SHEARS = 24  # for each factor
RAREST, RAREST_IF_SMALL = 0.1, 0.3  # shares of the sweeps that move scales with their levels


class Geometry:
    """The shapes of the moves at the point ``x``."""

    def __init__(self, evaluator: Evaluator, x: Array) -> None:
        self.density, self.compiled = evaluator.density, evaluator.compiled
        self.factors = self.density.arrangement.factors
        self.state, self._spare = evaluator.at(x), evaluator.at(x)
        self._no_precisions = np.zeros(len(self.state.precisions))
        self._rest = prior_at(self.compiled.prior, x, self._no_precisions)[1]
        self.levels: list[Levels] = []
        self.roots: list[Array] = []  # of each factor's conditional covariances
        for n in range(len(self.factors)):
            self.levels.append(self._levels(n))
            curvature = curvature_of(self.compiled, self.levels[n], self.state)
            self.roots.append(inverse_roots(curvature, self._precisions(n)))

    def scales(self, factor: int, chart: Chart, lower: Array) -> Scales:
        """The less the rows say of a level, the more slowly its scales move given the levels."""
        places, roots = chart.places, self.roots[factor]
        informed = 1 - np.einsum("acj,bcj,baj->aj", roots, roots, self._precisions(factor))
        least = RAREST_IF_SMALL if self.factors[factor].is_small else RAREST
        rate = max((1 - (informed**2).mean(axis=1).min()) ** 2, least)
        in_likelihood = bool(self.compiled.design.largest[places].any())
        signs, tuning = np.ones(len(places)), Tuning.of(lower)
        return Scales(chart, signs, in_likelihood, self.state.x, float(rate), tuning)

    def subspace(self, held: Array, with_shears: bool) -> Subspace:
        """The common variables that are not ``held``, and directions in which levels move as one.

        These are each factor's shift and stretch, and all values of a small factor. The shears are
        the ways in which a factor's levels make up for a move along any of the others.
        """
        size = len(self.state.x)
        free = np.setdiff1d(np.arange(self.density.arrangement.common_size), held)
        found = []
        for factor in self.factors:
            if factor.is_small:
                found.append(np.eye(factor.count * factor.width, size, factor.start))
                continue
            for k, values in enumerate(factor.of(self.state.x)):
                found.append(np.zeros((2, size)))
                factor.of(found[-1][0])[k], factor.of(found[-1][1])[k] = 1.0, values
        directions = self._basis(_unit(np.vstack(found)))
        columns = [self.curvature(np.eye(1, size, place)[0]) for place in free]
        columns += [self.curvature(direction) for direction in directions]
        if with_shears:
            shears = self._shears(free, directions, np.array(columns))
            further = self._basis(shears - (shears @ directions.T) @ directions)
            columns += [self.curvature(direction) for direction in further]
            directions = np.vstack([directions, further])
        curvature = _along(free, directions, np.array(columns))
        tuning = Tuning.of(np.zeros(curvature.shape), learns=False)
        grams = np.array(
            [gram for n in range(len(self.factors)) for gram in self._grams(n, directions)]
        )
        return Subspace(free, directions, spans_of(directions), curvature, grams, tuning)

    def curvature(self, direction: Array) -> Array:
        """Minus the Hessian of all but the Gaussian priors, times a direction."""
        design, state, spare = self.compiled.design, self.state, self._spare
        change = self._change(direction)
        length = NUDGE / (abs(change).max() or 1.0)
        np.add(state.eta, length * change, out=spare.eta)
        pass_over_rows(self.compiled, spare)
        product = pull_back(design, state.grad - spare.grad) / length
        length = NUDGE / abs(direction).max()
        _, rest = prior_at(self.compiled.prior, state.x + length * direction, self._no_precisions)
        product += (self._rest - rest) / length
        return np.where(np.isfinite(product), product, 0.0)

    def _change(self, direction: Array) -> Array:
        """``A direction``."""
        change = np.zeros(len(self.state.eta))
        predict(self.compiled.design, direction, change, change)
        return change

    def _precisions(self, factor: int) -> Array:
        return blocks_of(self.compiled.prior, self.state.precisions, factor)

    def _levels(self, n: int) -> Levels:
        """Moving all levels of a factor at once measures each one's block."""
        factor, reach = self.factors[n], self.density.reaches[n]
        directions = np.zeros((factor.width, len(self.state.x)))
        for k, direction in enumerate(directions):
            factor.of(direction)[k] = 1.0
            if reach.follower is not None:
                inner, roots = self.levels[reach.follower].x, self.roots[reach.follower]
                cross = pull(inner, self.curvature(direction)) * (reach.parent >= 0)
                push(inner, -coloured(roots, np.einsum("abj,aj->bj", roots, cross)), direction)
        in_x = Spread.of(reach.x, directions, factor.count)
        changes = np.array([self._change(direction) for direction in directions])
        in_eta = Spread.of(reach.eta, changes, factor.count)
        if is_gaussian := self._is_gaussian(n):
            weights = np.array(self.density.likelihood.normal_weights)
            weights.resize(len(self.state.eta))
            curvature = np.array([pull(in_eta, weights * change) for change in changes])
        else:
            curvature = _definite(np.array([pull(in_x, self.curvature(d)) for d in directions]))
        unowned = np.any([other.unowned for other in self.density.reaches], axis=0)
        return Levels(
            *(n, in_x, in_eta, reach.rows, np.append(reach.x, reach.rest), curvature),
            kicks=np.ones(factor.count),
            is_gaussian=is_gaussian,
            is_small=factor.is_small,
            leaves_stale=bool(reach.unowned.any()),
            needs_fresh=bool(changes[:, unowned].any()),
        )

    def _is_gaussian(self, n: int) -> bool:
        """Whether the factor's conditional is Gaussian, and its scales reach only its prior."""
        reach, scales = self.density.reaches[n], self.density.prior.scales_of
        moving = [
            m
            for m, other in enumerate(self.factors)
            if (other.of(reach.x) < self.factors[n].count).any()
        ]
        return bool(
            self.density.likelihood.normal_weights is not None
            and (reach.rest == self.factors[n].count).all()
            and not self.compiled.design.largest[scales[n]].any()
            and not any(np.isin(scales[n], scales[m]).any() for m in moving if m != n)
        )

    def _shears(self, free: Array, directions: Array, columns: Array) -> Array:
        """Unit directions ``[k, n]``, given the curvature times each direction so far.

        They are each factor's best answer to those moves whose curvature it would take much of.
        """
        for column, direction in zip(columns[len(free) :], directions, strict=True):
            column += times_precision(self.compiled.prior, self.state.precisions, direction)
        total = _along(free, directions, columns)
        total += np.diag(1e-9 * np.diag(total) + 1e-100)
        found = []
        for levels, roots in zip(self.levels, self.roots, strict=True):
            if levels.is_small:
                continue
            cross = np.array([pull(levels.x, column) for column in columns])
            white = np.einsum("abj,kaj->kbj", roots, cross).reshape(len(total), -1)
            shares, moves = scipy.linalg.eigh(white @ white.T, total)
            for move in moves[:, shares > TIED].T[-MOST_SHEARS:]:
                found.append(np.zeros(len(self.state.x)))
                push(levels.x, coloured(roots, (move @ white).reshape(roots.shape[1:])), found[-1])
        return _unit(np.reshape(found, (-1, len(self.state.x))))

    def _basis(self, directions: Array) -> Array:
        """An orthonormal basis of the directions' parts in each factor, less what is tiny."""
        found = []
        for factor in self.factors:
            own = directions[:, factor.place]
            sizes, axes = np.linalg.eigh(own @ own.T)
            kept = sizes > 1e-6
            found.append(np.zeros((kept.sum(), directions.shape[1])))
            found[-1][:, factor.place] = (axes[:, kept] / np.sqrt(sizes[kept])).T @ own
        return np.vstack(found)

    def _grams(self, n: int, directions: Array) -> list[Array]:
        """For each entry of a factor's precision. Levels with a narrower prior weigh more."""
        diagonal = np.einsum("aaj->aj", self._precisions(n)) + 1e-300
        weights = np.sqrt(diagonal / diagonal.mean(axis=1, keepdims=True))
        own = np.array([self.factors[n].of(direction) * weights for direction in directions])
        return [first @ second.T for first in own.swapaxes(0, 1) for second in own.swapaxes(0, 1)]


def _along(free: Array, directions: Array, columns: Array) -> Array:
    """The positive definite curvature in a subspace, from its products ``columns[k, n]``."""
    return -concave(-np.hstack([columns[:, free], columns @ directions.T]))


def _unit(directions: Array) -> Array:
    return directions / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300)


def _definite(blocks: Array) -> Array:
    """Positive definite blocks like these, whatever the units of a level's values."""
    scale = np.sqrt(np.median(abs(np.einsum("aaj->aj", blocks)), axis=1)) + 1e-10
    scales = np.outer(scale, scale)
    return np.ascontiguousarray((positive(blocks.T / scales, least=1e-6) * scales).T)
