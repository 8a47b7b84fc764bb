"""Interpret a graph many times without repeating the work that does not change."""

from collections.abc import Callable, Sequence
from functools import partial

from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.walk import Array, Var


class Staged:
    """An interpreter in two parts: what follows from the ``slow`` inputs alone, and the rest.

    ``given(*slow)`` does the first part once. It returns a function of the ``fast`` inputs, which
    gives a list with one array for each of ``outputs``.
    """

    def __init__(self, slow: Sequence[Var], fast: Sequence[Var], outputs: Sequence[Var]) -> None:
        moving, used = set(fast), list(outputs)
        for node in toposort(outputs, blockers=[*slow, *fast]):
            if not moving.isdisjoint(node.inputs):
                moving.update(node.outputs)
                used += node.inputs
        still = [v for v in dict.fromkeys(used) if v not in moving and not isinstance(v, Constant)]
        self.outputs = list(outputs)
        self.before = Interpreter(slow, still)
        self.after = Interpreter([*still, *fast], outputs)

    def given(self, *slow: Array) -> Callable[..., list[Array]]:
        """Compute what follows from the slow inputs, and return the function of the fast ones."""
        return partial(self.after, *self.before(*slow))
