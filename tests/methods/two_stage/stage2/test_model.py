"""The stage 2 density exists as a PyMC model, in NumPy and on a tape. They must be one density."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile import ops

import pymc_twostage as pts
from pymc_twostage.methods.two_stage.stage2 import conditional
from pymc_twostage.methods.two_stage.stage2.gaussian import GaussianPopulation
from pymc_twostage.methods.two_stage.stage2.model import starting_point
from pymc_twostage.methods.two_stage.stage2.target import INDEX
from tests.harness import QUIET
from tests.models import one_sigma, ragged


def test_three_forms_of_the_density_agree():
    plan = pts.split(one_sigma(), "theta")
    model = plan.stage2_model(pts.sample_stage1(plan, 200, repair=True, **QUIET))
    target, nuts, rng = model.target, model.conditional, np.random.default_rng(0)
    pymc_logp = model.compile_logp(mode="FAST_COMPILE")
    start, found = starting_point(plan._blueprint, target, rng), []
    nuts.given(target, start)
    for shift in rng.normal(0, 0.1, (3, nuts.packing.size)):
        point = nuts.packing.unpack(nuts.packing.pack(start) + shift, start)
        weights = target.log_weights(target.weighting(point), target.groups, point[INDEX][:, None])
        taped = nuts.density(nuts.packing.pack(point))[0][0]
        found.append([pymc_logp(point), target.common_logp(point) + weights.sum(), taped])
    changes = np.diff(found, axis=0)
    np.testing.assert_allclose(changes, changes[:, [0, 0, 0]], rtol=1e-5)


def test_steps_refuse_other_models():
    with ragged(), pytest.raises(TypeError, match="plan.stage2_model"):
        pts.PoolMetropolis()


def test_discrete_hyperparameter():
    y = np.array([0.2, 1.4, 0.7, 0.4])
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Bernoulli("high", 0.5), 1, shape=4)
        pm.Normal("y", theta, 1, observed=y)
    idata = pts.sample(2000, split="theta", model=model, **QUIET)
    row = pts.diagnose(idata).parameters.loc["high"]
    assert abs(row["mean"] - 1 / (1 + np.exp(-(2 * y - 1).sum() / 4))) < 4 * row.mcse


def test_hyperparameter_without_a_gradient_is_sliced():
    wrap = getattr(ops, "wrap_py", None) or ops.as_op
    halved = wrap(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda x: np.array(x / 2))
    y = np.array([0.2, 1.4, 0.7, 0.4])
    with pm.Model() as model:
        theta = pm.Normal("theta", halved(pm.Normal("h", 0, 2)), 1, shape=4)
        pm.Normal("y", theta, 1, observed=y)
    assert pts.split(model, "theta")._table().loc["h", "stage 2"] == "Slice"
    row = pts.diagnose(pts.sample(split="theta", model=model, **QUIET)).parameters.loc["h"]
    assert abs(row["mean"] - 2 * y.sum() / 6) < 4 * row.mcse


def test_wrong_density_for_nuts_is_refused(monkeypatch):
    plan = pts.split(one_sigma(), "theta")
    pools = pts.sample_stage1(plan, 200, repair=True, **QUIET)
    evaluator = conditional.evaluator
    monkeypatch.setattr(
        conditional, "evaluator", lambda logp, **rest: evaluator(1.1 * logp, **rest)
    )
    with pytest.raises(RuntimeError, match="stage 2 disagrees"):
        pts.sample_stage2(plan, pools, **QUIET)


def test_wrong_sums_give_way_to_the_population_as_written(monkeypatch):
    plan = pts.split(ragged(), "theta")
    pools = pts.sample_stage1(plan, 200, **QUIET)
    assert plan.stage2_model(pools).target.gaussian
    monkeypatch.setattr(GaussianPopulation, "shift", lambda self, movers: self.offset + 1)
    assert not plan.stage2_model(pts.Pools(pools)).target.gaussian


def test_sums_that_go_wrong_away_from_the_start_are_found_at_the_draws(monkeypatch):
    y = np.random.default_rng(0).normal(np.linspace(28, 32, 6)[:, None], 1, (6, 30))
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 50), 2, shape=6)
        pm.Normal("y", theta[:, None], 1, observed=y)
    plan = pts.split(model, "theta")
    pools = pts.sample_stage1(plan, 200, **QUIET)
    shift = GaussianPopulation.shift
    monkeypatch.setattr(GaussianPopulation, "shift", lambda self, v: shift(self, v) + (v > 10))
    assert plan.stage2_model(pools).target.gaussian
    with pytest.raises(RuntimeError, match="stage 2 disagrees"):
        pts.sample_stage2(plan, pools, 100, **QUIET)
