"""The correction for an expansion, on made-up errors."""

from types import SimpleNamespace

import numpy as np
import pytest

from pymc_twostage.stage2.correction import corrected
from pymc_twostage.stage2.run import Trace


def correct(x, error):
    target = SimpleNamespace(rows=10, raw_values=lambda states: [states["x"]])
    trace, rng = Trace({"x": x}, {}, chains=4), np.random.default_rng(1)
    return corrected(target, trace, lambda some: error(some.states["x"]), rng)


def test_a_tilt_moves_the_draws_as_it_moves_a_normal():
    trace, correction = correct(np.random.default_rng(0).normal(size=40_000), lambda x: 0.5 * x)
    assert correction.sound and correction.applied
    assert correction.accuracy == pytest.approx(np.exp(-0.25), abs=0.01)
    assert trace.states["x"].mean() == pytest.approx(0.5, abs=0.02)


def test_one_chain_in_a_false_mode_is_not_called_sound():
    x = np.random.default_rng(0).normal(size=4000) + np.repeat([0, 0, 0, 20], 1000)
    _, correction = correct(x, lambda x: -50.0 * (x > 10))
    assert not correction.sound
