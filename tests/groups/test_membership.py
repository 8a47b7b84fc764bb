"""Which rows and constants a group's score holds, and the order of the groups."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_twostage as pts
from pymc_twostage.groups.membership import label_order
from tests.groups.gaussian import result
from tests.groups.test_closed_forms import elpd_i

rng = np.random.default_rng(0)
G = 12
index = np.r_[np.arange(G).repeat(3), np.zeros(20, int)]
treated = np.arange(len(index)) < 3 * G
y = rng.normal(rng.normal(size=G)[index] * treated)
DRAWS = {"mu": rng.normal(0, 0.1, 400)}


def scores(effect, prior=pm.Normal, labels=range(G), y=y):
    with pm.Model(coords={"g": labels}) as model:
        pm.Normal("y", effect(prior("u", pm.Normal("mu"), 1, dims="g")), observed=y)
    return pts.loo(result(DRAWS, {"y": y}, {}, {}), model=model, split="g", progressbar=False)


def closed_form(weights, counted):
    """Each group's elpd if its ``counted`` rows see its effect through ``weights``."""
    found = []
    for rows in ((index == n) & counted for n in range(G)):
        cov = np.eye(rows.sum()) + np.outer(weights[rows], weights[rows])
        logp = stats.multivariate_normal(cov=cov).logpdf(
            y[rows] - np.outer(DRAWS["mu"], weights[rows])
        )
        found.append(np.log(len(logp)) - special.logsumexp(-logp))
    return found


@pytest.mark.parametrize(
    "effect",
    [
        lambda u: (np.eye(G)[index] * treated[:, None]) @ u,
        lambda u: u[index] * treated,
        lambda u: pt.where(treated, u[np.where(treated, index, -1)], 0),
    ],
    ids=["design", "mask", "minus one"],
)
def test_controls_count_for_no_group(effect):
    expected = closed_form(treated * 1.0, treated)
    np.testing.assert_allclose(elpd_i(scores(effect)), expected, atol=0.02)


def test_a_covariate_of_zero_leaves_a_row_in_its_group():
    x = np.arange(len(index)) % 3.0
    found = elpd_i(scores(lambda u: u[index] * x))
    np.testing.assert_allclose(found, closed_form(x, True), atol=0.02)


def test_a_priors_missing_constant_is_computed():
    def custom(*args, **kwargs):
        return pm.CustomDist(*args, logp=lambda v, m, s: -(((v - m) / s) ** 2) / 2, **kwargs)

    found = elpd_i(scores(lambda u: u[index], custom))
    np.testing.assert_allclose(found, closed_form(np.ones(len(y)), True), atol=0.02)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (pm.VonMises, "'u' has the circular transform"),
        (
            lambda *args, **kwargs: pm.CustomDist(*args, logp=lambda v, m, s: 0 * v * m, **kwargs),
            "prior of 'u' diverges",
        ),
    ],
)
def test_a_prior_without_an_integral_is_refused(prior, message):
    with pytest.raises(pts.SplitError, match=message):
        scores(lambda u: u[index], prior)


@pytest.mark.long
def test_an_angle_is_integrated_once_round_the_circle_as_the_refusal_advises():
    def angle(*args, **kwargs):
        interval = pm.distributions.transforms.Interval(-np.pi, np.pi)
        return pm.VonMises(*args, default_transform=interval, **kwargs)

    grid = np.linspace(-np.pi, np.pi, 2000)
    rows = np.array([stats.norm.pdf(y[index == n, None], grid).prod(axis=0) for n in range(G)])
    marginal = stats.vonmises.pdf(grid, 1, DRAWS["mu"][:, None]) @ rows.T * (grid[1] - grid[0])
    found = elpd_i(scores(lambda u: u[index], angle))
    np.testing.assert_allclose(found, -np.log((1 / marginal).mean(axis=0)), atol=0.03)


def test_the_order_of_the_groups_depends_on_their_labels_alone():
    shuffled = rng.permutation(G)
    found = elpd_i(scores(lambda u: u[np.argsort(shuffled)[index]], labels=shuffled.astype(str)))
    np.testing.assert_allclose(found, closed_form(np.ones(len(y)), True), atol=0.02)
    labels = ["s10", -2, "b", 10, "s2", "9", 0.5, -10]
    assert [labels[n] for n in label_order(labels)] == [-10, -2, 0.5, "9", 10, "b", "s2", "s10"]


def test_an_elpd_that_stacking_cannot_take_comes_with_a_method_that_can():
    many, x = np.arange(G).repeat(600), rng.normal(size=600 * G)
    y = rng.normal(0.5 * x)
    with pytest.warns(UserWarning, match='method="BB-pseudo-BMA"'):
        both = {str(b): scores(lambda u, b=b: u[many] + b * x, y=y) for b in (0, 0.5)}
    assert az.compare(both, method="BB-pseudo-BMA").weight["0.5"] > 0.99
