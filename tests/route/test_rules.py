"""The route from facts to a method, and the facts of a few models."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest

import pymc_twostage as pts
from pymc_twostage.methods.linear.method import Cost
from pymc_twostage.route.rules import fallback, route
from tests.harness import QUIET

LARGE = {  # a logistic model of 300,000 rows in 3,000 groups
    **{"asks_for_pools": False, "may_read_rows": True, "can_pool": True, "can_sweep": True},
    **{"groups": 3000, "rows_per_value": 100, "shared": 5, "is_crossed": False},
    **{"is_smooth": True, "work": 1e7, "integral": None, "has_concave_kernel": True},
    "values": 100,
}
CHEAP, LINEAR, TINY = {"work": 5e4}, {"integral": Cost(2e4, 0)}, {"rows_per_value": 3}
ROUTES = {
    "large groups": ({}, "pools", "rows"),
    "large groups that sweeps cannot take": ({"can_sweep": False}, "pools", "full"),
    "few rows": (CHEAP, "full", None),
    "few rows, and a value for every other one": (CHEAP | {"values": 1500}, "rows", "full"),
    "few rows, and a store": (CHEAP | {"asks_for_pools": True}, "pools", "full"),
    "streamed": ({"asks_for_pools": True, "may_read_rows": False}, "pools", None),
    "few rows, and a discrete variable": (
        CHEAP | TINY | {"is_smooth": False, "can_sweep": False},
        "pools",
        "full",
    ),
    "more rows": ({"work": 2e5}, "rows", "full"),
    "more rows of another family": ({"work": 2e5, "has_concave_kernel": False}, "full", None),
    "too few rows to repay shared scalars": ({"work": 1e6}, "rows", "full"),
    "as many with nothing shared": ({"work": 1e6, "shared": 0}, "pools", "rows"),
    "tiny groups": (TINY, "rows", "full"),
    "tiny groups that sweeps cannot take": (TINY | {"can_sweep": False}, "full", None),
    "crossed": ({"is_crossed": True}, "rows", "full"),
    "nothing to pool": ({"can_pool": False}, "rows", "full"),
    "linear": (LINEAR, "linear", "full"),
    "linear, few rows": (LINEAR | CHEAP, "linear", "full"),
    "linear, few large groups": (LINEAR | {"groups": 100}, "linear", "full"),
    "the same with nothing shared": (LINEAR | {"groups": 100, "shared": 0}, "pools", "linear"),
    "linear, with a small crossed factor": ({"integral": Cost(2e4, 20)}, "linear", "full"),
    "the same on few rows": (CHEAP | {"integral": Cost(2e4, 20)}, "full", None),
    "linear and crossed": ({"integral": Cost(2e4, 900), "is_crossed": True}, "rows", "full"),
    "a costly integral": ({"integral": Cost(1e8, 0)}, "pools", "linear"),
}


@pytest.mark.parametrize(("changes", "first", "second"), ROUTES.values(), ids=ROUTES)
def test_the_table_of_routes(changes, first, second):
    facts = SimpleNamespace(**(LARGE | changes))
    found = route(facts)
    assert found.method == first
    assert (fallback(facts, first) if found.has_fallback else None) == second


@pytest.mark.parametrize(
    ("groups", "rows", "method"), [(100, 4, "full"), (10_000, 4, "rows"), (100, 1000, "pools")]
)
def test_a_plan_prints_the_method_that_will_run(groups, rows, method):
    with pm.Model():
        theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=groups)
        idx = np.repeat(np.arange(groups), rows)
        pm.Poisson("y", pm.math.exp(theta[idx]), observed=idx % 7)
        assert f'sample() will use method="{method}", as ' in repr(pts.split())


def test_heavy_tails_on_few_rows_are_not_swept():
    """An outlier can give its level a second mode, which sweeps seldom leave."""
    with pm.Model():
        theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=2000)
        idx = np.repeat(np.arange(2000), 3)
        pm.StudentT("y", nu=4, mu=theta[idx], sigma=pm.HalfNormal("sigma"), observed=np.sin(idx))
        assert 'sample() will use method="full", as ' in repr(pts.split())


def league():
    rng = np.random.default_rng(0)
    home, away = np.nonzero(1 - np.eye(8))
    with pm.Model(coords={"team": list("abcdefgh")}) as model:
        strength = pm.Normal("strength", 0, pm.HalfNormal("sd"), dims="team")
        pm.Normal("y", strength[home] - strength[away], 1, observed=rng.normal(size=len(home)))
    return model


def test_a_model_that_does_not_split_is_sampled_whole(caplog):
    with caplog.at_level("INFO", "pymc.twostage"):
        idata = pts.sample(model=league(), idata_kwargs={"log_likelihood": True}, **QUIET)
    report = pts.diagnose(idata)
    assert (report.method, report.abandoned, report.problems) == ("full", [], [])
    assert caplog.messages == [f'Sampling with method="full", as {report.reason}.']
    assert "does not split" in report.reason and "'strength'" in report.reason
    assert idata.posterior["strength"].dims == ("chain", "draw", "team")
    assert idata.log_likelihood["y"].shape == (4, 1000, 56)


@pytest.mark.parametrize(
    "options", [{"split": "strength"}, {"method": "pools"}, {"store": "unused"}]
)
def test_what_needs_a_split_is_still_refused(options):
    with pytest.raises(pts.SplitError, match="strength"):
        pts.sample(model=league(), **options, **QUIET)


def test_a_model_without_groups_gives_its_closed_form():
    with pm.Model():
        pm.Binomial("y", 20, pm.Beta("p", 2, 3), observed=7)
        p = pts.diagnose(pts.sample(**QUIET)).parameters.loc["p"]
    assert abs(p["mean"] - 9 / 25) < 4 * p.mcse
    assert p["sd"] == pytest.approx(np.sqrt(9 * 16 / 25**2 / 26), rel=0.06)


def test_a_bambi_formula_without_a_group_term():
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    rng = np.random.default_rng(0)
    x = rng.normal(5, 1, 300)
    frame = pandas.DataFrame({"x": x, "y": rng.normal(2 + 3 * x)})
    draws = pts.sample(model=bambi.Model("y ~ x", frame), **QUIET).posterior
    found = [float(draws[name].mean()) for name in ("x", "Intercept")]
    np.testing.assert_allclose(found, np.polyfit(x, frame.y, 1), atol=0.03)
