"""Evaluate graphs at many draws."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_twostage.graphs.evaluate import over_draws
from pymc_twostage.graphs.once import built_once
from pymc_twostage.graphs.staged import Staged
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.runtime.process import available_cores

NO_BATCH_AXIS = (NotImplementedError, TypeError, ValueError)  # what an op raises that takes none


class Batched:
    """Graphs of ``data``, of ``slow`` inputs and of ``fast`` ones.

    The slow and fast inputs and the outputs have a first axis of draws. What follows from the data
    and the slow inputs is computed once, however many fast ones are tried.
    """

    def __init__(
        self, data: Sequence[Var], slow: Sequence[Var], fast: Sequence[Var], outputs: Sequence[Var]
    ) -> None:
        self.data, self.slow, self.fast = list(data), list(slow), list(fast)
        self.outputs = list(outputs)

    @built_once
    def _plain(self) -> Staged:
        return Staged([*self.slow, *self.data], self.fast, self.outputs)

    @built_once
    def _vectorised(self) -> Staged | None:
        with suppress(*NO_BATCH_AXIS):
            program = over_draws([*self.slow, *self.fast], self.data, self.outputs)
            slow, fast = len(self.slow), len(self.fast)
            inputs = program.inputs
            return Staged([*inputs[:slow], *self.data], inputs[slow : slow + fast], program.outputs)
        return None

    def one_by_one(
        self, data: Sequence[Array], slow: Sequence[Array], count: int
    ) -> Callable[..., list[Array]]:
        """The function of the fast inputs, as a loop over ``count`` draws. It suits many rows."""
        functions = [self._plain.given(*(x[n] for x in slow), *data) for n in range(count)]

        def looped(*fast: Array) -> list[Array]:
            results = [function(*(x[n] for x in fast)) for n, function in enumerate(functions)]
            return [np.stack(column) for column in zip(*results, strict=True)]

        return looped

    def at_once(
        self, data: Sequence[Array], slow: Sequence[Array], count: int
    ) -> Callable[..., list[Array]]:
        """The same function on whole arrays of draws, if every op allows that."""
        try:
            function = self._vectorised and self._vectorised.given(*slow, *data)
        except NO_BATCH_AXIS:
            function = None
        if not function:
            return self.one_by_one(data, slow, count)

        def vectorised(*fast: Array) -> list[Array]:
            try:
                return function(*fast)
            except NO_BATCH_AXIS:
                return self.one_by_one(data, slow, count)(*fast)

        return vectorised


def in_threads(function: Callable[..., Any], *arguments: Iterable[Any]) -> Iterator[Any]:
    """``map`` on all cores, which NumPy can use side by side."""
    with ThreadPoolExecutor(available_cores()) as threads:
        yield from threads.map(function, *arguments)


def chunks(draws: Array, size: float) -> list[Array]:
    """The draws in runs of about ``size``, and at least of one."""
    return np.array_split(draws, -(-len(draws) // max(1, int(size))))
