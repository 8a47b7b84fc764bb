"""Read a blueprint as a linear mixed model, or say why it is none."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from graphlib import TopologicalSorter
from math import prod

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.walk import Array, Var, substitute
from pymc_twostage.methods.linear.hierarchy import NestedLevel, nested_levels
from pymc_twostage.methods.linear.probing import AffineResidual, GroupDesign, group_design
from pymc_twostage.methods.linear.terms import NormalTerm, NotLinear, is_normal, normal_term
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Environment, Joint, Variable
from pymc_twostage.rewrite.linear_form import residual_of
from pymc_twostage.rewrite.reparam.affine import AffineFinder
from pymc_twostage.rewrite.reparam.recentre import recentred
from pymc_twostage.thresholds import LEVELS_WORTH_INTEGRATING

MOST_COEFFICIENTS = 1000  # of one term
MOST_CELLS = 1e8  # of a design matrix


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A density whose Normal ``terms`` are linear in the effects of nested ``levels``.

    Each variable of a level is written as its prior mean plus an effect with mean zero, for which
    ``effects`` has the placeholder. All other graphs read those and the ``commons``.
    """

    joint: Joint  # its outputs are the variables of the blueprint
    commons: list[Variable]
    effects: dict[Variable, Var]
    levels: list[NestedLevel]
    terms: list[NormalTerm]
    residuals: list[AffineResidual]  # of each term
    rest: list[Var]  # the parts of the density without effects
    outputs: dict[str, Var]  # the variables of the blueprint
    crossed: int = 0  # values of factors that are left among the common variables

    def of_raws(self, graphs: Sequence[Var]) -> list[Var]:
        """The graphs over the raw common values, with their data as constants."""
        return self.joint.env.folded(substitute(graphs, self.joint.naturals(self.commons)))


def whole_joint(blueprint: Blueprint) -> Joint:
    """The blueprint's density over its variables alone, which are also its outputs."""
    joint = blueprint.joint
    shared = {parameter.placeholder: parameter.value for parameter in blueprint.shared}
    outputs = {name: var.value for name, var in joint.variables.items()}
    env = Environment(joint.env.data, dict(joint.env.point))
    joint = Joint(joint.variables, joint.terms, outputs, env)
    return joint.mapped(lambda graphs: substitute(graphs, shared), blueprint.roles.stage1)


def recognise(blueprint: Blueprint, joint: Joint) -> LinearModel:
    """Integrate out the groups, and each other Normal factor that is nested with them.

    ``joint`` is the blueprint's ``whole_joint``. Raises ``NotLinear`` if a variable of the groups
    stands in the way. Any other factor that does so stays among the common variables.
    """
    for var in blueprint.pooled:
        if not _has_normal_prior(joint, var):
            raise NotLinear(f"the prior of {var.origin or var.name!r} is not Normal")
    for name in blueprint.roles.stage1:
        if not is_normal(joint.terms[name], joint.env):
            raise NotLinear(f"{name!r} is not Normal")
    if discrete := [var.name for var in blueprint.commons if var.discrete]:
        raise NotLinear(f"{discrete[0]!r} is discrete")
    groups = [var.origin or var.name for var in blueprint.pooled]
    factors = [var.origin or var.name for var in blueprint.commons if _is_factor(joint, var)]
    crossed = 0
    while True:
        try:
            return replace(_linear_model(joint, [*groups, *factors]), crossed=crossed)
        except NotLinear as error:
            optional = [name for name in error.names if name in factors]
            if not optional:
                raise
            factors.remove(optional[0])
            [left] = _named(joint, optional[:1])
            crossed += prod(joint.env.shape(left.value)) if _is_scaled(joint, left) else 0


def _has_normal_prior(joint: Joint, var: Variable) -> bool:
    return not var.transform and is_normal(joint.terms[var.name], joint.env)


def _is_factor(joint: Joint, var: Variable) -> bool:
    """Whether a common variable looks like the effects of a factor: many, or with a free scale."""
    size = prod(joint.env.shape(var.value))
    if size < 2 or not _has_normal_prior(joint, var):
        return False
    return size >= LEVELS_WORTH_INTEGRATING or _is_scaled(joint, var)


def _is_scaled(joint: Joint, var: Variable) -> bool:
    _, spread = joint.terms[var.name].params
    return not joint.env.is_data(spread) or _centred(joint, var, [var]) is not joint


def _centred(joint: Joint, var: Variable, latent: Collection[Variable]) -> Joint:
    """The joint with the scales that multiply ``var`` moved into its prior."""
    terms = [name for name in joint.terms if name != var.name]
    finder = AffineFinder(joint, var.value, terms, [other.value for other in latent])
    affine = finder.find(frozenset({"mul", "matrix"}))
    return recentred(joint, var, affine, terms)[0] if affine else joint


def _named(joint: Joint, names: Sequence[str]) -> list[Variable]:
    by_name = {var.origin or var.name: var for var in joint.variables.values()}
    return [by_name[name] for name in names]


def _linear_model(joint: Joint, names: Sequence[str]) -> LinearModel:
    """With exactly the named variables integrated out."""
    for name in names:
        [var] = _named(joint, [name])
        joint = _centred(joint, var, _named(joint, names))
    env, latent = joint.env, _named(joint, names)
    commons = [var for var in joint.variables.values() if var not in latent]
    touched = _touched_terms(joint, latent)
    effects, values = _as_effects(joint, latent)

    other = joint.jittered(np.random.default_rng(0), 0.5)
    priors = {var.name: effect for var, effect in effects.items()}
    terms, residuals = [], []
    for name in touched:
        [residual] = substitute([residual_of(joint.terms[name])], values)
        terms.append(normal_term(joint, joint.terms[name], priors.get(name, residual), other))
        residuals.append(_affine(name, terms[-1], effects, env))

    lengths = [np.full(r.size // t.width, t.width) for t, r in zip(terms, residuals, strict=True)]
    widths = np.concatenate(lengths)
    vectors = np.repeat(np.arange(len(widths)), widths)
    designs = {var: _design(var, effects[var], residuals, vectors, env) for var in latent}
    rest = [p for name, term in joint.terms.items() if name not in touched for p in term.parts]
    return LinearModel(
        joint=joint,
        commons=commons,
        effects=effects,
        levels=nested_levels(designs),
        terms=terms,
        residuals=residuals,
        rest=[*rest, *(var.jacobian for var in commons)],
        outputs=dict(
            zip(joint.outputs, substitute([*joint.outputs.values()], values), strict=True)
        ),
    )


def _touched_terms(joint: Joint, latent: Sequence[Variable]) -> list[str]:
    """The terms that read these variables. They must be Normal, with scales that do not."""
    touched = []
    for name, term in joint.terms.items():
        if read := [var for var in joint.read_by(*term.roots) if var in latent]:
            if not is_normal(term, joint.env):
                raise NotLinear(f"{name!r} is not Normal", read)
            if scales := [var for var in joint.read_by(term.params[1]) if var in latent]:
                raise NotLinear(f"the scale of {name!r} depends on the groups' variables", scales)
            touched.append(name)
    return touched


def _as_effects(
    joint: Joint, latent: Sequence[Variable]
) -> tuple[dict[Variable, Var], dict[Var, Var]]:
    """A placeholder for the residual of each variable's prior, and the variables from those.

    A prior then has no mean. Its precision, which has no bound as a variance nears zero, is only
    ever added to other numbers, and never has to cancel.
    """
    env, effects, values = joint.env, {}, dict[Var, Var]()
    parents = {var: [v for v in joint.parents(var.name) if v in latent] for var in latent}
    for var in TopologicalSorter(parents).static_order():
        residual = residual_of(joint.terms[var.name])
        shape = env.shape(var.value)
        numbers = np.arange(prod(shape), dtype=float).reshape(shape)
        numbered, zero = (env.at([residual], {var.value: x})[0] for x in (numbers, 0 * numbers))
        order = np.rint(numbered - zero).ravel()
        if not np.array_equal(np.sort(order), numbers.ravel()):
            raise NotLinear(f"the prior of {var.origin or var.name!r} is not Normal", [var])
        effects[var] = env.declare(pt.tensor(shape=zero.shape, dtype="float64"), 0.0 * zero)
        [offset] = substitute([residual], values | {var.value: pt.zeros(shape)})
        value = effects[var] - offset
        if zero.shape != shape or (np.diff(order) < 0).any():
            value = value.ravel()[np.argsort(order).reshape(shape)]
        values[var.value] = value
    return effects, values


def _affine(
    name: str, term: NormalTerm, effects: dict[Variable, Var], env: Environment
) -> AffineResidual:
    residual = AffineResidual(term.residual, effects.values(), env)
    bent = [var for var, effect in effects.items() if effect in env.reads(*residual.coefficients)]
    if bent:
        raise NotLinear(f"{name!r} is not linear in {bent[0].origin or bent[0].name!r}", bent)
    if residual.columns > MOST_COEFFICIENTS or residual.columns * residual.size > MOST_CELLS:
        raise NotLinear(f"the mean of {name!r} is not linear in a few common values")
    return residual


def _design(
    var: Variable,
    effect: Var,
    residuals: Sequence[AffineResidual],
    vectors: Array,
    env: Environment,
) -> GroupDesign:
    def response(direction: Array) -> Array:
        return np.concatenate([residual.form.change({effect: direction}) for residual in residuals])

    design = group_design(response, env.shape(effect), vectors)
    if design is None:
        raise NotLinear(f"a row depends on many values of {var.origin or var.name!r}", [var])
    return design
