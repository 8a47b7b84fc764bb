"""Between a point, which has an array for each variable, and a vector."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_twostage.graphs.walk import Array

Point = Mapping[str, Array]


class Entry(NamedTuple):
    """The name, shape and type of one array of a point."""

    name: str
    shape: tuple[int, ...]
    dtype: str


class Packing:
    """The layout of some entries of a point in one vector of ``size`` numbers, end to end."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self.places: dict[Entry, slice] = {}
        self.size = 0
        for entry in entries:
            self.places[entry] = slice(self.size, self.size + prod(entry.shape))
            self.size += prod(entry.shape)

    def only(self, names: Sequence[str]) -> "Packing":
        """The packing of the named entries alone, in that order."""
        by_name = {entry.name: entry for entry in self.places}
        return Packing([by_name[name] for name in names])

    def pack(self, point: Mapping[str, ArrayLike]) -> Array:
        """The vector of a point's entries."""
        vector = np.empty(self.size)
        for entry, place in self.places.items():
            vector[place] = np.ravel(point[entry.name])
        return vector

    def unpack(self, vector: Array, point: Point) -> dict[str, Array]:
        """A copy of ``point`` with the entries that ``vector`` holds, in their shapes and types."""
        new = dict(point)
        for entry, place in self.places.items():
            new[entry.name] = vector[place].reshape(entry.shape).astype(entry.dtype)
        return new
