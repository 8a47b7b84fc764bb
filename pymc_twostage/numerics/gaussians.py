"""The closest Gaussian to each of many independent densities.

It is the one whose mean gradient is zero and whose precision is the mean curvature (Opper and
Archambeau 2009). Unlike the mode, it exists in a funnel and at a kink, and a skew hardly moves it.
"""

from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.walk import Array, Positions
from pymc_twostage.numerics.matrices import log_determinant, spectrum, times
from pymc_twostage.numerics.newton import Densities

FARTHEST = 1e8  # an sd beyond this is that of an improper density


class Gaussians(NamedTuple):
    """One Gaussian for each group: ``mean + root @ z``, with ``z`` standard Normal.

    ``mean`` is ``[group, d]`` and ``root`` is ``[group, d, d]``.
    """

    mean: Array
    root: Array

    @classmethod
    def around(cls, points: Array, sd: float = 0.1) -> "Gaussians":
        """Round Gaussians of one ``sd``, centred on ``points[group, d]``."""
        count, size = points.shape
        return cls(points, np.tile(sd * np.eye(size), (count, 1, 1)))

    def at(self, z: Array) -> Array:
        """Points from standard coordinates, either one for all groups or one for each."""
        return self.mean + times(self.root, z)

    def of(self, groups: Positions) -> "Gaussians":
        """The Gaussians of the groups at these positions."""
        return Gaussians(self.mean[groups], self.root[groups])

    def where(self, chosen: Array, others: "Gaussians") -> "Gaussians":
        """These Gaussians where ``chosen[group]`` holds, and ``others`` for the rest."""
        return Gaussians(
            np.where(chosen[:, None], self.mean, others.mean),
            np.where(chosen[:, None, None], self.root, others.root),
        )


class Averages(NamedTuple):
    """The means of each group's log density and of its derivatives under a Gaussian.

    ``logp`` is ``[group]``, ``grad`` is ``[group, d]`` and ``curvature`` is ``[group, d, d]``. The
    derivatives are in the Gaussian's standard coordinates.
    """

    logp: Array
    grad: Array
    curvature: Array  # minus the Hessian


def rule(size: int) -> tuple[Array, Array]:
    """Standard points and weights that average a cubic exactly: each axis both ways, then 0."""
    axes = np.vstack([np.eye(size), -np.eye(size)])
    if size == 1:
        return axes, np.full(2, 0.5)
    return np.vstack([axes, np.zeros(size)]), np.append(np.full(2 * size, 0.5), 1 - size)


@np.errstate(all="ignore")
def averages(density: Densities, gaussians: Gaussians) -> Averages:
    """The averages under each group's Gaussian, from the density at the points of ``rule``."""
    size = gaussians.mean.shape[1]
    points, weights = rule(size)
    logps, gradients = zip(*(density(gaussians.at(z)) for z in points), strict=True)
    grads = times(gaussians.root.mT, np.array(gradients))
    secants = (grads[size : 2 * size] - grads[:size]) / 2
    return Averages(weights @ logps, np.tensordot(weights, grads, 1), secants.swapaxes(0, 1))


@np.errstate(all="ignore")
def closest(density: Densities, start: Gaussians, iterations: int) -> tuple[Gaussians, Array]:
    """Each group's closest Gaussian, by at most ``iterations`` damped Newton steps from ``start``.

    Also returns a lower bound on the log of each density's mass, up to a constant, as ``[group]``.
    It is ``-inf`` for a group whose density was never finite.
    """
    count, size = start.mean.shape
    best = start
    trial = start
    bound = np.full(count, -np.inf)
    # Until a group has had a finite value, its Gaussian only narrows.
    step = np.zeros((count, size))
    stretch = np.full((count, size), -2.0)
    axes = np.tile(np.eye(size), (count, 1, 1))
    damping = np.zeros(count)
    for _ in range(iterations):
        found = averages(density, trial)
        value = found.logp + log_determinant(trial.root)
        finite = np.isfinite(value + found.grad.sum(axis=1) + found.curvature.sum(axis=(1, 2)))
        better = finite & (value > bound)
        best = trial.where(better, best)
        bound = np.where(better, value, bound)
        sizes, axes[better] = spectrum(found.curvature[better])
        sizes = np.clip(abs(sizes), 1e-2, 1e4)
        step[better] = times(axes[better], times(axes[better].mT, found.grad[better]) / sizes)
        stretch[better] = -np.log(sizes) / 2
        damping = np.where(
            better, np.where(damping > 0, np.minimum(3 * damping, 1), 1), damping / 4
        )
        damping = np.where(np.isfinite(bound), damping, 4 * damping + 1)
        stretch[abs(best.root).max(axis=(1, 2)) > FARTHEST] = 0

        move = damping[:, None] * step
        scaling = (axes * np.exp(damping[:, None] * stretch)[:, None]) @ axes.mT
        trial = Gaussians(best.at(move), best.root @ scaling)
        if abs(move).max() < 0.3 and abs(damping[:, None] * stretch).max() < 0.15:
            break
    return best, bound
