"""Pinned methods, handovers, and what the result says of both."""

import gc
import weakref

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import scipy.stats
from scipy.special import logsumexp, softmax

import pymc_twostage as pts
from tests.harness import QUIET, assert_matches, fit, normal_normal
from tests.models import SCHOOLS, known_noise, known_noise_answer, noisy_groups, ragged

rng = np.random.default_rng(3)
IDX, X = np.repeat(np.arange(6), 12), rng.uniform(size=72)
Y = rng.normal(np.linspace(-5, 5, 6)[IDX], 1)


def steep(rows=slice(None)):
    """The likelihood of the shared root is far from a quadratic.

    As a Potential, it is not seen to be Normal, so the groups are not integrated out.
    """
    with pm.Model() as model:
        idx, x, y = pm.Data("idx", IDX[rows]), pm.Data("x", X[rows]), pm.Data("values", Y[rows])
        theta = pm.Normal("theta", pm.Normal("mu"), pm.InverseGamma("tau", 4, 3), shape=6)
        mean = theta[idx] + x * pm.Normal("root", 0, 3) ** 5
        pm.Potential("y", -0.5 * ((y - mean) / 3) ** 2)
    return model


@pytest.fixture(scope="module")
def handed_over():
    return fit(steep(), method="auto", draws=3000, stage1_draws=1000)


def test_a_poor_expansion_ends_in_the_exact_posterior(handed_over):
    """The reference is a grid over the root and tau, with the Normal levels integrated out."""
    report = pts.diagnose(handed_over)
    assert (report.method, report.problems) == ("full", [])
    [attempt] = report.abandoned
    assert attempt.method == "pools" and "'root'" in attempt.reason and attempt.seconds > 0

    roots, taus = np.linspace(-2, 2, 1401), np.linspace(0.1, 10, 150)
    residuals = Y - X * roots[:, None] ** 5
    same = IDX[:, None] == IDX
    logp = [
        scipy.stats.multivariate_normal(cov=1 + tau**2 * same + 9 * np.eye(72)).logpdf(residuals)
        + scipy.stats.invgamma(4, scale=3).logpdf(tau)
        for tau in taus
    ]
    mass = softmax(logsumexp(logp, axis=0) - roots**2 / 18)
    exact = np.random.default_rng(0).choice(roots, 200_000, p=mass)
    assert_matches(handed_over, {"root": exact}, ["root"])


def test_the_report_says_what_ran_also_after_netcdf(handed_over, tmp_path):
    handed_over.to_netcdf(tmp_path / "fit.nc")
    report = pts.diagnose(az.from_netcdf(tmp_path / "fit.nc"))
    assert report.method == "full" and report.abandoned == pts.diagnose(handed_over).abandoned
    text = str(report)
    assert text.startswith('Method: "full"') and 'Abandoned: "pools" after' in text
    assert text.index("\nmu ") < text.index("\ntheta[") and "pareto_k" not in text


def test_plots_and_comparison_leave_out_what_does_not_apply(handed_over):
    assert [axis.get_title() for axis in pts.plot_diagnostics(handed_over)] == ["Mixing", "theta"]
    [axis] = pts.plot_compare(handed_over, handed_over, ["mu"])
    assert len(axis.lines) == 2
    assert (pts.compare(handed_over, handed_over).diff_sd == 0).all()
    plt.close("all")


def test_the_log_has_the_route_and_the_handover(caplog):
    with caplog.at_level("INFO", "pymc.twostage"):
        fit(steep(), method="auto", stage1_draws=1000)
    assert 'Sampling with method="pools", as the arguments ask for pools.' in caplog.messages
    [line] = [message for message in caplog.messages if "Handing over" in message]
    assert "'root'" in line and 'to method="full"' in line


@pytest.mark.long
@pytest.mark.parametrize("how", ["pinned", "no repair", "streamed"])
def test_without_a_handover_the_user_is_warned(how):
    model, options = steep(), {"method": "pools" if how == "pinned" else "auto"}
    if how == "no repair":
        options["repair"] = False
    if how == "streamed":
        model = steep(slice(1))
        options["data"] = lambda group: {"x": X[group == IDX], "values": Y[group == IDX]}
    with pytest.warns(pts.TwoStageWarning, match="'root' is too poor"):
        assert pts.diagnose(fit(model, **options)).method == "pools"


def test_a_pinned_method_is_refused_with_the_reason(tmp_path):
    with pytest.raises(pts.SplitError, match='"stand-ins".*sigma2.*local'):
        fit(ragged(), method="stand-ins")
    with pytest.raises(pts.SplitError, match='"full".*store='):
        fit(ragged(), method="full", store=tmp_path)
    with pytest.raises(ValueError, match="Did you mean 'stand-ins'"):
        fit(ragged(), method="standins")


def test_full_gets_through_a_funnel():
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        pm.Normal("y", theta, SCHOOLS[1], observed=SCHOOLS[0])
    answer = normal_normal(*SCHOOLS, scipy.stats.halfcauchy(scale=5).logpdf, 5)
    assert_matches(fit(model, method="full", draws=3000), answer, ["mu", "tau", "theta"])


@pytest.mark.parametrize("rows", [5, 8], ids=["as many rows", "more rows"])
def test_a_plan_reports_the_data_that_it_fitted(rows):
    y = np.arange(5.0)
    with pm.Model() as model:
        idx, values = pm.Data("idx", np.arange(5)), pm.Data("values", y)
        theta = pm.Normal("theta", pm.Normal("mu", 0, pm.Data("width", 5.0)), 2, shape=5)
        pm.Normal("y", theta[idx], 0.5, observed=values, shape=idx.shape)
    plan = pts.split(model, "theta")
    pm.set_data({"idx": np.zeros(rows, int), "values": np.ones(rows), "width": 0.1}, model)
    options = {"log_likelihood": True, "log_prior": True}
    idata = pts.sample_stage2(
        plan, pts.sample_stage1(plan, **QUIET), 200, idata_kwargs=options, **QUIET
    )
    draws, logpdf = idata.posterior, scipy.stats.norm.logpdf
    np.testing.assert_allclose(idata.observed_data["y"], y)
    np.testing.assert_allclose(idata.constant_data["width"], 5)
    np.testing.assert_allclose(idata.log_likelihood["y"], logpdf(y, draws["theta"].values, 0.5))
    np.testing.assert_allclose(idata.log_prior["mu"], logpdf(draws["mu"].values, 0, 5))
    assert len(model["values"].get_value()) == rows


def test_full_returns_all_that_was_asked_for():
    y, se = noisy_groups()
    with known_noise(y, se) as model:
        pm.Deterministic("gap", model["theta"] - model["mu"])
        pm.Poisson("new", pm.math.exp(model["mu"]))
        options = {"log_likelihood": True, "include_transformed": True}
        idata = pts.sample(2500, method="full", idata_kwargs=options, **QUIET)
    draws = idata.posterior
    assert_matches(idata, known_noise_answer(y, se), ["mu", "tau2", "theta"])
    np.testing.assert_allclose(draws["gap"], draws["theta"].values - draws["mu"].values[..., None])
    np.testing.assert_allclose(np.exp(draws["tau2_log__"]), draws["tau2"])
    assert draws["new"].values.mean() == pytest.approx(np.exp(draws["mu"].values).mean(), rel=0.02)
    expected = scipy.stats.norm.logpdf(y, draws["theta"].values, se)
    np.testing.assert_allclose(idata.log_likelihood["y"], expected)


@pytest.mark.long
def test_full_gives_a_discrete_variable_a_step_of_pymc():
    y, se = noisy_groups()
    with pm.Model() as model:
        theta = pm.Normal("theta", 2, 0.5 + pm.Bernoulli("wide", 0.5), shape=len(y))
        pm.Normal("y", theta, se, observed=y)
    idata = fit(model, method="full", draws=3000)
    evidence = [scipy.stats.norm.logpdf(y, 2, np.hypot(sd, se)).sum() for sd in (0.5, 1.5)]
    wide = pts.diagnose(idata).parameters.loc["wide"]
    assert abs(wide["mean"] - softmax(evidence)[1]) < 4 * wide.mcse


@pytest.mark.long
@pytest.mark.parametrize("method", ["linear", "rows", "full"])
def test_a_finished_fit_does_not_keep_its_model_alive(method):
    def fitted():
        with pm.Model() as model:
            theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau", 5), shape=6)
            mean = theta[IDX] + np.c_[X, X**2] @ pm.Normal("b", shape=2)
            pm.Normal("y", mean, 1, observed=Y)
        return fit(model, method=method, draws=300, chains=2), weakref.ref(model)

    _idata, model = fitted()
    gc.collect()
    gc.collect()  # the first pass only drops what was cached for the model
    assert model() is None
