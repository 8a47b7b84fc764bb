"""The cheap forms of likelihoods against PyMC's own log density and its gradient."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.special

import pymc_twostage as pts
from pymc_twostage.families import forms as families
from pymc_twostage.families.kernels import binomial_row, poisson_row, student_row
from pymc_twostage.graphs.evaluate import evaluate
from pymc_twostage.methods.two_stage.likelihood.block import BlockDensity
from pymc_twostage.methods.two_stage.likelihood.density import Density
from tests.harness import QUIET, model_logp

rng = np.random.default_rng(0)
G, N = 3, 2000
idx, cell = rng.integers(G, size=N), rng.integers(2, size=N)
x, days, y = rng.normal(size=(N, 2)), rng.integers(10, size=N), rng.normal(size=N)
counts, positive = rng.poisson(3, N), rng.gamma(2, size=N)


def scale():
    return pm.HalfNormal("scale", shape=G)[idx]


def slopes(theta):
    return theta[idx] + (pm.Normal("slopes", shape=(G, 2))[idx] * x).sum(axis=1)


T = N // 4
design, time = rng.normal(size=(G, T, 2)), np.linspace(1990, 2020, T)
site = np.array([2, 0, 1, 0])  # the group of each of four series


def wide(values, series=G):
    return values[: series * T].reshape(series, T)


def panel_slopes(theta):
    return theta[:, None] + (pm.Normal("slopes", shape=(G, 2))[:, None] * design).sum(axis=-1)


LIKELIHOODS = {
    "normal": lambda t: pm.Normal("y", t[idx], scale(), observed=y),
    "normal far from zero": lambda t: pm.Normal("y", t[idx] + 1e6, scale(), observed=y + 1e6),
    "normal cells": lambda t: pm.Normal(
        "y", t[idx] + pm.Normal("d", shape=(G, 2))[idx, cell], scale(), observed=y
    ),
    "normal panel": lambda t: pm.Normal("y", t, 2, observed=y[:999].reshape(-1, G)),
    "panel of cells": lambda t: pm.Normal(
        "y",
        (t[:, None] + pm.Normal("d", shape=(G, 2)))[..., None],
        2,
        observed=wide(y).reshape(G, 2, -1),
    ),
    "panel regression": lambda t: pm.Normal(
        "y", panel_slopes(t), pm.HalfNormal("scale", shape=G)[:, None], observed=wide(y)
    ),
    "panel trend, groups last": lambda t: pm.Normal(
        "y", t + pm.Normal("trend", shape=G) * time[:, None] / 1e3, 2, observed=wide(y).T
    ),
    "panel with one design": lambda t: pm.LogNormal(
        "y", t[:, None] + pm.Normal("b", shape=(G, 2)) @ design[0].T, observed=wide(positive)
    ),
    "panel by einsum": lambda t: pm.Normal(
        "y",
        t[:, None] + pt.einsum("gk,gtk->gt", pm.Normal("b", shape=(G, 2)), design),
        observed=wide(y),
    ),
    "panel of series within groups": lambda t: pm.Normal(
        "y", t[site][:, None] * wide(x[:, 0], 4), 2, observed=wide(y, 4)
    ),
    "regression": lambda t: pm.Normal("y", slopes(t) + t[idx] * days, scale(), observed=y),
    "lognormal": lambda t: pm.LogNormal("y", slopes(t), scale(), observed=positive),
    "poisson": lambda t: pm.Poisson("y", pt.exp(t)[idx], observed=counts),
    "bernoulli": lambda t: pm.Bernoulli("y", pm.math.invprobit(t[idx]), observed=cell),
    "binomial": lambda t: pm.Binomial("y", counts + days, logit_p=t[idx], observed=counts),
    "gamma": lambda t: pm.Gamma("y", pt.exp(t[idx]), scale(), observed=positive),
    "exponential": lambda t: pm.Exponential("y", pt.exp(t[idx]), observed=positive),
}
COMPILED = ["panel regression"]
COMPILED += [
    pytest.param(name, marks=pytest.mark.slow) for name in ("regression", "panel of cells")
]


def block_of(likelihood, use_kernels=True):
    with pm.Model() as model:
        likelihood(pm.Normal("theta", pm.Normal("mu"), 1, shape=G))
    sliced = pts.split(model, "theta")._blueprint.blocks
    data = sliced.data(range(G))
    density = Density(sliced, use_kernels, data)
    return model, BlockDensity(density, data, [None] * G, np.empty(0), compiled=True)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_cheap_form_equals_pymc_up_to_a_constant(name):
    model, block = block_of(LIKELIHOODS[name])
    [cheap] = block.density.collapsed
    priors = [f.logp for f in block.density.template.terms if f.kind == "prior"]
    gaps = []
    for point in np.random.default_rng(1).uniform(0.2, 1.2, (3, block.length)):
        values = dict(zip(block.variables, block.unpack(point), strict=True))
        given = block._values | {piece.value: value for piece, value in values.items()}
        ours = (
            np.sum(evaluate([cheap.logp, *priors], given))
            - (values[block.variables[0]] ** 2).sum() / 2
        )
        gaps.append(model_logp(model, {p.name: v for p, v in values.items()} | {"mu": 0}) - ours)
    np.testing.assert_allclose(gaps, gaps[0], rtol=0, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("name", COMPILED)
def test_compiled_gradient_matches_the_plain_density(name):
    _, block = block_of(LIKELIHOODS[name])
    point = np.random.default_rng(1).uniform(-0.5, 0.5, block.length)

    def plain(at):
        return block.density.logp.given(block.keep, *block.slots)(*block.unpack(at))[0].sum()

    slopes = [(plain(point + h) - plain(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(block(point)[1], slopes, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("eta", [-1e5, -745, -40, -1e-9, 0, 3, 40, 700, 1e5])
def test_kernels_at_extreme_predictors(eta):
    def row(kind, outcome, second=0.0, extra=0.0):
        logp, _, grad, _ = kind(float(eta), float(outcome), float(second), extra)
        return logp, grad

    def close(value, slope):
        return pytest.approx((value, slope), rel=1e-12, abs=1e-14)

    p, log_p, log_q = scipy.special.expit(eta), *scipy.special.log_expit([eta, -eta])
    assert row(binomial_row, 1, 1) == close(log_p, 1 - p)
    assert row(binomial_row, 0, 1) == close(log_q, -p)
    assert row(binomial_row, 3, 10) == close(3 * log_p + 7 * log_q, 3 - 10 * p)
    base = 1 + 0.5 * (2 - eta) ** 2
    assert row(student_row, 2, extra=0.5) == close(-np.log(base), (2 - eta) / base)
    if eta <= 700:
        assert row(poisson_row, 2) == close(2 * eta - np.exp(eta), 2 - np.exp(eta))
    else:
        assert row(poisson_row, 2)[0] < -1e300


def test_nonlinear_covariates_and_the_switch_keep_the_general_path():
    _, curved = block_of(lambda t: pm.Normal("y", pt.sin(t[idx] * x[:, 0]), observed=y))
    _, switched_off = block_of(LIKELIHOODS["regression"], use_kernels=False)
    _, gathered = block_of(  # each row of the panel reads the coefficient of another
        lambda t: pm.Normal("y", (t[:, None] * time)[site], observed=wide(y, 4))
    )
    assert not gathered.density.collapsed
    assert not curved.density.collapsed
    assert not switched_off.density.collapsed


def test_a_huge_term_does_not_hide_the_wrong_form_of_another(monkeypatch):
    def two_outcomes(theta):
        pm.Normal("price", 1e-9 * theta[idx], 1e-3, observed=y)
        LIKELIHOODS["poisson"](theta)

    def agrees():
        _, block = block_of(two_outcomes)
        return block.agrees(block.tape(block.keep), np.linspace(1.09, 1.11, 3 * G).reshape(3, G))

    assert agrees().all()
    poisson = families._poisson
    monkeypatch.setattr(families, "_poisson", lambda cells: poisson(cells) + cells.coef[:, 0])
    assert not agrees().any()


@pytest.mark.parametrize("name", ["poisson", "gamma"])
def test_stage_1_stops_at_a_wrong_form(name, monkeypatch):
    form = getattr(families, f"_{name}")
    monkeypatch.setattr(families, f"_{name}", lambda cells: 1.1 * form(cells))
    model, _ = block_of(LIKELIHOODS[name])
    with pytest.raises(RuntimeError, match="density of group . disagrees"):
        pts.sample_stage1(pts.split(model, "theta"), 200, **QUIET)
