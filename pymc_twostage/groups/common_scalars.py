"""The common scalars whose posterior means ``influence`` follows."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from math import prod

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.stable import rewriting
from pymc_twostage.graphs.walk import Array, Var, inputs_of
from pymc_twostage.groups.links import Links, side_by_side
from pymc_twostage.groups.posterior import Posterior, flat_draws
from pymc_twostage.groups.regression import standardised
from pymc_twostage.rewrite.blueprint import Blueprint

MOST_DERIVED = 100  # scalars in a Deterministic, unless its sources have as many


@dataclass(frozen=True)
class Columns:
    """Standardised draws ``values[draw, column]``, with the names that ``az.summary`` gives.

    An intercept beside effects that sum to zero is the mean of the groups' values. So it moves
    when a group's value is drawn from its prior again. For such a column, ``redrawn`` has that
    move's expectation, ``[draw, group]``.
    """

    names: list[str]
    values: Array
    redrawn: dict[int, Array] = field(default_factory=dict)

    def means(self, groups: Array, weights: Array) -> Array:
        """The means ``[group, column]`` under each group's ``weights[group, draw]``."""
        means = weights @ self.values
        for column, moves in self.redrawn.items():
            means[:, column] += np.einsum("gs,sg->g", weights, moves[:, groups])
        return means


def common_columns(blueprint: Blueprint, posterior: Posterior, links: Links | None) -> Columns:
    """Every stored scalar that belongs to no group, except Deterministics of the rows."""
    names: list[str] = []
    values, redrawn = [np.empty((posterior.count, 0))], {}
    solved = _solved_intercepts(blueprint, links)
    for name in map(str, posterior.stored.data_vars):
        if name not in solved and not _is_common(blueprint, name):
            continue
        variable = posterior.stored[name]
        draws = flat_draws(variable).reshape(posterior.count, -1)
        if links and name in solved:
            for element, moves in _moves(blueprint, posterior, links, name):
                redrawn[len(names) + element] = moves / draws[:, element].std()
        labels = product(*(map(str, variable[dim].values) for dim in variable.dims[2:]))
        names += [f"{name}[{', '.join(label)}]" if label else name for label in labels]
        values.append(standardised(draws))
    return Columns(names, np.hstack(values), redrawn)


def _is_common(blueprint: Blueprint, name: str) -> bool:
    env, graph = blueprint.joint.env, blueprint.joint.outputs[name]
    sources = sum(prod(env.shape(var)) for var in env.reads(graph))
    small = prod(env.shape(graph)) <= max(MOST_DERIVED, sources)
    return bool(sources) and small and not _reads_groups(blueprint, graph)


def _reads_groups(blueprint: Blueprint, graph: Var) -> bool:
    """Whether a per-group variable reaches the graph, maybe through simulated ones."""
    predicted = blueprint.predicted
    draws = [predicted.terms[var.name].draw for var in predicted.read_by(graph)]
    return blueprint.is_pooled(graph) or any(_reads_groups(blueprint, draw) for draw in draws)


def _solved_intercepts(blueprint: Blueprint, links: Links | None) -> list[str]:
    """The user's common variables that the rewrite computes from the linked values."""
    population, joint = blueprint.population, blueprint.joint
    if links is None:
        return []
    separable = inputs_of(population.logp)
    pairs = zip(population.variables, population.inputs, strict=True)
    if any(var.name in links.names and leaf in separable for var, leaf in pairs):
        return []  # the links are not their whole prior
    return [
        name
        for name in blueprint.snapshot.free
        if any(var.name in links.names for var in joint.read_by(joint.outputs[name]))
        and max(joint.env.shape(joint.outputs[name]), default=1) < len(blueprint.labels) - 1
    ]


def _moves(
    blueprint: Blueprint, posterior: Posterior, links: Links, name: str
) -> Iterator[tuple[int, Array]]:
    """For each element of a variable that is linear in the linked values: its expected move."""
    joint = blueprint.joint
    variables = [joint.variables[linked] for linked in links.names]
    values, flat = [var.value for var in variables], joint.outputs[name].ravel()
    for element in range(prod(joint.env.shape(flat))):
        with rewriting():
            grads = pt.grad(flat[element], values, disconnected_inputs="ignore")
        graph = side_by_side(blueprint, variables, grads)
        if joint.env.value(graph).any():
            [slopes] = posterior.function(joint.env, [graph])(np.arange(posterior.count))
            yield element, (slopes * links.to_prior_mean()).sum(axis=-1)
