"""The log density that the sweeps sample, as a function of one vector."""

from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.sweeps.by_level import CFunction, add, copy, evaluate, total
from pymc_twostage.methods.sweeps.compiling import compiled, internal
from pymc_twostage.methods.sweeps.design import Design, predict, pull_back
from pymc_twostage.methods.sweeps.factors import Arrangement
from pymc_twostage.methods.sweeps.likelihood import Likelihood
from pymc_twostage.methods.sweeps.prior import CompiledPrior, Prior, prior_at, set_precisions
from pymc_twostage.methods.sweeps.reach import Reach


@dataclass(frozen=True, eq=False)
class SweepDensity:
    """The log density of the vector ``x``. ``constant`` makes it that of the model's variables."""

    arrangement: Arrangement
    likelihood: Likelihood
    prior: Prior
    reaches: list[Reach]
    start: Array
    constant: float = 0.0

    def scattered(self, scale: float, rng: np.random.Generator) -> Array:
        """A point near the start. No variable moves itself or a predictor by over ``scale``."""
        widths = scale / np.maximum(self.likelihood.design.largest, 1.0)
        return self.start + rng.uniform(-widths, widths)


class CompiledDensity(NamedTuple):
    """A `SweepDensity` as compiled code takes it."""

    design: Design
    rows: CFunction  # of eta
    parameter: Array  # [1], where that function leaves the precision of Normal rows
    prior: CompiledPrior


class State(NamedTuple):
    """A point ``x``, with the blocks of the prior's ``Q`` and what a pass over the rows found."""

    x: Array
    precisions: Array
    eta: Array
    rows: Array  # their log densities
    grad: Array  # of the log likelihood, in eta
    parameter: Array  # [1], the precision of Normal rows
    stale: Array  # [1], whether grad is out of date where it depends on several levels


class Evaluator:
    """A density with working memory of its own, for one thread."""

    def __init__(self, density: SweepDensity) -> None:
        self.density = density
        self._rows, self._tapes = deepcopy((density.likelihood.function, density.prior.tapes))
        self.compiled = CompiledDensity(
            density.likelihood.design,
            CFunction.of(self._rows),
            getattr(self._rows, "parameter", np.ones(1)),
            density.prior.compiled(*self._tapes),
        )

    def at(self, x: Array) -> State:
        """A new state, by one pass over the rows."""
        predictors = len(self.compiled.design.offset)
        state = State(
            np.array(x, float),
            precisions=np.zeros(self._tapes[1].size),
            eta=np.zeros(predictors),
            rows=np.zeros(self._rows.size),
            grad=np.zeros(predictors),
            parameter=np.zeros(1),
            stale=np.zeros(1, bool),
        )
        renew(self.compiled, state)
        return state

    def log_prior(self, state: State) -> float:
        terms, _ = prior_at(self.compiled.prior, state.x, state.precisions)
        return terms.sum() + self.density.constant

    def logp(self, state: State) -> float:
        return state.rows.sum() + self.log_prior(state)


@compiled
def pass_over_rows(density: CompiledDensity, state: State) -> None:
    """Bring the state up to date with its ``eta``."""
    evaluate(density.rows, state.eta, state.rows, state.grad)
    state.parameter[0], state.stale[0] = density.parameter[0], False


@compiled
def renew(density: CompiledDensity, state: State) -> None:
    """Bring the state up to date with its ``x``."""
    set_precisions(density.prior, state.x, state.precisions)
    predict(density.design, state.x, density.design.offset, state.eta)
    pass_over_rows(density, state)


@internal
def copy_point(source: State, target: State) -> None:
    """All but what concerns the rows."""
    copy(source.x, target.x)
    copy(source.precisions, target.precisions)


@compiled
def logp_and_grad(density: CompiledDensity, state: State) -> tuple[float, Array]:
    """The log density less its constant, and its gradient in ``x`` with the precisions held."""
    terms, grad = prior_at(density.prior, state.x, state.precisions)
    add(grad, pull_back(density.design, state.grad), 1.0)
    return total(terms) + total(state.rows), grad
