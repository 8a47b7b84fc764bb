"""From the chains' files to the draws of the model's variables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_twostage.graphs.evaluate import Interpreter, over_draws
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.sweeps.chain import Chain
from pymc_twostage.methods.sweeps.row_model import RowModel
from pymc_twostage.runtime.interrupts import DaemonThreads

BLOCK = 250_000  # values that are read at once, and stay in the processor's cache
MOST_HELD = 25_000_000  # values of one variable that are held in memory beside the result


def read(chains: Sequence[Chain], draws: slice) -> Array:
    """``x[draw, n]``, with the chains end to end."""
    start, stop, _ = draws.indices(sum(len(chain.kept) for chain in chains))
    parts = []
    for chain in chains:
        parts.append(chain.read(slice(max(start, 0), max(stop, 0))))
        start, stop = start - len(chain.kept), stop - len(chain.kept)
    return np.concatenate(parts)


@dataclass(frozen=True)
class Filed:
    """The draws of one variable, with the chains end to end. They are computed as they are read."""

    chains: Sequence[Chain]
    positions: list[Array]  # in x, of each of the program's inputs
    program: Interpreter

    def __getitem__(self, draws: slice) -> Array:
        return self.of(read(self.chains, draws))

    def of(self, x: Array) -> Array:
        """The variable at draws ``x[draw, n]``."""
        return self.program(*(x[:, place] for place in self.positions))[0]


def draws_of(
    model: RowModel, chains: Sequence[Chain], cores: int
) -> tuple[dict[str, Array | Filed], Array]:
    """Each variable of the blueprint, and the model's ``log_volume``.

    A large variable stays in the files, which must outlive it.
    """
    env, arrangement = model.effects.env, model.density.arrangement
    length = len(chains[0].kept)
    filed, held = {}, {}
    for name, graph in (model.values | {"": model.log_volume}).items():
        inputs = [var for var in arrangement.positions if var in env.reads(graph)]
        inputs = inputs or [*arrangement.positions][:1]  # a constant too needs the number of draws
        positions = [arrangement.positions[var] for var in inputs]
        filed[name] = Filed(chains, positions, over_draws(inputs, [], [graph]))
        shape = (len(chains) * length, *env.shape(graph))
        if np.prod(shape) <= MOST_HELD:
            held[name] = np.empty(shape)
    step = max(BLOCK // arrangement.size, 1)

    def fill(n: int) -> None:
        for at in range(0, length, step):
            x = chains[n].read(slice(at, at + step))
            for name, values in held.items():
                values[n * length + at :][: len(x)] = filed[name].of(x)

    for name in held:  # a program is built at its first call, which threads must not share
        filed[name][:1]
    with DaemonThreads(cores) as threads:
        list(threads.map(fill, range(len(chains))))
    log_volume = held[""]
    return {name: held.get(name, filed[name]) for name in model.values}, log_volume
