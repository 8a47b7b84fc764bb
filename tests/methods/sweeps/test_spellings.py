"""Which ways of writing a link get a row kernel. The others are evaluated from their graphs."""

import numpy as np
import pymc as pm
import pytest

from pymc_twostage.methods.sweeps.row_model import row_model
from pymc_twostage.route.levels import blueprint_at

ROWS = np.arange(200)
COUNTS, EXPOSURE = ROWS % 3, 1 + ROWS % 7
exp = pm.math.exp


def kernels_of(likelihood):
    """Those that the check against the model's own density has let stand."""
    with pm.Model() as model:
        u = pm.Normal("u", pm.Normal("mu"), pm.HalfNormal("sd"), shape=40)
        likelihood(u[ROWS % 40] + pm.Normal("b") * np.cos(ROWS))
    return row_model(blueprint_at(model, "u", None, False)).density.likelihood.kernels


@pytest.mark.parametrize(
    ("mean", "has_kernel"),
    [
        (lambda eta: EXPOSURE * exp(eta), True),
        (lambda eta: exp(eta) * pm.Data("people", EXPOSURE) / 100, True),
        (lambda eta: EXPOSURE / exp(eta), True),
        (lambda eta: EXPOSURE + exp(eta), False),
    ],
    ids=["times", "per hundred", "over", "plus"],
)
@pytest.mark.parametrize("kind", ["poisson", "negative binomial"])
def test_an_exposure_may_stand_outside_the_exponential(kind, mean, has_kernel):
    def counts(eta):
        if kind == "poisson":
            return pm.Poisson("y", mean(eta), observed=COUNTS)
        return pm.NegativeBinomial("y", mean(eta), pm.Exponential("alpha", 1), observed=COUNTS)

    assert kernels_of(counts) == ({kind} if has_kernel else set())


def test_an_exposure_of_zero_has_no_logarithm():
    assert not kernels_of(lambda eta: pm.Poisson("y", (COUNTS > 0) * exp(eta), observed=COUNTS))


@pytest.mark.parametrize(
    ("chance", "kernels"),
    [
        (lambda eta: 1 / (1 + exp(-eta)), {"binomial"}),
        (lambda eta: exp(eta) / (exp(eta) + 1.0), {"binomial"}),
        (lambda eta: 0.9 / (1 + exp(-eta)), set()),
        (lambda eta: 1 / (2 + exp(-eta)), set()),
    ],
    ids=["by hand", "from the odds", "with lapses", "halved"],
)
def test_a_sigmoid_may_be_written_out(chance, kernels):
    assert kernels_of(lambda eta: pm.Bernoulli("y", chance(eta), observed=COUNTS > 0)) == kernels
