"""Chains of nutpie on one density, side by side in threads."""

import itertools
import threading
from concurrent.futures import wait
from copy import deepcopy
from functools import partial

import numpy as np

from pymc_twostage.display import Progress
from pymc_twostage.errors import DeadEnd
from pymc_twostage.graphs.binding import NativeDensity
from pymc_twostage.graphs.walk import Array
from pymc_twostage.interrupts import DaemonThreads
from pymc_twostage.numerics.matrices import upper_factor
from pymc_twostage.numerics.newton import climb, rescaled
from pymc_twostage.stage1.framed import Frame, framed
from pymc_twostage.stage1.nutpie_chain import (
    FEWEST_COORDINATES,
    ChainSettings,
    RawChain,
    nutpie_chain,
)
from pymc_twostage.stage2.sampling import Stage2Settings

NECK = 30  # how many times narrower than at a typical point the mode of a funnel is
RESCALINGS = 12
STATISTICS = {  # nutpie's names, and ArviZ's
    "logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
} | {name: name for name in ("n_steps", "step_size", "energy", "energy_error", "diverging")}


def common_frame(density: NativeDensity, start: Array) -> tuple[Array, Array]:
    """A centre and a triangular factor that whiten the first ``len(start)`` coordinates.

    That is their mode, unless a centred level above the groups has drawn it into the neck of a
    funnel. The curvature there would suit no other point, so it is then taken at ``start``.
    """
    padding = np.zeros(density.length - len(start))

    def marginal(points: Array) -> tuple[Array, Array]:
        logp, gradient = density(np.append(points[0], padding))
        return logp, gradient[None, : len(start)]

    peak = climb(marginal, start[None])
    [centre], [factor] = peak.mode, peak.root
    usual = 0.1 * np.eye(len(start))[None]
    for _ in range(RESCALINGS):
        usual, settled = rescaled(marginal, start[None], usual)
        if settled.all():
            if np.linalg.norm(np.linalg.solve(factor, usual[0]), ord=2) > NECK:
                centre, factor = start, usual[0]
            break
    return centre, upper_factor(factor)


def nuts_chains(
    density: NativeDensity,
    starts: Array,
    settings: Stage2Settings,
    rng: np.random.Generator,
    progress: Progress,
    *,
    title: str,
    frame: tuple[Array, Array] | None = None,
    target_accept: float = 0.85,
    maxdepth: int = 10,
    thinning: int = 1,
) -> tuple[Array, dict[str, Array]]:
    """Draws ``[draw, coordinate]`` with the chains end to end, and their statistics.

    With a ``frame`` from ``common_frame``, NUTS moves the first coordinates whitened. ``starts``
    is ``[chain, coordinate]`` in the coordinates that NUTS moves.
    """
    centre, factor = frame or (np.empty(0), np.empty((0, 0)))
    size, commons = starts.shape[1], np.arange(len(centre))
    whole = Frame(np.append(centre, np.zeros(size - len(centre))), commons[None], factor.T[None])
    run = ChainSettings(
        draws=settings.draws * thinning,
        tune=max(settings.tune, 1),
        chains=1,
        target_accept=target_accept,
        cancelled=threading.Event(),
    )

    done = [0] * settings.chains  # iterations

    def chain(n: int, seed: int) -> RawChain:
        own = deepcopy(density)
        widths = itertools.chain([0.0], itertools.repeat(0.5))  # nutpie asks again after a failure
        return nutpie_chain(
            framed(own, whole, size),
            lambda rng: starts[n] + next(widths) * rng.uniform(-1, 1, size),
            run,
            size=size,
            maxdepth=maxdepth,
            seed=seed,
            statistics=list(STATISTICS),
            on_progress=partial(done.__setitem__, n),
        )

    length = run.tune + run.draws
    progress.phase(title, settings.chains * length)
    with DaemonThreads(settings.cores) as threads:
        try:
            seeds = rng.integers(2**63, size=settings.chains).tolist()
            futures = [threads.submit(chain, *job) for job in enumerate(seeds)]
            while wait(futures, 0.25).not_done:
                counts = [
                    length if future.done() else n for future, n in zip(futures, done, strict=True)
                ]
                progress.advance(sum(counts) - progress.done)
            chains = [future.result() for future in futures]
        finally:
            run.cancelled.set()
    x = np.concatenate([found.draws[::thinning] for found in chains])
    x[:, : len(centre)] = centre + x[:, : len(centre)] @ factor
    stats = {
        new: np.concatenate([found.statistics[old][::thinning] for found in chains])
        for old, new in STATISTICS.items()
    }
    if size >= FEWEST_COORDINATES and not np.isclose(
        density(x[-1])[0][0], stats["lp"][-1], atol=1e-3
    ):
        raise DeadEnd("NUTS sampled another density than the one it was given. Please report it.")
    return x, stats
