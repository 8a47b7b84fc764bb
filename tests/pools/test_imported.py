import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_twostage as pts
from pymc_twostage.compat import inference_data
from tests.harness import QUIET, assert_matches
from tests.models import known_noise_answer, noisy_groups

Y, SE = noisy_groups()


def external(**arrays):
    dims = ("chain", "draw", "extra")
    return inference_data(
        {"posterior": xr.Dataset({k: (dims[: v.ndim], v) for k, v in arrays.items()})}
    )


def fits(prior_sd=np.inf):
    rng, precision = np.random.default_rng(0), SE**-2 + prior_sd**-2
    draws = rng.normal(Y / SE**2 / precision, precision**-0.5, (4, 6000, len(Y)))
    return {group: external(theta=draws[..., group]) for group in range(len(Y))}


def population(centred=True):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.InverseGamma("tau2", 3, 2) ** 0.5
        if centred:
            pm.Normal("theta", mu, tau, shape=len(Y))
        else:
            pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=len(Y)))
    return pts.split(model, "theta")


@pytest.mark.long
@pytest.mark.parametrize("centred", [True, False])
def test_stage2_needs_only_the_population_levels(centred):
    pools = pts.Pools.from_inferencedata(fits(2), stage1_prior={"theta": pm.Normal.dist(0, 2)})
    idata = pts.sample_stage2(population(centred), pools, 3000, **QUIET)
    assert_matches(idata, known_noise_answer(Y, SE), ["mu", "tau2", "theta"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({3: external(beta=np.ones((2, 9)))}, "group 3 has no variable 'theta', only 'beta'"),
        ({3: external(theta=np.ones((2, 9, 2)))}, r"group 3, 'theta' has shape \(2,\)"),
        (
            {3: external(theta=np.full((2, 9), np.nan))},
            "'theta' in group 3 are missing or not finite",
        ),
        ({3: "fit.csv"}, "group 3 has no posterior"),
        ({99: external(theta=np.ones((2, 9)))}, "no group 99"),
    ],
)
def test_fits_that_do_not_match_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        pts.sample_stage2(population(), pts.Pools.from_inferencedata(fits() | change))


def test_missing_group_and_missing_likelihood_are_refused():
    with pytest.raises(ValueError, match="no pool for group 11"):
        pts.sample_stage2(population(), dict(list(fits().items())[:-1]))
    with pytest.raises(pts.SplitError, match="no observed variable"):
        pts.sample_stage1(population())
