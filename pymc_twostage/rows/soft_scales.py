"""Coordinates for the common variables in which an sd that may be zero has no long tail."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_twostage.graphs.walk import Array
from pymc_twostage.rows.hamiltonian import Payload, Place

KNEE = 1 / 3  # in posterior sds of the sd


class SoftScales(NamedTuple):
    """Each sd ``s = exp(p h)`` as ``knee * softplus(z)``, and the other variables as they are.

    ``z`` is the logarithm of ``s`` under the knee, and ``s`` itself above it. A chain in ``h``
    would visit the flat tail of a small sd too seldom, and then stay there too long.
    """

    places: Array  # of the sds among the common variables
    powers: Array  # p
    knees: Array

    @classmethod
    def around(cls, commons: Array, root: Array, places: Array, powers: Array) -> "SoftScales":
        """For a posterior near ``commons`` with the covariance ``root @ root.T``."""
        spread = np.fmin(abs(powers) * np.linalg.norm(root[places], axis=1), 1.0)
        return cls(places, powers, KNEE * spread * np.exp(powers * commons[places]))

    def coordinates(self, commons: Array) -> Array:
        z, ratio = commons.copy(), np.exp(self.powers * commons[self.places]) / self.knees
        z[self.places] = ratio + np.log(-np.expm1(-ratio))
        return z

    def commons(self, z: Array) -> Array:
        commons = z.copy()
        commons[self.places] = np.log(self.knees * np.logaddexp(0, z[self.places])) / self.powers
        return commons

    def slopes(self, z: Array) -> Array:
        """The derivative of each common variable in its coordinate."""
        slopes, own = np.ones(len(z)), z[self.places]
        slopes[self.places] = expit(own) / (self.powers * np.logaddexp(0, own))
        return slopes

    def place(self, place: Place[Payload], z: Array) -> Place[Payload]:
        """The density of ``z``, from that of the common variables there."""
        slopes = self.slopes(z)
        own, grad = slopes[self.places], place.grad * slopes
        grad[self.places] += expit(-z[self.places]) - self.powers * own
        return Place(place.logp + np.log(abs(own)).sum(), grad, place.payload)
