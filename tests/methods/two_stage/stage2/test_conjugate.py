"""Each rule's draws against the conditional that quadrature of PyMC's density gives."""

import numpy as np
import pymc as pm
import pytest
import scipy.stats

import pymc_twostage as pts
from pymc_twostage.compat import PYMC6
from pymc_twostage.graphs.evaluate import Interpreter
from tests.forms import G, idx, w, y


def normal(mean=0.0, **spread):
    return pm.Normal("theta", mean, **spread, shape=G)


SCALARS = {
    "mean": lambda: normal(2 * pm.Normal("h", 1, 2) * w + 1, sigma=np.arange(1, G + 1)),
    "flat mean": lambda: normal(pm.Flat("h"), sigma=2),
    "lognormal mean": lambda: pm.LogNormal("theta", pm.Normal("h"), 0.5, shape=G),
    "variance": lambda: normal(sigma=3 * pm.math.sqrt(pm.InverseGamma("h", 3, 2))),
    "precision": lambda: normal(tau=pm.Gamma("h", 3, 2)),
    "exponential precision": lambda: normal(sigma=1 / pm.Exponential("h", 2) ** 0.5),
    "flat variance": lambda: normal(sigma=pm.HalfFlat("h") ** 0.5),
    "flat sd": lambda: normal(sigma=pm.HalfFlat("h")),
    "rate": lambda: pm.Gamma("theta", 2, pm.Gamma("h", 3, 2), shape=G),
    "exponential rate": lambda: pm.Exponential("theta", pm.Gamma("h", 3, 2), shape=G),
    "inverse gamma scale": lambda: pm.InverseGamma("theta", 2, pm.Gamma("h", 3, 2), shape=G),
}
NEAR_MISSES = {
    "squared mean": lambda: normal(pm.Normal("h") ** 2, sigma=1),
    "mean and scale": lambda: normal(h := pm.Normal("h"), sigma=pm.math.exp(h)),
    "truncated mean": lambda: normal(pm.TruncatedNormal("h", 0, 1, lower=0), sigma=1),
    "heavy tails": lambda: pm.StudentT("theta", 3, mu=pm.Normal("h"), shape=G),
    "inverse gamma sd": lambda: normal(sigma=pm.InverseGamma("h", 3, 2)),
    "gamma variance": lambda: normal(sigma=pm.Gamma("h", 3, 2) ** 0.5),
    "variance plus one": lambda: normal(sigma=(1 + pm.InverseGamma("h", 3, 2)) ** 0.5),
    "gamma shape": lambda: pm.Gamma("theta", pm.Gamma("h", 3, 2), 2, shape=G),
    "potential": lambda: [pm.Potential("p", -abs(h := pm.Normal("h"))), normal(h, sigma=1)][1],
}


def planned(population):
    with pm.Model() as model:
        pm.Normal("y", population()[idx], observed=y)
    return model, pts.split(model, "theta")


def rule_draws(plan, count=4000):
    joint, [rule], rng = plan._blueprint.joint, plan._rules, np.random.default_rng(0)
    point = joint.jittered(rng, 1.0)
    needs = joint.env.at(rule.needs, point)
    values = {name: point[var.value] for name, var in joint.variables.items()}
    return values, np.array([rule.draw(rng, *needs)[0] for _ in range(count)])


@pytest.mark.parametrize("name", SCALARS)
def test_draws_follow_the_conditional(name):
    model, plan = planned(SCALARS[name])
    values, draws = rule_draws(plan)
    h, theta = model["h"].type(), model["theta"].type()
    logp = pm.logprob.conditional_logp({model["h"]: h, model["theta"]: theta})
    density = Interpreter([h, theta], [sum(term.sum() for term in logp.values())])
    grid = np.geomspace(1e-3, 1e4, 3000) if draws.min() > 0 else np.linspace(-15, 15, 3000)
    mass = np.exp([density(np.asarray(at), values["theta"])[0] for at in grid]) * np.gradient(grid)
    cdf = (np.cumsum(mass) - mass / 2) / mass.sum()
    assert scipy.stats.kstest(draws, lambda at: np.interp(at, grid, cdf)).pvalue > 0.001


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_near_miss_gets_a_general_step(name):
    assert planned(NEAR_MISSES[name])[1]._table().loc["h", "stage 2"] == "NUTS"


def test_mean_of_a_multivariate_normal():
    cov = np.array([[1.0, 0.8], [0.8, 2.0]])
    _, plan = planned(
        lambda: pm.MvNormal("theta", pm.Normal("h", 1, 2, shape=2), cov, shape=(G, 2)).sum(1)
    )
    values, draws = rule_draws(plan, 20_000)
    posterior = np.linalg.inv(np.eye(2) / 4 + G * np.linalg.inv(cov))
    mean = posterior @ (1 / 4 + np.linalg.solve(cov, values["theta"].sum(axis=0)))
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.02)
    np.testing.assert_allclose(np.cov(draws.T), posterior, atol=0.015)


@pytest.mark.skipif(not PYMC6, reason="PyMC 5 has no usable Wishart prior")
def test_wishart_precision():
    scale = np.array([[1.0, 0.3], [0.3, 0.5]])
    _, plan = planned(
        lambda: pm.MvNormal("theta", [1, 0], tau=pm.Wishart("h", 4, scale), shape=(G, 2)).sum(1)
    )
    values, draws = rule_draws(plan)
    residuals = values["theta"] - [1, 0]
    exact = scipy.stats.wishart(
        4 + G, np.linalg.inv(np.linalg.inv(scale) + residuals.T @ residuals)
    )
    assert (abs(draws.mean(axis=0) - exact.mean()) < 4 * np.sqrt(exact.var() / len(draws))).all()
    np.testing.assert_allclose(draws.var(axis=0), exact.var(), rtol=0.12)
