"""The one check of a shortcut, such as a kernel or a tape, against the model's own density.

Three rules keep the check from being blind.

- Each term is compared by itself. Rounding is allowed for in proportion to a term's size, so in a
  total one huge term would hide the error of another.
- The points differ on each parameter's own scale. A step of 1 shows nothing of a coefficient whose
  covariate is of the order 1e-8.
- It is made again at posterior draws, as a form may be right near the start and wrong beyond a
  switch. Draws differ on the parameters' own scales by nature.

It is a test and no proof. Two analytic functions that differ almost never agree at random points,
but it says nothing of a region that the points miss.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from pymc_twostage.graphs.walk import Array, Var

CHECKED_DRAWS = 3  # each costs a pass over the rows
TOLERANCE = 1e-3  # nats: an error that changes the density by a thousandth
ROUNDING, SINGLE_ROUNDING = 1e-8, 1e-4  # shares of a term's size: half the digits of its floats
SUMMARY_ROUNDING = 1e-6  # the same for a form that reads statistics, or stored float32 draws
LARGEST = 1e100  # nats, beyond which one of two equal forms may overflow before the other
SHRINKINGS = 0.2 ** np.arange(10)  # of a step, down to a millionth, in search of a finite density


@np.errstate(all="ignore")
def disagreeing(
    found: ArrayLike,
    expected: ArrayLike,
    *,
    rounding: float = ROUNDING,
    tolerance: float = TOLERANCE,
    up_to_constant: bool = True,
) -> Array:
    """For each term, whether a shortcut differs from the exact log density.

    ``found`` by the shortcut and ``expected`` are ``[point, ...]``, and the result is ``[...]``.
    Their gap may vary by ``tolerance``, and by ``rounding`` times the term's size at each point.
    Where one of them is finite, the other must be.

    Examples
    --------
    The first term is off by a constant and by rounding. The second has a smaller error that counts.

    >>> disagreeing([[-4e10, -7.0], [-3e10, -9.0]], [[-4e10 + 5, -7.0], [-3e10 + 6, -9.1]])
    array([False,  True])
    """
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    finite = np.isfinite(expected)
    gap = expected - found
    slack = tolerance / 2 + rounding * abs(expected)
    # Each point confines the constant to an interval, and all these must overlap.
    farthest = np.inf if up_to_constant else tolerance / 2
    lowest = np.max(gap - slack, axis=0, where=finite, initial=-farthest)
    highest = np.min(gap + slack, axis=0, where=finite, initial=farthest)
    return (lowest > highest) | (np.isfinite(found) != finite).any(axis=0)


def rounding_of(variables: Iterable[Var]) -> float:
    """The ``rounding`` to allow in a log density of these variables, by their precision."""
    return SINGLE_ROUNDING if any(var.dtype == "float32" for var in variables) else ROUNDING


def probes(
    exact: Callable[[Array], ArrayLike], centre: Array, scales: ArrayLike, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Random points around ``centre``, each with the terms of the ``exact`` log density there.

    ``scales[point, n]`` bounds the step in each coordinate. A step shrinks until all terms are
    finite, and a point for which that never happens is left out.
    """
    for scale in np.asarray(scales):
        for share in SHRINKINGS:
            point = centre + share * scale * rng.uniform(-1, 1, len(centre))
            with np.errstate(all="ignore"):
                terms = np.asarray(exact(point), float)
            if (abs(terms) < LARGEST).all():
                yield point, terms
                break


def spaced(count: int) -> Array:
    """The positions of the draws to check, among ``count`` with the chains end to end."""
    return np.unique(np.linspace(0, count - 1, CHECKED_DRAWS).astype(int))
