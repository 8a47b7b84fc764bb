"""The design matrices of residuals, read off their graphs by moving one input at a time."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, combinations
from math import prod

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.linearity import linear_sources
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.rewrite.joint import Environment
from pymc_twostage.rewrite.linear_form import LinearForm

MOST_EFFECTS = 24  # of one variable in one group
NOBODY = -1


class AffineResidual:
    """A flat residual as an affine function, with constant coefficients, of its leaves.

    The leaves are the last expressions in which it is linear. Those that are not ``effects`` are
    the ``coefficients``: fixed effects, population means, or any function of common variables.
    """

    def __init__(self, residual: Var, effects: Collection[Var], env: Environment) -> None:
        self.size = prod(env.shape(residual))
        leaves = linear_sources(residual, env.is_data)
        self.form = LinearForm(env, [residual], leaves)
        self.coefficients = [leaf for leaf in leaves if leaf not in effects]
        self.columns = sum(prod(env.shape(leaf)) for leaf in self.coefficients)

    def fixed_design(self) -> tuple[Array, Var]:
        """``X`` as ``[element, column]`` and ``v``, whose product is the residual without effects.

        The first column is the residual of a least squares fit, and ``v`` is 1 and then the
        coefficients' distance from that fit. Sums of squares then lose no digits to a large mean.
        """
        design = np.empty((self.size, 1 + self.columns), order="F")
        design[:, 0] = self.form.offset()
        for n, column in enumerate(chain(*map(self.form.columns, self.coefficients)), start=1):
            design[:, n] = column
        gram = design.T @ design
        norms = np.sqrt(np.diag(gram)[1:]) + 1e-150
        scaled = gram[1:, 1:] / np.outer(norms, norms)
        fit = -np.linalg.lstsq(scaled, gram[1:, 0] / norms, rcond=1e-12)[0] / norms
        design[:, 0] += design[:, 1:] @ fit
        vector = pt.concatenate([np.ones(1), *(leaf.ravel() for leaf in self.coefficients)])
        return design, vector - np.append(0.0, fit)


@dataclass(frozen=True, eq=False)
class GroupDesign:
    """How one variable enters the residuals of all terms, which lie end to end."""

    positions: Array  # [group, effect], into the flat variable
    owner: Array  # [element]: the one group that the element depends on, or NOBODY
    columns: Array  # [element, effect]


def group_design(
    response: Callable[[Array], Array], shape: Sequence[int], vectors: Array
) -> GroupDesign | None:
    """The finest cut of a variable into groups such that no residual vector reads two.

    ``response`` maps a direction of this ``shape`` to the change in all residuals, and ``vectors``
    numbers the vector that each of those is an element of. None if there is no such cut.
    """
    trial = np.random.default_rng(0).normal(size=prod(shape))
    expected = response(trial.reshape(shape))

    def by_effect(positions: Array, values: Array | float) -> Array:
        directions = np.zeros((positions.shape[1], positions.size))
        np.put_along_axis(directions, positions.T, values, axis=1)
        return np.stack([response(d.reshape(shape)) for d in directions], axis=1)

    for positions in _cuts(shape):
        groups = len(positions)
        columns = by_effect(positions, 1.0)
        largest = abs(columns).max(axis=0)
        columns[abs(columns) <= 1e-13 * largest] = 0
        # Moving each group by its own number shows which of them an element reads.
        numbered = by_effect(positions, np.arange(groups, dtype=float))
        squares = (columns**2).sum(axis=1)
        number = (numbered * columns).sum(axis=1) / np.where(squares > 0, squares, 1)
        owner = np.where(squares > 0, np.rint(number).clip(0, groups - 1), NOBODY).astype(int)
        found = (columns * trial[positions[owner]]).sum(axis=1)
        by_vector = agreed(vectors, owner, vectors[-1] + 1)
        if by_vector is not None and abs(found - expected).max() <= 1e-9 * largest.max():
            return GroupDesign(positions, by_vector[vectors], columns)
    return None


def _cuts(shape: Sequence[int]) -> Iterator[Array]:
    """Each way to let some axes number the groups, as ``positions``. Most groups come first."""
    axes = range(len(shape))
    choices = [chosen for n in range(len(shape)) for chosen in combinations(axes, n + 1)]
    for chosen in sorted(choices, key=lambda chosen: -prod(shape[d] for d in chosen)):
        groups = prod(shape[d] for d in chosen)
        if prod(shape) <= groups * MOST_EFFECTS:
            positions = np.arange(prod(shape)).reshape(shape)
            yield np.moveaxis(positions, chosen, range(len(chosen))).reshape(groups, -1)


def agreed(keys: Array, values: Array, size: int) -> Array | None:
    """The one value of each key below ``size``, or None if a key has two. NOBODY does not count."""
    known = (keys != NOBODY) & (values != NOBODY)
    table = np.full(size, NOBODY)
    table[keys[known]] = values[known]
    return table if (table[keys[known]] == values[known]).all() else None
