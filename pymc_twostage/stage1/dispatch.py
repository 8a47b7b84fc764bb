"""Hand jobs to threads, or to the user's executor, a few at a time."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cached_property, lru_cache, partial
from itertools import islice
from typing import Any

import cloudpickle

from pymc_twostage.process import one_blas_thread
from pymc_twostage.stage1.worker import Worker


class Dispatcher:
    """Local threads share one compiled density, since nutpie's chains do not hold the GIL."""

    def __init__(self, worker: Worker, executor: Any, cores: int, tick: Callable[[], None]) -> None:
        self.worker, self.cores, self.tick = worker, cores, tick
        if hasattr(executor, "get_executor"):  # a Dask client
            self.cores = max(sum(executor.nthreads().values()), 16)
            executor = executor.get_executor(pure=False)
        elif executor is not None:
            if not hasattr(executor, "submit"):
                raise TypeError(
                    f"executor= got {executor!r}. Pass a dask.distributed.Client or a "
                    "concurrent.futures.Executor."
                )
            self.cores = getattr(executor, "_max_workers", 64)
        self.executor: Executor | None = executor

    @cached_property
    def _parcel(self) -> Worker | bytes:
        local = self.executor is None or isinstance(self.executor, ThreadPoolExecutor)
        return self.worker if local else cloudpickle.dumps(self.worker)

    @contextmanager
    def results(self, method: str, calls: Iterable[tuple[Any, ...]]) -> Iterator[Iterator[Any]]:
        """Each call of a worker's method with its finished future, as they finish.

        Calls are made up only when there is room, so few blocks of data exist at once.
        """
        running: dict[Future[Any], tuple[Any, ...]] = {}

        def finished(executor: Executor, waiting: Iterator[tuple[Any, ...]]) -> Iterator[Any]:
            while True:
                for call in islice(waiting, 2 * self.cores - len(running)):
                    running[executor.submit(partial(_run, self._parcel, method, call))] = call
                if not running:
                    return
                for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future
                self.tick()

        with ExitStack() as stack:
            executor = self.executor or stack.enter_context(ThreadPoolExecutor(self.cores))
            try:
                yield finished(executor, iter(calls))
            except BaseException:
                self.worker.cancelled.set()
                for future in running:
                    future.cancel()
                raise


_unpacked = lru_cache(maxsize=2)(pickle.loads)


def _run(parcel: Worker | bytes, method: str, call: tuple[Any, ...]) -> Any:
    worker = parcel if isinstance(parcel, Worker) else _unpacked(parcel)
    with one_blas_thread:
        return getattr(worker, method)(*call)
