"""The pools of all groups as arrays that one index per group can address."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.errors import listing
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.numerics.matrices import packed
from pymc_twostage.pools.expansion import widened
from pymc_twostage.pools.pool import Pool
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Variable


class Table:
    """One variable's draws. Its slice ``e`` in draw ``s`` is ``rows[first[e] + s * step[e]]``.

    Values have the group axis first. ``shear`` moves them as the shared parameters move.
    """

    def __init__(self, blueprint: Blueprint, var: Variable, pools: Sequence[Pool]) -> None:
        self.dim, axis = blueprint.layout(var)
        self.owner, self.log = axis.owner, var.scale == "log"
        rest = tuple(np.delete(blueprint.joint.facts.shape(var.value), self.dim))
        dtype = var.value.dtype if var.discrete else float
        parts = [pool.draws[var.name].reshape(-1, *rest) for pool in pools]
        self.rows = np.concatenate(parts).astype(dtype, copy=False)
        lengths = np.array([len(part) for part in parts])
        self.first = (np.cumsum(lengths) - lengths)[self.owner] + axis.rank
        self.step = axis.counts[self.owner]
        self.shear: Array = None
        if blueprint.features and var.scale in ("plain", "log") and not var.discrete:
            expansions = [pool.expansion for pool in pools if pool.expansion]
            shears = [widened(expansion, expansion.shear[var.name]) for expansion in expansions]
            shear = np.concatenate([s.reshape(-1, *rest, s.shape[-1]) for s in shears])
            self.shear = shear[axis.starts[self.owner] + axis.rank]
            self._shear = packed(np.asfortranarray(self.shear.reshape(-1, shear.shape[-1])))

    def move(self, delta: Array) -> Array:
        """How far the shear takes the values, for one ``delta`` or for rows of them."""
        if self.shear is None:
            return None
        return (delta @ self._shear.T).reshape(*delta.shape[:-1], *self.shear.shape[:-1])

    def at(self, index: Array) -> Array:
        """The stored values for ``index[..., group]``."""
        return self.rows.take(self.first + index.take(self.owner, axis=-1) * self.step, axis=0)

    def moved(self, values: Any, shift: Any, exp: Any = np.exp) -> Any:
        return values * exp(shift) if self.log else values + shift

    def graph(self, stored: Var, shear: Any, delta: Var) -> Var:
        """What ``values`` computes from ``at``, as a graph."""
        if shear is not None:
            stored = self.moved(
                stored,
                pt.dot(shear.reshape((-1, self.shear.shape[-1])), delta).reshape(
                    self.shear.shape[:-1]
                ),
                pt.exp,
            )
        return pt.moveaxis(stored, 0, self.dim)

    def values(self, index: Array, delta: Array) -> Array:
        """The variable as the model has it, for one state or for rows of states."""
        return self.placed(self.at(index), delta)

    def placed(self, values: Array, delta: Array) -> Array:
        """The same from stored values."""
        lead = values.ndim - self.rows.ndim
        if self.shear is not None:
            values = self.moved(values, self.move(delta))
        return np.moveaxis(values, lead, lead + self.dim) if self.dim else values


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
    return ordered


def _check_draws(blueprint: Blueprint, var: Variable, pools: Sequence[Pool]) -> None:
    dim, axis = blueprint.layout(var)
    rest = tuple(np.delete(blueprint.joint.facts.shape(var.value), dim).tolist())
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
