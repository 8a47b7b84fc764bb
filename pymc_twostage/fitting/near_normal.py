"""Chains for a costly density that is near a Normal, at about one gradient for each draw.

In coordinates that whiten such a density, one leapfrog step of a right angle is almost an
independent draw. NUTS needs five steps for that. Each step is accepted by the true density.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from copy import deepcopy
from itertools import takewhile

import numpy as np

from pymc_twostage.display import Progress
from pymc_twostage.graphs.binding import SelfContained
from pymc_twostage.graphs.walk import Array
from pymc_twostage.interrupts import DaemonThreads
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.rows.hamiltonian import (
    USUAL,
    adapted,
    caution,
    chance,
    drift_of,
    learning_rates,
    steps_for,
)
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

    def chain(start: Array, rng: np.random.Generator) -> Array:
        own = deepcopy(density)

        def whitened(y: Array) -> tuple[float, Array]:
            [logp], grad = own(centre + y @ factor)
            return logp, factor @ grad

        running = takewhile(lambda _: not stopped.is_set(), _walk(whitened, start, settings, rng))
        return np.array(list(running))

    progress.phase("Sampling the common variables", settings.chains)
    with DaemonThreads(settings.cores) as threads:
        try:
            jobs = zip(starts, rng.spawn(len(starts)), strict=True)
            futures = [threads.submit(chain, *job) for job in jobs]
            while (state := wait(futures, 0.25)).not_done:
                progress.advance(len(state.done) - progress.done)
        finally:
            stopped.set()
    draws = np.vstack([future.result()[settings.tune :] for future in futures])
    y, logp = draws[:, :-1], draws[:, -1]
    _, ess = mixing(np.hstack([y, y**2]).reshape(settings.chains, settings.draws, -1))
    if not (ess >= GOOD_ESS_SHARE * len(y)).all():
        return None
    return centre + y @ factor, {"lp": logp, "diverging": np.zeros(len(y), bool)}


def _walk(
    density: Callable[[Array], tuple[float, Array]],
    y: Array,
    settings: Stage2Settings,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Each iteration's point, with its log density appended.

    The step is that of `rows.hamiltonian`, with a unit mass and a new momentum each time, as a
    kept one would make every second draw alike.
    """
    (logp, grad), full_kick = density(y), 1.0
    rates = learning_rates(np.arange(settings.tune))
    for n in range(settings.tune + settings.draws):
        steps, factor = min(steps_for(full_kick), MOST_STEPS), caution(rng)
        kick = full_kick * factor * (1.0 if steps == 1 else rng.uniform(0.8, 1.1))
        momentum, end, end_grad = rng.standard_normal(len(y)), y, grad
        energy = momentum @ momentum / 2 - logp
        for _ in range(steps):
            momentum = momentum + kick * end_grad
            end = end + drift_of(kick) * momentum
            end_logp, end_grad = density(end)
            momentum = momentum + kick * end_grad
            if not np.isfinite(end_logp):
                break
        accept = chance(energy - momentum @ momentum / 2 + end_logp)
        if n < settings.tune and factor == 1:
            full_kick = adapted(full_kick, accept, USUAL._replace(learning=rates[n]))
        if rng.random() < accept:
            y, logp, grad = end, end_logp, end_grad
        yield np.append(y, logp)
