"""One op for a loop whose iterations each have their own, such as an ODE with a subject's times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_twostage.compat import PullbackOp
from pymc_twostage.graphs.digest import digest, graph_digest
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.rewrite.joint import Environment
from pymc_twostage.rewrite.proof.axes import Labels, Links, links


@dataclass(frozen=True)
class Subgraph:
    """A function as a graph. Its inputs have static shapes, and ``shapes`` are its outputs'."""

    inputs: list[Var]
    outputs: list[Var]
    shapes: list[tuple[int, ...]]


class EachItsOwn(PullbackOp):
    """Runs iteration ``numbers[i]`` on slice ``i`` of the inputs. Shorter arrays are padded.

    It takes ``numbers`` as ``[group]`` and the other inputs as ``[group, ...]``. Each output is
    ``[group, ...]``, as long on each axis as the longest of the iterations' own.
    """

    __props__ = ("fingerprint",)

    def __init__(self, iterations: Sequence[Subgraph]) -> None:
        self.iterations = iterations
        self.fingerprint = digest(graph_digest(own.inputs, own.outputs) for own in iterations)
        self.interpreters = [Interpreter(own.inputs, own.outputs) for own in iterations]
        by_output = zip(*(own.shapes for own in iterations), strict=True)
        self.shapes = [tuple(map(max, zip(*shapes, strict=True))) for shapes in by_output]

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Var) -> Apply:
        """The node that applies each iteration's own function to its part of the inputs."""
        inputs = tuple(map(pt.as_tensor, inputs))
        count = inputs[0].type.shape[0]
        outputs = [pt.tensor(dtype="float64", shape=(count, *shape)) for shape in self.shapes]
        return Apply(self, inputs, outputs)

    def perform(self, node: Apply, inputs: Sequence[Array], cells: list[list[Array]]) -> None:
        """Run the iterations' functions in turn, and join their results."""
        numbers, *arrays = inputs
        results = [np.zeros((len(numbers), *shape)) for shape in self.shapes]
        for i, number in enumerate(numbers):
            pairs = zip(arrays, self.iterations[number].inputs, strict=True)
            values = self.interpreters[number](*(x[i, *_corner(v.type.shape)] for x, v in pairs))
            for result, value in zip(results, values, strict=True):
                result[i, *_corner(np.shape(value))] = value
        for cell, result in zip(cells, results, strict=True):
            cell[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[n > 0] * len(node.outputs) for n in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Var], outputs: Sequence[Var], weights: Sequence[Var]
    ) -> list[Var]:
        """The iterations' own gradients, in an op of the same kind."""
        used = [n for n, w in enumerate(weights) if not isinstance(w.type, DisconnectedType)]
        iterations = []
        for own in self.iterations:
            known = {own.outputs[n]: pt.tensor(dtype="float64", shape=own.shapes[n]) for n in used}
            grads = grad(None, own.inputs, known_grads=known, disconnected_inputs="ignore")
            shapes = [var.type.shape for var in own.inputs]
            iterations.append(Subgraph([*own.inputs, *known.values()], list(grads), shapes))
        node = EachItsOwn(iterations).make_node(*inputs, *(weights[n] for n in used))
        return [DisconnectedType()(), *node.outputs]


@links.register(EachItsOwn)
def _by_iteration(op: Op, node: Apply, env: Environment) -> Links:
    def labels(var: Var) -> Labels:
        return [0, *[None] * (var.ndim - 1)]

    return {n: labels(var) for n, var in enumerate(node.inputs)}, labels(node.outputs[0])


def _corner(shape: Sequence[int]) -> list[Any]:
    return [*map(slice, shape), ...]
