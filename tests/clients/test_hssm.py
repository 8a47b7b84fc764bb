"""HSSM models in, and what ``HSSM.sample`` returns out."""

import arviz as az
import numpy as np
import pytest

import pymc_twostage as pts
from tests.harness import QUIET, assert_same_result, fit
from tests.recorded import recorded

hssm = pytest.importorskip("hssm")

DRIFT = "v ~ 1 + conflict + (1 + conflict | participant_id)"
DRIFT_PRIORS = {  # their defaults differ between the versions of HSSM
    "Intercept": {"name": "Normal", "mu": 0.0, "sigma": 0.25},
    "conflict|participant_id": {
        "name": "Normal",
        "mu": 0.0,
        "sigma": {"name": "Weibull", "alpha": 1.5, "beta": 0.3},
    },
}


def trials():
    frame = hssm.load_data("cavanagh_theta").query("participant_id < 5")
    return frame.assign(conflict=(frame.conf == "HC").astype(float)).reset_index(drop=True)


def diffusion():
    formulas = {name: f"{name} ~ 1 + (1 | participant_id)" for name in "azt"} | {"v": DRIFT}
    include = [{"name": name, "formula": formula} for name, formula in formulas.items()]
    include[-1]["prior"] = DRIFT_PRIORS
    return hssm.HSSM(trials(), model="ddm", include=include, link_settings="log_logit")


@pytest.fixture(scope="module")
def model():
    return diffusion()


@pytest.fixture(scope="module")
def idata(model):
    return fit(model, "participant_id", draws=500)


def test_the_result_is_in_hssms_terms(model, idata):
    free = {rv.name for rv in model.pymc_model.free_RVs}
    effects = {name.removesuffix("_offset") for name in free}
    assert set(idata.posterior.data_vars) == free | effects
    assert model.traces is idata
    assert "v_Intercept" in az.summary(model.traces, var_names=["v_Intercept"]).index


def test_hssm_finds_the_same_log_likelihood(model, idata):
    """It starts from the raw predictors, so this needs the right intercept."""
    few = idata.isel(draw=slice(10), missing_dims="ignore")
    theirs = model.log_likelihood(few, inplace=False).log_likelihood["rt,response"]
    ours = few.log_likelihood["rt,response"]
    assert ours.dims == theirs.dims
    np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


def test_predictions_resemble_the_data(model, idata):
    predicted = model.sample_posterior_predictive(draws=5, inplace=False)
    times, choices = np.moveaxis(predicted.posterior_predictive["rt,response"].values, -1, 0)
    assert np.median(times) == pytest.approx(trials().rt.median(), rel=0.1)
    assert choices.mean() == pytest.approx(trials().response.mean(), abs=0.1)


def test_parameters_that_do_not_vary_are_shared_and_the_level_is_found():
    include = [{"name": "v", "formula": "v ~ 1 + (1 | participant_id)"}]
    plan = pts.split(hssm.HSSM(trials(), model="ddm", include=include))
    roles = {line.split()[0]: line.split()[1] for line in str(plan).splitlines()}
    assert plan.groups == tuple("01234")
    assert [roles[name] for name in "azt"] == ["shared"] * 3


def test_a_black_box_is_refused():
    with pytest.raises(pts.SplitError, match="loglik_kind='analytical'"):
        pts.split(hssm.HSSM(trials(), model="ddm", loglik_kind="blackbox"))


def test_agrees_with_hssms_own_sampler(idata):
    options = {"draws": 600, "tune": 400, "chains": 2, "target_accept": 0.9} | QUIET
    theirs = recorded("hssm", lambda: diffusion().sample("nutpie", **options), least_ess=100)
    assert_same_result(idata, theirs)
