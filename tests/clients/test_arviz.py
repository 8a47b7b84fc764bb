"""ArviZ's diagnostics and plots take a result, with or without a NUTS step in stage 2."""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

from tests.harness import fit
from tests.models import ragged, ragged_rows

NUTS_STATISTICS = {
    *("energy_error", "max_energy_error", "tree_depth", "reached_max_treedepth"),
    *("n_steps", "acceptance_rate", "step_size"),
}
ONE, TWO = {"var_names": ["mu"]}, {"var_names": ["mu", "tau"]}
PLOTS = {"energy": {}, "trace": ONE, "rank": ONE, "autocorr": ONE, "ess": ONE, "mcse": ONE}
PLOTS |= {"forest": TWO, "pair": TWO, "parallel": TWO}


@pytest.fixture(scope="module")
def conjugate():
    return fit(ragged(), draws=300)


@pytest.fixture(scope="module")
def with_nuts():
    idx, y = ragged_rows()
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.StudentT("mu", 4, sigma=5), pm.Gamma("tau", 3, 3), shape=5)
        pm.Normal("y", theta[idx], 2, observed=y)
    return fit(model, draws=300)


@pytest.fixture(params=["conjugate", "with_nuts"])
def idata(request):
    return request.getfixturevalue(request.param)


def test_statistics_have_arvizs_names(conjugate, with_nuts):
    plain, nuts = conjugate.sample_stats, with_nuts.sample_stats
    assert {"lp", "energy", "diverging"} <= set(plain.data_vars) & set(nuts.data_vars)
    assert set(nuts.data_vars) >= NUTS_STATISTICS
    assert NUTS_STATISTICS.isdisjoint(plain.data_vars)
    np.testing.assert_array_equal(plain["energy"], -plain["lp"])
    assert plain["lp"].dims == ("chain", "draw") and plain["lp"].std() > 0.5


def test_bfmi_is_that_of_the_energy(idata):
    found, energy = az.bfmi(idata), idata.sample_stats["energy"].values
    expected = np.mean(np.diff(energy) ** 2, axis=1) / energy.var(axis=1, ddof=1)
    found = found if isinstance(found, np.ndarray) else found["energy"]
    np.testing.assert_allclose(found, expected, rtol=0.01)
    assert expected.min() > 0.3


def test_rhat_ess_and_mcse(idata):
    assert az.rhat(idata, **ONE)["mu"] < 1.05
    assert az.ess(idata, **ONE)["mu"] > 200
    assert az.mcse(idata, **ONE)["mu"] < idata.posterior["mu"].std() / 10


@pytest.mark.parametrize(
    "name",
    [name if name == "energy" else pytest.param(name, marks=pytest.mark.slow) for name in PLOTS],
)
def test_plots_draw_something(idata, name):
    plt.close("all")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        getattr(az, f"plot_{name}")(idata, **PLOTS[name])
    assert any(axis.has_data() for axis in plt.gcf().axes)
    plt.close("all")
