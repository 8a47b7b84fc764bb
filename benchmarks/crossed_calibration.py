"""Simulation-based calibration of the sweeps: ``python -m benchmarks.crossed_calibration [count]``.

Each replication draws a logistic or a Normal model from its prior: users with correlated slopes,
crossed with items that are nested in topics. It ranks the true values among thinned posterior
draws, which gives uniform ranks if the sampler is right. The negative control has a wrong ratio.
"""

import logging
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import product
from unittest.mock import patch

import numpy as np
import pymc as pm
import scipy.stats
from scipy.special import expit

import pymc_twostage as pts
from benchmarks.tables import markdown
from pymc_twostage.methods.sweeps import method as rows
from pymc_twostage.methods.sweeps.geometry import Geometry

ROWS, USERS, ITEMS, TOPICS = 250, 50, 36, 4
KEPT, THINNING, BINS = 19, 10, 5
SHORT = {"tune": 60, "chains": 1, "cores": 1, "progressbar": False, "method": "rows"}


@contextmanager
def wrong_ratio():
    """A fault in the levels' moves, for which no sweeps are added.

    A proposal is accepted without its prior, and an exact draw has twice the rows' curvature.
    """
    right = Geometry._levels

    def wrong(self, factor):
        levels = right(self, factor)
        if levels.is_gaussian:
            return levels._replace(curvature=2 * levels.curvature)
        return levels._replace(term_owners=np.full_like(levels.term_owners, levels.x.levels))

    with patch.object(Geometry, "_levels", wrong), patch.object(rows, "MOST_SWEEPS", 1):
        yield


def simulated(family, rng):
    """A model whose data come from its own prior, and the values that made them."""
    user, item = rng.integers(USERS, size=ROWS), rng.integers(ITEMS, size=ROWS)
    x = rng.normal(size=ROWS)
    shapes = {
        "mu": (),
        "b": (),
        "tilt": (),
        "z_user": (USERS, 2),
        "z_item": ITEMS,
        "z_topic": TOPICS,
    }
    truth = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    scales = ["sd_user", "sd_slope", "sd_item", "sd_topic"] + ["sigma"] * (family == "Normal")
    truth |= {name: abs(rng.normal()) for name in scales}

    def predictor(v, stack):
        root = stack([stack([v["sd_user"], 0.0]), stack([0.3 * v["tilt"], v["sd_slope"]])])
        own = (v["z_user"] @ root.T)[user]
        topics = (v["sd_topic"] * v["z_topic"])[item % TOPICS]
        items = (v["sd_item"] * v["z_item"])[item]
        return v["mu"] + own[:, 0] + (v["b"] + own[:, 1]) * x + items + topics

    true = predictor(truth, np.stack)
    with pm.Model() as model:
        variables = {
            name: pm.Normal(name, shape=shapes[name]) if name in shapes else pm.HalfNormal(name)
            for name in truth
        }
        eta = predictor(variables, pm.math.stack)
        if family == "Normal":
            pm.Normal("y", eta, variables["sigma"], observed=rng.normal(true, truth["sigma"]))
        else:
            pm.Bernoulli("y", logit_p=eta, observed=rng.binomial(1, expit(true)))
    return model, truth


def ranks(family, wrong, seed):
    warnings.simplefilter("ignore")  # chains this short draw warnings; every fit counts anyway
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rng = np.random.default_rng(seed)
    model, truth = simulated(family, rng)
    with wrong_ratio() if wrong else nullcontext():
        idata = pts.sample(KEPT * THINNING, split="z_user", model=model, random_seed=rng, **SHORT)
    return {
        name: np.ravel((idata.posterior[name].values[0, ::THINNING] < value).sum(axis=0))[0]
        for name, value in truth.items()
    }


def main(replications=100):
    lines = []
    samplers = [("sweeps", False, int(replications)), ("wrong ratio", True, 25)]
    for family, (title, wrong, count) in product(["logistic", "Normal"], samplers):
        with ProcessPoolExecutor() as processes:
            found = list(processes.map(partial(ranks, family, wrong), range(count)))
        cells = []
        for name in found[0]:
            counts = np.bincount([own[name] * BINS // (KEPT + 1) for own in found], minlength=BINS)
            cells.append(f"{name} {scipy.stats.chisquare(counts).pvalue:.2g}")
        lines.append([family, title, str(count), ", ".join(cells)])
    print(markdown(["rows", "sampler", "fits", "p-values of a test for uniform ranks"], lines))


if __name__ == "__main__":
    main(*sys.argv[1:])
