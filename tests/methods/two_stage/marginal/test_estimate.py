"""The first estimate, on a model whose groups integrate out in closed form."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
import scipy.optimize
import scipy.stats

import pymc_twostage as pts
from pymc_twostage.methods.two_stage.marginal.estimate import estimate
from pymc_twostage.methods.two_stage.prior_choice import may_collapse
from pymc_twostage.methods.two_stage.stage1.workers import Workers
from pymc_twostage.runtime.display import Progress
from pymc_twostage.samplers.priors import Priors, WorkingPrior, compiled_student_t
from tests.harness import normal_normal


def estimate_of(model):
    blueprint, progress = pts.split(model, "theta")._blueprint, Progress(False)
    settings = SimpleNamespace(data=None, kernels=True, executor=None, cores=1)
    return estimate(blueprint, Workers(blueprint, settings, progress), progress)


def test_it_finds_the_mode_of_the_marginal_posterior():
    rng, count, size = np.random.default_rng(0), 30, 5
    index, x = np.repeat(np.arange(count), size), rng.normal(size=count * size)
    y = rng.normal(rng.normal(1, 0.8, count)[index] + 0.5 * x)
    with pm.Model() as model:
        tau = pm.LogNormal("tau", 0, 1)
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), tau, shape=count)
        pm.Normal("y", theta[index] + pm.Normal("b", 0, 5) * x, 1, observed=y)

    def loss(commons):
        log_tau, mu, b = commons
        covariance = np.eye(size) + np.exp(2 * log_tau)
        residuals = (y - mu - b * x).reshape(count, size)
        logp = scipy.stats.multivariate_normal(cov=covariance).logpdf(residuals).sum()
        return -logp - scipy.stats.norm.logpdf(commons, 0, [1, 5, 5]).sum()

    exact = scipy.optimize.minimize(loss, np.zeros(3))
    found = estimate_of(model)
    commons = [found.commons[name] for name in ("tau_log__", "mu", "b")]
    assert (abs(commons - exact.x) < 0.1 * np.sqrt(np.diag(exact.hess_inv))).all()

    log_tau, mu, b = commons
    precision = size + np.exp(-2 * log_tau)
    means = ((y - b * x).reshape(count, size).sum(axis=1) + mu * np.exp(-2 * log_tau)) / precision
    np.testing.assert_allclose(found.groups.mean[:, 0], means, atol=1e-3)
    np.testing.assert_allclose(found.groups.root[:, 0, 0], precision**-0.5, rtol=1e-3)


@pytest.mark.parametrize(
    ("groups", "noise", "narrow"), [(6, 0.2, False), (6, 3, True), (40, 3, True), (4000, 3, False)]
)
def test_a_population_may_collapse_if_the_exact_posterior_reaches_zero(groups, noise, narrow):
    """Few groups that are precise tell its width from none, and so do many that are noisy."""
    y = np.hypot(1, noise) * scipy.stats.norm.ppf((np.arange(groups) + 0.5) / groups)
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfNormal("tau"), shape=groups)
        pm.Normal("y", theta, noise, observed=y)
    se = np.full(groups, noise)
    tau = normal_normal(y, se, lambda tau: -(tau**2) / 2, mu_sd=5, size=2000)["tau"]
    assert ((tau < np.median(tau) / 4).mean() > 0.02) == narrow
    assert may_collapse(estimate_of(model)) == narrow


def test_the_working_prior_is_students_t():
    prior = WorkingPrior(np.array([1.0]), np.array([2.0]), np.array([4.0]), np.eye(1), "pilot")
    x, reference = np.linspace(-9, 9, 7), scipy.stats.t(4, 1, 2).logpdf
    logp, grad = Priors.of([prior], 1)(x[:, None, None])
    np.testing.assert_allclose(logp[:, 0], reference(x) - reference(1))
    np.testing.assert_allclose(grad.ravel(), (reference(x + 1e-5) - reference(x - 1e-5)) / 2e-5)
    assert compiled_student_t(2.0, 5.0) == pytest.approx((reference(9) - reference(1), -2.0))
