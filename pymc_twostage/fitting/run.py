"""What every method is given, and how one hands a fit over to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from pymc_twostage.display import Progress
from pymc_twostage.fitting.state import Fit, State
from pymc_twostage.report.diagnostics import Attempt
from pymc_twostage.results.exact import Draws, exact_result
from pymc_twostage.results.request import Request
from pymc_twostage.results.result import Result
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.stage1.settings import Stage1Settings
from pymc_twostage.stage2.sampling import Stage2Settings


class Trouble(Enum):
    """Why a method would give a fit up. The ladder chooses the next method by it."""

    NARROW = auto()  # the population may have no width, so pools would be slow at best
    COSTLY = auto()  # it could go on, but only by more rounds or with a heavy correction
    COVERAGE = auto()  # the pools do not cover the posterior, and repairs have not helped
    APPROXIMATION = auto()  # an expansion or a stand-in failed its check against the rows
    MIXING = auto()  # the chains disagree, move slowly or diverge


@dataclass(frozen=True)
class Learnt:
    """The first estimate and the pools of an attempt, for the next method to start from."""

    fit: Fit
    state: State


class Abandoned(Exception):
    """A method gave up. The message is the reason, as a clause for the user."""

    def __init__(
        self, reason: str, trouble: Trouble = Trouble.APPROXIMATION, learnt: Learnt | None = None
    ) -> None:
        super().__init__(reason)
        self.trouble = trouble
        self.learnt = learnt


@dataclass(frozen=True)
class Run:
    """One call of ``pts.sample``, with what its earlier attempts have left.

    ``has_successor`` says whether another method would take over for some trouble, given what has
    been learnt. None does when the method is pinned.
    """

    blueprint: Blueprint
    first: Stage1Settings
    second: Stage2Settings
    request: Request
    rng: np.random.Generator
    progress: Progress
    pool_size_given: bool = False
    abandoned: tuple[Attempt, ...] = ()
    learnt: Learnt | None = None
    has_successor: Callable[[Trouble, Learnt | None], bool] = lambda *_: False

    def result(self, draws: Draws) -> Result:
        """That of a method without pools."""
        return exact_result(
            self.blueprint,
            draws,
            request=self.request,
            rng=self.rng,
            progress=self.progress,
            cores=self.second.cores,
        )

    def hand_over_if_possible(self, trouble: Trouble, reason: str, learnt: Learnt | None) -> None:
        """Raise ``Abandoned`` if another method will take over. Otherwise the caller goes on."""
        if self.has_successor(trouble, learnt):
            raise Abandoned(reason, trouble, learnt)
