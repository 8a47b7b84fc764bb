"""The expansion of a group that has too many or discrete variables for a table."""

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.expansion import shear as shearing
from pymc_twostage.methods.two_stage.likelihood.block import BlockDensity
from pymc_twostage.methods.two_stage.pools.expansion import DrawExpansion

CURVATURE_DRAWS = 32  # whose Hessians are averaged; each costs two passes for each scalar


def draw_expansion(block: BlockDensity, draws: Array) -> DrawExpansion:
    """Derivatives in the shared parameters for a block of one group, from ``[chain, draw, x]``.

    The shear is the direction in which the gradient varies least between draws. For a Gaussian
    posterior that is how the mean moves, so a pool taken at the anchor keeps covering its target.
    """
    x, n = draws.reshape(-1, draws.shape[-1]), block.length
    likelihood = block.evaluator(np.zeros(1))
    movable = shearing.movable(block)
    logp, gradient = likelihood.at_each(x)
    own = block.with_priors(x, logp, gradient.copy())[1][:, :n][:, movable]
    own -= own.mean(axis=0)
    sd = np.maximum(own.std(axis=0), 1e-300)
    shear = np.zeros((n, len(block.anchor)))
    shear[movable] = -np.linalg.lstsq(own / sd, gradient[:, n:], rcond=1e-8)[0] / sd[:, None]
    shear *= shearing.in_likelihood(block)
    paths = np.vstack([shear, np.eye(len(block.anchor))])
    jacobian = shear[shearing.log_split(block)].sum(axis=0)

    some = np.linspace(0, len(x) - 1, CURVATURE_DRAWS).astype(int)
    mean_grad = gradient[some].mean(axis=0) @ paths
    size = np.sqrt((gradient[:, n:] ** 2).mean(axis=0))
    steps = 1e-2 / np.maximum(size, 1 / (1 + abs(block.anchor)))
    up, down = (
        np.array([likelihood.at_each(x[some] + move)[1].mean(axis=0) for move in moves]) @ paths
        for moves in ((paths * steps).T, -(paths * steps).T)
    )
    hessian = (up - down) / (2 * steps[:, None])
    parts = block.unpack(paths.T)
    return DrawExpansion(
        anchor=block.anchor,
        gradient=(gradient @ paths + jacobian).astype("float32").reshape(*draws.shape[:2], -1),
        slope=mean_grad + jacobian,
        hessian=(hessian + hessian.T) / 2,
        third=(np.diag(up) - 2 * mean_grad + np.diag(down)) / steps**2,
        shear={
            variable.name: np.moveaxis(part[:, 0] if variable.regular else part, 0, -1)
            for variable, part in zip(block.variables, parts, strict=False)
        },
    )
