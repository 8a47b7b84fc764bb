"""The sweeps against a closed form and against recorded runs of full NUTS."""

import json

import numpy as np
import pymc as pm
import pytest

import pymc_twostage as pts
from benchmarks.crossed_calibration import wrong_ratio
from pymc_twostage.methods.sweeps import method as rows
from pymc_twostage.numerics.mixing import mixing
from tests.harness import QUIET
from tests.methods.sweeps.record import PATH, summary
from tests.methods.sweeps.zoo import ZOO, Design, built

D = Design(rows=90, users=40, items=6)  # many users have one row, and some have none
ERRORS = 4  # Monte Carlo standard errors that an estimate may be off by


def linear_model():
    with pm.Model(coords={"user": range(D.users), "item": range(D.items)}) as model:
        pm.Normal("y", D.predictor(), 1, observed=D.y)
        pm.Normal("new_user", 0, model["sd_user"])
    return model


@pytest.fixture(scope="module")
def exact():
    """Posterior means and variances: the two sds on a grid, and all else in closed form."""
    design = np.c_[np.ones(D.rows), D.x, np.eye(D.users)[D.user], np.eye(D.items)[D.item]]
    grid = np.arange(0.04, 3.6, 0.08)
    log_mass, first, second = [], [], []
    for user, item in np.reshape(np.meshgrid(grid, grid), (2, -1)).T:
        scaled = design * np.r_[2, 1, [user] * D.users, [item] * D.items]
        precision = scaled.T @ scaled + np.eye(design.shape[1])
        covariance = np.linalg.inv(precision)
        mean = covariance @ scaled.T @ D.y
        fit = mean @ precision @ mean - np.linalg.slogdet(precision)[1]
        log_mass.append((fit - user**2 - item**2) / 2)
        chosen, units = [0, 1, 2, -1], np.array([2, 1, 1, 1])
        first.append([user, item, 0, *(mean[chosen] * units)])
        variances = [0, 0, user**2, *(np.diag(covariance)[chosen] * units**2)]
        second.append(np.square(first[-1]) + variances)
    weights = np.exp(log_mass - np.max(log_mass))
    mean, square = (np.average(own, axis=0, weights=weights) for own in (first, second))
    return mean, square - mean**2


def largest_error(idata, exact):
    """Of the means and variances, in Monte Carlo standard errors."""
    posterior = idata.posterior
    scalars = [posterior[name].values for name in ("sd_user", "sd_item", "new_user", "mu", "b")]
    levels = posterior["z_user"].values[..., 0], posterior["z_item"].values[..., -1]
    draws = np.stack([*scalars, *levels], axis=-1)
    mean, variance = exact
    errors = np.concatenate([draws - mean, (draws - mean) ** 2 - variance], axis=-1)
    return max(abs(errors.mean(axis=(0, 1))) / errors.std(axis=(0, 1)) * mixing(errors)[1] ** 0.5)


def test_a_linear_model_matches_its_closed_form(exact):
    idata = pts.sample(700, chains=2, model=linear_model(), method="rows", **QUIET)
    assert largest_error(idata, exact) < ERRORS
    assert pts.diagnose(idata).method == "rows"


@pytest.mark.filterwarnings("ignore::pymc_twostage.TwoStageWarning")
def test_a_wrong_acceptance_ratio_does_not(exact):
    with wrong_ratio():
        idata = pts.sample(1400, chains=1, model=linear_model(), method="rows", **QUIET)
    assert largest_error(idata, exact) > 2 * ERRORS


@pytest.mark.long
def test_the_sweep_is_a_step_method_of_the_users_model(exact):
    model = linear_model()
    options = {"chains": 2, "cores": 2, "compute_convergence_checks": False, **QUIET}
    idata = pm.sample(600, tune=200, model=model, step=pts.split(model).steps(), **options)
    assert largest_error(idata, exact) < ERRORS


@pytest.mark.long
def test_slow_chains_get_more_sweeps_and_one_seed_gives_one_result(monkeypatch):
    monkeypatch.setattr(rows, "ENOUGH", 0.9)
    monkeypatch.setattr(rows, "AIM", 0.9)
    monkeypatch.setattr(rows, "MOST_SWEEPS", 3)
    options = {"tune": 50, "chains": 2, "model": linear_model(), "method": "rows", **QUIET}
    here = pts.sample(101, cores=1, **options)
    monkeypatch.setattr(
        "pymc_twostage.methods.sweeps.draws.MOST_HELD", 1000
    )  # the levels stay in files
    apart = pts.sample(101, cores=2, **options)
    assert here.sample_stats["sweeps"].values.min() > 1
    assert here.posterior["z_user"].shape == (2, 101, D.users)
    np.testing.assert_allclose(here.posterior["z_user"], apart.posterior["z_user"], rtol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("name", ZOO)
def test_the_zoo_matches_full_nuts(name):
    model, reference = built(name), json.loads(PATH.read_text())[name]
    idata = pts.sample(chains=2, model=model, method="rows", **QUIET)
    for variable, moments in summary(idata, model).items():
        for moment, (ours, our_error) in moments.items():
            theirs, their_error = reference[variable][moment]
            off = abs(ours - theirs) / np.hypot(our_error, their_error)
            assert off.max() < ERRORS, (
                f"the {moment} of {variable} is off by {off.max():.1f} errors"
            )
