"""The coordinates of a factor's scales, which also run as plain Python."""

import numpy as np
import pymc as pm
import pytest

from pymc_twostage.methods.sweeps.chart import Chart, chart_of, coordinates_of, in_chart, set_scales
from pymc_twostage.methods.sweeps.row_model import row_model
from pymc_twostage.methods.sweeps.sweep_density import Evaluator
from pymc_twostage.route.levels import blueprint_at

POWERS, DIAGONALS = [1, 0, 1, 0, 0, 1], [-1, 2, -1, 5, 5, -1]  # of a packed Cholesky factor


def test_the_rows_of_a_cholesky_factor_are_found():
    rows = np.arange(200)
    with pm.Model() as model:
        root, _, _ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.HalfNormal.dist())
        own = (pm.Normal("z", shape=(40, 3)) @ root.T)[rows % 40]
        pm.Normal("y", (own * np.cos(np.outer(rows, [0, 1, 2]))).sum(axis=1), observed=np.sin(rows))
    chart = chart_of(Evaluator(row_model(blueprint_at(model, "z", None, False)).density), 0)
    assert (list(chart.powers), list(chart.diagonals)) == (POWERS, DIAGONALS)


def test_the_chart_has_its_jacobian_and_gradient():
    """Beside the Cholesky factor there are a log precision and a plain scale."""
    chart = Chart(np.arange(8), np.array([*POWERS, -0.5, 0]), np.array([*DIAGONALS, -1, -1]))
    own, steps = np.random.default_rng(0).normal(size=8), 1e-6 * np.eye(8)

    def scales(own):
        set_scales(chart, own, x := np.zeros(8))
        return x

    def standard_normal(own):
        volume, grad = in_chart(chart, own, x := scales(own), -x)
        return volume - x @ x / 2, grad

    x, (logp, grad) = scales(own), standard_normal(own)
    np.testing.assert_allclose(coordinates_of(chart, x, np.sign(own)), own)
    assert abs(own[5]) == pytest.approx(np.linalg.norm([x[3], x[4], np.exp(x[5])]))
    jacobian = np.array([scales(own + h) - scales(own - h) for h in steps]) / 2e-6
    constant = np.log(0.5)  # the power of the precision
    assert logp + x @ x / 2 == pytest.approx(np.linalg.slogdet(jacobian)[1] + constant)
    slopes = [standard_normal(own + h)[0] - standard_normal(own - h)[0] for h in steps]
    np.testing.assert_allclose(grad, np.array(slopes) / 2e-6, rtol=1e-5)
