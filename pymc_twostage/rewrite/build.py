"""The steps from a model and a mark to a blueprint."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_twostage.aliases import Level, Stage1Prior
from pymc_twostage.compat import coords_of, without_c_compiler
from pymc_twostage.errors import SplitError, listing
from pymc_twostage.rewrite import roles as assigning
from pymc_twostage.rewrite.blueprint import NO_DATA, Blueprint
from pymc_twostage.rewrite.canonical.batches import Unlike
from pymc_twostage.rewrite.canonical.designs import with_designs
from pymc_twostage.rewrite.canonical.index_paths import with_index_vectors
from pymc_twostage.rewrite.canonical.invariants import with_invariants_outside
from pymc_twostage.rewrite.canonical.iterations import LoopIterations
from pymc_twostage.rewrite.canonical.loops import without_loops
from pymc_twostage.rewrite.canonical.maps import without_maps
from pymc_twostage.rewrite.check import check
from pymc_twostage.rewrite.initial_point import ensure_start
from pymc_twostage.rewrite.joint import Joint, Term
from pymc_twostage.rewrite.linked.fields import ensure_room, field_of
from pymc_twostage.rewrite.linked.linking import centre_linked
from pymc_twostage.rewrite.linked.quadratic import ensure_quadratic
from pymc_twostage.rewrite.proof.grouping import (
    Mark,
    labels_of,
    leaves,
    marks,
    names_in,
    trace_groups,
)
from pymc_twostage.rewrite.proof.tracing import Layout
from pymc_twostage.rewrite.read import read
from pymc_twostage.rewrite.reading import deep_graphs, without
from pymc_twostage.rewrite.refusals import LinkError
from pymc_twostage.rewrite.sharing import with_shared
from pymc_twostage.rewrite.validity import with_strict_checks
from pymc_twostage.rewrite.working_priors import working_priors
from pymc_twostage.runtime.process import frozen_heap


def build_blueprint(
    model: pm.Model, at: Level, stage1_prior: Stage1Prior | None = None, placeholders: bool = False
) -> Blueprint:
    """The model cut at ``at``, and checked against its own density.

    With ``placeholders``, the model's rows are made up, and the real ones will be streamed.
    """
    with deep_graphs(), without_c_compiler(), frozen_heap():
        blueprint = _best_form(model, at, placeholders)
        if priors := working_priors(blueprint, stage1_prior or {}):
            blueprint = replace(blueprint, working_priors=priors)
        check(model, blueprint)
    _ = blueprint.snapshot
    return blueprint


def _best_form(model: pm.Model, at: Level, placeholders: bool) -> Blueprint:
    """The blueprint of the model as written, unless a canonical form leaves less that is shared."""
    joint = read(model)
    names = names_in(model, joint, at)
    search = _FormSearch(model, placeholders)
    if not placeholders and len(names) > 1 and all(_is_scalar(joint, name) for name in names):
        # Only a loop can make groups of these, and its one term is far quicker to evaluate.
        with suppress(IndexError, ValueError):  # bad data, which the usual way reports by name
            search.consider_loops(with_designs(joint, dense=False), names)
        if search.best:
            return search.best
    ensure_start(joint, placeholders)
    joint = with_designs(joint, dense=False)
    search.consider(joint, names)
    if not placeholders and search.may_have_missed_groups():
        search.consider_indexed(joint, names)
    if not placeholders and search.may_have_missed_groups():
        search.consider_loops(joint, names)
    if search.best is None:
        search.consider_links(joint, names)
    if search.best is None:
        raise search.error
    return search.best


def _is_scalar(joint: Joint, name: str) -> bool:
    return name in joint.outputs and joint.outputs[name].ndim == 0


@dataclass
class _FormSearch:
    """The best blueprint so far, and the refusal of the last form that had one.

    Each ``consider`` method tries one form of the joint, split at ``names``, and leaves the outcome
    in ``best`` or ``error``. Fewer shared scalars are better, and then more groups.
    """

    model: pm.Model
    placeholders: bool
    linking: bool = False  # whether priors may link the groups
    looped: bool = False  # whether Python loops have been restated with arrays
    best: Blueprint | None = None
    error: SplitError = field(init=False)
    fewest: int = 2  # groups, under any reading of the mark
    most: int = 2
    places: Mapping[str, tuple[str, int]] = field(default_factory=dict)  # of a loop's outputs

    def may_have_missed_groups(self) -> bool:
        """Whether there is no blueprint, or it may have the wrong axis or too much shared."""
        return self.best is None or len(self.best.labels) < self.most or self.best.shared_size > 1

    def consider(self, joint: Joint, names: Sequence[str]) -> None:
        """Try the joint as it is."""
        joint = with_invariants_outside(joint)
        try:
            readings = marks(self.model, joint, names)
            if self.looped:  # loops over subjects and conditions leave both axes possible
                readings.sort(key=lambda mark: -mark.groups(joint))
            counts = [mark.groups(joint) for mark in readings]
            self.fewest, self.most = min(counts), max(counts)
            found = _best_reading(self.model, joint, readings, self.placeholders, self.linking)
        except SplitError as error:
            self.error = error
            return
        if self.best is None or _cost(found) < _cost(self.best):
            self.best = (
                replace(found, group_of=_groups_of(found, self.places)) if self.places else found
            )

    def consider_indexed(self, joint: Joint, names: Sequence[str]) -> None:
        """Try it with maps, design matrices, repeats and slices as index vectors."""
        indexed = with_index_vectors(with_designs(without_maps(joint), dense=True), self.fewest - 1)
        if indexed is not joint:
            self.consider(indexed, names)

    def consider_links(self, joint: Joint, names: Sequence[str]) -> None:
        """Let priors link the groups. The earlier refusal stands unless the links are at fault."""
        earlier, self.linking, self.looped = self.error, True, False
        self.consider(joint, names)
        if self.best is None and not self.placeholders and not isinstance(self.error, LinkError):
            self.consider_indexed(joint, names)
        if not isinstance(self.error, LinkError):
            self.error = earlier

    def consider_loops(self, joint: Joint, names: Sequence[str]) -> None:
        """Try it with its Python loops as arrays, unless the groups are plain already.

        Likelihoods that look alike may be the groups', or several of each group's, or each hold a
        loop over the groups. These readings are tried in turn.
        """
        best = self.best
        if best and len(best.labels) == self.most and len(best.roles.shared) < self.most - 1:
            return
        tried = None
        for hub in (len(names) if len(names) > 1 else self.fewest, len(joint.terms), None):
            loops = LoopIterations(joint, names, hub)
            if not loops.longest or loops.terms == tried:
                continue
            tried = loops.terms
            try:
                vectorised, places = without_loops(loops)
            except Unlike as error:
                self.error = _unlike(loops, error) if loops.longest > 2 else self.error
                continue
            ensure_start(vectorised, self.placeholders)
            families = [places[name][0] if name in places else name for name in names]
            self.places, families = places, list(dict.fromkeys(families))
            self.looped = True
            self.consider(vectorised, families)
            if self.may_have_missed_groups():
                self.consider_indexed(vectorised, families)
            if self.best and len(self.best.labels) == self.most:
                return


def _cost(blueprint: Blueprint) -> tuple[int, int]:
    return blueprint.shared_size, -len(blueprint.labels)


def _unlike(loops: LoopIterations, error: Unlike) -> SplitError:
    terms = [term.name for like in loops.terms for term in like]
    names = terms or [name for name, term in loops.joint.terms.items() if term.kind != "prior"]
    return SplitError(
        f"The groups' parts of {listing(names, 3)} are written in a loop, but cannot share one "
        f"graph: {error}. Pad the groups' data to one length, or use pm.sample."
    )


def _groups_of(blueprint: Blueprint, places: Mapping[str, tuple[str, int]]) -> dict[str, int]:
    by_group = Layout(0, blueprint.tracer.root)
    families = [
        var.origin or var.name for var in blueprint.pooled if blueprint.layout(var) == by_group
    ]
    return {name: place for name, (family, place) in places.items() if family in families}


def _best_reading(
    model: pm.Model, joint: Joint, readings: Sequence[Mark], placeholders: bool, linking: bool
) -> Blueprint:
    """Try each reading of the mark, up to one that leaves no shared parameters."""
    found, errors = [], dict[int, SplitError]()
    for mark in readings:
        try:
            found.append(_blueprint(model, joint, mark, placeholders, linking))
        except SplitError as error:
            errors.setdefault(mark.groups(joint), error)
        if found and not found[-1].shared:
            break
    if not found:  # report on the longest axis, which is most likely the one that was meant
        raise errors[max(errors)]
    return min(found, key=lambda blueprint: _rank(blueprint, readings[0].named))


def _rank(blueprint: Blueprint, named: tuple[str, ...]) -> tuple[bool, int]:
    """Exact readings come first, then those that split at the finest of nested levels."""
    joint, roles = blueprint.joint, blueprint.roles
    above = [n for n in named if n in joint.outputs and assigning.is_above(joint, roles, n)]
    return bool(blueprint.shared), -len(above)


def _blueprint(
    model: pm.Model, joint: Joint, mark: Mark, placeholders: bool, linking: bool
) -> Blueprint:
    """For one reading of the mark: trace the groups, re-centre, and give each variable its role.

    Variables that nothing depends on are set aside as ``predicted``. It raises a ``SplitError`` if
    the groups are not independent under this reading.
    """
    marked = [var.name for var in joint.read_by(*(joint.outputs[name] for name in mark.axes))]
    if not model.observed_RVs and not model.potentials:
        joint = _with_constant_likelihood(joint, mark)
    simulated = leaves(joint, keep=marked if mark.named else [])
    if set(mark.axes) - set(simulated):
        mark = replace(mark, axes={k: v for k, v in mark.axes.items() if k not in simulated})
    whole, joint = joint, without(joint, simulated)
    # The simulated variables' priors follow the changes of variables as outputs do.
    draws = {f"{name} (draw)": whole.terms[name].draw for name in simulated}
    joint = replace(joint, outputs=joint.outputs | draws)
    if linking:
        joint, tracer = centre_linked(joint, mark, placeholders)
    else:
        tracer = trace_groups(joint, mark, list(joint.terms), placeholders)
    dim, labels = labels_of(model, whole, mark, tracer)
    if not linking:
        joint = assigning.centre(joint, tracer)
    joint = assigning.unbounded(joint, tracer, assigning.assign(joint, tracer))
    roles = assigning.assign(joint, tracer)
    assigning.validate(joint, tracer, roles, mark)
    restated, shared = with_shared(with_strict_checks(joint, roles.stage1), roles)
    hidden = {*draws, *(name for name, var in whole.variables.items() if var.members)}
    outputs = {name: graph for name, graph in joint.outputs.items() if name not in hidden}
    terms = {name: Term(name, "prior", draw=joint.outputs[f"{name} (draw)"]) for name in simulated}
    predicted = Joint({name: whole.variables[name] for name in simulated}, terms, {}, joint.env)
    joint = replace(restated, outputs=outputs)
    blueprint = Blueprint(
        model=model,
        joint=joint,
        predicted=predicted,
        tracer=tracer,
        roles=roles,
        shared=shared,
        working_priors={},
        dim=dim,
        labels=labels,
        coords=coords_of(model),
        dims=dict(model.named_vars_to_dims),
    )
    return _finished(blueprint)


def _with_constant_likelihood(joint: Joint, mark: Mark) -> Joint:
    """Give a model that has no data a constant likelihood, for pools sampled elsewhere."""
    constant = sum(
        pt.switch(pt.isnan(joint.outputs[name]), -np.inf, 0.0).sum() for name in mark.axes
    )
    return replace(joint, terms=joint.terms | {NO_DATA: Term(NO_DATA, "observed", extra=constant)})


def _finished(blueprint: Blueprint) -> Blueprint:
    """Cut the graphs now, so that what cannot be cut is refused before any sampling."""
    blueprint.tracer.seed({var.raw: blueprint.layout(var) for var in blueprint.pooled})
    _ = blueprint.population, blueprint.blocks
    ensure_quadratic(blueprint)
    if field_of(blueprint) is None:
        ensure_room(blueprint)
    if blueprint.shared and not blueprint.blocks.template.differentiable:
        raise SplitError(
            "The likelihood has an op without a gradient, which the shared "
            f"{listing(var.name for var in blueprint.roles.shared)} needs. Give the op a gradient, "
            "let that parameter vary by group, or use pm.sample."
        )
    return blueprint
