"""NUTS on a block's exact density, in coordinates whitened group by group."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.likelihood.block import BlockDensity
from pymc_twostage.samplers.framed import Frame, framed
from pymc_twostage.samplers.nutpie_chain import ChainSettings, blamed, nutpie_chain


class Chain(NamedTuple):
    """One chain of a block, without its tuning."""

    draws: Array  # [draw, coordinate]
    diverging: Array  # [draw, group]


def exact_chain(
    block: BlockDensity,
    frame: Frame,
    start: Callable[[np.random.Generator], Array],
    run: ChainSettings,
    seed: int,
    maxdepth: int,
) -> Chain:
    """One chain, with draws ``[draw, place in the block's vector]``.

    ``start`` gives an initial point in the frame's coordinates. The shared scalars stay at the
    frame's origin.
    """
    header = framed(block.bound, frame, block.length, (block.split, block.working))
    chain = nutpie_chain(header, start, run, size=block.length, maxdepth=maxdepth, seed=seed)
    diverging = blamed(chain, block.size, lambda y: block(frame.positions(y[None])[0])[0])
    return Chain(frame.positions(chain.draws), diverging)
