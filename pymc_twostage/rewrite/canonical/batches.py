"""One array for the like expressions of all the iterations of a loop."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.rewrite.canonical.rearranging import gathered, numbered, shuffled

Shape = tuple[int, ...]


class Unlike(Exception):
    """The iterations of a loop have no common graph. The message says how they differ."""


@dataclass(frozen=True, eq=False)
class Batch:
    """An expression of a Python loop, whose ``graph`` holds all iterations in one of three ways.

    ========  ==============================================================================
    common    it is the array of every iteration
    stacked   its first axis runs over the iterations
    ragged    the arrays differ in length along one axis, and its first axis joins those ends
    ========  ==============================================================================
    """

    graph: Var
    shapes: Sequence[Shape]
    common: bool = False

    @property
    def ragged(self) -> int | None:
        """The axis along which the iterations differ in length."""
        return ragged_axis(self.shapes)

    @property
    def ndim(self) -> int:
        """The number of axes of one iteration's array."""
        return len(self.shapes[0])

    @property
    def shape(self) -> Shape:
        """The shape of the graph that holds all the iterations."""
        first, dim = self.shapes[0], self.ragged
        if dim is None:
            return first if self.common else (len(self.shapes), *first)
        return (sum(shape[dim] for shape in self.shapes), *first[:dim], *first[dim + 1 :])

    @property
    def owners(self) -> Array:
        """The iteration that each position along the first axis belongs to."""
        dim = self.ragged
        lengths = [1 if dim is None else shape[dim] for shape in self.shapes]
        return np.repeat(np.arange(len(lengths)), lengths)

    def numbers(self) -> list[Array]:
        """For each iteration, the numbers of its elements in the graph."""
        whole, dim = numbered(self.shape), self.ragged
        if dim is None:
            return [whole] * len(self.shapes) if self.common else list(whole)
        ends = np.cumsum([shape[dim] for shape in self.shapes])
        return [np.moveaxis(part, 0, dim) for part in np.split(whole, ends[:-1])]

    def taking(self, numbers: Sequence[Array]) -> "Batch":
        """The batch in which each iteration has the elements with these numbers."""
        shapes = [np.shape(array) for array in numbers]
        common = all_equal(numbers)
        wanted = np.asarray(numbers[0]) if common else packed(numbers)
        return Batch(gathered(self.graph, self.shape, wanted), shapes, common)

    def stacked(self) -> Var:
        """The graph with a first axis for the iterations, even if they are all the same."""
        return (
            pt.broadcast_to(self.graph, (len(self.shapes), *self.shape))
            if self.common
            else self.graph
        )

    def shuffled(self, order: Sequence[int | str]) -> "Batch":
        """The batch in which each iteration's array has had ``dimshuffle(order)``."""
        shapes = [tuple(1 if d == "x" else shape[int(d)] for d in order) for shape in self.shapes]
        if self.common:
            return Batch(shuffled(self.graph, order), shapes, True)
        axes = [d for d in range(self.ndim) if d != self.ragged]
        rest = ["x" if d == "x" else axes.index(int(d)) + 1 for d in order if d != self.ragged]
        return Batch(shuffled(self.graph, [0, *rest]), shapes)

    def beside(self, other: "Batch", dim: int | None) -> Var:
        """The graph, to broadcast with ``other``. Its axis ``dim`` meets the ragged one."""
        if self.ragged is not None:
            if self.ragged != dim or not np.array_equal(self.owners, other.owners):
                raise Unlike("their lengths differ along more than one axis")
            return self.graph
        kept = [d for d in range(self.ndim) if d != dim]
        if self.common:
            return shuffled(self.graph, ["x", *kept])
        graph = shuffled(self.graph, [0, *(d + 1 for d in kept)])
        return graph if other.ragged is None else graph[other.owners]


def ragged_axis(shapes: Sequence[Shape]) -> int | None:
    """The one axis along which the shapes differ, or None if they are all equal."""
    distinct = set(shapes)
    dims = [d for d, lengths in enumerate(zip(*distinct, strict=True)) if len(set(lengths)) > 1]
    if len(dims) > 1:
        raise Unlike("their lengths differ along more than one axis")
    return dims[0] if dims else None


def packed(arrays: Sequence[Array]) -> Array:
    """Arrays laid out as the graph of a stacked or ragged batch."""
    dim = ragged_axis([np.shape(array) for array in arrays])
    if dim is None:
        return np.stack(arrays)
    return np.concatenate([np.moveaxis(array, dim, 0) for array in arrays])


def all_equal(arrays: Sequence[Array]) -> bool:
    """Whether all the arrays have the same shape and elements."""
    return all(np.array_equal(arrays[0], other) for other in arrays[1:])


def of_data(arrays: Sequence[Array]) -> Batch:
    """A constant batch, from one array for each iteration."""
    shapes = [np.shape(array) for array in arrays]
    common = all_equal(arrays)
    return Batch(pt.constant(arrays[0] if common else packed(arrays)), shapes, common)
