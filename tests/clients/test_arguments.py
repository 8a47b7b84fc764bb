"""Changing ``pm.sample`` to ``pts.sample`` is the whole migration."""

import inspect
import logging
import multiprocessing
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_twostage as pts
from pymc_twostage import arguments
from tests.harness import fit
from tests.models import ragged

PYMC_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(pm.sample).parameters.items()
    if parameter.kind is not parameter.VAR_KEYWORD
}
HARMLESS = {
    "init": "advi+adapt_diag",
    "n_init": 10,
    "jitter_max_retries": 1,
    "nuts_sampler": "numpyro",
    "blas_cores": 1,
    "backend": "jax",
    "compile_kwargs": {"mode": "FAST_COMPILE"},
    "progressbar_theme": "dark",
    "keep_warning_stat": True,
}


@pytest.fixture(scope="module")
def model():
    return ragged()


def start_of(blueprint, name):
    joint = blueprint.joint
    return joint.env.point[joint.variables[name].value]


def test_every_argument_of_pm_sample_is_taken_and_documented(model, up_to_stage1):
    defaults = {name: value for name, value in PYMC_DEFAULTS.items() if name != "model"}
    blueprint, settings = up_to_stage1(model, **defaults)
    assert blueprint.labels == list("abcde") and settings.target_accept == 0.8
    manual = (Path(__file__).parents[2] / "docs" / "api.md").read_text()
    assert [name for name in PYMC_DEFAULTS if f"`{name}`" not in manual] == []


def test_harmless_arguments_leave_the_draws_as_they_are(model):
    assert set(HARMLESS) == set(arguments.HARMLESS)
    tuning = {"nuts": {"max_treedepth": 12}, "metropolis": {"scaling": 2}, "step_scale": 0.1}
    plain, other = fit(model, draws=300), fit(model, draws=300, **HARMLESS, **tuning)
    for name in plain.posterior.data_vars:
        xr.testing.assert_equal(plain.posterior[name], other.posterior[name])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"return_inferencedata": False}, ValueError, "no MultiTrace"),
        ({"callback": print}, ValueError, "plan.stage2_model"),
        ({"trace": object()}, ValueError, "store="),
        ({"discard_tuned_samples": False}, ValueError, "no warm-up draws"),
        ({"idata_kwargs": {"save_warmup": True}}, ValueError, "no warm-up draws"),
        ({"nuts_sampler": "stan"}, ValueError, "'stan' is unknown"),
        ({"chians": 2}, TypeError, "Did you mean 'chains'"),
        ({"nuts": {"target_acept": 0.9}}, TypeError, "Did you mean 'target_accept'"),
        ({"nuts": {"target_accept": 0.9}, "target_accept": 0.95}, ValueError, "Give it once"),
        ({"mp_ctx": "threads"}, ValueError, "'spawn'"),
        ({"initvals": {"nu": 1.0}}, ValueError, "initvals has 'nu'"),
        ({"initvals": {"theta": np.zeros(3)}}, ValueError, "initvals"),
        ({"initvals": {"tau2": -1.0}}, ValueError, "initvals"),
        ({"initvals": "map"}, TypeError, "initvals must map"),
        ({"omit_offsets": True}, TypeError, "no argument 'omit_offsets'"),
    ],
)
def test_what_cannot_be_served_is_refused_at_once(model, up_to_stage1, options, error, message):
    with pytest.raises(error, match=message):
        up_to_stage1(model, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"target_accept": 0.93},
        {"nuts": {"target_accept": 0.93, "max_treedepth": 12}},
        {"nuts_sampler_kwargs": {"target_accept": 0.93}},
        {"nuts_sampler_kwargs": {"nuts_kwargs": {"target_accept_prob": 0.93}}},
    ],
)
def test_target_accept_is_found_wherever_pymc_takes_it(model, up_to_stage1, options):
    assert up_to_stage1(model, **options)[1].target_accept == 0.93


def test_a_nuts_step_gives_its_target_and_any_other_is_refused(model, up_to_stage1):
    with model, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        nuts, other = pm.NUTS(target_accept=0.93), pm.Slice([model["mu"]])
    assert up_to_stage1(model, step=nuts)[1].target_accept == 0.93
    with pytest.raises(ValueError, match="step=Slice"):
        up_to_stage1(model, step=[nuts, other])


def test_initvals_set_the_start_and_leave_the_model_alone(model, up_to_stage1):
    start = {model["mu"]: 3, "tau2_log__": np.log(4.0), "theta": np.arange(5.0), "tau": 2.0}
    for initvals in (start, [None, start, {"mu": -1}]):
        blueprint, _ = up_to_stage1(model, initvals=initvals)
        assert (start_of(blueprint, "mu"), start_of(blueprint, "tau2")) == pytest.approx((3, 4))
        assert start_of(blueprint, "theta").tolist() == [0, 1, 2, 3, 4]
    assert set(model.rvs_to_initial_values.values()) == {None}


def test_initvals_rescue_a_model_whose_default_start_is_impossible(up_to_stage1):
    with ragged() as model:
        pm.Potential("far", pm.math.switch(model["mu"] > 20, 0, -np.inf))
    with pytest.raises(pts.SplitError, match="not finite"):
        up_to_stage1(model, split="theta")
    assert start_of(up_to_stage1(model, split="theta", initvals={"mu": 25.0})[0], "mu") == 25


def test_quiet_hides_the_bar_and_the_log(model, capfd, caplog):
    with caplog.at_level(logging.INFO, "pymc"):
        pts.sample(300, model=model, random_seed=1, quiet=True)
        assert not caplog.records and capfd.readouterr() == ("", "")
        pts.split(model)
        assert caplog.messages == ["Splitting at 'site', into 5 groups."]


def test_convergence_checks_can_be_turned_off_but_stay_in_the_report(model, monkeypatch):
    monkeypatch.setattr("pymc_twostage.report.problems.WORST_R_HAT", 0.5)
    short = {"draws": 300, "repair": False}
    with pytest.warns(pts.TwoStageWarning, match="Stage 2 has not mixed"):
        fit(model, **short)
    idata = fit(model, compute_convergence_checks=False, **short)
    assert "Stage 2 has not mixed" in pts.diagnose(idata).problems[0]


def test_mp_ctx_reaches_stage_2(model, monkeypatch):
    def stop(*_, mp_ctx, **__):
        raise InterruptedError(mp_ctx)

    context = multiprocessing.get_context("spawn")
    monkeypatch.setattr("pymc_twostage.methods.two_stage.stage2.sampling.run_each", stop)
    with pytest.raises(InterruptedError) as stopped:
        fit(model, mp_ctx=context, repair=False)
    assert stopped.value.args == (context,)
