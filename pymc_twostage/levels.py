"""Choose where to split: when the user does not say, and among nested levels."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pymc as pm

from pymc_twostage.compat import without_c_compiler
from pymc_twostage.display import log
from pymc_twostage.errors import SplitError
from pymc_twostage.plan import Plan, make_plan
from pymc_twostage.pools.store import Store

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


def finest(plan: Plan, model: pm.Model, store: str | os.PathLike[str] | None) -> Plan:
    """The plan at a level nested in the marked one, if that leaves fewer shared scalars.

    The posterior is the same. At the outer level, the inner one's scale is shared and sits in a
    funnel. At the inner level it is a hyperparameter, and each group has few variables.
    A store that already holds pools of the marked level keeps to it.
    """
    blueprint = plan._blueprint
    inner = [var for var in blueprint.pooled if not blueprint.layout(var).axis.is_groups]
    if not blueprint.features or not inner or _has_pools(plan, store):
        return plan
    for var in sorted(inner, key=lambda var: -len(blueprint.layout(var).axis.owner)):
        with suppress(SplitError):
            finer = make_plan(model, var.origin or var.name, None, None)
            if len(finer.groups) > len(plan.groups) and _shared(finer) < _shared(plan):
                log.info(
                    f"Splitting at {var.origin or var.name!r}, into {len(finer.groups):,} groups. "
                    "They are nested in the marked ones, and give the same posterior sooner."
                )
                return finest(finer, model, store)
    return plan


def _has_pools(plan: Plan, store: str | os.PathLike[str] | None) -> bool:
    pool = None if store is None else Store(store, create=True).read(plan.groups[0])
    return pool is not None and set(pool.draws) == {var.name for var in plan._blueprint.pooled}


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
