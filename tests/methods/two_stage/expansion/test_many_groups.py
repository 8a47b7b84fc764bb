"""Fixed effects with many small groups, against the closed form of a linear mixed model."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy.special import expit, softmax

import pymc_twostage as pts
from pymc_twostage.methods.two_stage.expansion import expander
from pymc_twostage.methods.two_stage.expansion.derivatives import Derivatives
from pymc_twostage.methods.two_stage.likelihood.passes import Passes
from pymc_twostage.methods.two_stage.stage1.runner import Stage1
from tests.harness import QUIET, assert_matches, fit

G = 400
rng = np.random.default_rng(0)
IDX = np.repeat(np.arange(G), rng.integers(1, 18, G))
# An uncentred covariate, dummies with a rare reference level, and a centred covariate.
LEVEL = rng.choice(3, IDX.size, p=[0.04, 0.48, 0.48])
X = np.column_stack(
    [rng.normal(2000, 3, IDX.size), LEVEL == 1, LEVEL == 2, rng.normal(size=IDX.size)]
)
Y = rng.normal(rng.normal(-200, 0.5, G)[IDX] + X @ [0.1, 1, -1, 0.5], 1.5)
WIDE = np.array([1000.0, 5, 5, 5, 5])


def linear(rows=slice(None)):
    with pm.Model() as model:
        idx, x, y = pm.Data("idx", IDX[rows]), pm.Data("x", X[rows]), pm.Data("values", Y[rows])
        theta = pm.Normal("theta", pm.Normal("mu", 0, WIDE[0]), pm.HalfNormal("tau"), shape=G)
        mean = theta[idx] + x @ pm.Normal("b", 0, WIDE[1:])
        pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=y)
    return model


@pytest.fixture(scope="module")
def answer():
    """The two scales on a grid of their marginal posterior, and the coefficients given them."""
    tau, sigma = (
        a.ravel() for a in np.meshgrid(np.linspace(0.2, 0.9, 141), np.linspace(1.35, 1.65, 121))
    )
    both, counts = np.column_stack([np.ones(len(Y)), X, Y]), np.bincount(IDX)
    sums = np.array([np.bincount(IDX, column) for column in both.T]).T
    shrink = tau[:, None] ** 2 / (sigma[:, None] ** 2 + counts * tau[:, None] ** 2)
    between = (shrink @ (sums[:, :, None] * sums[:, None]).reshape(G, -1)).reshape(-1, 6, 6)
    gram = (both.T @ both - between) / sigma[:, None, None] ** 2
    precision = gram[:, :5, :5] + np.diag(WIDE**-2)
    mean = np.linalg.solve(precision, gram[:, :5, 5:])[..., 0]
    volume = 2 * len(Y) * np.log(sigma) - np.log1p(-counts * shrink).sum(axis=1)
    misfit = gram[:, 5, 5] - (mean * gram[:, :5, 5]).sum(axis=1) + tau**2 + sigma**2 / 9
    random = np.random.default_rng(1)
    mass = softmax(-(volume + np.linalg.slogdet(precision)[1] + misfit) / 2)
    at = random.choice(len(mass), 100_000, p=mass)
    noise = np.linalg.solve(
        np.linalg.cholesky(precision[at]).mT, random.normal(size=(len(at), 5, 1))
    )
    coefficients = mean[at] + noise[..., 0]
    tau, sigma = (
        tau[at] + random.uniform(-1, 1, len(at)) / 400,
        sigma[at] + random.uniform(-1, 1, len(at)) / 800,
    )
    return {"tau": tau, "sigma": sigma, "mu": coefficients[:, 0], "b": coefficients[:, 1:]}


@pytest.mark.long
def test_closed_form_in_a_few_hundred_passes(answer, monkeypatch):
    groups = []
    for kind, name in (
        (Passes, "__call__"),
        (Passes, "logp"),
        (Derivatives, "first_order"),
        (Derivatives, "logp"),
    ):

        def counted(self, *arguments, original=getattr(kind, name), **options):  # noqa: B008
            groups.append(self.block.size)
            return original(self, *arguments, **options)

        monkeypatch.setattr(kind, name, counted)
    idata = fit(linear(), draws=2000)
    assert_matches(idata, answer, answer)
    report = pts.diagnose(idata)
    assert report.shared["draws"] == 100
    assert report.shared["anchor_distance"] < 1
    assert report.groups.stand_in.all()
    assert {"flat", "pilot"} >= set(report.groups.working_prior)
    assert sum(groups) / G < 600


@pytest.mark.long
def test_streamed_rows(answer):
    def load(group):
        return {"x": X[group == IDX], "values": Y[group == IDX]}

    assert_matches(fit(linear(slice(1)), draws=2000, data=load), answer, answer)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pymc_twostage.TwoStageWarning")
@pytest.mark.parametrize("part", ["table", "curvature"])
def test_a_spoilt_expansion_is_corrected(answer, monkeypatch, part):
    tables = expander.table_expansions

    def spoilt(expansion):
        if part == "curvature":
            last = (expansion.pairs == 3).all(axis=1)
            return replace(expansion, curvature=expansion.curvature * np.where(last, 0.5, 1))
        table = expansion.table.copy()
        table[0, expansion.scalars == 3] += 0.04  # about half an sd in the last slope
        return replace(expansion, table=table)

    monkeypatch.setattr(
        expander, "table_expansions", lambda *a, **k: list(map(spoilt, tables(*a, **k)))
    )
    idata = fit(linear(), draws=2000)
    assert pts.diagnose(idata).shared["applied"]
    assert_matches(idata, answer, ["b"])
    monkeypatch.setattr(
        "pymc_twostage.methods.two_stage.stage2.correction._resampled", lambda trace, *_: trace
    )
    with pytest.raises(AssertionError, match="is off by"):
        assert_matches(fit(linear(), draws=2000), answer, ["b"])


@pytest.mark.long
def test_weak_groups_are_sampled_once(monkeypatch):
    random, waves = np.random.default_rng(2), []
    binary = random.binomial(1, expit(random.normal(-1, 1, G)[IDX] + X[:, 3]))
    with pm.Model() as model:
        theta = pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("z", shape=G)
        pm.Bernoulli("y", logit_p=theta[IDX] + X[:, 1:] @ pm.Normal("b", shape=3), observed=binary)
    run = Stage1.run

    def counted(self, tasks, **options):
        waves.append(len(tasks))
        return run(self, tasks, **options)

    monkeypatch.setattr(Stage1, "run", counted)
    report = pts.diagnose(fit(model, "z"))
    assert waves[0] == G and sum(waves[1:]) < G / 20
    assert report.parameters.ess.min() > 400


def test_a_group_stores_nothing_for_levels_that_it_does_not_meet():
    random = np.random.default_rng(3)
    idx, item = np.repeat(np.arange(60), 25), random.integers(120, size=1500)
    y = random.normal(random.normal(size=60)[idx] + random.normal(size=120)[item])
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=60)
        effects = pm.Normal("item", 0, pm.HalfNormal("item_sd"), shape=120)
        pm.Normal("y", theta[idx] + effects[item], 1, observed=y)
    pools = pts.sample_stage1(pts.split(model, "theta"), 200, **QUIET)
    for group in (0, 59):
        assert set(pools[group].expansion["scalars"].values) == set(item[idx == group])


def test_shared_parameter_that_rules_rows_out():
    random, idx = np.random.default_rng(4), np.repeat(np.arange(6), 40)
    y = 0.3 + random.lognormal(random.normal(-1, 0.3, 6)[idx], 0.8)
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=6)
        delay = pm.HalfNormal("delay", 1, initval=0.1)
        pm.Potential("y", pm.logp(pm.LogNormal.dist(theta[idx], 0.8), y - delay))
    idata = fit(model, method="auto")
    delays = idata.posterior["delay"].values
    assert delays.max() < y.min()
    assert abs(np.median(delays) - 0.3) < 0.05
