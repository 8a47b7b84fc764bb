"""From a blueprint to the density of the sweeps, which is checked against the model's own."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from math import prod
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError

from pymc_twostage.errors import listing
from pymc_twostage.families.row_kernels import kernel_parts
from pymc_twostage.graphs.stable import rewriting
from pymc_twostage.graphs.tape import Unsupported
from pymc_twostage.graphs.walk import Array, Var, substitute
from pymc_twostage.methods.sweeps.effects import as_effects
from pymc_twostage.methods.sweeps.factors import Arrangement, arranged
from pymc_twostage.methods.sweeps.likelihood import likelihood_of
from pymc_twostage.methods.sweeps.prior import Prior, gaussian_factor
from pymc_twostage.methods.sweeps.reach import reaches
from pymc_twostage.methods.sweeps.sweep_density import Evaluator, SweepDensity
from pymc_twostage.numerics.agreement import disagreeing, probes, rounding_of
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Joint
from pymc_twostage.rewrite.poolable import MOST_SHARED
from pymc_twostage.rewrite.reading import deep_graphs
from pymc_twostage.thresholds import FEW_VALUES

PRIORS = "the priors"  # which move between variables, so that only their sum can be checked


class _NoSweeps(Exception):
    """The sweeps cannot take the model. The message is the reason, as a clause for users."""


@dataclass(frozen=True, eq=False)
class RowModel:
    """A model restated as ``effects``. ``values`` gives the blueprint's variables from these.

    ``terms`` says where each term of the likelihood lies among the rows of the ``density``. With
    ``log_volume`` added, that is the log density of the variables as the user wrote them.
    """

    effects: Joint
    density: SweepDensity
    values: dict[str, Var]
    terms: dict[str, slice]
    log_volume: Var


_KNOWN: WeakKeyDictionary[Blueprint, dict[bool, RowModel | str]] = WeakKeyDictionary()


def row_model(blueprint: Blueprint, kernels: bool = True) -> RowModel | str:
    """The model as the sweeps see it, or else the reason why they cannot take it."""
    known = _KNOWN.setdefault(blueprint, {})
    if kernels not in known:
        try:
            with deep_graphs(), rewriting():
                known[kernels] = _row_model(blueprint, kernels)
        except _NoSweeps as error:
            known[kernels] = str(error)
    return known[kernels]


def is_crossed(blueprint: Blueprint) -> bool:
    """Whether pools would have more than a few levels of other factors as shared parameters.

    Their expansion then costs more than sweeps do, and is the less accurate the more there are.
    """
    if blueprint.shared_size <= FEW_VALUES or blueprint.tracer.placeholders:
        return False
    if isinstance(model := row_model(blueprint), str):
        return False
    arrangement = model.density.arrangement
    shared = {var.origin or var.name for var in blueprint.roles.shared}
    members = [var for factor in arrangement.factors for var in factor.members]
    crossed = [var.value for var in members if (var.origin or var.name) in shared]
    return len(arrangement.places(crossed)) > FEW_VALUES


def _row_model(blueprint: Blueprint, kernels: bool) -> RowModel:
    joint = blueprint.joint
    if blueprint.tracer.placeholders:
        raise _NoSweeps("it needs all rows in memory, and data= streams them")
    if discrete := [name for name, var in joint.variables.items() if var.discrete]:
        raise _NoSweeps(f"it needs gradients, and {listing(discrete)} is discrete")
    effects = as_effects(blueprint)
    arrangement = arranged(effects)
    _ensure_factors(arrangement)
    naturals = joint.naturals(joint.variables.values())
    raws = {var.raw: effects.outputs[name] for name, var in joint.variables.items()}
    graphs = substitute([naturals.get(v.value, v.value) for v in joint.variables.values()], raws)
    values = dict(zip(joint.variables, effects.env.folded(graphs), strict=True))
    restated = dict(zip([var.value for var in joint.variables.values()], graphs, strict=True))
    volumes = [*substitute(list(joint.log_volume.values()), restated), *effects.log_volume.values()]
    [log_volume] = effects.env.folded([sum(volumes, pt.constant(0.0))])
    with_kernel = set(joint.terms if kernels else ())
    while True:
        try:
            density, terms = _density(effects, arrangement, with_kernel)
            model = RowModel(effects, density, values, terms, log_volume)
            wrong, constant = _check_near_start(blueprint, model)
        except Unsupported as error:
            raise _NoSweeps(f"it cannot evaluate the priors quickly ({error})") from error
        except (NullTypeGradError, NotImplementedError) as error:
            raise _NoSweeps("the likelihood has an op without a gradient") from error
        if not wrong:
            return replace(model, density=replace(density, constant=constant))
        if not with_kernel.issuperset(wrong):
            raise _NoSweeps(f"its log density of {listing(wrong)} disagrees with the model's own")
        with_kernel.difference_update(wrong)


def _ensure_factors(arrangement: Arrangement) -> None:
    if arrangement.factors and arrangement.common_size <= MOST_SHARED:
        return
    largest = max(arrangement.commons, key=lambda var: arrangement.positions[var.value].size)
    name, size = largest.origin or largest.name, arrangement.positions[largest.value].size
    reason = f"{name!r} ({size:,} values) is not a factor with independent levels"
    if objection := arrangement.commons[largest]:
        reason += f", since in the density {objection.reason.replace('{}', repr(name))}"
    raise _NoSweeps(reason)


def _density(
    joint: Joint, arrangement: Arrangement, with_kernel: Collection[str]
) -> tuple[SweepDensity, dict[str, slice]]:
    """The density, and the rows of each term. Those named get a kernel if one seems to fit."""
    env, factors = joint.env, arrangement.factors
    gaussians = {
        var: gaussian
        for factor in factors
        for var in factor.members
        if (gaussian := gaussian_factor(joint, arrangement, factor, var))
    }
    levels = {var.value for factor in factors for var in factor.members}
    rows: list[Var] = []
    terms, count = {}, 0
    rest = [part for gaussian in gaussians.values() for part in gaussian.rest]
    for name, term in joint.terms.items():
        if term.kind == "observed" or (
            term.kind == "potential" and env.reads(*term.parts) & levels
        ):
            parts = kernel_parts(term, env) if name in with_kernel else term.parts
            rows += env.folded(parts)
            terms[name] = slice(count, count + sum(prod(env.shape(part)) for part in parts))
            count = terms[name].stop
        elif joint.variables.get(name) not in gaussians:
            rest += term.parts
    likelihood, predictors = likelihood_of(env, arrangement, rows)
    in_rows = [factor.owners(rows) for factor in factors]
    in_rest = [factor.owners(rest) for factor in factors]
    density = SweepDensity(
        arrangement,
        likelihood,
        Prior(joint, arrangement, gaussians, rest),
        reaches(factors, arrangement.size, in_rows, in_rest, predictors),
        start=arrangement.pack(env.point),
    )
    return density, terms


def start_at(blueprint: Blueprint, model: RowModel, given: Mapping[str, Array]) -> Array:
    """``x`` at the initial point with some raw values ``given``, by the names that PyMC has."""
    joint = blueprint.joint
    point = {leaf: given.get(leaf.name, value) for leaf, value in joint.env.point.items()}
    point = joint.point_from(point)
    for env in (joint.env, model.effects.env):
        for var, graph in env.definitions.items():
            [point[var]] = env.at([graph], point)
    return model.density.arrangement.pack(point)


def wrong_terms(blueprint: Blueprint, model: RowModel, draws: Array) -> list[str]:
    """The terms in which the sweeps' density is not the model's own, at some ``draws[draw, n]``."""
    with deep_graphs():
        return _compared(model, draws, [_reference(blueprint, model, x) for x in draws])[0]


def _check_near_start(blueprint: Blueprint, model: RowModel) -> tuple[list[str], float]:
    """The terms that are wrong at three points, and the constant that the density lacks.

    A coordinate's own scale is the step that moves some predictor by 1. That can be far beyond
    what its prior allows, so the first two points take no step longer than 1.
    """
    largest = model.density.likelihood.design.largest
    own = 1 / np.where(largest > 0, largest, 1)
    scales = np.array([np.minimum(own, 1), np.minimum(own, 1), own]) / 2
    exact = partial(_reference, blueprint, model)
    found = list(probes(exact, model.density.start, scales, np.random.default_rng(0)))
    if len(found) < 2:
        raise _NoSweeps("the log density is not finite near the initial point")
    return _compared(model, *zip(*found, strict=True))


@np.errstate(all="ignore")
def _compared(
    model: RowModel, points: Iterable[Array], expected: Sequence[Array]
) -> tuple[list[str], float]:
    """The terms that differ by more than a constant, and the total gap at the first point."""
    found = []
    evaluator = Evaluator(model.density)
    for state in map(evaluator.at, points):
        rows = [state.rows[place].sum() for place in model.terms.values()]
        found.append([*rows, evaluator.log_prior(state)])
    rounding = rounding_of(model.density.arrangement.positions)
    wrong = compress([*model.terms, PRIORS], disagreeing(found, expected, rounding=rounding))
    return list(wrong), (expected[0] - found[0]).sum()


def _reference(blueprint: Blueprint, model: RowModel, x: Array) -> Array:
    """The blueprint's log density at ``x``: each of the model's ``terms``, and then the rest."""
    joint, effects = blueprint.joint, model.effects
    point = model.density.arrangement.unpack(x)

    def total(of: Joint, graphs: Sequence[Var], at: dict[Var, Array]) -> float:
        return sum(np.sum(values, dtype=float) for values in of.env.at(graphs, at))

    volume = total(effects, list(effects.log_volume.values()), point)
    raws = effects.env.at([effects.outputs[name] for name in joint.variables], point)
    point = joint.point_from(
        dict(zip([v.raw for v in joint.variables.values()], raws, strict=True))
    )
    shared = joint.env.at([parameter.value for parameter in blueprint.shared], point)
    point |= dict(zip([p.placeholder for p in blueprint.shared], shared, strict=True))
    rest = [p for name, term in joint.terms.items() if name not in model.terms for p in term.parts]
    rest += [var.jacobian for var in joint.variables.values()]
    rows = [total(joint, joint.terms[name].parts, point) for name in model.terms]
    return np.array([*rows, total(joint, rest, point) - volume])
