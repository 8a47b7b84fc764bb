"""A prior that links the groups, and the move of the pool indices under it.

Given the common variables, such a prior is quadratic in the groups' values. A change ``d`` in
group ``g`` then adds ``r[g] d - d Q[g, g] d / 2`` to it, with ``r`` its gradient, and takes
``Q[:, g] d`` from that gradient. So the groups can be offered stored draws in turn, each at the
cost of its neighbours. The turns run forwards or backwards at random, which makes the sweep
reversible under the quadratic. It is then accepted by the true density over the quadratic: always
for a Gaussian prior, and exactly as often as it should be for any other.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import NamedTuple

import numba
import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.binding import Evaluator, evaluator
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.walk import Array, Var, checks_as_switches, substitute
from pymc_twostage.methods.two_stage.stage2.precision import Precision, Probes
from pymc_twostage.methods.two_stage.stage2.tables import Table
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.linked.quadratic import is_quadratic


class Neighbours(NamedTuple):
    """Each group's prior given the others, as a quadratic around its current value."""

    current: Array
    gradient: Array
    precision: Array

    def logp(self, groups: Array, values: Array) -> Array:
        """The rise in each of ``groups``' priors at ``values[group, candidate, coordinate]``."""
        change = values - self.current[groups, None]
        mean_grad = self.gradient[groups, None] - change @ self.precision[groups] / 2
        return (mean_grad * change).sum(axis=-1)


class LinkedPrior:
    """A prior that links the groups, with the sweep that offers each group draws in turn.

    Its values are ``[group, coordinate]``, over the variables in ``names``.
    """

    def __init__(self, blueprint: Blueprint, tables: Mapping[str, Table]) -> None:
        joint, population = blueprint.joint, blueprint.population
        parts, groups = list(population.linked), len(blueprint.labels)
        variables = [var for var in population.variables if var in joint.read_by(*parts)]
        self.names = [var.name for var in variables]
        raws = [var.raw for var in blueprint.commons]
        examples = [joint.env.point[raw] for raw in raws]
        quadratic = [part for part in parts if is_quadratic(blueprint, part)]
        totals = [pt.add(0.0, *(part.sum() for part in some)) for some in (parts, quadratic)]
        pooled = [var.value for var in population.variables]
        self.interpreted = Interpreter([*raws, *pooled], blueprint.of_raws(totals[:1]))

        # What depends on the common variables alone, such as a Cholesky factor, is computed once.
        totals = substitute(joint.env.folded(totals), {}, checks_as_switches)
        sources = _common_sources(blueprint, totals)
        self._sources = Interpreter(raws, blueprint.of_raws(sources))
        changing = {
            pt.tensor(dtype=source.dtype, shape=np.shape(value)): np.asarray(value)
            for source, value in zip(sources, self._sources(*examples), strict=True)
        }
        first = [tables[name].at(np.zeros(groups, int)) for name in self.names]
        self.origin = np.hstack([values.reshape(groups, -1) for values in first])
        x = pt.tensor(dtype="float64", shape=self.origin.shape)
        inputs, start = dict(zip(sources, changing, strict=True)), 0
        for var, values in zip(variables, first, strict=True):
            end = start + prod(values.shape[1:])
            own = x[:, start:end].reshape(values.shape)
            inputs[var.value] = pt.moveaxis(own, 0, tables[var.name].dim)
            start = end

        def bound(total: Var) -> Evaluator:
            [logp] = substitute([total], inputs)
            return evaluator(logp, parameters={x: self.origin.shape}, changing=changing, fixed={})

        self._true = bound(totals[0])
        self._quadratic = self._true if quadratic == parts else bound(totals[1])
        self._step = np.maximum(self.origin.std(axis=0), 1e-6)
        dense = any(value.size >= groups**2 for value in changing.values())
        point = joint.jittered(np.random.default_rng(0), 0.3)
        self._given([point[raw] for raw in raws])
        self._probes = Probes(self._products, self.origin.shape, dense)

    def _given(self, raws: Sequence[Array]) -> None:
        for n, value in enumerate(self._sources(*raws)):
            self._true.arrays[n][...] = self._quadratic.arrays[n][...] = value

    def _gradient(self) -> Array:
        return self._quadratic(self.origin.ravel())[1].reshape(self.origin.shape)

    def _products(self, directions: Array) -> Array:
        """``Q`` times each direction, which must lie along one coordinate."""
        steps = (directions * self._step).max(axis=(1, 2), keepdims=True)
        points = self.origin + directions * steps
        gradients = self._quadratic.at_each(points.reshape(len(points), -1))[1]
        return (self._gradient() - gradients.reshape(points.shape)) / steps

    def _around(self, raws: Sequence[Array], current: Array) -> tuple[Precision, Array]:
        """``Q`` and the gradient. Both come from the origin, so ``current`` cannot sway them."""
        self._given(raws)
        precision = self._probes.precision(self._products)
        return precision, self._gradient() - precision.times(current - self.origin)

    def logp(self, raws: Sequence[Array], current: Array) -> float:
        """The prior's log density at ``current[group, coordinate]``, given raw common values."""
        self._given(raws)
        return float(self._true(current.ravel())[0][0])

    def neighbours(self, raws: Sequence[Array], current: Array) -> Neighbours:
        """Each group's prior given that the others stay at ``current[group, coordinate]``."""
        precision, gradient = self._around(raws, current)
        return Neighbours(current, gradient, precision.diagonal)

    def sweep(
        self, raws: Sequence[Array], values: Array, weights: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, float]:
        """Each group's chosen candidate and share accepted, and the prior's log density.

        ``values`` and ``weights`` have a row of candidates for each group, the current one first.
        """
        groups = np.arange(len(values))
        precision, gradient = self._around(raws, values[:, 0])
        order = groups[:: rng.choice([-1, 1])].copy()
        exponentials = rng.standard_exponential(weights.shape)
        chosen, accepted, rise = _turns(values, weights, exponentials, order, gradient, *precision)
        ends = np.array([values[:, 0].ravel(), values[groups, chosen].ravel()])
        before, after = self._true.at_each(ends)[0][:, 0]
        if after - before - rise > -rng.standard_exponential():
            return chosen, accepted, after
        return 0 * chosen, 0 * accepted, before


def _common_sources(blueprint: Blueprint, graphs: Sequence[Var]) -> list[Var]:
    """The largest real expressions in the graphs that depend on common variables alone."""
    env = blueprint.joint.env
    pooled = {var.value for var in blueprint.pooled}
    found, seen, stack = [], set(), list(graphs)
    while stack:
        var = stack.pop()
        if var in seen or env.is_data(var):
            continue
        seen.add(var)
        real = isinstance(var.type, pt.TensorType) and var.dtype.startswith("float")
        if pooled.isdisjoint(env.reads(var)) and (real or var.owner is None):
            found.append(var)
        elif var.owner:
            stack += var.owner.inputs
    return found


@numba.njit(cache=True)
def _turns(
    values: Array,
    weights: Array,
    exponentials: Array,
    order: Array,
    gradient: Array,
    starts: Array,
    rows: Array,
    blocks: Array,
    background: Array,
    diagonal: Array,
) -> tuple[Array, Array, float]:
    """A round of turns for each candidate. Also returns the rise of the quadratic."""
    groups, count, size = values.shape
    chosen = np.zeros(groups, np.int64)
    accepted = np.zeros(groups)
    total = 0.0
    change, everywhere = np.empty(size), np.zeros(size)
    for k in range(1, count):
        for g in order:
            for a in range(size):
                change[a] = values[g, k, a] - values[g, chosen[g], a]
            rise = 0.0
            for a in range(size):
                rise += (gradient[g, a] - everywhere[a]) * change[a]
                for b in range(size):
                    rise -= 0.5 * change[a] * diagonal[g, a, b] * change[b]
            if not weights[g, k] + rise + exponentials[g, k] > weights[g, chosen[g]]:
                continue
            chosen[g], total = k, total + rise
            accepted[g] += 1 / (count - 1)
            for a in range(size):
                for b in range(size):
                    everywhere[a] += background[a, b] * change[b]
                    for n in range(starts[g], starts[g + 1]):
                        gradient[rows[n], a] -= blocks[n, a, b] * change[b]
    return chosen, accepted, total
