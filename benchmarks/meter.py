"""Wall time, CPU time and peak memory of this process and its children."""

import os
import threading
import time
from contextlib import suppress

import psutil


class Meter:
    """``figures`` holds seconds of ``wall`` and ``cpu``, peak ``gb``, and ``gb_before``."""

    def __enter__(self):
        self.me, self.done = psutil.Process(), threading.Event()
        self.peak = self.before = self.me.memory_info().rss
        self.watcher = threading.Thread(target=self._watch, daemon=True)
        self.watcher.start()
        self.wall, self.cpu = time.perf_counter(), sum(os.times()[:4])
        return self

    def _watch(self):
        while not self.done.wait(0.2):
            with suppress(psutil.Error):  # a child may end while we read it
                own = sum(child.memory_full_info().uss for child in self.me.children(True))
                self.peak = max(self.peak, self.me.memory_info().rss + own)

    def __exit__(self, *_):
        wall, cpu = time.perf_counter() - self.wall, sum(os.times()[:4]) - self.cpu
        self.done.set()
        self.watcher.join()
        memory = {"gb": self.peak / 1e9, "gb_before": self.before / 1e9}
        self.figures = {"wall": wall, "cpu": cpu} | memory
