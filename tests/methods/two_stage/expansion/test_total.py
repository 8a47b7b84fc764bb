"""The two forms of the expansion, against the likelihoods that they are derived from."""

import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.stats

from pymc_twostage.graphs.evaluate import evaluate
from pymc_twostage.methods.two_stage.expansion import total
from pymc_twostage.methods.two_stage.pools.expansion import DrawExpansion

rng = np.random.default_rng(0)
X = rng.normal(size=(200, 2))
Y, COUNTS = rng.normal(X @ [1, -1], 2), rng.poisson(np.exp(X @ [0.3, 0.2]))


def expanded(logp, anchor, logarithm, step=1e-2):
    """The change in ``logp`` by an expansion that is made from its numerical derivatives."""
    steps = step * np.eye(len(anchor))

    def grad(at):
        near, far = (np.array([logp(at + n * h) - logp(at - n * h) for h in steps]) for n in (1, 2))
        return (8 * near - far) / (12 * step)

    up, down = (np.array([grad(anchor + side * h) for h in steps]) for side in (1, -1))
    third = (np.diag(up) - 2 * grad(anchor) + np.diag(down)) / step**2
    own = DrawExpansion(anchor, None, grad(anchor), (up - down) / (2 * step), third, {})
    scalars = pt.tensor(dtype="float64", shape=anchor.shape)
    expansion = total.TotalExpansion(scalars, np.array(logarithm), [own])

    def change(delta):
        graphs = [expansion.psi, expansion.curvature]
        psi, curvature = evaluate(graphs, expansion.fixed | {scalars: anchor + delta})
        return grad(anchor) @ psi + curvature

    return change


def test_the_quadratic_is_exact_for_linear_effects():
    def logp(beta):
        return scipy.stats.norm.logpdf(Y, X @ beta, 2).sum()

    anchor, delta = np.array([0.8, -0.7]), np.array([1.5, -2.0])
    change = expanded(logp, anchor, [False, False])
    assert change(delta) == pytest.approx(logp(anchor + delta) - logp(anchor), rel=1e-6)


@pytest.mark.parametrize("rate", [2, 1, -1], ids=["sd", "variance", "precision"])
def test_the_form_of_a_normal_scale_is_exact_far_from_the_anchor(rate, monkeypatch):
    def logp(scalars):
        return scipy.stats.norm.logpdf(Y, X @ scalars[:2], np.exp(rate * scalars[2] / 2)).sum()

    monkeypatch.setattr(total, "_stiffening", lambda _: np.array([0, 0, -rate]))
    anchor = np.array([0.9, -1.1, 2 * np.log(2.1) / rate])
    change = expanded(logp, anchor, [False, False, True])
    quadratic = expanded(logp, anchor, [False] * 3)
    for delta in np.array([[0.5, -0.4, 0.6], [-0.3, 0.6, -0.5]]):
        exact = logp(anchor + delta) - logp(anchor)
        assert change(delta) == pytest.approx(exact, rel=1e-3)
        assert quadratic(delta) != pytest.approx(exact, rel=0.03)


def test_any_other_logarithm_is_right_to_third_order():
    def logp(scalars):
        shape = np.exp(scalars[0])
        return scipy.stats.nbinom.logpmf(COUNTS, shape, shape / (shape + 1.1)).sum()

    anchor = np.array([0.5])
    change = expanded(logp, anchor, [True])
    near, far = (abs(change(np.array([d])) - logp(anchor + d) + logp(anchor)) for d in (0.15, 0.3))
    assert far / near == pytest.approx(2**4, rel=0.25)
