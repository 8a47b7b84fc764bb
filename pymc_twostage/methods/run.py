"""What every method is given, and how it gives a fit up."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from pymc_twostage.results.exact import Draws, exact_result
from pymc_twostage.results.request import Request
from pymc_twostage.results.result import Result
from pymc_twostage.rewrite.reading import Reading
from pymc_twostage.runtime.display import Progress
from pymc_twostage.samplers.settings import Stage1Settings, Stage2Settings

# A run with fewer draws in all was asked to be rough, so its slow mixing is told and not mended.
SHORT_RUN = 1_000
Model = TypeVar("Model", bound=Reading, covariant=True)


class Failure(Exception):
    """A method cannot fit the model. The message is the reason, as a clause for the user."""


@dataclass(frozen=True)
class Run(Generic[Model]):
    """One call of ``pts.sample``. Only ``"full"`` takes a ``blueprint`` that is a mere reading.

    With ``is_auto``, no method was named. With ``has_fallback``, an exact one takes over from a
    ``Failure``.
    """

    blueprint: Model
    first: Stage1Settings
    second: Stage2Settings
    request: Request
    rng: np.random.Generator
    progress: Progress
    is_auto: bool = False
    has_fallback: bool = False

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

    def fail_if_possible(self, reason: str, is_only_slow: bool = False) -> None:
        """Raise a ``Failure`` if there is a fallback. Otherwise the caller goes on, and warns."""
        is_rough = self.second.draws * self.second.chains < SHORT_RUN
        if self.has_fallback and not (is_only_slow and is_rough):
            raise Failure(reason)
