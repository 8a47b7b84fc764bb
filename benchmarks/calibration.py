"""Simulation-based calibration: ``python -m benchmarks.calibration [replications [model ...]]``.

Each replication draws parameters and data from the model, fits them, and ranks the true values
among thinned posterior draws. If the sampler is right, the ranks are uniform.
"""

import logging
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import scipy.stats
from scipy.special import expit

import pymc_twostage as pts
from benchmarks import spatial
from pymc_twostage.pools.pools import unwrapped

GROUPS, ROWS, KEPT, BINS = 10, 4, 49, 10
IDX = np.repeat(np.arange(GROUPS), ROWS)
QUIET = {"cores": 1, "progressbar": False}
SHORT = {"draws": 8 * KEPT, "tune": 200, "chains": 1, **QUIET}


def simulated(kind, rng):
    """A model whose data come from its own prior, and the values that made them."""
    if kind == "random walk":
        return spatial.simulated(rng)
    truth = {"mu": rng.normal(), "tau2": 3 / rng.gamma(4)}
    truth["theta"] = rng.normal(truth["mu"], truth["tau2"] ** 0.5, GROUPS)
    with pm.Model() as model:
        mu, tau2 = pm.Normal("mu"), pm.InverseGamma("tau2", 4, 3)
        mean = pm.Normal("theta", mu, tau2**0.5, shape=GROUPS)[IDX]
        if kind == "logistic":
            pm.Bernoulli("y", logit_p=mean, observed=rng.binomial(1, expit(truth["theta"][IDX])))
        elif kind == "shared logistic":
            truth["beta"], x = rng.normal(), rng.normal(1, 1, IDX.size)
            y = rng.binomial(1, expit(truth["theta"][IDX] + truth["beta"] * x))
            pm.Bernoulli("y", logit_p=mean + pm.Normal("beta") * x, observed=y)
        elif kind == "shared":
            truth |= {"beta": rng.normal(), "sigma": rng.lognormal(0, 0.5)}
            x = rng.normal(2, 1, IDX.size)
            y = rng.normal(truth["theta"][IDX] + truth["beta"] * x, truth["sigma"])
            pm.Normal("y", mean + pm.Normal("beta") * x, pm.LogNormal("sigma", 0, 0.5), observed=y)
        else:
            pm.Normal("y", mean, 2, observed=rng.normal(truth["theta"][IDX], 2))
    return model, truth


def with_wrong_ratio(model, rng):
    """A fit that forgets to divide its working prior out."""
    plan = pts.split(model, "theta", stage1_prior={"theta": pm.Normal.dist(0, 1.5)})
    pools = unwrapped(pts.sample_stage1(plan, 250, random_seed=rng, **QUIET))
    flat = {label: replace(pool, log_prior=0 * pool.log_prior) for label, pool in pools.items()}
    return pts.sample_stage2(plan, flat, random_seed=rng, **SHORT)


def ranks(kind, seed):
    warnings.simplefilter("ignore")  # chains this short draw warnings; every fit counts anyway
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rng = np.random.default_rng(seed)
    model, truth = simulated(kind, rng)
    if kind == "wrong ratio":
        idata = with_wrong_ratio(model, rng)
    else:
        idata = pts.sample(split="theta", model=model, stage1_draws=250, random_seed=rng, **SHORT)
    return {
        name: np.ravel((idata.posterior[name].values[0, ::8] < value).sum(axis=0))[0]
        for name, value in truth.items()
    }


def main(replications=200, *kinds):
    print("| model | p-value of a chi-squared test that the ranks are uniform |\n| --- | --- |")
    for kind in kinds or (
        "normal",
        "wrong ratio",
        "logistic",
        "shared",
        "shared logistic",
        "random walk",
    ):
        with ProcessPoolExecutor() as processes:
            found = list(processes.map(partial(ranks, kind), range(int(replications))))
        counts = {
            name: np.bincount([r[name] * BINS // (KEPT + 1) for r in found], minlength=BINS)
            for name in found[0]
        }
        cells = [f"{name} {scipy.stats.chisquare(c).pvalue:.2g}" for name, c in counts.items()]
        print(f"| {kind} | {', '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
