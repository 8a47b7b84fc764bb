"""The correction for an expansion, on made-up errors."""

from types import SimpleNamespace

import numpy as np
import pytest

from pymc_twostage.methods.two_stage.stage2.correction import corrected
from pymc_twostage.methods.two_stage.stage2.sampling import Trace


def correct(x, error, rows=10):
    target = SimpleNamespace(rows=rows, raw_values=lambda states: [states["x"]])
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


@pytest.mark.parametrize(("tilt", "draws", "sound"), [(0.7, 4000, True), (20, 100, False)])
def test_many_rows_are_read_at_all_draws_only_if_that_can_help(tilt, draws, sound):
    x = np.random.default_rng(0).normal(size=4000)
    _, correction = correct(x, lambda x: tilt * x, rows=100_000)
    assert (correction.draws, correction.sound) == (draws, sound)
