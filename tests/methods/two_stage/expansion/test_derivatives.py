"""Each group's derivatives in the shared scalars, against differences of its plain density."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_twostage as pts
from pymc_twostage.methods.two_stage.expansion.anchor import Anchor, Differencing
from pymc_twostage.methods.two_stage.expansion.expander import Expander
from pymc_twostage.methods.two_stage.likelihood.block import BlockDensity
from pymc_twostage.methods.two_stage.likelihood.density import Density
from pymc_twostage.methods.two_stage.likelihood.passes import Passes
from pymc_twostage.numerics.gaussians import Gaussians

rng = np.random.default_rng(0)
G, N, T = 4, 60, 6
idx, item = rng.integers(G, size=N), rng.permutation(np.arange(N) % 10)
X, y, binary = rng.normal(size=(N, 3)), rng.normal(size=N), rng.integers(2, size=N)
wide, choice = rng.normal(size=(G, T, 2)), rng.integers(3, size=N)


def slopes(name="b", shape=3):
    return pm.Normal(name, shape=shape)


def ordinal(a):
    cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
    pm.OrderedLogistic("y", a[idx] + X @ slopes(), cuts, observed=choice, compute_p=False)


def two_parameter_items(a):
    logit = pm.LogNormal("sharp", shape=10)[item] * (a[idx] - slopes("hard", 10)[item])
    pm.Bernoulli("y", logit_p=logit, observed=binary)


def two_likelihoods(a):
    b = slopes()
    pm.Normal("y", a[idx] + X @ b, pm.HalfNormal("s"), observed=y)
    pm.Bernoulli("z", logit_p=a[idx[:20]] - X[:20] @ b, observed=binary[:20])


# The likelihood, its differencing, and the number of scalars that take passes of their own.
CASES = {
    "slopes and a scale": (
        lambda a: pm.StudentT(
            "y", 5, mu=a[idx] + X @ slopes(), sigma=pm.HalfNormal("s"), observed=y
        ),
        Differencing.WHOLE,
        1,
    ),
    "scalars one by one": (
        lambda a: pm.Poisson(
            "y",
            pt.exp(a[idx] + slopes("b", ()) * X[:, 0] + slopes("c", ()) * X[:, 1]),
            observed=choice,
        ),
        Differencing.WHOLE,
        0,
    ),
    "ordinal": (ordinal, Differencing.WHOLE, 2),
    "two-parameter items": (two_parameter_items, Differencing.WHOLE, 0),
    "two likelihoods": (two_likelihoods, Differencing.WHOLE, 1),
    "a predictor for the scale": (
        lambda a: pm.Normal("y", a[idx] + X @ slopes(), pt.exp(X @ slopes("c")), observed=y),
        Differencing.WHOLE,
        0,
    ),
    "softmax": (
        lambda a: pm.Categorical(
            "y", logit_p=a[idx, None] * np.arange(3) + X @ slopes(shape=(3, 3)), observed=choice
        ),
        Differencing.SLICED,
        0,
    ),
    "panel": (
        lambda a: pm.Logistic("y", a[:, None] + wide @ slopes(shape=2), observed=wide[..., 0]),
        Differencing.WHOLE,
        0,
    ),
    "curve": (
        lambda a: pm.Normal("y", a[idx] * pt.sin(slopes("b", ()) * a[idx] + X[:, 0]), observed=y),
        Differencing.WHOLE,
        1,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_gradients_and_hessians(name):
    likelihood, differencing, direct = CASES[name]
    with pm.Model() as model:
        likelihood(pm.Normal("a", pm.Normal("mu"), 1, shape=G))
    blueprint = pts.split(model, "a")._blueprint
    size, random = blueprint.shared_size, np.random.default_rng(1)
    anchor = Anchor(random.uniform(-0.5, 0.5, size), np.ones(size))
    density = Density(blueprint.blocks, False, None)
    block = BlockDensity(density, blueprint.blocks.data(range(G)), [None] * G, anchor.values)
    shared, passes = Expander(blueprint, blueprint.blocks, density), Passes(block)
    assert shared.cheapest_differencing(block, anchor) is differencing
    derivatives = shared.derivatives(block, replace(anchor, differencing=differencing))
    assert len(derivatives.direct) == direct

    frame = Gaussians.around(random.normal(size=(G, 1)))
    x, steps = block.vector(frame.mean), 1e-4 * np.eye(G + size)[G:]
    steps = np.vstack([1e-4 * (np.arange(G + size) < G), steps])

    def slope(at):
        return np.array([passes.logp(at + h) - passes.logp(at - h) for h in steps]) / 2e-4

    hessian = np.array([slope(x + h) - slope(x - h) for h in steps]).T / 2e-4
    close = {"atol": 2e-3, "rtol": 1e-3}
    np.testing.assert_allclose(derivatives.gradients(frame.mean)[1], slope(x)[1:].T, **close)
    found = derivatives.curvature([frame.mean], frame, apart=True)
    np.testing.assert_allclose(found.cross[:, 0], hessian[:, 0, 1:], **close)
    upper = derivatives.hessians(found).toarray().reshape(G, size, size)
    np.testing.assert_allclose(upper, np.triu(hessian[:, 1:, 1:]), **close)
    together = derivatives.total_hessian(derivatives.curvature([frame.mean], frame, apart=False))
    np.testing.assert_allclose(together, hessian[:, 1:, 1:].sum(axis=0), **close)
