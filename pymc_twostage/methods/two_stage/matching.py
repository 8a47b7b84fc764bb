"""Whether pools from an earlier run, or from elsewhere, belong to a model."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from pymc_twostage.errors import listing
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.stage1.keeping import own_fingerprint
from pymc_twostage.methods.two_stage.stage1.worker import OWN_ROWS
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Variable


def matched(blueprint: Blueprint, pools: Mapping[Hashable, Pool]) -> list[Pool]:
    """The pools in the order of the groups, once it is certain that they fit the plan."""
    if missing := [label for label in blueprint.labels if label not in pools]:
        raise ValueError(
            f"There is no pool for group {listing(missing)}; the pools are for {listing(pools)}. "
            "Sample those groups, or use the labels of plan.groups."
        )
    if extra := set(pools) - set(blueprint.labels):
        raise ValueError(
            f"The model has no group {listing(sorted(extra, key=str))}. Add it to the model's "
            "coords, or pass {label: pools[label] for label in plan.groups}."
        )
    ordered = [pools[label] for label in blueprint.labels]
    for var in blueprint.pooled:
        _check_draws(blueprint, var, ordered)
    split = [var.name for var in blueprint.roles.split]
    for label, pool in zip(blueprint.labels, ordered, strict=True):
        if wrong := [name for name in pool.record.prior_of if name not in split]:
            raise ValueError(
                f"The pool of group {label!r} has a stage1_prior for {listing(wrong)}, which is "
                f"not a split variable. Give it for {listing(split)} only; other priors stay."
            )
        if pool.record.prior == "unstated" and blueprint.working_priors:
            raise ValueError(
                f"The plan has a stage1_prior, but the pool of group {label!r} was imported as "
                "flat. Pass the prior that the fit used to Pools.from_inferencedata."
            )
        anchors = [p.expansion.anchor if p.expansion else np.empty(0) for p in (ordered[0], pool)]
        if len(anchors[1]) != blueprint.shared_size or not np.array_equal(anchors[0], anchors[1]):
            raise ValueError(
                f"The pool of group {label!r} was not sampled at the same values of the shared "
                f"parameters ({listing(var.name for var in blueprint.roles.shared)}) as the plan "
                "and the other pools need. Run sample_stage1 on this plan."
            )
    if blueprint.has_data and not blueprint.tracer.placeholders:
        _check_rows(blueprint, ordered)
    return ordered


def _check_draws(blueprint: Blueprint, var: Variable, pools: Sequence[Pool]) -> None:
    dim, axis = blueprint.layout(var)
    rest = tuple(np.delete(blueprint.joint.env.shape(var.value), dim).tolist())
    for label, pool, count in zip(blueprint.labels, pools, axis.counts.tolist(), strict=True):
        if var.name not in pool.draws:
            raise ValueError(
                f"The pool of group {label!r} has no variable {var.name!r}, only "
                f"{listing(pool.draws)}. Rename it there, or take it out of the model."
            )
        expected = rest if axis.is_groups else (count, *rest)
        if (shape := pool.draws[var.name].shape[2:]) != expected:
            raise ValueError(
                f"In the pool of group {label!r}, {var.name!r} has shape {shape}, but the model "
                f"gives each group's {var.name!r} the shape {expected}. Correct one of them."
            )


def _check_rows(blueprint: Blueprint, pools: Sequence[Pool]) -> None:
    """A fingerprint is comparable only if the same library versions read the model's own rows."""
    stale = [
        blueprint.labels[group]
        for group, pool in enumerate(pools)
        if pool.record.source == OWN_ROWS
        and pool.record.fingerprint != own_fingerprint(blueprint, group)
    ]
    if stale:
        raise ValueError(
            f"The pool of group {listing(stale)} is stale: its data or stage 1 model differ "
            "from this plan's. Run sample_stage1 again; with store= only those are sampled."
        )
