"""The density of the groups' own variables and rows, given draws of the common variables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from pymc_twostage.errors import SplitError
from pymc_twostage.graphs.walk import Array, made_by, substitute
from pymc_twostage.groups.batched import Batched
from pymc_twostage.groups.links import links_of
from pymc_twostage.groups.membership import without_strays
from pymc_twostage.groups.posterior import CELLS, Posterior
from pymc_twostage.groups.priors import ensure_integrable, integrates_to_one
from pymc_twostage.groups.quadrature import LOG_2PI, LogDensity
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.proof.slots import Block

MOST_COORDINATES = 300  # of a group; beyond them importance sampling has no hope
MANY_ROWS = 8000  # in a block, from which NumPy gains nothing by taking draws together
IN_CACHE = 1e5  # values in an array that NumPy is quickest at


class GroupDensity:
    """The likelihood and the prior of any groups, as programs over their unconstrained values."""

    def __init__(self, blueprint: Blueprint, posterior: Posterior) -> None:
        with_potentials = _with_potentials(blueprint)
        for var in blueprint.pooled:
            ensure_integrable(var, blueprint.joint.terms[var.name], var.name in with_potentials)
        self.blueprint, self.sliced = blueprint, without_strays(blueprint)
        env, population = blueprint.joint.env, blueprint.population
        template = blueprint.blocks.template
        self.variables = template.variables
        slots = population.recipes
        self.moving = {
            v: s for v, s in slots.items() if s.source is not None and env.reads(s.source)
        }
        self.fixed = {var: slot for var, slot in slots.items() if var not in self.moving}

        values = {var.name: var.value for var in self.variables}
        pairs = zip(population.inputs, population.variables, strict=True)
        priors = substitute([population.logp], {leaf: values[var.name] for leaf, var in pairs})
        priors += [term.logp for term in template.terms if term.kind == "prior"]
        priors += [var.jacobian for var in self.variables if var.transform]
        data = [term.logp for term in template.terms if term.kind != "prior"]
        prior, likelihood = template.on_raw([pt.add(0.0, *priors), pt.add(0.0, *data)])
        raws = [var.raw for var in self.variables]
        self.likelihood = Batched(template.slots, template.shared, raws, [likelihood])
        self.has_scan = any(made_by(var, Scan) for var in ancestors([likelihood]))
        self.prior = Batched(
            [*template.slots, *self.fixed], [*template.shared, *self.moving], raws, [prior]
        )
        self.shared = posterior.function(env, [parameter.value for parameter in blueprint.shared])
        self.sources = posterior.function(env, [slot.source for slot in self.moving.values()])
        self.links = links_of(blueprint, posterior)

    @cached_property
    def rows(self) -> Array:
        """The number of values that each group has in observed variables and Potentials."""
        sliced = self.sliced
        terms = [term for term in sliced.template.terms if term.kind != "prior"]
        return np.sum([sliced.recipes[t.owners].axis.counts * t.width for t in terms], axis=0)  # type: ignore[union-attr]

    @cached_property
    def sizes(self) -> Array:
        """The number of unconstrained values, ``[variable, group]``."""
        pairs = zip(self.blueprint.pooled, self.variables, strict=True)
        layout = self.blueprint.layout
        return np.array([layout(v).axis.counts * prod(own.raw.type.shape[1:]) for v, own in pairs])

    @cached_property
    def unnormalised(self) -> list[str]:
        """The groups' variables whose priors are not known to integrate to one."""
        blueprint, with_potentials = self.blueprint, _with_potentials(self.blueprint)
        return [
            var.origin or var.name
            for var in blueprint.pooled
            if self.links
            or var.name in with_potentials
            or not integrates_to_one(blueprint.model, var, blueprint.joint.terms[var.name])
        ]

    def integrand(self, groups: Array) -> "Integrand":
        """The density of some groups, in as many coordinates as the largest of them needs."""
        widths = self.sizes[:, groups].max(axis=1)
        if widths.sum() > MOST_COORDINATES:
            raise SplitError(
                f"A group has {widths.sum():,} values of its own, and at most {MOST_COORDINATES} "
                "can be integrated out. Leave out a finer level, or marginalise the variables "
                "that belong to single rows."
            )
        # Nested variables come first, so that a Cholesky factor keeps the zeros among them.
        order = sorted(range(len(widths)), key=lambda n: (self.variables[n].regular, -widths[n]))
        ends = dict(zip(order, np.cumsum(widths[order]), strict=True))
        return Integrand(self, groups, [slice(ends[n] - w, ends[n]) for n, w in enumerate(widths)])


def _with_potentials(blueprint: Blueprint) -> list[str]:
    """The variables whose priors a Potential adds to."""
    joint = blueprint.joint
    potentials = [term.name for term in joint.terms.values() if term.kind == "potential"]
    parts = [part for name in potentials for part in blueprint.stage2_parts[name]]
    return [var.name for var in joint.read_by(*parts)]


@dataclass(frozen=True, eq=False)
class Integrand:
    """The density of some groups at points ``[draw, group, coordinate]``.

    ``columns`` says which coordinates each variable has. A group with fewer values is padded with
    standard Normal ones. Without ``with_rows``, the density is the prior alone.
    """

    density: GroupDensity
    groups: Array
    columns: list[slice]
    with_rows: bool = True

    def subset(self, chosen: Array) -> "Integrand":
        """The density of the groups that a mask or positions choose, in the same coordinates."""
        groups = self.groups[chosen]
        return self if np.array_equal(groups, self.groups) else replace(self, groups=groups)

    @property
    def without_rows(self) -> "Integrand":
        """The same groups' prior alone."""
        return replace(self, with_rows=False)

    @cached_property
    def real(self) -> Array:
        """Which of ``[group, coordinate]`` are not padding."""
        sizes = self.density.sizes[:, self.groups]
        real = np.empty((len(self.groups), max(c.stop for c in self.columns)), dtype=bool)
        for columns, size in zip(self.columns, sizes, strict=True):
            real[:, columns] = np.arange(columns.stop - columns.start) < size[:, None]
        return real

    @cached_property
    def rows(self) -> int:
        return int(self.density.rows[self.groups].sum()) if self.with_rows else 0

    @cached_property
    def _block(self) -> Block:
        return Block(self.groups, self.density.blueprint.joint.env.value)

    @cached_property
    def _data(self) -> list[Array]:
        return list(self.density.sliced.data(self.groups).values())

    @property
    def draws_at_once(self) -> int:
        """The number of draws that is quickest to evaluate together."""
        cells = self.rows + self.real.size * self.real.shape[1]
        return int(min(max(IN_CACHE / cells, 4), 1 + CELLS / len(self.density.rows)))

    def points(self, raws: list[Array]) -> Array:
        """The points that these groups have in draws of the whole model's raw variables."""
        blueprint, points = self.density.blueprint, np.zeros((len(raws[0]), *self.real.shape))
        for var, raw, columns in zip(blueprint.pooled, raws, self.columns, strict=True):
            dim, axis = blueprint.layout(var)
            own = np.moveaxis(raw, dim + 1, 1)[:, self._block.positions(axis)]
            points[..., columns][:, self.real[:, columns]] = own.reshape(len(raw), -1)
        return points

    def _raws(self, points: Array) -> list[Array]:
        raws = []
        for var, columns in zip(self.density.variables, self.columns, strict=True):
            values = points[..., columns]
            values = values if var.regular else values[:, self.real[:, columns]]
            raws.append(values.reshape(len(points), -1, *var.raw.type.shape[1:]))
        return raws

    def given(self, draws: Array) -> LogDensity:
        """The log density with the common variables at these draws."""
        if not self.with_rows:
            return self.prior(draws)
        prior, likelihood = self.prior(draws), self.likelihood(draws)
        return lambda points: np.fmax(prior(points) + likelihood(points), -np.inf)

    def prior(self, draws: Array) -> LogDensity:
        """All of the log density but the rows."""
        density, block = self.density, self._block
        moving = [
            np.take(x, block.positions(slot.axis), slot.dim + 1) if slot.axis else x
            for x, slot in zip(density.sources(draws), density.moving.values(), strict=True)
        ]
        data = [*self._data, *map(block.fill, density.fixed.values())]
        function = density.prior.at_once(data, [*density.shared(draws), *moving], len(draws))
        others: list[LogDensity] = [self._padding] if not self.real.all() else []
        others += [self._links(draws)] if density.links else []

        def logp(points: Array) -> Array:
            total = function(*self._raws(points))[0] + sum(part(points) for part in others)
            return np.fmax(total, -np.inf)  # NaN is no density

        return logp

    def likelihood(self, draws: Array) -> LogDensity:
        """The log density of the rows."""
        function = self._likelihood(self.density.shared(draws), len(draws))
        return lambda points: function(*self._raws(points))[0]

    def _likelihood(self, shared: list[Array], count: int) -> Callable[..., list[Array]]:
        """The function from raw values at ``count`` draws, in the way that is quickest."""
        program = self.density.likelihood
        if shared or not self.density.has_scan:
            way = program.one_by_one if self.rows > MANY_ROWS else program.at_once
            return way(self._data, shared, count)
        # A scan takes no axis of draws, but it takes the same groups many times.
        data = self.density.sliced.data(np.tile(self.groups, count))
        function = program.one_by_one(list(data.values()), [], 1)

        def repeated(*raws: Array) -> list[Array]:
            [logp] = function(*(raw.reshape(1, -1, *raw.shape[2:]) for raw in raws))
            return [logp.reshape(count, -1)]

        return repeated

    def _padding(self, points: Array) -> Array:
        return -((points**2 + LOG_2PI) * ~self.real).sum(axis=-1) / 2

    def _links(self, draws: Array) -> LogDensity:
        links = self.density.links
        assert links is not None
        names = [var.name for var in self.density.variables]
        columns = np.r_[tuple(self.columns[names.index(name)] for name in links.names)]
        logp = links.given(draws, self.groups)
        return lambda points: logp(points[..., columns])
