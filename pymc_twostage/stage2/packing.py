"""Between a point, which has an array for each variable, and a vector."""

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np

from pymc_twostage.graphs.walk import Array

Point = Mapping[str, Array]


class Packing:
    """Some entries of a point as one vector."""

    def __init__(self, entries: Sequence[tuple[str, tuple[int, ...], str]]) -> None:
        ends = np.cumsum([0, *(prod(shape) for _, shape, _ in entries)]).tolist()
        self.entries = [(*entry, slice(*ends[n : n + 2])) for n, entry in enumerate(entries)]
        self.size = ends[-1]

    def only(self, names: Sequence[str]) -> "Packing":
        by_name = {entry[0]: entry[:3] for entry in self.entries}
        return Packing([by_name[name] for name in names])

    def pack(self, point: Point) -> Array:
        vector = np.empty(self.size)
        for name, _, _, where in self.entries:
            vector[where] = np.ravel(point[name])
        return vector

    def unpack(self, vector: Array, point: Point) -> dict[str, Array]:
        new = {
            name: vector[at].reshape(shape).astype(dtype) for name, shape, dtype, at in self.entries
        }
        return {**point, **new}
