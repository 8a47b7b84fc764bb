"""Modes and local scales of many independent densities at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.walk import Array

# points[batch, d] -> log densities[batch], gradients[batch, d]
Densities = Callable[[Array], tuple[Array, Array]]
ITERATIONS = 40  # a limit for densities without a peak; others stop as they arrive
RIVAL = 15  # nats below the highest mode, from which another has too little mass to count
FAR, DROP = 50, 12  # a proper density falls by DROP nats within FAR local sds


class Peak(NamedTuple):
    """The mode and local scale of each of a batch of densities.

    ``mode + root @ z``, with ``z`` standard Normal, approximates each density. ``mode`` is
    ``[batch, d]``, ``root`` is ``[batch, d, d]``, and ``logp``, at the mode, is ``[batch]``.
    """

    mode: Array
    root: Array
    logp: Array


def rescaled(density: Densities, x: Array, root: Array) -> tuple[Array, Array]:
    """A better ``root``, and whether the old one was about right.

    The curvature is a secant over one current sd. That suits kinks and cliffs, and is
    unaffected by the scale and correlation of the coordinates once the root is near.
    """
    columns = np.moveaxis(root, -1, 0)
    secants = np.stack([density(x - c)[1] - density(x + c)[1] for c in columns], axis=1) / 2
    curvature = secants @ root
    curvature[~np.isfinite(curvature).all(axis=(1, 2))] = 25 * np.eye(x.shape[1])
    sizes, axes = np.linalg.eigh(curvature / 2 + curvature.mT / 2)
    sizes = np.clip(abs(sizes), 1e-2, 1e4)
    return root @ (axes / np.sqrt(sizes)[:, None]), (abs(np.log(sizes)) < 0.7).all(axis=1)


@np.errstate(all="ignore")
def climb(density: Densities, start: Array) -> Peak:
    """The peak of each density, by damped Newton steps from ``start[batch, d]``.

    A density without a peak is left where it ran off to. ``falls_away`` tells the two apart.
    """
    x, (count, d) = start.copy(), start.shape
    root = np.tile(0.1 * np.eye(d), (count, 1, 1))
    active = np.ones(count, dtype=bool)
    logp, gradient = density(x)
    logp = np.nan_to_num(logp, nan=-np.inf, neginf=-np.inf)
    for _ in range(ITERATIONS):
        better, settled = rescaled(density, x, root)
        root[active] = better[active]
        step = np.nan_to_num(np.einsum("bij,bi->bj", root, gradient)) * active[:, None]
        searching, moved = active.copy(), np.zeros(count)
        for _ in range(25):
            length = np.linalg.norm(step, axis=1)
            searching = searching & (length > 0.01)
            if not searching.any():
                break
            trial = x + np.einsum("bij,bj->bi", root, step) * searching[:, None]
            new_logp, new_gradient = density(trial)
            up = searching & (new_logp > logp) & np.isfinite(new_gradient).all(axis=1)
            x[up], moved[up] = trial[up], length[up]
            logp[up], gradient[up] = new_logp[up], new_gradient[up]
            searching, step = searching & ~up, step / 3
        arrived = settled & (moved < 0.3)
        active = active & ~arrived & ~_runaway(x, root)
        if not active.any():
            break
    return Peak(x, root, logp)


def _runaway(x: Array, root: Array) -> Array:
    """Whether some direction looks flat, given that ever longer secants find no curvature."""
    sd = np.linalg.norm(root, axis=2)
    narrowest = np.linalg.svd(root / sd[..., None], compute_uv=False)[:, -1]
    return (sd > 1e9 * (1 + abs(x))).any(axis=1) | (narrowest < 1e-6)


@np.errstate(all="ignore")
def falls_away(density: Densities, peak: Peak, start: Array) -> Array:
    """Whether each density looks proper: it drops along its axes, and along the way we came.

    ``start`` is ``[batch, d]`` and the result ``[batch]``. It looks at ``2 d + 1`` points far from
    the mode, which proves nothing: a curved ridge, or a tail that flattens further out, passes.
    """
    way = peak.mode - start
    length = np.linalg.norm(np.linalg.pinv(peak.root, rcond=0) @ way[..., None], axis=1)
    onward = np.where(length > 0.1, way / length, peak.root[..., 0])
    proper = np.isfinite(peak.logp) & ~_runaway(peak.mode, peak.root)
    for direction in [*np.moveaxis(peak.root, -1, 0), *np.moveaxis(-peak.root, -1, 0), onward]:
        proper &= ~(density(peak.mode + FAR * direction)[0] > peak.logp - DROP)
    return proper
