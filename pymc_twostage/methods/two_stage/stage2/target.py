"""The density that stage 2 samples: over the common variables and one pool index per group.

A pool is a sample of likelihood times working prior. Picking uniformly from it and weighting
by population prior over working prior therefore stands in for likelihood times population
prior (Wei and Conlon, equation 16). Both priors are taken on the variables' own scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.evaluate import Interpreter, over_draws
from pymc_twostage.graphs.walk import Array, Var, inputs_of, substitute
from pymc_twostage.methods.two_stage.expansion.total import Gradients, TotalExpansion
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.stage2.gaussian import gaussian_population
from pymc_twostage.methods.two_stage.stage2.linked import LinkedPrior, Neighbours
from pymc_twostage.methods.two_stage.stage2.records import DrawRecords, read, weigh
from pymc_twostage.methods.two_stage.stage2.tables import Table
from pymc_twostage.numerics.matrices import unravelled
from pymc_twostage.numerics.monomials import monomials
from pymc_twostage.numerics.packing import Entry, Packing, Point
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.proof.slots import Block

INDEX = "pool_index"


@dataclass(frozen=True)
class Weighting:
    """What the weights need of the common variables' current values.

    A Gaussian population has a ``precision`` and a ``shift`` of each group's residuals. Any other
    has the ``sources`` of its graph, and the ``moves`` of each variable.
    """

    psi: Array
    tilt: Array
    shift: Array
    precision: Array
    log_scale: float = 0.0
    sources: dict[Var, Array] | None = None
    moves: Sequence[Array | None] = ()
    neighbours: Neighbours | None = None  # what a linked prior says, given the other groups


class Target:
    """The log density of stage 2, over the raw common values and one pool index for each group.

    It keeps no reference to the data, so it is cheap to send to a chain's process.
    """

    def __init__(self, blueprint: Blueprint, pools: Sequence[Pool], shortcut: bool = True) -> None:
        joint, population = blueprint.joint, blueprint.population
        self.commons, self.labels = blueprint.commons, blueprint.labels
        self.raws = [var.raw for var in self.commons]
        self.examples = [joint.env.point[raw] for raw in self.raws]
        self.sizes = np.array([pool.size for pool in pools])
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.groups = np.arange(len(pools))
        self.rows = sum(pool.record.rows for pool in pools)
        self.variables = population.variables
        self.tables = {var.name: Table(blueprint, var, pools) for var in self.variables}

        of_raws = blueprint.of_raws
        self.naturals = of_raws([var.value for var in self.commons])
        self.delta = self.psi = pt.constant(np.empty(0))
        self.fixed: dict[Var, Array] = {}
        self.expansion = self.gradients = None
        parts = [
            p for ps in blueprint.stage2_parts.values() for p in ps if not blueprint.is_pooled(p)
        ]
        logp = sum(part.sum() for part in of_raws([*parts, *(v.jacobian for v in self.commons)]))
        if expansions := [pool.expansion for pool in pools if pool.expansion]:
            scalars = pt.concatenate([f.value.ravel() for f in blueprint.shared])
            self.expansion = TotalExpansion(of_raws([scalars])[0], blueprint.logarithms, expansions)
            self.delta, self.psi = self.expansion.delta, self.expansion.psi
            self.fixed = self.expansion.fixed
            self.gradients = Gradients(expansions)
            logp += self.expansion.curvature
        shortcut = shortcut and not population.linked
        self.gaussian = (
            gaussian_population(blueprint, self.tables, self.delta) if shortcut else None
        )
        names = list(self.tables) if self.gaussian else []
        self.records = DrawRecords(pools, names, self.gradients.width if self.gradients else 0)
        self._last_read: tuple[Array, Array] = np.empty(0, int), np.empty(0)

        # Plain placeholders for the slots' sources, whose graphs would drag the data along.
        slots = population.recipes.values()
        keys = {slot.source: slot.source.type() for slot in slots if slot.source is not None}
        self._sources = list(keys.values())
        self._recipes = [replace(slot, source=keys.get(slot.source)) for slot in slots]
        self._population = Interpreter([*population.inputs, *population.recipes], [population.logp])
        self._all_linked = bool(population.linked) and set(population.inputs).isdisjoint(
            inputs_of(population.logp)
        )
        general = [self.delta, self.psi, *of_raws(list(keys))]
        self._general = self.program(general)
        if self.gaussian:
            graphs = [self.gaussian.movers, self.gaussian.precision, self.gaussian.log_scale]
            self._gaussian = self.program([self.psi, *graphs])
        self.common_graph = pt.as_tensor(logp)
        self._common = self.program([self.common_graph])
        self._naturals = self.program(self.naturals)
        self._delta = self.program([self.delta])
        self.linked = LinkedPrior(blueprint, self.tables) if population.linked else None

    def program(self, outputs: Sequence[Var], more: Sequence[Var] = ()) -> Interpreter:
        """A program of the raw common values and of ``more``."""
        constants = {var: pt.constant(value) for var, value in self.fixed.items()}
        return Interpreter([*self.raws, *more], substitute(outputs, constants))

    def raw_values(self, point: Point) -> list[Array]:
        """The raw value of each common variable at a point, as the programs take them."""
        return [point[var.raw_name] for var in self.commons]

    def initvals(self, point: Point) -> dict[str, Array]:
        """A point as ``pm.sample`` takes it, with each variable on its own scale."""
        values = zip(self.commons, self._naturals(*self.raw_values(point)), strict=True)
        return {v.name: np.asarray(x, v.value.dtype) for v, x in values} | {INDEX: point[INDEX]}

    def pooled_values(self, point: Point) -> list[Array]:
        """The values of ``variables`` at a point."""
        delta = self._delta(*self.raw_values(point))[0] if self.expansion else np.empty(0)
        if not self.gaussian:
            return [table.values(point[INDEX], delta) for table in self.tables.values()]
        tables = self.tables.values()
        stored = unravelled(self._stored(point[INDEX]).T, [table.shape for table in tables])
        return [table.placed(own, delta) for table, own in zip(tables, stored, strict=True)]

    def release_tables(self) -> None:
        """Free the tables' copies of the pools if the steps read only the records."""
        for table in self.tables.values() if self.gaussian else ():
            table.release()

    def common_logp(self, point: Point) -> float:
        """The part of the log density that depends on no group's draw."""
        return float(self._common(*self.raw_values(point))[0])

    def weighting(self, point: Point) -> Weighting:
        """What ``log_weights`` needs of a point's common values, in the quickest form."""
        if not self.gaussian:
            return self.general_weighting(point)
        psi, movers, precision, log_scale = self._gaussian(*self.raw_values(point))
        shift = np.add(self.gaussian.shift(movers).T, self.records.centre, order="C")
        precision = np.array(precision, float, order="C")
        return Weighting(psi, self._tilt(psi), shift, precision, float(log_scale))

    def general_weighting(self, point: Point) -> Weighting:
        """A weighting that takes the population's density as the model has it."""
        delta, psi, *sources = self._general(*self.raw_values(point))
        size = self.records.centre.shape[1]
        return Weighting(
            psi=psi,
            tilt=self._tilt(psi),
            shift=self.records.centre,
            precision=np.zeros((size, size)),
            sources=dict(zip(self._sources, sources, strict=True)),
            moves=[table.move(delta) for table in self.tables.values()],
        )

    def conditional_weighting(self, point: Point) -> Weighting:
        """A weighting whose weights are those of each group, given the other groups' draws."""
        weighting = self.weighting(point)
        if not self.linked:
            return weighting
        current = self.coordinates(weighting, self.groups, point[INDEX][:, None])[:, 0]
        return replace(
            weighting, neighbours=self.linked.neighbours(self.raw_values(point), current)
        )

    def coordinates(self, weighting: Weighting, groups: Array, draws: Array) -> Array:
        """The values that a linked prior sees, as ``[group, candidate, coordinate]``."""
        assert self.linked is not None
        rows, parts = self.starts[groups, None] + draws, []
        for (name, table), move in zip(self.tables.items(), weighting.moves, strict=True):
            if name in self.linked.names:
                stored = table.rows.take(rows, axis=0)
                values = stored if move is None else table.moved(stored, move[groups, None])
                parts.append(values.reshape(*rows.shape, -1))
        return np.concatenate(parts, axis=-1)

    def linked_logp(self, point: Point) -> float:
        """The part of the density that links the groups, which ``log_weights`` leaves out."""
        if not self.linked:
            return 0.0
        current = self.coordinates(self.weighting(point), self.groups, point[INDEX][:, None])[:, 0]
        return self.linked.logp(self.raw_values(point), current)

    def _tilt(self, psi: Array) -> Array:
        return self.gradients.tilt(psi) if self.gradients else np.zeros((len(self.sizes), 1))

    def log_weights(self, weighting: Weighting, groups: Array, draws: Array) -> Array:
        """Population prior over working prior, times the change due to shared parameters.

        ``draws`` has a row of candidates for each of ``groups``.
        """
        rows = self.starts[groups, None] + draws
        terms = self.gradients.terms if self.gradients else monomials(0, 0)
        logp = weigh(
            self.records.rows,
            groups,
            rows,
            shift=weighting.shift,
            precision=weighting.precision,
            tilt=weighting.tilt,
            parent=terms.parent,
            variable=terms.variable,
        )
        logp += weighting.log_scale
        if self.gradients:
            logp += self.gradients.stored_part(groups, draws, weighting.psi)
        if weighting.sources is not None and not self._all_linked:
            block = Block(np.repeat(groups, rows.shape[1]), weighting.sources.__getitem__)
            values = []
            for table, move in zip(self.tables.values(), weighting.moves, strict=True):
                stored = table.rows.take(rows.ravel(), axis=0)
                values.append(stored if move is None else table.moved(stored, move[block.groups]))
            [population] = self._population(*values, *map(block.fill, self._recipes))
            logp += population.reshape(rows.shape)
        if weighting.neighbours:
            logp += weighting.neighbours.logp(groups, self.coordinates(weighting, groups, draws))
        return np.fmax(logp, -np.inf, out=logp)  # NaN marks an invalid parameter

    def _fields(self, index: Array) -> Array:
        """The records of one draw of each group, as columns. The steps ask in turn for the same."""
        last, fields = self._last_read
        if not np.array_equal(last, index):
            fields = np.empty((self.records.rows.shape[1], len(index)))
            read(self.records.rows, self.starts + index, fields)
            self._last_read = index.copy(), fields
        return fields

    def _stored(self, index: Array) -> Array:
        return self._fields(index)[self.records.values] + self.records.centre.T

    def total_gradient(self, index: Array) -> Array:
        """The gradient in the shared scalars of all groups' draws ``index[group]`` together."""
        if not self.gradients:
            return np.empty(0)
        return self.gradients.total(self._fields(index)[self.records.coordinates], index)

    def residuals(self, point: Point) -> tuple[Array, Array]:
        """The movers of a Gaussian population, and the residuals as ``[residual, group]``."""
        assert self.gaussian is not None
        movers = self._gaussian(*self.raw_values(point))[1]
        return movers, self._stored(point[INDEX]) + self.gaussian.shift(movers)

    def terms(self, point: Point) -> Array:
        """The log density as the steps compute it: each group's weight, the links, the rest."""
        weights = self.log_weights(self.weighting(point), self.groups, point[INDEX][:, None])
        return np.append(weights, [self.linked_logp(point), self.common_logp(point)])

    def interpreted_terms(self, point: Point) -> Array:
        """The ``terms`` by the model's own graphs, to check every shortcut against."""
        weights = self.log_weights(
            self.general_weighting(point), self.groups, point[INDEX][:, None]
        )
        links = np.zeros(())
        if self.linked:
            [links] = self.linked.interpreted(*self.raw_values(point), *self.pooled_values(point))
        return np.append(weights, [links, self.common_logp(point)])

    def over_states(self, outputs: Sequence[Var], states: Point) -> list[Array]:
        """The values ``[draw, ...]`` of graphs of the raw common values, at rows of states."""
        program = over_draws(self.raws, list(self.fixed), outputs)
        return program(*self.raw_values(states), *self.fixed.values())

    @cached_property
    def continuous(self) -> Packing:
        """The packing of the continuous common variables' raw values into one vector."""
        pairs = zip(self.commons, self.examples, strict=True)
        return Packing(
            [Entry(v.raw_name, x.shape, v.raw.dtype) for v, x in pairs if not v.discrete]
        )
