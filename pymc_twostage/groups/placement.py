"""Where the rules go: a Gaussian for each group's variables, at any draw of the common ones."""

from dataclasses import dataclass

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.groups.quadrature import (
    GaussianFit,
    LogDensity,
    coupling,
    laplace,
)
from pymc_twostage.numerics.matrices import root as cholesky


@dataclass(frozen=True)
class AtDraws:
    """The Gaussians of the sampler's own draws, which are the same whatever the common ones are."""

    mode: Array  # [group, d]
    root: Array  # [group, d, d]

    @classmethod
    def of(cls, points: Array) -> "AtDraws":
        """With the mean and covariance of ``points[draw, group, d]``. Padding gets sd 1."""
        mean, variance = points.mean(axis=0), points.var(axis=0)
        centred = np.moveaxis(points - mean, 0, 1)
        ridge = np.where(variance > 0, 1e-6 * variance, 1.0)[..., None] * np.eye(mean.shape[-1])
        backwards = (centred.mT @ centred / len(points) + ridge)[:, ::-1, ::-1]
        return cls(mean, cholesky(backwards)[:, ::-1, ::-1])

    def subset(self, chosen: Array) -> "AtDraws":
        """Those of the groups that a mask or positions choose."""
        return AtDraws(self.mode[chosen], self.root[chosen])

    def at(self, draws: Array, logp: LogDensity) -> GaussianFit:
        """The Gaussians at these draws, where the integrand is ``logp``."""
        mode = copies(self.mode, draws)
        return GaussianFit(mode, copies(self.root, draws), logp(mode))


@dataclass(frozen=True)
class AtModes:
    """The Gaussians at a central draw, from which Newton steps find those at any other."""

    mode: Array  # [group, d]
    root: Array  # [group, d, d]
    coupled: Array  # [d, d], the pattern of the Hessians

    @classmethod
    def of(cls, logp: LogDensity, start: Array, sds: Array) -> "AtModes":
        """The Gaussians of the density at one draw, from rough modes and sds ``[group, d]``."""
        coupled = coupling(logp, start[None], sds[None])
        root = sds[..., None] * np.eye(sds.shape[-1])
        found = laplace(logp, start[None], root[None], coupled)
        return cls(found.mode[0], found.root[0], coupled)

    def subset(self, chosen: Array) -> "AtModes":
        """Those of the groups that a mask or positions choose."""
        return AtModes(self.mode[chosen], self.root[chosen], self.coupled)

    def at(self, draws: Array, logp: LogDensity) -> GaussianFit:
        """The Gaussians at these draws, where the integrand is ``logp``."""
        return laplace(logp, copies(self.mode, draws), copies(self.root, draws), self.coupled)


Placement = AtDraws | AtModes


def copies(array: Array, draws: Array) -> Array:
    """The array once for each draw, along a new first axis."""
    return np.repeat(array[None], len(draws), axis=0)
