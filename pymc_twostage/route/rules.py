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

from pymc_twostage.route.facts import Facts

# By the work of one gradient, of which "full" takes about 40,000 at a nanosecond an operation.
# Up to the first, they cost no more than setting up sweeps. Up to the second, they cost no more
# than sweeps that have no kernel for the rows. From the third, rows are so many that the seconds
# of a stage 2 with shared scalars are repaid by never reading them.
CHEAP_WORK, MODEST_WORK, LARGE_WORK = 1e5, 4e5, 2e6
WORK_OF_A_VALUE = 60  # what NUTS and its map add to each gradient, and sweeps do not
# A pool of stored draws covers its posterior if the group's own rows decide most of that. From the
# second figure they all but decide it, and a first pool seldom needs a repair.
ROWS_PER_VALUE, AMPLE_ROWS_PER_VALUE = 15, 100
# A linear model without shared scalars keeps to pools, which are then exact too, if it has ample
# rows in fewer groups than this.
LINEAR_GROUPS = 300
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
    if facts.is_smooth and facts.work <= MODEST_WORK:
        if facts.work + WORK_OF_A_VALUE * facts.values > CHEAP_WORK and facts.has_concave_kernel:
            return Route("rows", "a compiled kernel sweeps over these rows quickly")
        return Route("full", "the whole model's gradient is cheap", has_fallback=False)
    if facts.is_crossed:
        return Route("rows", "large factors cross")
    is_informative = facts.can_pool and facts.rows_per_value >= ROWS_PER_VALUE
    is_simple = not facts.shared and facts.rows_per_value >= AMPLE_ROWS_PER_VALUE
    if is_informative and (facts.work >= LARGE_WORK or is_simple or not facts.can_sweep):
        return Route("pools", "the rows are many, and each group's own say much about it")
    if facts.can_sweep:
        return Route("rows", "the rows are too few, in all or in a group, to repay pools")
    if facts.can_pool and not facts.is_smooth:
        return Route("pools", "NUTS alone cannot sample the whole model")
    return Route("full", "the groups have too few rows for pools, and sweeps do not apply", False)


def any_level_will_do(facts: Facts) -> bool:
    """Whether the model takes an exact method, and has too few rows to gain by another split."""
    is_modest = not facts.asks_for_pools and facts.is_smooth and facts.work < LARGE_WORK
    return is_modest and route(facts).method != "pools"


def fallback(facts: Facts, failed: str) -> str:
    """The exact method that takes over."""
    if failed in ("linear", "rows"):
        return "full"
    if facts.integral is not None:
        return "linear"
    return "rows" if facts.work > MODEST_WORK and facts.can_sweep else "full"


def _suits_the_integral(facts: Facts) -> bool:
    has_large_groups = facts.rows_per_value >= AMPLE_ROWS_PER_VALUE and facts.groups < LINEAR_GROUPS
    if has_large_groups and facts.can_pool and not facts.shared and facts.work > MODEST_WORK:
        return False
    if facts.integral is None:
        return False
    work, crossed = facts.integral
    # A crossed factor stays among the common variables, where no map takes it out of its funnel.
    most_crossed = 0 if facts.work <= MODEST_WORK else LINEAR_CROSSED
    return work <= INTEGRAL_WORK + WORK_OF_A_POOL * facts.groups and crossed <= most_crossed
