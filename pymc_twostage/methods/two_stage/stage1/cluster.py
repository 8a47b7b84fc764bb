"""A Dask cluster whose workers come and go during a fit."""

import math
import pickle
import threading
import time
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, cast

from distributed import Client, WorkerPlugin, get_worker

LEAST_THREADS = 16  # an adaptive cluster grows only while tasks wait for it
RECOUNT_AFTER = 0.5  # seconds


class Cluster:
    """Follows the size of a client's cluster, and keeps one object on each of its workers."""

    def __init__(self, client: Client) -> None:
        self.client, self.name = client, f"pymc_twostage-{uuid.uuid4().hex}"
        self._threads, self._counted_at = 0, -math.inf
        self._removal: weakref.finalize | None = None

    def threads(self) -> int:
        """How many threads to keep supplied with tasks."""
        if time.monotonic() - self._counted_at > RECOUNT_AFTER:
            self._threads = sum(self.client.nthreads().values())
            self._counted_at = time.monotonic()
        return max(self._threads, LEAST_THREADS)

    def deliver(self, parcel: bytes) -> Callable[[], Any]:
        """Send a pickle to each worker, and return the function by which a task gets its object.

        The scheduler hands a plugin to every worker that joins or restarts, before any task.
        Scattered data would miss those, and be lost with the last worker that held them.
        """
        self._removal = weakref.finalize(self, _unregister, self.client, self.name)
        self.client.register_plugin(_Delivery(parcel), name=self.name)
        return partial(_delivered, self.name)

    def withdraw(self) -> None:
        """Cancel the workers' copies and free them. Dropping this object does the same."""
        if self._removal:
            self._removal()


class _Delivery(WorkerPlugin):
    """A Dask plugin that carries a pickle to every worker.

    It unpickles in the first task, where a failure reaches the user and does not end the worker.
    """

    def __init__(self, parcel: bytes) -> None:
        self.parcel = parcel
        self.content: Any = None

    def setup(self, worker: object) -> None:
        self.lock = threading.Lock()

    def unpacked(self) -> Any:
        with self.lock:
            if self.content is None:
                self.content = pickle.loads(self.parcel)
            return self.content

    def teardown(self, worker: Any) -> None:
        # A worker that is closing cancels nothing: the error would be taken for the task's own,
        # whereas Dask runs an unfinished task again elsewhere.
        if self.content is not None and worker.status.name in ("running", "paused"):
            self.content.cancelled.set()


def _delivered(name: str) -> Any:
    return cast(_Delivery, get_worker().plugins[name]).unpacked()


def _unregister(client: Client, name: str) -> None:
    """Waits for nothing, because the garbage collector may call it in the client's own thread."""

    async def unregister() -> None:
        with suppress(OSError, ValueError):  # the scheduler is gone, or has forgotten the plugin
            if client.status == "running":
                await client.unregister_worker_plugin(name)

    if client.status == "running" and client.loop:
        client.loop.add_callback(unregister)
