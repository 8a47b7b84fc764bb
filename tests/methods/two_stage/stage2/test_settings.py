"""How the two stages honour the settings that they share with ``pm.sample``."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import pymc_twostage as pts
from pymc_twostage.methods.two_stage.expansion.anchor import Anchor
from pymc_twostage.methods.two_stage.stage1.runner import Stage1, Task
from pymc_twostage.methods.two_stage.stage2 import correction, sampling
from pymc_twostage.methods.two_stage.stage2.sampling import Trace, run_chains
from pymc_twostage.runtime.display import Progress
from pymc_twostage.samplers.settings import Stage1Settings, Stage2Settings
from tests.harness import QUIET


@pytest.fixture(scope="module")
def two_modes():
    """A plan whose ``mu`` is near 5 or -5, and a function that runs its stage 2."""
    y = np.random.default_rng(0).normal(25, 1.4, size=(10, 5))
    with pm.Model() as model:
        a = pm.Normal("a", pm.Normal("mu", 0, 10) ** 2, pm.InverseGamma("tau", 4, 4), shape=10)
        pm.Normal("y", a[:, None], 1, observed=y)
    plan = pts.split(model, "a")
    second = plan.stage2_model(pts.sample_stage1(plan, 200, **QUIET))

    def run(**options):
        settings = Stage2Settings(draws=200, tune=200, chains=4, cores=1, **options)
        rng = np.random.default_rng(1)
        return run_chains(plan._blueprint, second, {}, settings, rng, Progress(False))

    return plan, run


def test_each_chain_starts_its_hyperparameters_where_it_is_told(two_modes):
    signs = np.array([1, -1, -1, 1])
    trace = two_modes[1](starts=[{"mu": np.array(5.0 * sign)} for sign in signs])
    np.testing.assert_allclose(trace.by_chain(trace.states["mu"]).mean(axis=1), 5 * signs, atol=0.2)


def test_starts_that_pools_cannot_keep_apart_are_named(two_modes):
    with pytest.warns(UserWarning, match="apart in 'a', but all chains share the pools"):
        two_modes[1](starts=[{"a": np.full(10, 20.0 + n), "mu": np.array(n)} for n in range(4)])


def test_target_accept_reaches_stage_2(two_modes):
    low, high = (two_modes[1](target_accept=x).stats["acceptance_rate"] for x in (0.5, 0.995))
    assert low.mean() < 0.8 and high.mean() > 0.98


def test_deep_trees_are_flagged_also_in_iterations_that_are_left_out(two_modes, monkeypatch):
    monkeypatch.setattr(sampling, "_sweeps_needed", lambda history: 8)
    stats = two_modes[1](max_treedepth=2, target_accept=0.6).stats
    assert stats["tree_depth"].max() == 2
    assert stats["reached_max_treedepth"][stats["tree_depth"] == 2].all()
    assert stats["reached_max_treedepth"][stats["tree_depth"] < 2].mean() > 0.5


def test_a_depth_that_stage_2_has_no_room_for_is_told(two_modes):
    with pytest.warns(UserWarning, match="max_treedepth of at most 15"):
        two_modes[1](max_treedepth=30)


def test_resampling_loses_no_divergence():
    diverging = np.arange(20) == 7
    trace = Trace({"x": np.arange(20.0)}, {"diverging": diverging}, chains=2)
    kept = correction._resampled(trace, np.where(diverging, -50.0, 0), np.random.default_rng(0))
    assert 7 not in kept.states["x"] and kept.stats["diverging"].sum() == 1


@pytest.mark.parametrize("kernels", [True, False])
def test_max_treedepth_reaches_stage_1(two_modes, kernels):
    usual = Stage1Settings(np.full(10, 300), None, 2, 0.95, kernels, repair=False, cores=1)

    def ess(settings):
        stage1 = Stage1(two_modes[0]._blueprint, settings, 1, Progress(False))
        pools = stage1.run({0: Task(300, trial=True)}, anchor=Anchor(), guess=None, title="")
        return pools[0].record.ess

    assert ess(replace(usual, max_treedepth=1)) < ess(usual) / 2
