"""Evaluate graphs with NumPy, op by op.

Compiling costs seconds. Most graphs here run a few times, or on arrays large enough that
NumPy's overhead does not matter, so interpreting them is the faster way.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from pymc_twostage.graphs.numpy_forms import Function, numpy_form, stable_form
from pymc_twostage.graphs.walk import Array, Var


class Program:
    """A graph as a callable. A failed parameter check gives ``-inf``, as it does in PyMC."""

    def __init__(self, inputs: Sequence[Var], outputs: Sequence[Var]) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)

    def __reduce__(self) -> tuple[type, tuple[list[Var], list[Var]]]:
        return Program, (self.inputs, self.outputs)

    @cached_property
    def _function(self) -> Function:
        """Straight-line Python that frees each array after its last use."""
        nodes = toposort(self.outputs, blockers=self.inputs)
        steps = [(*stable_form(node, self.inputs), node.outputs) for node in nodes]
        last_use = {var: n for n, (_, arguments, _) in enumerate(steps) for var in arguments}
        scope: dict[str, Any] = {}
        names: dict[Var, str] = {}

        def listed(variables: Iterable[Var]) -> str:
            return ", ".join(names.setdefault(var, f"v{len(names)}") for var in variables)

        for var in [*last_use, *self.outputs]:
            if isinstance(var, Constant | SharedVariable) and var not in self.inputs:
                scope[listed([var])] = (
                    var.data if isinstance(var, Constant) else var.get_value(True)
                )
        lines = [f"def run(shapes, {listed(self.inputs)}):"]
        for n, (function, arguments, results) in enumerate(steps):
            scope[f"f{n}"], scope[f"r{n}"] = function, results
            lines.append(f" {listed(results)} = f{n}({listed(arguments)})")
            lines.append(f" if shapes is not None: note(shapes, r{n}, {listed(results)})")
            spent = {v for v in arguments if last_use[v] == n and v.owner} - set(self.outputs)
            lines += [f" del {listed(spent)}"] if spent else []
        lines.append(f" return [{listed(self.outputs)}]")
        exec("\n".join(lines), scope := scope | {"note": _note_shapes})
        return np.errstate(all="ignore")(scope["run"])

    def __call__(self, *values: Array, shapes: dict[Var, Any] | None = None) -> list[Array]:
        return self._function(shapes, *values)


def _note_shapes(shapes: dict[Var, Any], variables: Sequence[Var], *values: Array) -> None:
    shapes.update((v, getattr(x, "shape", ())) for v, x in zip(variables, values, strict=True))


def evaluate(outputs: Sequence[Var], values: Mapping[Var, Array]) -> list[Array]:
    return Program(list(values), outputs)(*values.values())


def over_draws(varying: Sequence[Var], fixed: Sequence[Var], outputs: Sequence[Var]) -> Program:
    """A program of ``varying`` then ``fixed``; the former and all outputs gain a first axis."""
    batched = [pt.tensor(dtype=var.dtype, shape=(None, *var.type.shape)) for var in varying]
    results = vectorize_graph(list(outputs), dict(zip(varying, batched, strict=True)))
    results = [
        new if new.ndim > old.ndim else pt.alloc(new, batched[0].shape[0], *new.shape)
        for old, new in zip(outputs, results, strict=True)
    ]
    return Program([*batched, *fixed], results)


@numpy_form.register
def _inner_graph(op: OpFromGraph, node: Apply) -> Function:
    program = Program(op.inner_inputs, op.inner_outputs)
    return program if len(node.outputs) > 1 else lambda *values: program(*values)[0]


@numpy_form.register
def _scan(op: Scan, node: Apply) -> Function:
    info, step = op.info, Program(op.inner_inputs, op.inner_outputs)
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    if info.as_while or info.n_mit_mot:
        raise NotImplementedError("a scan that stops early or holds a gradient")

    def loop(steps: int, *values: Array) -> Any:
        rest = iter(values)
        sequences = [next(rest) for _ in range(info.n_seqs)]
        traces = [list(next(rest)[: -min(lags)]) for lags in taps]
        carried = [next(rest) for _ in range(len(node.outputs) - len(taps) - info.n_nit_sot)]
        traces += [[] for _ in range(info.n_nit_sot)]
        fixed = list(rest)[info.n_nit_sot :]
        for t in range(int(steps)):
            past = [trace[lag] for trace, lags in zip(traces, taps, strict=False) for lag in lags]
            results = step(*(sequence[t] for sequence in sequences), *past, *carried, *fixed)
            carried = results[len(traces) :]
            for trace, result in zip(traces, results, strict=False):
                trace.append(result)
        outputs = [*map(np.array, traces), *carried]
        return outputs if len(outputs) > 1 else outputs[0]

    return loop
