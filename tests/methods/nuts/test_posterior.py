"""Whole fits in transported coordinates, against closed forms and quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_twostage as pts
from pymc_twostage.families.row_kernels import kernel_parts
from tests.harness import assert_matches, fit, normal_normal

rng = np.random.default_rng(0)
SE = rng.uniform(0.5, 1.5, 60)
Y = rng.normal(rng.normal(1, 0.4, 60), SE)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_the_data_does_not_matter(unit):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5 * unit), pm.HalfNormal("tau", unit)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=60))
        pm.Normal("y", theta, SE * unit, observed=Y * unit)
    idata = fit(model, method="full", draws=2500)
    exact = normal_normal(Y, SE, stats.halfnorm.logpdf, 5)
    assert_matches(
        idata, {name: unit * draws for name, draws in exact.items()}, ["mu", "tau", "theta"]
    )
    assert idata.sample_stats["n_steps"].mean() < 8


def test_a_funnel_without_data():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3) / 2), shape=9)
    assert_matches(fit(model, None, "full", draws=2500), {"v": rng.normal(0, 3, 100_000)}, ["v"])


@pytest.mark.parametrize("seed", [10, 15, 18])  # on which secants that point outwards fail
def test_a_likelihood_with_kinks(seed):
    rng = np.random.default_rng(seed)
    y = rng.laplace(rng.normal(0, 1, (12, 1)), 0.5, (12, 8))
    with pm.Model() as model:
        theta = pm.HalfNormal("tau") * pm.Normal("z", shape=12)
        pm.Laplace("y", theta[:, None], 0.5, observed=y)
    grid, taus = np.linspace(-6, 6, 1201), np.linspace(0.2, 4, 800)
    rows = np.exp(stats.laplace.logpdf(y[..., None], grid, 0.5).sum(axis=1))
    logp = np.log(rows @ stats.norm.pdf(grid[:, None], 0, taus)).sum(axis=0) - taus**2 / 2
    exact = rng.choice(taus, 100_000, p=softmax(logp))
    assert_matches(fit(model, None, "full", draws=2500), {"tau": exact}, ["tau"])


def test_chains_from_scattered_starts_show_a_second_mode():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("root", 0, 5) ** 2, 1, observed=9 + Y)
    with pytest.warns(pts.TwoStageWarning, match="'root'"):
        fit(model, None, "full", draws=200, chains=12)


def test_an_untransformed_sd_near_zero():
    y = np.random.default_rng(0).normal(0, 0.9 * SE)
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", default_transform=None)
        pm.Normal("y", pm.Normal("theta", pm.Normal("mu", 0, 5), tau, shape=60), SE, observed=y)
    exact = normal_normal(y, SE, stats.halfnorm.logpdf, 5)
    assert_matches(fit(model, method="full", draws=2500), exact, ["mu", "tau"])


def test_a_map_that_cannot_be_fitted_leaves_plain_coordinates(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("pymc_twostage.methods.nuts.approximation.measured", fail)
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfNormal("tau"), shape=60)
        pm.Normal("y", theta, SE, observed=Y)
    exact = normal_normal(Y, SE, stats.halfnorm.logpdf, 5)
    assert_matches(fit(model, method="full", draws=2500), exact, ["mu", "tau"])


@pytest.mark.parametrize("is_wrong", [False, True])
def test_a_row_kernel_is_taken_only_if_it_is_the_models_own(monkeypatch, is_wrong):
    """The rate has a Gamma posterior. ``lp`` has the constant that the kernel leaves out."""
    rng, exposure = np.random.default_rng(0), np.linspace(0.5, 1.5, 80)
    counts, calls = rng.poisson(3 * exposure), []

    def parts(term, env):
        found = kernel_parts(term, env)
        calls.append(found is not term.parts)
        return [part * (1.1 if is_wrong and calls[-1] else 1) for part in found]

    monkeypatch.setattr("pymc_twostage.methods.nuts.whole_model.kernel_parts", parts)
    with pm.Model() as model:
        log_rate = pm.Flat("log_rate")
        pm.Poisson("y", pm.math.exp(log_rate + np.log(exposure)), observed=counts)
    idata = fit(model, None, "full", draws=2500)
    exact = np.log(rng.gamma(counts.sum(), 1 / exposure.sum(), 100_000))
    assert_matches(idata, {"log_rate": exact}, ["log_rate"])
    rates = np.exp(idata.posterior["log_rate"].values)[..., None] * exposure
    assert any(calls)
    np.testing.assert_allclose(
        idata.sample_stats["lp"], stats.poisson.logpmf(counts, rates).sum(-1)
    )
