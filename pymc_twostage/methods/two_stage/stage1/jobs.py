"""What the scheduler asks of a worker, and the answers other than a pool."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.expansion.anchor import Anchor
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.samplers.priors import WorkingPrior


class NoPool(Enum):
    """Why a group comes back without a pool."""

    IMPROPER = auto()
    NO_STAND_IN = auto()
    POSTPONED = auto()  # its block had trouble that may not be its own


@dataclass(frozen=True)
class Job:
    """A block of groups as it is sent to a worker.

    ``arrays`` fills the template's slots. Without it, the worker loads the groups' rows itself.
    """

    groups: Sequence[int]
    labels: Sequence[Hashable]
    arrays: list[Array] | None
    anchor: Anchor = field(default_factory=Anchor)
    compiled: bool = False


@dataclass(frozen=True)
class Sampling:
    """How to sample a block. The sequences have an entry for each of its groups."""

    priors: Sequence[WorkingPrior | None]
    population: Sequence[WorkingPrior | None]
    start: Gaussians | None
    seed: np.random.SeedSequence
    draws: int
    tune: int | None
    chains: int
    target_accept: float
    maxdepth: int  # of NUTS's trees
    tolerance: float  # of a stand-in's error; 0 asks for the exact density
    verify: bool
    members: Sequence[Job] = ()  # each group alone, for expansions draw by draw
