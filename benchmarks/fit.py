"""One timed fit in a process of its own, so that no cache or memory carries over.

``python -m benchmarks.fit WORKLOAD SAMPLER SHARE`` prints one line of JSON.
"""

import json
import os
import sys
import threading
import timeit
from contextlib import suppress

import arviz as az
import numpy as np
import psutil
import pymc as pm

from benchmarks.workloads import WORKLOADS

CHAINS, ITERATIONS, SHORT_TUNE, SHORT_DRAWS = 4, 1000, 120, 30
CORES = os.cpu_count()


class Meter:
    """Wall time, CPU time and peak memory of this process and its children."""

    def __enter__(self):
        self.peak, self.done = 0, threading.Event()
        self.watcher = threading.Thread(target=self._watch, daemon=True)
        self.watcher.start()
        self.start = os.times()
        return self

    def _watch(self):
        me = psutil.Process()
        while not self.done.wait(0.2):
            with suppress(psutil.Error):  # a child may end while we read it
                own = sum(child.memory_full_info().uss for child in me.children(recursive=True))
                self.peak = max(self.peak, me.memory_info().rss + own)

    def __exit__(self, *_):
        used = np.subtract(os.times(), self.start)
        self.done.set()
        self.watcher.join()
        self.figures = {"wall": used[4], "cpu": used[:4].sum(), "gb": self.peak / 1e9}


def moments(idata, model):
    """Medians and sds of up to 20 scalars of each free variable, to check agreement."""
    draws = [idata.posterior[rv.name].values for rv in model.free_RVs]
    flat = np.hstack([d.reshape(d.shape[0] * d.shape[1], -1)[:, :20] for d in draws])
    return {"median": np.median(flat, axis=0).tolist(), "sd": flat.std(axis=0).tolist()}


def ours(model, split, **options):
    import pymc_twostage as pts

    with Meter() as meter:
        idata = pts.sample(split=split, model=model, random_seed=1, progressbar=False, **options)
    report = pts.diagnose(idata)
    return meter.figures | moments(idata, model) | {
        "ess": report.parameters.ess.min(),
        "stages": report.seconds,
        "warned": bool(report.problems),
    }  # fmt: skip


def peer(model, sampler, tune=ITERATIONS, draws=ITERATIONS, chains=CHAINS):
    with Meter() as meter:
        idata = pm.sample(
            draws, tune=tune, chains=chains, cores=CORES, nuts_sampler=sampler, model=model,
            random_seed=1, progressbar=False, compute_convergence_checks=False,
            discard_tuned_samples=sampler != "nutpie",
        )  # fmt: skip
    ess = az.ess(idata, var_names=[rv.name for rv in model.free_RVs])
    figures = meter.figures | moments(idata, model)
    figures["ess"] = min(float(ess[name].min()) for name in ess.data_vars)
    if sampler == "nutpie":
        sampling = int(idata.sample_stats.n_steps.sum())
        figures["gradients"] = done = sampling + int(idata.warmup_sample_stats.n_steps.sum())
        if draws < ITERATIONS:  # the missing iterations cost what those after tuning did
            figures["gradients"] += sampling / draws * (2 * ITERATIONS - tune - draws)
            figures["gradients"] *= CHAINS / chains
            extra = idata.posterior.attrs["sampling_time"] * (figures["gradients"] / done - 1)
            figures["wall"] += extra
            figures["cpu"] += extra * CORES
            figures["ess"] *= ITERATIONS * CHAINS / (draws * chains)
            figures["extrapolated"] = True
    return figures


def gradient_seconds(model):
    """What one gradient costs in the backend of each of the other peers."""
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    point = model.initial_point()
    values = [point[var.name] for var in model.value_vars]
    native = model.compile_dlogp()
    jitted = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))
    calls = {
        "pymc": lambda: native(point),
        "numpyro": lambda: jax.block_until_ready(jitted(values)),
    }
    return {name: min(timeit.repeat(call, number=5, repeat=6)) / 5 for name, call in calls.items()}


def main(name, sampler, share):
    workload = WORKLOADS[name]
    model = workload.build(float(share))
    special = {
        "ours": lambda: ours(model, workload.split),
        "plain": lambda: ours(model, workload.split, kernels=False),
        "short": lambda: peer(model, "nutpie", SHORT_TUNE, SHORT_DRAWS, min(CORES, CHAINS)),
        "warmup": lambda: peer(model, "nutpie", 2, 2, 2),
        "gradient": lambda: gradient_seconds(model),
    }
    print(json.dumps(special.get(sampler, lambda: peer(model, sampler))()))


if __name__ == "__main__":
    main(*sys.argv[1:])
