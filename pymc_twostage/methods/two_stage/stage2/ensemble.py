"""A move of slowly mixing hyperparameters that does not condition on the groups' values.

Under strong shrinkage the groups' values pin the hyperparameters, and the two creep. Give each
group its current draw and K uniform ones, and forget which is current. The hyperparameters'
density is then their prior times the product of the groups' summed weights, which tends to
their marginal posterior as K grows. After moving on that density, one of each group's draws is
chosen by weight. This is exact for any K (Neal 2011, "MCMC using ensembles of states").
"""

from math import ceil

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.stage2.target import Target
from pymc_twostage.numerics.packing import Point

FREEDOM = 4  # of the Student-t, whose tails must be heavier than the posterior's
ACCEPTANCE = 0.3  # near the best rate of a random walk in a few dimensions


class EnsembleMove:
    """Metropolis steps that preserve a Student-t fitted to ``history``, scaled by ``reach``.

    At a reach of 1 they are independent draws from it; near 0, a random walk.
    """

    def __init__(
        self, target: Target, coordinates: Array, history: Array, reach: float = 0.5
    ) -> None:
        self.target, self.coordinates = target, coordinates
        seen = history[:, coordinates]
        covariance = np.atleast_2d(np.cov(seen.T))
        ridge = np.diag(1e-8 * np.diag(covariance) + 1e-300)
        self.mean = seen.mean(axis=0)
        self.root = np.linalg.cholesky(covariance + ridge)
        self.whitener, self.reach = np.linalg.inv(self.root), reach

    def __call__(
        self, point: Point, candidates: Array, rng: np.random.Generator, tune: bool
    ) -> tuple[Point, Array, Array]:
        """The new point, each group's chosen candidate, and all their log weights."""
        packing, size = self.target.continuous, len(self.mean)
        x = packing.pack(point)
        z = self.whitener @ (x[self.coordinates] - self.mean)
        excess, weights = self._excess(point, z, candidates)
        for _ in range(min(ceil(2 / self.reach), 8)):
            sd = np.sqrt((FREEDOM + z @ z) / rng.chisquare(FREEDOM + size))
            new_z = np.sqrt(1 - self.reach**2) * z + self.reach * sd * rng.standard_normal(size)
            x[self.coordinates] = self.mean + self.root @ new_z
            proposal = packing.unpack(x, point)
            new_excess, new_weights = self._excess(proposal, new_z, candidates)
            if accepted := new_excess - excess > -rng.standard_exponential():
                point = proposal
                z = new_z
                excess = new_excess
                weights = new_weights
            if tune:
                self.reach = min(1.0, self.reach * np.exp(0.1 * (accepted - ACCEPTANCE)))
        running = np.cumsum(np.exp(weights - weights.max(axis=1, keepdims=True)), axis=1)
        chosen = (running < rng.random((len(running), 1)) * running[:, -1:]).sum(axis=1)
        return point, chosen, weights

    @np.errstate(all="ignore")
    def _excess(self, point: Point, z: Array, candidates: Array) -> tuple[float, Array]:
        """The log density over that of the Student-t, and the candidates' log weights."""
        target = self.target
        weights = target.log_weights(target.weighting(point), target.groups, candidates)
        top = weights.max(axis=1, keepdims=True)
        totals = np.exp(np.maximum(weights - top, -700)) @ np.ones(weights.shape[1])
        logp = target.common_logp(point) + top.sum() + np.log(totals).sum()
        return logp + (FREEDOM + len(z)) / 2 * np.log(FREEDOM + z @ z), weights
