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
from pymc_twostage.fitting import choose, full
from pymc_twostage.fitting.whole_model import WholeModel
from tests.harness import QUIET, assert_matches, fit, model_logp, normal_normal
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
    return fit(steep(), method="auto", draws=3000)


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


def test_a_long_handover_is_announced_with_its_estimate(monkeypatch, caplog):
    monkeypatch.setattr(full, "expected_seconds", lambda run: 10 * choose.LONG_WAIT)
    with caplog.at_level("INFO", "pymc.twostage"):
        fit(steep(), method="auto")
    [line] = [message for message in caplog.messages if "Handing over" in message]
    assert "'root'" in line and "about 10 min" in line and 'method="pools"' in line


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


def test_non_centred_coordinates_keep_the_density():
    """The density in ``z`` is PyMC's own times a Jacobian that is found by differences."""
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        theta = pm.MvNormal("theta", pm.Normal("mu", shape=2), chol=chol, shape=(3, 2))
        scale = pm.LogNormal("scale", 0, pm.HalfNormal("spread"), shape=3)
        pm.Normal("y", theta, scale[:, None], observed=np.arange(6.0).reshape(3, 2))
    written = WholeModel.of(pts.split(model, "theta")._blueprint)
    draws = np.random.default_rng(0).normal(0, 1, (200, written.packing.size))
    [spread] = [place for entry, place in written.packing.places.items() if entry.name == "spread"]
    draws[:, spread] = np.log(abs(draws[:, spread]))  # a scale that may be zero
    whole, moved = written.adapted(draws)
    assert [var.name for var in whole.coordinates] == ["theta", "spread", "scale"]
    for name, values in whole.values(moved).items():
        np.testing.assert_allclose(values, written.values(draws)[name], atol=1e-8)
    assert whole.density(moved[:3]) is not None
    gaps = []
    for x in moved[:3]:
        values = whole.values(x + np.vstack([0 * x, 1e-6 * np.eye(len(x))]))
        flat = np.hstack([draws.reshape(len(x) + 1, -1) for draws in values.values()])
        volume = np.linalg.slogdet((flat[1:] - flat[0]) / 1e-6)[1]
        natural = model_logp(model, {name: draws[0] for name, draws in values.items()})
        gaps.append(whole.logp(x) - natural - volume)
    np.testing.assert_allclose(gaps, 0, atol=1e-3)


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
@pytest.mark.parametrize("method", ["stand-ins", "rows"])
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


@pytest.mark.parametrize(
    ("groups", "rows", "first"),
    [(99, 4, "pools"), (100, 4, "rows"), (100, 10, "pools"), (1000, 10, "rows")],
)
def test_many_tiny_groups_start_with_sweeps(groups, rows, first, monkeypatch):
    class Started(Exception):
        pass

    def stop(run):
        raise Started

    monkeypatch.setattr(choose.METHODS[first], "sample", stop)
    with pm.Model(), pytest.raises(Started):
        theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=groups)
        idx = np.repeat(np.arange(groups), rows)
        pm.Poisson("y", pm.math.exp(theta[idx]), observed=idx % 7)
        pts.sample(split="theta", **QUIET)
