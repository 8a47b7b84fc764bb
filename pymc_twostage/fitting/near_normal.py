"""Chains for a costly density that is near a Normal, at about one gradient for each draw.

In coordinates that whiten such a density, one leapfrog step of a right angle is almost an
independent draw. NUTS needs five steps for that. Each step is accepted by the true density.
"""

import threading
from concurrent.futures import wait
from copy import deepcopy
from functools import partial

import numpy as np

from pymc_twostage.display import Progress
from pymc_twostage.graphs.binding import SelfContained
from pymc_twostage.graphs.walk import Array
from pymc_twostage.interrupts import DaemonThreads
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.rows.hamiltonian import Angles, Place, transition
from pymc_twostage.stage2.sampling import Stage2Settings

MOST_STEPS = 3
GOOD_ESS_SHARE = 0.15  # in each whitened coordinate and its square; below it, NUTS is the safer


def near_normal_chains(
    density: SelfContained,
    frame: tuple[Array, Array],
    starts: Array,
    settings: Stage2Settings,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Array, dict[str, Array]] | None:
    """Draws and statistics as from ``nuts_chains``, or None if they do not mix as a Normal's do."""
    centre, factor = frame
    stopped = threading.Event()

    def chain(start: Array, rng: np.random.Generator) -> list[Place[Array]]:
        own, angles, root = deepcopy(density), Angles.right(), np.eye(len(start))

        def at(y: Array, distance: Array | float) -> Place[Array]:
            y = y + distance
            [logp], grad = own(centre + y @ factor)
            return Place(logp, factor @ grad, y)

        places = [at(start, 0.0)]
        while len(places) <= settings.tune + settings.draws and not stopped.is_set():
            last, tune = places[-1], len(places) <= settings.tune
            evaluate = partial(at, last.payload)
            angles.momentum = None  # a kept one would make every second draw alike
            places.append(transition(evaluate, last, root, angles, MOST_STEPS, rng, tune))
        return places[-settings.draws :]

    progress.phase("Sampling the common variables", settings.chains)
    with DaemonThreads(settings.cores) as threads:
        try:
            jobs = zip(starts, rng.spawn(len(starts)), strict=True)
            futures = [threads.submit(chain, *job) for job in jobs]
            while (state := wait(futures, 0.25)).not_done:
                progress.advance(len(state.done) - progress.done)
        finally:
            stopped.set()
    places = [place for future in futures for place in future.result()]
    y, logp = np.array([p.payload for p in places]), np.array([p.logp for p in places])
    _, ess = mixing(np.hstack([y, y**2]).reshape(settings.chains, settings.draws, -1))
    if not (ess >= GOOD_ESS_SHARE * len(y)).all():
        return None
    return centre + y @ factor, {"lp": logp, "diverging": np.zeros(len(y), bool)}
