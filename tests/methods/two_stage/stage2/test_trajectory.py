"""The compiled NUTS trajectory must leave a known density as it is."""

import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.stats

from pymc_twostage.graphs.native import Native
from pymc_twostage.methods.two_stage.stage2.trajectory import trajectory

PATHS = np.array([[1.0, 0.0], [0.5, 0.7]])


@pytest.fixture(scope="module")
def move():
    """exp(x[0]) is Gamma(2), and x[1] is Normal around x[0]."""
    x = pt.dvector()
    logp = 2 * x[0] - pt.exp(x[0]) - (x[1] - x[0]) ** 2 / 2
    bound = Native([x], [], logp[None]).bind([(2,)], [], 1)

    def move(origin, step, rng):
        space = bound.native.address, bound.table, origin, PATHS
        z, diverged, stats = trajectory(space, rng.normal(size=2), step, 10, 1000.0, rng)
        return origin + PATHS @ z, diverged, stats

    return move


@pytest.mark.parametrize("step", [0.1, 1.1])  # long trees, and large energy errors
def test_exact_draws_stay_exact_and_forget_their_start(move, step):
    rng = np.random.default_rng(0)
    first = np.log(rng.gamma(2, size=10_000))
    points = starts = np.column_stack([first, rng.normal(first)])
    for _ in range(4):
        points = np.array([move(point, step, rng)[0] for point in points])
    assert scipy.stats.kstest(np.exp(points[:, 0]), "gamma", (2,)).pvalue > 1e-3
    assert scipy.stats.kstest(points[:, 1] - points[:, 0], "norm").pvalue > 1e-3
    assert abs(np.corrcoef(starts[:, 0], points[:, 0])[0, 1]) < 0.3


def test_a_divergence_is_reported_and_leaves_the_point(move):
    point, diverged, stats = move(np.zeros(2), 1e3, np.random.default_rng(0))
    assert diverged
    assert not point.any()
    assert (stats["tree_size"], stats["mean_tree_accept"]) == (1, 0)
