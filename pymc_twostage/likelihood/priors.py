"""The working priors that we choose for weak groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.matrices import inverse, root, times
from pymc_twostage.pools.pool import Record


@dataclass(frozen=True, eq=False)
class WorkingPrior:
    """Student-t in each of a group's unconstrained split coordinates, once decorrelated."""

    centre: Array
    scale: Array
    freedom: Array
    correlation: Array
    kind: str

    @classmethod
    def of(cls, record: Record) -> "WorkingPrior | None":
        if not record.centre:
            return None
        size = len(record.centre)
        return cls(
            centre=np.array(record.centre),
            scale=np.array(record.scale),
            freedom=np.array(record.freedom),
            correlation=np.reshape(record.correlation or np.eye(size), (size, size)),
            kind=record.prior,
        )

    def fields(self) -> dict[str, Any]:
        """What a pool's record keeps of it."""
        names = ("centre", "scale", "freedom", "correlation")
        return {name: tuple(getattr(self, name).ravel().tolist()) for name in names}


@dataclass(frozen=True, eq=False)
class Priors:
    """A block's working priors: ``-power / 2 * log(1 + t²)`` for ``t = whitener @ (x - centre)``.

    A group that keeps the flat or given prior has zeros.
    """

    centre: Array
    whitener: Array
    power: Array

    @classmethod
    def of(cls, priors: Sequence[WorkingPrior | None], size: int) -> "Priors":
        centre, power = np.zeros((2, len(priors), size))
        whitener = np.zeros((len(priors), size, size))
        chosen = [n for n, prior in enumerate(priors) if prior]
        if some := [prior for prior in priors if prior]:
            freedom = np.array([prior.freedom for prior in some])
            scale = np.array([prior.scale for prior in some])
            mixing = root(np.array([prior.correlation for prior in some]))
            whitener[chosen] = inverse(scale[..., None] * mixing * np.sqrt(freedom)[:, None])
            centre[chosen] = [prior.centre for prior in some]
            power[chosen] = freedom + 1
        return cls(centre, whitener, power)

    @property
    def precision(self) -> Array:
        """The curvature at the centre."""
        return self.whitener.mT @ (self.power[..., None] * self.whitener)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Log densities and gradients at ``x[..., group, coordinate]``."""
        t = times(self.whitener, x - self.centre)
        base = 1 + t * t
        logp = -0.5 * (self.power * np.log(base)).sum(axis=-1)
        return logp, -times(self.whitener.mT, self.power * t / base)
