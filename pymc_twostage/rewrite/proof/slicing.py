"""Rebuild a traced graph so that it computes only the part that some groups own.

The request "these slices of this array" travels from the outputs to the inputs along the
links of each op. Where it meets data it leaves a slot. Where it meets a variable that has no
layout yet, it has found another per-group variable.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_twostage.compat import GATHERS, SCATTERS, axis_argument
from pymc_twostage.graphs.walk import Var, made_by, substitute
from pymc_twostage.rewrite.proof.axes import Indexing, along, links
from pymc_twostage.rewrite.proof.slots import Slot
from pymc_twostage.rewrite.proof.tracing import Axis, Layout, Loop, Tracer
from pymc_twostage.rewrite.refusals import Mixed, two_groups


class Slicer:
    """Cuts graphs of the whole model down to a block of groups, or with ``single`` to one.

    Expressions that are ``known`` become slots; by default those of the data alone. A graph
    for one group broadcasts its parameters over the rows instead of indexing them.

    ``part`` gives an expression with only the block's slices along its group axis, and
    ``per_group`` a total as ``[group of the block]``. The new graphs are over ``leaves`` and
    ``slots``. ``claims`` collects the variables that turn out to be per-group.
    """

    def __init__(
        self, tracer: Tracer, single: bool = False, known: Callable[[Var], bool] | None = None
    ) -> None:
        self.tracer = tracer
        self.env = tracer.env
        self.single = single
        self.known = known or self.env.is_data
        self.slots: dict[Slot, Var] = {}
        self.leaves: dict[Var, Var] = {}  # per-group ones have their group axis first
        self.claims: dict[Var, Layout] = {}
        self.folded: list[Var] = []
        self.follow_checks = True
        self.claim_in_scans = False  # whether to look for per-group variables in common scans
        self._done: dict[tuple[Var, Layout | None], Var] = {}
        self._steps: dict[Var, dict[Layout | None, Var]] = {}

    def per_group(self, parts: Sequence[Var]) -> Var:
        """The sum of the parts' elements for each group. Parts without a layout are left out."""
        size = self.length(self.tracer.root)
        totals = []
        for part in parts:
            if at := self.tracer.layout(part):
                rows = self.part(part, at).sum([d for d in range(part.ndim) if d != at.dim])
                if at.axis.is_groups:
                    totals.append(rows)
                elif self.single:
                    totals.append(rows.sum(keepdims=True))
                else:
                    totals.append(pt.zeros(size, "float64")[self.owners(at.axis)].inc(rows))
        return pt.add(*totals) if len(totals) > 1 else (totals or [pt.zeros(size, "float64")])[0]

    def length(self, axis: Axis) -> Var:
        """A graph of the number of positions on an axis that the block owns."""
        if self.single and axis.is_groups:
            return pt.constant(1, dtype="int64")
        return self.slot(Slot("length", axis), "int64", ())

    def owners(self, axis: Axis, kind: str = "owners") -> Var:
        """A slot with the place in the block of each owned position's group."""
        return self.slot(Slot(kind, axis), "int64", (self._static(axis),))

    def slot(self, slot: Slot, dtype: str, shape: Sequence[int | None]) -> Var:
        """The data input that has this recipe. It is made when first asked for."""
        if slot not in self.slots:
            self.slots[slot] = pt.tensor(dtype=_wide(dtype), shape=tuple(shape))
        return self.slots[slot]

    def leaf(self, var: Var) -> Var:
        """The input for a block's part of a variable, with any group axis first."""
        if var not in self.leaves:
            at = self.tracer.seeds.get(var)
            shape = self._shape(var, at)
            shape = [shape.pop(at.dim), *shape] if at else shape
            self.leaves[var] = pt.TensorType(_wide(var.dtype), shape)(var.name)
        return self.leaves[var]

    def part(self, var: Var, at: Layout | None) -> Var:
        """The block's slices of ``var`` along a layout, or with None all of it."""
        if (var, at) not in self._done:
            self._done[var, at] = self._build(var, at)
        return self._done[var, at]

    def requests(self) -> list[tuple[Var, Layout | None]]:
        """Every expression that has been asked for so far, with the layout to cut it by."""
        return list(self._done)

    def layouts(self) -> dict[Var, Layout | None]:
        """The layout along which each array built so far was cut."""
        return {new: at for (_, at), new in self._done.items()}

    def _static(self, axis: Axis) -> int | None:
        return 1 if self.single and axis.is_groups else None

    def _shape(self, var: Var, at: Layout | None) -> list[Any]:
        shape: list[Any] = list(self.env.shape(var))
        if at:
            shape[at.dim] = self._static(at.axis)
        return shape

    def _sizes(self, var: Var, at: Layout) -> list[Any]:
        shape = self._shape(var, at)
        shape[at.dim] = self.length(at.axis)
        return shape

    def _build(self, var: Var, at: Layout | None) -> Var:
        """An owned array is cut along its own layout only, or a block would see other groups."""
        if self.known(var):
            return self._known(var, at)
        own = self.tracer.layout(var)
        if own and not (at and at.dim == own.dim and at.axis.matches(own.axis)):
            raise self.tracer.blamed(two_groups(), var)
        if var in self._steps:
            like = pt.tensor(dtype=_wide(var.dtype), shape=tuple(self._shape(var, at)))
            return self._steps[var].setdefault(at, like)
        if var.owner is None and own:
            return pt.moveaxis(self.leaf(var), 0, own.dim)
        if var.owner is None and at is None:
            return self.leaf(var)
        if var.owner is None:
            self.claims.setdefault(var, at)  # type: ignore[arg-type]
        elif var in self.tracer.as_indexing:
            return self.part(self.tracer.as_indexing[var], at)
        elif (built := self._apply(var, own or at)) is not None:
            return built
        assert at is not None  # common to all groups, and the op cannot be cut: index the result
        return pt.take(self.part(var, None), self.owners(at.axis, "positions"), axis=at.dim)

    def _known(self, var: Var, at: Layout | None) -> Var:
        if at:
            return self.slot(Slot("rows", at.axis, var, at.dim), var.dtype, self._shape(var, at))
        if self.env.is_data(var) and self._is_literal(var):
            self.folded.append(var)
            return self.env.constant(var)
        return self.slot(Slot("whole", source=var), var.dtype, self._shape(var, None))

    def _is_literal(self, var: Var) -> bool:
        """Whether data belong in the graph: shapes and exponents do, what may change does not."""
        if not isinstance(var.type, pt.TensorType):
            return True
        size = np.prod(self.env.shape(var))
        if not var.dtype.startswith("float"):
            return bool(size <= 8)
        return size == 1 and all(v.owner or isinstance(v, Constant) for v in ancestors([var]))

    def _apply(self, var: Var, at: Layout | None) -> Var:
        """The same op on its inputs' slices; None if its links do not allow the cut."""
        node, op = var.owner, var.owner.op
        if isinstance(op, CheckParameterValue):
            return self._check(node, at)
        if isinstance(op, GATHERS):
            return self._gather(node, at)
        if isinstance(op, SCATTERS):
            return self._scatter(node, at)
        if isinstance(op, Scan):
            return self._scan(var, at)
        inputs, result = links(op, node, self.env)
        label = at and result[at.dim]
        if at and (label is None or (isinstance(op, Reshape) and label not in inputs[0])):
            return None

        def argument(n: int) -> Var:
            return self._along(node.inputs[n], inputs.get(n, []), label, at)

        if isinstance(op, SpecifyShape):
            return argument(0)
        if isinstance(op, Alloc | Reshape):
            sizes = self._sizes(var, at) if at else self._shape(var, None)
            source = argument(0)
            return pt.alloc(source, *sizes) if isinstance(op, Alloc) else source.reshape(sizes)
        if made_by(var, ps.Cast) and var.dtype == "float32":
            return argument(0).astype("float64")
        return op.make_node(*map(argument, range(len(node.inputs)))).outputs[var.index]

    def _along(
        self, var: Var, labels: Sequence[Hashable], label: Hashable, at: Layout | None
    ) -> Var:
        """``var`` cut along its axis with this label, or whole if it has none."""
        if at is None or label is None or label not in labels:
            return self.part(var, None)
        return self.part(var, Layout(labels.index(label), at.axis))

    def _entries(
        self, how: Indexing, label: Hashable, at: Layout | None, source: Layout | None
    ) -> list[Any]:
        """The index for the block. ``source`` is the layout by which the indexed array is cut."""
        entries = list(how.entries)
        for dim, n in how.picks.items():
            index = entries[n]
            if source and dim == source.dim:
                assert at is not None
                rows = Layout(along(index, how.arrays).index(label), at.axis)
                slot = Slot("pointers", at.axis, index, rows.dim, source.axis)
                entries[n] = self.slot(slot, "int64", self._shape(index, rows))
            elif hasattr(index, "type"):
                entries[n] = self._along(index, along(index, how.arrays), label, at)
        return entries

    def _gather(self, node: Apply, at: Layout | None) -> Var:
        """An indexed array for the block: the index is cut to its rows, and the array to theirs."""
        how, array = self.tracer.indexing(node), node.inputs[0]
        label, source = at and how.result[at.dim], self.tracer.layout(array)
        if at and label is None:
            return None
        if at and label in how.source:
            source = Layout(how.source.index(label), at.axis)
        elif at and not source:
            source = self.tracer.nested_source(how, label, at.axis, self.env.shape(array))
        entries = self._entries(how, label, at, source)
        arrays = [n for n in how.picks.values() if getattr(entries[n], "ndim", 0)]
        one_row = source and self._static(source.axis) and arrays == [how.picks.get(source.dim)]
        if at and one_row and entries[arrays[0]].ndim == 1:
            entries[arrays[0]] = 0
            picked = pt.expand_dims(self.part(array, source)[tuple(entries)], at.dim)
            return pt.alloc(picked, *self._sizes(node.outputs[0], at))
        return self._typed(self.part(array, source)[tuple(entries)], node.outputs[0], at)

    def _typed(self, new: Var, old: Var, at: Layout | None) -> Var:
        """Indexing forgets lengths of one, without which later ops could not broadcast."""
        lost = [d for d, n in enumerate(self._shape(old, at)) if n == 1 and new.type.shape[d] != 1]
        return pt.specify_broadcastable(new, *lost) if lost else new

    def _scatter(self, node: Apply, at: Layout | None) -> Var:
        how, (target, values) = self.tracer.indexing(node), node.inputs[:2]
        try:
            label, axis = self.tracer.through(how, at) if at else (None, None)
        except Mixed:  # only for an array common to all groups: an owned one passed the tracer
            return None
        rows = Layout(0, axis) if axis else None
        place = self.part(target, at)[tuple(self._entries(how, label, rows, at))]
        update = self._along(values, along(values, how.result), label, rows)
        return pt.inc_subtensor(place, update, set_instead_of_inc=node.op.set_instead_of_inc)

    def _check(self, node: Apply, at: Layout | None) -> Var:
        """PyMC tests all parameters at once. Test each group's, so one cannot fail another."""
        logp = self.part(node.inputs[0], at)
        for test in conditions(node.inputs[1:]) if self.follow_checks else []:
            own = None if self.known(test) else self.tracer.layout(test)
            aligned = at and test.ndim >= logp.ndim and not test.broadcastable[at.dim]
            if at and (own or (aligned and self.env.shape(test)[at.dim] == len(at.axis.owner))):
                dim = own.dim if own else at.dim
                passed = self.part(test, Layout(dim, at.axis))
                if test.ndim > 1:
                    passed = passed.all([d for d in range(test.ndim) if d != dim])
                passed = passed.dimshuffle([0 if d == at.dim else "x" for d in range(logp.ndim)])
            else:
                passed = self.part(test, None).all()
            logp = pt.switch(passed, logp, -np.inf)
        return logp

    def _step(self, node: Apply) -> list[Var]:
        """One step of a scan, each result cut as its trace is."""
        results = []
        for inner, outer in zip(self.tracer.loop(node).outputs, node.outputs, strict=True):
            at = self.tracer.layout(outer)
            results.append(self.part(inner, at and Layout(at.dim - 1, at.axis)))
        return results

    def _claim_states(self, loop: Loop) -> bool:
        """Give the groups a state that has a slice for each, such as a count of their choices."""
        for leaves, _, _ in loop.states:
            wanted = [at for leaf in leaves for at in self._steps[leaf] if at]
            if wanted and leaves[0] not in self.tracer.seeds:
                self.tracer.seed(dict.fromkeys(leaves, wanted[0]))
                return True
        return False

    def _enter(self, loop: Loop) -> None:
        """Start to note how the placeholders of a scan's step are asked for."""
        for leaves, _ in loop.changing:
            for leaf in leaves:
                self._steps.setdefault(leaf, {})

    def _claim_in_step(self, loop: Loop, index: int, at: Layout) -> None:
        """Follow a request for one of a step's results back to all that it is made of."""

        def wanted(leaves: Sequence[Var]) -> list[Layout]:
            return [step for leaf in leaves for step in self._steps[leaf] if step]

        self._enter(loop)
        self.part(loop.outputs[index], at)
        for _ in loop.states:  # each turn reaches the states that the last ones read
            for (leaves, _, _), result in zip(loop.states, loop.outputs, strict=False):
                for step in wanted(leaves):
                    self.part(result, step)
        for leaves, source in loop.changing:
            for step in wanted(leaves):
                self.part(source, Layout(step.dim + 1, step.axis))

    def _scan(self, var: Var, at: Layout | None) -> Var:
        """The same scan over time, with its step, sequences and states cut to the block.

        The trace is ``[time, ...]``. The result is None if it is common to all groups but wanted in
        slices, which the caller then takes from the whole.
        """
        loop, own = self.tracer.loop(var.owner), self.tracer.layout(var)
        if at and not own:
            if self.claim_in_scans and at.dim > 0:
                probe = Slicer(self.tracer)
                probe.follow_checks, probe.claim_in_scans = False, True
                probe._claim_in_step(loop, var.index, Layout(at.dim - 1, at.axis))
                self.claims = probe.claims | self.claims
            return None
        self._enter(loop)
        results = self._step(var.owner)
        while self._claim_states(loop):
            results = self._step(var.owner)
        states = [[self.part(v, self.tracer.layout(v)) for v in vs] for vs, _, _ in loop.states]

        def over_time(source: Var, step: Layout | None) -> Var:
            return self.part(source, step and Layout(step.dim + 1, step.axis))

        sequences = {
            new: over_time(source, step)
            for leaf, source in loop.sequences
            for step, new in self._steps[leaf].items()
        }
        starts = [
            over_time(buffer, self.tracer.layout(leaves[0]))[: -min(lags)].astype(new[0].dtype)
            for (leaves, lags, buffer), new in zip(loop.states, states, strict=True)
        ]
        lags = [own for _, own, _ in loop.states]
        carried = list(zip(states, lags, starts, strict=True))
        traces = scanned(sequences, carried, results, int(self.env.value(loop.steps)))
        for out, trace in zip(var.owner.outputs, traces, strict=True):
            self._done[out, self.tracer.layout(out)] = trace
        return self._done[var, own]


def scanned(
    sequences: Mapping[Var, Var],
    states: Sequence[tuple[list[Var], tuple[int, ...], Var]],
    results: Sequence[Var],
    steps: int,
) -> list[Var]:
    """The traces of a scan whose step computes ``results`` from placeholders.

    ``sequences`` maps placeholders to what they step through. Each state has its placeholders,
    their lags and its initial values, with which its trace starts.
    """
    inputs = [*sequences, *(leaf for leaves, _, _ in states for leaf in leaves)]
    carried = [
        start[0] if lags == (-1,) else {"initial": start, "taps": list(lags)}
        for _, lags, start in states
    ]
    traces = pytensor.scan(
        lambda *now: substitute(results, dict(zip(inputs, now, strict=True))),
        sequences=list(sequences.values()),
        outputs_info=carried + [None] * (len(results) - len(carried)),
        n_steps=int(steps),
        return_updates=False,
    )
    traces = list(traces) if isinstance(traces, list | tuple) else [traces]
    for n, (_, _, start) in enumerate(states):
        traces[n] = pt.concatenate([start, traces[n]])
    return traces


def _wide(dtype: str) -> str:
    return "float64" if dtype.startswith("float") else dtype


def _only_gathers_tests(test: Var) -> bool:
    if made_by(test, DimShuffle):
        return made_by(test.owner.inputs[0], All)
    if made_by(test, Blockwise):
        return isinstance(test.owner.op.core_op, MakeVector)
    return made_by(test, All | MakeVector | ScalarFromTensor | ps.Cast | ps.AND)


def conditions(tests: Sequence[Var]) -> list[Var]:
    """The arrays that must be true throughout for ``tests`` to hold."""
    found = []
    for test in tests:
        if made_by(test, Join):  # as a vectorised check has them
            found += conditions([test.owner.inputs[n] for n in axis_argument(test.owner)[1]])
        elif _only_gathers_tests(test):
            found += conditions(test.owner.inputs)
        else:
            found.append(pt.as_tensor(test))
    return found
