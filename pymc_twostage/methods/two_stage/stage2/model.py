"""Stage 2 as a PyMC model, which holds the pools and none of the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_twostage.compat import without_c_compiler
from pymc_twostage.errors import DeadEnd, listing
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.walk import Array, Var, substitute
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.stage2.conditional import Conditional, without_gradient
from pymc_twostage.methods.two_stage.stage2.conjugate import Rule
from pymc_twostage.methods.two_stage.stage2.tables import Table
from pymc_twostage.methods.two_stage.stage2.target import INDEX, Target
from pymc_twostage.numerics.agreement import SUMMARY_ROUNDING, disagreeing, probes, rounding_of
from pymc_twostage.numerics.packing import Point
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.group_model import GraphTransform, is_portable
from pymc_twostage.rewrite.joint import Variable

START_CANDIDATES = 16  # draws of each pool, of which the population must allow one
DISAGREES = (
    "The compiled density of stage 2 disagrees with the model's own, so it is not used. Use "
    'method="full" for this model, and please report it.'
)


class Update(NamedTuple):
    """A conjugate rule, ready to run."""

    rule: Rule
    needs: Interpreter  # its arguments, from the raw common values and the groups' values
    unconstrain: Interpreter  # the raw values of what it draws


class Stage2Model(pm.Model):
    """A model that also carries what our step methods need to sample it quickly."""

    target: Target
    updates: list[Update]
    conditional: Conditional | None
    sliced: list[str]  # common variables without a gradient
    start: dict[str, Array]


def stage2_model(
    blueprint: Blueprint, rules: Sequence[Rule], pools: Sequence[Pool], deterministics: bool
) -> Stage2Model:
    """The PyMC model of the common variables and the pool indices, checked against the graphs.

    With ``deterministics``, it also records the per-group variables.
    """
    model = Stage2Model(model=None)
    target, start, conditional = _checked_parts(blueprint, rules, pools)
    model.target = target
    model.start = start
    model.conditional = conditional
    matched = [var for rule in rules for var in rule.variables]
    model.sliced = [var.name for var in without_gradient(blueprint) if var not in matched]
    model.updates = [_update(blueprint, target, rule) for rule in rules]
    with model, without_c_compiler():
        _Builder(blueprint, model).build(pools, deterministics)
    return model


def _update(blueprint: Blueprint, target: Target, rule: Rule) -> Update:
    pooled = [var.value for var in target.variables]
    forward = blueprint.joint.env.folded([var.forward for var in rule.variables])
    return Update(
        rule=replace(rule, needs=[]),  # those graphs would drag the data along
        needs=target.program(blueprint.of_raws(rule.needs), pooled),
        unconstrain=Interpreter([var.value for var in rule.variables], forward),
    )


def _checked_parts(
    blueprint: Blueprint, rules: Sequence[Rule], pools: Sequence[Pool]
) -> tuple[Target, dict[str, Array], Conditional | None]:
    """The target, a starting point and NUTS's density, by the fastest route that proves right."""
    for shortcut in (True, False):
        target = Target(blueprint, pools, shortcut)
        rng = np.random.default_rng(0)
        start = starting_point(blueprint, target, rng, jitter=0)
        conditional = Conditional.of(blueprint, target, rules, start)
        if _agree(target, conditional, [start, *_nearby(target, start, rng)]):
            return target, start, conditional
    raise DeadEnd(DISAGREES)


def ensure_agreement(model: Stage2Model, draws: Sequence[Point]) -> None:
    """Raise ``DeadEnd`` unless the steps' forms of the density are right at these draws too."""
    if not _agree(model.target, model.conditional, draws):
        raise DeadEnd(DISAGREES)


def _nearby(target: Target, start: Point, rng: np.random.Generator) -> list[Point]:
    """Another point with the same draws of the groups, if one of finite density is found."""
    packing = target.continuous

    def exact(x: Array) -> Array:
        return target.interpreted_terms(packing.unpack(x, start))

    found = probes(exact, packing.pack(start), np.full((1, packing.size), 0.5), rng)
    return [packing.unpack(x, start) for x, _ in found]


@np.errstate(all="ignore")
def _agree(target: Target, conditional: Conditional | None, points: Sequence[Point]) -> bool:
    """Whether the forms that the steps use change between the points as the model's graphs do.

    The weights are compared group by group, and in total. NUTS's density is right only given all
    that it does not move, so it is compared at the first point with the others' moved variables.
    """
    rounding = max(rounding_of(target.raws), SUMMARY_ROUNDING)

    def with_total(terms: Array) -> Array:
        return np.append(terms, terms.sum())

    found = [with_total(target.terms(point)) for point in points]
    expected = [with_total(target.interpreted_terms(point)) for point in points]
    wrong = disagreeing(found, expected, rounding=rounding).any()
    if conditional and not wrong:
        conditional.given(target, points[0])
        packing = conditional.packing
        moved = [packing.pack(point) for point in points]
        totals = [target.interpreted_terms(packing.unpack(x, points[0])).sum() for x in moved]
        densities = [conditional.density(x)[0][0] for x in moved]
        wrong = disagreeing(densities, totals, rounding=rounding).any()
    target.release_tables()
    return not wrong


def starting_point(
    blueprint: Blueprint,
    target: Target,
    rng: np.random.Generator,
    jitter: float = 1.0,
    given: Point | None = None,
) -> dict[str, Array]:
    """Jittered hyperparameters and a draw from each pool, unshrunk, at a finite density.

    The jitter is around the model's initial point, but for the raw values that are ``given``.
    """
    joint, count = blueprint.joint, len(target.sizes)
    centre = {var.raw_name: joint.env.point[var.raw] for var in target.commons}
    centre |= given or {}
    anchored = _at_anchor(blueprint, target.expansion.anchor) if target.expansion else {}
    for attempt in range(60):
        noise = (jitter + attempt / 4) * rng.uniform(-1, 1, target.continuous.size)
        point = target.continuous.unpack(target.continuous.pack(centre) + noise, centre) | anchored
        draws = rng.integers(target.sizes[:, None], size=(count, START_CANDIDATES))
        finite = np.isfinite(target.log_weights(target.weighting(point), target.groups, draws))
        if finite.any(axis=1).all() and np.isfinite(target.common_logp(point)):
            point[INDEX] = draws[target.groups, finite.argmax(axis=1)]
            if np.isfinite(target.linked_logp(point)):
                return point
    raise DeadEnd(
        f"The population prior rules out the stage 1 draws of group "
        f"{listing(target.labels[g] for g in np.flatnonzero(~finite.any(axis=1)))} wherever "
        "stage 2 tried to start. Set initval on the hyperparameters, or a narrower stage1_prior."
    )


def _at_anchor(blueprint: Blueprint, anchor: Array) -> dict[str, Array]:
    """The raw values of those shared parameters that the anchor holds directly."""
    joint, found = blueprint.joint, {}
    for parameter in blueprint.shared:
        var = joint.variables[parameter.name]
        example = joint.env.point[parameter.placeholder]
        own, anchor = np.split(anchor, [example.size])
        if var.forward is parameter.value:
            found[var.raw_name] = own.reshape(example.shape).astype(var.raw.dtype)
    return found


class _Builder:
    """Adds stage 2's variables to the PyMC model. ``bound`` maps our placeholders to them."""

    def __init__(self, blueprint: Blueprint, model: Stage2Model) -> None:
        self.blueprint, self.joint = blueprint, blueprint.joint
        self.model, self.target = model, model.target
        self.bound: dict[Var, Var] = {}

    def build(self, pools: Sequence[Pool], deterministics: bool) -> None:
        """The common variables and the indices, and then the target as a Potential."""
        blueprint, target = self.blueprint, self.target
        real = [var.name for var in blueprint.commons if self._add_common(var)]
        index = pm.DiscreteUniform(INDEX, 0, target.sizes - 1, initval=self.model.start[INDEX])
        own_steps = not self.model.sliced and not any(var.discrete for var in blueprint.commons)
        if own_steps and not deterministics:  # nothing will read the model's density
            return
        records = pytensor.shared(target.records.rows, borrow=True)[target.starts + index]
        logp = -records[:, 0].astype("float64").sum()
        delta = None
        if target.expansion and target.gradients:
            raws = {var.raw: self.bind(var.forward) for var in blueprint.commons}
            raws |= {var: pt.constant(value) for var, value in target.fixed.items()}
            delta, psi, curvature = substitute(
                [target.delta, target.psi, target.expansion.curvature], raws
            )
            logp += curvature + target.gradients.graph(
                records[:, target.records.coordinates], index, psi
            )
        for var in blueprint.pooled if deterministics else target.variables:
            table = target.tables.get(var.name) or Table(blueprint, var, pools)
            stored = pytensor.shared(table.rows, borrow=True, shape=(None, *table.shape))
            value = stored[table.first + index[table.owner] * table.step]
            self.bound[var.value] = table.graph(value, table.shear, delta).astype(var.value.dtype)
        parts = [p for name, ps in blueprint.stage2_parts.items() if name not in real for p in ps]
        pm.Potential("pool_weights", logp + sum(self.bind(part).sum() for part in parts))
        if deterministics:
            self._add_deterministics()

    def _add_deterministics(self) -> None:
        """The user's variables and Deterministics, except those as long as the data."""
        env = self.joint.env
        largest = max(env.point[var.value].size for var in self.joint.variables.values())
        for name, graph in self.joint.outputs.items():
            computable = env.reads(graph) <= set(self.bound)
            if (
                name not in self.model.named_vars
                and computable
                and np.prod(env.shape(graph)) <= largest
            ):
                dims = self._dims(self.blueprint.dims.get(name, ()))
                pm.Deterministic(name, self.bind(graph), dims=dims)

    def bind(self, graph: Var) -> Var:
        """A graph of the joint, restated over the PyMC model's variables."""
        return substitute(self.joint.env.folded([graph]), self.bound)[0]

    def _dims(self, dims: Sequence[str | None]) -> Sequence[str | None] | None:
        if not dims or any(dim not in self.blueprint.coords for dim in dims):
            return None
        for dim in dims:
            if dim not in self.model.coords:
                self.model.add_coord(dim, self.blueprint.coords[str(dim)])
        return dims

    def _add_common(self, var: Variable) -> bool:
        """Add a variable with its own prior if that is possible, and say whether it was."""
        env, term = self.joint.env, self.joint.terms[var.name]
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
            shape = env.shape(var.value)
            rv = (
                pm.DiscreteUniform.dist(-(2**14), 2**14, shape=shape)
                if var.discrete
                else pm.Flat.dist(shape=shape)
            )
        if transform and not (real and is_portable(transform)):
            transform = GraphTransform(var, env.folded([var.backward, var.forward, var.jacobian]))
        self.bound[var.value] = self.model.register_rv(
            rv,
            var.name,
            dims=self._dims(var.dims),
            default_transform=transform,
            initval=self.target.initvals(self.model.start)[var.name],
        )
        return real

    def _known(self, var: Var) -> Var:
        """An input of a prior: a parent, fresh randomness, or a value that will not change."""
        if var in self.bound:
            return self.bound[var]
        value = self.joint.env.at([var])[0]
        if isinstance(value, np.random.Generator):
            return pytensor.shared(np.random.default_rng())
        return pt.constant(np.asarray(value, var.dtype))
