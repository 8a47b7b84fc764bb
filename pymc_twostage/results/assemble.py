"""From a sampler's draws back to the user's own variables."""

from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import Protocol

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_twostage.graphs.evaluate import Interpreter, over_draws
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.rewrite.joint import Environment, Joint

CHUNK = 5e5  # values computed at once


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


def chunks(count: int, shape: Sequence[int]) -> list[slice]:
    """Slices of ``count`` arrays of one shape, each with few enough values to compute at once."""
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
    for part in chunks(count, max(shapes, key=prod)) if rest else ():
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
