"""The passes over a group's data that shared parameters need."""

from math import prod

import numpy as np

from pymc_twostage.graphs.walk import Array, inputs_of
from pymc_twostage.likelihood.density import BlockDensity
from pymc_twostage.pools.pool import Expansion

CURVATURE_DRAWS = 32


def _log_split(block: BlockDensity) -> Array:
    """Moving these coordinates changes the Jacobian that a flat prior leaves out."""
    return block.mask([piece.split and piece.scale == "log" for piece in block.pieces])


def _in_likelihood(block: BlockDensity) -> Array:
    """The scale of a local prior gets no shear: without one, its expansion is exact."""
    template = block.density.template
    read = inputs_of(*(factor.logp for factor in template.factors if factor.kind != "prior"))
    sizes = [prod(feature.type.shape) for feature in template.features]
    return np.repeat([feature in read for feature in template.features], sizes)


def expand(block: BlockDensity, draws: Array) -> Expansion:
    """Derivatives in the shared parameters for a block of one group, from ``[chain, draw, x]``.

    The shear is the direction in which the gradient varies least between draws. For a Gaussian
    posterior that is how the mean moves, so a pool taken at the anchor keeps covering its target.
    """
    x, n = draws.reshape(-1, draws.shape[-1]), block.length
    _, gradient = block.likelihood.at_each(x)
    movable = block.mask([p.scale in ("plain", "log") and not p.discrete for p in block.pieces])
    own = (gradient + block.tailored(x)[1])[:, :n][:, movable]
    own -= own.mean(axis=0)
    spread = np.maximum(own.std(axis=0), 1e-300)
    shear = np.zeros((n, len(block.anchor)))
    shear[movable] = (
        -np.linalg.lstsq(own / spread, gradient[:, n:], rcond=1e-8)[0] / spread[:, None]
    )
    shear *= _in_likelihood(block)
    paths = np.vstack([shear, np.eye(len(block.anchor))])
    jacobian = shear[_log_split(block)].sum(axis=0)

    some = np.linspace(0, len(x) - 1, CURVATURE_DRAWS).astype(int)
    slope = gradient[some].mean(axis=0) @ paths
    size = np.sqrt((gradient[:, n:] ** 2).mean(axis=0))
    steps = 1e-2 / np.maximum(size, 1 / (1 + abs(block.anchor)))
    up, down = (
        np.array([block.likelihood.at_each(x[some] + move)[1].mean(axis=0) for move in moves])
        @ paths
        for moves in ((paths * steps).T, -(paths * steps).T)
    )
    hessian = (up - down) / (2 * steps[:, None])
    parts = block.unpack(paths.T)
    return Expansion(
        anchor=block.anchor,
        gradient=(gradient @ paths + jacobian).astype("float32").reshape(*draws.shape[:2], -1),
        slope=slope + jacobian,
        hessian=(hessian + hessian.T) / 2,
        third=(np.diag(up) - 2 * slope + np.diag(down)) / steps**2,
        shear={
            piece.name: np.moveaxis(part[:, 0] if piece.regular else part, 0, -1)
            for piece, part in zip(block.pieces, parts, strict=False)
        },
    )


def true_change(
    block: BlockDensity, stored: list[Array], shear: list[Array], delta: Array
) -> Array:
    """What the expansion approximates: the change in log-likelihood for each of some draws."""
    values = [v[:, None] if p.regular else v for p, v in zip(block.pieces, stored, strict=True)]
    raws = block.density.unconstrain(*values, *block.fixed())
    before = np.hstack(
        [*(raw.reshape(len(delta), -1) for raw in raws), np.zeros_like(delta) + block.anchor]
    )
    move = delta @ np.vstack([part.reshape(-1, delta.shape[1]) for part in shear]).T
    heights = [
        block.likelihood.at_each(x)[0][:, 0] for x in (before, before + np.hstack([move, delta]))
    ]
    return heights[1] - heights[0] + move[:, _log_split(block)].sum(axis=1)
