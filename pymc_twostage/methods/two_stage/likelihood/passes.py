"""A few hundred passes over a block's rows, which do not pay for any compiling."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pymc_twostage.graphs.binding import Evaluator
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.likelihood.block import BlockDensity
from pymc_twostage.thresholds import ROWS_WORTH_FACTORING


class Passes:
    """A block's density without our working priors, at points ``[group, coordinate]``.

    NumPy interprets the exact graph. A tape takes its place where sufficient statistics stand
    for the rows, and for a scan. ``keep`` is as in ``Density``; by default no group keeps a prior
    on its split variables.
    """

    def __init__(self, block: BlockDensity, keep: Array | None = None) -> None:
        self.block = block
        self.density = block.density
        self.keep = np.zeros(block.size) if keep is None else keep

    @cached_property
    def shortcut(self) -> Evaluator | None:
        """The evaluator that is quicker than NumPy for this block, if there is one."""
        if self.density.loops:
            return self.block.evaluator(self.keep)
        if self.density.passes_rows:
            return None
        for cheap in self.density.collapsed:
            rows = len(self.block.data[cheap.term.owners]) * cheap.term.width
            if cheap.cells.covariates and rows < ROWS_WORTH_FACTORING * self.block.size:
                return None
        return self.block.tape(self.keep)

    @cached_property
    def _logp_and_grad(self) -> Callable[..., list[Array]]:
        return self.density.logp_and_grad.given(self.keep, *self.block.slots, *self.block.shared)

    @cached_property
    def _logp(self) -> Callable[..., list[Array]]:
        return self.density.logp.given(self.keep, *self.block.slots)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Log densities and gradients, with the shared scalars at the anchor."""
        block, x = self.block, self.block.vector(points)
        if self.shortcut:
            logp, gradient = self.shortcut(x)
        else:
            logp, *parts = self._logp_and_grad(*block.unpack(x)[: len(block.variables)])
            gradient = np.concatenate([part.ravel() for part in parts])
        return logp, block.by_group(gradient)

    def logp(self, x: Array) -> Array:
        """The log densities ``[group]`` at a whole vector, which includes the shared scalars."""
        return self.shortcut(x)[0] if self.shortcut else self._logp(*self.block.unpack(x))[0]

    def with_priors(self, points: Array) -> tuple[Array, Array]:
        """The log densities and gradients that stage 1 samples: with our working priors."""
        logp, gradient = self(points)
        split = slice(self.block.split.shape[1])
        prior, prior_grad = self.block.working(points[:, split])
        gradient[:, split] += prior_grad
        return logp + prior, gradient
