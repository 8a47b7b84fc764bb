"""A first estimate of the common variables, with the groups integrated out, before any NUTS.

Each round makes a few passes over the rows to describe every group's log-likelihood as a
quadratic. On those quadratics the groups integrate in closed form, and the common variables go
to the mode of what remains. The estimate gives the anchor and the weak groups' working priors.
It only has to be near: stage 2 divides those priors out, and the expansion is checked.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.expansion.anchor import Anchor, drift, scales
from pymc_twostage.methods.two_stage.marginal.population import PopulationDensity
from pymc_twostage.methods.two_stage.marginal.profile import (
    Marginal,
    Profile,
    Round,
    made_safe,
    mode_of,
    whitening,
)
from pymc_twostage.methods.two_stage.stage1.quadratics import PriorQuadratic
from pymc_twostage.methods.two_stage.stage1.workers import Workers
from pymc_twostage.methods.two_stage.stage2.conditional import without_gradient
from pymc_twostage.numerics.gaussians import Gaussians
from pymc_twostage.numerics.matrices import covariance_root, times
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.runtime.display import Progress

# Limits for a search that fails; each of either is a visit to the rows.
MOST_ROUNDS, MOST_RETREATS = 40, 5
NEAR, NEAR_ABOVE = 0.5, 2.0  # sds: steps of shared and of other variables that end the search
SHORT_LOG_STEP = 0.1  # of a scale, within which its quadratic is trusted with mixed terms
QUICK_SEARCH = 15  # evaluations; after a longer one the curvature is measured anew


@dataclass(frozen=True, eq=False)
class Estimate:
    """The mode of the common variables, and what it means for each group.

    ``groups`` is each one's posterior in its split coordinates, and ``prior`` its prior there.
    """

    commons: dict[str, Array]  # unconstrained
    anchor: Anchor
    groups: Gaussians
    prior: PriorQuadratic
    information: Array  # the curvature of each group's log-likelihood
    gaussians: list[Gaussians]  # for each block, over all coordinates

    @property
    def is_finite(self) -> bool:
        """Whether the search ended on finite numbers, so that the estimate can be used."""
        arrays = (*self.groups, *self.prior, self.information)
        return all(np.isfinite(array).all() for array in arrays)


@dataclass(frozen=True)
class _Search:
    """What stays the same from round to round. The arrays have an entry per common scalar."""

    population: PopulationDensity
    workers: Workers
    logarithms: Array  # of the shared scalars alone
    transformed: Array
    limits: Array  # the step, in sds, that ends the search

    def visit(
        self,
        commons: Array,
        prior: PriorQuadratic,
        anchor: Anchor,
        gaussians: list[Gaussians] | None,
    ) -> Round:
        """A new round: each group's quadratic from its rows, at these ``commons``.

        ``prior`` and ``gaussians`` say where the groups are expected.
        """
        anchor = replace(anchor, values=self.population.shared_scalars(commons))
        quadratics, gaussians = self.workers.quadratics(anchor, prior, gaussians)
        groups = Gaussians(
            quadratics.mean, covariance_root(quadratics.information + prior.precision)
        )
        if len(anchor):
            found = scales(anchor.values, quadratics.hessian, len(quadratics.mean))
            anchor = replace(anchor, scales=found)
        return Round(
            commons=commons,
            anchor=anchor,
            quadratics=quadratics,
            groups=groups,
            gaussians=gaussians,
            prior=prior,
        )


@np.errstate(all="ignore")
def estimate(blueprint: Blueprint, workers: Workers, progress: Progress) -> Estimate:
    """Climb on one round's quadratics, visit the rows there, and stop when that moves little.

    It makes a few passes over the rows for each round, through ``workers``. If the search fails,
    the estimate is not finite, and the callers do without it.
    """
    progress.phase("Estimating the population", 1)
    search = _search(blueprint, workers)
    now = _first_visit(search)
    commons = now.commons
    root = np.diag(0.01 * (1 + abs(commons)))  # of the common variables' covariance
    best = Profile(np.nan, 0 * commons, now.groups, now.prior)
    near, evaluations = False, 0
    for count in range(MOST_ROUNDS):
        safe = made_safe(now.quadratics, now.prior, search.logarithms, near)
        marginal = Marginal(search.population, now, safe)
        before = marginal(now.commons)
        if not np.isfinite(before.logp):
            break
        if count < 2 or evaluations > max(QUICK_SEARCH, len(commons) / 5):
            root = whitening(marginal, now.commons, root)
        commons, evaluations = mode_of(marginal, before.logp, root, search.transformed)
        best = marginal(commons)
        short = abs(commons - now.commons) < search.limits * np.linalg.norm(root, axis=1)
        if short.all():
            break
        confirmed = _confirmed(search, marginal, commons, before=before, expected=best)
        if confirmed is None:
            commons, best = now.commons, before
            break
        new, best = confirmed
        moved = abs(new.anchor.values - now.anchor.values)[search.logarithms]
        near = moved.max(initial=0) < SHORT_LOG_STEP
        now, commons = new, new.commons
    anchor = replace(
        now.anchor,
        values=search.population.shared_scalars(commons),
        drift=drift(now.quadratics.precision, best.prior.precision, now.quadratics.cross),
    )
    return Estimate(
        commons=search.population.packing.unpack(commons, {}),
        anchor=anchor,
        groups=best.groups,
        prior=best.prior,
        information=now.quadratics.information,
        gaussians=now.gaussians,
    )


def _search(blueprint: Blueprint, workers: Workers) -> _Search:
    left_out = without_gradient(blueprint)
    variables = [var for var in blueprint.commons if not var.discrete and var not in left_out]
    population, shared = PopulationDensity(blueprint, variables), blueprint.roles.shared
    pack = population.packing.pack
    return _Search(
        population=population,
        workers=workers,
        logarithms=blueprint.logarithms,
        transformed=pack({var.raw_name: var.transform is not None for var in variables}),
        limits=pack({var.raw_name: NEAR if var in shared else NEAR_ABOVE for var in variables}),
    )


def _first_visit(search: _Search) -> Round:
    """At the model's initial point."""
    population = search.population
    values = population.shared_scalars(population.initial)
    anchor = Anchor(values, 0.1 * (1 + abs(values)))
    if len(anchor):
        anchor = replace(anchor, differencing=search.workers.cheapest_differencing(anchor))
    groups = Gaussians.around(population.initial_groups)
    prior = population.average(population.initial, groups, np.zeros(len(anchor))).prior
    return search.visit(population.initial, prior, anchor, None)


def _confirmed(
    search: _Search, marginal: Marginal, commons: Array, *, before: Profile, expected: Profile
) -> tuple[Round, Profile] | None:
    """The next round, with what was expected of it. It retreats until the rows bear that out."""
    now = marginal.round
    for _ in range(MOST_RETREATS):
        new = search.visit(commons, expected.prior, now.anchor, now.gaussians)
        reached = Marginal(search.population, new, new.quadratics)(commons)
        if reached.logp > before.logp - 1 and _is_believable(reached, expected, before, new):
            return new, expected
        commons = now.commons + (commons - now.commons) / 4
        expected = marginal(commons)
    return None


def _is_believable(reached: Profile, expected: Profile, before: Profile, new: Round) -> bool:
    """A quadratic taken far from a group's posterior may promise any density at all."""
    count = len(new.quadratics.mean)
    moves = times(new.quadratics.precision, reached.groups.mean - new.quadratics.mean)
    extrapolated = (moves * (reached.groups.mean - new.quadratics.mean)).sum()
    promised = abs(expected.logp - before.logp)
    return bool(extrapolated < 4 * count and reached.logp - before.logp < 10 * (promised + count))
