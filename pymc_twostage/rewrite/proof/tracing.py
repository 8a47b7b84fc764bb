"""Follow group membership through a graph. This is the proof that groups are independent.

An array that depends on per-group variables must have one axis along which each slice
depends on a single group. Its ``Layout`` names that axis and the owner of each slice. An op
that would leave a slice with two owners raises ``Mixed``.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, equal_computations
from pytensor.scan.op import Scan
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.shape import Reshape

from pymc_twostage.compat import GATHERS, SCATTERS
from pymc_twostage.graphs.walk import Array, Var, simplify, substitute
from pymc_twostage.rewrite.joint import Environment
from pymc_twostage.rewrite.proof.axes import Indexing, Labels, along, links
from pymc_twostage.rewrite.refusals import Mixed, across_groups, picked_by_number, two_groups


@dataclass(frozen=True, eq=False)
class Axis:
    """The group that owns each position along an axis; -1 where none does.

    An axis that comes from ``parent[index]`` remembers that, so other data can remake it.
    """

    owner: Array
    groups: int
    parent: "Axis | None" = None
    index: Var = None

    @cached_property
    def order(self) -> Array:
        """The owned positions, group by group."""
        order = np.argsort(self.owner, kind="stable")
        return order[np.count_nonzero(self.owner < 0) :]

    @cached_property
    def counts(self) -> Array:
        """The number of positions that each group owns."""
        return np.bincount(self.owner + 1, minlength=self.groups + 1)[1:]

    @cached_property
    def starts(self) -> Array:
        """Where each group's positions begin in ``order``."""
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def rank(self) -> Array:
        """Each position's place among those of its group."""
        rank = np.zeros(len(self.owner), dtype=np.int64)
        rank[self.order] = np.arange(len(self.order)) - np.repeat(self.starts, self.counts)
        return rank

    @cached_property
    def is_groups(self) -> bool:
        """Whether this is the group axis itself."""
        return self.parent is None and np.array_equal(self.owner, np.arange(self.groups))

    def matches(self, other: "Axis") -> bool:
        """Whether two axes give each position the same owner."""
        return self is other or np.array_equal(self.owner, other.owner)


class Layout(NamedTuple):
    """Where the groups lie in an array: along ``dim``, with ``axis`` naming each slice's owner."""

    dim: int
    axis: Axis


@dataclass(frozen=True)
class Loop:
    """One step of a scan, written over the outer graph and placeholders for what changes.

    A sequence's outer input and a state's buffer are ``[time, ...]``, and their placeholders are
    ``[...]``. ``outputs`` has the states' next values first.
    """

    steps: Var
    sequences: list[tuple[Var, Var]]  # the placeholder, and the outer input
    states: list[tuple[list[Var], tuple[int, ...], Var]]  # placeholders, their lags, the buffer
    outputs: list[Var]

    @property
    def changing(self) -> list[tuple[list[Var], Var]]:
        """The placeholders of each sequence and state, and its outer array with time first."""
        sequences = [([leaf], source) for leaf, source in self.sequences]
        return sequences + [(leaves, buffer) for leaves, _, buffer in self.states]

    @classmethod
    def of(cls, node: Apply, env: Environment) -> "Loop":
        """The step of a scan, as a graph over one placeholder for each thing that changes."""
        op, info = node.op, node.op.info
        lags = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
        if len(lags) + info.n_nit_sot != len(op.inner_outputs):
            raise Mixed(
                "it passes {} through a scan that stops early or draws random numbers",
                "Give the scan a fixed number of steps and no draws, or use pm.sample",
            )
        steps, *outer = node.inputs
        inner = iter(op.inner_inputs)
        bound = {}

        def changing(source: Var) -> Var:
            old = next(inner)
            bound[old] = env.declare(old.type(), env.at([source])[0][0])
            return bound[old]

        sequences = [(changing(source), source) for source in outer[: info.n_seqs]]
        states = [
            ([changing(buffer) for _ in taps], taps, buffer)
            for taps, buffer in zip(lags, outer[info.n_seqs :], strict=False)
        ]
        bound |= zip(inner, outer[len(outer) - info.n_non_seqs :], strict=True)
        return cls(steps, sequences, states, substitute(op.inner_outputs, bound, simplify))


class Tracer:
    """Follows which group owns each slice of an expression, and raises where groups mix.

    It starts from the layouts of the per-group variables, which are in ``seeds``. With
    ``placeholders``, the rows at hand are made up and nothing may be concluded from the values of
    an index. With ``linking``, priors may link the groups.
    """

    def __init__(
        self, env: Environment, groups: int, placeholders: bool, linking: bool = False
    ) -> None:
        self.env = env
        self.placeholders = placeholders
        self.linking = linking
        self.root = Axis(np.arange(groups), groups)
        self.axes = [self.root]
        self.seeds: dict[Var, Layout] = {}
        self.as_indexing: dict[Var, Var] = {}
        self._found: dict[Var, Layout | None] = {}
        self._indexings: dict[Apply, Indexing] = {}
        self._loops: dict[Apply, Loop] = {}
        self._derived: dict[tuple[Axis, Var], tuple[int, Axis]] = {}

    def seed(self, layouts: dict[Var, Layout]) -> None:
        """Note the layouts of more per-group variables, and forget what has been traced."""
        self.seeds |= layouts
        self._found = {}

    def layout(self, var: Var) -> Layout | None:
        """Where the groups lie in an expression; None if it reads no per-group variable.

        It raises ``Mixed`` if some slice would depend on two groups.
        """
        if var.owner is None or self.env.is_data(var):
            return self.seeds.get(var)
        if var not in self._found:
            try:
                found = self._trace(var.owner)
            except Mixed as error:
                raise self.blamed(error, var) from None
            self._found.update(zip(var.owner.outputs, found, strict=True))
        return self._found[var]

    def mixes(self, parts: Sequence[Var]) -> bool:
        """Whether groups meet in any of the parts."""
        try:
            for part in parts:
                self.layout(part)
        except Mixed:
            return True
        return False

    def blamed(self, error: Mixed, var: Var) -> Mixed:
        """The error with the per-group variables that reach ``var``, unless it has some."""
        read = self.env.reads(var)
        error.names = error.names or [v.name for v in self.seeds if v in read and v.name]
        return error

    def indexing(self, node: Apply) -> Indexing:
        """What an indexing node does to each axis. The answer is kept."""
        if node not in self._indexings:
            self._indexings[node] = Indexing.of(node, self.env)
        return self._indexings[node]

    def loop(self, node: Apply) -> Loop:
        """The step of a scan. The answer is kept, so its placeholders stay the same."""
        if node not in self._loops:
            self._loops[node] = Loop.of(node, self.env)
        return self._loops[node]

    def _trace(self, node: Apply) -> list[Layout | None]:
        """The outputs' layouts. All owned inputs must land on one axis, with the same owners."""
        op, count = node.op, len(node.outputs)
        if isinstance(op, Scan):
            return self._scan(self.loop(node))
        inputs, result = links(op, node, self.env)
        arguments = node.inputs[:1] if isinstance(op, CheckParameterValue) else node.inputs
        owned = {n: layout for n, var in enumerate(arguments) if (layout := self.layout(var))}
        if not owned:
            return [None] * count
        if isinstance(op, GATHERS):
            return [self._gather(node)]
        if isinstance(op, SCATTERS):
            return [self._scatter(node)]
        labelled = [(inputs[n][d] if n in inputs else None, a) for n, (d, a) in owned.items()]
        if all(label is not None and label in result for label, _ in labelled):
            return [self._agreed(labelled, result)] * count
        if isinstance(op, Reshape | Repeat) and list(owned) == [0]:
            return [self._as_gather(node)]
        raise across_groups(op)

    def _agreed(self, labelled: list[tuple[Hashable, Axis]], result: Labels) -> Layout:
        label, axis = labelled[0]
        if any(other != label or not axis.matches(theirs) for other, theirs in labelled):
            raise two_groups()
        return Layout(result.index(label), axis)

    def _gather(self, node: Apply) -> Layout | None:
        how, layout = self.indexing(node), self.layout(node.inputs[0])
        if layout and how.source[layout.dim] is None and layout.dim not in how.picks:
            return self._as_gather(node)
        labelled = self._owned_indices(how) + ([self.through(how, layout)] if layout else [])
        return self._agreed(labelled, how.result)

    def _owned_indices(self, how: Indexing) -> list[tuple[Hashable, Axis]]:
        arrays = [how.entries[n] for n in how.picks.values() if hasattr(how.entries[n], "type")]
        return [(along(v, how.arrays)[at.dim], at.axis) for v in arrays if (at := self.layout(v))]

    def through(self, how: Indexing, source: Layout) -> tuple[Hashable, Axis]:
        """The label and owners that the source's group axis has after indexing."""
        if how.source[source.dim] is not None:
            return how.source[source.dim], source.axis
        index: Var = how.entries[how.picks[source.dim]] if source.dim in how.picks else None
        if not getattr(index, "ndim", 0) or all(index.broadcastable):
            raise picked_by_number()
        if not self.env.is_data(index):
            raise Mixed("a random variable decides which group of {} a row belongs to")
        if (source.axis, index) not in self._derived:
            self._derived[source.axis, index] = self._derive(source.axis, index)
        dim, axis = self._derived[source.axis, index]
        return along(index, how.arrays)[dim], axis

    def _derive(self, parent: Axis, index: Var) -> tuple[int, Axis]:
        owners = parent.owner[self.env.value(index)]
        for dim in range(index.ndim):
            rows = np.moveaxis(owners, dim, 0).reshape(owners.shape[dim], -1 if owners.size else 1)
            if not index.broadcastable[dim] and (rows[:, 1:] == rows[:, :1]).all():
                return dim, self._intern(Axis(rows[:, 0], parent.groups, parent, index))
        raise Mixed(
            "it indexes {} with an array that has several groups along every axis",
            "If each value needs one group only, flatten the index and the data. Otherwise use "
            "pm.sample",
        )

    def _intern(self, axis: Axis) -> Axis:
        for known in self.axes:
            if not self.placeholders and known.matches(axis):
                return known
        self.axes.append(axis)
        return axis

    def nesting(self, index: Var, rows: Layout, length: int) -> Axis | None:
        """Owners for what ``index`` points at, if no element is wanted by two groups."""
        if not self.env.is_data(index):
            return None
        if self.placeholders:
            same = rows.axis.index is not None and equal_computations([index], [rows.axis.index])
            parent = rows.axis.parent
            return parent if same and parent and len(parent.owner) == length else None
        values = np.moveaxis(self.env.value(index), rows.dim, -1)
        owner = np.full(length, -1)
        owner[values] = rows.axis.owner
        if (owner[values] != rows.axis.owner).any():
            return None
        used = owner >= 0
        for axis in self.axes:
            if len(axis.owner) == length and (axis.owner[used] == owner[used]).all():
                return axis
        return Axis(owner, self.root.groups)

    def adopt(self, axis: Axis) -> Axis:
        """The axis for a variable: elements that no row uses go to the first group."""
        if axis.owner.min(initial=0) >= 0:
            return axis if axis in self.axes else self._intern(axis)
        return self._intern(Axis(np.maximum(axis.owner, 0), axis.groups))

    def _scatter(self, node: Apply) -> Layout:
        how, (target, values) = self.indexing(node), node.inputs[:2]
        labelled = self._owned_indices(how)
        if at := self.layout(values):
            labelled.append((along(values, how.result)[at.dim], at.axis))
        layout = self.layout(target) or self._target_layout(node, *labelled[0])
        self._agreed([self.through(how, layout), *labelled], how.result)
        return layout

    def _target_layout(self, node: Apply, label: Hashable, axis: Axis) -> Layout:
        how, shape = self.indexing(node), self.env.shape(node.inputs[0])
        if label is not None and label in how.source:
            return Layout(how.source.index(label), axis)
        if nested := self.nested_source(how, label, axis, shape):
            return Layout(nested.dim, self.adopt(nested.axis))
        raise Mixed("it adds up or overwrites the values of several groups of {} in one place")

    def nested_source(
        self, how: Indexing, label: Hashable, axis: Axis, shape: tuple[int, ...]
    ) -> Layout | None:
        """A layout for an indexed array under which each row reads only its own group."""
        for dim, n in how.picks.items():
            index = how.entries[n]
            if hasattr(index, "type") and label is not None and label in along(index, how.arrays):
                rows = Layout(along(index, how.arrays).index(label), axis)
                if nested := self.nesting(index, rows, shape[dim]):
                    return Layout(dim, nested)
        return None

    def _as_gather(self, node: Apply) -> Layout | None:
        """Trace an op that moves elements along the group axis as the indexing it amounts to."""
        source, out = node.inputs[0], node.outputs[0]
        if out not in self.as_indexing:
            shape = self.env.shape(source)
            numbers = pt.constant(np.arange(np.prod(shape)).reshape(shape))
            [moved] = self.env.at([node.op(numbers, *node.inputs[1:])])
            self.as_indexing[out] = source[np.unravel_index(moved, shape)]
        return self.layout(self.as_indexing[out])

    def _scan(self, loop: Loop) -> list[Layout | None]:
        """Trace the step again and again, until no further state turns out to be owned."""
        for leaves, source in loop.changing:
            if at := self.layout(source):
                if at.dim == 0:
                    raise Mixed(
                        "its scan steps through the groups of {} or their rows, not through time",
                        "If no state passes between groups, write one scan per group in a Python "
                        "loop, or one over time for all groups. Otherwise use pm.sample",
                    )
                self._seed_all(leaves, Layout(at.dim - 1, at.axis))
        while True:
            found = [self.layout(var) for var in loop.outputs]
            states = zip(loop.states, found, strict=False)
            news = [self._seed_all(leaves, at) for (leaves, _, _), at in states if at]
            if not any(news):
                for n, (leaves, _, _) in enumerate(loop.states):
                    found[n] = found[n] or self.seeds.get(leaves[0])
                return [at and Layout(at.dim + 1, at.axis) for at in found]

    def _seed_all(self, leaves: list[Var], layout: Layout) -> bool:
        """Give placeholders a layout, and tell whether that is news."""
        if known := self.seeds.get(leaves[0]):
            self._agreed([known, layout], list(range(leaves[0].ndim)))
            return False
        self.seed(dict.fromkeys(leaves, layout))
        return True
