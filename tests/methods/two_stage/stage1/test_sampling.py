import signal
import subprocess
import sys
import time

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_twostage as pts
from pymc_twostage.graphs import native
from tests.harness import QUIET, assert_matches, fit, normal_normal
from tests.models import known_noise, noisy_groups, ragged
from tests.recorded import reference


def test_pools_are_the_flat_prior_posteriors_and_nothing_is_compiled(monkeypatch):
    y, se = noisy_groups(300)
    monkeypatch.setattr(native, "_LOADED", {})
    pools = pts.sample_stage1(pts.split(known_noise(y, se), "theta"), **QUIET)
    assert not native._LOADED
    draws = np.array([pools._pools[g].draws["theta"].ravel() for g in pools])
    assert abs((draws.mean(axis=1) - y) / se).max() < 0.1
    assert abs(draws.std(axis=1) / se - 1).max() < 0.1
    assert pools[0].posterior["theta"].dims == ("chain", "draw")


def test_pools_keep_no_more_memory_than_their_draws():
    pools = pts.sample_stage1(pts.split(ragged(), "theta"), **QUIET)
    arrays = [draws for pool in pools._pools.values() for draws in pool.draws.values()]
    held = {id(array.base): array.base.nbytes for array in arrays}
    assert sum(held.values()) == sum(array.nbytes for array in arrays)


def test_one_hard_group_is_named_and_spares_its_block():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.05, (40, 20))
    y[17] += 25  # two modes far apart, at plus and minus five
    with pm.Model(coords={"unit": [f"u{n}" for n in range(40)]}) as model:
        theta = pm.Normal("theta", 0, pm.HalfNormal("tau"), dims="unit")
        pm.Normal("y", theta[:, None] ** 2, 1, observed=y)
    with pytest.warns(pts.TwoStageWarning, match=r"in 1 group\(s\), worst 'u17' \(R-hat"):
        pools = pts.sample_stage1(pts.split(model, "unit"), **QUIET)
    assert (pools.summary().drop("u17").r_hat < 1.02).all()


@pytest.mark.long
def test_discrete_local_variables():
    y, _ = noisy_groups(4)
    y = y[:, None] + np.random.default_rng(0).normal(size=(4, 6)) + [5, 0, 0, 0, 0, 0]

    def model(marginal):
        with pm.Model() as model:
            theta = pm.Normal("theta", pm.Normal("mu", 0, 5), 1, shape=4)[:, None]
            if marginal:
                pm.NormalMixture("y", [0.8, 0.2], theta[..., None], [1, 4], observed=y)
            else:
                wide = pm.Bernoulli("wide", 0.2, shape=y.shape)
                pm.Normal("y", theta, 1 + 3 * wide, observed=y)
        return model

    idata = fit(model(marginal=False), draws=2000)
    assert_matches(idata, reference("discrete_locals", model(marginal=True)), ["mu", "theta"])
    assert idata.posterior["wide"].dtype.kind == "i"


SCRIPT = """
import pymc_twostage as pts
from tests.models import ragged
plan = pts.split(ragged(), "theta")
pools = pts.sample_stage1(plan, progressbar=False)
pts.sample_stage2(plan, pools, progressbar=False)
print("ready", flush=True)
{}
"""


@pytest.mark.long
@pytest.mark.parametrize(
    "call",
    [
        "pts.sample_stage1(plan, tune=10**7)",
        pytest.param("pts.sample_stage2(plan, pools, tune=10**6, cores=1)", marks=pytest.mark.slow),
        "pts.sample_stage2(plan, pools, tune=10**6, cores=2)",
    ],
)
def test_ctrl_c_stops_the_run(call):
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT.format(call)],
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        assert process.stdout.readline() == "ready\n"
        time.sleep(1.5)
        process.send_signal(signal.SIGINT)
        try:
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert errors.splitlines()[-1] == "KeyboardInterrupt"


def test_discrete_split_variable():
    y = np.array([1.5, -0.3, 0.4])
    with pm.Model() as model:
        kind = pm.Bernoulli("kind", pm.Beta("share", 2, 3), shape=3)
        pm.Normal("y", pm.math.constant([-1.0, 1.0])[kind], 1, observed=y)
    share = np.linspace(0, 1, 2001)[:, None]
    high, low = share * np.exp(y), (1 - share) * np.exp(-y)
    mass = share * (1 - share) ** 2 * (high + low).prod(axis=1, keepdims=True)
    exact = (mass * high / (high + low)).sum(axis=0) / mass.sum()
    rows = pts.diagnose(fit(model, "kind")).parameters.filter(like="kind", axis=0)
    assert (abs(rows["mean"] - exact) < 4 * rows.mcse).all()


@pytest.mark.parametrize("terms, size", [(1, 2), (300, 1)])
def test_groups_with_costly_rows_get_blocks_of_their_own(monkeypatch, terms, size):
    rng, idx, sizes = np.random.default_rng(0), np.repeat(np.arange(8), 200), []
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=8)
        series = pm.math.tanh(theta[idx, None] * rng.uniform(size=(idx.size, terms))).mean(axis=1)
        pm.Logistic("y", theta[idx] + series, observed=rng.normal(size=idx.size))

    def stop(self, job, sampling):
        sizes.append(len(job.groups))
        raise ValueError("far enough")

    monkeypatch.setattr("pymc_twostage.methods.two_stage.stage1.worker.Worker.sample", stop)
    with pytest.raises(ValueError, match="far enough"):
        pts.sample_stage1(pts.split(model, "theta"), kernels=False, **QUIET)
    assert set(sizes) == {size}


class Twice(pytensor.graph.Op):
    """It has no gradient."""

    itypes, otypes = (pt.dscalar,), (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(2 * inputs[0])


def doubled(y, shared_noise=False):
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), shape=len(y))
        noise, twice = pm.HalfNormal("noise") if shared_noise else 1.0, Twice()
        for k, value in enumerate(y):
            pm.Normal(f"y{k}", twice(theta[k]), noise, observed=[value])
    return model


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_op_without_a_gradient_gives_the_closed_form():
    y = np.array([-4.0, -1.0, 0.5, 3.0, 6.0])
    exact = normal_normal(y / 2, np.full(5, 0.5), lambda tau: -(tau**2) / 8, mu_sd=5)
    assert_matches(fit(doubled(y), draws=2000), exact, ["mu", "tau", "theta"])


def test_op_without_a_gradient_beside_a_shared_parameter_is_refused():
    with pytest.raises(pts.SplitError, match="without a gradient, which the shared 'noise'"):
        pts.split(doubled(np.arange(5.0), shared_noise=True), "theta")


def test_likelihood_with_a_flat_top():
    """Between its two rows, a Laplace likelihood has a gradient of exactly zero."""
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=6)
        pm.Laplace("y", theta[:, None], 1, observed=np.tile([-2.0, 2.0], (6, 1)))
    pools = pts.sample_stage1(pts.split(model, "theta"), 2000, **QUIET)
    draws = np.array([pool.posterior["theta"] for pool in pools.values()])
    assert (abs(draws) < 2).mean() == pytest.approx(4 / 5, abs=0.015)
    assert draws.mean() == pytest.approx(0, abs=0.05)
