"""Stage 2 as a PyMC model, which holds the pools and none of the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_twostage.compat import without_c_compiler
from pymc_twostage.errors import listing
from pymc_twostage.graphs.evaluate import Program
from pymc_twostage.graphs.walk import Array, Var, substitute
from pymc_twostage.pools.pool import Pool
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.group_model import GraphTransform, is_portable
from pymc_twostage.rewrite.joint import Variable
from pymc_twostage.stage2.conditional import Conditional
from pymc_twostage.stage2.conjugate import Rule
from pymc_twostage.stage2.tables import Table
from pymc_twostage.stage2.target import INDEX, Target

START_CANDIDATES = 16


class Stage2Model(pm.Model):
    """A model that also carries what our step methods need to sample it quickly."""

    target: Target
    updates: list[tuple[Rule, Program, Program]]
    conditional: Conditional | None
    start: dict[str, Array]


def stage2_model(
    blueprint: Blueprint, rules: Sequence[Rule], pools: Sequence[Pool], deterministics: bool
) -> Stage2Model:
    """With ``deterministics``, the model also records the per-group variables."""
    model = Stage2Model(model=None)
    model.target = target = Target(blueprint, pools)
    model.start = starting_point(blueprint, target, np.random.default_rng(0), jitter=0)
    model.conditional = Conditional.of(blueprint, target, rules)
    pooled = [var.value for var in target.variables]
    model.updates = [
        (
            replace(rule, needs=[]),
            target.program(blueprint.of_raws(rule.needs), pooled),
            Program(
                [v.value for v in rule.variables],
                blueprint.joint.facts.folded([v.forward for v in rule.variables]),
            ),
        )
        for rule in rules
    ]
    with model, without_c_compiler():
        _Builder(blueprint, model).build(pools, deterministics)
    return model


def starting_point(
    blueprint: Blueprint, target: Target, rng: np.random.Generator, jitter: float = 1.0
) -> dict[str, Array]:
    """Jittered hyperparameters and a draw from each pool, unshrunk, at a finite density."""
    joint, count = blueprint.joint, len(target.sizes)
    centre = {var.raw_name: joint.facts.point[var.raw] for var in target.commons}
    anchored = {}
    if target.surrogate:
        ends = np.cumsum([joint.facts.point[f.placeholder].size for f in blueprint.features])
        for feature, part in zip(
            blueprint.features, np.split(target.surrogate.anchor, ends), strict=False
        ):
            if (var := joint.variables[feature.name]).forward is feature.value:
                anchored[var.raw_name] = part.reshape(centre[var.raw_name].shape).astype(
                    var.raw.dtype
                )
    for attempt in range(60):
        noise = (jitter + attempt / 4) * rng.uniform(-1, 1, target.continuous.size)
        point = target.continuous.unpack(target.continuous.pack(centre) + noise, centre) | anchored
        draws = rng.integers(target.sizes, size=(START_CANDIDATES, count))
        candidates = target.candidates(np.tile(np.arange(count), len(draws)), draws.ravel())
        finite = np.isfinite(target.log_weights(target.setting(point), candidates)).reshape(
            draws.shape
        )
        if finite.any(axis=0).all() and np.isfinite(target.common_logp(point)):
            return point | {INDEX: draws[finite.argmax(axis=0), np.arange(count)]}
    raise ValueError(
        f"The population prior rules out the stage 1 draws of group "
        f"{listing(target.labels[g] for g in np.flatnonzero(~finite.any(axis=0)))} wherever "
        "stage 2 tried to start. Set initval on the hyperparameters, or a narrower stage1_prior."
    )


class _Builder:
    def __init__(self, blueprint: Blueprint, model: Stage2Model) -> None:
        self.blueprint, self.joint = blueprint, blueprint.joint
        self.model, self.target = model, model.target
        self.bound: dict[Var, Var] = {}

    def build(self, pools: Sequence[Pool], deterministics: bool) -> None:
        blueprint, target = self.blueprint, self.target
        real = [var.name for var in blueprint.commons if self._add_common(var)]
        index = pm.DiscreteUniform(INDEX, 0, target.sizes - 1, initval=self.model.start[INDEX])
        rows, logp = target.starts + index, pt.constant(0.0)
        if target.log_prior is not None:
            logp -= pytensor.shared(target.log_prior, borrow=True)[rows].sum()
        delta = None
        if target.surrogate:
            raws = {var.raw: self.bind(var.forward) for var in blueprint.commons}
            raws |= {var: pt.constant(value) for var, value in target.fixed.items()}
            delta, psi, curvature = substitute(
                [target.delta, target.psi, target.surrogate.curvature], raws
            )
            logp += curvature + (pytensor.shared(target.gradient, borrow=True)[rows] * psi).sum()
        for var in blueprint.pooled if deterministics else target.variables:
            table = target.tables.get(var.name) or Table(blueprint, var, pools)
            stored = pytensor.shared(table.rows, borrow=True, shape=(None, *table.rows.shape[1:]))
            value = stored[table.first + index[table.owner] * table.step]
            self.bound[var.value] = table.graph(value, table.shear, delta).astype(var.value.dtype)
        parts = [p for name, ps in blueprint.stage2_parts.items() if name not in real for p in ps]
        pm.Potential("pool_weights", logp + sum(self.bind(part).sum() for part in parts))
        if deterministics:
            self._add_deterministics()

    def _add_deterministics(self) -> None:
        """The user's variables and Deterministics, except those as long as the data."""
        facts = self.joint.facts
        largest = max(facts.point[var.value].size for var in self.joint.variables.values())
        for name, graph in self.joint.outputs.items():
            computable = facts.reads(graph) <= set(self.bound)
            if (
                name not in self.model.named_vars
                and computable
                and np.prod(facts.shape(graph)) <= largest
            ):
                dims = self._dims(self.blueprint.dims.get(name, ()))
                pm.Deterministic(name, self.bind(graph), dims=dims)

    def bind(self, graph: Var) -> Var:
        return substitute(self.joint.facts.folded([graph]), self.bound)[0]

    def _dims(self, dims: Sequence[Any]) -> Any:
        if not dims or any(dim not in self.blueprint.coords for dim in dims):
            return None
        for dim in dims:
            if dim not in self.model.coords:
                self.model.add_coord(dim, self.blueprint.coords[dim])
        return dims

    def _add_common(self, var: Variable) -> bool:
        """Add a variable with its own prior if that is possible, and say whether it was."""
        facts, term = self.joint.facts, self.joint.terms[var.name]
        real = (
            term.value is var.value and term.extra is None and not self.blueprint.is_pooled(term.rv)
        )
        transform = var.transform
        if real:
            known = {
                v: self._known(v)
                for v in ancestors([term.rv])
                if v.owner is None and not isinstance(v, Constant)
            }
            rv = substitute([term.rv], known)[0].owner.clone().outputs[term.rv.index]
        else:
            shape = facts.shape(var.value)
            rv = (
                pm.DiscreteUniform.dist(-(2**14), 2**14, shape=shape)
                if var.discrete
                else pm.Flat.dist(shape=shape)
            )
        if transform and not (real and is_portable(transform)):
            transform = GraphTransform(var, facts.folded([var.backward, var.forward, var.jacobian]))
        self.bound[var.value] = self.model.register_rv(
            rv, var.name, dims=self._dims(var.dims), default_transform=transform,
            initval=self.target.initvals(self.model.start)[var.name],
        )  # fmt: skip
        return real

    def _known(self, var: Var) -> Var:
        """An input of a prior: a parent, fresh randomness, or a value that will not change."""
        if var in self.bound:
            return self.bound[var]
        value = self.joint.facts.at([var])[0]
        if isinstance(value, np.random.Generator):
            return pytensor.shared(np.random.default_rng())
        return pt.constant(np.asarray(value, var.dtype))
