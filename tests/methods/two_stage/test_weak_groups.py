import logging

import numpy as np
import pymc as pm
import pytest
import scipy.stats
import xarray as xr

import pymc_twostage as pts
from tests.harness import QUIET, assert_matches, fit, normal_normal
from tests.models import SCHOOLS, known_noise, known_noise_answer, noisy_groups, ragged, ragged_rows
from tests.recorded import reference


@pytest.mark.long
@pytest.mark.parametrize("centred", [True, False])
def test_eight_schools(centred):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if centred:
            theta = pm.Normal("theta", mu, tau, shape=8)
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=8))
        pm.Normal("y", theta, SCHOOLS[1], observed=SCHOOLS[0])
    answer = normal_normal(*SCHOOLS, scipy.stats.halfcauchy(scale=5).logpdf, 5)
    assert (answer["mu"].mean(), answer["tau"].mean()) == pytest.approx((4.41, 3.60), abs=0.05)
    answer["z"] = (answer["theta"] - answer["mu"][:, None]) / answer["tau"][:, None]
    assert_matches(fit(model, draws=2500), answer, ["mu", "tau", "theta"] + ["z"] * (not centred))


def logit_binomial(trials, successes):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1.5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=len(trials)))
        pm.Binomial("y", trials, logit_p=theta, observed=successes)
    return model


MIXED = np.array([10, 8, 12, 5, 9, 10, 3, 7, 11, 6]), np.array([10, 5, 7, 5, 3, 8, 3, 6, 9, 2])


@pytest.mark.long
def test_groups_of_all_successes_get_a_proper_prior_and_the_user_is_told(caplog):
    model = logit_binomial(*MIXED)
    with caplog.at_level(logging.INFO, "pymc.twostage"):
        idata = fit(model, draws=2500)
    assert_matches(idata, reference("all_successes", model), ["mu", "tau", "theta"])
    priors = pts.diagnose(idata).groups.working_prior
    assert set(priors[[0, 3, 6]]) == {"pilot"}
    assert "flat" in set(priors)
    assert "groups again" in caplog.text


@pytest.mark.long
def test_every_group_weak():
    model = logit_binomial(np.full(10, 2), np.array([2, 2, 0, 2, 2, 0, 2, 2, 2, 0]))
    assert_matches(fit(model, draws=2500), reference("all_weak", model), ["mu", "tau", "theta"])


@pytest.mark.long
def test_groups_of_all_zeros_and_an_empty_group():
    idx, counts = np.repeat(np.arange(9), 3), np.random.default_rng(1).poisson(2, 27)
    counts[:6] = 0
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=10))
        pm.Poisson("y", pm.math.exp(theta[idx]), observed=counts)
    assert_matches(fit(model, draws=2500), reference("all_zeros", model), ["mu", "tau", "theta"])


@pytest.mark.long
def test_groups_of_one_and_no_rows_with_a_scale_of_their_own():
    model = ragged(*ragged_rows((30, 1, 20, 0, 2, 25)))
    assert_matches(
        fit(model, draws=2500), reference("ragged", model), ["mu", "tau2", "theta", "sigma2"]
    )


@pytest.mark.long
def test_outlier_that_the_population_pulls_far_from_its_pool():
    y, se = noisy_groups(60, noise=0.5)
    y[0], se[0] = 32, 5
    assert_matches(
        fit(known_noise(y, se), draws=3000), known_noise_answer(y, se), ["tau2", "theta"]
    )


def test_without_repair_one_warning_names_the_group():
    y, se = noisy_groups(60, noise=0.5)
    y[7], se[7] = 32, 5
    with pytest.warns(pts.TwoStageWarning, match="barely cover.*worst 7 .*repair=True") as caught:
        idata = fit(known_noise(y, se), repair=False)
    assert len([w for w in caught if w.category is pts.TwoStageWarning]) == 1
    assert pts.diagnose(idata).groups.pool_ess.idxmin() == 7


def test_stage2_alone_warns_and_leaves_the_pools_alone(monkeypatch):
    plan = pts.split(logit_binomial(*MIXED), "theta")
    with pytest.warns(pts.TwoStageWarning, match="group 0, 3, 6 improper"):
        pools = pts.sample_stage1(plan, **QUIET)
    monkeypatch.setattr("nutpie.sample", None)
    with pytest.warns(pts.TwoStageWarning, match="group 0, 3, 6 improper"):
        pts.sample_stage2(plan, pools, **QUIET)


@pytest.mark.long
def test_reported_error_matches_the_spread_between_pools():
    """Pools of exact draws that cover well, but are so small that their error dominates."""
    y, se = noisy_groups(40)
    plan, truth = pts.split(known_noise(y, se), "theta"), known_noise_answer(y, se, size=50_000)
    rng, precision, honest, naive = np.random.default_rng(0), se**-2 + 1.5**-2, [], []
    for _ in range(12):
        draws = rng.normal((y / se**2 + 2 / 1.5**2) / precision, precision**-0.5, (1, 64, len(y)))
        fits = {g: xr.Dataset({"theta": (("chain", "draw"), draws[..., g])}) for g in plan.groups}
        pools = pts.Pools.from_inferencedata(fits, stage1_prior={"theta": pm.Normal.dist(2, 1.5)})
        with pytest.warns(pts.TwoStageWarning, match="R-hat cannot see"):
            idata = pts.sample_stage2(
                plan, pools, 1500, tune=100, chains=1, random_seed=rng, progressbar=False
            )
        rows = pts.diagnose(idata).parameters.loc[["mu", "tau2"]]
        error = rows["mean"] - [truth["mu"].mean(), truth["tau2"].mean()]
        honest += list(error / rows.mcse)
        naive += list(error / rows.sd * rows.ess_chains**0.5)
    assert 0.6 < np.sqrt(np.mean(np.square(honest))) < 1.5
    assert np.sqrt(np.mean(np.square(naive))) > 2


@pytest.mark.long
def test_working_prior_that_cuts_the_posterior_off_is_replaced():
    data = noisy_groups()
    idata = fit(known_noise(*data), draws=3000, stage1_prior={"theta": pm.Uniform.dist(1, 50)})
    assert_matches(idata, known_noise_answer(*data), ["mu", "tau2", "theta"])
