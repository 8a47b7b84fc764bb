"""The root ``L`` that turns a standard variable ``z`` into effects, read off the graph.

A root only chooses coordinates. One that is missed or misread costs speed, and never accuracy.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor.extra_ops import CumOp

from pymc_twostage.graphs.evaluate import evaluate
from pymc_twostage.graphs.linearity import MOVES, is_matmul
from pymc_twostage.graphs.walk import Array, Var, made_by, with_inputs
from pymc_twostage.methods.nuts.restating import Prior
from pymc_twostage.rewrite.joint import Joint, Variable


@dataclass(frozen=True)
class Root:
    """A sparse matrix over the elements of a variable, whose entries are products of graphs.

    Entry ``n`` lies at ``rows[n], columns[n]``. Each of ``multipliers`` is a graph, with the
    element of it that each entry takes. ``levels[level, value]`` has the elements that a matrix
    ties together, if there is one.
    """

    rows: Array
    columns: Array
    multipliers: tuple[tuple[Var, Array], ...] = ()
    levels: Array | None = None

    @classmethod
    def identity(cls, size: int) -> "Root":
        return cls(np.arange(size), np.arange(size))

    def scaled(self, scale: Var, elements: Array) -> "Root":
        """With each row ``i`` times the element ``elements[i]`` of ``scale``."""
        return replace(self, multipliers=(*self.multipliers, (scale, elements[self.rows])))

    def mixed(self, matrix: Var, levels: Array) -> "Root":
        """A diagonal root, with the values of each of its ``levels`` then mixed by a matrix."""
        count, size = levels.shape
        rows = np.repeat(levels, size, axis=1).ravel()
        columns = np.tile(levels, size).ravel()
        earlier = [(graph, elements[columns]) for graph, elements in self.multipliers]
        own = matrix, np.tile(np.arange(size * size), count)
        return Root(rows, columns, (*earlier, own), levels)

    def distinct(self, values: Sequence[Array]) -> tuple[Var, Array]:
        """A vector of the entries that differ, and for each entry its place there, or -1 for a 0.

        ``values`` are the multipliers' at a random point, where only equal entries agree.
        """
        taken = [elements for _, elements in self.multipliers]
        entries = prod(np.ravel(value)[own] for value, own in zip(values, taken, strict=True))
        found, first, places = np.unique(entries, return_index=True, return_inverse=True)
        graph = pt.mul(1.0, *(graph.ravel()[own[first]] for graph, own in self.multipliers))
        return graph, np.where(found[places] == 0, -1, places)


class RootReader:
    """Follows variables through the terms of a ``joint``, up to where they are added to others.

    ``point`` is a random one.
    """

    def __init__(self, joint: Joint, point: dict[Var, Array]) -> None:
        self.env, self.point = joint.env, point
        self.readers: dict[Var, list[Apply]] = defaultdict(list)
        for node in toposort([root for term in joint.terms.values() for root in term.roots]):
            for var in dict.fromkeys(node.inputs):
                self.readers[var].append(node)

    def root_of(self, var: Variable, prior: Prior) -> Root | None:
        """That of a centred variable's prior, or else whatever multiplies a standard variable."""
        env = self.env
        elements = np.arange(prod(env.shape(var.raw))).reshape(env.shape(var.raw))
        plain = Root.identity(elements.size)
        if not env.is_data(prior.scale):
            if prior.is_matrix:
                return plain.mixed(prior.scale, elements.reshape(-1, elements.shape[-1]))
            taken = self._taken(prior.scale, elements, elements.size)
            return None if taken is None else plain.scaled(prior.scale, taken)
        is_standard = env.is_data(prior.location) and not env.value(prior.location).any()
        if prior.is_matrix or not is_standard or var.scale == "log":
            return None
        root = self._multiplier_of(var.value)
        if root and var.transform:  # a zero sum has fewer raw values, which share one scale
            shared = [(graph, np.full(elements.size, own[0])) for graph, own in root.multipliers]
            return None if root.levels is not None else replace(plain, multipliers=tuple(shared))
        return root

    def _multiplier_of(self, z: Var) -> Root | None:
        """What multiplies ``z``. Slices of it may each have a scale of their own."""
        size = prod(self.env.shape(z))
        elements = np.arange(size).reshape(self.env.shape(z))
        whole, free = Root.identity(size), np.ones(size, bool)
        for root, reached in self._ends(z, elements, whole):
            if root.levels is not None:
                return root
            own = np.isin(np.arange(size), reached) & free
            for scale, taken in root.multipliers if own.any() else ():
                padded = pt.concatenate([np.ones(1), scale.ravel()])
                whole = whole.scaled(padded, np.where(own, taken + 1, 0))
            free &= ~own
        return whole if whole.multipliers else None

    def _ends(self, var: Var, elements: Array, root: Root) -> Iterator[tuple[Root, Array]]:
        """The root at the end of each path from ``var``, with the elements that came that way."""
        for node in self.readers[var]:
            if step := self._through(node, var, elements, root):
                yield from self._ends(node.outputs[0], *step)
        if root.multipliers:
            yield root, elements

    def _through(
        self, node: Apply, var: Var, elements: Array, root: Root
    ) -> tuple[Array, Root] | None:
        """The elements that a node's output holds and their root, if it only moves or scales."""
        out, others = node.outputs[0], [other for other in node.inputs if other is not var]
        if len(others) != len(node.inputs) - 1:
            return None
        moving = [other for other in others if not self.env.is_data(other)]
        if made_by(out, (*MOVES, ps.Neg)) and var is node.inputs[0] and not moving:
            inputs = [pt.constant(elements.astype(float)), *map(self.env.constant, others)]
            [moved] = evaluate(with_inputs(node, inputs).outputs, {})
            return abs(moved).astype(int), root
        if made_by(out, ps.Mul) or (made_by(out, ps.TrueDiv) and var is node.inputs[0]):
            elements = np.broadcast_to(elements, self.env.shape(out))
            for scale in moving:
                scale = scale if made_by(out, ps.Mul) else 1 / scale
                taken = self._taken(scale, elements, root.rows.max() + 1)
                if taken is None:
                    return None
                root = root.scaled(scale, taken)
            return elements, root
        if is_matmul(out) and moving and root.levels is None and others[0].ndim == 2:
            is_left = var is node.inputs[0]
            levels = elements if is_left or var.ndim == 1 else elements.swapaxes(-1, -2)
            size, is_whole = (
                levels.shape[-1],
                len(np.unique(levels)) == levels.size == len(root.rows),
            )
            if is_whole and self.env.shape(others[0]) == (size, size):
                matrix = others[0].T if is_left else others[0]
                return elements, root.mixed(matrix, levels.reshape(-1, size))
        if (is_matmul(out) or made_by(out, CumOp)) and not moving and root.levels is None:
            return np.resize(np.unique(elements), self.env.shape(out)), root  # for a scalar scale
        return None

    def _taken(self, scale: Var, elements: Array, size: int) -> Array | None:
        """The element of ``scale`` that multiplies each one, unless one meets several values."""
        [values] = self.env.at([scale], self.point)
        met = np.broadcast_to(np.arange(values.size).reshape(values.shape), elements.shape)
        taken = np.zeros(size, int)
        taken[elements] = met
        return taken if np.array_equal(values.flat[taken[elements]], values.flat[met]) else None
