"""Evaluate graphs with NumPy, op by op.

Compiling costs seconds. Most graphs here run a few times, or on arrays large enough that
NumPy's overhead does not matter, so interpreting them is the faster way.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable, builders
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.scalar.loop import ScalarLoop
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_twostage.graphs.hazards import Hazards, without_hazards
from pymc_twostage.graphs.inner_graphs import scalar_loop, scan
from pymc_twostage.graphs.numpy_forms import batched_form, numpy_form
from pymc_twostage.graphs.walk import Array, Function, Var, identity


class _Step(NamedTuple):
    """One line of generated code. Without a function, the result is the argument."""

    function: Function | None
    arguments: Sequence[Var]
    results: Sequence[Var]


class Interpreter:
    """A graph as a callable, as stable as PyMC's compiled form of it.

    A failed parameter check gives ``-inf``, as it does in PyMC.

    It takes one array for each of ``inputs``, and returns a list with one for each of ``outputs``.
    """

    def __init__(self, inputs: Sequence[Var], outputs: Sequence[Var]) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)

    def __reduce__(self) -> tuple[type, tuple[list[Var], list[Var]]]:
        return Interpreter, (self.inputs, self.outputs)

    def __call__(
        self, *values: Array, shapes: dict[Var, tuple[int, ...]] | None = None
    ) -> list[Array]:
        """The outputs. ``shapes``, if given, gets the shape of every variable on the way."""
        return self._plain(*values) if shapes is None else self._noting(shapes, *values)

    @cached_property
    def _plain(self) -> Function:
        return self._straight_line(noting=False)

    @cached_property
    def _noting(self) -> Function:
        return self._straight_line(noting=True)

    def _straight_line(self, noting: bool) -> Function:
        """A generated function of the inputs, which frees each array after its last use.

        With ``noting``, its first argument is a dict that gets the shape of every variable.
        """
        steps = self._steps(keep_all=noting)
        last_use = {var: n for n, step in enumerate(steps) for var in step.arguments}
        given, kept = set(self.inputs), set(self.outputs)
        scope: dict[str, Any] = {"note": _note_shapes, "by_rows": _by_rows}
        names: dict[Var, str] = {}

        def listed(variables: Iterable[Var]) -> str:
            return ", ".join(names.setdefault(var, f"v{len(names)}") for var in variables)

        for var in [*last_use, *self.outputs]:
            if isinstance(var, Constant | SharedVariable) and var not in given:
                value = var.data if isinstance(var, Constant) else var.get_value(borrow=True)
                scope[listed([var])] = value
        lines = [f"def run({'shapes, ' if noting else ''}{listed(self.inputs)}):"]
        for n, (function, arguments, results) in enumerate(steps):
            scope[f"f{n}"], scope[f"r{n}"] = function, results
            call = f"f{n}({listed(arguments)})" if function else listed(arguments)
            lines.append(f" {listed(results)} = {call}")
            if noting:
                lines.append(f" note(shapes, r{n}, {listed(results)})")
            if spent := {v for v in arguments if last_use[v] == n and v.owner} - kept:
                lines.append(f" del {listed(spent)}")
        for var in self.outputs:
            if getattr(var, "ndim", 0) == 2 and var.owner:
                lines.append(f" {listed([var])} = by_rows({listed([var])})")
        lines.append(f" return [{listed(self.outputs)}]")
        exec("\n".join(lines), scope)
        return np.errstate(all="ignore")(scope["run"])

    def _hazards(self, nodes: Sequence[Apply]) -> Hazards:
        return Hazards(nodes, set(self.inputs))

    def _steps(self, keep_all: bool) -> list[_Step]:
        """The graph in order, with stable forms in place of hazards.

        The nodes that only a hazard needed are left out, unless ``keep_all`` asks for them.
        """
        nodes = list(toposort(self.outputs, blockers=self.inputs))
        hazards = self._hazards(nodes)
        needed = set(self.outputs)
        backwards: list[Apply | _Step] = []
        for node in reversed(nodes):
            if not keep_all and needed.isdisjoint(node.outputs):
                continue
            used = [node]
            if form := hazards.stable_form(node):
                stable, leaves = form
                backwards.append(_Step(None, [stable], node.outputs))
                needed.add(stable)
                used = list(toposort([stable], blockers=leaves))[::-1]
            backwards += used
            needed.update(var for each in used for var in each.inputs)
        return _without_repeats(backwards[::-1])


class _AsWritten(Interpreter):
    """The body of an op such as ``LogSumExp``, in which PyTensor would find that op again."""

    def _hazards(self, nodes: Sequence[Apply]) -> Hazards:
        return Hazards([], set())


def _without_repeats(items: Sequence[Apply | _Step]) -> list[_Step]:
    """A stable form repeats parts of the graph around it, which are computed only once."""
    has_repeats = any(isinstance(item, _Step) for item in items)
    first: dict[Hashable, Var] = {}
    same_as: dict[Var, Var] = {}
    steps = []
    for item in items:
        if isinstance(item, _Step):
            steps.append(item)
            continue
        output = item.outputs[0]
        if has_repeats and isinstance(item.op, Elemwise | DimShuffle) and len(item.outputs) == 1:
            key = (item.op, *(identity(same_as.get(var, var)) for var in item.inputs))
            same_as[output] = first.setdefault(key, output)
        if same_as.get(output, output) is output:
            steps.append(_Step(numpy_form(item.op, item), item.inputs, item.outputs))
        else:
            steps.append(_Step(None, [same_as[output]], item.outputs))
    return steps


def _by_rows(x: Array) -> Array:
    """Tall matrices are stored by columns within an interpreter, but callers expect rows."""
    return np.ascontiguousarray(x) if isinstance(x, np.ndarray) and x.flags.f_contiguous else x


def _note_shapes(
    shapes: dict[Var, tuple[int, ...]], variables: Sequence[Var], *values: Array
) -> None:
    shapes.update((v, getattr(x, "shape", ())) for v, x in zip(variables, values, strict=True))


def evaluate(outputs: Sequence[Var], values: Mapping[Var, Array]) -> list[Array]:
    """The value of each of the outputs, given ``values`` for the graph's inputs."""
    return Interpreter(list(values), outputs)(*values.values())


def over_draws(varying: Sequence[Var], fixed: Sequence[Var], outputs: Sequence[Var]) -> Interpreter:
    """An interpreter of ``varying`` then ``fixed``, for many draws at once.

    The values of ``varying`` and all the outputs have the shape ``[draw, ...]``.
    """
    batched = [pt.tensor(dtype=var.dtype, shape=(None, *var.type.shape)) for var in varying]
    stable = without_hazards([*varying, *fixed], outputs)
    results = vectorize_graph(stable, dict(zip(varying, batched, strict=True)))
    results = [
        new if new.ndim > old.ndim else pt.alloc(new, batched[0].shape[0], *new.shape)
        for old, new in zip(outputs, results, strict=True)
    ]
    return Interpreter([*batched, *fixed], results)


def _unwrapped(function: Function, node: Apply) -> Function:
    """A function that returns a list, in the convention of `numpy_form`."""
    return function if len(node.outputs) > 1 else lambda *values: function(*values)[0]


@numpy_form.register
def _inner_graph(op: builders.OpFromGraph, node: Apply) -> Function:
    return _unwrapped(_body(op, op.inner_inputs, op.inner_outputs), node)


@batched_form.register
def _inner_graphs(core: builders.OpFromGraph, node: Apply, batch: int) -> Function | None:
    """The inner graph vectorised, if it has one input and each output gets that input's batch."""
    if len(node.inputs) > 1:
        return None
    stack = node.inputs[0].type()
    outputs = vectorize_graph(list(core.inner_outputs), {core.inner_inputs[0]: stack})
    is_whole = [var.ndim for var in outputs] == [var.ndim for var in node.outputs]
    return _unwrapped(_body(core, [stack], outputs), node) if is_whole else None


def _body(op: builders.OpFromGraph, inputs: Sequence[Var], outputs: Sequence[Var]) -> Interpreter:
    kind = _AsWritten if isinstance(op, getattr(builders, "SymbolicOp", ())) else Interpreter
    return kind(inputs, outputs)


@numpy_form.register
def _scan(op: Scan, node: Apply) -> Function:
    step = Interpreter(op.inner_inputs, op.inner_outputs)
    return _unwrapped(partial(scan, op.info, node, step), node)


@numpy_form.register
def _composite(op: ps.Composite, node: Apply) -> Function:
    body = Interpreter(op.inputs, op.outputs)

    def fused(*values: Array) -> list[Array]:
        shape = np.broadcast_shapes(*map(np.shape, values))
        return [np.broadcast_to(result, shape) for result in body(*values)]

    return _unwrapped(fused, node)


@numpy_form.register
def _scalar_loop(op: ScalarLoop, node: Apply) -> Function:
    n_states = len(op.outputs) - 1 if op.is_while else len(op.outputs)
    step = Interpreter(op.inputs, op.outputs)
    return _unwrapped(partial(scalar_loop, n_states, op.is_while, step), node)
