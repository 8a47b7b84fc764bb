"""Chains in threads, under one progress bar."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, wait
from functools import partial
from typing import TypeVar

from pymc_twostage.runtime.display import Progress
from pymc_twostage.runtime.interrupts import DaemonThreads

T = TypeVar("T")
Report = Callable[[int], None]  # takes the work that one job has done so far
REFRESH = 0.25  # seconds


def side_by_side(
    jobs: Sequence[Callable[[Report, threading.Event], T]], cores: int, progress: Progress
) -> list[T]:
    """The jobs' results. Each gets an event, which is set on Ctrl-C or if another one fails."""
    cancelled, done, before = threading.Event(), [0] * len(jobs), progress.done
    with DaemonThreads(cores) as threads:
        try:
            futures = [
                threads.submit(job, partial(done.__setitem__, n), cancelled)
                for n, job in enumerate(jobs)
            ]
            waiting = set(futures)
            while waiting:
                finished, waiting = wait(waiting, REFRESH, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                progress.advance(before + sum(done) - progress.done)
        finally:
            cancelled.set()
    return [future.result() for future in futures]
