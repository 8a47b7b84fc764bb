"""Agreement with closed forms, on cases where stage 1 alone would be far off."""

import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import scipy.stats

import pymc_twostage as pts
from tests.harness import QUIET, assert_matches, fit
from tests.models import known_noise, known_noise_answer, noisy_groups

NAMES = ["mu", "tau2", "theta"]


def tampered(pools, change):
    """The pools with a wrong idea of their working prior."""
    return pts.Pools({k: replace(p, log_prior=change(p)) for k, p in pools._pools.items()})


def stage2_regardless(plan, pools):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pts.TwoStageWarning)
        return pts.sample_stage2(plan, pools, 3000, **QUIET)


def test_flat_working_prior_gives_the_closed_form():
    data = noisy_groups()
    assert_matches(fit(known_noise(*data), draws=3000), known_noise_answer(*data), NAMES)


@pytest.mark.long
def test_working_prior_is_divided_out_and_forgetting_it_is_caught():
    data = noisy_groups()
    plan = pts.split(known_noise(*data), "theta", stage1_prior={"theta": pm.Normal.dist(0, 2)})
    pools, answer = pts.sample_stage1(plan, 8000, **QUIET), known_noise_answer(*data)
    assert_matches(pts.sample_stage2(plan, pools, 3000, **QUIET), answer, NAMES)
    wrong = stage2_regardless(plan, tampered(pools, lambda pool: 0 * pool.log_prior))
    with pytest.raises(AssertionError, match="is off by"):
        assert_matches(wrong, answer, NAMES)


def test_positive_variable_gives_the_closed_form_and_a_stray_jacobian_is_caught():
    counts, rng = np.array([0, 1, 3, 2, 0, 5, 1, 2]), np.random.default_rng(0)
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, pm.Gamma("b", 4, 3), shape=len(counts))
        pm.Poisson("y", rate, observed=counts)
    grid = np.linspace(0.005, 10, 4000)
    mass = scipy.stats.gamma(4, scale=1 / 3).pdf(grid)
    mass *= scipy.stats.nbinom(2, (grid / (1 + grid))[:, None]).pmf(counts).prod(axis=1)
    b = rng.choice(grid, 100_000, p=mass / mass.sum())
    answer = {"b": b, "rate": rng.gamma(2 + counts, 1 / (1 + b[:, None]))}

    plan = pts.split(model, "rate", stage1_prior={"rate": pm.Exponential.dist(0.3)})
    pools = pts.sample_stage1(plan, 5000, **QUIET)
    assert_matches(pts.sample_stage2(plan, pools, 3000, **QUIET), answer, answer)
    wrong = tampered(pools, lambda pool: pool.log_prior + np.log(pool.draws["rate"]))
    with pytest.raises(AssertionError, match="is off by"):
        assert_matches(stage2_regardless(plan, wrong), answer, answer)


@pytest.mark.slow
def test_pools_may_differ_in_size():
    data = noisy_groups()
    plan = pts.split(known_noise(*data), "theta")
    pools = pts.sample_stage1(plan, {g: 4000 + 1000 * (g % 3) for g in plan.groups}, **QUIET)
    assert {pools[g].posterior.sizes["draw"] for g in plan.groups} == {4000, 5000, 6000}
    assert_matches(pts.sample_stage2(plan, pools, 3000, **QUIET), known_noise_answer(*data), NAMES)


@pytest.mark.long
def test_users_can_call_pm_sample_themselves():
    data = noisy_groups()
    plan = pts.split(known_noise(*data), "theta")
    pools = pts.sample_stage1(plan, 4000, **QUIET)
    with plan.stage2_model(pools) as model:
        steps = plan.steps(pools)
        idata = pm.sample(3000, step=steps, chains=4, cores=2, **QUIET)
    assert not model.observed_RVs
    assert [type(step) for step in steps] == [pts.ConjugateGibbs, pts.PoolMetropolis]
    assert all(isinstance(step, pm.step_methods.compound.BlockedStep) for step in steps)
    assert 0.2 < idata.sample_stats["pool_accept"].mean() < 1
    assert_matches(idata, known_noise_answer(*data), NAMES)
