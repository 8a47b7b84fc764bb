"""Exact draws of the groups' variables, given draws of the common ones."""

from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from pymc_twostage.graphs.evaluate import over_draws
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.linear.elimination import Forest, draw, eliminate
from pymc_twostage.methods.linear.linear_model import LinearModel
from pymc_twostage.methods.linear.terms import LOG_ROOT_TWO_PI
from pymc_twostage.numerics.matrices import unravelled
from pymc_twostage.runtime.interrupts import DaemonThreads

BATCH = 500_000  # effects that one thread draws at a time


def common_values(model: LinearModel, x: Array) -> dict[Var, Array]:
    """Each common variable on its own scale, from raw values ``[draw, coordinate]``."""
    raws = unravelled(x, [model.joint.env.shape(var.raw) for var in model.commons])
    naturals = [var.value for var in model.commons]
    program = over_draws([var.raw for var in model.commons], [], model.of_raws(naturals))
    return dict(zip(naturals, program(*raws), strict=True))


class GroupDraws:
    """The variables that were integrated out, drawn batch by batch as they are read.

    Each batch has a seed of its own, so a draw is the same however often it is made.
    ``weights`` and the arrays of ``commons`` have a row for each draw. The second of the
    ``forests`` is the first one condensed. The squared length of each draw's noise is drawn at
    once, and its direction later, so that its density is known without it.
    """

    def __init__(
        self,
        model: LinearModel,
        forests: tuple[Forest, Forest],
        weights: Array,
        commons: Mapping[Var, Array],
        *,
        seed: int,
        cores: int = 1,
    ) -> None:
        self.model, self.weights, self.commons = model, weights, commons
        forest, self._condensed = forests
        self.forest = forest
        self.seed, self.cores = seed, cores
        graphs = {name: graph for name, graph in model.outputs.items() if graph not in commons}
        self.names = list(graphs)
        inputs = [*commons, *model.effects.values()]
        self._program = over_draws(inputs, [], model.joint.env.folded([*graphs.values()]))
        self._places = _places(model, forest)
        self._is_used = np.isin(np.arange(forest.length), np.concatenate(self._places, axis=None))
        self._squares = np.random.default_rng(seed).chisquare(self._is_used.sum(), len(weights))
        self._step = max(1, BATCH // forest.length)
        self._batches: dict[int, Future[list[Array]]] = {}

    def values(self) -> dict[str, "Array | Drawn"]:
        """The draws of each variable of the blueprint."""
        return {
            name: Drawn(self, self.names.index(name)) if name in self.names else self.commons[graph]
            for name, graph in self.model.outputs.items()
        }

    def between(self, start: int, stop: int, variable: int) -> Array:
        """The draws from ``start`` up to ``stop`` of ``names[variable]``."""
        parts = []
        for number in range(start // self._step, -(-stop // self._step)):
            first = number * self._step
            parts.append(self._batch(number)[variable][max(start - first, 0) : stop - first])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def log_densities(self) -> Array:
        """Of each draw of the variables, given the common ones."""
        log_determinants = [eliminate(self._condensed.table, own)[0] for own in self.weights]
        return (log_determinants - self._squares) / 2 - self._is_used.sum() * LOG_ROOT_TWO_PI

    def _batch(self, number: int) -> list[Array]:
        """The next ones are drawn in threads while this one is read. Only recent ones are kept."""
        coming = range(number, min(number + self.cores, -(-len(self.weights) // self._step)))
        recent = range(number - 2 * self.cores, coming.stop)
        self._batches = {n: batch for n, batch in self._batches.items() if n in recent}
        with closing(DaemonThreads(self.cores)) as threads:
            for n in coming:
                if n not in self._batches:
                    self._batches[n] = threads.submit(self._drawn, n)
        return self._batches[number].result()

    def _noise(self, number: int) -> Array:
        squares = self._squares[number * self._step : (number + 1) * self._step]
        rng = np.random.Generator(np.random.SFC64([self.seed, number]))
        noise = rng.standard_normal((len(squares), self.forest.length))
        noise[:, ~self._is_used] = 0
        noise *= np.sqrt(squares / np.einsum("ij,ij->i", noise, noise))[:, None]
        return noise

    def _drawn(self, number: int) -> list[Array]:
        some = slice(number * self._step, (number + 1) * self._step)
        effects, forest = self._noise(number), deepcopy(self.forest)
        draw(forest.table, self.weights[some], effects)
        commons = [values[some] for values in self.commons.values()]
        return self._program(*commons, *(effects.take(at, axis=1) for at in self._places))


def _places(model: LinearModel, forest: Forest) -> list[Array]:
    """For each of ``model.effects``, where its elements lie in the forest's draw of all effects."""
    found = {}
    for level, first in zip(model.levels, forest.table["first"], strict=False):
        rest = first + np.arange(level.groups * level.columns.shape[1]).reshape(level.groups, -1)
        for var, positions in level.positions.items():
            found[var] = np.empty(positions.size, int)
            found[var][positions], rest = np.split(rest, [positions.shape[1]], axis=1)
    return [found[var].reshape(effect.type.shape) for var, effect in model.effects.items()]


@dataclass(frozen=True)
class Drawn:
    """One variable of ``GroupDraws``, to be indexed by a slice of draws."""

    source: GroupDraws
    variable: int

    def __getitem__(self, draws: slice) -> Array:
        start, stop, step = draws.indices(len(self.source.weights))
        return self.source.between(start, stop, self.variable)[::step]
