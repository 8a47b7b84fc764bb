"""The stage 2 density exists as a PyMC model, in NumPy and compiled. They must be one density."""

import numpy as np
import pymc as pm
import pytest

import pymc_twostage as pts
from pymc_twostage.stage2.model import starting_point
from pymc_twostage.stage2.target import INDEX
from tests.harness import QUIET
from tests.models import one_sigma, ragged


def test_three_forms_of_the_density_agree():
    plan = pts.split(one_sigma(), "theta")
    model = plan.stage2_model(pts.sample_stage1(plan, 200, repair=True, **QUIET))
    target, conditional, rng = model.target, model.conditional, np.random.default_rng(0)
    pymc_logp, groups = model.compile_logp(mode="FAST_COMPILE"), np.arange(len(plan.groups))
    start, found = starting_point(plan._blueprint, target, rng), []
    for shift in rng.normal(0, 0.1, (3, conditional.packing.size)):
        point = conditional.packing.unpack(conditional.packing.pack(start) + shift, start)
        weights = target.log_weights(target.setting(point), target.candidates(groups, point[INDEX]))
        compiled = conditional.bind(target, point)(conditional.packing.pack(point))[0][0]
        found.append([pymc_logp(point), target.common_logp(point) + weights.sum(), compiled])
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
