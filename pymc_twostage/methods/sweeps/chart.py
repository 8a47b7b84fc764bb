"""The coordinates in which a factor's scales move while its levels follow.

PyMC samples the logarithm of an sd, which has a long flat tail if the sd may be zero. Here an sd
is its own coordinate, and may pass through zero to a negative sign. A row ``(c, ..., d)`` of a
Cholesky factor has a spike of density where all of it vanishes, which holds a chain. So its
coordinates are its length ``r``, which is the sd, and ``z = asinh(c / d)``.
"""

from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.sweeps.compiling import internal
from pymc_twostage.methods.sweeps.prior import blocks_of, set_precisions
from pymc_twostage.methods.sweeps.sweep_density import Evaluator

FAR = 8  # a distance in a scale, at which its effect on the precision outweighs all others


class Chart(NamedTuple):
    """What each of a factor's scales ``h`` is. They lie at ``places`` in ``x``.

    Where ``powers`` has a ``p`` other than 0, ``exp(p h)`` is an sd or a diagonal element ``d``.
    For an element ``c``, ``diagonals`` has the index of its row's ``d``; for other scales, -1.
    """

    places: Array
    powers: Array
    diagonals: Array

    @classmethod
    def plain(cls, places: Array) -> "Chart":
        """The chart whose coordinates are the scales themselves."""
        return cls(places, np.zeros(len(places)), np.full(len(places), -1))


def chart_of(evaluator: Evaluator, factor: int) -> Chart:
    """Tell the scales apart by their effect on the prior. A wrong guess costs only speed."""
    prior, start = evaluator.compiled.prior, evaluator.density.start
    chart = Chart.plain(evaluator.density.prior.scales_of[factor])

    def blocks(place: int, distance: float) -> Array:
        precisions = np.zeros(len(prior.weights))
        set_precisions(prior, start + distance * (np.arange(len(start)) == place), precisions)
        return blocks_of(prior, precisions, factor)

    def growth(place: int, side: int) -> float:
        """The slope of the log precision far out on one side, if it is steady and positive."""
        traces = [np.einsum("aaj->", blocks(place, side * (FAR + n))) for n in range(3)]
        first, second = np.diff(np.log(traces))
        return round(second, 1) if first > 0.5 and abs(second - first) < 0.05 else 0.0

    def variances(place: int, distance: float) -> Array:
        return np.diag(np.linalg.pinv(np.nan_to_num(blocks(place, distance)[..., 0])))

    rows: dict[int, int] = {}  # the scales that change the variance of one value, and that value
    elements = []
    for n, place in enumerate(chart.places):
        down, up = growth(place, -1), growth(place, 1)
        chart.powers[n] = 0.0 if down and up else (down - up) / 2
        below, at_zero, above = (variances(place, to - start[place]) for to in (-1, 0, 1))
        changed = np.flatnonzero(~np.isclose(above, at_zero, atol=0))
        if len(changed) == 1 and np.allclose(below, above, atol=0):
            elements.append((n, changed[0]))
        elif len(changed) == 1 and chart.powers[n] == 1:
            rows[changed[0]] = n
    for n, value in elements:
        chart.powers[n], chart.diagonals[n] = 0.0, rows.get(value, -1)
    return chart


@internal
def coordinates_of(chart: Chart, x: Array, signs: Array) -> Array:
    """The coordinates of the scales in ``x``, whose sds have these ``signs``."""
    places, powers, diagonals = chart
    own = np.zeros(len(places))
    for n in range(len(own)):
        own[n] = x[places[n]]
        if diagonals[n] >= 0:
            own[n] = np.arcsinh(own[n] / np.exp(x[places[diagonals[n]]]))
    lengths = _squared_lengths(chart, own)
    for n in range(len(own)):
        if powers[n]:
            own[n] = signs[n] * np.exp(powers[n] * own[n]) * np.sqrt(lengths[n])
    return own


@internal
def set_scales(chart: Chart, own: Array, x: Array) -> None:
    """Put the scales with the coordinates ``own`` into ``x``."""
    places, powers, diagonals = chart
    lengths = _squared_lengths(chart, own)
    for n in range(len(own)):
        x[places[n]] = np.log(own[n] ** 2 / lengths[n]) / (2 * powers[n]) if powers[n] else own[n]
    for n in range(len(own)):
        if diagonals[n] >= 0:
            x[places[n]] = np.sinh(own[n]) * np.exp(x[places[diagonals[n]]])


@internal
def in_chart(chart: Chart, own: Array, x: Array, in_x: Array) -> tuple[float, Array]:
    """The log Jacobian, and the gradient in ``own`` of it plus a density of gradient ``in_x``.

    With ``s = 1 + Σ sinh² z`` for a row, ``log d = log |r| - log(s) / 2`` and ``c = d sinh z``. The
    log Jacobian is ``-log |r| + Σ log(d cosh z)``, less a constant.
    """
    places, powers, diagonals = chart
    lengths, grad, volume = _squared_lengths(chart, own), np.zeros(len(own)), 0.0
    for n in range(len(own)):  # first in the scales, where a row's elements grow with its d
        grad[n] += in_x[places[n]]
        if diagonals[n] >= 0:
            grad[diagonals[n]] += in_x[places[n]] * x[places[n]] + 1
    for n in range(len(own)):
        row = diagonals[n]
        if row >= 0:
            d, z = np.exp(x[places[row]]), own[n]
            grad[n] = (grad[n] * d - grad[row] * np.sinh(z) / lengths[row]) * np.cosh(z)
            grad[n] += np.tanh(z)
            volume += np.log(d * np.cosh(z))
    for n in range(len(own)):
        if powers[n]:
            grad[n] = (grad[n] / powers[n] - 1) / own[n]
            volume -= np.log(abs(own[n]))
    return volume, grad


@internal
def _squared_lengths(chart: Chart, own: Array) -> Array:
    """``(r / d)²`` at each ``d``, and 1 elsewhere."""
    lengths = np.ones(len(own))
    for n in range(len(own)):
        if chart.diagonals[n] >= 0:
            lengths[chart.diagonals[n]] += np.sinh(own[n]) ** 2
    return lengths
