"""Time each sampler's first fit of a workload."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

SAMPLE = 0.02  # the share of the rows in a quick run
# Each sampler has fitted these before, so what it compiles once per installation is there.
WARM_UP = {"ours": ("scores", "frailty", "flights"), "pace": ("scores",)}


def run_module(module, arguments, cache):
    """The JSON that a benchmark prints last, from a fresh process with these compile caches."""
    print(*arguments, file=sys.stderr)
    caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-m", module, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | caches, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{arguments} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


class Caches:
    """Every run of a module starts from the same caches, which have seen only the warm-up."""

    def __init__(self, module, warm_up):
        self.module, self.folder = module, tempfile.TemporaryDirectory()
        self.cache, self.warm = Path(self.folder.name, "cache"), Path(self.folder.name, "warm")
        self.cache.mkdir()
        for arguments in warm_up:
            run_module(module, arguments, self.cache)
        shutil.copytree(self.cache, self.warm)

    def run(self, arguments):
        shutil.rmtree(self.cache)
        shutil.copytree(self.warm, self.cache)
        return run_module(self.module, arguments, self.cache)


class Race:
    """Fits of the workloads, by each sampler."""

    def __init__(self):
        warm_up = [[name, what, 0.1] for what, names in WARM_UP.items() for name in names]
        warm_up.append(["votes", "ours", 0.5])  # enough rows for the sweeps
        self.caches = Caches("benchmarks.fit", warm_up)

    def fit(self, name, what, share=1):
        return self.caches.run([name, what, share])

    def peers(self, name, share, earlier, longest, numpyro):
        """Where an ``earlier`` run of nutpie shows that it takes long, only its pace is timed.

        Its number of gradients and its posterior do not depend on the machine.
        """
        found = None
        if earlier and earlier["wall"] > longest:
            pace = self.fit(name, "pace", share)
            wall = pace["compiling"] + pace["gradient"] * earlier["gradients"]
            kept = {key: earlier[key] for key in ("gradients", "mean", "sd", "mcse")}
            found = kept | {"wall": wall, "extrapolated": True}
        figures = {"nutpie": found or self.fit(name, "nutpie", share)}
        if numpyro:
            wall = self.fit(name, "numpyro", share)["gradient"] * figures["nutpie"]["gradients"]
            figures["numpyro"] = {"wall": wall, "extrapolated": True}
        return figures
