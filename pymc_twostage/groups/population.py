"""Draw new levels from the population: by themselves, or given known ones that they link to."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum

from pymc_twostage.compat import GATHERS, has_default_transform
from pymc_twostage.graphs.linearity import is_matmul
from pymc_twostage.graphs.stable import rewriting
from pymc_twostage.graphs.walk import Array, Var, made_by, substitute, value_ancestors
from pymc_twostage.groups.batched import Batched, chunks
from pymc_twostage.groups.links import TOLERANCE
from pymc_twostage.groups.matching import Matched, tracer
from pymc_twostage.groups.posterior import CELLS, Posterior
from pymc_twostage.groups.quadrature import quadratic
from pymc_twostage.groups.terms import has_rows
from pymc_twostage.numerics.matrices import covariance_root, symmetric, times
from pymc_twostage.rewrite.joint import Joint, Term, Variable


def with_open_populations(found: Matched) -> Matched:
    """With priors that leave room for new levels. Models that have none are refused.

    Effects that sum to zero are independent ones less the mean of the ``G`` that were fitted. So a
    new one is Normal, with the variance ``sigma² (1 + 1 / G)``.
    """
    joint = found.posterior.joint
    variables, terms = dict(joint.variables), dict(joint.terms)
    for var in found.growing:
        rv, last = terms[var.name].rv, var.value.ndim - 1
        if var.scale == "zerosum" and rv.owner.op.ndim_supp == 1 and last in found.new_axes(var):
            count = len(found.fitted[str(var.dims[last])])
            sigma = pt.atleast_1d(rv.owner.op.dist_params(rv.owner)[0])
            sigma = sigma if sigma.ndim == var.value.ndim else sigma[..., None]
            normal = pm.Normal.dist(
                0, sigma * np.sqrt(1 + 1 / count), shape=joint.env.shape(var.value)
            )
            source = rv.owner.op.rng_params(rv.owner)[0]
            [normal] = substitute([normal], {normal.owner.inputs[0]: source})
            terms[var.name] = Term(var.name, "prior", normal, var.value, draw=normal)
            variables[var.name] = Variable.plain(var.name, var.dims, var.value)
    joint = replace(joint, variables=variables, terms=terms)
    found = replace(found, posterior=replace(found.posterior, joint=joint))
    for var in joint.variables.values():
        for axis, dim in enumerate(var.dims):
            if dim in found.places:
                _ensure_known_levels_stay(found, var, axis)
    return found


def prior_parts(joint: Joint, var: Variable) -> list[Var]:
    """A variable's prior and the Potentials on it.

    A soft constraint on its sum is left out, as that held for the fitted levels alone.
    """
    parts = [part for term in _prior_terms(joint, var) for part in term.parts]
    sums = [x for x in value_ancestors(parts) if made_by(x, Sum) and not x.ndim]
    zeros = {x: pt.zeros((), x.dtype) for x in sums if x.owner.inputs[0] is var.value}
    return substitute(parts, zeros)


def _prior_terms(joint: Joint, var: Variable) -> list[Term]:
    potentials = [
        term
        for term in joint.terms.values()
        if term.kind == "potential" and var in joint.read_by(*term.parts)
    ]
    return [joint.terms[var.name], *(term for term in potentials if not has_rows(joint, term))]


def has_potential(joint: Joint, var: Variable) -> bool:
    """Whether a Potential adds to a variable's prior."""
    return len(_prior_terms(joint, var)) > 1


def prior_links(joint: Joint, var: Variable, axis: int) -> bool:
    """Whether a variable's prior ties its levels along an axis to each other."""
    term = joint.terms[var.name]
    is_traceable = term.family is None and joint.env.shape(var.value)[axis] > 1
    if is_traceable or has_potential(joint, var):
        return tracer(joint, var, axis).mixes(prior_parts(joint, var))
    if term.value is not var.value:  # transposed
        axis = term.value.owner.op.new_order.index(axis)
    return axis >= var.value.ndim - term.rv.owner.op.ndim_supp


def _linking_node(joint: Joint, var: Variable, axis: int) -> Apply | None:
    """The op by which the levels' effects depend on each other, as in ``cumsum`` or ``L @ z``.

    Rows may see several levels, by indexing or by a design matrix, without linking them.
    """
    env, traced = joint.env, tracer(joint, var, axis)
    terms = [term for term in joint.terms.values() if term.kind != "potential"]
    roots = [x for term in terms if term.name != var.name for x in term.roots]
    for node in toposort([x for x in roots if var.value in env.reads(x)]):
        if traced.mixes(node.outputs):
            layouts = [traced.layout(x) for x in node.inputs]
            shapes = [
                env.shape(x)[-2:]
                for x in node.inputs
                if is_matmul(node.outputs[0]) and env.is_data(x)
            ]
            is_design = any(shape != (traced.root.groups,) * 2 for shape in shapes)
            on_levels = any(at and at.axis.is_groups for at in layouts)
            is_link = on_levels and not is_design and not isinstance(node.op, (*GATHERS, Elemwise))
            return node if is_link else None
    return None


def _ensure_known_levels_stay(found: Matched, var: Variable, axis: int) -> None:
    """Refuse labels under which linked levels would not mean what they meant in the fit."""
    joint, dim = found.posterior.joint, str(var.dims[axis])
    places, count = found.places[dim], len(found.fitted[dim])
    known, is_growing = np.count_nonzero(places >= 0), places.min() < 0
    if np.array_equal(places, np.arange(count)):
        return
    if is_growing and known < count and prior_links(joint, var, axis):
        raise ValueError(
            f"The prior of {var.name!r} links its levels, so new ones depend on all the fitted "
            f"ones. Keep those in the coords of {dim!r}; they need no rows."
        )
    if (node := _linking_node(joint, var, axis)) is None:
        return
    if not np.array_equal(places[:count], np.arange(count)):
        raise ValueError(
            f"The model computes each level's effect from several levels of {var.name!r}. Keep "
            f"all fitted labels of {dim!r}, in their order, and put the new ones last."
        )
    point, new = joint.jittered(np.random.default_rng(0), 0.1), found.is_new(var)
    moved = point | {var.value: point[var.value] + new}
    first, second = (joint.env.at(node.outputs[:1], at)[0] for at in (point, moved))
    if np.mean(~np.isclose(first, second)) > new.mean() + 1e-9:
        raise ValueError(
            f"New levels of {var.name!r} would change the effects of the fitted ones, as when "
            "their mean is subtracted. Fit the model with the new labels in its coords, or use "
            "pm.ZeroSumNormal."
        )


def with_new_levels(found: Matched, draws: Array, rng: np.random.Generator) -> dict[str, Array]:
    """The free variables at some of the posterior's draws, with each new level drawn."""
    joint = found.posterior.joint
    values = {name: array[draws] for name, array in found.posterior.values.items()}
    for var in found.growing:
        parts, new = prior_parts(joint, var), found.is_new(var)
        parents = [other for other in joint.read_by(*parts) if other is not var]
        found.posterior.ensure_has([parent.name for parent in parents])
        given = {parent.value: values[parent.name] for parent in parents}
        drawn = _by_themselves(found, var, given, len(draws), rng)
        if drawn is None:
            drawn = _given_the_known(found.posterior, var, given, values[var.name], new, rng)
        values[var.name] = np.where(new, drawn, values[var.name]).astype(var.value.dtype)
    return values


def _by_themselves(
    found: Matched, var: Variable, given: dict[Var, Array], count: int, rng: np.random.Generator
) -> Array | None:
    """Draws of all levels from the variable's own distribution, if that is the population."""
    joint = found.posterior.joint
    if var.transform and not has_default_transform(found.model, var.name):
        return None
    if has_potential(joint, var) or joint.terms[var.name].draw is None:
        return None
    if any(prior_links(joint, var, axis) for axis in found.new_axes(var)):
        return None
    simulate = joint.simulator(var.name)
    with suppress(NotImplementedError):
        return np.array([simulate({v: x[n] for v, x in given.items()}, rng) for n in range(count)])
    return None


def _given_the_known(
    posterior: Posterior,
    var: Variable,
    given: dict[Var, Array],
    values: Array,
    new: Array,
    rng: np.random.Generator,
) -> Array:
    """``values[draw, ...]`` with the new elements drawn from their Gaussian given the others.

    With ``g`` the gradient of the log prior in them at zero and ``Q`` minus its Hessian, they have
    the mean ``Q⁻¹ g`` and the precision ``Q``. Each draw is checked against the prior itself.
    """
    refusal = ValueError(
        f"New levels of {var.name!r} cannot be drawn: its prior links or constrains them, or has "
        "no random method, and it is not a proper Gaussian given the known ones. Fit the model "
        "with the new labels in its coords; they need no rows."
    )
    if var.transform or var.discrete:
        raise refusal
    joint, new = posterior.joint, np.broadcast_to(new, values.shape[1:])
    [logp] = joint.env.folded([pt.add(0.0, *(part.sum() for part in prior_parts(joint, var)))])
    with rewriting():
        grad = pt.grad(logp, var.value, disconnected_inputs="ignore")
    program = Batched([], list(given), [var.value], [logp, grad])
    values = np.where(new, 0.0, values)

    def drawn(draws: Array) -> Array:
        function = program.at_once([], [x[draws] for x in given.values()], len(draws))

        def at(step: Array) -> tuple[Array, Array]:
            moved = values[draws]
            moved[:, new] = step
            logp, grad = function(moved)
            return logp, grad[:, new]

        before, slope = at(np.zeros(1))
        precision = symmetric(np.stack([slope - at(unit)[1] for unit in np.eye(new.sum())], -1))
        root = covariance_root(precision)
        step = times(root, times(root.mT, slope) + rng.normal(size=slope.shape))
        expected = before + quadratic(slope, precision, step)
        if not np.isfinite(step).all() or not np.allclose(at(step)[0], expected, 1e-6, TOLERANCE):
            raise refusal
        return step

    runs = chunks(np.arange(len(values)), CELLS / new.size / min(new.size, 500))
    values[:, new] = np.concatenate([drawn(draws) for draws in runs])
    return values
