"""Time every sampler on one workload, without waiting for those that have lost."""

import json
import os
import signal
import subprocess
import sys
import tempfile

from benchmarks.workloads import WORKLOADS

START_UP = 15  # seconds that a process may take to import PyMC and build the model
SHORT_RACE = 100  # seconds within which every peer is run, whatever its gradient costs
CLOSE = 2 / 3  # of nutpie's time: a peer that needs more for its gradients alone is not run
SAMPLE = 0.02  # the share of the rows that is enough to fill a compile cache


class Race:
    """Fits of one workload. They share compile caches, which start empty."""

    def __init__(self, name, share=1):
        self.name, self.share, self.cache = name, share, tempfile.TemporaryDirectory()
        folder = self.cache.name
        self.env = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}

    def fit(self, sampler, share=None, timeout=None):
        """The figures of one fit in a fresh process; None if it ran out of time."""
        arguments = [self.name, sampler, str(share or self.share)]
        print(*arguments, file=sys.stderr)
        with subprocess.Popen(
            [sys.executable, "-m", "benchmarks.fit", *arguments], env=os.environ | self.env,
            stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True,
        ) as process:  # fmt: skip
            try:
                output, errors = process.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                return None
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)
        if process.returncode:
            raise RuntimeError(f"{sampler} failed on {self.name}:\n{errors}")
        return json.loads(output.splitlines()[-1])

    def ours(self):
        figures = {"cold": self.fit("ours"), "ours": self.fit("ours")}
        # The width of a panel is compiled in, so only the whole of it fills the cache.
        self.fit("plain", None if "panel" in self.name else min(self.share, SAMPLE))
        return figures | {"plain": self.fit("plain")}

    def peers(self, longest):
        """nutpie goes first. Its number of gradients tells what the others would need."""
        cold, warm = self.fit("start-up"), self.fit("start-up")
        nutpie = self.fit("short") if WORKLOADS[self.name].slow and self.share == 1 else None
        if nutpie is None or nutpie["wall"] <= longest:
            nutpie = self.fit("nutpie")
        figures = {"nutpie": nutpie | {"cold": nutpie["wall"] + cold["wall"] - warm["wall"]}}
        long = "extrapolated" in nutpie or nutpie["wall"] > SHORT_RACE
        costs = self.fit("gradient") if long else {}
        for sampler in ("pymc", "numpyro"):
            estimate = costs.get(sampler, 0) * nutpie["gradients"] / os.cpu_count()
            if "extrapolated" in nutpie or estimate > CLOSE * nutpie["wall"]:
                figures[sampler] = {"wall": estimate, "extrapolated": True}
            else:
                limit = nutpie["wall"] + START_UP
                figures[sampler] = self.fit(sampler, timeout=limit) or {"stopped_at": limit}
        return figures
