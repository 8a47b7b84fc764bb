"""The likelihood of all groups as a function of the shared parameters, without the data.

With ``delta`` their distance from the anchor, a draw with stored gradient ``g`` has gained
``g · psi(delta) + curvature(delta)``. For most parameters ``psi`` is ``delta`` and the
curvature is the quadratic of the summed Hessians. For one on a log scale, ``psi`` is
``(1 - exp(-a delta)) / a``, with ``a`` set to match the third derivative. That is exact for the
scale of a Normal, where a quadratic is visibly skewed.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.pools.pool import Expansion

FARTHEST = 8.0  # the exponential stops growing here, so a poor fit cannot overflow


class Surrogate:
    """Graphs of ``features``. ``fixed`` holds the values of their other inputs."""

    def __init__(self, features: Var, logarithm: Array, expansions: Sequence[Expansion]) -> None:
        self.anchor = expansions[0].anchor
        slope, hessian, third = (
            sum(getattr(expansion, name) for expansion in expansions)
            for name in ("slope", "hessian", "third")
        )
        hessian = _concave(hessian)
        own = np.diag(hessian) * logarithm
        rate = np.clip(-third / np.minimum(own, -1e-300), -2.5, 2.5)
        rate = np.where(logarithm, np.where(abs(rate) > 1e-3, rate, 1e-3), 0.0)
        bend = np.where(logarithm, np.minimum(own + rate * slope, 0) / np.where(rate, rate, 1), 0)
        values = [self.anchor, rate + ~logarithm, bend, hessian - np.diag(own)]
        self.fixed = {pt.tensor(dtype="float64", shape=value.shape): value for value in values}

        anchor, rate, bend, hessian = self.fixed
        self.delta = delta = features - anchor
        self.psi = delta
        self.curvature = 0.5 * (delta[:, None] * hessian * delta).sum()
        if logarithm.any():
            near = pt.maximum(rate * delta * logarithm, -FARTHEST)
            self.psi = pt.switch(logarithm, -pt.expm1(-near) / rate, delta)
            self.curvature += (bend * (near / rate - self.psi)).sum()


def _concave(hessian: Array) -> Array:
    """Far from the mode a Hessian can curve upward, and stage 2 would run away along it."""
    scale = np.sqrt(abs(np.diag(hessian)))
    scale = np.maximum(scale, np.sqrt(abs(hessian).max(axis=0)) * 1e-8 + 1e-150)
    sizes, axes = np.linalg.eigh(hessian / np.outer(scale, scale))
    return -(axes * abs(sizes)) @ axes.T * np.outer(scale, scale)
