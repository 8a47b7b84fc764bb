"""The values that the indices of stage 2 point at, and the ESS that the pools leave to them."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.stage2.coverage import Coverage
from pymc_twostage.methods.two_stage.stage2.sampling import Trace
from pymc_twostage.methods.two_stage.stage2.tables import Table
from pymc_twostage.methods.two_stage.stage2.target import INDEX, Target
from pymc_twostage.results.assemble import Sliceable, chunks
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.refusals import Mixed

DRAWS_AHEAD = 400  # taken from a pool at once


def stage2_values(
    blueprint: Blueprint,
    target: Target,
    trace: Trace,
    pools: Sequence[Pool],
    tables: Mapping[str, Table],
) -> dict[Var, Sliceable]:
    """The draws of each variable in a trace of stage 2. ``tables`` are any already made."""
    delta, *naturals = target.over_states([target.delta, *target.naturals], trace.states)
    values: dict[Var, Sliceable] = dict(
        zip([v.value for v in target.commons], naturals, strict=True)
    )
    for var in blueprint.pooled:
        table = tables.get(var.name) or Table(blueprint, var, pools)
        values[var.value] = _Gathered(table, trace.states[INDEX], delta)
    return values


class _Gathered:
    """The draws of a per-group variable, which are taken from its pools only as they are read."""

    def __init__(self, table: Table, index: Array, delta: Array) -> None:
        self.table, self.index, self.delta = table, index, delta
        self.held, self.stored = range(0), np.empty(0)

    def __getitem__(self, draws: slice) -> Array:
        start, stop, _ = draws.indices(len(self.index))
        if start not in self.held or stop > self.held.stop:
            self.held = range(start, max(stop, start + DRAWS_AHEAD))
            self.stored = self.table.gathered(self.index[start : self.held.stop])
        stored = self.stored[start - self.held.start : stop - self.held.start]
        return self.table.placed(stored, self.delta[draws])


def pool_ess(
    blueprint: Blueprint, coverage: Coverage, name: str, graph: Var, draws: Array
) -> Array:
    """The ESS that the pools' error alone leaves to each element of a variable."""
    own = np.broadcast_to(_own_ess(blueprint, coverage, name, graph), draws.shape[1:]).ravel()
    flat = draws.reshape(len(draws), -1)
    parts = chunks(flat.shape[1], [len(flat)])
    found = [coverage.pool_ess(flat[:, part].astype(float), own[part]) for part in parts]
    return np.concatenate([[], *found]).reshape(draws.shape[1:])


def _own_ess(blueprint: Blueprint, coverage: Coverage, name: str, graph: Var) -> Array | float:
    """The ESS that a variable's own group leaves to it. It has no limit if there is no group."""
    if name in blueprint.group_of:  # one of the variables that a Python loop made
        return coverage.ess[blueprint.group_of[name]]
    for var in blueprint.pooled:
        if name in (var.name, var.origin):
            dim, axis = blueprint.layout(var)
            parts = [
                ess[var.name][None] if axis.is_groups else ess[var.name]
                for ess in coverage.element_ess
            ]
            return np.moveaxis(np.concatenate(parts)[axis.starts[axis.owner] + axis.rank], 0, dim)
    try:
        at = blueprint.tracer.layout(graph) if blueprint.is_pooled(graph) else None
    except Mixed:  # a summary of many groups
        return 1 / np.mean(1 / coverage.ess)
    if at is None:
        return np.inf
    return coverage.ess[at.axis.owner].reshape(-1, *[1] * (graph.ndim - at.dim - 1))
