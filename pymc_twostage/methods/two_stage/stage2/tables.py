"""The pools of all groups as arrays that one index per group can address."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.two_stage.pools.expansion import widened
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.numerics.matrices import packed
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Variable


class Table:
    """The stored draws of one per-group variable, from the pools of all groups.

    Its slice ``e`` in draw ``s`` is ``rows[first[e] + s * step[e]]``. Values have the group axis
    first. ``shear`` moves them as the shared parameters move.
    """

    def __init__(self, blueprint: Blueprint, var: Variable, pools: Sequence[Pool]) -> None:
        self.dim, axis = blueprint.layout(var)
        self.owner, self.log = axis.owner, var.scale == "log"
        self.shape = rest = tuple(np.delete(blueprint.joint.env.shape(var.value), self.dim))
        self._dtype = var.value.dtype if var.discrete else float
        self._parts = [pool.draws[var.name].reshape(pool.size, -1, *rest) for pool in pools]
        self._order = axis.starts[self.owner] + axis.rank
        lengths = np.array([pool.size for pool in pools]) * axis.counts
        self.first = (np.cumsum(lengths) - lengths)[self.owner] + axis.rank
        self.step = axis.counts[self.owner]
        self.shear: Array | None = None
        if blueprint.shared and var.scale in ("plain", "log") and not var.discrete:
            expansions = [pool.expansion for pool in pools if pool.expansion]
            shears = [widened(expansion, expansion.shear[var.name]) for expansion in expansions]
            shear = np.concatenate([s.reshape(-1, *rest, s.shape[-1]) for s in shears])
            self.shear = shear[self._order]
            self._shear = packed(np.asfortranarray(self.shear.reshape(-1, shear.shape[-1])))

    @cached_property
    def rows(self) -> Array:
        """A copy of all pools, for the steps that read draws of every group at once."""
        rows = np.concatenate([part.reshape(-1, *self.shape) for part in self._parts])
        return rows.astype(self._dtype, copy=False)

    def release(self) -> None:
        """Free the copy in ``rows`` until it is read again."""
        vars(self).pop("rows", None)

    def gathered(self, index: Array) -> Array:
        """What ``at`` gives for ``index[draw, group]``, pool by pool and so without the copy."""
        by_group = zip(self._parts, np.ascontiguousarray(index.T), strict=True)
        slices = np.concatenate([part.take(own, axis=0).swapaxes(0, 1) for part, own in by_group])
        return slices[self._order].swapaxes(0, 1).astype(self._dtype, copy=False)

    def move(self, delta: Array) -> Array | None:
        """How far the shear takes the values, for one ``delta`` or for rows of them."""
        if self.shear is None:
            return None
        return (delta @ self._shear.T).reshape(*delta.shape[:-1], *self.shear.shape[:-1])

    def at(self, index: Array) -> Array:
        """The stored values for ``index[..., group]``."""
        return self.rows.take(self.first + index.take(self.owner, axis=-1) * self.step, axis=0)

    def moved(self, values: Array, shift: Array, exp: Callable[[Array], Array] = np.exp) -> Array:
        """Stored values after a ``shift``, which acts on the logarithm of a positive variable."""
        return values * exp(shift) if self.log else values + shift

    def graph(self, stored: Var, shear: Var | None, delta: Var) -> Var:
        """What ``values`` computes from ``at``, as a graph."""
        if self.shear is not None and shear is not None:
            *shape, scalars = self.shear.shape
            shift = pt.dot(shear.reshape((-1, scalars)), delta).reshape(shape)
            stored = self.moved(stored, shift, pt.exp)
        return pt.moveaxis(stored, 0, self.dim)

    def values(self, index: Array, delta: Array) -> Array:
        """The variable as the model has it, for one state or for rows of states."""
        return self.placed(self.at(index), delta)

    def placed(self, values: Array, delta: Array) -> Array:
        """The variable as the model has it, from stored values and the scalars' ``delta``."""
        lead = values.ndim - 1 - len(self.shape)
        move = self.move(delta)
        if move is not None:
            values = self.moved(values, move)
        return np.moveaxis(values, lead, lead + self.dim) if self.dim else values
