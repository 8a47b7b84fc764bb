"""The Gaussian of a model's effects at fixed hyperparameters, from differences of the gradient."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.nuts.order import Factor, Order
from pymc_twostage.methods.nuts.whole_model import WholeModel
from pymc_twostage.numerics.matrices import concave, inverse, positive, root

REPEATS = 8  # of the probes of levels that read each other, whose random signs average that out


class Quadratic(NamedTuple):
    """A precision ``G'G`` of the effects, in the map's order, with ``G`` lower triangular.

    ``G (z - mean)`` is then standard Normal, and each value depends on the earlier ones alone.
    """

    G: sparse.csr_array
    sd: Array  # of each effect
    conditional_sd: Array  # given all the others

    @classmethod
    def plain(cls, prior: Array) -> "Quadratic":
        """The one of the ``prior`` precisions alone, with 1 for a value that has none."""
        sd = np.where(prior > 0, prior, 1.0) ** -0.5
        return cls(sparse.csr_array(_block_diagonal(1 / sd[:, None, None])), sd, sd)


@np.errstate(all="ignore")
def measured(
    whole: WholeModel, order: Order, points: Array, steps: Array, rng: np.random.Generator
) -> Quadratic:
    """The mean curvature at ``points[point, x]``, made no less than the prior precision.

    ``steps`` are those of the differences. They are reversed at the second point, so that their
    errors cancel: integrating out a factor leaves a small difference of large sums.
    """
    density, prior = whole.density, whole.scales.prior
    assert density is not None
    dense, signs = order.dense, np.array([1.0, -1.0])[: len(points)]
    at_points = density.at_each(points)[1]

    def falls(moves: Array) -> Array:
        """Of the gradient, ``[move, x]``: minus the Hessian times each move."""
        total = np.zeros(moves.shape)
        for point, gradient, sign in zip(points, at_points, signs, strict=True):
            total += sign * (gradient - density.at_each(point + sign * moves)[1])
        return np.nan_to_num(total / len(points), nan=0, posinf=0, neginf=0)

    def blocks(factor: Factor) -> Array:
        """The curvature ``[level, value, value]`` within each level, from all levels at once."""
        places, values = factor.places, np.arange(factor.places.shape[1])
        moves = np.zeros((len(values), len(steps)))
        flips = 1 if factor.is_independent else rng.choice([-1, 1], places.shape)
        own = moves[values, places] = steps[places] * flips
        return np.moveaxis(falls(moves)[:, places], 0, -1) / own[:, None]

    moves = np.zeros((len(dense), len(steps)))
    moves[np.arange(len(dense)), dense] = steps[dense]
    columns = falls(moves) / steps[dense, None]
    curvatures = [
        np.mean([blocks(factor) for _ in range(1 if factor.is_independent else REPEATS)], axis=0)
        for factor in order.probed
    ]
    diagonal = np.zeros(len(steps))
    diagonals = [np.diagonal(own, axis1=-2, axis2=-1) for own in (columns[:, dense], *curvatures)]
    diagonal[order.effects] = abs(np.concatenate(diagonals, axis=None))
    least, triangles = whole.least_precision(points.mean(axis=0), diagonal), []
    for (places, *_), own in zip(order.probed, curvatures, strict=True):
        unit = np.eye(places.shape[1])
        own = positive(own - prior[places, None] * unit) + least[places, None] * unit
        triangles.append(_lower_triangle(own))

    following = np.zeros((0, len(dense)))
    if triangles:
        places = order.probed[0].places
        cross = np.moveaxis(columns[:, places], 0, -1)
        following = (inverse(triangles[0]).mT @ cross).reshape(places.size, len(dense))
    left = columns[:, dense] - following.T @ following - np.diag(prior[dense])
    first = _lower_triangle(-concave(-left) + np.diag(least[dense])) if len(dense) else left
    G = sparse.block_diag([sparse.coo_array(first), *map(_block_diagonal, triangles)], format="csr")
    below = sparse.coo_array(following)
    G += sparse.csr_array((below.data, (below.row + len(dense), below.col)), G.shape)

    sd = 1 / G.diagonal()
    if len(dense):
        covariance_root = solve_triangular(
            first, np.eye(len(dense)), lower=True, check_finite=False
        )
        sd[: len(dense)] = np.linalg.norm(covariance_root, axis=1)
    return Quadratic(sparse.csr_array(G), sd, np.maximum(diagonal, least)[order.effects] ** -0.5)


def _lower_triangle(precision: Array) -> Array:
    """The lower triangular ``G`` with ``G'G = precision[..., n, n]``."""
    firm = precision * (1 + 1e-11 * np.eye(precision.shape[-1]))
    return root(firm[..., ::-1, ::-1]).mT[..., ::-1, ::-1]


def _block_diagonal(blocks: Array) -> sparse.bsr_array:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
