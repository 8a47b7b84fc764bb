"""The order in which the map makes a model's values, and which of them it makes together.

Whatever comes early is drawn with all later values integrated out, by a Gaussian that is frozen at
one value of the hyperparameters. So small factors come first: their scales are the least certain,
and the coefficients follow them exactly. The larger factors come last, and follow both.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.nuts.whole_model import WholeModel
from pymc_twostage.rewrite.joint import Variable

# The work of a level grows with the cube of its values. These keep it below that of a small model:
SMALL_BLOCK = 48  # values of all the small factors, which form one level
LEVEL_VALUES = 8  # values of any other level, unless its root ties more together
# Each value with a gradient of its own adds to the Cholesky factor, and a column to the memory.
MOST_DENSE, MOST_DENSE_CELLS = 700, 1e7
MOST_PROBES = 32  # values of a level, where they are looked for along an axis


class Factor(NamedTuple):
    """Values with levels, by their ``places[level, value]`` in the model's vector."""

    places: Array
    is_independent: bool  # whether no level's gradient reads another level
    has_root: bool
    is_tied: bool  # whether a root mixes the values of a level

    @property
    def sizes(self) -> list[int]:
        """Of the levels that the map makes of it."""
        count, values = self.places.shape
        together = self.is_tied or (self.has_root and values <= LEVEL_VALUES)
        return [values] * count if together else [1] * self.places.size


class Order(NamedTuple):
    """Places in the model's vector: the ``hypers``, the ``dense`` values, then each factor.

    A dense value has its own column of the Hessian measured. Of a ``probed`` factor only each
    level's own block is, and the first alone follows the dense values. ``sizes`` cuts all but the
    hyperparameters into levels.
    """

    hypers: Array
    dense: Array
    probed: list[Factor]
    sizes: Array

    @property
    def effects(self) -> Array:
        """All places but those of the hyperparameters."""
        return _places([self.dense, *(factor.places for factor in self.probed)])


def order_of(whole: WholeModel, x: Array, rng: np.random.Generator) -> Order:
    """The order for a model whose density is finite around ``x``."""
    factors = sorted(_factors(whole, x, rng), key=lambda factor: factor.places.size)
    room = min(MOST_DENSE, MOST_DENSE_CELLS / whole.length)
    dense, probed = list[Factor](), list[Factor]()
    while factors:
        is_over = sum(factor.places.size for factor in factors) > room
        factor = factors.pop()
        is_large = factor.is_independent and factor.places.size > SMALL_BLOCK
        if is_over or (is_large and not probed):
            probed.append(factor)
        else:
            dense.insert(0, factor)
    with_roots = [factor for factor in dense if factor.has_root]
    count = int((np.cumsum([factor.places.size for factor in with_roots]) <= SMALL_BLOCK).sum())
    small = _places([factor.places for factor in with_roots[:count]])
    later = [*(factor for factor in dense if not factor.has_root), *with_roots[count:]]
    sizes = [len(small), *(size for factor in (*later, *probed) for size in factor.sizes)]
    return Order(
        hypers=_places([whole.places[var] for var in whole.scales.hypers]),
        dense=_places([small, *(factor.places for factor in later)]),
        probed=probed,
        sizes=np.array([size for size in sizes if size], int),
    )


def _places(arrays: list[Array]) -> Array:
    return np.concatenate([np.empty(0, int), *arrays], axis=None)


def _factors(whole: WholeModel, x: Array, rng: np.random.Generator) -> list[Factor]:
    """Each variable's levels, with those of variables whose levels are the same joined.

    Half of the levels are moved. They are independent if no other level's gradient changes.
    """
    assert whole.density is not None
    density, before = whole.density, whole.density(x)[1]
    found: list[tuple[Factor, Array, Array]] = []  # with the moved half, and what that changed

    def probed(var: Variable, places: Array) -> tuple[Factor, Array, Array]:
        half, moved = rng.permutation(len(places)) < len(places) / 2, x.copy()
        moved[places[half]] += rng.uniform(1e-4, 1e-3, places[half].shape)
        changed = density(moved)[1] != before
        root = whole.scales.roots.get(var)
        is_tied = root is not None and root.levels is not None
        return Factor(places, not changed[places[~half]].any(), bool(root), is_tied), half, changed

    for var in whole.variables:
        if var in whole.scales.hypers or not whole.places[var].size:
            continue
        tried = [probed(var, places) for places in _layouts(whole, var)]
        chosen = next((one for one in tried if one[0].is_independent), tried[0])
        new = chosen[0]
        for n, (old, half, changed) in enumerate(found):
            alike = old.is_independent and new.is_independent and len(half) == len(new.places) > 1
            if alike and changed[new.places].any() and not changed[new.places[~half]].any():
                places = np.hstack([old.places, new.places])
                joined = Factor(
                    places, True, old.has_root or new.has_root, old.is_tied or new.is_tied
                )
                found[n] = joined, half, changed
                break
        else:
            found.append(chosen)
    return [factor for factor, *_ in found]


def _layouts(whole: WholeModel, var: Variable) -> Iterator[Array]:
    """The ways to cut a variable into ``[level, value]``, with the most levels first."""
    places, root = whole.places[var], whole.scales.roots.get(var)
    if root and root.levels is not None:
        yield places.ravel()[root.levels]
        return
    yield places.reshape(-1, 1)
    for axis in np.argsort(places.shape)[::-1]:
        if 1 < places.size / places.shape[axis] <= MOST_PROBES and places.shape[axis] > 1:
            yield np.moveaxis(places, axis, 0).reshape(places.shape[axis], -1)
