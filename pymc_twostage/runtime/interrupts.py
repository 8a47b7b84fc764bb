"""Ctrl-C, any number of times and at any moment, ends a fit within seconds.

Python raises ``KeyboardInterrupt`` wherever the main thread happens to be. That may be in the
middle of cleaning up after an earlier one, while it holds a lock that another thread needs, or in
a callback from C that swallows it. So cleaning up here never waits without a limit.
"""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from functools import partial
from queue import SimpleQueue
from typing import Any, Self, TypeVar

GRACE = 3.0  # seconds that threads get to notice that their work is cancelled

T = TypeVar("T")


def _gets_signals() -> bool:
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and callable(signal.getsignal(signal.SIGINT))


class Interrupts:
    """While it is entered, no Ctrl-C is lost, and none disturbs the cleaning up after another.

    A handler that the user's program has installed is left in charge.
    """

    def __init__(self) -> None:
        self.pressed = self._installed = False

    def __enter__(self) -> Self:
        is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        self.pressed, self._installed = False, is_default and _gets_signals()
        if self._installed:
            signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self.pressed and kind is not KeyboardInterrupt:
            raise KeyboardInterrupt

    def _handle(self, *_: object) -> None:
        if not self.pressed:
            self.pressed = True
            raise KeyboardInterrupt
        self.check()

    def check(self) -> None:
        """Raise again a Ctrl-C that was swallowed, or turned into another exception."""
        error = sys.exception()
        while error is not None and not isinstance(error, KeyboardInterrupt):
            error = error.__context__
        if self.pressed and error is None:
            raise KeyboardInterrupt


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C until the end of a short block that must not be left half done."""
    if not _gets_signals():
        yield
        return
    pressed = []
    previous = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if pressed:
            signal.raise_signal(signal.SIGINT)


class DaemonThreads(Executor):
    """A thread pool that an exception can always leave, and that never keeps Python from exiting.

    On an exception, calls that have not started are dropped. Running ones get ``GRACE`` seconds,
    and are then left to end by themselves, as one that waits for a slow source of rows must be.
    """

    def __init__(self, count: int) -> None:
        self._count, self._abandoned = count, False
        self._calls = SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]()
        self._threads: list[threading.Thread] = []

    def submit(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future = Future[T]()
        self._calls.put((future, partial(function, *args, **kwargs)))
        if len(self._threads) < self._count:
            with uninterrupted():
                thread = threading.Thread(target=self._serve, name="twostage", daemon=True)
                thread.start()
                self._threads.append(thread)
        return future

    def close(self) -> None:
        """Let the threads end after the calls so far, without waiting for them."""
        for _ in self._threads:
            self._calls.put(None)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._abandoned = kind is not None
        self.close()
        deadline = time.monotonic() + GRACE
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0) if self._abandoned else None)

    def _serve(self) -> None:
        while (call := self._calls.get()) and not self._abandoned:
            future, function = call
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function())
                except BaseException as error:
                    future.set_exception(error)
            del call, future, function  # a block's rows are not kept while the thread waits
