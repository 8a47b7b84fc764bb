"""The outcome of the rewrite: everything that the two stages need to know of the model."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_twostage.errors import SplitError
from pymc_twostage.graphs.walk import Array, Positions, Var, substitute
from pymc_twostage.rewrite.joint import Term, Variable
from pymc_twostage.rewrite.proof.slicing import Slicer
from pymc_twostage.rewrite.proof.slots import Block, Slot
from pymc_twostage.rewrite.proof.tracing import Layout, Tracer
from pymc_twostage.rewrite.reading import Reading, deep_graphs
from pymc_twostage.rewrite.refusals import Mixed, refusing
from pymc_twostage.rewrite.roles import Roles
from pymc_twostage.rewrite.sharing import SharedParameter
from pymc_twostage.rewrite.template import BlockData, Template, build_template

NO_DATA = "(no data)"


@dataclass(frozen=True, eq=False)
class SlicedModel:
    """A template together with the means to fill it from the model's own data.

    ``recipes`` says how to fill each of the template's slots, and ``data(groups)`` does so for a
    block of groups, which are given by their positions.
    """

    template: Template
    recipes: dict[Var, Slot]
    slicer: Slicer

    def data(self, groups: Positions) -> BlockData:
        """The value of each slot for the block of the groups at these positions."""
        block = Block(groups, self.slicer.env.value)
        return {var: np.asarray(block.fill(slot), var.dtype) for var, slot in self.recipes.items()}


@dataclass(frozen=True, eq=False)
class Blueprint(Reading):
    """A model cut into groups, with the proof that they are independent given the rest.

    The ``tracer`` knows which group owns each slice of any array. ``Plan`` is the public wrapper.
    ``labels`` has one entry for each group, along the dim ``dim``. ``blocks`` and ``singles`` are
    the stage 1 model of several groups and of one, and ``population`` and ``stage2_parts`` are the
    rest of the density. The ``joint`` is re-centred.
    """

    tracer: Tracer
    roles: Roles
    shared: list[SharedParameter]
    working_priors: dict[str, Term]
    dim: str
    labels: list[Hashable]
    group_of: dict[str, int] = field(default_factory=dict)  # for outputs written in a loop

    @cached_property
    def pooled(self) -> list[Variable]:
        """The variables that the pools hold: the split and the local ones."""
        own = (*self.roles.split, *self.roles.local)
        return [var for var in self.joint.variables.values() if var in own]

    @cached_property
    def commons(self) -> list[Variable]:
        """The variables that belong to no group: the hyperparameters and the shared ones."""
        return [var for var in self.joint.variables.values() if var not in self.pooled]

    def size(self, variables: Sequence[Variable]) -> int:
        """The number of raw values of these variables, in all groups together."""
        return sum(self.joint.env.point[var.raw].size for var in variables)

    @property
    def has_data(self) -> bool:
        """Whether the model has a likelihood. Without one, its pools come from elsewhere."""
        return NO_DATA not in self.joint.terms

    def layout(self, var: Variable) -> Layout:
        """The axis of a per-group variable along which the groups lie, and each slice's owner."""
        return self.tracer.seeds[var.value]

    def coordinates(self, group: int) -> dict[str, Any]:
        """The ``dims`` and ``coords`` of one group's variables, with the group axis first."""
        dims, coords = {}, dict[str, Any]()
        for var in self.pooled:
            dim, axis = self.layout(var)
            if var.dims and None not in var.dims:
                own, others = var.dims[dim], [*var.dims[:dim], *var.dims[dim + 1 :]]
                dims[var.name] = others if axis.is_groups else [own, *others]
                coords |= {name: self.coords[name] for name in others if name in self.coords}
                if not axis.is_groups and own in self.coords:
                    coords[own] = self.coords[own][axis.owner == group]
        return {"dims": dims, "coords": coords}

    @cached_property
    def stage2_parts(self) -> dict[str, list[Var]]:
        """The pieces of the density that no group's model has, by term.

        A stage 1 term may leave some, such as ``-n * log(sigma)`` in a likelihood written by hand.
        They read the model's own variables in place of the shared parameters' placeholders.
        """
        values = {parameter.placeholder: parameter.value for parameter in self.shared}
        parts = {name: term.parts for name, term in self.joint.terms.items()}
        for name in self.roles.stage1:
            parts[name] = substitute([p for p in parts[name] if not self.tracer.layout(p)], values)
        return parts

    @cached_property
    def logarithms(self) -> Array:
        """For each shared scalar, whether it is the logarithm of a parameter."""
        sizes = [self.joint.env.point[parameter.placeholder].size for parameter in self.shared]
        return np.repeat([parameter.logarithm for parameter in self.shared], sizes).astype(bool)

    @property
    def shared_size(self) -> int:
        """The number of shared scalars."""
        return len(self.logarithms)

    def of_raws(self, graphs: Sequence[Var]) -> list[Var]:
        """The graphs over the raw common values, with their data as constants."""
        graphs = substitute(graphs, self.joint.naturals(self.commons))
        return self.joint.env.folded(graphs)

    def is_pooled(self, graph: Var) -> bool:
        """Whether an expression reads a variable that the pools hold."""
        return any(var in self.pooled for var in self.joint.read_by(graph))

    @cached_property
    def blocks(self) -> SlicedModel:
        """The stage 1 model of a block of any number of groups."""
        return self._sliced(single=False)

    @cached_property
    def singles(self) -> SlicedModel:
        """The stage 1 model of exactly one group, which needs no index of groups."""
        return self._sliced(single=True)

    def _sliced(self, single: bool) -> SlicedModel:
        slicer = Slicer(self.tracer, single)
        with deep_graphs():
            parts = build_template(self.joint, self.roles, self.shared, self.working_priors, slicer)
        return SlicedModel(*parts, slicer)

    @cached_property
    def population(self) -> "Population":
        """The density of the groups' variables given the common ones."""
        return Population.of(self)

    @cached_property
    def rows(self) -> Array:
        """The number of observed values in each group."""
        recipes, counted = self.blocks.recipes, self.blocks.template.counted
        counts = (recipes[t.owners].axis.counts * t.width for t in counted)  # type: ignore[union-attr]
        return sum(counts, np.zeros(len(self.labels), dtype=int))


@dataclass(frozen=True, eq=False)
class Population:
    """The population density of each group, for any list of groups.

    Whatever does not depend on the groups' own variables is a slot, computed once per value
    of the hyperparameters however many candidates are weighed. The ``linked`` parts mix the
    groups, so they are not in ``logp``; each comes with the name of its term.
    """

    logp: Var
    variables: list[Variable]
    inputs: list[Var]
    recipes: dict[Var, Slot]
    linked: dict[Var, str]

    @classmethod
    def of(cls, blueprint: Blueprint) -> "Population":
        """Cut each part that factors by group, and set aside those that link the groups.

        ``logp`` is ``[group]``, as a graph of the slots in ``recipes`` and of ``inputs``, which
        stand for ``variables`` as ``[group, ...]``.
        """
        slicer = Slicer(blueprint.tracer, known=lambda var: not blueprint.is_pooled(var))
        totals, linked = [], dict[Var, str]()
        for name, parts in blueprint.stage2_parts.items():
            pooled = [part for part in parts if blueprint.is_pooled(part)]
            if blueprint.tracer.linking:
                linked |= {part: name for part in pooled if not _separates(blueprint, part)}
            with refusing(name):
                if own := [part for part in pooled if part not in linked]:
                    totals.append(slicer.per_group(own))
        for var in blueprint.joint.read_by(*linked):
            if var in blueprint.pooled:
                slicer.leaf(var.value)
        totals = totals or [slicer.per_group([])]
        variables = [var for var in blueprint.pooled if var.value in slicer.leaves]
        for var in variables:
            if not blueprint.layout(var).axis.is_groups:
                raise SplitError(
                    f"The population density depends on {var.name!r}, which lies below the "
                    f"split. Split at {var.name!r} instead, or use pm.sample."
                )
        inputs = [slicer.leaves[var.value] for var in variables]
        logp = sum(totals[1:], totals[0])
        used = set(ancestors([logp]))
        recipes = {var: slot for slot, var in slicer.slots.items() if var in used}
        return cls(logp, variables, inputs, recipes, linked)


def _separates(blueprint: Blueprint, part: Var) -> bool:
    """Whether a part of the density is a sum of one term for each group."""
    slicer = Slicer(blueprint.tracer, known=lambda var: not blueprint.is_pooled(var))
    try:
        slicer.per_group([part])
    except Mixed:
        return False
    return blueprint.tracer.layout(part) is not None
