"""Sort a model's variables into factors and common variables, and lay them out in a vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.sweeps.effects import location_scale
from pymc_twostage.methods.sweeps.slices import NOBODY, Slices
from pymc_twostage.rewrite.joint import Joint, Variable
from pymc_twostage.rewrite.refusals import Mixed
from pymc_twostage.thresholds import FEW_VALUES

WIDEST = 24  # values of one variable in one level


@dataclass(frozen=True, eq=False)
class Factor:
    """Variables with the same levels. Given all else, these levels are independent.

    Their values lie in the vector ``x`` at ``place``, as a matrix ``[value, level]``.
    """

    members: dict[Variable, Slices]
    start: int

    @cached_property
    def count(self) -> int:
        """The number of levels."""
        return next(iter(self.members.values())).count

    @cached_property
    def columns(self) -> dict[Variable, slice]:
        """Where each variable lies among a level's values."""
        found, at = {}, 0
        for var, slices in self.members.items():
            found[var] = slice(at, at + slices.elements.shape[1])
            at = found[var].stop
        return found

    @cached_property
    def width(self) -> int:
        """The number of values in each level."""
        return max(place.stop for place in self.columns.values())

    @cached_property
    def place(self) -> slice:
        return slice(self.start, self.start + self.count * self.width)

    @property
    def is_small(self) -> bool:
        return self.count * self.width <= FEW_VALUES

    def of(self, x: Array) -> Array:
        """A view of the factor's part of ``x``, as ``[value, level]``."""
        return x[self.place].reshape(self.width, self.count)

    def owners(self, graphs: Sequence[Var]) -> Array:
        """The level that each element sees, for the graphs flattened and laid end to end."""
        return np.max([slices.owners(graphs) for slices in self.members.values()], axis=0)


@dataclass(frozen=True, eq=False)
class Arrangement:
    """A vector ``x`` of the common variables, and then the factors from the largest down."""

    factors: list[Factor]
    commons: dict[Variable, Mixed | None]  # each with the reason why it is no factor, if any
    positions: dict[Var, Array]  # of each variable's elements in x, in the variable's shape

    @property
    def size(self) -> int:
        return sum(place.size for place in self.positions.values())

    @property
    def common_size(self) -> int:
        return sum(self.positions[var.value].size for var in self.commons)

    def places(self, variables: Sequence[Var]) -> Array:
        """The positions of the variables, flattened and laid end to end."""
        return np.concatenate([np.zeros(0, int), *(self.positions[v].ravel() for v in variables)])

    def unpack(self, x: Array) -> dict[Var, Array]:
        """Each variable's value, from ``x[..., n]``."""
        return {var: x[..., place] for var, place in self.positions.items()}

    def pack(self, point: dict[Var, Array]) -> Array:
        x = np.empty(self.size)
        for var, place in self.positions.items():
            x[place] = point[var]
        return x


def arranged(joint: Joint) -> Arrangement:
    """Find the factors of a model that has been restated `as_effects`."""
    env = joint.env
    parts = [part for term in joint.terms.values() for part in term.parts]
    rows = [part for term in joint.terms.values() if term.kind != "prior" for part in term.parts]
    priors = [location_scale(joint, var) for var in joint.variables.values() if var.value.ndim]
    scales = env.reads(*(prior.spread for prior in priors if prior))
    commons: dict[Variable, Mixed | None] = {}
    groups: list[dict[Variable, Slices]] = []
    for var in joint.variables.values():
        slices = Slices.of(env, var.value, parts)
        size = prod(env.shape(var.value))
        is_pooled = var.name in joint.terms and joint.parents(var.name) and var.value not in scales
        if slices.count == 1 or size > WIDEST * slices.count:
            commons[var] = slices.objection
        elif size <= FEW_VALUES and not is_pooled:
            commons[var] = None
        elif group := next((g for g in groups if _same_levels(g, slices, rows, parts)), None):
            group[var] = slices
        else:
            groups.append({var: slices})

    positions, at = {}, 0
    for var in commons:
        shape = env.shape(var.value)
        positions[var.value] = at + np.arange(prod(shape)).reshape(shape)
        at += prod(shape)
    factors = []
    for group in sorted(groups, key=lambda group: -next(iter(group.values())).count):
        factor = Factor(group, at)
        block = factor.of(np.arange(factor.place.stop))
        for var, slices in group.items():
            place = np.empty(slices.elements.size, int)
            place[slices.elements] = block[factor.columns[var]].T
            positions[var.value] = place.reshape(env.shape(var.value))
        factors.append(factor)
        at = factor.place.stop
    return Arrangement(factors, commons, positions)


def _same_levels(
    group: dict[Variable, Slices], slices: Slices, rows: Sequence[Var], parts: Sequence[Var]
) -> bool:
    """Whether the variable meets the group in some row, and only ever in the same level."""
    factor = Factor(group, 0)
    if factor.count != slices.count:
        return False
    if not ((factor.owners(rows) != NOBODY) & (slices.owners(rows) != NOBODY)).any():
        return False
    theirs, own = factor.owners(parts), slices.owners(parts)
    return bool(((theirs == own) | (theirs == NOBODY) | (own == NOBODY)).all())
