"""The point around which the likelihood is expanded in the shared scalars."""

from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.matrices import inverse

MOST_DRIFTING = 64  # scalars, up to which the centre follows all; this bounds the stored tables


class Differencing(Enum):
    """How derivatives in the shared scalars are taken from passes, the cheapest way first."""

    WHOLE = auto()  # a predictor is one column
    SLICED = auto()  # it has a column for each position beside the rows
    DIRECT = auto()  # scalar by scalar


@dataclass(frozen=True, eq=False)
class Anchor:
    """The ``values`` of the shared scalars at which the pools are drawn; empty if none is shared.

    ``scales`` says how far each scalar must move for a typical group to notice. ``drift`` is how
    the population's centre follows the scalars, as ``[split coordinate, scalar]``: an intercept
    falls as the slope of an uncentred covariate rises.
    """

    values: Array = field(default_factory=lambda: np.empty(0))
    scales: Array = field(default_factory=lambda: np.empty(0))
    drift: Array = field(default_factory=lambda: np.empty((0, 0)))
    differencing: Differencing = Differencing.DIRECT  # by which derivatives are taken there

    def __len__(self) -> int:
        return len(self.values)


def scales(values: Array, hessian: Array, groups: int) -> Array:
    """How far each shared scalar must move for a typical group to notice, as ``[scalar]``.

    That is the sd that one group's share of the ``hessian`` of all ``groups`` would leave, and at
    most 1 more than the size of the scalar's value.
    """
    curvature = np.nan_to_num(abs(np.diag(hessian)) / groups, posinf=0)
    return np.minimum(np.maximum(curvature, 1e-300) ** -0.5, 1 + abs(values))


def drift(likelihood: Array, population: Array, cross: Array) -> Array:
    """The weighted mean, over the groups, of how each one's own estimate follows the scalars.

    The arguments are each group's two precisions and its mixed second derivatives. Among many
    scalars, one that touches few groups is left to those, so that the others store nothing for it.
    """
    trust = population @ inverse(likelihood + population)
    mixed = np.nan_to_num((trust @ cross).sum(axis=0), posinf=0, neginf=0)
    weight = np.nan_to_num((trust @ likelihood).sum(axis=0), posinf=0, neginf=0)
    widespread = cross.any(axis=1).mean(axis=0) > 0.5
    return np.linalg.pinv(weight) @ mixed * (widespread | (cross.shape[2] <= MOST_DRIFTING))
