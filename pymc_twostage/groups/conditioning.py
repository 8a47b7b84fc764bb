"""Condition a fit on new rows: the new groups' integrals at each draw, and then their values.

The Gaussians on which the integrals' rules are placed also propose the groups' values, and
Metropolis steps on the true density correct them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_twostage.graphs.walk import Array
from pymc_twostage.groups.batched import chunks, in_threads
from pymc_twostage.groups.new_density import NewDensity
from pymc_twostage.groups.placement import AtModes
from pymc_twostage.groups.quadrature import (
    LOG_2PI,
    Quadrature,
    log_integrals,
    rules,
)
from pymc_twostage.groups.regression import FREE_WORK, NEWTON_POINTS, Design
from pymc_twostage.numerics.matrices import inverse, times
from pymc_twostage.runtime.display import Progress

TOLERANCE = 0.02  # nats, by which a rule or a regression may miss a log integral
TOTAL_TOLERANCE = 0.05  # the same for all groups together; it moves a mean by as many sds
TRIALS = 8  # draws at which the rules are compared
MOST_NODES = 4000  # of a rule; finer ones take longer than a small model's refit
HOPELESS = 5.0  # the sd of log weights from which no number of draws could be reweighted
PER_SD = 0.1  # the nats that a proposal counts as, for each sd by which it is misplaced
# Shares of the proposals that cover the population, and so find mass that a Gaussian misses. The
# larger one is tried where the smaller would take over MANY_STEPS, as with a second mode.
FROM_POPULATION, MANY_STEPS = (0.05, 0.5), 20
PILOT = 400  # proposals that show how many Metropolis steps are needed
MOST_ASTRAY = 0.01  # the share of a group's posterior that its draws may fail to follow
FEWEST_STEPS, MOST_STEPS = 2, 200


class NewIntegrals:
    """The new groups' log integrals ``values[draw, group]``, and the Gaussians that they rest on.

    Those at a central draw are moved and stretched as a regression on the known values says.
    ``total[draw]`` is the sum of the values, with a regression of its own to keep it precise.
    """

    @np.errstate(all="ignore")
    def __init__(self, density: NewDensity, design: Design) -> None:
        self.density = density
        self.centre = self._at_centre(design.centre)
        self.whiten = inverse(self.centre.root)
        self.rule, self.correction = self._cheapest_rule(design.order[:TRIALS])
        work = density.cells * (len(self.rule.nodes) + NEWTON_POINTS)
        tolerance = np.full(len(density.real), TOLERANCE)
        self.table, error = design.everywhere(self._computed, tolerance, int(FREE_WORK / work))
        self.values = self.table[..., 0]
        self.total = self.values.sum(axis=1)
        if error.any() and self.total.std() < HOPELESS:
            total, _ = design.everywhere(self._computed_total, np.array([TOTAL_TOLERANCE]))
            self.total = total[:, 0]

    def _at_centre(self, centre: int) -> AtModes:
        """Newton steps from each group's best point in the population's sample."""
        density, points = self.density, self.density.population
        best = density.given(np.full(len(points), centre))(points).argmax(axis=0)
        start, sds = points[best, np.arange(len(best))], _robust_sds(points)
        return AtModes.of(density.given(np.array([centre])), start, sds)

    def _cheapest_rule(self, trials: Array) -> tuple[Quadrature, Array]:
        """The first that follows the finest affordable one, and each group's mean gap to that."""
        density = self.density
        most = np.clip(FREE_WORK / density.cells, 40, MOST_NODES)
        usable = [rule for rule in rules(density.real.shape[1]) if len(rule.nodes) <= most]
        fitted = self.centre.at(trials, density.given(trials))
        copies = min(len(usable[-1].nodes), 1 + density.draws_at_once // len(trials))
        logp = density.given(np.tile(trials, copies))
        found = np.array([log_integrals(logp, fitted, rule, copies) for rule in usable])
        gaps = np.nan_to_num(found[-1] - found, posinf=0, neginf=0)
        follows = gaps.std(axis=1).max(axis=1) < TOLERANCE
        level = np.argmax(follows & (gaps.sum(axis=2).std(axis=1) < TOTAL_TOLERANCE))
        return usable[level], gaps[level].mean(axis=0)

    def _computed(self, draws: Array, groups: Array) -> Array:
        """The log integral, the mode's move and the log stretch, ``[draw, group, 1 + 2d]``."""

        @np.errstate(all="ignore")
        def at(some: Array) -> Array:
            logp = self.density.given(some)
            fitted = self.centre.at(some, logp)
            integral = log_integrals(logp, fitted, self.rule) + self.correction
            move = self.standard(fitted.mode)
            stretch = np.log(np.einsum("gii,sgii->sgi", self.whiten, fitted.root))
            return np.dstack([integral, PER_SD * move, PER_SD * stretch])[:, groups]

        return np.concatenate(list(in_threads(at, chunks(draws, self.density.draws_at_once))))

    def _computed_total(self, draws: Array, _: Array) -> Array:
        groups = np.arange(len(self.whiten))
        return self._computed(draws, groups)[..., 0].sum(axis=1, keepdims=True)

    def standard(self, points: Array) -> Array:
        """The points ``[draw, group, d]`` in the central Gaussians' standard coordinates."""
        return times(self.whiten, points - self.centre.mode)

    def natural(self, standard: Array) -> Array:
        """The inverse of ``standard``."""
        by_group = standard.swapaxes(0, 1) @ self.centre.root.mT
        return self.centre.mode + by_group.swapaxes(0, 1)

    def gaussians(self, draws: Array) -> tuple[Array, Array]:
        """The means and sds ``[draw, group, d]`` at some draws, in standard coordinates."""
        move, stretch = np.split(self.table[draws, :, 1:] / PER_SD, 2, axis=-1)
        return move, np.exp(stretch)


def _robust_sds(points: Array) -> Array:
    """The sds of ``points[draw, ...]`` from their quartiles, as the tails may be heavy."""
    return np.ptp(np.quantile(points, [0.25, 0.75], axis=0), axis=0) / 1.35


def _squares(vectors: Array) -> Array:
    return np.einsum("...i,...i->...", vectors, vectors)


class Drawn(NamedTuple):
    """The groups' values, and for each group what the proposals showed."""

    points: Array  # [draw, group, d]
    correction: Array  # to its log integrals
    error: Array  # of that correction
    astray: Array  # the share of its posterior that the draws may fail to follow


class Proposals:
    """A Student-t on each group's Gaussian, mixed with one Normal that covers the population."""

    def __init__(self, integrals: NewIntegrals, far_share: float) -> None:
        self.integrals, self.far_share = integrals, far_share
        points = integrals.standard(integrals.density.population)
        self.middle, self.sds = np.median(points, axis=0), 1.5 * _robust_sds(points)
        self.d = d = points.shape[-1]
        self.freedom = freedom = 8 + 2 * d
        gammas = special.gammaln((freedom + d) / 2) - special.gammaln(freedom / 2)
        self.near_constant = (1 - far_share) * np.exp(gammas) / (freedom * np.pi) ** (d / 2)
        self.far_constant = far_share * np.exp(-d / 2 * LOG_2PI) / self.sds.prod(axis=-1)

    def given(self, draws: Array, rng: np.random.Generator) -> Callable[[], tuple[Array, Array]]:
        """A function that proposes points, with their posterior density over the proposal's."""
        integrals, freedom = self.integrals, self.freedom
        logp, (mean, sds) = integrals.density.given(draws), integrals.gaussians(draws)
        near_constant = self.near_constant / np.exp(np.einsum("sgd->sg", np.log(sds)))
        log_mass = integrals.values[draws] + np.log(np.einsum("gii->gi", integrals.whiten)).sum(1)

        def propose() -> tuple[Array, Array]:
            noise = rng.normal(size=mean.shape)
            width = np.sqrt(freedom / rng.chisquare(freedom, (*log_mass.shape, 1)))
            is_far = rng.random(width.shape) < self.far_share
            standard = np.where(is_far, self.middle + self.sds * noise, mean + sds * width * noise)
            near = (1 + _squares((standard - mean) / sds) / freedom) ** (-(freedom + self.d) / 2)
            far = np.exp(-_squares((standard - self.middle) / self.sds) / 2)
            proposal = near_constant * near + self.far_constant * far
            points = integrals.natural(standard)
            return points, np.fmax(np.exp(logp(points) - log_mass) / proposal, 0)

        return propose


def _astray(weights: Array) -> Array:
    """For each number of Metropolis steps, the share of each posterior that is still missed.

    ``weights[proposal, group]`` is the posterior over the proposal. A first proposal lacks the mass
    ``max(w - 1, 0)`` at a point, and each step leaves the share ``1 - a`` of that, where
    ``a = E min(1, w' / w)`` is the chance to move on from there.
    """
    count = len(weights)
    weights = np.sort(weights / weights.mean(axis=0), axis=0)
    lighter = np.cumsum(weights, axis=0) / np.maximum(weights, 1)
    stays = 1 - (lighter + np.arange(count)[::-1, None]) / count
    lacking, shares = np.maximum(weights - 1, 0), []
    for _ in range(MOST_STEPS + 1):
        shares.append(lacking.mean(axis=0))
        lacking *= stays
    return np.nan_to_num(shares, nan=1.0)


@np.errstate(all="ignore")
def _chain(
    proposals: Proposals, steps: int, draws: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The points after so many steps, and the mean of all proposals' weights."""
    propose = proposals.given(draws, rng)
    points, held = propose()
    total = held
    for _ in range(steps):
        proposed, weights = propose()
        accepted = rng.random(held.shape) * held <= weights
        points = np.where(accepted[..., None], proposed, points)
        held, total = np.where(accepted, weights, held), total + weights
    return points, total / (steps + 1)


@np.errstate(all="ignore")
def drawn(
    integrals: NewIntegrals, draws: Array, rng: np.random.Generator, progress: Progress
) -> Drawn:
    """Each new group's values given the known ones at these draws, which may repeat.

    The figures are without the last group, which has no values.
    """
    density = integrals.density

    def run(proposals: Proposals, draws: Array, steps: int) -> list[Array]:
        runs, found = chunks(draws, density.draws_at_once), []
        progress.phase("Drawing the new groups", len(runs))
        for part in in_threads(partial(_chain, proposals, steps), runs, rng.spawn(len(runs))):
            found.append(part)
            progress.advance(1)
        return [np.concatenate(column) for column in zip(*found, strict=True)]

    pilot = rng.choice(draws, int(np.clip(FREE_WORK / density.cells, PILOT, 10 * PILOT)))
    for far_share in FROM_POPULATION:
        proposals = Proposals(integrals, far_share)
        astray = _astray(run(proposals, pilot, 0)[1][:, :-1])
        needed = np.count_nonzero(astray.max(axis=1, initial=0) > MOST_ASTRAY)
        if needed <= MANY_STEPS:
            break
    steps = int(np.clip(needed, FEWEST_STEPS, MOST_STEPS))
    points, weights = run(proposals, draws, steps)
    mean = weights.mean(axis=0)
    error = weights.std(axis=0) / mean / np.sqrt(len(draws))
    return Drawn(points, np.log(mean[:-1]), error[:-1], astray[steps])
