"""Make one graph of the like graphs that the iterations of a Python loop have built.

The graphs are walked in step. Their data are joined into one constant, and each op is applied
once, to all iterations. ``a[k] + b[k] * x_k`` thus becomes ``a[idx] + b[idx] * x``.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import vectorize_graph
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Sum

from pymc_twostage.compat import GATHERS, SCATTERS, axis_argument
from pymc_twostage.graphs.linearity import is_matmul
from pymc_twostage.graphs.walk import Array, Var, made_by, substitute
from pymc_twostage.rewrite.canonical.batches import Batch, Shape, Unlike, of_data, ragged_axis
from pymc_twostage.rewrite.canonical.iterations import is_own
from pymc_twostage.rewrite.canonical.own_ops import EachItsOwn, Subgraph
from pymc_twostage.rewrite.canonical.rearranging import moved, shuffled, sources
from pymc_twostage.rewrite.joint import Environment
from pymc_twostage.rewrite.proof.axes import Indexing, links
from pymc_twostage.rewrite.proof.slicing import conditions, scanned
from pymc_twostage.rewrite.proof.tracing import Loop

Iterations = tuple[Var, ...]  # an expression as each iteration of the loop wrote it


class Vectoriser:
    """Turns an expression, as each iteration wrote it, into one ``Batch``.

    ``of`` takes one variable for each iteration. ``bind`` says which arrays stand for the inputs,
    and ``restated`` rebuilds an expression that all iterations share. ``Unlike`` is raised where
    there is no common graph. Below, ``shapes`` holds the shape of each iteration's result.
    """

    def __init__(self, env: Environment, restated: Callable[[Var], Var]) -> None:
        self.env, self.restated = env, restated
        self._places: dict[Var, tuple[Batch, Array]] = {}
        self._done: dict[Iterations, Batch] = {}

    def bind(self, leaves: Iterations, batch: Batch) -> None:
        """Say which array stands for these inputs."""
        self._done[leaves] = batch
        for leaf, numbers in zip(leaves, batch.numbers(), strict=True):
            self._places[leaf] = batch, numbers

    def of(self, iterations: Sequence[Var]) -> Batch:
        """One batch that computes these expressions, which are one from each iteration."""
        iterations = tuple(iterations)
        if iterations not in self._done:
            self._done[iterations] = self._build(iterations)
        return self._done[iterations]

    def _inputs(self, iterations: Iterations) -> list[Batch]:
        return [
            self.of(column) for column in zip(*(v.owner.inputs for v in iterations), strict=True)
        ]

    def _build(self, iterations: Iterations) -> Batch:
        """One graph for the variable that each iteration has in the same place."""
        env, first = self.env, iterations[0]
        if env.is_data(first):
            return of_data([np.asarray(env.value(var), var.dtype) for var in iterations])
        if all(var is first for var in iterations):
            return Batch(self.restated(first), [env.shape(first)] * len(iterations), common=True)
        if first.owner is None:
            return self._places[first][0].taking([self._places[var][1] for var in iterations])
        op = first.owner.op
        if isinstance(op, ScalarFromTensor | TensorFromScalar):
            return self._inputs(iterations)[0]
        if isinstance(op, DimShuffle):
            return self._inputs(iterations)[0].shuffled(op.new_order)
        if isinstance(op, CheckParameterValue):
            return self._check(iterations)
        if isinstance(op, Scan):
            return self._scan(iterations)
        shapes = [env.shape(var) for var in iterations]
        if is_own(op):
            return self._own(iterations)
        if isinstance(op, Elemwise):
            return _elementwise(op, self._inputs(iterations), shapes, first.index)
        if isinstance(op, SCATTERS) and ragged_axis(shapes) is None:
            return self._indexing(iterations, shapes)
        if sources(first, env):
            return self._move(iterations, shapes)
        if isinstance(op, GATHERS):
            return self._indexing(iterations, shapes)
        return self._other(iterations, shapes)

    def _move(self, iterations: Iterations, shapes: list[Shape]) -> Batch:
        """An op that only moves elements about, found by applying it to their numbers."""
        columns = zip(*(sources(var, self.env) for var in iterations), strict=True)
        inputs = [self.of(column) for column in columns]
        node = iterations[0].owner
        even = all(batch.ragged is None for batch in inputs)
        if even and isinstance(node.op, MakeVector):
            return Batch(pt.stack([batch.stacked() for batch in inputs], axis=1), shapes)
        if even and isinstance(node.op, Join):
            axis = axis_argument(node)[0] % iterations[0].ndim + 1
            return Batch(pt.concatenate([batch.stacked() for batch in inputs], axis), shapes)
        numbers = [batch.numbers() for batch in inputs]

        def move(arrays: Sequence[Sequence[Array]]) -> list[Array]:
            by_iteration = zip(iterations, *arrays, strict=True)
            return [moved(var, own, self.env) for var, *own in by_iteration]

        if len(inputs) == 1:
            return inputs[0].taking(move(numbers))
        # Of several inputs, each fills its own places and offers its first element for the rest.
        taken = move(numbers)
        origins = move([[np.full_like(a, n) for a in arrays] for n, arrays in enumerate(numbers)])
        result = None
        for n, batch in enumerate(inputs):
            masks = [origin == n for origin in origins]
            spare = [own.flat[0] if own.size else 0 for own in numbers[n]]
            part = batch.taking(list(map(np.where, masks, taken, spare)))
            if result:
                part = _elementwise(pt.switch, [of_data(masks), part, result], shapes)
            result = part
        assert result is not None
        return result

    def _indexing(self, iterations: Iterations, shapes: list[Shape]) -> Batch:
        """Indexing in which each iteration has its own index.

        The array is stacked as ``[iteration, ...]``, and the iteration's number leads the index.
        """
        node, count = iterations[0].owner, len(iterations)
        hows = [Indexing.of(var.owner, self.env) for var in iterations]
        how = hows[0]
        array = self.of([var.owner.inputs[0] for var in iterations])
        depth = len(how.arrays)
        entries = list(how.entries)
        own = []
        for n, entry in enumerate(how.entries):
            column = [other.entries[n] for other in hows]
            if n not in how.picks.values():
                if column.count(entry) < count:
                    raise Unlike("each takes its own slice of an array that it also assigns to")
                continue
            index = of_data(column) if isinstance(entry, int) else self.of(column)
            own.append(index)
            entries[n] = index.graph
        if any(batch.ragged is not None for batch in (array, *own)):
            raise Unlike("they index arrays of different lengths by a random variable")
        leading = list(how.picks.values()) == list(range(len(how.picks)))
        if all(index.common for index in own) and (leading or not depth):
            place = array.stacked()[:, *entries]
        elif leading:
            padded = [i.shuffled(["x"] * (depth - i.ndim) + list(range(i.ndim))) for i in own]
            entries[: len(own)] = [index.beside(array, None) for index in padded]
            rows = np.arange(count).reshape(-1, *[1] * depth)
            place = array.stacked()[rows, *entries]
        else:
            return self._other(iterations, shapes)
        if isinstance(node.op, GATHERS):
            return Batch(place, shapes)
        values = self.of([var.owner.inputs[1] for var in iterations])
        values = values.shuffled(["x"] * (len(how.result) - values.ndim) + list(range(values.ndim)))
        sets = node.op.set_instead_of_inc
        update = values.beside(array, None)
        return Batch(pt.inc_subtensor(place, update, set_instead_of_inc=sets), shapes)

    def _check(self, iterations: Iterations) -> Batch:
        logp = self.of([var.owner.inputs[0] for var in iterations])
        tests = []
        for column in zip(*(conditions(var.owner.inputs[1:]) for var in iterations), strict=True):
            test = self.of(column)
            by_iteration = not test.common and test.ragged is None and logp.ragged is not None
            tests.append((test.graph[logp.owners] if by_iteration else test.graph).all())
        return Batch(iterations[0].owner.op(logp.stacked(), *tests), logp.shapes)

    def _other(self, iterations: Iterations, shapes: list[Shape]) -> Batch:
        """Any op, by PyTensor's own vectorisation.

        If the iterations differ in length, each row counts as an iteration of length one. That
        needs an op that keeps the rows apart, except for sums, products of matrices and running
        totals.
        """
        var, node = iterations[0], iterations[0].owner
        tensors = [n for n, v in enumerate(node.inputs) if isinstance(v.type, pt.TensorType)]
        inputs = {n: self.of([v.owner.inputs[n] for v in iterations]) for n in tensors}
        rows = next((batch for batch in inputs.values() if batch.ragged is not None), None)
        dim = ragged_axis(shapes)
        if rows is None and dim is None:
            graphs = {n: batch.graph for n, batch in inputs.items()}
            common = all(batch.common for batch in inputs.values())
            return Batch(_vectorised(node, graphs)[var.index], shapes, common)
        if is_matmul(var) and var.ndim == 2:
            return _product(inputs[0], inputs[1], shapes)
        if isinstance(node.op, Sum) and dim is None:
            return _total(inputs[0], node.op.axis, shapes)
        if isinstance(node.op, CumOp) and dim is not None and node.op.axis in (dim, dim - var.ndim):
            return _unpadded(_vectorised(node, {0: _padded(inputs[0])})[0], shapes)
        labels, result = links(node.op, node, self.env)
        if rows is None or dim is None or result[dim] is None:
            raise Unlike(
                f"their lengths differ along an axis that {type(node.op).__name__} works on"
            )
        graphs = {}
        for n, batch in inputs.items():
            own = labels[n].index(result[dim]) if result[dim] in labels.get(n, []) else None
            graph = batch.graph if batch.common else batch.beside(rows, own)
            graphs[n] = graph if batch.common or own is None else pt.expand_dims(graph, own + 1)
        graph = _vectorised(node, graphs)[var.index]
        return Batch(shuffled(graph, [d for d in range(graph.ndim) if d != dim + 1]), shapes)

    def _own(self, iterations: Iterations) -> Batch:
        """Call each iteration's op on its own data, whatever their shapes."""
        env, nodes = self.env, [var.owner for var in iterations]
        varying = [n for n, var in enumerate(nodes[0].inputs) if not env.is_data(var)]
        graphs = []
        for node in nodes:
            inputs = [
                var if n in varying else env.constant(var) for n, var in enumerate(node.inputs)
            ]
            for n in varying:
                inputs[n] = pt.tensor(dtype=inputs[n].dtype, shape=env.shape(inputs[n]))
            output = Apply(node.op, inputs, [out.type() for out in node.outputs]).outputs
            wanted = node.outputs[iterations[0].index]
            own = [inputs[n] for n in varying]
            graphs.append(Subgraph(own, [output[wanted.index]], [env.shape(wanted)]))
        arrays = [_padded(self.of([node.inputs[n] for node in nodes])) for n in varying]
        result = EachItsOwn(graphs)(np.arange(len(iterations)), *arrays)
        return _unpadded(result, [env.shape(var) for var in iterations])

    def _scan(self, iterations: Iterations) -> Batch:
        """One scan over time for all iterations. Those that have ended keep their last state.

        Its sequences are padded to ``[time, iteration, ...]``, and each state is ``[iteration,
        ...]``. Each trace is then cut back to the iterations' own lengths.
        """
        loops = [Loop.of(var.owner, self.env) for var in iterations]
        steps = np.array([int(self.env.value(loop.steps)) for loop in loops])
        sequences: dict[Var, Var] = {}

        def stand_in(leaves: Iterations, like: Var, common: bool = False) -> Var:
            shapes = [self.env.shape(leaf) for leaf in leaves]
            if ragged_axis(shapes) is not None:
                raise Unlike("the states of their scans differ in shape")
            shape = shapes[0] if common else (len(leaves), *shapes[0])
            batch = Batch(pt.tensor(dtype=like.dtype, shape=shape), shapes, common)
            self.bind(leaves, batch)
            return batch.graph

        for column in zip(*(loop.sequences for loop in loops), strict=True):
            leaves, outer = zip(*column, strict=True)
            source = self.of(outer)
            over_time = source.graph if source.common else _padded(source).swapaxes(0, 1)
            sequences[stand_in(leaves, over_time, source.common)] = over_time
        starts, states = [], []
        for column in zip(*(loop.states for loop in loops), strict=True):
            lags, buffer = column[0][1:]
            start = self.of([_start(own, -min(lags)) for _, _, own in column])
            starts.append(start.stacked().swapaxes(0, 1).astype(buffer.dtype))
            taps = zip(*(leaves for leaves, _, _ in column), strict=True)
            states.append([stand_in(leaves, buffer) for leaves in taps])
        columns = zip(*(loop.outputs for loop in loops), strict=True)
        results = [self.of(column).stacked() for column in columns]
        running = pt.tensor(dtype="bool", shape=steps.shape)
        if steps.min() < steps.max():
            sequences[running] = pt.constant(np.arange(steps.max())[:, None] < steps)
            for n, past in enumerate(states):
                mask = pt.shape_padright(running, results[n].ndim - 1)
                results[n] = pt.switch(mask, results[n], past[-1])
        lags = [own for _, own, _ in loops[0].states]
        traces = scanned(
            sequences, list(zip(states, lags, starts, strict=True)), results, steps.max()
        )
        for n, trace in enumerate(traces):
            outputs = tuple(var.owner.outputs[n] for var in iterations)
            shapes = [self.env.shape(output) for output in outputs]
            self._done[outputs] = _unpadded(trace.swapaxes(0, 1), shapes)
        return self._done[iterations]


def _start(buffer: Var, depth: int) -> Var:
    """The initial states, which ``scan`` writes at the head of an empty buffer."""
    if made_by(buffer, SCATTERS) and buffer.owner.inputs[1].ndim == buffer.ndim:
        return buffer.owner.inputs[1]
    return buffer[:depth]


def _elementwise(
    op: Callable, inputs: Sequence[Batch], shapes: list[Shape], index: int = 0
) -> Batch:
    common = all(batch.common for batch in inputs)
    like = Batch(None, shapes)
    result = op(*(b.graph if common else b.beside(like, like.ragged) for b in inputs))
    return Batch(result[index] if isinstance(result, list) else result, shapes, common)


def _total(batch: Batch, axis: Sequence[int] | None, shapes: list[Shape]) -> Batch:
    """A sum over axes that include the ragged one."""
    axes = [d for d in range(batch.ndim) if d != batch.ragged]
    within = [n + 1 for n, d in enumerate(axes) if axis is None or d in axis]
    rows = batch.graph.sum(within) if within else batch.graph
    return Batch(pt.zeros((len(shapes), *shapes[0]), "float64")[batch.owners].inc(rows), shapes)


def _product(left: Batch, right: Batch, shapes: list[Shape]) -> Batch:
    if right.common:
        return Batch(left.graph @ right.graph, shapes)
    pairs = zip(left.shapes, right.shapes, strict=True)
    factors = [left.shuffled([0, 1, "x"]), right.shuffled(["x", 0, 1])]
    terms = _elementwise(pt.mul, factors, [(*ours, theirs[1]) for ours, theirs in pairs])
    if terms.ragged == 1:
        return _total(terms, [1], shapes)
    return Batch(terms.graph.sum(1 if terms.ragged == 0 else 2), shapes)


def _padded(batch: Batch) -> Var:
    """Stacked, with each iteration's last row repeated up to the greatest length."""
    if batch.ragged is None:
        return batch.stacked()
    dim = batch.ragged
    positions = np.arange(max(shape[dim] for shape in batch.shapes))
    numbers = [own.take(positions, dim, mode="clip") for own in batch.numbers()]
    return batch.taking(numbers).stacked()


def _unpadded(graph: Var, shapes: list[Shape]) -> Batch:
    longest = tuple(map(max, zip(*shapes, strict=True)))
    padded = Batch(graph, [longest] * len(shapes))
    pairs = zip(padded.numbers(), shapes, strict=True)
    return padded.taking([own[tuple(map(slice, shape))] for own, shape in pairs])


def _vectorised(node: Apply, graphs: dict[int, Var]) -> list[Var]:
    """The node's outputs on other inputs, some of which have an axis more at the front."""
    cores, stand_ins = list(node.inputs), {}
    for n, graph in graphs.items():
        if isinstance(graph, Constant) and graph.ndim == cores[n].ndim:
            cores[n] = graph
        else:
            shape = graph.type.shape[graph.ndim - cores[n].ndim :]
            cores[n] = pt.tensor(dtype=graph.dtype, shape=shape)
            stand_ins[n] = graph.type()
    outputs = node.op.make_node(*cores).outputs
    outputs = vectorize_graph(outputs, {cores[n]: new for n, new in stand_ins.items()})
    return substitute(outputs, {new: graphs[n] for n, new in stand_ins.items()})
