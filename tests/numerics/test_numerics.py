import arviz as az
import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.signal
import scipy.special

from pymc_twostage.graphs.evaluate import evaluate
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.numerics.monomials import fill_monomials, monomials
from pymc_twostage.numerics.newton import climb, falls_away
from pymc_twostage.numerics.pareto import pareto_k


@pytest.mark.parametrize(("rho", "offset"), [(0.3, 0), (0.9, 0), (0.5, 1)])
def test_mixing_agrees_with_arviz(rho, offset):
    draws = scipy.signal.lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=(4, 2000)))
    draws[0] += offset
    r_hat, ess = mixing(draws + 1e9)
    assert r_hat == pytest.approx(az.rhat(draws, method="split"), rel=1e-4)
    assert ess == pytest.approx(az.ess(draws, method="mean"), rel=0.03)


def test_pareto_k_recovers_the_tail():
    shapes = np.array([0.2, 0.5, 1.0])
    weights = np.random.default_rng(0).uniform(size=(3, 200_000)) ** -shapes[:, None]
    np.testing.assert_allclose(pareto_k(weights), shapes, atol=0.12)


def test_newton_finds_a_badly_scaled_mode():
    design = np.column_stack([np.ones(20), np.linspace(2000, 2010, 20)])
    precision, mode = design.T @ design, np.array([-5000.0, 3.0])

    def density(x):
        return -0.5 * ((x - mode) @ precision * (x - mode)).sum(axis=1), -(x - mode) @ precision

    peak = climb(density, np.zeros((1, 2)))
    np.testing.assert_allclose(peak.mode[0], mode, rtol=1e-3)
    np.testing.assert_allclose(peak.root[0] @ peak.root[0].T, np.linalg.inv(precision), rtol=1e-3)
    assert falls_away(density, peak, np.zeros((1, 2))).all()


def test_improper_densities_are_told_from_proper_ones():
    wins, trials = np.array([[3, 5, 0, 0, 1]]).T, np.array([[5, 5, 5, 0, 1000]]).T

    def density(x):
        logp = wins * x - trials * np.logaddexp(0, x)
        return logp[:, 0], wins - trials * scipy.special.expit(x)

    start = np.zeros((5, 1))
    assert list(falls_away(density, climb(density, start), start)) == [
        True,
        False,
        False,
        False,
        True,
    ]


def test_all_forms_of_the_monomials_agree_with_their_powers():
    terms, points = monomials(2, 3), np.array([[2.0, 3.0], [-1.0, 0.5]])
    filled = np.empty((len(terms), 2))
    fill_monomials(terms.parent, terms.variable, points.T, filled)
    [graph] = evaluate([terms.graph(pt.constant(points.T))], {})
    assert terms.at(points)[0].tolist() == [1, 2, 3, 4, 6, 9, 8, 12, 18, 27]
    assert filled.tolist() == graph.tolist() == terms.at(points).T.tolist()
    assert terms.gradients(points)[0, 0].tolist() == [0, 1, 0, 4, 3, 0, 12, 12, 9, 0]
    assert terms.hessians(np.arange(10.0)[:, None]).tolist() == [[[6, 4], [4, 10]]]
