"""The working priors that we choose for weak groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from pymc_twostage.graphs.vector_math import vector_log
from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.matrices import inverse, root, times


def student_t(log: Callable[[Any], Any]) -> Callable[[Any, Any], tuple[Any, Any]]:
    """The working prior's formula, for whichever of NumPy, Numba and PyTensor ``log`` is from.

    The function takes a standardised ``t`` and ``power``, the degrees of freedom plus one. It
    returns the log density up to a constant, and its derivative in ``t``, element by element.
    """

    def logp_and_grad(t: Any, power: Any) -> tuple[Any, Any]:
        base = 1 + t * t
        return -0.5 * power * log(base), -power * t / base

    return logp_and_grad


compiled_student_t = numba.njit(forceinline=True, error_model="numpy")(student_t(vector_log))


@dataclass(frozen=True, eq=False)
class WorkingPrior:
    """Student-t in each of a group's unconstrained split coordinates, once decorrelated.

    ``centre``, ``scale`` and degrees of ``freedom`` are ``[coordinate]``, and ``correlation`` is
    square. ``kind`` is what a pool's record calls it.
    """

    centre: Array
    scale: Array
    freedom: Array
    correlation: Array
    kind: str

    def fields(self) -> dict[str, Any]:
        """The prior as the fields of a pool's ``Record``."""
        names = ("centre", "scale", "freedom", "correlation")
        return {name: tuple(getattr(self, name).ravel().tolist()) for name in names}


@dataclass(frozen=True, eq=False)
class Priors:
    """A block's working priors: ``student_t`` of ``t = whitener @ (x - centre)``.

    ``centre`` and ``power`` are ``[group, coordinate]``, and ``whitener`` has a square matrix for
    each group. A group that keeps the flat or given prior has zeros.
    """

    centre: Array
    whitener: Array
    power: Array

    @classmethod
    def of(cls, priors: Sequence[WorkingPrior | None], size: int) -> "Priors":
        """The priors of groups with ``size`` split coordinates, stacked. None gives zeros."""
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
        """Minus each prior's Hessian at its centre, as ``[group, coordinate, coordinate]``."""
        return self.whitener.mT @ (self.power[..., None] * self.whitener)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Log densities and gradients at ``x[..., group, coordinate]``."""
        logp, grad = student_t(np.log)(times(self.whitener, x - self.centre), self.power)
        return logp.sum(axis=-1), times(self.whitener.mT, grad)
