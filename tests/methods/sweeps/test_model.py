"""What the sweeps make of a model, and what they refuse."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_twostage as pts
from pymc_twostage.methods.sweeps.chain import LOGP, Sweeper
from pymc_twostage.methods.sweeps.design import predict
from pymc_twostage.methods.sweeps.geometry import Geometry
from pymc_twostage.methods.sweeps.level_move import conditional_at
from pymc_twostage.methods.sweeps.row_model import row_model, wrong_terms
from pymc_twostage.methods.sweeps.scale_moves import followed, reference_conditional
from pymc_twostage.methods.sweeps.sweep_density import Evaluator, logp_and_grad
from pymc_twostage.route.levels import blueprint_at
from tests.harness import QUIET, model_logp
from tests.methods.sweeps.zoo import built

# Each factor's levels and values in a level, and whether a kernel takes the likelihood.
EXPECTED = {
    "centred_and_nested": ([(45, 1), (35, 1), (5, 1)], True),
    "correlated_slopes": ([(45, 2), (35, 2)], True),
    "item_response": ([(45, 1), (35, 2)], True),
    "logistic": ([(45, 1), (35, 1)], True),
    "three_factors_of_counts": ([(45, 1), (35, 1), (5, 1)], True),
    "ordinal": ([(45, 1), (35, 1)], True),
    "item_response_without_hyperparameters": ([(45, 1), (35, 2)], True),
    "item_response_as_a_matrix": ([(45, 1), (35, 3)], False),
    "heavy_tails": ([(45, 1), (35, 1)], True),
    "scales_that_vary": ([(45, 2), (35, 1)], False),
    "scales_relative_to_the_noise": ([(45, 1), (35, 1)], True),
    "two_outcomes": ([(45, 1), (35, 1)], True),
    "zero_inflated_with_fixed_levels": ([(45, 1), (35, 1)], False),
    "one_factor": ([(45, 1)], True),
}
FORMS = [pytest.param(n, marks=pytest.mark.long if k > 2 else ()) for k, n in enumerate(EXPECTED)]
ROWS = np.arange(4000)


def has_kernel(density):
    return bool(density.likelihood.kernels)


def slope(function, direction):
    return (function(1e-6 * direction) - function(-1e-6 * direction)) / 2e-6


def target_of_scales(sweeper, factor, state):
    """The target of the move of a factor's scales. It runs as plain Python here."""
    density, spare = sweeper.evaluator.compiled, sweeper.evaluator.at(state.x)
    geometry, chart = Geometry(sweeper.evaluator, sweeper.state.x), sweeper.charts[factor]
    levels, scales = geometry.levels[factor], geometry.scales(factor, chart, np.eye(1))
    if levels.is_gaussian:
        conditional = conditional_at(density, levels, state)
    else:
        conditional = reference_conditional(density, levels, scales, state, spare)
    return followed(density, levels, scales, state, spare, conditional)


@pytest.mark.parametrize("name", FORMS)
def test_factors_are_found_and_each_move_sees_the_true_density(name):
    at = "z_user" if name == "correlated_slopes" else "user"
    density = row_model(blueprint_at(built(name), at, None, False)).density
    density = pickle.loads(cloudpickle.dumps(density))  # as it reaches a spawned process
    factors = [(factor.count, factor.width) for factor in density.arrangement.factors]
    assert (factors, has_kernel(density)) == EXPECTED[name]

    rng = np.random.default_rng(0)
    sweeper = Sweeper(density, rng)
    evaluator = sweeper.evaluator
    for _ in range(30):  # each move keeps a part of its pass, by the proof
        [draw] = sweeper.sweep(1, tune=True)
        kept, state = sweeper.state, evaluator.at(draw[:LOGP])
        np.testing.assert_allclose(kept.rows, state.rows, atol=1e-9)
        assert kept.stale[0] or np.allclose(kept.grad, state.grad, atol=1e-9)
        assert draw[LOGP] == pytest.approx(evaluator.logp(state))

    direction = rng.normal(size=len(state.x))
    direction[density.prior.scales] = 0
    numerical = slope(lambda d: evaluator.logp(evaluator.at(state.x + d)), direction)
    _, grad = logp_and_grad(evaluator.compiled, state)
    assert grad @ direction == pytest.approx(numerical, rel=1e-4)

    for factor in (n for n, own in enumerate(density.prior.scales_of) if len(own)):
        target = target_of_scales(sweeper, factor, state)
        direction = rng.normal(size=len(target.origin))
        start, grad = target.at(0 * direction)
        numerical = slope(lambda d, target=target: target.at(d)[0], direction)
        assert grad @ direction == pytest.approx(numerical, rel=1e-3, abs=1e-4)
        # From where it ends, the same move leads back, with the opposite change in density.
        step = 0.05 * direction * np.minimum(abs(target.origin), 1)
        gain = target.at(step)[0] - start
        back = target_of_scales(sweeper, factor, evaluator.at(target.spare.x))
        assert back.at(0 * step)[0] - back.at(-step)[0] == pytest.approx(gain, abs=1e-6)
        np.testing.assert_allclose(back.spare.x, state.x, atol=1e-7)


def test_the_density_is_that_of_pymc():
    model = built("centred_and_nested")
    blueprint = blueprint_at(model, "user", None, False)
    restated, rng = row_model(blueprint), np.random.default_rng(1)
    density, joint = restated.density, blueprint.joint
    evaluator = Evaluator(density)
    for _ in range(2):
        x = density.scattered(1.0, rng)
        values = restated.effects.env.at(
            list(restated.values.values()), density.arrangement.unpack(x)
        )
        point = dict(zip([var.value for var in joint.variables.values()], values, strict=True))
        own = {rv.name: joint.env.at([joint.outputs[rv.name]], point)[0] for rv in model.free_RVs}
        jacobian = sum(np.log(own[name]) for name in ("sd_topic", "sd_item", "sd_user", "sigma"))
        found = evaluator.logp(evaluator.at(x))
        assert found == pytest.approx(model_logp(model, own) + jacobian)


@pytest.mark.long
def test_a_kernel_that_does_not_match_is_not_taken():
    with pm.Model() as model:  # a continuation ratio has the sigmoids of an ordered logistic
        eta = (pm.HalfNormal("sd") * pm.Normal("z", shape=40))[ROWS[:200] % 40]
        stop = pm.math.sigmoid(pm.Normal("cuts", shape=2) - eta[:, None])
        first, second = stop[:, 0], stop[:, 1]
        chances = pm.math.stack([first, (1 - first) * second, (1 - first) * (1 - second)], axis=1)
        pm.Categorical("y", chances, observed=ROWS[:200] % 3)
    assert not has_kernel(row_model(blueprint_at(model, "z", None, False)).density)


@pytest.mark.long
def test_bambi_formulas_need_no_split():
    bmb, pd = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({key: rng.integers(n, size=600) for key, n in {"s": 70, "d": 40}.items()})
    frame = frame.assign(x=rng.normal(50, 10, 600), y=rng.integers(2, size=600))
    model = bmb.Model("y ~ x + (1|s) + (1|d)", frame, family="bernoulli")
    assert has_kernel(row_model(pts.split(model)._blueprint).density)
    idata = pts.sample(200, chains=2, model=model, method="rows", **QUIET)
    assert {"Intercept", "x", "1|s", "1|d_sigma"} <= set(idata.posterior.data_vars)


def large(second):
    with pm.Model(coords={"user": range(1300), "item": range(1100)}) as model:
        user = pm.Normal("u", 0, pm.HalfNormal("sd_user"), dims="user")
        item = pm.Normal("i", 0, pm.HalfNormal("sd_item"), dims="item")
        pm.Normal("y", user[ROWS % 1300] + second(item), observed=np.sin(ROWS))
    return model


def test_a_large_plan_shows_every_factor_and_refuses_what_needs_pools(tmp_path):
    model = large(lambda item: item[ROWS % 1100])
    plan = pts.split(model)
    assert "1,300 levels of 'user', 1,100 levels of 'item'" in str(plan)
    assert "level by level" in plan._repr_html_() and "PoolMetropolis" not in str(plan)
    too_many = "'i' .1,100 values. is common to all groups"
    with pytest.raises(pts.SplitError, match=too_many):
        pts.sample_stage1(plan)
    with pytest.raises(pts.SplitError, match=too_many):
        pts.sample_stage2(plan, {})
    with pytest.raises(pts.SplitError, match=too_many):
        pts.sample(model=model, method="pools", **QUIET)
    with pytest.raises(pts.SplitError, match="store= and executor= have no meaning"):
        pts.sample(model=model, method="rows", store=tmp_path, **QUIET)


def test_rows_that_see_two_levels_of_a_factor_are_refused_by_name():
    model = large(lambda item: item[ROWS % 1100] - item[(ROWS + 1) % 1100])
    with pytest.raises(pts.SplitError, match="see two groups at once, through 'i'"):
        pts.split(model, "user")


def test_a_discrete_variable_is_refused():
    with pm.Model():
        kind = pm.Bernoulli("kind", pm.Beta("p", 1, 1), shape=5)
        pm.Normal("y", kind[ROWS[:20] % 5], observed=np.zeros(20))
        with pytest.raises(pts.SplitError, match="'kind' is discrete"):
            pts.sample(method="rows", **QUIET)


def rated(chances, price=0.0):
    """Ordinal ratings whose ``chances`` are changed from an ordered logistic's, and prices."""
    with pm.Model() as model:
        eta = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=40)[ROWS[:200] % 40]
        cuts = pm.Normal("cuts", [-1, 1], 2, transform=pm.distributions.transforms.ordered)
        plain = pm.OrderedLogistic.compute_p(eta, cuts)
        pm.Categorical("rating", chances(plain), observed=ROWS[:200] % 3)
        pm.Normal("price", pm.Normal("mean", 0, 1e6), 0.1, observed=np.full(100, price))
    return blueprint_at(model, "u", None, False)


def kernels_of(model):
    return model.density.likelihood.kernels


@pytest.mark.parametrize(
    "chances", [lambda p: 0.7 * p + 0.1, lambda p: p[:, ::-1]], ids=["lapses", "reversed"]
)
def test_a_huge_term_does_not_hide_the_wrong_kernel_of_another(chances):
    assert kernels_of(row_model(rated(chances, price=3e5))) == {"normal"}


def test_a_kernel_that_is_right_only_near_the_start_fails_at_draws():
    def floored(p):
        return (raised := pm.math.maximum(p, 0.001)) / raised.sum(axis=1, keepdims=True)

    blueprint = rated(floored)
    model, rng = row_model(blueprint), np.random.default_rng(0)
    assert kernels_of(model) == {"normal", "binomial"}
    draws = np.tile(model.density.start, (3, 1))
    draws[:, model.density.arrangement.factors[0].place] = rng.normal(0, 5, (3, 40))
    assert wrong_terms(blueprint, model, draws) == ["rating"]
    assert wrong_terms(blueprint, row_model(blueprint, kernels=False), draws) == []


def test_a_small_covariate_beside_a_large_offset_keeps_its_column():
    x = np.sin(ROWS[:200])
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=40)[ROWS[:200] % 40]
        pm.Normal("y", 1.7e9 + u + pm.Normal("b", 0, 2e8) * (1e-8 * x), observed=1.7e9 + x)
    density = row_model(blueprint_at(model, "u", None, False)).density
    [b] = [var.value for var in density.arrangement.commons if var.name == "b"]
    step = np.zeros(density.arrangement.size)
    step[density.arrangement.positions[b]] = 1e8
    change = np.zeros(len(x))
    predict(density.likelihood.design, step, change, change)
    np.testing.assert_allclose(change, x, rtol=1e-12)
