"""The integral over the groups, against dense Gaussian algebra and the model's own density."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pymc_twostage as pts
from pymc_twostage.methods.linear.elimination import Forest
from pymc_twostage.methods.linear.integral import Integral
from pymc_twostage.methods.linear.sums import condensed, sums_of
from pymc_twostage.methods.linear.terms import NotLinear
from tests.methods.linear import mixed_models as models

QUICK = ["correlated_slopes", "classes_in_one_arm", "weighted_noise_by_arm", "curved"]


def marginal_of(function):
    return Integral.of(pts.split(*models.built(function))._blueprint)


def cases(table):
    return [pytest.param(name, marks=[] if name in QUICK else pytest.mark.long) for name in table]


def points(marginal, count):
    start = marginal.start({})
    return start + np.random.default_rng(0).normal(0, 0.5, (count, len(start)))


@pytest.mark.parametrize("name", cases(models.LINEAR))
def test_integral_and_draws_agree_with_the_whole_density(name):
    function, groups = models.LINEAR[name]
    marginal = marginal_of(function)
    x = points(marginal, 3)
    assert [level.groups for level in marginal.model.levels] == groups
    np.testing.assert_allclose(*marginal.both_sides(x, seed=0), rtol=0, atol=1e-8)
    steps = 1e-5 * np.eye(x.shape[1])
    slopes = [marginal.density(x[0] + h)[0] - marginal.density(x[0] - h)[0] for h in steps]
    np.testing.assert_allclose(marginal.density(x[0])[1], np.ravel(slopes) / 2e-5, atol=1e-5)


@pytest.mark.parametrize("name", cases(models.REFUSED))
def test_near_miss_is_refused(name):
    function, reason = models.REFUSED[name]
    with pytest.raises(NotLinear, match=reason):
        marginal_of(function)


@pytest.fixture(scope="module")
def nested():
    marginal = marginal_of(models.three_centred_factors)
    names = [var.name for var in marginal.model.commons]
    assert names == ["mu", "sd_w", "sd_u", "sd_a", "s", "b"]
    return marginal


def covariance_of_classes(sd_w, sd_u, sd_a):
    factors = models.TOWN_OF[models.SCHOOL_OF], models.SCHOOL_OF, np.arange(models.CLASSES)
    return sum(sd**2 * (f[:, None] == f) for sd, f in zip((sd_w, sd_u, sd_a), factors, strict=True))


@pytest.mark.parametrize("sds", [(0.7, 1.3, 0.4), (1e-12, 1, 1), (1, 1e-12, 1e-12), (30, 30, 1e-3)])
def test_density_is_that_of_one_large_normal(nested, sds):
    mu, s, b = 0.3, 0.9, np.array([1, 0.1, -0.2])
    classes = covariance_of_classes(*sds)
    covariance = classes[models.CLASS][:, models.CLASS] + s**2 * np.eye(models.PUPILS)
    scales = np.array([*sds, s])
    expected = stats.multivariate_normal.logpdf(models.Y, mu + models.X @ b, covariance)
    expected += stats.norm.logpdf([mu, *b]).sum()
    expected += (stats.halfnorm.logpdf(scales) + np.log(scales)).sum()
    logp, gradient = nested.density(np.r_[mu, np.log(scales), b])
    np.testing.assert_allclose(logp, expected, atol=1e-6, rtol=0)
    assert np.isfinite(gradient).all()


def test_groups_have_the_conditional_mean_and_covariance(nested):
    mu, sds, s, b, count = 0.3, (0.7, 1.3, 0.4), 0.9, np.array([1, 0.1, -0.2]), 20_000
    design = np.eye(models.CLASSES)[models.CLASS]
    covariance = np.linalg.inv(
        np.linalg.inv(covariance_of_classes(*sds)) + design.T @ design / s**2
    )
    mean = mu + covariance @ design.T @ (models.Y - mu - models.X @ b) / s**2

    x = np.tile(np.r_[mu, np.log([*sds, s]), b], (count, 1))
    draws = nested.groups(x, seed=0).values()["a"][:]
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    assert abs(np.cov(white) - np.eye(len(white))).max() < 6 / np.sqrt(count)


def test_draws_do_not_depend_on_how_they_are_read(nested, monkeypatch):
    monkeypatch.setattr("pymc_twostage.methods.linear.group_draws.BATCH", 2000)
    x = points(nested, 100)
    whole = nested.groups(x, seed=1).values()["u"][:]
    lazy = nested.groups(x, seed=1, cores=2).values()["u"]
    for start in (90, 3, 47, 3):
        np.testing.assert_array_equal(lazy[start : start + 17], whole[start : start + 17])


def test_groups_with_equal_designs_are_condensed():
    levels = sums_of(marginal_of(models.balanced_table).model).levels
    assert len(levels[0].count) == models.CLASSES
    assert len(condensed(levels)[0].count) < 6
    assert condensed(levels)[0].count.sum() == pytest.approx(models.CLASSES)


def test_check_notices_one_wrong_sum(nested):
    inner, *outer = sums_of(nested.model).levels
    values = inner.values.copy()
    values[inner.places[:, 1] == inner.size - 1, 0] += 1
    broken = replace(nested, forest=Forest([replace(inner, values=values), *outer]))
    assert abs(np.subtract(*broken.both_sides(points(nested, 3), seed=0))).max() > 0.1
