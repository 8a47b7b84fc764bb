"""From a sampler's draws back to the user's own variables."""

from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import Protocol

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_twostage.graphs.evaluate import Interpreter, over_draws
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.pools.pool import Pool
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Environment, Joint
from pymc_twostage.rewrite.refusals import Mixed
from pymc_twostage.stage2.coverage import Coverage
from pymc_twostage.stage2.sampling import Trace
from pymc_twostage.stage2.tables import Table
from pymc_twostage.stage2.target import INDEX, Target

CHUNK = 5e5  # values computed at once
DRAWS_AHEAD = 400  # taken from a pool at once


class Sliceable(Protocol):
    """The draws of one variable, which need not all exist at once."""

    def __getitem__(self, draws: slice, /) -> Array: ...


def assemble(
    predicted: Joint,
    values: Mapping[Var, Sliceable],
    graphs: Mapping[str, Var],
    count: int,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Each graph at ``count`` draws of ``values``, with the ``predicted`` variables simulated."""
    env, values = predicted.env, dict(values)
    needed = env.reads(*graphs.values())
    for name, var in reversed(predicted.variables.items()):
        needed |= env.reads(predicted.terms[name].draw) if var.value in needed else set()
    for name, var in predicted.variables.items():
        if var.value in needed:
            simulate, parents = predicted.simulator(name), needed.intersection(values)
            states = ({v: values[v][n : n + 1][0] for v in parents} for n in range(count))
            values[var.value] = np.array([simulate(state, rng) for state in states])
    return dict(
        zip(graphs, computed_together(env, list(graphs.values()), values, count), strict=True)
    )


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


def _parts(count: int, shape: Sequence[int]) -> list[slice]:
    step = max(1, int(CHUNK // max(prod(shape), 1)))
    return [slice(at, at + step) for at in range(0, count, step)]


def computed(env: Environment, graph: Var, values: Mapping[Var, Sliceable], count: int) -> Array:
    """A graph at ``count`` draws of ``values``, as ``[draw, ...]``."""
    return computed_together(env, [graph], values, count)[0]


def computed_together(
    env: Environment, graphs: Sequence[Var], values: Mapping[Var, Sliceable], count: int
) -> list[Array]:
    """The same for several graphs, a few draws at a time, as they may pass through all the rows.

    Each slice of a variable's draws is read once, and in order.
    """
    found: dict[Var, Array] = {
        graph: np.asarray(known, graph.dtype)
        for graph in graphs
        if isinstance(known := values.get(graph), np.ndarray)
    }
    rest = [graph for graph in dict.fromkeys(graphs) if graph not in found]
    folded = env.folded(rest)
    inputs = [var for var in values if var in env.reads(*folded)]
    functions = [_over_draws(env, inputs, graph) for graph in folded]
    found |= {graph: np.empty((count, *env.shape(graph)), graph.dtype) for graph in rest}
    shapes = [env.shape(var) for var in ancestors(folded) if hasattr(var.type, "shape")]
    for part in _parts(count, max(shapes, key=prod)) if rest else ():
        draws = [values[var][part] for var in inputs]
        for graph, function in zip(rest, functions, strict=True):
            found[graph][part] = function(*draws)
    return [found[graph] for graph in graphs]


def _over_draws(env: Environment, inputs: Sequence[Var], graph: Var) -> Callable[..., Array]:
    """A function from some draws of ``inputs`` to those of the graph."""
    [example] = env.at([graph])  # this also finds the shapes of its parts
    if env.is_data(graph):
        return lambda *_: example
    try:
        at_once = over_draws(inputs, [], [graph])
        at_once(*(np.stack([env.point[var]] * 2) for var in inputs))
    except (NotImplementedError, TypeError, ValueError):  # an op that takes no batch axis
        one = Interpreter(inputs, [graph])
        return lambda *draws: np.array([one(*draw)[0] for draw in zip(*draws, strict=True)])
    return lambda *draws: at_once(*draws)[0]


def pool_ess(
    blueprint: Blueprint, coverage: Coverage, name: str, graph: Var, draws: Array
) -> Array:
    """The ESS that the pools' error alone leaves to each element of a variable."""
    own = np.broadcast_to(_own_ess(blueprint, coverage, name, graph), draws.shape[1:]).ravel()
    flat = draws.reshape(len(draws), -1)
    parts = _parts(flat.shape[1], [len(flat)])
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
