"""One timed fit in a process of its own, so that no memory or compiled code carries over.

``python -m benchmarks.fit WORKLOAD SAMPLER SHARE`` prints one line of JSON.
"""

import json
import os
import sys
import timeit

import arviz as az
import numpy as np
import pymc as pm

import pymc_twostage as pts
from benchmarks.meter import Meter
from benchmarks.workloads import WORKLOADS
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.report.diagnostics import POOL_ESS

CHAINS, ITERATIONS, CORES = 4, 1000, os.cpu_count()
# Tuning is never cut: a sampler that is badly tuned takes several times as many steps a draw.
SHORT = {"draws": 200, "chains": min(CORES, CHAINS)}
COMPARED = 20  # scalars of each variable


def moments(idata, model):
    """What it takes to check agreement, for the first scalars of each free variable."""

    def scalars(group, *lead):
        arrays = [idata[group][rv.name].values.reshape(*lead, -1) for rv in model.free_RVs]
        return np.concatenate([array[..., :COMPARED] for array in arrays], axis=-1)

    draws = scalars("posterior", idata.posterior.sizes["chain"], idata.posterior.sizes["draw"])
    error = 1 / mixing(draws)[1] + (1 / scalars(POOL_ESS) if POOL_ESS in idata else 0)
    mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
    return {"mean": mean.tolist(), "sd": sd.tolist(), "mcse": (sd * error**0.5).tolist()}


def ours(model, split, **options):
    with Meter() as meter:
        idata = pts.sample(split=split, model=model, random_seed=1, progressbar=False, **options)
    report = pts.diagnose(idata)
    return meter.figures | moments(idata, model) | {
        "ess": report.parameters.ess.min(),
        "stages": report.seconds,
        "warned": bool(report.problems),
    }  # fmt: skip


def full_model(model, sampler, tune=ITERATIONS, draws=ITERATIONS, chains=CHAINS):
    with Meter() as meter:
        idata = pm.sample(
            draws, tune=tune, chains=chains, cores=CORES, nuts_sampler=sampler, model=model,
            random_seed=1, progressbar=False, compute_convergence_checks=False,
            discard_tuned_samples=sampler != "nutpie",  # to count its gradients
        )  # fmt: skip
    return idata, meter.figures


def peer(model, sampler, **lengths):
    idata, figures = full_model(model, sampler, **lengths)
    ess = az.ess(idata, var_names=[rv.name for rv in model.free_RVs])
    figures |= moments(idata, model) | {"ess": min(float(ess[v].min()) for v in ess.data_vars)}
    if sampler == "nutpie":
        tuning, sampling = idata.warmup_sample_stats.n_steps, idata.sample_stats.n_steps
        figures["gradients"] = int(tuning.sum() + sampling.sum())
        if lengths:
            return extrapolated(figures, sampling, idata.posterior.attrs["sampling_time"])
    return figures


def extrapolated(figures, steps, seconds):
    """From a short run. Each missing draw, and each missing chain, costs what those run did."""
    missing = SHORT["chains"] * (ITERATIONS - SHORT["draws"])
    gradients = (figures["gradients"] + missing * float(steps.mean())) * CHAINS / SHORT["chains"]
    extra = seconds * (gradients / figures["gradients"] - 1)
    return figures | {
        "wall": figures["wall"] + extra,
        "cpu": figures["cpu"] + extra * CORES,
        "ess": figures["ess"] * ITERATIONS * CHAINS / steps.size,
        "gradients": gradients,
        "extrapolated": True,
    }


def gradient_seconds(model):
    """What one log density with its gradient costs PyMC's NUTS and NumPyro."""
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    point = model.initial_point()
    values = [point[var.name] for var in model.value_vars]
    native = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars)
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
        "short": lambda: peer(model, "nutpie", **SHORT),
        "start-up": lambda: full_model(model, "nutpie", tune=2, draws=1, chains=1)[1],
        "gradient": lambda: gradient_seconds(model),
    }
    print(json.dumps(special.get(sampler, lambda: peer(model, sampler))()))


if __name__ == "__main__":
    main(*sys.argv[1:])
