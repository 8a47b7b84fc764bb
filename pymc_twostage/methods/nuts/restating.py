"""Other coordinates for single variables, as graphs, each with its inverse and its Jacobian.

A centred variable becomes a standard one, so that the transport map meets one form only. A packed
Cholesky factor becomes sds and partial correlations, as its own entries form a funnel wherever an
sd may vanish. A positive variable is always sampled by its logarithm.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.compat import default_transform
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.rewrite.joint import Joint, Variable

# By family: the transform under which it has a location and a scale, and their places among its
# parameters.
LOCATION_SCALE = {
    "normal": ("plain", 0, 1),
    "lognormal": ("log", 0, 1),
    "laplace": ("plain", 0, 1),
    "logistic": ("plain", 0, 1),
    "cauchy": ("plain", 0, 1),
    "studentt": ("plain", 1, 2),
    "t": ("plain", 1, 2),
    "multivariate_normal": ("plain", 0, 1),
    "multivariate_studentt": ("plain", 1, 2),
    "ZeroSumNormal": ("zerosum", None, 0),
}


class Prior(NamedTuple):
    """A raw value as ``location + scale * z``, where no parameter moves the density of ``z``.

    If it ``is_matrix``, the scale is a lower Cholesky factor and acts on the last axis.
    """

    location: Var
    scale: Var
    is_matrix: bool


class Restated(NamedTuple):
    """The graphs between a variable's raw value and its own coordinates."""

    raw: Var  # of the own coordinates
    log_jacobian: Var  # likewise
    own: Var  # of the raw value


def prior_of(joint: Joint, var: Variable) -> Prior | None:
    """The location and scale of a variable's prior, if its family has them."""
    term = joint.terms[var.name]
    if term.family not in LOCATION_SCALE or term.value is not var.value:
        return None
    transform, location, scale = LOCATION_SCALE[term.family]
    params = term.rv.owner.op.dist_params(term.rv.owner)
    is_matrix = term.family.startswith("multivariate")
    if transform != var.scale or (
        is_matrix and max(joint.env.shape(params[scale])[:-2], default=1) > 1
    ):
        return None
    return Prior(
        pt.constant(0.0) if location is None else params[location],
        _cholesky(joint, params[scale]) if is_matrix else params[scale],
        is_matrix,
    )


def _cholesky(joint: Joint, covariance: Var) -> Var:
    return pt.linalg.cholesky(covariance.reshape(joint.env.shape(covariance)[-2:]))


def standardised(var: Variable, own: Var, prior: Prior) -> Restated:
    """The variable by its ``z``."""
    residual, zeros = var.raw - prior.location, np.zeros(own.type.shape)
    if not prior.is_matrix:
        raw = prior.location + prior.scale * own
        return Restated(raw, pt.log(prior.scale) + zeros, residual / prior.scale)
    return Restated(
        prior.location + own @ prior.scale.T,
        pt.log(pt.diagonal(prior.scale)) + zeros,
        pt.linalg.solve_triangular(prior.scale, residual, lower=True, b_ndim=1),
    )


def by_correlations(var: Variable, own: Var) -> Restated:
    """A packed Cholesky factor by log sds on its diagonal, and ``atanh`` of partial correlations.

    Entry ``j`` of row ``i`` takes the share ``tanh v_ij`` of the length that the row has left,
    ``left_ij = sd_i * prod(sech v_ik for k < j)``, and the diagonal takes the rest. PyMC keeps the
    diagonal as its logarithm. The log Jacobian is the sum of ``log left_ij`` off the diagonal.
    """
    size = int(np.sqrt(2 * own.type.shape[0]))
    rows, columns = np.tril_indices(size)
    diagonal, same_row = rows == columns, rows[:, None] == rows
    earlier = same_row & ((columns[:, None] > columns) | diagonal)
    log_sech = np.log(2) - pt.logaddexp(own, -own)
    log_left = pt.dot(earlier * 1.0, pt.where(diagonal, own, log_sech))
    raw = pt.where(diagonal, log_left, pt.exp(log_left) * pt.tanh(own))

    left = pt.sqrt(pt.dot((same_row & (columns[:, None] <= columns)) * 1.0, var.value**2))
    log_sd = pt.log(left[np.flatnonzero(columns == 0)[rows]])
    inverse = pt.where(diagonal, log_sd, pt.arctanh(var.value / left))
    return Restated(raw, pt.where(diagonal, 0.0, log_left), inverse)


def is_packed_factor(var: Variable) -> bool:
    """Whether it is the variable of one ``LKJCholeskyCov``."""
    return var.scale == "cholesky-cov-packed" and var.raw.ndim == 1


def lacks_its_logarithm(joint: Joint, var: Variable) -> bool:
    """Whether it is positive, and the user has turned off the transform that removes its bound."""
    rv = joint.terms[var.name].rv
    is_plain = var.transform is None and not var.discrete and rv is not None
    return is_plain and getattr(default_transform(rv), "name", None) == "log"


def logarithms(joint: Joint, var: Variable) -> Array:
    """For each of a variable's own coordinates, whether it is the logarithm of a scale."""
    size = joint.env.point[var.raw].size
    if is_packed_factor(var):
        return np.equal(*np.tril_indices(int(np.sqrt(2 * size))))
    return np.full(size, var.scale == "log" or lacks_its_logarithm(joint, var))
