"""The density that stage 2 samples: over the common variables and one pool index per group.

A pool is a sample of likelihood times working prior. Picking uniformly from it and weighting
by population prior over working prior therefore stands in for likelihood times population
prior (Wei and Conlon, equation 16). Both priors are taken on the variables' own scale.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.evaluate import Program, over_draws
from pymc_twostage.graphs.walk import Array, Var, substitute
from pymc_twostage.pools.pool import Pool
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.slots import Block
from pymc_twostage.shared.expansion import Surrogate
from pymc_twostage.stage2.tables import Table

INDEX = "pool_index"
Point = Mapping[str, Array]


@dataclass(frozen=True)
class Candidates:
    """Some stored draws, each of some group."""

    groups: Array
    values: list[Array]
    log_prior: Array
    gradient: Array


@dataclass(frozen=True)
class Setting:
    """What the weights need of the common variables' current values."""

    sources: dict[Var, Array]
    shifts: list[Array]
    psi: Array


class Target:
    """It keeps no reference to the data, so it is cheap to send to a chain's process."""

    def __init__(self, blueprint: Blueprint, pools: Sequence[Pool]) -> None:
        joint, population = blueprint.joint, blueprint.population
        self.commons, self.labels = blueprint.commons, blueprint.labels
        self.raws = [var.raw for var in self.commons]
        self.shapes = [joint.facts.shape(raw) for raw in self.raws]
        self.sizes = np.array([pool.size for pool in pools])
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.variables = population.variables
        self.tables = {var.name: Table(blueprint, var, pools) for var in self.variables}
        self.log_prior = self.gradient = self.surrogate = None
        if any(pool.log_prior.any() for pool in pools):
            self.log_prior = np.concatenate([p.log_prior.ravel() for p in pools])

        of_raws = blueprint.of_raws
        self.naturals = of_raws([var.value for var in self.commons])
        self.delta = self.psi = pt.constant(np.empty(0))
        self.fixed: dict[Var, Array] = {}
        parts = [
            p for ps in blueprint.stage2_parts.values() for p in ps if not blueprint.is_pooled(p)
        ]
        logp = sum(part.sum() for part in of_raws([*parts, *(v.jacobian for v in self.commons)]))
        if expansions := [pool.expansion for pool in pools if pool.expansion]:
            features = pt.concatenate([f.value.ravel() for f in blueprint.features])
            self.surrogate = Surrogate(of_raws([features])[0], blueprint.logarithms, expansions)
            self.delta, self.psi, self.fixed = (
                self.surrogate.delta,
                self.surrogate.psi,
                self.surrogate.fixed,
            )
            self.gradient = np.concatenate(
                [e.gradient.reshape(-1, len(e.anchor)) for e in expansions]
            )
            logp += self.surrogate.curvature

        # Plain stand-ins for the slots' sources, whose graphs would drag the data along.
        slots = population.recipes.values()
        keys = {slot.source: slot.source.type() for slot in slots if slot.source is not None}
        self._sources = list(keys.values())
        self._recipes = [replace(slot, source=keys.get(slot.source)) for slot in slots]
        self._setting = self.program([self.delta, self.psi, *of_raws(list(keys))])
        self._population = Program([*population.inputs, *population.recipes], [population.logp])
        self._common = self.program([pt.as_tensor(logp)])
        self._naturals = self.program(self.naturals)
        self._delta = self.program([self.delta])

    def program(self, outputs: Sequence[Var], more: Sequence[Var] = ()) -> Program:
        """A program of the raw common values and of ``more``."""
        constants = {var: pt.constant(value) for var, value in self.fixed.items()}
        return Program([*self.raws, *more], substitute(outputs, constants))

    def raw_values(self, point: Point) -> list[Array]:
        return [point[var.raw_name] for var in self.commons]

    def initvals(self, point: Point) -> dict[str, Array]:
        """A point as ``pm.sample`` takes it, with each variable on its own scale."""
        values = zip(self.commons, self._naturals(*self.raw_values(point)), strict=True)
        return {v.name: np.asarray(x, v.value.dtype) for v, x in values} | {INDEX: point[INDEX]}

    def pooled_values(self, point: Point) -> list[Array]:
        """The values of ``variables`` at a point."""
        delta = self._delta(*self.raw_values(point))[0] if self.surrogate else None
        return [table.values(point[INDEX], delta) for table in self.tables.values()]

    def common_logp(self, point: Point) -> float:
        return float(self._common(*self.raw_values(point))[0])

    def setting(self, point: Point) -> Setting:
        delta, psi, *sources = self._setting(*self.raw_values(point))
        shifts = [None if t.shear is None else t.shear @ delta for t in self.tables.values()]
        return Setting(dict(zip(self._sources, sources, strict=True)), shifts, psi)

    def candidates(self, groups: Array, draws: Array) -> Candidates:
        rows = self.starts[groups] + draws
        return Candidates(
            groups,
            [table.rows.take(rows, axis=0) for table in self.tables.values()],
            None if self.log_prior is None else self.log_prior.take(rows),
            None if self.gradient is None else self.gradient.take(rows, axis=0).astype(float),
        )

    def log_weights(self, setting: Setting, candidates: Candidates) -> Array:
        """Population prior over working prior, times the change due to shared parameters."""
        block = Block(candidates.groups, setting.sources.__getitem__)
        moves = zip(self.tables.values(), candidates.values, setting.shifts, strict=True)
        values = [v if s is None else table.moved(v, s[block.groups]) for table, v, s in moves]
        [logp] = self._population(*values, *map(block.fill, self._recipes))
        if candidates.log_prior is not None:
            logp = logp - candidates.log_prior
        if candidates.gradient is not None:
            logp = logp + candidates.gradient @ setting.psi
        return np.fmax(logp, -np.inf)  # NaN marks an invalid parameter

    def total_gradient(self, index: Array) -> Array:
        assert self.gradient is not None
        return self.gradient.take(self.starts + index, axis=0).sum(axis=0, dtype=float)

    def over_states(self, outputs: Sequence[Var], states: Point) -> list[Array]:
        """Graphs of the raw common values, for rows of states."""
        program = over_draws(self.raws, list(self.fixed), outputs)
        return program(*self.raw_values(states), *self.fixed.values())

    @cached_property
    def continuous(self) -> "Packing":
        pairs = zip(self.commons, self.shapes, strict=True)
        return Packing([(v.raw_name, shape, v.raw.dtype) for v, shape in pairs if not v.discrete])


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
