"""Run the chains of stage 2 side by side, each in a process."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, MutableSequence, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, nullcontext, suppress
from multiprocessing.context import BaseContext
from types import ModuleType
from typing import Any, Protocol

import cloudpickle
import psutil
from threadpoolctl import threadpool_limits

from pymc_twostage.display import Progress
from pymc_twostage.stage2.packing import Point

WORTH_SPAWNING = 1000  # groups from which a new interpreter per chain pays for itself


class Chains(Protocol):
    def run(self, start: Point, seed: int, on_draw: Callable[[], None]) -> tuple[dict, dict]: ...


_IN_PROCESS: dict[str, Any] = {}
_STARTING = threading.Lock()


def _set_up(parent: int, inherited: Chains | None, counts: MutableSequence[int]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    _IN_PROCESS.update(chains=inherited, counts=counts, blas=threadpool_limits(1))


def _end_with(parent: int) -> None:
    """Exit once the parent is gone. One that was killed had no chance to stop its children."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)


def _run_in_process(parcel: bytes, chain: int, start: Point, seed: int) -> tuple[dict, dict]:
    if _IN_PROCESS["chains"] is None:
        _IN_PROCESS["chains"] = pickle.loads(parcel)
    counts = _IN_PROCESS["counts"]

    def count() -> None:
        if counts[-1]:
            raise CancelledError
        counts[chain] += 1

    return _IN_PROCESS["chains"].run(start, seed, count)


@contextmanager
def _script_hidden() -> Iterator[None]:
    """Keep spawned processes from running the user's script, so that it needs no main guard.

    ``multiprocessing`` runs it again only so that its definitions can be unpickled, and
    cloudpickle sends those by value.
    """
    with _STARTING:
        script = sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            yield
        finally:
            sys.modules["__main__"] = script


def _in_parallel(
    chains: Chains,
    jobs: Sequence[tuple[Point, int]],
    cores: int,
    context: BaseContext,
    progress: Progress,
) -> list[tuple[dict, dict]]:
    """Chains count their draws in shared memory, where they also learn that they must stop."""
    counts = context.RawArray("q", len(jobs) + 1)  # the last entry tells the chains to stop
    forked = context.get_start_method() == "fork"
    # The parcel goes with the jobs. As part of the set-up it would make each process wait for the
    # previous one's imports, and the parent wait for ever for one that died during them.
    parcel = b"" if forked else cloudpickle.dumps(chains)
    set_up = os.getpid(), chains if forked else None, counts
    with ProcessPoolExecutor(cores, context, _set_up, set_up) as processes:  # type: ignore[arg-type]
        try:
            with warnings.catch_warnings(), nullcontext() if forked else _script_hidden():
                warnings.filterwarnings("ignore", ".*fork")
                futures = [
                    processes.submit(_run_in_process, parcel, chain, start, seed)
                    for chain, (start, seed) in enumerate(jobs)
                ]
            while (state := wait(futures, 0.25, FIRST_EXCEPTION)).not_done:
                for future in state.done:
                    future.result()
                progress.advance(sum(counts) - progress.done)
            progress.advance(progress.total - progress.done)
            return [future.result() for future in futures]
        except BrokenProcessPool as error:
            raise RuntimeError(
                "A process of stage 2 ended abruptly, perhaps for lack of memory. "
                "With cores=1 the chains run in this process, one after another."
            ) from error
        finally:
            counts[-1] = 1


def run_each(
    runner: Chains,
    jobs: Sequence[tuple[Point, int]],
    progress: Progress,
    *,
    cores: int,
    groups: int,
    mp_ctx: str | BaseContext | None,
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
