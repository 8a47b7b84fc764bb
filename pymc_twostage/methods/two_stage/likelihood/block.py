"""The stage 1 density of one block of groups, with its data."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np

from pymc_twostage.graphs.binding import Evaluator
from pymc_twostage.graphs.tape import Tape, Unsupported
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.two_stage.likelihood.density import Density
from pymc_twostage.numerics.agreement import SUMMARY_ROUNDING, disagreeing, rounding_of
from pymc_twostage.numerics.matrices import unravelled
from pymc_twostage.rewrite.template import BlockData
from pymc_twostage.samplers.priors import Priors, WorkingPrior


class BlockDensity:
    """A density over one vector: the raw values, variable by variable, then the shared scalars.

    Called on ``x[place]``, it returns ``logp[group]`` and ``grad[place]``. ``owner[place]`` is the
    group of each of the first ``length`` places, and ``split[group, coordinate]`` gives the places
    of the split variables. ``compiled`` says that the run has enough to do to pay for compiling.
    """

    def __init__(
        self,
        density: Density,
        data: BlockData,
        priors: Sequence[WorkingPrior | None],
        anchor: Array,
        compiled: bool = False,
    ) -> None:
        self.density = density
        self.data = data
        self.priors = priors
        self.anchor = anchor
        self.variables = density.template.variables
        self.size = len(priors)
        self.compiled = compiled
        self.shapes = [data[variable.start].shape for variable in self.variables]
        self.shapes += [parameter.type.shape for parameter in density.template.shared]
        widths = [prod(shape[1:]) for shape in self.shapes]
        variables = list(zip(self.variables, widths, strict=False))
        self.owner = np.concatenate([np.repeat(data[p.owners], width) for p, width in variables])
        self.length = len(self.owner)
        self.start = np.concatenate([*(data[p.start].ravel() for p in self.variables), anchor])
        self.split = self.coordinates([p.split and not p.discrete for p in self.variables])
        self.keep = np.array([prior is None for prior in priors], dtype=float)
        self.working = Priors.of(priors, self.split.shape[1])
        self.start[self.split[self.keep == 0]] = self.working.centre[self.keep == 0]

    def coordinates(self, wanted: Sequence[bool]) -> Array:
        """The places ``[group, coordinate]`` in the vector of the ``wanted[variable]`` ones.

        Each of them must have one slice for each group.
        """
        parts = self.unpack(np.arange(len(self.start)))
        chosen = [p.reshape(self.size, -1) for p, want in zip(parts, wanted, strict=False) if want]
        return np.hstack([np.empty((self.size, 0), dtype=np.int64), *chosen])

    def mask(self, wanted: Sequence[bool]) -> Array:
        """Whether each of the first ``length`` places belongs to a ``wanted[variable]`` one."""
        return np.repeat(wanted, [prod(shape) for shape in self.shapes[: len(wanted)]])

    @cached_property
    def places(self) -> Array:
        """Where each group's continuous coordinates lie, split ones first; -1 pads short rows."""
        local = np.flatnonzero(self.mask([not p.split and not p.discrete for p in self.variables]))
        local = local[np.argsort(self.owner[local], kind="stable")]
        counts = np.bincount(self.owner[local], minlength=self.size)
        places = np.full((self.size, counts.max()), -1)
        places[np.arange(counts.max()) < counts[:, None]] = local
        return np.hstack([self.split, places])

    def by_group(self, vectors: Array) -> Array:
        """Points ``[..., group, coordinate]`` from ``vectors[..., place]``, padded with zeros."""
        return np.where(self.places >= 0, vectors[..., self.places], 0.0)

    def vector(self, points: Array) -> Array:
        """Vectors from ``points[..., group, coordinate]``, with the shared scalars anchored."""
        vectors = np.tile(self.start, (*points.shape[:-2], 1))
        real = self.places >= 0
        vectors[..., self.places[real]] = points[..., real]
        return vectors

    def member(self, x: Array, n: int) -> Array:
        """Rows of vectors, cut to what a block of the ``n``-th group alone would have."""
        return x[..., np.append(self.owner == n, np.ones(len(self.anchor), dtype=bool))]

    def unpack(self, x: Array) -> list[Array]:
        """The variables and shared parameters in a vector, or in rows of vectors."""
        return unravelled(x, self.shapes)

    @property
    def slots(self) -> list[Array]:
        """The block's data, as one array for each slot of the template."""
        return [self.data[slot] for slot in self.density.template.slots]

    @cached_property
    def rows(self) -> Array:
        """The number of observed values, as ``[group]``."""
        return self.density.rows(*self.slots)[0]

    @property
    def shared(self) -> list[Array]:
        """The value of each shared parameter at the anchor."""
        return self.unpack(self.start)[len(self.variables) :]

    def fixed(self) -> list[Array]:
        """The inputs of the density's programs that do not change between draws."""
        return [*self.shared, *self.slots]

    @cached_property
    def _values(self) -> dict[Var, Array]:
        prepared = [cheap.prepare(self.data) for cheap in self.density.collapsed]
        return self.data | {var: array for arrays in prepared for var, array in arrays.items()}

    def tape(self, keep: Array) -> Tape | None:
        """The fast form of the density on a tape; None if it has an op that tapes lack."""
        density = self.density
        parameters = dict(zip(density.parameters, self.shapes, strict=True))
        try:
            return Tape(
                [density.fast], parameters=parameters, fixed=self._values | {density.keep: keep}
            )
        except Unsupported:
            return None

    def evaluator(self, keep: Array) -> Evaluator:
        """The density on a tape or compiled, whichever suits thousands of calls.

        ``keep[group]`` is 1 for the groups that keep the flat or given prior.
        """
        if not self.compiled and (tape := self.tape(keep)):
            return tape
        native = self.density.native
        values = self._values | {self.density.keep: keep}
        return native.bind(self.shapes, [values[var] for var in native.data], self.size)

    @cached_property
    def bound(self) -> Evaluator:
        """The evaluator of the density without the working priors of our choice."""
        return self.evaluator(self.keep)

    def with_priors(self, x: Array, logp: Array, gradient: Array) -> tuple[Array, Array]:
        """The ``logp`` and ``gradient`` at ``x``, with our working priors added."""
        if self.keep.all():
            return logp, gradient
        prior, prior_grad = self.working(x[..., self.split])
        gradient[..., self.split] += prior_grad
        return logp + prior, gradient

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return self.with_priors(x, *self.bound(x))

    def agrees(self, shortcut: Evaluator, points: Array) -> Array:
        """For each group, whether a shortcut is the exact density at ``points[point, place]``.

        The ``shortcut`` is checked as a whole, and each collapsed term against its own rows.
        """
        program, count = self.density.compared, len(self.density.collapsed)
        values = self._values | {self.density.keep: self.keep}
        data = [values[var] for var in program.inputs[len(self.shapes) :]]
        found, expected = [], []
        for x in points:
            exact, *terms = program(*self.unpack(x), *data)
            found.append([shortcut(x)[0], *terms[count:]])
            expected.append([exact, *terms[:count]])
        rounding = max(rounding_of(variable.raw for variable in self.variables), SUMMARY_ROUNDING)
        return np.asarray(~disagreeing(found, expected, rounding=rounding).any(axis=0))
