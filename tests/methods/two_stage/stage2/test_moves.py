"""Each move of the pool indices, and the pool error, against enumeration on tiny pools."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.special import softmax

import pymc_twostage as pts
from pymc_twostage.methods.two_stage.stage2 import moves
from pymc_twostage.methods.two_stage.stage2.coverage import assess
from pymc_twostage.methods.two_stage.stage2.ensemble import EnsembleMove
from pymc_twostage.methods.two_stage.stage2.sampling import Trace
from pymc_twostage.methods.two_stage.stage2.target import INDEX

MU = np.linspace(-4, 4, 101)


def stage2_of(draws):
    """Flat pools ``draws[group, draw]`` under ``theta ~ N(mu, 1)`` and ``mu ~ N(0, 1)``."""
    with pm.Model() as model:
        pm.Normal("theta", pm.Normal("mu"), 1, shape=len(draws))
    fits = {g: xr.Dataset({"theta": (("chain", "draw"), x[None])}) for g, x in enumerate(draws)}
    pools = pts.Pools(fits)
    return pts.split(model, "theta").stage2_model(pools).target, list(pools._pools.values())


def log_weights(draws):
    return -((draws - MU[:, None, None]) ** 2) / 2


def marginal(draws):
    """Of ``mu`` on its grid, given the pools."""
    return softmax(np.log(np.exp(log_weights(draws)).sum(axis=2)).sum(axis=1) - MU**2 / 2)


@pytest.fixture(scope="module")
def tiny():
    draws = np.random.default_rng(0).normal([[1], [-0.5], [2]], 1.5, (3, 5))
    return draws, stage2_of(draws)[0]


def test_the_papers_step_visits_each_draw_by_its_weight(tiny):
    draws, target = tiny
    rng, visits = np.random.default_rng(1), np.zeros(draws.shape)
    point = {"mu": np.array(0.3), INDEX: np.zeros(3, int)}
    for _ in range(6000):
        point = moves.independent_move(target, point, 3, rng).point
        visits[range(3), point[INDEX]] += 1 / 6000
    np.testing.assert_allclose(visits, softmax(-((draws - 0.3) ** 2) / 2, axis=1), atol=0.03)


def test_the_many_candidate_move_alone_keeps_the_joint_posterior(tiny):
    draws, target = tiny
    rng, mus, visits = np.random.default_rng(1), [], np.zeros(draws.shape)
    ensemble = EnsembleMove(target, np.array([0]), rng.normal(-1, 1, (50, 1)), reach=1.0)
    point = {"mu": np.array(0.0), INDEX: np.zeros(3, int)}
    for _ in range(6000):
        point = moves.many_candidate_move(ensemble, point, 2, rng, tune=False).point
        visits[range(3), point[INDEX]] += 1 / 6000
        mus.append(point["mu"])
    mass = marginal(draws)
    mean, variance = mass @ MU, mass @ MU**2 - (mass @ MU) ** 2
    assert np.mean(mus) == pytest.approx(mean, abs=0.12 * variance**0.5)
    assert np.var(mus) == pytest.approx(variance, rel=0.15)
    exact = np.tensordot(mass, softmax(log_weights(draws), axis=2), 1)
    np.testing.assert_allclose(visits, exact, atol=0.04)


def test_pool_error_is_the_spread_of_the_mean_between_independent_pools():
    rng = np.random.default_rng(0)
    centres = rng.normal(0, 1.4, (8, 1))
    means = [marginal(rng.normal(centres, 1, (8, 128))) @ MU for _ in range(200)]
    draws = rng.normal(centres, 1, (8, 128))
    target, pools = stage2_of(draws)
    mu = rng.choice(MU, 2000, p=marginal(draws))
    trace = Trace({"mu": mu, INDEX: np.zeros((2000, 8), int)}, {}, chains=1)
    [ess] = assess(target, pools, trace, names=["theta"], cores=1).common_ess
    assert mu.std() / ess**0.5 == pytest.approx(np.std(means), rel=0.25)
