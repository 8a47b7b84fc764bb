"""Run the chains of stage 2 side by side, each in a process."""

import multiprocessing
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ProcessPoolExecutor, wait
from typing import Any, Protocol

import cloudpickle
from threadpoolctl import threadpool_limits

from pymc_twostage.display import Progress
from pymc_twostage.stage2.target import Point

WORTH_SPAWNING = 1000  # groups from which a new interpreter per chain pays for itself


class Chains(Protocol):
    def run(self, start: Point, seed: int, on_draw: Callable[[], None]) -> tuple[dict, dict]: ...


_IN_PROCESS: dict[str, Any] = {}


def _set_up(chains: Chains | bytes, counts: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    _IN_PROCESS.update(chains=pickle.loads(chains) if isinstance(chains, bytes) else chains)
    _IN_PROCESS.update(counts=counts, blas=threadpool_limits(1))


def _run_in_process(chain: int, start: Point, seed: int) -> tuple[dict, dict]:
    counts = _IN_PROCESS["counts"]

    def count() -> None:
        if counts[-1]:
            raise CancelledError
        counts[chain] += 1

    return _IN_PROCESS["chains"].run(start, seed, count)


def _in_parallel(
    chains: Chains, jobs: Sequence[tuple[Point, int]], cores: int, context: Any, progress: Progress
) -> list[tuple[dict, dict]]:
    counts = context.RawArray("q", len(jobs) + 1)  # the last entry tells the chains to stop
    parcel = chains if context.get_start_method() == "fork" else cloudpickle.dumps(chains)
    with ProcessPoolExecutor(cores, context, _set_up, (parcel, counts)) as processes:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*fork")
                futures = [processes.submit(_run_in_process, n, *job) for n, job in enumerate(jobs)]
            while (state := wait(futures, 0.25, FIRST_EXCEPTION)).not_done:
                for future in state.done:
                    future.result()
                progress.advance(sum(counts) - progress.done)
            progress.advance(progress.total - progress.done)
            return [future.result() for future in futures]
        finally:
            counts[-1] = 1


def run_each(
    runner: Chains,
    jobs: Sequence[tuple[Point, int]],
    progress: Progress,
    *,
    cores: int,
    groups: int,
    mp_ctx: Any,
) -> list[tuple[dict, dict]]:
    """The states and statistics of each chain, from its start and seed."""
    if mp_ctx is None and sys.platform == "linux":
        mp_ctx = "fork"
    elif mp_ctx is None and groups >= WORTH_SPAWNING:
        mp_ctx = "spawn"
    if cores > 1 and mp_ctx and not multiprocessing.current_process().daemon:
        context = multiprocessing.get_context(mp_ctx) if isinstance(mp_ctx, str) else mp_ctx
        results = _in_parallel(runner, jobs, cores, context, progress)
    else:
        results = [runner.run(*job, lambda: progress.advance(1)) for job in jobs]
    return results
