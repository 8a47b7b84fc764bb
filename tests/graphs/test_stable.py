import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_twostage.graphs.digest import graph_digest
from pymc_twostage.graphs.evaluate import evaluate
from pymc_twostage.graphs.stable import gradients, stabilised
from tests.graphs.likelihoods import FAMILIES, likelihood
from tests.graphs.reference import by_pytensor


@pytest.mark.parametrize("family", FAMILIES)
def test_gradients_match_finite_differences(family):
    logp, parameters, values = likelihood(family)
    before = graph_digest(list(values), [logp])
    [stable] = stabilised([logp])
    found, *slopes = evaluate([stable, *gradients(stable.sum(), parameters)], values)
    assert graph_digest(list(values), [logp]) == before
    np.testing.assert_allclose(found, by_pytensor([logp], values)[0], rtol=1e-10)
    for var, slope in zip(parameters, slopes, strict=True):
        step = 1e-6 * np.random.default_rng(1).normal(size=values[var].shape)
        [up], [down] = (evaluate([stable], values | {var: values[var] + h}) for h in (step, -step))
        assert np.sum(slope * step) == pytest.approx((up - down).sum() / 2, rel=1e-5, abs=1e-12)


def test_gradients_are_finite_far_out_and_in_branches_not_taken():
    x, unused = pt.dvector(), pt.dmatrix()
    terms = pm.logp(pm.Bernoulli.dist(logit_p=x), 1) + pt.log(1 + pt.exp(x))
    [cost] = stabilised([(terms + pt.switch(x > 0, pt.sqrt(x), 0)).sum()])
    values = {x: np.array([-900.0, 900.0]), unused: np.ones((2, 3))}
    total, slope, zeros = evaluate([cost, *gradients(cost, [x, unused])], values)
    assert total == pytest.approx(30)
    np.testing.assert_allclose(slope, [1, 1 + 1 / 60])
    np.testing.assert_array_equal(zeros, np.zeros((2, 3)), strict=True)


def test_a_failed_parameter_check_stays_minus_infinity():
    sigma = pt.dscalar()
    logps = stabilised([pm.logp(pm.Normal.dist(0, s), 1.0) for s in (sigma, -1.0)])
    assert evaluate(logps, {sigma: np.array(-1.0)}) == [-np.inf, -np.inf]
