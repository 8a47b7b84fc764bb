"""Predict a smooth function of the common variables at all draws from its values at a few.

One group among many has little say, so its log-likelihood is nearly linear over the posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations_with_replacement
from math import comb, prod

import numpy as np

from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.groups.posterior import Posterior
from pymc_twostage.rewrite.joint import Environment

SPARE_DRAWS = 24  # that the first regression has beyond two for each scalar
HARMLESS_SD = 0.01  # nats; a residual so small need not be predicted
FREE_WORK = 5e6  # rows times draws times points that take no time worth saving
NEWTON_POINTS = 8  # about as many as a Gaussian takes
MOST_IN_A_HYPERPARAMETER = 40  # scalars; a larger one is an outer level, of which a group sees one
EXTREME_EVERY = 8  # so often, the next draw to compute is the most extreme one that is left


Compute = Callable[[Array, Array], Array]  # from draws and groups to values [draw, group, ...]


@dataclass(frozen=True, eq=False)
class Design:
    """Common scalars ``z[draw, p]``, whitened, and the ``order`` in which to compute draws."""

    z: Array
    order: Array

    @classmethod
    def of(cls, posterior: Posterior, env: Environment, graphs: list[Var]) -> "Design":
        """The design of the graphs' values; without columns if there are too many to save time."""
        count = posterior.count
        order = np.random.default_rng(0).permutation(count)
        if not graphs or sum(prod(env.shape(graph)) for graph in graphs) > count / 8:
            return cls(np.empty((count, 0)), order)
        values = posterior.function(env, graphs)(np.arange(count))
        axes, sizes, _ = np.linalg.svd(
            standardised(np.hstack([x.reshape(count, -1) for x in values])), full_matrices=False
        )
        z = axes[:, sizes > 1e-8 * sizes[0]] * np.sqrt(count)
        rank = np.argsort(order).astype(float)
        extremes = np.argsort(-(z**2).sum(axis=1))[: count // EXTREME_EVERY]
        rank[extremes] = np.minimum(rank[extremes], EXTREME_EVERY * np.arange(len(extremes)) + 0.5)
        return cls(z, np.argsort(rank))

    @cached_property
    def centre(self) -> int:
        """The position of the draw that is nearest to the mean."""
        return int(np.argmin((self.z**2).sum(axis=1)))

    def _terms(self, count: int) -> Array:
        """The richest polynomial that ``count`` draws can fit, as ``[draw, term]``."""
        z, p = self.z, self.z.shape[1]
        degrees = [degree for degree in (2, 3) if 2 * comb(p + degree, degree) <= count]
        products = (combinations_with_replacement(z.T, degree) for degree in degrees)
        higher = [prod(columns) for columns in chain(*products)] or [(z**2).sum(axis=1)]
        return np.column_stack([np.ones(len(z)), z, *higher])

    @np.errstate(all="ignore")
    def predict(self, known: Array) -> tuple[Array, Array]:
        """From values ``[draw, group, ...]`` at the first draws in order, those at all draws.

        Also returns the error that this would leave in each group's elpd. It comes from each
        draw's residual when it is left out: their mean is uncertain, and their variance missing.
        """
        count, groups = known.shape[:2]
        draws, terms, flat = self.order[:count], self._terms(count), known.reshape(count, -1)
        solver = np.linalg.pinv(terms[draws])
        predicted = terms @ (solver @ flat)
        leverage = np.einsum("ij,ji->i", terms[draws], solver)
        variance = (((flat - predicted[draws]) / (1 - leverage[:, None])) ** 2).mean(axis=0)
        error = np.sqrt(variance * (1 + flat.var(axis=0)) / count) + variance / 2
        error = np.nan_to_num(error, nan=np.inf).reshape(groups, -1).max(axis=1)
        return predicted.reshape(-1, *known.shape[1:]), error

    def everywhere(
        self,
        compute: Compute,
        tolerance: Array,
        at_least: int = 0,
        approximate: Callable[[Array], Array] | None = None,
        follow: bool = True,
    ) -> tuple[Array, Array]:
        """The values at all draws, and each group's error, which is within its ``tolerance``.

        Each round computes twice as many draws, for the groups that are not yet predicted. For
        those, ``approximate`` gives rough values at all draws, so that only the gap needs fitting.
        With ``follow``, most of the variation must be predicted too: a small error may be all that
        there is to a group's influence.
        """
        total, pending = len(self.order), np.arange(len(tolerance))
        error, done = np.zeros(len(pending)), 0
        wanted = max(at_least, 2 * self.z.shape[1] + SPARE_DRAWS)
        while len(pending):
            draws = self.order[done : wanted if 2 * wanted <= total else total]
            found = compute(draws, pending)
            if not done:
                exact, values, rough = np.zeros((3, total, *found.shape[1:]))
            exact[done : done + len(draws), pending] = found
            is_first, done, wanted = not done, done + len(draws), 2 * wanted
            if done == total:
                values[np.ix_(self.order, pending)], error[pending] = exact[:, pending], 0
                break
            known = exact[:done, pending]
            values[:, pending], error[pending] = self.predict(known)
            poor = error[pending] > tolerance[pending]
            if follow:
                missed = (known - values[np.ix_(self.order[:done], pending)]).std(axis=0)
                limit = np.maximum(known.std(axis=0) / 2, HARMLESS_SD)
                poor |= (missed > limit).reshape(len(poor), -1).any(axis=1)
            pending = pending[poor]
            if approximate and len(pending):
                if is_first:
                    rough[:, pending] = approximate(pending)
                gaps = exact[:done, pending] - rough[np.ix_(self.order[:done], pending)]
                gaps, error[pending] = self.predict(gaps)
                values[:, pending] = rough[:, pending] + gaps
                pending = pending[error[pending] > tolerance[pending]]
        return values, error


def hyperparameters(posterior: Posterior, env: Environment, graphs: list[Var]) -> list[Var]:
    """Those of the graphs that are small enough to regress on, and whose draws are known."""
    small = [graph for graph in graphs if prod(env.shape(graph)) <= MOST_IN_A_HYPERPARAMETER]
    return [graph for graph in small if not posterior.lacks(env, [graph])]


def standardised(columns: Array) -> Array:
    """Each column less its mean, over its sd. One that is constant but for rounding is zero."""
    mean, sd = columns.mean(axis=0, dtype=float), columns.std(axis=0, dtype=float)
    return (columns - mean) / np.where(sd > 1e-10 * abs(mean), sd, np.inf)
