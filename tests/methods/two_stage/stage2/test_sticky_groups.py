"""Among many groups, the few that seldom accept get enough proposals to mix."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_twostage as pts
from tests.harness import QUIET, assert_matches, normal_normal

GROUPS, WEAK, SIZE = 2100, 5, 20_000


@pytest.fixture(scope="module")
def problem():
    """Flat pools of Normal estimates. The first few are ten times as wide as the population."""
    rng = np.random.default_rng(0)
    se = np.where(np.arange(GROUPS) < WEAK, 10.0, 0.2)
    y = rng.normal(rng.normal(size=GROUPS), se)
    y[:WEAK] = np.linspace(-8, 8, WEAK)
    draws = [rng.normal(y[g], se[g], (2, SIZE if g < WEAK else 500)) for g in range(GROUPS)]
    pools = pts.Pools(
        {g: xr.Dataset({"theta": (("chain", "draw"), x)}) for g, x in enumerate(draws)}
    )
    with pm.Model() as model:
        pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfFlat("tau"), shape=GROUPS)
    exact = normal_normal(y, se, np.zeros_like, mu_sd=5, size=20_000)
    return pts.split(model, "theta"), pools, exact


def weak_ess(idata):
    return pts.diagnose(idata).parameters.ess_chains[[f"theta[{g}]" for g in range(WEAK)]].min()


@pytest.mark.long
def test_they_mix_and_keep_their_posterior(problem, monkeypatch):
    plan, pools, exact = problem
    idata = pts.sample_stage2(plan, pools, 2000, cores=1, **QUIET)
    assert weak_ess(idata) > 2000
    weak = idata.isel(theta_dim_0=slice(WEAK), missing_dims="ignore")
    assert_matches(weak, exact | {"theta": exact["theta"][:, :WEAK]}, ["mu", "tau", "theta"])

    monkeypatch.setattr("pymc_twostage.methods.two_stage.stage2.tuning.MOST_FOR_MANY", 1)
    assert weak_ess(pts.sample_stage2(plan, pools, 2000, cores=1, **QUIET)) < 1000
