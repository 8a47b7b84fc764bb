"""The check of a shortcut against the exact density."""

import numpy as np

from pymc_twostage.numerics.agreement import disagreeing, probes


def test_a_point_where_a_term_is_huge_does_not_hide_its_error_elsewhere():
    expected = np.array([-1e15, -5.0, -7.0])
    assert not disagreeing(expected + np.array([100, 3, 3]), expected)
    assert disagreeing(expected + np.array([100, 3, 3.01]), expected)


def test_a_constant_counts_only_if_asked():
    assert not disagreeing([-1.0, -2.0], [-2.0, -3.0])
    assert disagreeing([-1.0, -2.0], [-2.0, -3.0], up_to_constant=False)
    assert not disagreeing([-2.0], [-2.0009], up_to_constant=False)


def test_both_must_be_finite_at_the_same_points():
    found = [[0.0, 0.0, 0.0], [np.nan, -1.0, np.nan]]
    expected = [[0.0, 0.0, 0.0], [-np.inf, -np.inf, -1.0]]
    assert disagreeing(found, expected).tolist() == [False, True, True]


def test_probes_step_on_each_scale_and_stay_where_the_density_is_finite():
    def exact(x):
        return [-((x[0] / 1e8) ** 2), np.log(0.01 - x[1] ** 2)]

    found = probes(exact, np.zeros(2), [[1e8, 1.0]] * 20, np.random.default_rng(0))
    points, terms = map(np.array, zip(*found, strict=True))
    assert len(points) == 20 and np.isfinite(terms).all() and points[:, 0].std() > 1e6
