"""Hand jobs to threads, or to the user's executor, a few at a time."""

import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from itertools import islice
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar, cast

import cloudpickle

from pymc_twostage.aliases import AnyExecutor
from pymc_twostage.compat import executor_width
from pymc_twostage.runtime.interrupts import DaemonThreads
from pymc_twostage.runtime.process import one_blas_thread

if TYPE_CHECKING:
    from distributed import Client

    from pymc_twostage.methods.two_stage.stage1.cluster import Cluster

UNKNOWN_WIDTH = 64  # calls at once, for an executor that does not say


class Cancellable(Protocol):
    """Any picklable object whose methods give up once ``cancelled`` is set."""

    @property
    def cancelled(self) -> threading.Event:
        """The event that tells running calls to stop."""


W = TypeVar("W", bound=Cancellable)
Key = TypeVar("Key")
Answer = TypeVar("Answer")


class Dispatcher(Generic[W]):
    """Runs the methods of one worker, wherever the user wants them run.

    Local threads share the worker and its compiled density, since nutpie's chains do not hold
    the GIL. Any other process unpickles one copy for all its calls.
    """

    def __init__(
        self,
        worker: W,
        executor: AnyExecutor | None,
        cores: int,
        tick: Callable[[], None],
    ) -> None:
        self.worker = worker
        self.tick = tick
        self._cores = cores
        self._cluster: Cluster | None = None
        if executor is not None and hasattr(executor, "get_executor"):  # a Dask client
            from pymc_twostage.methods.two_stage.stage1 import cluster  # Dask is optional

            self._cluster = cluster.Cluster(cast("Client", executor))
            executor = executor.get_executor(pure=False)
        elif executor is not None:
            if not hasattr(executor, "submit"):
                raise TypeError(
                    f"executor= got {executor!r}. Pass a dask.distributed.Client or a "
                    "concurrent.futures.Executor."
                )
            self._cores = executor_width(executor) or UNKNOWN_WIDTH
        self.executor: Executor | None = executor

    @property
    def cores(self) -> int:
        """How many calls to plan for at once. A cluster's answer changes as it scales."""
        return self._cluster.threads() if self._cluster else self._cores

    @cached_property
    def _find_worker(self) -> Callable[[], W]:
        """What a task calls to get the worker, in the process where it runs."""
        worker = self.worker
        if self.executor is None or isinstance(self.executor, ThreadPoolExecutor):
            return lambda: worker
        parcel = cloudpickle.dumps(worker)
        if self._cluster:
            return self._cluster.deliver(parcel)
        return partial(_unpacked, uuid.uuid4().hex, parcel)

    @contextmanager
    def results(
        self, method: Callable[..., Answer], calls: Iterable[tuple[Key, tuple]]
    ) -> Iterator[Iterator[tuple[Key, Future[Answer]]]]:
        """Each call's key with the finished future of ``method(worker, *arguments)``, in any order.

        ``calls`` has pairs of a key and the arguments. They are made up only when there is room,
        so few blocks of data exist at once. An exception in the ``with`` block cancels them all.
        """
        running: dict[Future[Answer], Key] = {}
        waiting = iter(calls)

        def finished(executor: Executor) -> Iterator[tuple[Key, Future[Answer]]]:
            while True:
                room = max(0, 2 * self.cores - len(running))  # a cluster may have shrunk
                for key, arguments in islice(waiting, room):
                    task = partial(_call, self._find_worker, method, arguments)
                    running[executor.submit(task)] = key
                if not running:
                    return
                for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future
                self.tick()

        with ExitStack() as stack:
            executor = self.executor or stack.enter_context(DaemonThreads(self.cores))
            try:
                yield finished(executor)
            except BaseException:
                self.worker.cancelled.set()
                for future in running:
                    future.cancel()
                if self._cluster:
                    self._cluster.withdraw()
                raise


def _call(
    find_worker: Callable[[], Any], method: Callable[..., Answer], arguments: tuple
) -> Answer:
    worker = find_worker()
    with one_blas_thread:
        return method(worker, *arguments)


_RECENT: dict[str, Any] = {}
_UNPACKING = threading.Lock()


def _unpacked(fit: str, parcel: bytes) -> Any:
    """This process's copy for one fit. The next fit gets its own, as a source's rows may change."""
    with _UNPACKING:
        if fit not in _RECENT:
            _RECENT[fit] = pickle.loads(parcel)
        for earlier in list(_RECENT)[:-2]:
            del _RECENT[earlier]
        return _RECENT[fit]
