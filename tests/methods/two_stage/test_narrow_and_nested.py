"""Populations that pools cannot cover, and levels nested in the marked one."""

import numpy as np
import pymc as pm
import pytest
import scipy.stats

import pymc_twostage as pts
from pymc_twostage.methods.two_stage.stage1.workers import Workers
from tests.harness import assert_matches, fit, normal_normal

rng = np.random.default_rng(0)
SE = rng.uniform(0.7, 1.4, 60)
ESTIMATES = rng.normal(rng.normal(0, 0.1, 60), SE)


def narrow():
    with pm.Model() as model:
        theta = pm.Normal("mu", 0, 5) + pm.HalfNormal("tau") * pm.Normal("z", shape=60)
        # Written as a Potential, it is not recognised as linear, and needs fitted stand-ins.
        pm.Potential("y", -0.5 * ((pm.Deterministic("theta", theta) - ESTIMATES) / SE) ** 2)
    return model


def test_narrow_population_is_sampled_on_stand_ins():
    idata = fit(narrow(), method="stand-ins", draws=3000)
    assert pts.diagnose(idata).method == "stand-ins"
    answer = normal_normal(ESTIMATES, SE, scipy.stats.halfnorm.logpdf, 5)
    assert_matches(idata, answer, ["mu", "tau", "theta"])


def test_pools_go_on_with_stand_ins_where_stage_1_shows_a_narrow_population():
    report = pts.diagnose(fit(narrow(), method="auto", stage1_draws=1000))
    assert (report.method, report.abandoned) == ("stand-ins", []) and "narrow" in report.reason


def test_wrong_stand_ins_are_not_used(monkeypatch):
    polynomials = Workers.polynomials

    def tilted(*arguments):
        coefficients = polynomials(*arguments)
        coefficients[1] += 0.5
        return coefficients

    monkeypatch.setattr(Workers, "polynomials", tilted)
    idata = fit(narrow(), method="auto", stage1_draws=1000)
    report = pts.diagnose(idata)
    [attempt] = report.abandoned
    assert report.method == "full" and "on stand-ins" in attempt.reason
    assert abs(idata.posterior["mu"].mean() - np.average(ESTIMATES, weights=SE**-2)) < 0.15


@pytest.mark.long
def test_marking_the_outer_level_gives_the_closed_form():
    school = np.repeat(np.arange(12), 8)
    teacher = np.repeat(np.arange(96), 5)
    random = np.random.default_rng(1)
    y = random.normal(random.normal(random.normal(0, 1, 12)[school], 0.7)[teacher])
    with pm.Model() as model:
        outer = pm.HalfNormal("sd_school", 2) * pm.Normal("school", shape=12)
        inner = pm.HalfNormal("sd_teacher", 2) * pm.Normal("teacher", shape=96)
        pm.Normal("y", outer[school[teacher]] + inner[teacher], 1, observed=y)
    idata = fit(model, "school", draws=2500)
    assert len(pts.diagnose(idata).groups) == 96
    assert idata.sample_stats["diverging"].mean() < 0.001

    # The design is balanced, so two sums of squares are sufficient.
    means = y.reshape(12, 8, 5).mean(axis=2)
    within, between = (8 * means.var(axis=1)).sum(), (means.mean(axis=1) ** 2).sum()
    a, b = (g.ravel() for g in np.meshgrid(np.linspace(0.005, 4, 800), np.linspace(0.2, 1.5, 500)))
    low, high = b**2 + 1 / 5, a**2 + (b**2 + 1 / 5) / 8
    misfit = (
        84 * np.log(low) + within / low + 12 * np.log(high) + between / high + (a**2 + b**2) / 4
    )
    at = random.choice(len(a), 100_000, p=scipy.special.softmax(-misfit / 2))
    assert_matches(idata, {"sd_school": a[at], "sd_teacher": b[at]}, ["sd_school", "sd_teacher"])
