"""Leaving out groups of linear models, from exact draws, against refits in closed form."""

import arviz as az
import numpy as np
import pytest

import pymc_twostage as pts
from tests.groups.gaussian import LABELS, G, case, group, item, region

long = pytest.mark.long
HIGH_K_IS_NO_ERROR = pytest.mark.filterwarnings(r"ignore:Leaving out.*\n- Pareto k.*\Z")


def elpd_i(result):
    return result.elpd_i if hasattr(result, "elpd_i") else result.loo_i


@pytest.mark.parametrize(
    ("name", "split", "owner"),
    [
        ("intercepts", "school", group),
        ("nested", "region", region[group]),
        ("walk", "school", group),
        pytest.param("slopes", "school", group, marks=long),
        pytest.param("nested", "school", group, marks=long),
        pytest.param("crossed", "school", group, marks=long),
        pytest.param("crossed", "item", item, marks=long),
        pytest.param("zero_sum", "school", group, marks=long),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@HIGH_K_IS_NO_ERROR
def test_elpd_is_that_of_refits(name, split, owner):
    """Over a Pareto k of 0.5 the weights have no variance, and the draws' own error is larger."""
    linear = case(name)
    found = pts.loo(linear.idata(), model=linear.model(), split=split, progressbar=False)
    assert elpd_i(found).dims == (split,)
    errors = abs(elpd_i(found).values[np.unique(owner)] - linear.elpd(owner))
    light = found.pareto_k.values[np.unique(owner)] <= 0.5
    assert errors[light].max() < 0.05
    assert errors.max() < 0.25


@pytest.mark.parametrize("name", ["intercepts", pytest.param("zero_sum", marks=long)])
def test_influence_is_that_of_refits(name):
    linear = case(name)
    idata = linear.idata()
    found = pts.influence(idata, model=linear.model(), progressbar=False)
    common = [name for name in linear.draws if name != "z"]
    assert list(found.columns) == [*common, "pareto_k"]
    assert list(found.index) == LABELS
    moves = [linear.means(group != n) - linear.means(group >= 0) for n in range(G)]
    expected = moves / np.array([linear.draws["tau"].std(), linear.draws["mu"].std()])
    assert abs(expected).max(axis=0).min() > 0.2
    np.testing.assert_allclose(found[["tau", "mu"]], expected, atol=0.05)
    assert not found.iloc[-1].any()  # the school without rows


def test_arviz_takes_the_results():
    """The group's own variables are not needed, and one without rows counts for nothing."""
    linear = case("intercepts")
    with linear.model():
        whole = pts.loo(linear.idata(), progressbar=False)
        commons = pts.loo(linear.idata(without=["z"]), progressbar=False)
    assert list(elpd_i(whole).school) == LABELS
    assert elpd_i(whole)[-1] == 0
    assert whole.se == pytest.approx(np.sqrt((G - 1) * linear.elpd(group).var()), rel=0.01)
    np.testing.assert_allclose(elpd_i(commons), elpd_i(whole), atol=1e-6)
    assert "Pareto k" in str(whole)
    table = az.compare({"whole": whole, "commons": commons})
    assert table.filter(regex="^elpd(_loo)?$").values == pytest.approx(
        linear.elpd(group).sum(), 1e-2
    )
    assert az.plot_khat(whole) is not None


@long
def test_columns_are_named_as_arviz_names_them():
    linear = case("crossed")
    found = pts.influence(linear.idata(), model=linear.model(), split="school", progressbar=False)
    summary = az.summary(linear.idata(), var_names=["tau", "mu", "v"], kind="stats")
    assert list(found.columns) == [*summary.index, "pareto_k"]
