"""Find the factors that the groups are nested in.

In ``u[school] + v[teacher]``, split at the teachers, the graph does not say that each teacher
has one school. The two index vectors do. ``u[school]`` then has one value per group, which
``absorb`` can move into the teachers' prior.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pymc_twostage.compat import GATHERS
from pymc_twostage.graphs.linearity import is_matmul
from pymc_twostage.graphs.walk import Var, made_by, value_ancestors
from pymc_twostage.rewrite.joint import Joint
from pymc_twostage.rewrite.proof.axes import along, links
from pymc_twostage.rewrite.proof.slicing import Slicer
from pymc_twostage.rewrite.proof.tracing import Axis, Layout, Tracer


@dataclass(frozen=True, eq=False)
class OuterEffect:
    """An expression of common variables that is the same in all the rows of a group."""

    by_row: Var
    dim: int  # along which the rows run
    by_group: Var  # with the groups in place of the rows


def outer_effects(joint: Joint, tracer: Tracer, terms: Sequence[str]) -> list[OuterEffect]:
    """The effects of the factors that the groups are nested in, as the named terms read them.

    They are the largest expressions that index a common variable and are the same in all the rows
    of each group.
    """
    env, found = joint.env, []
    stack = [root for name in terms for root in joint.terms[name].roots]
    if not _indexes_a_common(stack, tracer):
        return []
    requests, seen = _requests(joint, tracer, terms), set()
    while stack:
        var = stack.pop()
        if var in seen or env.is_data(var) or not _indexes_a_common([var], tracer):
            continue
        seen.add(var)
        at = requests[var][0] if len(requests[var]) == 1 else None
        if at and env.reads(var).isdisjoint(tracer.seeds):
            by_group = _PerGroup(tracer, at.axis).of(var, at.dim)
            if by_group is not None:
                found.append(OuterEffect(var, at.dim, by_group))
                continue
        stack.extend(var.owner.inputs)
    return found


def _indexes_a_common(graphs: Sequence[Var], tracer: Tracer) -> bool:
    for var in value_ancestors(graphs):
        if made_by(var, GATHERS) and tracer.indexing(var.owner).arrays:
            reads = tracer.env.reads(var)
            if reads and reads.isdisjoint(tracer.seeds):
                return True
    return False


def _requests(joint: Joint, tracer: Tracer, terms: Sequence[str]) -> dict[Var, list[Layout | None]]:
    """How the groups' models read each expression. With one layout, each reads its own rows."""
    slicer = Slicer(tracer)
    slicer.follow_checks = False
    for name in terms:
        slicer.per_group(joint.terms[name].parts)
    requests = defaultdict(list)
    for var, at in slicer.requests():
        requests[var].append(at)
    return requests


class _PerGroup:
    """Restates expressions for one row of each group, if the group's other rows equal it.

    ``of(var, dim)`` gives ``var`` with the groups in place of the rows along ``dim``, or None. All
    rows of the data are compared, so for these data that is a proof.
    """

    def __init__(self, tracer: Tracer, rows: Axis) -> None:
        self.tracer = tracer
        self.env = tracer.env
        self.rows = rows
        # A group without rows borrows one. Any value is right for it.
        self.first = rows.order[np.minimum(rows.starts, len(rows.order) - 1)]

    def of(self, var: Var, dim: int) -> Var:
        """``var`` with the groups in place of the rows along ``dim``; None if rows differ."""
        if self.env.is_data(var):
            return self._data(var, dim)
        if made_by(var, GATHERS):
            return self._gather(var.owner, dim)
        if not made_by(var, Elemwise | DimShuffle | CAReduce) and not is_matmul(var):
            return None
        node = var.owner
        inputs, result = links(node.op, node, self.env)
        arguments = [self._along(v, inputs[n], result[dim]) for n, v in enumerate(node.inputs)]
        if result[dim] is None or any(argument is None for argument in arguments):
            return None
        return node.op(*arguments)

    def _along(self, var: Var, labels: Sequence[Hashable], label: Hashable) -> Var:
        return self.of(var, labels.index(label)) if label in labels else var

    def _data(self, var: Var, dim: int) -> Var:
        values = self.env.value(var)
        by_group = np.take(values, self.first, axis=dim)
        owned = self.rows.order
        by_row = np.take(by_group, self.rows.owner[owned], axis=dim)
        if not np.array_equal(by_row, np.take(values, owned, axis=dim)):
            return None
        return pt.constant(by_group)

    def _gather(self, node: Apply, dim: int) -> Var:
        how = self.tracer.indexing(node)
        label, entries = how.result[dim], list(how.entries)
        if label is None:
            return None
        for n in how.picks.values():
            if hasattr(entries[n], "type"):
                entries[n] = self._along(entries[n], along(entries[n], how.arrays), label)
                if entries[n] is None:
                    return None
        source = self._along(node.inputs[0], how.source, label)
        return None if source is None else source[tuple(entries)]
