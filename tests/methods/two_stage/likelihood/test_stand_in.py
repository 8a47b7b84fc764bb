"""Pools from stand-ins against quadrature of SciPy's densities, and what must fall back."""

import numpy as np
import pymc as pm
import pytest
import scipy.stats
from scipy.special import expit, softmax

import pymc_twostage as pts
from pymc_twostage.methods.two_stage.likelihood import stand_in
from pymc_twostage.methods.two_stage.stage1.balance import balancing_weights
from tests.harness import QUIET, fit
from tests.models import known_noise, noisy_groups

G, ROWS = 4, 60
IDX = np.repeat(np.arange(G), ROWS)
rng = np.random.default_rng(0)
X = rng.normal(size=IDX.size)
BINARY, POSITIVE = rng.binomial(1, expit(X)), rng.gamma(2, size=IDX.size)
NOISY = X + rng.standard_t(4, IDX.size)

# PyMC's likelihood of an intercept for each row, and SciPy's.
SMOOTH = {
    "logistic": (
        lambda a: pm.Bernoulli("y", logit_p=a + X, observed=BINARY),
        lambda a: scipy.stats.bernoulli.logpmf(BINARY, expit(a + X)),
    ),
    "gamma": (
        lambda a: pm.Gamma("y", 2, pm.math.exp(-a - X / 4), observed=POSITIVE),
        lambda a: scipy.stats.gamma.logpdf(POSITIVE, 2, scale=np.exp(a + X / 4)),
    ),
    "student": (
        lambda a: pm.StudentT("y", 4, mu=a + X, observed=NOISY),
        lambda a: scipy.stats.t.logpdf(NOISY, 4, a + X),
    ),
}
ROUGH = {
    "kinks": (
        lambda a: pm.Laplace("y", a + X, np.where(X > 1.5, 0.05, 50), observed=NOISY),
        lambda a: scipy.stats.laplace.logpdf(NOISY, a + X, np.where(X > 1.5, 0.05, 50)),
    ),
}


def pools_of(likelihood, **options):
    with pm.Model() as model:
        likelihood(pm.Normal("a", pm.Normal("mu"), 1, shape=G)[IDX])
    return pts.sample_stage1(pts.split(model, "a"), 2000, **QUIET, **options)._pools


def assert_right(pools, logpdf):
    grid = np.linspace(-5, 5, 4001)
    masses = softmax(logpdf(grid[:, None]).reshape(len(grid), G, ROWS).sum(axis=2), axis=0)
    for pool, mass in zip(pools.values(), masses.T, strict=True):
        draws = np.sort(pool.draws["a"].ravel())
        cdf = np.interp(draws, grid, np.cumsum(mass) - mass / 2)
        distance = abs(cdf - np.linspace(0, 1, len(draws))).max()
        assert distance < 2.2 / np.sqrt(pool.record.ess), "the pool has another distribution"


def errors(pools):
    return np.array([pool.record.stand_in_error for pool in pools.values()])


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_likelihood_gets_a_stand_in(name):
    pools = pools_of(SMOOTH[name][0])
    assert (errors(pools) < 0.002).all()
    assert_right(pools, SMOOTH[name][1])


def test_kinks_fall_back_to_the_exact_density():
    pools = pools_of(ROUGH["kinks"][0])
    assert np.isnan(errors(pools)).all()
    assert_right(pools, ROUGH["kinks"][1])


@pytest.mark.filterwarnings("ignore::pymc_twostage.TwoStageWarning")  # NUTS meets the wall
def test_hard_bound_falls_back():
    def likelihood(a):
        pm.Normal("y", a + X, 3, observed=NOISY)
        pm.Potential("wall", pm.math.switch(a < 0.2, 0, -np.inf))

    pools = pools_of(likelihood, tune=100)
    assert np.isnan(errors(pools)).all()
    assert all(pool.draws["a"].max() < 0.2 for pool in pools.values())


def test_second_mode_falls_back_and_is_reported():
    with pytest.warns(pts.TwoStageWarning, match="did not converge"):
        pools = pools_of(lambda a: pm.Normal("y", (a - 0.5) ** 2, 1, observed=4 + X))
    assert np.isnan(errors(pools)).all()


def test_wrong_stand_in_is_caught_and_would_fail_the_harness(monkeypatch):
    fitted = stand_in.fitted

    def tilted(*arguments):
        found = fitted(*arguments)
        found.polynomials.coefficients[1] += 0.3
        return found

    monkeypatch.setattr(stand_in, "fitted", tilted)
    pools = pools_of(SMOOTH["logistic"][0])
    assert np.isnan(errors(pools)).all()
    assert_right(pools, SMOOTH["logistic"][1])
    monkeypatch.setattr(stand_in, "measured_error", lambda *_: 0.0)
    with pytest.raises(AssertionError, match="another distribution"):
        assert_right(pools_of(SMOOTH["logistic"][0]), SMOOTH["logistic"][1])


@pytest.mark.parametrize("kernels", [True, False])
def test_diagnose_shows_who_used_a_stand_in(kernels):
    groups = pts.diagnose(fit(known_noise(*noisy_groups(noise=0.3)), kernels=kernels)).groups
    assert (groups.stand_in == kernels).all()
    assert ((groups.stand_in_error < 1e-6) == kernels).all()


def test_balancing_takes_the_error_out_of_the_moments():
    z = np.log(np.random.default_rng(0).gamma(30, size=(400, 1, 2000)))
    weights = balancing_weights(z, 30 - np.exp(z))
    exact = scipy.special.digamma(30)
    plain, balanced = (np.average(z[:, 0], axis=1, weights=w) - exact for w in (None, weights))
    assert np.sqrt(np.mean(balanced**2)) < 0.1 * np.sqrt(np.mean(plain**2))


def test_balancing_leaves_no_bias_that_would_add_up_over_groups():
    z = np.random.default_rng(0).normal(size=(5000, 1, 1000))
    fourth = np.average(z[:, 0] ** 4, axis=1, weights=balancing_weights(z, -z))
    assert abs(fourth.mean() - 3) < 4 * fourth.std() / np.sqrt(len(fourth))
