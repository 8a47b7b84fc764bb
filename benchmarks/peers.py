"""Time the full-model samplers on a workload, without waiting for those that have lost."""

import json
import os
import subprocess
import sys

from benchmarks.workloads import WORKLOADS

WORTH_RACING = 60


def fit(name, sampler, share, timeout=None, env=None):
    """The figures of one fit in a fresh process; None if it ran out of time."""
    command = [sys.executable, "-m", "benchmarks.fit", name, sampler, str(share)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | (env or {}),
        start_new_session=True,
    ) as process:  # fmt: skip
        try:
            output, _ = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, 9)
            return None
    if process.returncode:
        raise RuntimeError(f"{sampler} failed on {name}")
    return json.loads(output.splitlines()[-1])


def time_peers(name, share, longest):
    """nutpie's figures, and those of PyMC's NUTS and NumPyro or the reason they are out.

    The other two are stopped once they are slower than nutpie. On long workloads they
    start only if their gradient is cheap enough to win with nutpie's number of gradients.
    """
    short = fit(name, "short" if WORKLOADS[name].slow else "warmup", share)  # fills the cache
    too_long = WORKLOADS[name].slow and short["wall"] > longest
    nutpie = short if too_long else fit(name, "nutpie", share)
    results = {"nutpie": nutpie}
    for sampler, cost in fit(name, "gradient", share).items():
        bound = cost * nutpie["gradients"] / os.cpu_count()
        if nutpie["wall"] > WORTH_RACING and (too_long or bound > nutpie["wall"]):
            results[sampler] = {"at_least": bound}
        else:
            start_up = 5
            figures = fit(name, sampler, share, timeout=nutpie["wall"] + start_up)
            results[sampler] = figures or {"stopped_at": nutpie["wall"]}
    return results
