import dataclasses
import datetime
import warnings
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_twostage as pts
from tests.forms import SPLITS
from tests.harness import QUIET, fit
from tests.models import ragged, ragged_rows


@pytest.fixture(scope="module")
def model():
    return ragged()


@pytest.fixture(scope="module")
def idata(model):
    return fit(model, idata_kwargs={"log_likelihood": True})


def test_result_looks_like_that_of_pm_sample(model, idata):
    with model:
        theirs = pm.sample_prior_predictive(5)
    assert type(idata) is type(theirs)
    assert set(idata.posterior.data_vars) == set(theirs.prior.data_vars)
    assert idata.posterior["theta"].dims == ("chain", "draw", "site")
    assert idata.posterior["theta"].shape == (4, 1000, 5)
    assert list(idata.posterior["site"].values) == list("abcde")
    np.testing.assert_allclose(idata.posterior["tau"] ** 2, idata.posterior["tau2"])
    for group, name in [("observed_data", "y"), ("constant_data", "idx")]:
        xr.testing.assert_equal(idata[group][name], theirs[group][name])
    assert not idata.sample_stats["diverging"].any()


def test_result_works_with_arviz_and_pymc(model, idata):
    assert "theta[a]" in az.summary(idata).index
    az.plot_trace(idata, var_names=["mu"])
    other = fit(ragged(mu_sd=0.1), idata_kwargs={"log_likelihood": True})
    assert set(az.compare({"wide": idata, "narrow": other}).index) == {"wide", "narrow"}
    with model:
        predictions = pm.sample_posterior_predictive(idata, **QUIET).posterior_predictive["y"]
        again = pm.compute_log_likelihood(idata, extend_inferencedata=False, progressbar=False)
    assert predictions.shape == (4, 1000, 165)
    np.testing.assert_allclose(again["y"], idata.log_likelihood["y"])


def test_diagnostics_survive_netcdf(idata, tmp_path):
    idata.to_netcdf(path := str(tmp_path / "fit.nc"))
    before, after = pts.diagnose(idata), pts.diagnose(az.from_netcdf(path))
    pd.testing.assert_frame_equal(before.parameters, after.parameters)
    pd.testing.assert_frame_equal(before.groups, after.groups, check_dtype=False)
    assert list(after.groups.rows) == [30, 50, 20, 40, 25]
    assert (after.parameters.ess < after.parameters.ess_chains).all()


@pytest.mark.filterwarnings("ignore::pymc_twostage.TwoStageWarning")
def test_same_seed_gives_the_same_draws_on_any_number_of_cores():
    model = SPLITS["data_containers_without_dims"].model()  # it has a NUTS step in stage 2
    short = partial(fit, model, draws=50, tune=150, chains=2, stage1_draws=100)
    one, two, other = short(cores=1), short(cores=2), short(random_seed=2)
    for name in one.posterior.data_vars:
        np.testing.assert_array_equal(one.posterior[name], two.posterior[name])
    assert not np.array_equal(one.posterior["mu"], other.posterior["mu"])


@pytest.mark.long
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_steps_run_in_parallel_chains(context):
    plan = pts.split(SPLITS["data_containers_without_dims"].model(), "theta")
    pools = pts.sample_stage1(plan, **QUIET)
    options = {"draws": 100, "tune": 100, "chains": 2, "model": plan.stage2_model(pools)}
    runs = [
        pm.sample(step=plan.steps(pools), cores=cores, mp_ctx=context, **options, **QUIET)
        for cores in (1, 2)
    ]
    np.testing.assert_allclose(*(run.posterior["theta"] for run in runs))


def test_plan_is_immutable_and_shows_roles_and_steps(model):
    before = model.str_repr(), dict(model.named_vars)
    plan = pts.split(model, at=model["theta"])
    assert before == (model.str_repr(), dict(model.named_vars))
    assert plan.groups == tuple("abcde")
    lines = {line.split()[0]: line for line in str(plan).splitlines()}
    assert "hyperparameter" in lines["tau2"] and "ConjugateGibbs (InverseGamma)" in lines["tau2"]
    assert "split" in lines["theta"] and "PoolMetropolis" in lines["theta"]
    assert "local" in lines["sigma2"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.groups = ()


def test_plan_names_the_method_that_runs():
    with pm.Model() as small:
        theta = pm.Normal("theta", pm.Normal("mu"), shape=4)
        pm.Normal("y", theta[np.arange(40) % 4], observed=np.zeros(40))
    *_, route, _, last = str(pts.split(small, at="theta")).splitlines()
    report = pts.diagnose(pts.sample(model=small, random_seed=1, progressbar=False))
    assert route == f'sample() will use method="{report.method}", as {report.reason}.'
    assert last.startswith("Exact")


def test_group_model_is_an_ordinary_model_of_scalars(model):
    group = pts.split(model, "site").group_model("c")
    idx, y = ragged_rows()
    assert {rv.name: rv.ndim for rv in group.free_RVs} == {"theta": 0, "sigma2": 0}
    np.testing.assert_array_equal(group.rvs_to_values[group["y"]].eval(), y[idx == 2])
    assert np.isfinite(group.compile_logp(mode="FAST_COMPILE")(group.initial_point()))


def test_set_data_is_honoured_and_an_earlier_plan_keeps_its_rows():
    model = ragged()
    plan = pts.split(model, "theta")
    idx, y = ragged_rows((20, 20, 30, 30, 30))
    pm.set_data({"idx": idx, "values": y + 5}, model=model)
    assert fit(model).posterior["mu"].mean() > 4
    old = pts.sample_stage1(plan, **QUIET)
    assert old["a"].posterior["theta"].mean() < 4
    with pytest.raises(ValueError, match="'a'.* is stale"):
        pts.sample_stage2(pts.split(model, "theta"), old)


LABELS = {
    "text": ["Zoë", "a/b", "two words", "../up", "<b>$x^$</b>"],
    "integers": [10, -3, 7, 0, 99],
    "timestamps": pd.date_range("2020-01-01", periods=5),
    "dates": [datetime.date(2020, 1, day) for day in range(1, 6)],
    "categorical": pd.Categorical(list("vwxyz")),
    "multiindex": pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1), ("b", 2), ("c", 1)]),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", LABELS)
def test_labels_as_people_have_them(kind, tmp_path):
    labels = list(LABELS[kind])
    plan = pts.split(ragged(labels=LABELS[kind]), "site")
    pts.sample_stage1(plan, store=tmp_path, **QUIET)
    pools = pts.Pools.load(tmp_path)
    assert list(plan.groups) == list(pools) == labels
    idata = pts.sample_stage2(plan, pools, 300, tune=100, **QUIET)
    assert list(idata.posterior["theta"].get_index("site")) == labels
    report = pts.diagnose(idata)
    assert len(report.groups) == 5
    assert "<b>$" not in plan._repr_html_() + pools._repr_html_() + report._repr_html_()


@pytest.mark.long
def test_float32():
    with pytensor.config.change_flags(floatX="float32"):
        model = ragged()
        single = fit(model)
    assert single.posterior["theta"].dtype == "float32"
    assert pts.compare(single, fit(ragged(), random_seed=2)).diff_mcse.abs().max() < 4


def test_large_deterministic_is_announced_and_var_names_leaves_it_out(monkeypatch):
    idx, y = ragged_rows((4000,) * 5)
    with ragged(idx, y) as model:
        pm.Deterministic("fitted", model["theta"][idx])
    assert set(fit(model, var_names=["mu", "theta"]).posterior.data_vars) == {"mu", "theta"}
    monkeypatch.setattr("nutpie.sample", None)
    with pytest.raises(pts.TwoStageWarning, match="'fitted' takes 0.64 GB.*var_names"):
        fit(model)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"var_names": ["thetta"]}, ValueError, "Did you mean 'theta'"),
        ({"draws": 0}, ValueError, "draws must be"),
        ({"target_accept": 2}, ValueError, "target_accept"),
        ({"idata_kwargs": {"colour": 1}}, TypeError, "'colour'"),
        ({"executor": 4}, TypeError, "concurrent.futures"),
        ({"data": {"values": []}}, TypeError, "function from group label"),
        ({"stage1_prior": {"sigma2": pm.Normal.dist()}}, pts.SplitError, "not a split variable"),
        ({"stage1_prior": {"theta": 1.0}}, pts.SplitError, "pm.Normal.dist"),
        ({"stage1_prior": {"theta": pm.Normal.dist(shape=3)}}, pts.SplitError, "does not fit"),
    ],
)
def test_bad_arguments_are_named(model, options, error, message):
    with pytest.raises(error, match=message):
        fit(model, **options)


def test_progress_is_one_bar(model, capfd):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(model, progressbar=True)
    out, err = capfd.readouterr()
    assert [line[:7] for line in (out + err).splitlines() if "━" in line] == ["Stage 2"]
