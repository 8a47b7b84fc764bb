"""Priors that link the groups. Only the likelihood has to factor, so stage 2 takes them whole."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.errors import SplitError
from pymc_twostage.rewrite.joint import Joint, Variable
from pymc_twostage.rewrite.linked.first_steps import GAP, with_first_steps
from pymc_twostage.rewrite.linked.zero_sum import freed, is_zero_sum, solved
from pymc_twostage.rewrite.proof.grouping import Mark, trace_groups
from pymc_twostage.rewrite.proof.tracing import Tracer
from pymc_twostage.rewrite.refusals import LinkError
from pymc_twostage.rewrite.reparam.affine import ACROSS, AffineFinder
from pymc_twostage.rewrite.reparam.recentre import recentred
from pymc_twostage.rewrite.roles import assign, centre

LEAST_SUM_SD = 0.2  # of an ICAR's sum, in its own units; below it the sum holds each group in place


def centre_linked(joint: Joint, mark: Mark, placeholders: bool) -> tuple[Joint, Tracer]:
    """The re-centred joint and its tracer.

    A linked field beside independent effects, as in BYM, goes into their mean and is a level
    above them. Any other is split, and its prior stays whole.
    """
    written = list(joint.outputs)
    joint, mark = with_first_steps(joint, mark)
    joint, mark = _unmixed(joint, mark)

    def traced() -> Tracer:
        return trace_groups(joint, mark, list(joint.terms), placeholders, linking=True)

    tracer = traced()
    joint, by_hand = _with_potentials_as_priors(joint, tracer)
    linked = _linked_variables(joint, tracer)
    choices = [linked, *([var] for var in linked if len(linked) > 1)]
    for above in choices:
        if not above or len(above) == len(tracer.seeds):
            continue
        trial = traced()
        for var in above:
            trial.seeds.pop(var.value, None)
        trial.seed({})
        with suppress(SplitError):
            found = _centred(joint, trial, by_hand)
            if set(_names(above)) <= set(_names(assign(found, trial).hyper)):
                return _with_outputs(found, written), trial
    return _with_outputs(_centred(joint, tracer, by_hand), written), tracer


def _names(variables: list[Variable]) -> list[str]:
    return [var.name for var in variables]


def _with_outputs(joint: Joint, names: list[str]) -> Joint:
    return replace(joint, outputs={name: joint.outputs[name] for name in names})


def _centred(joint: Joint, tracer: Tracer, by_hand: list[str]) -> Joint:
    """Re-centre, and let intercepts take up the constraints. A Potential may hold one.

    ``by_hand`` names the variables whose priors have taken in a Potential. It raises a
    ``LinkError`` if a constraint that leaves no group room to move has no intercept.
    """
    constraints = []
    tight = [var.name for var in joint.variables.values() if _has_tight_sum(joint, var)]
    for var in _linked_variables(joint, tracer):
        dim = tracer.seeds[var.value].dim
        hard = is_zero_sum(joint, var, dim)
        if hard or joint.terms[var.name].family == "icar" or var.name in by_hand:
            constraints.append((var.name, dim, hard))
        if hard:
            joint = freed(joint, var)
        elif var.transform or var.discrete:
            raise LinkError(
                f"The prior of {var.name!r} links the groups, which needs real values without a "
                "transform. Put it on an unconstrained variable, or use pm.sample."
            )
    joint = centre(joint, tracer)
    for name, dim, hard in constraints:
        effect = pt.moveaxis(joint.outputs[name], dim, -1)
        found = solved(joint, effect, assign(joint, tracer).hyper, hard)
        if found is None and (hard or name in tight):
            raise LinkError(
                f"{name!r} sums to zero over the groups and has no intercept of its own, so no "
                f"group can move alone. Add one, as in b0 + {name}[group], or use pm.sample."
            )
        joint = found or joint
    for name in [name for name in joint.outputs if name.endswith(GAP)]:
        found = solved(joint, joint.outputs[name], assign(joint, tracer).hyper, hard=True)
        if found is None:
            raise LinkError(
                f"The walk made of {name.removesuffix(GAP)!r} has no starting value of its own. "
                "Start it at a real variable, as in b0 + walk, or use pm.sample."
            )
        joint = found
    return joint


def _has_tight_sum(joint: Joint, var: Variable) -> bool:
    """Whether an ICAR prior leaves its sum less room than one group's move would take."""
    term = joint.terms[var.name]
    if term.family != "icar":
        return False
    [width] = joint.env.at(term.rv.owner.inputs[-1:])
    return bool(np.max(width) * joint.env.shape(var.value)[-1] < LEAST_SUM_SD)


def _unmixed(joint: Joint, mark: Mark) -> tuple[Joint, Mark]:
    """Re-centre marked offsets that reach the data through a running total or a square matrix.

    Such a map is invertible, so its result can be the variable, and the links move to the prior.
    """
    groups, axes = mark.groups(joint), dict[str, int]()
    for z in joint.read_by(*(joint.outputs[name] for name in (*mark.axes, *mark.named))):
        shape = joint.env.shape(z.value)
        if z.transform or z.discrete or groups not in shape:
            continue
        terms = [name for name in joint.terms if name != z.name]
        affine = AffineFinder(joint, z.value, terms, [z.value]).walk(ACROSS)
        dims = [step.dim for step in affine.steps if step.mixes and shape[step.dim] == groups]
        if dims:
            joint, theta = recentred(joint, z, affine, terms)
            joint = replace(joint, outputs=joint.outputs | {theta.name: theta.value})
            axes[theta.name] = dims[0]
    return joint, replace(mark, axes=axes or mark.axes)


def _with_potentials_as_priors(joint: Joint, tracer: Tracer) -> tuple[Joint, list[str]]:
    """Add each Potential that links the groups of one variable to that variable's prior.

    Also returns the names of those variables. A Potential that may hold rows is left alone.
    """
    terms, names = dict(joint.terms), []
    observed = any(term.kind == "observed" for term in terms.values())
    for term in joint.terms.values():
        if not observed or term.kind != "potential" or not tracer.mixes(term.parts):
            continue
        own = [var for var in joint.read_by(*term.parts) if var.value in tracer.seeds]
        if len(own) == 1 and tracer.seeds[own[0].value].axis.is_groups:
            prior, total = terms[own[0].name], terms.pop(term.name).extra.sum()
            extra = total if prior.extra is None else prior.extra + total
            terms[prior.name] = replace(prior, extra=extra, draw=None)
            names.append(prior.name)
    return replace(joint, terms=terms), names


def _linked_variables(joint: Joint, tracer: Tracer) -> list[Variable]:
    """The per-group variables whose priors link the groups."""
    grouped = [var for var in joint.variables.values() if var.value in tracer.seeds]
    return [var for var in grouped if tracer.mixes(joint.terms[var.name].parts)]
