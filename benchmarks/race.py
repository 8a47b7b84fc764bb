"""Run a benchmark's fit as a model's first: in a fresh process, from the same compile caches."""

import atexit
import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

SAMPLE = 0.02  # the share of the rows in a quick run
WARM = "WARM_CACHES"  # in the environment, a folder that several benchmarks share


def run_module(module, arguments, folder):
    """The JSON that a benchmark prints last, from a fresh process with these compile caches."""
    print(*arguments, file=sys.stderr)
    caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": str(folder)}
    command = [sys.executable, "-m", module, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | caches, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{arguments} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


@cache
def warm_caches():
    """A folder with what is compiled once for each installation."""
    if WARM not in os.environ:
        os.environ[WARM] = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, os.environ[WARM])
    folder = Path(os.environ[WARM])
    if not (folder / "warm").exists():
        run_module("benchmarks.warm_up", [], folder / "cache")
        (folder / "cache").rename(folder / "warm")
    return folder


def first_run(module, *arguments):
    """``run_module`` from caches that have seen only the warm-up."""
    folder = warm_caches()
    shutil.rmtree(folder / "cache", ignore_errors=True)
    shutil.copytree(folder / "warm", folder / "cache")  # compiled code knows its own path
    return run_module(module, arguments, folder / "cache")
