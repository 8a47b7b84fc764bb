"""Choose where to split when the user does not say."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pymc as pm

from pymc_twostage.compat import without_c_compiler
from pymc_twostage.display import log
from pymc_twostage.errors import SplitError
from pymc_twostage.plan import Plan, make_plan

FEW_SHARED = 10  # further shared scalars that a level with more groups is worth
MOST_REASONS, MOST_SCALARS = 4, 6


def plan_at(model: pm.Model, at: Any, stage1_prior: Mapping[Any, Any] | None, data: Any) -> Plan:
    """The plan for ``at``, or for the best level if that is None.

    Every level gives the same posterior. More groups make each one smaller, and shared scalars
    make the fit slower and approximate. So the best level is the one with the most groups,
    among those that leave hardly more shared scalars than any other.
    """
    if at is not None:
        return make_plan(model, at, stage1_prior, data)
    plans: dict[str, Plan] = {}
    refusals: dict[str, str] = {}
    for level, (name, length) in _levels(model).items():
        if any(_has_groups(plan, name, length) for plan in plans.values()):
            continue
        try:
            plans[level] = make_plan(model, level, stage1_prior, data)
        except SplitError as error:
            refusals.setdefault(str(error), level)
            continue
        if _shared(plans[level]) <= FEW_SHARED and len(plans[level].groups) == length:
            break  # the levels that are left have no more groups
    plans = plans or _looped(model, stage1_prior, data)
    if not plans:
        raise _no_level(refusals)
    fewest = min(map(_shared, plans.values()))
    good = [level for level, plan in plans.items() if _shared(plan) <= fewest + FEW_SHARED]
    best = max(good, key=lambda level: len(plans[level].groups))
    log.info(f"Splitting at {best!r}, into {len(plans[best].groups):,} groups.")
    return plans[best]


def _levels(model: pm.Model) -> dict[str, tuple[str, int]]:
    """Each dim, or variable without one, with a variable that has it and its length.

    The longest come first.
    """
    with without_c_compiler():
        shapes = model.eval_rv_shapes()
    found: dict[str, tuple[str, int]] = {}
    for rv in model.free_RVs:
        dims = dict(enumerate(model.named_vars_to_dims.get(rv.name, ())))
        for axis, length in enumerate(shapes[rv.name]):
            level = dims.get(axis) or rv.name
            if length > max(1, found.get(level, ("", 0))[1]):
                found[level] = rv.name, int(length)
    return dict(sorted(found.items(), key=lambda item: -item[1][1]))


def _looped(model: pm.Model, stage1_prior: Mapping[Any, Any] | None, data: Any) -> dict[str, Plan]:
    """A Python loop makes scalars for each group. Those of its last pass come late in the model."""
    scalars = [rv.name for rv in model.free_RVs if rv.ndim == 0]
    for name in scalars[::-1][:MOST_SCALARS]:
        with suppress(SplitError):
            return {name: make_plan(model, name, stage1_prior, data)}
    return {}


def _has_groups(plan: Plan, name: str, length: int) -> bool:
    """Whether splitting at this variable would only give ``plan`` again."""
    pooled = [known for var in plan._blueprint.pooled for known in (var.name, var.origin)]
    return name in pooled and length == len(plan.groups)


def _shared(plan: Plan) -> int:
    return plan._blueprint.shared_size


def _no_level(refusals: Mapping[str, str]) -> SplitError:
    if not refusals:
        return SplitError(
            "The model has no free variable with one entry per group, so there is nowhere to "
            "split it. Use pm.sample."
        )
    reasons = [f"At {level!r}: {reason}" for reason, level in refusals.items()]
    return SplitError("\n- ".join(["No level of the model splits.", *reasons[:MOST_REASONS]]))
