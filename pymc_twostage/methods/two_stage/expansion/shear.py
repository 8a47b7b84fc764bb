"""The path on which a group's variables follow the shared scalars."""

from math import prod

import numpy as np

from pymc_twostage.graphs.walk import Array, inputs_of
from pymc_twostage.methods.two_stage.likelihood.block import BlockDensity
from pymc_twostage.methods.two_stage.likelihood.passes import Passes
from pymc_twostage.thresholds import SMALL_ROWS


def movable(block: BlockDensity) -> Array:
    """A mask of the block's coordinates whose move stage 2 can apply to the stored values."""
    return block.mask([p.scale in ("plain", "log") and not p.discrete for p in block.variables])


def log_split(block: BlockDensity) -> Array:
    """A mask of the block's coordinates that are logarithms of split variables.

    Moving them changes the Jacobian that a flat prior leaves out.
    """
    return block.mask([variable.split and variable.scale == "log" for variable in block.variables])


def in_likelihood(block: BlockDensity) -> Array:
    """Whether the rows' own terms read each shared scalar, as ``[scalar]``.

    The others, such as the scale of a local prior, get no shear: without one, their expansion is
    exact.
    """
    template = block.density.template
    read = inputs_of(*(term.logp for term in template.terms if term.kind != "prior"))
    sizes = [prod(parameter.type.shape) for parameter in template.shared]
    return np.repeat([parameter in read for parameter in template.shared], sizes)


def true_change(
    block: BlockDensity, stored: list[Array], shear: Array, delta: Array, whole: bool
) -> Array:
    """What the expansion approximates: the block's change in log-likelihood, for some draws.

    ``stored`` has the draws of each variable, and ``shear`` is ``[coordinate, scalar]``.
    With ``whole``, it is the log-likelihood itself after the change.
    """
    raws = block.density.unconstrain(*stored, *block.fixed())
    anchors = np.broadcast_to(block.anchor, delta.shape)
    before = np.hstack([*(raw.reshape(len(delta), -1) for raw in raws), anchors])
    move = delta @ shear.T
    passes = Passes(block)
    quick = passes.shortcut or (block.tape(passes.keep) if block.rows.sum() < SMALL_ROWS else None)

    def logp(x: Array) -> Array:
        return quick.at_each(x)[0] if quick else np.array([passes.logp(row) for row in x])

    with np.errstate(invalid="ignore"):
        change = logp(before + np.hstack([move, delta])) - (0 if whole else logp(before))
    return change.sum(axis=1) + move[:, log_split(block)].sum(axis=1)
