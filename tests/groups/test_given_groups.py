"""Scoring a model without per-group variables, given each row's group."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_twostage as pts
from tests.groups.gaussian import LABELS, NOISE, case, group, result
from tests.groups.test_closed_forms import elpd_i

linear = case("intercepts")
y = linear.y
schools = pd.Series(pd.Categorical.from_codes(group, LABELS), name="school")


def pooled(groups):
    """One mean under a flat prior, with exact draws."""
    with pm.Model() as model:
        pm.Data("codes", group)
        pm.Normal("y", pm.Flat("mu"), 2 * NOISE, observed=y)
    mu = np.random.default_rng(0).normal(y.mean(), 2 * NOISE / len(y) ** 0.5, 8000)
    return pts.loo(
        result({"mu": mu}, {"y": y}, {}, {}), model=model, groups=groups, progressbar=False
    )


@pytest.mark.parametrize("groups", [schools, schools.to_numpy(), "codes", {"y": group}])
def test_elpd_is_that_of_refits(groups):
    expected = []
    for rows in (group == n for n in np.unique(group)):
        cov = (2 * NOISE) ** 2 * (np.eye(rows.sum()) + 1 / (~rows).sum())
        expected.append(stats.multivariate_normal(cov=cov).logpdf(y[rows] - y[~rows].mean()))
    np.testing.assert_allclose(elpd_i(pooled(groups))[: len(expected)], expected, atol=0.03)


def test_arviz_compares_it_with_a_model_that_has_the_effect():
    with_effect = pts.loo(linear.idata(), model=linear.model(), groups="school", progressbar=False)
    without = pooled(schools)
    assert list(elpd_i(without).school) == list(elpd_i(with_effect).school)
    assert list(az.compare({"without": without, "with": with_effect}).index) == ["with", "without"]


def test_wrong_groups_are_refused():
    with pytest.raises(ValueError, match="one label for each row"):
        pooled(group[1:])
    with pytest.raises(ValueError, match="lacks a label"):
        pooled(schools.where(group > 0))
    with pytest.raises(pts.SplitError, match="groups="):
        pooled(None)
    with pytest.raises(ValueError, match="'z' belongs to these groups"):
        pts.loo(linear.idata(), model=linear.model(), groups=schools, progressbar=False)
