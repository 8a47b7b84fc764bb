"""Hand jobs to threads, or to the user's executor, a few at a time."""

import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from itertools import islice
from typing import TYPE_CHECKING, Any, Protocol, cast

import cloudpickle

from pymc_twostage.aliases import AnyExecutor
from pymc_twostage.process import one_blas_thread

if TYPE_CHECKING:
    from distributed import Client

    from pymc_twostage.stage1.cluster import Cluster

Call = tuple[Any, ...]  # the arguments of a method
Finished = Iterator[tuple[Call, Future[Any]]]


class Cancellable(Protocol):
    """Any picklable object whose methods give up once ``cancelled`` is set."""

    @property
    def cancelled(self) -> threading.Event: ...


class Dispatcher:
    """Runs the methods of one worker, wherever the user wants them run.

    Local threads share the worker and its compiled density, since nutpie's chains do not hold
    the GIL. Any other process unpickles one copy for all its calls.
    """

    def __init__(
        self,
        worker: Cancellable,
        executor: AnyExecutor | None,
        cores: int,
        tick: Callable[[], None],
    ) -> None:
        self.worker = worker
        self.tick = tick
        self._cores = cores
        self._cluster: Cluster | None = None
        if executor is not None and hasattr(executor, "get_executor"):  # a Dask client
            from pymc_twostage.stage1 import cluster  # Dask is optional

            self._cluster = cluster.Cluster(cast("Client", executor))
            executor = executor.get_executor(pure=False)
        elif executor is not None:
            if not hasattr(executor, "submit"):
                raise TypeError(
                    f"executor= got {executor!r}. Pass a dask.distributed.Client or a "
                    "concurrent.futures.Executor."
                )
            self._cores = getattr(executor, "_max_workers", 64)
        self.executor: Executor | None = executor

    @property
    def cores(self) -> int:
        """How many calls to plan for at once. A cluster's answer changes as it scales."""
        return self._cluster.threads() if self._cluster else self._cores

    @cached_property
    def _find_worker(self) -> Callable[[], Cancellable]:
        """What a task calls to get the worker, in the process where it runs."""
        worker = self.worker
        if self.executor is None or isinstance(self.executor, ThreadPoolExecutor):
            return lambda: worker
        parcel = cloudpickle.dumps(worker)
        if self._cluster:
            return self._cluster.deliver(parcel)
        return partial(_unpacked, uuid.uuid4().hex, parcel)

    @contextmanager
    def results(self, method: str, calls: Iterable[Call]) -> Iterator[Finished]:
        """Each call of a worker's method with its finished future, as they finish.

        Calls are made up only when there is room, so few blocks of data exist at once.
        """
        running: dict[Future[Any], Call] = {}

        def finished(executor: Executor, waiting: Iterator[Call]) -> Finished:
            while True:
                room = max(0, 2 * self.cores - len(running))  # a cluster may have shrunk
                for call in islice(waiting, room):
                    running[executor.submit(partial(_run, self._find_worker, method, call))] = call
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
                if self._cluster:
                    self._cluster.withdraw()
                raise


_RECENT: dict[str, Cancellable] = {}
_UNPACKING = threading.Lock()


def _unpacked(fit: str, parcel: bytes) -> Cancellable:
    """This process's copy for one fit. The next fit gets its own, as a source's rows may change."""
    with _UNPACKING:
        if fit not in _RECENT:
            _RECENT[fit] = pickle.loads(parcel)
        for earlier in list(_RECENT)[:-2]:
            del _RECENT[earlier]
        return _RECENT[fit]


def _run(find_worker: Callable[[], Cancellable], method: str, call: Call) -> Any:
    worker = find_worker()
    with one_blas_thread:
        return getattr(worker, method)(*call)
