"""What the user asked of the pools, and of the chains whose draws are returned."""

from collections.abc import Sequence
from dataclasses import dataclass

from pymc_twostage.aliases import AnyExecutor, Folder, Loader, ProcessContext
from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.packing import Point
from pymc_twostage.thresholds import FEWER_DRAWS

USUAL_DRAWS = 1000  # in each chain of a pool, as in pm.sample
USUAL_ACCEPT = 0.8  # of NUTS, as in pm.sample
FLAGS = ("diverging", "reached_max_treedepth")  # a draw has them if an iteration left out has


@dataclass(frozen=True)
class Stage1Settings:
    """The arguments of ``sample_stage1``, once they are checked.

    With ``fingerprints``, pools are marked with their rows even if there is no store.
    """

    draws: Array  # per chain, for each group
    tune: int | None
    chains: int
    target_accept: float
    kernels: bool
    repair: bool
    cores: int
    executor: AnyExecutor | None = None
    store: Folder | None = None
    data: Loader | None = None
    fingerprints: bool = False
    reduced: bool = False  # whether ``draws`` is our choice, and below the usual
    max_treedepth: int | None = None  # if the user gave it


@dataclass(frozen=True)
class Stage2Settings:
    """What the user asked of the chains whose draws are returned.

    ``target_accept`` and ``max_treedepth`` are None unless the user gave them. ``starts`` is empty,
    or has for each chain the raw values that the user gave, by the names of PyMC's value variables.
    """

    draws: int
    tune: int
    chains: int
    cores: int
    mp_ctx: ProcessContext | None = None
    default_tune: bool = False  # whether ``tune`` is our choice, which a method may revise
    target_accept: float | None = None
    max_treedepth: int | None = None
    starts: Sequence[Point] = ()


def default_draws(draws: int, groups: int) -> int:
    """The draws in each chain of a pool, for a result with ``draws`` in each of its chains."""
    if draws > USUAL_DRAWS:
        return draws
    return min([USUAL_DRAWS, *(n for least, n in FEWER_DRAWS.items() if groups >= least)])
