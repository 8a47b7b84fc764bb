"""The groups' likelihoods at given draws, against a fine grid."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_twostage.clients.client import Client
from pymc_twostage.groups.marginal_likelihood import MarginalLikelihood
from pymc_twostage.groups.posterior import read_posterior
from pymc_twostage.groups.quadrature import coupling, laplace, log_integrals, rules
from pymc_twostage.route.levels import blueprint_at
from tests.groups.gaussian import result

rng = np.random.default_rng(0)
SIZES = np.array([1, 2, 3, 5, 8, 30, 200, 1000])
group = np.repeat(np.arange(len(SIZES)), SIZES)
x = rng.normal(size=len(group))
eta = rng.normal(size=len(SIZES))[group] + 0.5 * x
DRAWS = {"mu": rng.normal(0, 0.2, 2000), "tau": rng.lognormal(0, 0.2, 2000)}
DRAWS["b"] = rng.normal(0.5, 0.02, 2000)
GRID = np.sinh(np.linspace(-4, 4, 2001))

FAMILIES = {
    "logistic": (
        (rng.logistic(eta) > 0).astype(int),
        lambda eta, y: pm.Bernoulli("y", logit_p=eta, observed=y),
        lambda eta, y: y * eta - np.logaddexp(0, eta),
    ),
    "poisson": (
        rng.poisson(np.exp(eta)),
        lambda eta, y: pm.Poisson("y", pm.math.exp(eta), observed=y),
        lambda eta, y: y * eta - np.exp(eta) - special.gammaln(y + 1),
    ),
    "kinked": (
        rng.laplace(eta),
        lambda eta, y: pm.Laplace("y", eta, 1, observed=y),
        lambda eta, y: -abs(y - eta) - np.log(2),
    ),
}


@pytest.mark.parametrize(
    ("family", "freedom"),
    [("logistic", None), ("poisson", 3), pytest.param("kinked", None, marks=pytest.mark.long)],
)
def test_likelihoods_are_those_of_a_grid(family, freedom):
    """At the draws that are integrated, and in the elpd of all. A Student-t needs normalising."""
    y, observe, log_likelihood = FAMILIES[family]
    with pm.Model() as model:
        z = pm.StudentT("z", freedom, shape=8) if freedom else pm.Normal("z", shape=8)
        theta = pm.Normal("mu") + pm.HalfNormal("tau") * z
        observe(theta[group] + pm.Normal("b") * x, y)
    posterior = read_posterior(result(DRAWS, {"y": y}, {}, {}), Client(model))
    likelihood = MarginalLikelihood(blueprint_at(model, "z", None, False), posterior)
    found = likelihood(np.arange(8))
    likelihood.free_points = 1e9
    exact = likelihood(np.arange(8)).values
    assert not np.array_equal(found.values, exact)
    elpds = [special.logsumexp(-values, axis=0) for values in (found.values, exact)]
    np.testing.assert_allclose(*elpds, atol=0.03)

    population, errors = stats.t(freedom) if freedom else stats.norm(), []
    for draw in range(6):
        mu, tau, b = (values[draw] for values in DRAWS.values())
        rows = log_likelihood(GRID[:, None] + b * x, y)
        prior = population.logpdf((GRID - mu) / tau) + np.log(np.gradient(GRID) / tau)
        groups = np.add.reduceat(rows, np.cumsum(SIZES) - SIZES, axis=1)
        errors.append(exact[draw] - special.logsumexp(groups + prior[:, None], axis=0))
    assert abs(np.array(errors)).max() < 0.03
    assert found.error.max() < 0.05


def test_a_rough_integral_carries_what_the_regression_cannot_see():
    """The other factor has too many levels to regress on, and its effect on a group is small."""
    rng = np.random.default_rng(0)
    first, second = np.repeat(np.arange(4), 100), rng.integers(60, size=400)
    y = rng.normal(size=400)
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu"), shape=4)
        pm.Normal("y", theta[first] + pm.Normal("v", shape=60)[second], observed=y)
    draws = {"mu": rng.normal(0, 0.01, 400), "v": rng.normal(0, 0.003, (400, 60))}
    posterior = read_posterior(result(draws, {"y": y}, {}, {}), Client(model))
    likelihood = MarginalLikelihood(blueprint_at(model, "theta", None, False), posterior)
    likelihood.free_points = 0
    residuals = (y - draws["mu"][:, None] - draws["v"][:, second]).reshape(400, 4, 100)
    expected = stats.multivariate_normal(cov=np.eye(100) + 1).logpdf(residuals)
    errors = likelihood(np.arange(4)).values - expected
    assert abs(errors).max() < 0.005 < expected.std(axis=0).min() / 3


@pytest.mark.long
def test_a_funnel_within_each_group_is_integrated_within_the_reported_error():
    """Each group has a scale of its own for four values, and the joint mode is at scale zero."""
    rng, count = np.random.default_rng(0), 400
    y, scales = rng.normal(0, 1.5, (6, 4)), np.linspace(0.0025, 5, 1000)
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 1e-3), shape=6)
        scale = pm.HalfNormal("scale", shape=6)
        pm.Normal("y", pm.Normal("cell", theta[:, None], scale[:, None], shape=(6, 4)), observed=y)
    by_scale = np.array(
        [stats.multivariate_normal(cov=(1 + s**2) * np.eye(4) + 1).logpdf(y) for s in scales]
    )
    by_scale += stats.halfnorm.logpdf(scales)[:, None] + np.log(0.005)
    scale = np.transpose([rng.choice(scales, count, p=special.softmax(p)) for p in by_scale.T])
    precision = 1 + 4 / (1 + scale**2)
    theta = rng.normal(y.sum(axis=1) / (1 + scale**2) / precision, precision**-0.5)
    share = (scale**2 / (1 + scale**2))[..., None]
    cell = rng.normal(share * y + (1 - share) * theta[..., None], np.sqrt(share))
    draws = {"mu": rng.normal(0, 1e-3, count), "theta": theta, "scale": scale, "cell": cell}
    posterior = read_posterior(result(draws, {"y": y}, {}, {}), Client(model))
    found = MarginalLikelihood(blueprint_at(model, "theta", None, False), posterior)(np.arange(6))
    errors = found.values.mean(axis=0) - special.logsumexp(by_scale, axis=0)
    assert found.error.max() < 0.3
    assert (abs(errors) < found.error + 0.03).all()


@pytest.mark.parametrize("d", [1, 2, 3, 6])
def test_rules_converge_on_a_skewed_density(d):
    """Sums of neighbouring coordinates are logarithms of Gamma variables, so the integral is 1."""
    mixing = np.eye(d) + np.eye(d, k=1)

    def logp(points):
        return stats.loggamma.logpdf(points @ mixing.T, 3).sum(axis=-1)

    start, sds = np.full((1, d), 2.0), np.full((1, d), 0.1)
    coupled = coupling(logp, start, sds)
    assert d <= 3 or np.array_equal(coupled, mixing.T @ mixing > 0)
    fitted = laplace(logp, start, sds[..., None] * np.eye(d), coupled)
    first, last = (log_integrals(logp, fitted, rules(d)[n], 512).item() for n in (0, -1))
    assert abs(last) < 0.01 < abs(first)
