"""From the names that the user marked to the layout of every per-group variable."""

from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.scan.op import Scan

from pymc_twostage.aliases import Level
from pymc_twostage.compat import default_transform
from pymc_twostage.errors import SplitError, listing
from pymc_twostage.graphs.walk import Var, made_by, value_ancestors
from pymc_twostage.rewrite.joint import Joint, Term
from pymc_twostage.rewrite.proof.slicing import Slicer
from pymc_twostage.rewrite.proof.tracing import Layout, Tracer
from pymc_twostage.rewrite.refusals import refusing

MOST_READINGS = 8  # a longer list of names holds many of one level, which all read the same


@dataclass(frozen=True)
class Mark:
    """One reading of ``split=``: these arrays have the groups along these axes."""

    axes: dict[str, int]
    named: tuple[str, ...]  # the variables that the user named, which must turn out per-group

    def groups(self, joint: Joint) -> int:
        """The number of groups under this reading."""
        name, dim = next(iter(self.axes.items()))
        return joint.env.shape(joint.outputs[name])[dim]


def names_in(model: pm.Model, joint: Joint, at: Level) -> list[str]:
    """The full names of the variables and dims in ``at``."""
    items = list(at) if isinstance(at, list | tuple | set) else [at]
    names = [item if isinstance(item, str) else getattr(item, "name", None) for item in items]
    if not names or None in names:
        raise SplitError(f"Cannot split at {at!r}. Give a variable, its name or a dim's name.")
    known = {*joint.outputs, *model.coords}
    full = [name if name in known else model.name_for(name) for name in map(str, names)]
    for name in full:
        if name not in joint.outputs:
            _with_dim(model, joint, name)
    return full


def marks(model: pm.Model, joint: Joint, names: Sequence[str]) -> list[Mark]:
    """The readings of the names in ``split=``, in the order in which to try them.

    There may be several, as a variable of several axes does not say which is meant.
    """
    readings, named = [], []
    for name in names:
        if name in joint.outputs:
            named.append(name)
            shape = joint.env.shape(joint.outputs[name])
            if max(shape, default=1) < 2:
                raise SplitError(
                    f"{name!r} has shape {shape}, so it makes a single group. Split at a "
                    "variable with one entry per group, or use pm.sample."
                )
            readings += [{name: dim} for dim, length in enumerate(shape) if length > 1]
        else:
            readings.append(_with_dim(model, joint, name))
    return [Mark(axes, tuple(named)) for axes in readings[:MOST_READINGS]]


def _with_dim(model: pm.Model, joint: Joint, dim: str) -> dict[str, int]:
    """The axis that ``dim`` is of each variable that has it; free variables, if any do."""
    dims = model.named_vars_to_dims
    found = {
        name: list(dims[name]).index(dim) for name in joint.outputs if dim in dims.get(name, ())
    }
    if dim in model.named_vars:
        raise SplitError(f"{dim!r} is data. Split at a variable with one entry per group.")
    if dim not in model.coords:
        known = [*joint.outputs, *model.coords]
        short = {name.rpartition("::")[2]: name for name in known} | {name: name for name in known}
        near = [short[name] for name in get_close_matches(dim, short, n=1, cutoff=0.5)]
        hint = f"Did you mean {near[0]!r}?" if near else f"Choose from {listing(known, 12)}."
        raise SplitError(f"The model has no variable or dim named {dim!r}. {hint}")
    if not found:
        raise SplitError(f"No variable has the dim {dim!r}. Name the per-group variable instead.")
    name, axis = next(iter(found.items()))
    if joint.env.shape(joint.outputs[name])[axis] < 2:
        raise SplitError(f"The dim {dim!r} of {name!r} makes a single group. Use pm.sample.")
    return {name: axis for name, axis in found.items() if name in joint.variables} or found


def leaves(joint: Joint, keep: Sequence[str]) -> list[str]:
    """Variables that nothing depends on. They are simulated at the end, parents first."""
    found: list[str] = []
    reads = {name: joint.env.reads(*term.roots) for name, term in joint.terms.items()}
    readers = Counter(var for read in reads.values() for var in read)
    for name, variable in reversed(joint.variables.items()):
        needed = readers[variable.value] > (variable.value in reads[name])
        if name not in keep and not needed and _simulates(joint, joint.terms[name]):
            found.insert(0, name)
            readers.subtract(reads[name])
    return found


def _simulates(joint: Joint, term: Term) -> bool:
    """Whether a variable can be drawn from its prior. One draw shows that the op has the code."""
    if term.draw is None:
        return False
    if (transform := joint.variables[term.name].transform) is not None:  # it may constrain
        default = default_transform(term.rv)
        if transform.name != getattr(default, "name", None):
            return False
    try:
        joint.simulator(term.name)({}, np.random.default_rng(0))
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def trace_groups(
    joint: Joint, mark: Mark, terms: Sequence[str], placeholders: bool, linking: bool = False
) -> Tracer:
    """A tracer that knows the layout of every per-group variable, given the marked ones.

    A scan that reads no marked variable may still have variables for each group, such as a
    learning rate. They are the groups' own if that keeps the groups apart, and else shared.
    """

    def traced(claim_in_scans: bool) -> Tracer:
        tracer = Tracer(joint.env, mark.groups(joint), placeholders, linking)
        return _spread(joint, mark, terms, tracer, claim_in_scans)

    roots = [root for name in terms for root in joint.terms[name].roots]
    if any(made_by(var, Scan) for var in value_ancestors(roots)):
        with suppress(SplitError):
            return traced(claim_in_scans=True)
    return traced(claim_in_scans=False)


def _spread(
    joint: Joint, mark: Mark, terms: Sequence[str], tracer: Tracer, claim_in_scans: bool
) -> Tracer:
    """Spread ownership from the marked variables until no term claims another variable."""

    def claims(name: str, parts: Sequence[Var], layout: Layout | None = None) -> dict[Var, Layout]:
        slicer = Slicer(tracer)
        slicer.follow_checks = False
        slicer.claim_in_scans = claim_in_scans
        with refusing(name):
            for part in parts:
                if at := layout or tracer.layout(part):
                    slicer.part(part, at)
        return {var: Layout(at.dim, tracer.adopt(at.axis)) for var, at in slicer.claims.items()}

    for name, dim in mark.axes.items():
        tracer.seed(claims(name, [joint.outputs[name]], Layout(dim, tracer.root)))
    marked = {var.name for var in joint.read_by(*tracer.seeds)}
    if not marked:
        raise SplitError(f"{name!r} has no free variable per group. Split at one that does.")
    pending = [name for name in reversed(terms) if name not in marked]
    while True:
        for name in pending:
            term = joint.terms[name]
            if tracer.linking and term.kind != "observed" and tracer.mixes(term.parts):
                continue
            if found := claims(name, term.parts):
                tracer.seed(found)
                break
        else:
            return tracer


def labels_of(
    model: pm.Model, joint: Joint, mark: Mark, tracer: Tracer
) -> tuple[str, list[Hashable]]:
    """The name of the group dim, and the groups' labels."""
    axes = mark.axes | {
        var.name: at.dim
        for var in joint.variables.values()
        if (at := tracer.seeds.get(var.value)) and at.axis.is_groups
    }
    for name, axis in axes.items():
        dim = dict(enumerate(model.named_vars_to_dims.get(name, ()))).get(axis)
        coords = model.coords.get(dim)
        if coords is not None and len(coords) == tracer.root.groups:
            labels = [_label(value) for value in coords]
            if len(set(labels)) < len(labels):
                raise SplitError(f"The dim {dim!r} of {name!r} repeats a label. Make them unique.")
            return str(dim), labels
    for name, axis in mark.axes.items():
        members = joint.variables[name].members if name in joint.variables else ()
        if axis == 0 and len(members) == tracer.root.groups:
            return "group", list(members)
    return "group", list(range(tracer.root.groups))


def _label(value: Hashable) -> Hashable:
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, tuple):
        return tuple(map(_label, value))
    return value.item() if isinstance(value, np.generic) else value
