"""The trajectory, its mass matrix and its line search, which also run as plain Python."""

import numpy as np
import pytest

from pymc_twostage.methods.sweeps.by_level import inverse_roots
from pymc_twostage.methods.sweeps.hamiltonian import USUAL, Tuning, transition

PRECISION = np.array([[4e6, 1.5e3], [1.5e3, 1.0]])


class Walker:
    def __init__(self, density, x):
        self.density, self.x = density, np.array(x)

    def at(self, distance):
        self.end = self.x + distance
        return self.density(self.end)

    def step(self, tuning, options, rng=None):
        if transition(self, tuning, 4, options, rng):
            self.x = self.end
        return self.x


def test_inverse_roots_are_triangular_factors_of_the_inverse():
    factors = np.random.default_rng(0).normal(size=(5, 3, 4))
    curvature = factors @ factors.mT
    roots = inverse_roots(curvature.T.copy(), np.eye(3)[..., None].copy()).transpose(2, 0, 1)
    np.testing.assert_allclose(roots @ roots.mT, np.linalg.inv(curvature + np.eye(3)))
    assert not np.tril(roots, -1).any()


def test_the_curvature_is_learnt_from_a_poor_guess_and_then_sampled():
    walker = Walker(lambda x: (-x @ PRECISION @ x / 2, -PRECISION @ x), [0.01, 30.0])
    tuning, rng = Tuning.of(np.eye(2) * 3e3), np.random.default_rng(0)
    for count in (20, 40, 200):
        for _ in range(count):
            walker.step(tuning, USUAL._replace(learning=0.1), rng)
        tuning = Tuning.of(tuning.learnt(count / 2))
    np.testing.assert_allclose(tuning.lower @ tuning.lower.T, PRECISION, rtol=0.1)
    draws = np.array([walker.step(tuning, USUAL, rng) for _ in range(4000)])
    np.testing.assert_allclose(np.cov(draws.T), np.linalg.inv(PRECISION), rtol=0.15)


@pytest.mark.parametrize("start", [-25.0, 200.0], ids=["flat", "steep"])
@np.errstate(over="ignore")
def test_a_few_line_searches_come_back_from_either_side_of_an_exponential(start):
    """Plain Newton steps would overflow from one side, and take 200 steps from the other."""
    walker = Walker(lambda x: (5 * x[0] - np.exp(x[0]), 5 - np.exp(x)), [start])
    for _ in range(8):
        walker.step(Tuning.of(np.exp(walker.x / 2)[None]), USUAL._replace(climbs=True))
    assert walker.x[0] == pytest.approx(np.log(5), abs=0.2)
