"""A prior that links the groups, as each group sees it when the others are held at a draw.

It is Gaussian, so the gradient at the draw and the diagonal blocks of the precision describe it.
Each block takes gradients of its own. But the blocks depend on a few hyperparameters only, so
those of a few groups predict all the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
import pytensor.tensor as pt
import scipy.linalg

from pymc_twostage.errors import SplitError, listing
from pymc_twostage.graphs.stable import rewriting
from pymc_twostage.graphs.walk import Array, Var, substitute
from pymc_twostage.groups.batched import Batched, chunks
from pymc_twostage.groups.posterior import CELLS, Posterior
from pymc_twostage.groups.quadrature import quadratic
from pymc_twostage.numerics.matrices import inverse, symmetric, times
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Variable

BASIS_DRAWS = 32  # at which every group's block is computed
CHECKED_GROUPS = 6
TOLERANCE = 0.02  # nats, against the linked density itself, one conditional sd from a draw


@dataclass(frozen=True)
class Links:
    """Each group's log prior given the others, up to a constant, as a quadratic.

    The ``k`` values of a group are those of the variables in ``names``, one after the other.
    """

    names: list[str]
    values: Array  # [draw, group, k], as they were sampled
    grad: Array  # [draw, group, k], at those values
    precision: Array  # [draw, group, k, k]

    def given(self, draws: Array, groups: Array) -> Callable[[Array], Array]:
        """The function from values ``[draw, group, k]`` to log densities ``[draw, group]``."""
        pairs = np.ix_(draws, groups)
        centre, precision = self._centre[groups], self.precision[pairs]
        grad = self.grad[pairs] + times(precision, self.values[pairs] - centre)
        return lambda values: quadratic(grad, precision, values - centre)

    @cached_property
    def _centre(self) -> Array:
        """Where the log density is zero at every draw, so that it follows no group's own noise."""
        return self.values.mean(axis=0)

    def to_prior_mean(self) -> Array:
        """The step ``[draw, group, k]`` from each group's values to their mean given the others."""
        return times(inverse(self.precision), self.grad)


def side_by_side(blueprint: Blueprint, variables: list[Variable], graphs: list[Var]) -> Var:
    """Graphs in the shapes of per-group variables, as one matrix ``[group, k]``."""
    dims = [blueprint.layout(var).dim for var in variables]
    columns = [pt.moveaxis(graph, dim, 0) for graph, dim in zip(graphs, dims, strict=True)]
    return pt.concatenate([x.reshape((len(blueprint.labels), -1)) for x in columns], axis=1)


class _LinkedDensity:
    """The parts of the prior that link the groups, over ``values[draw, group, k]``."""

    def __init__(self, blueprint: Blueprint, posterior: Posterior) -> None:
        joint, parts = blueprint.joint, list(blueprint.population.linked)
        read = joint.read_by(*parts)
        variables = [var for var in read if var in blueprint.pooled]
        commons = [var.value for var in read if var not in variables]
        self.names, self.groups = [var.name for var in variables], len(blueprint.labels)
        if any(var.transform or not blueprint.layout(var).axis.is_groups for var in variables):
            raise self.refusal()
        matrix = pt.tensor(dtype="float64", shape=(self.groups, None))
        pieces, start = {}, 0
        for var in variables:
            dim, shape = blueprint.layout(var).dim, list(joint.env.shape(var.value))
            del shape[dim]
            piece = matrix[:, start : start + prod(shape)].reshape((self.groups, *shape))
            pieces[var.value] = pt.moveaxis(piece, 0, dim).astype(var.value.dtype)
            start += prod(shape)
        [logp] = substitute(joint.env.folded([pt.add(0.0, *(p.sum() for p in parts))]), pieces)
        with rewriting():
            self.program = Batched([], commons, [matrix], [logp, pt.grad(logp, matrix)])
        values = side_by_side(blueprint, variables, [var.value for var in variables])
        self.inputs = posterior.function(joint.env, [values, *commons])

    def refusal(self) -> SplitError:
        return SplitError(
            f"The prior that links the groups of {listing(self.names)} is not Gaussian, so a group "
            "cannot be predicted from the others. Fit the model again without the group's rows."
        )

    def at(self, draws: Array) -> tuple[Array, Callable[[Array], list[Array]]]:
        """The values at some draws, and the function from any values to logp and gradient."""
        values, *commons = self.inputs(draws)
        return values, self.program.at_once([], commons, len(draws))

    def chunks(self, draws: Array) -> list[Array]:
        """Runs of draws that leave room for a dense covariance, if the groups are few."""
        return chunks(draws, 5 * CELLS / self.groups / min(self.groups, 500))

    def blocks(self, draws: Array, groups: Array, steps: Array) -> Array:
        """The precision ``[draw, group, k, k]`` of some groups, by ``steps`` in each value."""
        found = []
        for some in self.chunks(draws):
            values, function = self.at(some)
            _, grad = function(values)
            blocks = np.empty((len(some), len(groups), len(steps), len(steps)))
            for n, column in np.ndindex(len(groups), len(steps)):
                moved = values.copy()
                moved[:, groups[n], column] += steps[column]
                change = grad[:, groups[n]] - function(moved)[1][:, groups[n]]
                blocks[:, n, column] = change / steps[column]
            found.append(symmetric(blocks))
        return np.concatenate(found)


def links_of(blueprint: Blueprint, posterior: Posterior) -> Links | None:
    """The conditional priors at every draw, checked against the linked density; None if none."""
    if not blueprint.population.linked:
        return None
    density, draws = _LinkedDensity(blueprint, posterior), np.arange(posterior.count)
    pairs = (
        (values, function(values)[1]) for values, function in map(density.at, density.chunks(draws))
    )
    values, grad = map(np.concatenate, zip(*pairs, strict=True))
    steps = values.std(axis=0).mean(axis=0)
    precision = _predicted_blocks(density, posterior.evenly_spaced(BASIS_DRAWS), draws, steps)
    if not _agrees(density, grad, precision):
        precision = density.blocks(draws, np.arange(density.groups), steps)
        if not _agrees(density, grad, precision):
            raise density.refusal()
    return Links(density.names, values, grad, precision)


def _predicted_blocks(density: _LinkedDensity, basis: Array, draws: Array, steps: Array) -> Array:
    """Every group's block at every draw, from a few groups' by an interpolative decomposition."""
    known = density.blocks(basis, np.arange(density.groups), steps)
    scale = abs(known).max(axis=(1, 2, 3), keepdims=True)
    table = (known / scale).reshape(len(basis), -1)
    triangle, pivots = scipy.linalg.qr(table, mode="r", pivoting=True)
    sizes = abs(np.diag(triangle))
    pivots = pivots[: np.count_nonzero(sizes > 1e-7 * sizes[0])]
    weights = np.linalg.lstsq(table[:, pivots], table)[0]
    owners, entries = np.divmod(pivots, len(steps) ** 2)
    groups, places = np.unique(owners, return_inverse=True)
    measured = density.blocks(draws, groups, steps).reshape(len(draws), len(groups), -1)
    return (measured[:, places, entries] @ weights).reshape(len(draws), *known.shape[1:])


@np.errstate(all="ignore")
def _agrees(density: _LinkedDensity, grad: Array, precision: Array) -> bool:
    """Whether the quadratics give the density's change when one group moves, at every draw."""
    rng, errors = np.random.default_rng(0), []
    for draws in density.chunks(np.arange(len(grad))):
        values, function = density.at(draws)
        before, rows = function(values)[0], np.arange(len(draws))
        for groups in rng.integers(density.groups, size=(CHECKED_GROUPS, len(draws))):
            block = precision[draws, groups]
            diagonal = np.diagonal(block, axis1=1, axis2=2)
            step = rng.choice([-1, 1], diagonal.shape) / np.sqrt(
                np.where(diagonal > 0, diagonal, 1)
            )
            moved = values.copy()
            moved[rows, groups] += step
            errors.append(function(moved)[0] - before - quadratic(grad[draws, groups], block, step))
    return bool(np.sqrt(np.mean(np.concatenate(errors) ** 2)) < TOLERANCE)
