"""Decide where each variable and each term goes, re-centring until that is settled."""

from dataclasses import dataclass, replace
from itertools import chain
from math import prod

import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform

from pymc_twostage.errors import SplitError, listing
from pymc_twostage.graphs.walk import Var, simplify, substitute, value_ancestors
from pymc_twostage.rewrite.joint import Joint, Term, Variable
from pymc_twostage.rewrite.proof.grouping import Mark
from pymc_twostage.rewrite.proof.tracing import Tracer
from pymc_twostage.rewrite.refusals import refusing
from pymc_twostage.rewrite.reparam.absorb import absorbed
from pymc_twostage.rewrite.reparam.affine import ANY, BY_ELEMENT, AffineFinder
from pymc_twostage.rewrite.reparam.positive import is_half_line, is_positive
from pymc_twostage.rewrite.reparam.recentre import recentred
from pymc_twostage.thresholds import FEW_VALUES


@dataclass(frozen=True)
class Roles:
    """The part that each variable plays. ``stage1`` names the terms that the groups' models keep.

    ``split`` and ``local`` variables belong to groups: the former have hyperparameters, and the
    latter keep their priors in stage 1. ``shared`` and ``hyper`` ones are common to all groups, and
    only the former are read by the terms of stage 1.
    """

    split: list[Variable]
    local: list[Variable]
    shared: list[Variable]
    hyper: list[Variable]
    stage1: list[str]


def assign(joint: Joint, tracer: Tracer) -> Roles:
    """Walk up from the data. The topmost per-group variables with hyperparameters are split.

    The other per-group variables on the way are local, and their priors join the likelihoods in
    stage 1. It raises a ``SplitError`` if one of those terms mixes the groups.
    """
    grouped = [var for var in joint.variables.values() if var.value in tracer.seeds]

    potentials = [name for name, t in joint.terms.items() if _is_population(joint, tracer, t)]

    def commons(name: str) -> list[Variable]:
        linked = [read for read in map(joint.parents, potentials) if joint.variables[name] in read]
        return [var for var in chain(joint.parents(name), *linked) if var not in grouped]

    def owned(name: str) -> list[Var]:
        with refusing(name):
            return [part for part in joint.terms[name].parts if tracer.layout(part)]

    stage1 = [
        name
        for name, term in joint.terms.items()
        if term.kind != "prior" and owned(name) and name not in potentials
    ]
    near_data = joint.read_by(*(part for name in stage1 for part in owned(name)))
    split = []
    local = []
    queue = [var for var in near_data if var in grouped]
    for var in queue:
        above = [parent for parent in joint.parents(var.name) if parent in grouped]
        topmost = all(parent in near_data or not commons(parent.name) for parent in above)
        linked = tracer.linking and tracer.mixes(joint.terms[var.name].parts)
        if tracer.seeds[var.value].axis.is_groups and (linked or commons(var.name)) and topmost:
            split.append(var)
        else:
            local.append(var)
            queue += [parent for parent in above if parent not in queue]
    stage1 += [var.name for var in local if owned(var.name)]
    inside = joint.read_by(*(part for name in stage1 for part in owned(name)))
    rest = [var for var in joint.variables.values() if var not in queue]
    return Roles(
        split=[var for var in grouped if var in split],
        local=[var for var in grouped if var in local],
        shared=[var for var in rest if var in inside],
        hyper=[var for var in rest if var not in inside],
        stage1=[name for name in joint.terms if name in stage1],
    )


def _is_population(joint: Joint, tracer: Tracer, term: Term) -> bool:
    """Whether a Potential ties group-level variables to hyperparameters, without any rows."""
    read = joint.read_by(*term.parts)
    layouts = [tracer.seeds.get(var.value) for var in read]
    if (
        term.kind != "potential"
        or all(layouts)
        or any(at and not at.axis.is_groups for at in layouts)
    ):
        return False
    sizes = [prod(joint.env.shape(var.value)) for var in read]
    arrays = [v for v in value_ancestors(term.parts) if isinstance(v.type, pt.TensorType)]
    others = [t for t in joint.terms.values() if t.kind != "prior" and t is not term]
    return bool(others) and all(prod(joint.env.shape(v)) <= max(sizes) for v in arrays)


def centre(joint: Joint, tracer: Tracer) -> Joint:
    """Re-centre every group-level variable that can be, then absorb common coefficients."""
    done: list[str] = []
    while found := _next_centred(joint, tracer, done):
        joint = found
    if tracer.placeholders:
        return joint
    roles = assign(joint, tracer)
    effects = [var for var in roles.split if _is_effect(var, tracer)]
    if not roles.split:
        effects = [var for var in roles.local if _is_effect(var, tracer)]
    terms = [name for name in roles.stage1 if name not in [var.name for var in effects]]
    commons = [var for var in roles.shared if not var.discrete]
    return absorbed(joint, tracer, effects, commons, terms)


def _is_by_group(var: Variable, tracer: Tracer) -> bool:
    at = tracer.seeds.get(var.value)
    return bool(at and at.axis.is_groups)


def _is_effect(var: Variable, tracer: Tracer) -> bool:
    return _is_by_group(var, tracer) and not var.transform and not var.discrete


def _next_centred(joint: Joint, tracer: Tracer, done: list[str]) -> Joint | None:
    """The joint with one more variable re-centred, or None if none is left.

    Positive offsets come last, since one that scales another offset, as in a horseshoe, goes into
    that one's prior. One with hyperparameters of its own can be split as it is.
    """
    allowed = ANY if tracer.placeholders else BY_ELEMENT
    left = [z for z in joint.variables.values() if z.name not in done and _is_by_group(z, tracer)]
    plain = [z for z in left if _is_effect(z, tracer)]
    positive = [z for z in left if is_half_line(joint, z) and not joint.parents(z.name)]
    for z in [*plain, *positive]:
        terms = [name for name in joint.terms if name not in (z.name, *done)]
        kinds = allowed if z in plain else allowed - {"add", "matrix"}
        affine = AffineFinder(joint, z.value, terms, tracer.seeds).find(kinds)
        if affine and (z in plain or all(is_positive(joint, s.operand) for s in affine.steps)):
            joint, theta = recentred(joint, z, affine, terms)
            tracer.seed({theta.value: tracer.seeds[z.value]})
            done.append(theta.name)
            return joint
    return None


def validate(joint: Joint, tracer: Tracer, roles: Roles, mark: Mark) -> None:
    """Refuse what the method has no place for.

    That is a mark that is not per-group, a split with nothing to pool, a local variable with shared
    bounds, and a discrete shared one.
    """
    marked = listing(mark.named or mark.axes)
    # Sweeps over the rows need no hyperparameters, and item-response models often have none.
    crossed = any(prod(joint.env.shape(var.value)) > FEW_VALUES for var in roles.shared)
    for name in mark.named:
        read = joint.read_by(joint.outputs[name])
        own = [var for var in read if var.value in tracer.seeds]
        if not own and is_above(joint, roles, name):
            continue
        if not own:
            raise SplitError(
                f"{marked} do not share one set of groups: {name!r} crosses the others. "
                "Split at one factor; a small second one is handled as shared."
            )
        if crossed or any(var not in roles.local or joint.parents(var.name) for var in own):
            continue
        if own == read:
            raise _no_hyperparameters(repr(name), roles)
        if not roles.split:
            raise SplitError(
                f"{name!r} combines {listing(var.name for var in own)} with "
                f"{listing(var.name for var in read if var not in own)} in a way that cannot be "
                "re-centred, so they stay in the likelihood. Give the per-group variable a prior "
                "that holds them, as in pm.Normal(name, mu, sd), or use pm.sample."
            )
    if not roles.split and not roles.local:
        raise SplitError(f"No data depend on {marked}. Split at a variable that reaches the data.")
    if not crossed and (not roles.split or not (roles.hyper or roles.shared)):
        raise _no_hyperparameters(marked, roles)
    for var in roles.local:
        if bounds := [v.name for v in joint.read_by(var.backward) if v in roles.shared]:
            raise SplitError(
                f"The bounds of {var.name!r} depend on the shared {listing(bounds)}. Rescale it "
                "to fixed bounds, or use pm.sample."
            )
    for var in roles.shared:
        if var.discrete:
            raise SplitError(
                f"{var.name!r} is discrete and common to all groups' likelihoods. "
                "Fit the model once for each of its values, or use pm.sample."
            )


def is_above(joint: Joint, roles: Roles, name: str) -> bool:
    """Whether the named array is a level above the split, which the likelihood does not see."""
    read = joint.read_by(joint.outputs[name])
    arrays = [var for var in read if prod(joint.env.shape(var.value)) > 1]
    return bool(arrays) and all(var in roles.hyper for var in arrays)


def _no_hyperparameters(names: str, roles: Roles) -> SplitError:
    message = (
        f"The prior of {names} has no hyperparameters, so there is nothing to pool. Split at a "
        "variable whose prior depends on others, or give this one a population prior."
    )
    if roles.shared:
        shared = listing(var.name for var in roles.shared)
        message += f" If it is an offset for {shared}, write it centred: pm.Normal(name, mu, sd)."
    return SplitError(message)


def unbounded(joint: Joint, tracer: Tracer, roles: Roles) -> Joint:
    """Drop the bounds of split variables that move with hyperparameters. Stage 2 has them.

    Those variables get a new transform, which keeps only the bounds that are data.
    """
    variables, env = dict(joint.variables), joint.env
    for var in roles.split:
        if env.reads(var.backward) <= {var.raw}:
            continue
        if not isinstance(var.transform, IntervalTransform) or joint.terms[var.name].rv is None:
            raise SplitError(
                f"The transform of {var.name!r} depends on other variables. Remove it with "
                "default_transform=None, or use pm.sample."
            )
        bounds = var.transform.args_fn(*joint.terms[var.name].rv.owner.inputs)
        fixed = [b if b is not None and env.is_data(pt.as_tensor(b)) else None for b in bounds]
        new = Variable.plain(var.name, var.dims, var.value)
        if any(bound is not None for bound in fixed):
            interval = IntervalTransform(lambda *_, fixed=fixed: fixed)
            graphs = (
                interval.backward(var.raw),
                interval.forward(var.value),
                interval.log_jac_det(var.raw),
            )
            backward, forward, jacobian = substitute(graphs, {}, simplify)
            new = replace(var, backward=backward, forward=forward, jacobian=jacobian)
            [env.point[var.raw]] = env.at([forward])
        variables[var.name] = new
    return replace(joint, variables=variables)
