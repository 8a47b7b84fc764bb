"""The transport map, by log densities at random points."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from pymc_twostage.methods.nuts import order
from pymc_twostage.methods.nuts.approximation import approximated
from pymc_twostage.methods.nuts.whole_model import WholeModel
from pymc_twostage.rewrite.read import read
from tests.harness import model_logp
from tests.methods.nuts import models


@cache
def fitted(write):
    model = models.built(write)
    whole = WholeModel(read(model))
    return model, whole, approximated(whole, whole.position({}), np.random.default_rng(0)).transport


def points(transport, count):
    return np.random.default_rng(1).normal(size=(count, transport.length))


def gaps(model, whole, transport):
    """From PyMC's own density times a Jacobian that is found by differences."""
    found = []
    for y in points(transport, 3):
        steps = 1e-5 * np.eye(len(y))
        values = whole.values(transport.positions(y + np.vstack([0 * y, steps, -steps]))[1])
        flat = np.hstack([draws.reshape(2 * len(y) + 1, -1) for draws in values.values()])
        slopes = (flat[1 : len(y) + 1] - flat[len(y) + 1 :]) / 2e-5
        volume = np.log(np.linalg.svd(slopes, compute_uv=False)).sum()
        natural = model_logp(model, {name: draws[0] for name, draws in values.items()})
        found.append(transport(y)[0][0] - natural - volume)
    return np.ptp(found)


@pytest.mark.parametrize("write", models.ALL)
def test_the_density_is_the_models_own_times_the_jacobian(write):
    assert gaps(*fitted(write)) < 1e-5


def test_any_quadratics_give_the_same_posterior():
    model, whole, transport = fitted(models.centred_and_crossed)
    levels = transport.levels
    wrong = levels._replace(curvature=3 * levels.curvature, coupling=-levels.coupling)
    assert gaps(model, whole, replace(transport, levels=wrong)) < 1e-5


@pytest.mark.parametrize("write", models.ALL)
def test_the_gradient_and_the_inverse(write):
    *_, transport = fitted(write)
    [y], steps = points(transport, 1), 1e-6 * np.eye(transport.length)
    slopes = (transport.at_each(y + steps)[0] - transport.at_each(y - steps)[0]) / 2e-6
    np.testing.assert_allclose(transport(y)[1], slopes, atol=1e-5, rtol=1e-5)
    np.testing.assert_allclose(
        transport.coordinates(transport.positions(y[None])[1][0]), y, atol=1e-8
    )


@pytest.mark.parametrize("write", models.GAUSSIAN)
def test_normal_effects_become_standard_whatever_their_scales(write):
    """A standard Normal has the gradient ``-y``. The scales are two sds from their mode."""
    *_, transport = fitted(write)
    y, hypers = points(transport, 20), len(transport.knees)
    y[:, :hypers] = 2 * np.sign(y[:, :hypers])
    assert hypers and np.mean((transport.at_each(y)[1] + y)[:, hypers:] ** 2) < 0.1


def test_variables_with_the_same_levels_are_one_factor():
    *_, transport = fitted(models.separate_slopes)
    assert transport.levels.batches[:, :2].tolist() == [[1, 1], [2, 30]]  # sizes and counts


def test_factors_beyond_the_dense_block_are_still_exact(monkeypatch):
    monkeypatch.setattr(order, "MOST_DENSE", 3)
    for write in (models.centred_and_crossed, models.matches):
        assert gaps(*fitted.__wrapped__(write)) < 1e-5
