"""Which method fits a model, and which takes over if it fails. Both follow from its facts alone.

=============  ===============================================  ====================
method         what draws the posterior                         exact
=============  ===============================================  ====================
``pools``      the paper's step on stored stage 1 draws         up to measured error
``stand-ins``  NUTS on polynomials in place of the likelihood   up to measured error
``linear``     NUTS with the Normal effects integrated out      yes
``rows``       sweeps that accept level by level by the rows    yes
``full``       NUTS on the whole model                          yes
=============  ===============================================  ====================

Stand-ins are never the route's own choice. They are the second stage that pools take, on the same
first stage, where that shows a population too narrow for any stored draws.
"""

from typing import NamedTuple

from pymc_twostage.fitting.facts import Facts
from pymc_twostage.thresholds import FEW_SCALARS

# The 40,000 gradients of a fit by "full" take no longer, up to this work, than pools or sweeps
# need to be set up and run on so few rows.
CHEAP_WORK = 150_000
# A pool of stored draws covers its posterior if the group's own rows decide most of that.
ROWS_PER_VALUE = 15
# A linear model without shared scalars keeps to pools, which are then exact too, with at least so
# many rows for each value and fewer groups than that.
LINEAR_ROWS, LINEAR_GROUPS = 25, 300
# The integral's gradient may take so many operations, and so many more for each group, which is
# what that group's pool would cost.
INTEGRAL_WORK, WORK_OF_A_POOL = 100_000, 1_000
LINEAR_CROSSED = 64  # values of other factors, beyond which sweeps are quicker than the integral


class Route(NamedTuple):
    """A method, the reason for it as a clause, and whether an exact one would take over."""

    method: str
    reason: str
    has_fallback: bool = True


def route(facts: Facts) -> Route:
    """The method that ``"auto"`` runs on a model that splits."""
    if facts.asks_for_pools and facts.can_pool:
        return Route("pools", "the arguments ask for pools", facts.may_read_rows)
    if _suits_the_integral(facts):
        return Route("linear", "the model is linear, so its Normal effects are integrated out")
    if is_cheap(facts):
        return Route("full", "the whole model's gradient is cheap", has_fallback=False)
    if facts.is_crossed:
        return Route("rows", "large factors cross")
    if facts.can_pool and facts.rows_per_value >= ROWS_PER_VALUE:
        return Route("pools", "the rows are many, and each group's own say much about it")
    if facts.can_sweep:
        return Route("rows", "the groups are many, and each has too few rows for a pool")
    if facts.can_pool and not facts.is_smooth:
        return Route("pools", "NUTS alone cannot sample the whole model")
    return Route("full", "the groups have too few rows for pools, and sweeps do not apply", False)


def fallback(facts: Facts, failed: str) -> str:
    """The exact method that takes over."""
    if failed in ("linear", "rows"):
        return "full"
    if facts.integral is not None:
        return "linear"
    return "rows" if facts.work > CHEAP_WORK and facts.can_sweep else "full"


def is_cheap(facts: Facts) -> bool:
    """Whether NUTS on the whole model is quicker than any method that needs groups."""
    return facts.is_smooth and facts.work <= CHEAP_WORK


def _suits_the_integral(facts: Facts) -> bool:
    has_large_groups = facts.rows_per_value >= LINEAR_ROWS and facts.groups < LINEAR_GROUPS
    suits_pools = has_large_groups and facts.can_pool and not facts.shared
    if is_cheap(facts) and facts.shared > FEW_SCALARS:  # it would take longer to set up
        return False
    if (suits_pools and not is_cheap(facts)) or facts.integral is None:
        return False
    work, crossed = facts.integral
    # A crossed factor stays among the common variables, where no map takes it out of its funnel.
    most_crossed = 0 if is_cheap(facts) else LINEAR_CROSSED
    return work <= INTEGRAL_WORK + WORK_OF_A_POOL * facts.groups and crossed <= most_crossed
