"""Leaving out groups of real fits: ours, PyMC's and Bambi's."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import logsumexp

import pymc_twostage as pts
from tests.groups.gaussian import case, group
from tests.groups.test_closed_forms import HIGH_K_IS_NO_ERROR, elpd_i

pytestmark = pytest.mark.long
QUIET = {"progressbar": False}


def test_our_fit_read_from_netcdf(tmp_path):
    linear = case("intercepts")
    with linear.model():
        pts.sample(10_000, random_seed=0, cores=1, **QUIET).to_netcdf(tmp_path / "fit.nc")
        found = pts.loo(az.from_netcdf(tmp_path / "fit.nc"), **QUIET)
    np.testing.assert_allclose(elpd_i(found)[:-1], linear.elpd(group), atol=0.05)


@HIGH_K_IS_NO_ERROR
def test_three_variables_a_group_against_refits():
    rng, count = np.random.default_rng(0), 30
    index = np.repeat(np.arange(count), 25)
    x = np.c_[np.ones(len(index)), rng.normal(size=(len(index), 2))]
    y = rng.logistic((x * rng.normal([0.3, 1, -0.5], 0.7, (count, 3))[index]).sum(axis=1)) > 0

    def model(rows):
        with pm.Model() as model:
            mu, sd = pm.Normal("mu", shape=3), pm.HalfNormal("sd", shape=3)
            beta = pm.Normal("beta", mu, sd, shape=(count, 3))
            pm.Bernoulli("y", logit_p=(x[rows] * beta[index[rows]]).sum(axis=1), observed=y[rows])
        return model

    def fit(rows):
        return pts.sample(model=model(rows), split="beta", random_seed=0, cores=1, **QUIET)

    idata = fit(index >= 0)
    result = pts.loo(idata, model=model(index >= 0), split="beta", **QUIET)
    found = elpd_i(result).where(result.pareto_k <= 0.7).values
    for left_out in (np.nanargmin(found), np.nanargmax(found)):
        rows, draws = index == left_out, fit(index != left_out).posterior
        mu, sd = (draws[name].values.reshape(-1, 3) for name in ("mu", "sd"))
        eta = rng.normal(mu, sd, (100, *mu.shape)) @ x[rows].T
        likelihoods = (y[rows] * eta - np.logaddexp(0, eta)).sum(axis=-1)
        expected = logsumexp(likelihoods) - np.log(likelihoods.size)
        assert found[left_out] == pytest.approx(expected, abs=0.1)


def test_bambi_and_pymc_agree_on_a_crossed_model():
    """Bambi stores neither the offsets nor the intercept that it samples, and PyMC stores both."""
    bmb = pytest.importorskip("bambi")
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": rng.integers(30, size=300), "item": rng.integers(8, size=300)})
    frame["x"] = rng.normal(5, 1, 300)
    frame["y"] = rng.normal(frame.x + rng.normal(size=30)[frame.g] + rng.normal(size=8)[frame.item])
    model = bmb.Model("y ~ x + (1 | g) + (1 | item)", frame)
    options = {"chains": 2, "cores": 1, "random_seed": 0, "target_accept": 0.9, **QUIET}
    theirs = model.fit(4000, **options)
    plain = pm.sample(8000, model=model.backend.model, **options)
    ours = pts.sample(2000, model=model, cores=1, random_seed=0, **QUIET)
    found = [elpd_i(pts.loo(fit, model=model, split="g", **QUIET)) for fit in (theirs, plain, ours)]
    np.testing.assert_allclose(found[0], found[2], atol=0.1)
    np.testing.assert_allclose(found[1], found[2], atol=0.1)
    shifts = pts.influence(theirs, model=model, split="g", **QUIET)
    assert {"Intercept", "x", "sigma", "1|g_sigma", "1|item[0]"} <= set(shifts.columns)
    assert "1|g[0]" not in shifts.columns


def test_streamed_rows_are_refused():
    rng = np.random.default_rng(0)
    rows = rng.normal(np.arange(8)[:, None], 1, (8, 50))
    with pm.Model():
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 3), shape=8)
        index = pm.Data("index", np.arange(8))
        pm.Normal("y", theta[index], observed=pm.Data("values", np.zeros(8)))
        idata = pts.sample(data=lambda n: {"values": rows[n]}, random_seed=0, cores=1, **QUIET)
        with pytest.raises(ValueError, match="streamed"):
            pts.loo(idata, **QUIET)
