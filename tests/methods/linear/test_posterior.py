"""Whole fits of linear mixed models."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_twostage as pts
from pymc_twostage.methods.linear.group_draws import GroupDraws
from tests.harness import assert_matches, fit, normal_normal
from tests.methods.linear import mixed_models as models
from tests.recorded import reference

METHOD = {"method": "linear"}


def known_errors(tau, centred=True):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.5, 2, 30)
    y = 1 + tau * rng.normal(size=30) + rng.normal(0, se)
    with pm.Model() as model:
        mu, sd = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2)
        if centred:
            theta = pm.Normal("theta", mu, sd, shape=30)
        else:
            theta = pm.Deterministic("theta", mu + sd * pm.Normal("z", shape=30))
        pm.Normal("y", theta, se, observed=y)
    return model, normal_normal(y, se, stats.halfnorm(scale=2).logpdf, 5)


@pytest.mark.parametrize(("tau", "centred"), [(0, True), (1.5, False)])
def test_posterior_is_the_closed_form(tau, centred):
    model, exact = known_errors(tau, centred)
    idata = fit(model, draws=4000, **METHOD)
    assert_matches(idata, exact, ["mu", "tau", "theta"])


def test_the_former_name_of_the_method_still_works():
    assert pts.diagnose(fit(known_errors(1)[0], method="stand-ins")).method == "linear"


def test_shallow_trees_give_the_closed_form_too(monkeypatch):
    monkeypatch.setattr("pymc_twostage.methods.linear.method.COSTLY_WORK", 0)
    model, exact = known_errors(1.5)
    idata = fit(model, draws=4000, **METHOD)
    assert idata.sample_stats["n_steps"].max() == 3
    assert_matches(idata, exact, ["mu", "tau", "theta"])


def test_groups_are_not_drawn_unless_they_are_wanted(monkeypatch):
    sizes, drawn = [], GroupDraws._drawn

    def counted(self, number):
        sizes.append(len(self.weights))
        return drawn(self, number)

    monkeypatch.setattr(GroupDraws, "_drawn", counted)
    idata = fit(known_errors(1)[0], var_names=["mu", "tau"], **METHOD)
    assert set(idata.posterior.data_vars) == {"mu", "tau"}
    assert 0 < sum(sizes) < 20  # for the checks


def test_wrong_integral_is_not_returned(monkeypatch):
    def without_first_group(levels):
        [level] = levels
        return [
            replace(
                level, values=level.values[:, 1:], parent=level.parent[1:], count=level.count[1:]
            )
        ]

    monkeypatch.setattr(
        "pymc_twostage.methods.linear.marginal_density.condensed", without_first_group
    )
    with pytest.raises(pts.SplitError, match="log density is off"):
        fit(known_errors(1)[0], **METHOD)


@pytest.mark.long
def test_bambi_model_with_nested_slopes_is_integrated_by_default():
    bambi = pytest.importorskip("bambi")
    table = pd.DataFrame({"y": models.Y, "t": models.T, "c": models.CLASS, "s": models.SCHOOL})
    model = bambi.Model("y ~ t + (t | s) + (1 | s:c)", table, categorical=["s", "c"])
    report = pts.diagnose(fit(model, None, method="auto"))
    assert report.method == "linear"
    assert not report.abandoned
    assert report.parameters.ess.min() > 400


@pytest.mark.long
def test_posterior_is_that_of_full_nuts():
    model, split = models.built(models.split_at_the_outer_factor)
    idata = fit(model, split, draws=4000, **METHOD)
    assert_matches(idata, reference("nested_linear", model), [rv.name for rv in model.free_RVs])


@pytest.mark.filterwarnings("ignore::pymc_twostage.TwoStageWarning")  # divergences at the bound
@pytest.mark.parametrize("seed", [1, 2])
def test_an_untransformed_sd_with_its_mode_on_the_bound(seed):
    y, se = np.random.default_rng(0).normal(0, 0.8, 40), np.ones(40)
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", default_transform=None)
        pm.Normal("y", pm.Normal("mu", 0, 5) + tau * pm.Normal("z", shape=40), se, observed=y)
    idata = fit(model, "z", draws=2000, random_seed=seed, **METHOD)
    assert_matches(idata, normal_normal(y, se, lambda tau: -(tau**2) / 2, 5), ["mu", "tau"])
