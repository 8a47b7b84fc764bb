"""The cores of this process, and the settings that a run holds for as long as it lasts."""

import gc
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def frozen_heap() -> Iterator[None]:
    """Spare the garbage collector the objects that exist already.

    Building graphs sets it off often, and with PyMC imported each full pass takes a while.
    """
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


class _OneBlasThread:
    """Keeps BLAS to one thread for as long as any job runs in this process."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.controller = cache(ThreadpoolController)

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.users == 1:
                self.limit = self.controller().limit(limits=1)

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.limit.restore_original_limits()


one_blas_thread = _OneBlasThread()
