"""The arguments and statistics of ``pm.sample``, under the methods that run NUTS."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_twostage as pts
from pymc_twostage.samplers import chains
from tests.harness import fit

rng = np.random.default_rng(0)
Y = rng.normal(rng.normal(0, 0.5, (40, 1)), 1, (40, 3))
COUNTS = rng.poisson(np.exp(rng.normal(2, 0.5, (10, 1))), (10, 50))
SHORT = {"draws": 400, "chains": 2, "compute_convergence_checks": False}


def groups(method, centred=True):
    with pm.Model() as model:
        count = 10 if method == "stand-ins" else 40
        mu, tau = pm.Normal("mu"), pm.HalfNormal("tau")
        if centred:
            theta = pm.Normal("theta", mu, tau, shape=count)
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=count))
        if method == "stand-ins":
            pm.Poisson("y", pm.math.exp(theta)[:, None], observed=COUNTS)
        else:
            pm.Normal("y", theta[:, None], 1, observed=Y)
    return model


@pytest.mark.parametrize("method", ["linear", "full"])
def test_a_start_for_each_chain_shows_a_second_mode(method):
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 10) ** 2, pm.HalfNormal("tau"), shape=40)
        pm.Normal("y", theta[:, None], 1, observed=25 + Y)
    starts = [{"mu": 5.0}, {"mu": -5.0}]
    with pytest.warns(pts.TwoStageWarning, match="'mu'"):
        idata = fit(model, method=method, initvals=starts, draws=300, chains=2)
    np.testing.assert_allclose(idata.posterior["mu"].mean("draw"), [5, -5], atol=0.1)


def test_too_few_starts_are_taken_in_turn():
    with pytest.warns(UserWarning, match="2 starts for 4 chains"):
        fit(groups("full"), initvals=[{"mu": 1.0}, {"mu": 2.0}])


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("method", ["linear", "full", "stand-ins"])
def test_lp_is_the_models_log_density(method, centred):
    idata = fit(groups(method, centred), method=method, target_accept=0.99, tune=150, **SHORT)
    mu, tau = (idata.posterior[name].values[..., None] for name in ("mu", "tau"))
    theta = idata.posterior["theta"].values
    lp = (stats.norm.logpdf(mu) + stats.halfnorm.logpdf(tau) + np.log(tau))[..., 0]
    lp += (stats.norm.logpdf(theta, mu, tau) + (0 if centred else np.log(tau))).sum(-1)
    if method == "stand-ins":  # theirs is known only up to a constant, and has their error
        lp += stats.poisson.logpmf(COUNTS, np.exp(theta)[..., None]).sum((-1, -2))
        assert (idata.sample_stats["lp"].values - lp).std() < 0.01
    else:
        lp += stats.norm.logpdf(Y, theta[..., None]).sum((-1, -2))
        np.testing.assert_allclose(idata.sample_stats["lp"], lp)
    assert idata.sample_stats["acceptance_rate"].mean() > 0.96
    assert idata.posterior.attrs["tuning_steps"] == 150


@pytest.mark.parametrize("method", ["linear", "full", "stand-ins"])
def test_max_treedepth_cuts_the_trees_and_warns(method):
    with pytest.warns(pts.TwoStageWarning, match="maximum tree depth"):
        idata = fit(groups(method), method=method, nuts={"max_treedepth": 1}, draws=400, chains=2)
    assert idata.sample_stats["tree_depth"].max() == 1


def test_a_cut_of_our_own_is_no_warning_and_tuning_steps_are_those_made():
    idata = fit(groups("full"), method="full")
    assert not idata.sample_stats["reached_max_treedepth"].any()
    assert idata.posterior.attrs["tuning_steps"] == chains.SHORT_TUNE


def test_a_divergence_in_a_thinned_iteration_is_kept(monkeypatch):
    nutpie_chain = chains.nutpie_chain

    def with_one_divergence(*arguments, **options):
        chain = nutpie_chain(*arguments, **options)
        chain.statistics["diverging"] = np.arange(len(chain.draws)) == 0
        return chain

    scores = iter([(0.1, 1.0), (1.0, 1.0)])  # the quick try seems slow
    monkeypatch.setattr(chains, "nutpie_chain", with_one_divergence)
    monkeypatch.setattr(chains, "_scores", lambda *_: next(scores))
    diverging = fit(groups("full"), method="full", **SHORT).sample_stats["diverging"]
    assert diverging.sum("draw").values.tolist() == [1, 1]


def test_a_generator_as_the_seed_gives_the_same_draws_on_any_cores():
    first, second = (
        fit(
            groups("full"),
            method="full",
            random_seed=np.random.default_rng(5),
            cores=cores,
            **SHORT,
        )
        for cores in (1, 2)
    )
    np.testing.assert_array_equal(first.posterior["theta"], second.posterior["theta"])
