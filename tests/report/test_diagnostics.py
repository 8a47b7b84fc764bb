"""The report follows the posterior as it is now, and names only what that holds."""

from itertools import permutations

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_twostage as pts
from pymc_twostage.compat import groups_of, inference_data
from pymc_twostage.report.diagnostics import in_users_words
from tests.groups.test_closed_forms import elpd_i
from tests.harness import QUIET, fit
from tests.models import known_noise, noisy_groups, ragged


def edited(idata, change):
    groups = groups_of(idata)
    return inference_data(groups | {"posterior": change(groups["posterior"])})


def with_contrast(posterior):
    contrast = posterior["theta"][..., 0] - posterior["theta"][..., 1]
    return posterior.assign(contrast=contrast.reset_coords(drop=True), weights=("cell", [1, 2]))


@pytest.fixture(scope="module")
def exact():
    return fit(known_noise(*noisy_groups()), method="full", chains=2, cores=1, target_accept=0.95)


def test_an_added_quantity_gets_the_largest_pool_error():
    report = pts.diagnose(edited(fit(ragged(), cores=1), with_contrast))
    added, others = report.parameters.loc["contrast"], report.parameters.drop("contrast")
    assert added.ess_pools == min(others.ess_pools.min(), report.groups.pool_ess.min())
    assert 1 / added.ess == pytest.approx(1 / added.ess_chains + 1 / added.ess_pools)
    assert added.mcse == pytest.approx(added.sd / added.ess**0.5)
    assert "Added after sampling (1 of 1)" in str(report)


def test_an_added_quantity_of_an_exact_fit_has_the_error_of_its_chains(exact):
    added = pts.diagnose(edited(exact, with_contrast)).parameters.loc["contrast"]
    assert added.ess == pytest.approx(added.ess_chains)


def test_a_thinned_fit_is_judged_again(exact):
    report = pts.diagnose(exact.sel(draw=slice(None, None, 20)))
    assert report.groups.ess.max() <= 100 < pts.diagnose(exact).groups.ess.min()
    np.testing.assert_allclose(report.groups.ess, report.parameters.ess.filter(like="theta"))
    walks = edited(exact, lambda draws: draws.cumsum("draw").assign_coords(draws.coords))
    stuck = edited(walks, lambda draws: draws.isel(draw=slice(None, None, 2)))
    assert "has not mixed" in pts.diagnose(stuck).problems[0]


def test_a_model_that_does_not_split_is_reported_compared_and_scored():
    rng = np.random.default_rng(0)
    home, away = np.array(list(permutations(range(4), 2)) * 5).T
    with pm.Model(coords={"team": list("abcd")}) as model:
        skill = pm.Normal("skill", dims="team")
        pm.Normal("lead", skill[home] - skill[away], observed=rng.normal(0.3 * (home - away)))
    idata = pts.sample(500, model=model, cores=1, **QUIET)
    report = pts.diagnose(idata)
    assert report.method == "full" and report.groups.empty
    assert "Common variables (4 of 4)" in report._repr_html_()
    assert str(report).splitlines()[1].startswith("Reason: the model does not split")
    [axis] = pts.plot_diagnostics(idata)
    assert {label.get_text() for label in axis.get_yticklabels()} == set(report.parameters.index)
    assert len(pts.plot_compare(idata, idata)) == len(pts.compare(idata, idata)) == 4
    plt.close("all")
    rounds = pts.loo(idata, model=model, groups=np.arange(60) // 4, progressbar=False)
    assert len(elpd_i(rounds)) == 15


def test_messages_name_the_users_variables():
    message = "It's off in 'z_centred', '1|g_offset_centred', 'a_offset' (2) and 'b (uncentred)'."
    found = in_users_words(message, {"z", "1|g", "a", "a_offset", "b"})
    assert found == "It's off in 'z', '1|g', 'a_offset' (2) and 'b'."


@pytest.mark.long
def test_a_warning_names_no_offset_that_bambi_leaves_out():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.arange(8).repeat(20)})
    model = bmb.Model("y ~ (1|g)", frame.assign(y=rng.normal(rng.normal(size=8)[frame.g])))
    with pytest.warns(pts.TwoStageWarning, match=r"has not mixed in .*'1\|g'") as caught:
        fit(model, "g", "full", cores=1, tune=1, draws=100, max_treedepth=1)
    assert not any("offset" in str(warning.message) for warning in caught)


@pytest.mark.long
@pytest.mark.parametrize(("method", "title"), [("pools", "Shrinkage of 1|g"), ("linear", "1|g")])
def test_a_bambi_fit_holds_and_shows_bambis_variables_also_after_predict(method, title):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.arange(30).repeat(20), "x": rng.normal(3, 1, 600)})
    frame["y"] = rng.normal(frame.x + rng.normal(size=30)[frame.g])
    model = bmb.Model("y ~ x + (1|g)", frame)
    idata = fit(model, "g", method=method, cores=1, idata_kwargs={"log_prior": True})
    assert set(idata.log_prior.data_vars) == {"Intercept", "x", "sigma", "1|g_sigma"}
    if hasattr(model, "compute_log_prior"):
        for name, theirs in model.compute_log_prior(idata, inplace=False).log_prior.items():
            np.testing.assert_allclose(idata.log_prior[name], theirs)
    assert pts.plot_diagnostics(idata, "1|g")[-1].get_title() == title
    plt.close("all")

    before = elpd_i(pts.loo(idata, model=model, progressbar=False))
    model.predict(idata, data=frame.head(), kind="response")
    np.testing.assert_allclose(elpd_i(pts.loo(idata, model=model, progressbar=False)), before)
    assert "Group-level variables, lowest ess first (5 of 30)" in str(pts.diagnose(idata))
