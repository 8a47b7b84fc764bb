"""The compiled stage 1 density, and its view of one block of groups."""

import inspect
from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_twostage.graphs.digest import digest
from pymc_twostage.graphs.evaluate import Program, over_draws
from pymc_twostage.graphs.native import Bound, Native
from pymc_twostage.graphs.walk import Array, Var, substitute
from pymc_twostage.likelihood import kernels
from pymc_twostage.likelihood.collapse import collapse
from pymc_twostage.pools.pool import Record
from pymc_twostage.rewrite.blueprint import Sliced
from pymc_twostage.rewrite.template import BlockData


class Tailored(NamedTuple):
    """A working prior of our choice: Student-t on each unconstrained coordinate of a group."""

    centre: Array
    scale: Array
    freedom: Array
    kind: str

    @classmethod
    def of(cls, record: Record) -> "Tailored | None":
        parts = np.array([record.centre, record.scale, record.freedom])
        return cls(*parts, record.prior) if record.centre else None  # type: ignore[call-arg]


class Density:
    """The density of any block, compiled once. It holds no data and can be sent to a worker."""

    def __init__(self, sliced: Sliced, use_kernels: bool, sample: BlockData | None) -> None:
        self.template = template = sliced.template
        found = {
            factor: collapse(template, sliced.recipes, factor, sample) if use_kernels else None
            for factor in template.factors
        }
        self.collapsed = [cheap for cheap in found.values() if cheap]
        self.general = any(not cheap and f.kind != "prior" for f, cheap in found.items())
        self.discrete = any(piece.discrete for piece in template.pieces)

        # `keep` is 0 for groups with a tailored prior, which replaces the flat or given one.
        self.keep = pt.dvector()
        zero = pt.zeros(template.size, "float64")
        split = [piece for piece in template.pieces if piece.split]
        given, lasting = (
            sum((p.working_prior for p in some if p.working_prior is not None), zero)
            for some in ([p for p in split if not p.discrete], [p for p in split if p.discrete])
        )
        jacobian = sum((p.jacobian for p in split if p.transform and not p.discrete), zero)
        local = sum((p.jacobian for p in template.pieces if p.transform and not p.split), zero)
        chosen = local + pt.switch(self.keep, given + jacobian, 0.0)
        fast = sum(((cheap or factor).logp for factor, cheap in found.items()), chosen)
        self.raws = [pt.tensor(dtype="float64", shape=p.raw.type.shape) for p in template.pieces]

        def on_floats(*graphs: Var) -> list[Var]:
            pairs = zip(template.pieces, self.raws, strict=True)
            casts = {piece.raw: raw.astype(piece.raw.dtype) for piece, raw in pairs}
            return substitute(template.on_raw(graphs), casts)

        logp, self.exact = on_floats(fast, template.logp + chosen)
        self.summaries = on_floats(
            given, lasting, jacobian, *(piece.value for piece in template.pieces)
        )
        parameters = [*self.raws, *template.features]
        inputs = [var for var in explicit_graph_inputs([logp]) if var not in parameters]
        version = digest([inspect.getsource(kernels)])
        self.native = Native(parameters, inputs, logp, version)

    @cached_property
    def describe(self) -> Program:
        """From draws of the raw values: two given priors, the Jacobian, the values.

        The second prior is that of discrete split variables, which is never tailored.
        """
        return over_draws(
            self.raws, [*self.template.features, *self.template.slots], self.summaries
        )

    @cached_property
    def unconstrain(self) -> Program:
        pieces, fixed = self.template.pieces, [*self.template.features, *self.template.slots]
        return over_draws([p.value for p in pieces], fixed, [p.forward for p in pieces])

    @cached_property
    def reference(self) -> Program:
        """The density as the rewrite gave it, with no compiler and no kernels."""
        inputs = [*self.raws, *self.template.features, self.keep, *self.template.slots]
        return Program(inputs, [self.exact])


class BlockDensity:
    """A block's density over one vector: the raw values, piece by piece, then the features."""

    def __init__(
        self, density: Density, data: BlockData, priors: Sequence[Tailored | None], anchor: Array
    ) -> None:
        self.density, self.data, self.priors, self.anchor = density, data, priors, anchor
        self.pieces, self.size = density.template.pieces, len(priors)
        self.shapes = [data[piece.start].shape for piece in self.pieces]
        self.shapes += [feature.type.shape for feature in density.template.features]
        self.ends = np.cumsum([prod(shape) for shape in self.shapes])
        widths = [prod(shape[1:]) for shape in self.shapes]
        pieces = list(zip(self.pieces, widths, strict=False))
        self.owner = np.concatenate([np.repeat(data[p.owners], width) for p, width in pieces])
        self.length = len(self.owner)
        self.start = np.concatenate([*(data[p.start].ravel() for p in self.pieces), anchor])
        self.split = self.coordinates([p.split and not p.discrete for p in self.pieces])
        self.keep = np.array([prior is None for prior in priors], dtype=float)
        # The tailored log prior is -power / 2 * log(1 + precision * (x - centre)²).
        self.centre, self.precision, self.power = np.zeros((3, len(self.start)))
        for mine, prior in zip(self.split, priors, strict=True):
            if prior:
                self.tailor(mine, prior)

    def tailor(self, where: Array, prior: Tailored) -> None:
        self.start[where] = self.centre[where] = prior.centre
        self.precision[where], self.power[where] = (
            prior.scale**-2 / prior.freedom,
            prior.freedom + 1,
        )

    def coordinates(self, wanted: Sequence[bool]) -> Array:
        """Where each group's values of some regular pieces lie in the vector."""
        parts = self.unpack(np.arange(len(self.start)))
        chosen = [p.reshape(self.size, -1) for p, want in zip(parts, wanted, strict=False) if want]
        return np.hstack([np.empty((self.size, 0), dtype=np.int64), *chosen])

    def mask(self, wanted: Sequence[bool]) -> Array:
        """Which of the block's own coordinates belong to some of the pieces."""
        return np.repeat(wanted, np.diff(self.ends[: len(wanted)], prepend=0))

    def member(self, x: Array, n: int) -> Array:
        """Rows of vectors, cut to what a block of the ``n``-th group alone would have."""
        return x[..., np.append(self.owner == n, np.ones(len(self.anchor), dtype=bool))]

    def unpack(self, x: Array) -> list[Array]:
        """The pieces and features in a vector, or in rows of vectors."""
        parts = zip(np.split(x, self.ends[:-1], axis=-1), self.shapes, strict=True)
        return [part.reshape((*x.shape[:-1], *shape)) for part, shape in parts]

    @cached_property
    def _values(self) -> dict[Var, Array]:
        prepared = [cheap.prepare(self.data) for cheap in self.density.collapsed]
        return self.data | {var: array for arrays in prepared for var, array in arrays.items()}

    def _bind(self, keep: Array) -> Bound:
        native, values = self.density.native, self._values | {self.density.keep: keep}
        return native.bind(self.shapes, [values[var] for var in native.data], self.size)

    @cached_property
    def bound(self) -> Bound:
        """All but the tailored priors."""
        return self._bind(self.keep)

    @cached_property
    def likelihood(self) -> Bound:
        """All but the working priors and their Jacobians."""
        return self._bind(np.zeros(self.size))

    def tailored(self, x: Array) -> tuple[Array, Array]:
        """Each group's tailored log prior on the raw scale, and its gradient."""
        offset = x - self.centre
        base = 1 + self.precision * offset**2
        logp = -0.5 * (self.power[self.split] * np.log(base[..., self.split])).sum(axis=-1)
        return logp, -self.power * self.precision * offset / base

    def __call__(self, x: Array) -> tuple[Array, Array]:
        logp, gradient = self.bound(x)
        if self.keep.all():
            return logp, gradient
        prior, pull = self.tailored(x)
        return logp + prior, gradient + pull

    def fixed(self) -> list[Array]:
        """The inputs of the density's programs that do not change between draws."""
        features = self.unpack(self.start)[len(self.pieces) :]
        return [*features, *(self.data[slot] for slot in self.density.template.slots)]

    def agrees(self, first: Array, second: Array) -> Array:
        """For each group, whether the compiled density changes as the reference does."""
        slots = [self.data[slot] for slot in self.density.template.slots]
        theirs = [
            self.density.reference(*self.unpack(x), self.keep, *slots)[0] for x in (first, second)
        ]
        ours = [self.bound(x)[0] for x in (first, second)]
        with np.errstate(invalid="ignore"):
            error = abs((ours[1] - ours[0]) - (theirs[1] - theirs[0]))
        close = np.isfinite(theirs[0]) & (error < 1e-3 + 1e-6 * (abs(ours[0]) + abs(theirs[1])))
        return (
            close
            | ~np.isfinite(ours[0] + ours[1])
            | (np.isfinite(theirs[0]) & ~np.isfinite(theirs[1]))
        )
