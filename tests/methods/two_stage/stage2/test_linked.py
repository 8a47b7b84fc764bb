"""Priors that link the groups, against posteriors in closed form."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.linalg
import scipy.special
import scipy.stats

import pymc_twostage as pts
from pymc_twostage.methods.two_stage.stage2 import linked
from pymc_twostage.methods.two_stage.stage2.precision import Probes
from tests.harness import QUIET, assert_matches, fit, flat_draws

G, ROWS = 20, 4
rng = np.random.default_rng(0)
GROUP = np.repeat(np.arange(G), ROWS)
Y = rng.normal(1 + np.sin(GROUP / 2.5), 1)
X = rng.normal(0.5, 1, GROUP.size)
PLACES = np.arange(G, dtype=float)
CHAIN = (abs(PLACES[:, None] - PLACES) == 1).astype(int)
DEGREES = np.diag(CHAIN.sum(axis=0))
ONES, STEPS = np.ones((G, G)), np.minimum.outer(PLACES, PLACES)
KERNEL = np.exp(-abs(PLACES[:, None] - PLACES) / 3)
SMOOTH = np.exp(-(((PLACES[:, None] - PLACES) / 3) ** 2) / 2)
INTRINSIC = np.linalg.inv(DEGREES - CHAIN + ONES / (0.001 * G) ** 2)


def intercept():
    return pm.Normal("mu", 0, 2)


def process(tau):
    kernel = tau**2 * pm.gp.cov.Matern12(1, ls=3)
    return pm.gp.Latent(cov_func=kernel).prior("u", PLACES[:, None], jitter=1e-9)


def smooth_process(tau):
    kernel = tau**2 * pm.gp.cov.ExpQuad(1, ls=3)
    return intercept() + pm.gp.Latent(cov_func=kernel).prior("u", PLACES[:, None])


def scaled_smooth_normal(tau):
    return intercept() + tau * pm.MvNormal("u", np.zeros(G), SMOOTH + 1e-6 * np.eye(G))


def autoregression(tau):
    start = pm.Normal.dist(0, tau / np.sqrt(1 - np.exp(-2 / 3)))
    return intercept() + pm.AR("u", [np.exp(-1 / 3)], tau, init_dist=start, shape=G)


# How each prior is written, and its covariance as A + tau² B.
PRIORS = {
    "walk": (
        lambda tau: pm.GaussianRandomWalk("u", 0, tau, init_dist=pm.Normal.dist(0, 2), shape=G),
        (4 * ONES, STEPS),
    ),
    "zero sum": (
        lambda tau: intercept() + tau * pm.ZeroSumNormal("u", shape=G),
        (4 * ONES, np.eye(G) - ONES / G),
    ),
    "cumsum": (
        lambda tau: intercept() + tau * pm.Normal("u", shape=G).cumsum(),
        (4 * ONES, STEPS + 1),
    ),
    "joined": (
        lambda tau: pt.join(0, intercept()[None], tau * pm.Normal("u", shape=G - 1)).cumsum(),
        (4 * ONES, STEPS),
    ),
    "AR": (autoregression, (4 * ONES, KERNEL / (1 - np.exp(-2 / 3)))),
    "ICAR": (lambda tau: intercept() + tau * pm.ICAR("u", CHAIN), (4 * ONES, INTRINSIC)),
    "CAR": (
        lambda tau: intercept() + pm.CAR("u", np.zeros(G), CHAIN, 0.9, tau**-2),
        (4 * ONES, np.linalg.inv(DEGREES - 0.9 * CHAIN)),
    ),
    "BYM": (
        lambda tau: intercept() + tau * pm.ICAR("u", CHAIN) + 0.4 * pm.Normal("z", shape=G),
        (4 * ONES + 0.16 * np.eye(G), INTRINSIC),
    ),
    "GP": (process, (0 * ONES, KERNEL)),
    "smooth GP": (smooth_process, (4 * ONES + 1e-6 * np.eye(G), SMOOTH)),
    "smooth MvNormal": (scaled_smooth_normal, (4 * ONES, SMOOTH + 1e-6 * np.eye(G))),
}


def model_of(name, slope=False):
    with pm.Model() as model:
        theta = pm.Deterministic("theta", PRIORS[name][0](pm.LogNormal("tau", -0.7, 0.5)))
        pm.Normal("y", theta[GROUP] + (pm.Normal("slope") * X if slope else 0), 1, observed=Y)
    return model


def exact(name, slope=False, size=100_000):
    """``tau`` from a fine grid of its marginal posterior, and the rest in closed form."""
    fixed, scaled = PRIORS[name][1]
    design = np.column_stack([np.eye(G)[GROUP], X * slope])
    taus, rng = np.geomspace(0.02, 5, 600), np.random.default_rng(0)
    priors = np.array([scipy.linalg.block_diag(fixed + tau**2 * scaled, 1) for tau in taus])
    covariance = np.linalg.inv(np.linalg.inv(priors) + design.T @ design)
    mean = covariance @ (design.T @ Y)
    volume = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(priors)[1]
    log_mass = (volume + mean @ design.T @ Y) / 2 + scipy.stats.norm.logpdf(np.log(taus), -0.7, 0.5)
    counts = rng.multinomial(size, scipy.special.softmax(log_mass))
    parts = zip(mean, covariance, counts, strict=True)
    draws = np.vstack([rng.multivariate_normal(*part, method="cholesky") for part in parts])
    return {"tau": np.repeat(taus, counts), "theta": draws[:, :G], "slope": draws[:, G]}


def quick_or_slow(names, quick):
    return [pytest.param(name, marks=[] if name in quick else pytest.mark.slow) for name in names]


def method_for(name):
    return "stand-ins" if name.startswith("smooth") else "pools"


@pytest.mark.parametrize("name", quick_or_slow(PRIORS, quick=["ICAR", "smooth GP"]))
def test_posterior_is_the_closed_form(name):
    idata = fit(model_of(name), method=method_for(name), cores=1, draws=2000)
    assert_matches(idata, exact(name), ["tau", "theta"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["walk", "zero sum", "smooth GP"])
def test_posterior_beside_a_fixed_effect(name):
    idata = fit(model_of(name, slope=True), method=method_for(name), cores=1, draws=2000)
    assert_matches(idata, exact(name, slope=True), ["tau", "theta", "slope"])


def test_pools_alone_are_refused_under_a_smooth_field():
    plan = pts.split(model_of("smooth GP"), "theta")
    pools = pts.sample_stage1(plan, 200, **QUIET)
    with pytest.raises(pts.SplitError, match="'u' is so smooth.*pts.sample can do without"):
        pts.sample_stage2(plan, pools, **QUIET)


def test_a_group_that_the_others_pull_far_from_its_rows_is_covered():
    y = np.append(np.random.default_rng(1).normal(0, 1.4, G - 1), 9)
    with pm.Model() as model:
        theta = pm.Deterministic("theta", intercept() + pm.ZeroSumNormal("u", shape=G))
        pm.Normal("y", theta, 1, observed=y)
    covariance = np.linalg.inv(np.linalg.inv(4 * ONES + np.eye(G) - ONES / G) + np.eye(G))
    draws = np.random.default_rng(0).multivariate_normal(covariance @ y, covariance, 100_000)
    idata = fit(model, draws=2500)
    assert_matches(idata, {"theta": draws}, ["theta"])
    assert pts.diagnose(idata).groups.pool_ess.min() > 1000


@pytest.mark.slow
def test_an_intercept_that_is_not_normal_keeps_its_prior():
    with pm.Model() as model:
        theta = pm.Laplace("mu", 0.8, 0.15) + pm.ZeroSumNormal("u", pm.HalfNormal("tau"), shape=G)
        pm.Normal("y", theta[GROUP], 1, observed=Y)
    idata = fit(model, "u", cores=1, draws=2000)
    grid = np.linspace(-1, 3, 4000)
    mass = scipy.special.softmax(-abs(grid - 0.8) / 0.15 - len(Y) * (grid - Y.mean()) ** 2 / 2)
    assert_matches(idata, {"mu": np.random.default_rng(0).choice(grid, 100_000, p=mass)}, ["mu"])
    np.testing.assert_allclose(flat_draws(idata, "u").sum(axis=1), 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The two-stage result")
def test_reported_errors_allow_for_small_pools():
    """Over independent pools, the means miss the truth by about their reported MCSE."""
    truth, squares = exact("walk", size=400_000), []
    means = np.append(truth["tau"].mean(), truth["theta"].mean(axis=0))
    for seed in range(10):
        options = {"chains": 2, "tune": 200, "stage1_draws": 150, "repair": False}
        idata = fit(
            model_of("walk"), cores=1, random_seed=seed, var_names=["tau", "theta"], **options
        )
        table = pts.diagnose(idata).parameters
        squares.append(((table["mean"].to_numpy() - means) / table.mcse.to_numpy()) ** 2)
    assert 0.6 < np.mean(squares) ** 0.5 < 1.3


@pytest.mark.slow
def test_a_sweep_that_ignores_the_links_fails(monkeypatch):
    def unlinked(self, raws, values, weights, rng):
        chosen = (weights + rng.gumbel(size=weights.shape)).argmax(axis=1)
        return chosen, np.ones(len(chosen)), 0.0

    monkeypatch.setattr(linked.LinkedPrior, "sweep", unlinked)
    with pytest.raises(AssertionError, match="is off by"):
        assert_matches(fit(model_of("walk"), cores=1), exact("walk"), ["tau", "theta"])


def test_a_few_probes_give_a_sparse_matrix_with_a_background():
    def matrix(tau):
        sparse = np.kron(DEGREES - CHAIN, [[2, 1], [1, 3]]) / tau**2
        return sparse + np.kron(ONES, [[tau, 0.1], [0.1, 0.5]])

    def product(tau):
        return lambda x: (x.reshape(len(x), -1) @ matrix(tau)).reshape(x.shape)

    probes, x = Probes(product(1.0), (G, 2), dense=False), rng.normal(size=(G, 2))
    precision = probes.precision(product(0.3))
    assert len(probes.directions) == 2 * (3 + 1)
    np.testing.assert_allclose(precision.times(x).ravel(), matrix(0.3) @ x.ravel())
    np.testing.assert_allclose(precision.diagonal[3], matrix(0.3)[6:8, 6:8])


@pytest.mark.parametrize("name", ["walk", "zero sum", "BYM"])
def test_the_plan_is_exact(name):
    assert "Exact" in str(pts.split(model_of(name), at="theta"))


@pytest.mark.slow
def test_the_steps_run_in_pm_sample():
    plan = pts.split(model_of("zero sum"), at="theta")
    pools = pts.sample_stage1(plan, cores=1, **QUIET)
    idata = pm.sample(
        2500,
        tune=300,
        chains=2,
        cores=1,
        model=plan.stage2_model(pools),
        step=plan.steps(pools),
        **QUIET,
    )
    assert_matches(idata, exact("zero sum"), ["tau", "theta"])
