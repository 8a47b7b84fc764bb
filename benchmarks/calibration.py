"""Simulation-based calibration: ``python -m benchmarks.calibration [replications [study ...]]``.

Each replication draws parameters and data from the model, fits them, and ranks the true values
among thinned posterior draws. If the sampler is right, the ranks are uniform.
"""

import logging
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pymc as pm
import scipy.stats
from scipy.special import expit

import pymc_twostage as pts
from benchmarks import spatial
from pymc_twostage.methods.nuts import transport
from pymc_twostage.methods.two_stage.pools.pools import unwrapped

GROUPS, ROWS, KEPT, BINS = 10, 4, 49, 10
QUIET = {"cores": 1, "progressbar": False}
SHORT = {"draws": 8 * KEPT, "tune": 200, "chains": 1, **QUIET}
# Each study's model, and the method that fits it.
STUDIES = {
    "pools, normal": ("normal", "pools"),
    "pools, shared": ("shared", "pools"),
    "pools, shared logistic": ("shared logistic", "pools"),
    "pools, many binary": ("many binary", "pools"),
    "pools, random walk": ("random walk", "pools"),
    "stand-ins, logistic": ("logistic", "stand-ins"),
    "linear": ("shared", "linear"),
    "full, shared logistic": ("shared logistic", "full"),
    "full, correlated and crossed": ("correlated", "full"),
    "control": ("normal", "wrong ratio"),
    "control of full": ("correlated", "wrong Jacobian"),
}
REPEATS = {"correlated": 3}  # times the replications: a wrong Jacobian does not show in 100


def many_binary(rng):
    """200 groups of 5 binary rows, with three fixed effects."""
    idx, x = np.repeat(np.arange(200), 5), rng.normal(size=(1000, 3))
    truth = {"mu": rng.normal(), "tau2": 3 / rng.gamma(4), "beta": rng.normal(size=3)}
    truth["theta"] = rng.normal(truth["mu"], truth["tau2"] ** 0.5, 200)
    y = rng.binomial(1, expit(truth["theta"][idx] + x @ truth["beta"]))
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu"), pm.InverseGamma("tau2", 4, 3) ** 0.5, shape=200)
        pm.Bernoulli("y", logit_p=theta[idx] + x @ pm.Normal("beta", shape=3), observed=y)
    return model, truth


def correlated(rng):
    """Counts of 30 subjects with two correlated effects, crossed with 4 centred items."""
    subject, item = np.divmod(np.arange(120), 4)
    x = np.c_[np.ones(120), rng.normal(size=120)]
    truth = {"mu": rng.normal(), "tau": abs(rng.normal(0, 0.5)), "sds": abs(rng.normal(0, 0.5, 2))}
    truth |= {"rho": 2 * rng.beta(2, 2) - 1, "z": rng.normal(size=(30, 2))}
    truth["theta"] = rng.normal(truth["mu"], truth["tau"], 4)
    root = truth["sds"][:, None] * [[1, 0], [truth["rho"], np.sqrt(1 - truth["rho"] ** 2)]]
    y = rng.poisson(np.exp(truth["theta"][item] + (x * (truth["z"] @ root.T)[subject]).sum(1)))
    with pm.Model() as model:
        chol, rho, sds = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(0.5))
        pm.Deterministic("rho", rho[0, 1]), pm.Deterministic("sds", sds)
        theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau", 0.5), shape=4)
        effects = (pm.Normal("z", shape=(30, 2)) @ chol.T)[subject]
        pm.Poisson("y", pm.math.exp(theta[item] + (x * effects).sum(1)), observed=y)
    return model, truth


def with_wrong_jacobian(model, rng):
    """A fit that forgets the Jacobian of its softened scales."""
    softened = transport.softened
    with patch.object(transport, "softened", lambda v, logs: (softened(v, logs)[0], -v @ v / 50)):
        return pts.sample(model=model, method="full", random_seed=rng, **SHORT)


def simulated(kind, rng):
    """A model whose data come from its own prior, and the values that made them."""
    if kind == "random walk":
        return spatial.simulated(rng)
    if kind == "correlated":
        return correlated(rng)
    if kind == "many binary":
        return many_binary(rng)
    idx = np.repeat(np.arange(GROUPS), ROWS)
    truth = {"mu": rng.normal(), "tau2": 3 / rng.gamma(4)}
    truth["theta"] = rng.normal(truth["mu"], truth["tau2"] ** 0.5, GROUPS)
    with pm.Model() as model:
        mu, tau2 = pm.Normal("mu"), pm.InverseGamma("tau2", 4, 3)
        mean = pm.Normal("theta", mu, tau2**0.5, shape=GROUPS)[idx]
        if kind == "logistic":
            pm.Bernoulli("y", logit_p=mean, observed=rng.binomial(1, expit(truth["theta"][idx])))
        elif kind == "shared logistic":
            truth["beta"], x = rng.normal(), rng.normal(1, 1, idx.size)
            y = rng.binomial(1, expit(truth["theta"][idx] + truth["beta"] * x))
            pm.Bernoulli("y", logit_p=mean + pm.Normal("beta") * x, observed=y)
        elif kind == "shared":
            truth |= {"beta": rng.normal(), "sigma": rng.lognormal(0, 0.5)}
            x = rng.normal(2, 1, idx.size)
            y = rng.normal(truth["theta"][idx] + truth["beta"] * x, truth["sigma"])
            pm.Normal("y", mean + pm.Normal("beta") * x, pm.LogNormal("sigma", 0, 0.5), observed=y)
        else:
            pm.Normal("y", mean, 2, observed=rng.normal(truth["theta"][idx], 2))
    return model, truth


def with_wrong_ratio(model, rng):
    """A fit that forgets to divide its working prior out."""
    plan = pts.split(model, "theta", stage1_prior={"theta": pm.Normal.dist(0, 1.5)})
    pools = unwrapped(pts.sample_stage1(plan, 250, random_seed=rng, **QUIET))
    flat = {label: replace(pool, log_prior=0 * pool.log_prior) for label, pool in pools.items()}
    return pts.sample_stage2(plan, flat, random_seed=rng, **SHORT)


def ranks(kind, method, seed):
    """The rank of each variable's first true value, and the method that made the draws."""
    warnings.simplefilter("ignore")  # chains this short draw warnings; every fit counts anyway
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rng = np.random.default_rng(seed)
    model, truth = simulated(kind, rng)
    if method == "wrong ratio":
        idata = with_wrong_ratio(model, rng)
    elif method == "wrong Jacobian":
        idata = with_wrong_jacobian(model, rng)
    else:
        options = {"method": method, "stage1_draws": 250, "random_seed": rng, **SHORT}
        idata = pts.sample(split=None if kind == "correlated" else "theta", model=model, **options)
    found = {
        name: np.ravel((idata.posterior[name].values[0, ::8] < value).sum(axis=0))[0]
        for name, value in truth.items()
    }
    return found, pts.diagnose(idata).method


def main(replications=200, *studies):
    print("| study | methods | p-values that the ranks are uniform |\n| --- | --- | --- |")
    with ProcessPoolExecutor() as processes:
        for study in studies or STUDIES:
            kind, method = STUDIES[study]
            seeds = range(int(replications) * REPEATS.get(kind, 1))
            fits = processes.map(partial(ranks, kind, method), seeds)
            found, methods = zip(*fits, strict=True)
            counts = {
                name: np.bincount([r[name] * BINS // (KEPT + 1) for r in found], minlength=BINS)
                for name in found[0]
            }
            cells = [f"{name} {scipy.stats.chisquare(c).pvalue:.2g}" for name, c in counts.items()]
            used = ", ".join(f"{count} {name}" for name, count in Counter(methods).items())
            print(f"| {study} | {used} | {', '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
