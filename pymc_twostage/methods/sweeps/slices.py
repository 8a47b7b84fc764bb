"""Prove that each element of a density sees at most one level of an array."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.rewrite.joint import Environment
from pymc_twostage.rewrite.proof.tracing import Layout, Tracer
from pymc_twostage.rewrite.refusals import Mixed

NOBODY = -1  # the owner of an element that sees no level
SEVERAL = -2


@dataclass(frozen=True, eq=False)
class Slices:
    """An array cut into levels, along each axis on which its ``tracers`` found no mixing.

    If no axis can be cut, the whole array is one level, and ``objection`` says why.
    """

    env: Environment
    array: Var
    tracers: dict[int, Tracer]
    objection: Mixed | None

    @classmethod
    def of(cls, env: Environment, array: Var, parts: Sequence[Var]) -> "Slices":
        """Try each axis of ``array``, an input of the ``parts`` of a log density."""
        shape = env.shape(array)
        tracers, objection = {}, None
        for dim in sorted(range(len(shape)), key=shape.__getitem__):
            if shape[dim] < 2:
                continue
            tracer = Tracer(env, shape[dim], placeholders=False)
            tracer.seed({array: Layout(dim, tracer.root)})
            try:
                for part in parts:
                    tracer.layout(part)
                tracers[dim] = tracer
            except Mixed as error:
                objection = error.with_traceback(None)  # whose frames would keep the model alive
        return cls(env, array, dict(sorted(tracers.items())), objection)

    @property
    def count(self) -> int:
        """The number of levels."""
        return prod(tracer.root.groups for tracer in self.tracers.values())

    @property
    def elements(self) -> Array:
        """The flat positions in the array of each level's values, as ``[level, value]``."""
        shape = self.env.shape(self.array)
        positions = np.arange(prod(shape)).reshape(shape)
        in_front = np.moveaxis(positions, list(self.tracers), range(len(self.tracers)))
        return in_front.reshape(self.count, -1)

    def owners(self, graphs: Sequence[Var]) -> Array:
        """The level that each element sees, for the graphs flattened and laid end to end."""
        return np.concatenate([np.zeros(0, int), *map(self._owners, graphs)])

    def _owners(self, graph: Var) -> Array:
        shape = self.env.shape(graph)
        if self.array not in self.env.reads(graph):
            return np.full(prod(shape), NOBODY)
        level, seen = np.zeros(shape, int), np.ones(shape, bool)
        for tracer in self.tracers.values():
            at = tracer.layout(graph)
            if at is None:  # only a parameter check reads the array
                return np.full(prod(shape), NOBODY)
            owner = at.axis.owner.reshape([-1 if d == at.dim else 1 for d in range(len(shape))])
            level = level * tracer.root.groups + owner
            seen &= owner >= 0
        return np.where(seen, level, NOBODY).ravel()


def parents(inner: Array, outer: Array, count: int) -> Array:
    """For each of ``count`` inner levels, the one outer level that its elements see.

    ``inner`` and ``outer`` are two lists of owners for the same elements. An inner level gets
    ``NOBODY`` if it meets no outer level, and ``SEVERAL`` if it meets more than one.
    """
    both = (inner >= 0) & (outer >= 0)
    inner, outer = inner[both], outer[both]
    found = np.full(count, NOBODY)
    found[inner] = outer
    found[inner[found[inner] != outer]] = SEVERAL
    return found


def through(inner: Array, parent: Array) -> Array:
    """The outer owner of each element, given its inner owner and each inner level's parent."""
    return np.where(inner >= 0, np.maximum(parent, NOBODY)[inner], NOBODY)
