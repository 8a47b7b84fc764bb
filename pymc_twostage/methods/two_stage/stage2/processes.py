"""Run chains side by side in processes that never outlive the call, however it ends."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, MutableSequence, Sequence
from contextlib import contextmanager, nullcontext, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.context import BaseContext
from multiprocessing.process import BaseProcess
from types import ModuleType
from typing import Any, Protocol, TypeVar

import cloudpickle
import psutil
from threadpoolctl import threadpool_limits

from pymc_twostage.runtime.display import Progress
from pymc_twostage.runtime.interrupts import uninterrupted
from pymc_twostage.thresholds import MANY_GROUPS

Start = TypeVar("Start", contravariant=True)
Out = TypeVar("Out", covariant=True)

_STARTING = threading.Lock()


class Chains(Protocol[Start, Out]):
    """Any sampler that can run one chain from a start and a seed, and reports each iteration."""

    def run(self, start: Start, seed: int, on_draw: Callable[[], None]) -> Out:
        """What one chain gives. It calls ``on_draw`` after each iteration."""


def run_each(
    runner: Chains[Start, Out],
    jobs: Sequence[tuple[Start, int]],
    progress: Progress,
    *,
    cores: int,
    groups: int,
    mp_ctx: str | BaseContext | None,
) -> list[Out]:
    """What ``runner.run`` returns for each start and seed in ``jobs``, in their order.

    The chains run in up to ``cores`` processes, or one after another in this one if there are too
    few ``groups`` to pay for new interpreters. ``progress`` advances by one for each iteration.
    """
    if mp_ctx is None and sys.platform == "linux":
        mp_ctx = "fork"
    elif mp_ctx is None and groups >= MANY_GROUPS:
        mp_ctx = "spawn"
    if cores > 1 and mp_ctx and not multiprocessing.current_process().daemon:
        context = multiprocessing.get_context(mp_ctx) if isinstance(mp_ctx, str) else mp_ctx
        return _in_parallel(runner, jobs, min(cores, len(jobs)), context, progress)
    return [runner.run(*job, lambda: progress.advance(1)) for job in jobs]


def _in_parallel(
    runner: Chains[Start, Out],
    jobs: Sequence[tuple[Start, int]],
    cores: int,
    context: Any,
    progress: Progress,
) -> list[Out]:
    """Each process takes every ``cores``-th chain, and counts its draws in shared memory.

    The processes share no lock or queue, so they can be killed at any moment, and always are.
    """
    counts = context.RawArray("q", len(jobs))
    forked = context.get_start_method() == "fork"
    work = runner, jobs
    children: dict[Connection, BaseProcess] = {}
    try:
        for first in range(cores):
            ours, theirs = context.Pipe()
            chains = range(first, len(jobs), cores)
            arguments = os.getpid(), theirs, work if forked else None, chains, counts
            child = context.Process(target=_serve, args=arguments, daemon=True)
            with uninterrupted(), warnings.catch_warnings(), theirs:
                warnings.filterwarnings("ignore", ".*fork")
                with nullcontext() if forked else _script_hidden():
                    child.start()
                children[ours] = child
        # As an argument, the work would make each process wait for the previous one's imports.
        if not forked:
            parcel = cloudpickle.dumps(work)
            for pipe in children:
                with _alive():
                    pipe.send_bytes(parcel)
        return _collected(list(children), counts, progress)
    finally:
        with uninterrupted():
            for child in children.values():
                child.kill()
            for pipe, child in children.items():
                child.join()
                pipe.close()


def _collected(pipes: Sequence[Connection], counts: Sequence[int], progress: Progress) -> list[Any]:
    """The result of each chain. The first exception in any of them is raised here."""
    results: dict[int, Any] = {}
    while len(results) < len(counts):
        ready = wait(pipes, 0.25)
        for pipe in (pipe for pipe in pipes if pipe in ready):
            with _alive():
                message = pipe.recv_bytes()
            chain, outcome = pickle.loads(message)
            if isinstance(outcome, BaseException):
                raise outcome
            results[chain] = outcome
        progress.advance(sum(counts) - progress.done)
    progress.advance(progress.total - progress.done)
    return [results[chain] for chain in range(len(counts))]


@contextmanager
def _alive() -> Iterator[None]:
    """Explain a pipe that has closed."""
    try:
        yield
    except (EOFError, OSError) as error:
        raise RuntimeError(
            "A process of stage 2 ended abruptly, perhaps for lack of memory. "
            "With cores=1 the chains run in this process, one after another."
        ) from error


def _serve(
    parent: int,
    pipe: Connection,
    work: tuple[Chains, Sequence[tuple[Any, int]]] | None,
    chains: Sequence[int],
    counts: MutableSequence[int],
) -> None:
    """The life of a child: run some chains, send each result, and wait to be killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    watcher = threading.Thread(target=_end_with, args=(parent,), daemon=True)
    watcher.start()
    chain = chains[0]

    def count() -> None:
        counts[chain] += 1

    try:
        runner, jobs = work or pickle.loads(pipe.recv_bytes())
        with threadpool_limits(1):
            for chain in chains:
                start, seed = jobs[chain]
                pipe.send((chain, runner.run(start, seed, count)))
    except Exception as error:
        pipe.send((chain, _portable(error)))
    watcher.join()


def _portable(error: Exception) -> Exception:
    """The error with its traceback as a note, in a form that survives pickling."""
    trace = "".join(traceback.format_exception(error))
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(repr(error))
    copy.add_note(f"In the chain's process:\n{trace}")
    return copy


def _end_with(parent: int) -> None:
    """Exit once the parent is gone. One that was killed had no chance to stop its children."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)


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
