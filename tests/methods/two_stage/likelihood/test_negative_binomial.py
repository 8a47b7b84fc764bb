"""The negative binomial kernel on its way to the Poisson limit."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_twostage.families.forms import log_rising
from pymc_twostage.families.kernels import binomial_row
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.stable import gradients, stabilised

Y = np.random.default_rng(0).poisson(4, 500)


@pytest.fixture(scope="module")
def density():
    """It is a binomial of ``y`` in ``y + alpha`` trials, and a ratio of gamma functions."""
    log_alpha = pt.dscalar()
    [gammas] = stabilised([log_rising(pt.exp(log_alpha), Y).sum()])
    program = Interpreter([log_alpha], [gammas, *gradients(gammas, [log_alpha])])

    def at(alpha):
        rows = [binomial_row(np.log(3 / alpha), y, y, float(alpha)) for y in Y.astype(float)]
        logp, _, in_eta, in_alpha = np.sum(rows, axis=0)
        ratio, in_log_alpha = program(np.log(alpha))
        return logp + ratio, in_eta, alpha * in_alpha - in_eta + in_log_alpha

    return at


@pytest.mark.parametrize("alpha", [0.01, 2, 9e3, 2e4, 1e8, 1e11, 1e16, 1e40, 1e100])
def test_value_and_gradient_keep_their_digits(density, alpha):
    below = np.concatenate([np.arange(y) for y in Y])
    spread = np.log1p(3 / alpha)
    logp = np.log1p(below / alpha).sum() + (Y * np.log(3) - (Y + alpha) * spread).sum()
    in_eta = (Y - 3).sum() / (1 + 3 / alpha)
    pull = 3 * (Y + alpha) / (3 + alpha) - alpha * spread
    in_log_alpha = pull.sum() - (below / (alpha + below)).sum()
    found = [np.sum(part) for part in density(alpha)]
    np.testing.assert_allclose(found, [logp, in_eta, in_log_alpha], rtol=0, atol=1e-7)
