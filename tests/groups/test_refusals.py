"""What leaving out groups refuses, and what it warns of."""

import numpy as np
import pymc as pm
import pytest

import pymc_twostage as pts
from pymc_twostage.compat import groups_of, inference_data
from pymc_twostage.groups import marginal_likelihood, quadrature
from tests.groups.gaussian import LABELS, case, result

linear = case("intercepts")


def edited(change):
    groups = groups_of(linear.idata())
    return inference_data(groups | {"posterior": change(groups["posterior"])})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda draws: draws.isel(school=slice(5)), r"'z' has shape \(5,\)"),
        (lambda draws: draws.assign_coords(school=[s.upper() for s in LABELS]), "'S0'"),
        (lambda draws: draws.drop_vars("b"), "no draws of 'b'"),
        (lambda draws: draws.isel(draw=slice(10)), "20 draws"),
    ],
)
def test_other_draws_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        pts.loo(edited(change), model=linear.model(), split="school", progressbar=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"y": linear.y[::-1]}, "its data 'y' differ"), ({"prior_sd": 0.05}, "draws of 'tau' are")],
)
def test_another_model_is_refused(options, message):
    with pytest.raises(ValueError, match=f"does not belong.*{message}"):
        pts.loo(linear.idata(), model=linear.model(**options), split="school", progressbar=False)


@pytest.mark.parametrize(
    ("local", "message"),
    [
        (lambda: pm.Bernoulli("own", 0.5, shape=4), "'own' is discrete"),
        (lambda: pm.Flat("own", shape=4), "'own' has a flat prior"),
    ],
)
def test_variables_without_an_integral_are_refused(local, message):
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu"), shape=4)
        pm.Normal("y", theta[:, None] + local()[:, None] * np.arange(3), observed=np.ones((4, 3)))
    idata = result({"mu": np.linspace(-1, 1, 100)}, {"y": np.ones((4, 3))}, {}, {})
    with pytest.raises(pts.SplitError, match=message):
        pts.loo(idata, model=model, split="theta", progressbar=False)


def outlier(size):
    """Exact draws for Normal groups of one row each, the last of which lies far out."""
    rng, y = np.random.default_rng(0), np.r_[np.linspace(-1, 1, 9), size]
    with pm.Model(coords={"site": list("abcdefghij")}) as model:
        pm.Normal("y", pm.Normal("theta", pm.Flat("mu"), dims="site"), observed=y)
    mu = rng.normal(y.mean(), np.sqrt(2 / len(y)), 2000)
    return result({"mu": mu}, {"y": y}, {}, {}), model


def test_a_group_with_too_much_say_is_named():
    idata, model = outlier(20)
    with pytest.warns(pts.TwoStageWarning, match=r"Pareto k is over 0.70 for 'j' \(.*without its"):
        assert pts.loo(idata, model=model, progressbar=False).warning


def test_a_poor_integral_is_named(monkeypatch):
    """Rules that stop early cannot see a heavy tail, and their disagreement must say so."""
    with pm.Model(coords={"site": list("abc")}) as model:
        theta = pm.Cauchy("theta", pm.Normal("mu"), 0.1, dims="site")
        pm.Normal("y", theta, np.array([0.001, 30, 0.001]), observed=np.zeros(3))
    idata = result({"mu": np.linspace(-0.01, 0.01, 400)}, {"y": np.zeros(3)}, {}, {})
    monkeypatch.setattr(marginal_likelihood, "rules", lambda d: quadrature.rules(d)[:2])
    with pytest.warns(pts.TwoStageWarning, match=r"errs by over 0.1 nats for 'b' \("):
        pts.loo(idata, model=model, progressbar=False)
