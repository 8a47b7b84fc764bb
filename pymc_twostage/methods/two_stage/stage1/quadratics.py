"""Each group's log-likelihood as a quadratic, near where the population will put the group."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.expansion.derivatives import Derivatives
from pymc_twostage.methods.two_stage.likelihood.passes import Passes
from pymc_twostage.numerics.gaussians import Gaussians, averages, closest, rule
from pymc_twostage.numerics.matrices import inverse, log_determinant, positive, times

FIRST_ITERATIONS, ITERATIONS = 30, 10  # from the initial point, and from the last round's Gaussians


class PriorQuadratic(NamedTuple):
    """The population's log density in each group's split coordinates, as a quadratic.

    It has the gradient ``grad`` at ``point``, both ``[group, coordinate]``. ``precision`` is minus
    its Hessian, ``[group, coordinate, coordinate]``.
    """

    point: Array
    grad: Array
    precision: Array


@dataclass(frozen=True, eq=False)
class Quadratics:
    """The mean log-likelihood under a Gaussian in the split coordinates, the rest integrated out.

    With ``u`` the Gaussian's mean less ``mean``, ``C`` its covariance and ``d`` the shared scalars
    less their anchor, that is, for each group,

        logp + grad u - u' precision u / 2 + u' cross d - trace(information C) / 2

    plus ``shared_grad d + d' hessian d / 2`` for all together. The first six arrays start with the
    group, and ``cross`` is ``[group, coordinate, scalar]``.
    """

    mean: Array
    logp: Array
    grad: Array
    precision: Array
    information: Array
    cross: Array
    shared_grad: Array
    hessian: Array

    @classmethod
    def joined(cls, parts: list["Quadratics"], order: Array) -> "Quadratics":
        """The quadratics of several blocks as one, with the groups taken in ``order``."""

        def by_group(name: str) -> Array:
            return np.concatenate([getattr(part, name) for part in parts])[order]

        return cls(
            mean=by_group("mean"),
            logp=by_group("logp"),
            grad=by_group("grad"),
            precision=by_group("precision"),
            information=by_group("information"),
            cross=by_group("cross"),
            shared_grad=reduce(np.add, [part.shared_grad for part in parts]),
            hessian=reduce(np.add, [part.hessian for part in parts]),
        )


@np.errstate(all="ignore")
def quadratics(
    passes: Passes, derivatives: Derivatives | None, prior: PriorQuadratic, start: Gaussians | None
) -> tuple[Quadratics, Gaussians]:
    """A block's quadratics, each fitted on the Gaussian that is closest to its group's posterior.

    That posterior is the likelihood in ``passes`` times ``prior``. ``derivatives`` is None if
    nothing is shared. The Gaussians, over all coordinates, are returned too, to be the next
    ``start``.
    """
    block, split = passes.block, slice(prior.point.shape[1])
    padding = block.places < 0

    def likelihood(points: Array) -> tuple[Array, Array]:
        logp, gradient = passes(points)
        return logp - (padding * points**2).sum(axis=1) / 2, gradient - padding * points

    def posterior(points: Array) -> tuple[Array, Array]:
        logp, gradient = likelihood(points)
        offset = points[:, split] - prior.point
        shift_grad = times(prior.precision, offset)
        gradient[:, split] += prior.grad - shift_grad
        return logp + ((prior.grad - shift_grad / 2) * offset).sum(axis=1), gradient

    if start:  # the prior's point is where the earlier quadratics expect each group
        expected = np.hstack([prior.point, start.mean[:, split.stop :]])
        gaussians, _ = closest(posterior, Gaussians(expected, start.root), ITERATIONS)
    else:
        gaussians, _ = closest(
            posterior, Gaussians.around(block.by_group(block.start)), FIRST_ITERATIONS
        )
    found, whitener = averages(likelihood, gaussians), inverse(gaussians.root)
    standard = positive(found.curvature, 1e-9)
    information = whitener.mT @ standard @ whitener
    whole = Quadratics(
        mean=gaussians.mean,
        logp=found.logp + np.einsum("gii->g", standard) / 2,
        grad=times(whitener.mT, found.grad),
        precision=information,
        information=information,
        cross=np.empty((*gaussians.mean.shape, 0)),
        shared_grad=np.empty(0),
        hessian=np.empty((0, 0)),
    )
    if derivatives:
        whole = _with_shared(whole, derivatives, gaussians, padding)
    return _without_locals(whole, split.stop), gaussians


def _with_shared(
    whole: Quadratics, derivatives: Derivatives, gaussians: Gaussians, padding: Array
) -> Quadratics:
    """All second derivatives come from one point, since uncentred covariates make them cancel."""
    points, weights = rule(gaussians.mean.shape[1])
    gradients = [derivatives.total_gradient(gaussians.at(z)) for z in points]
    found = derivatives.curvature([gaussians.mean], gaussians, apart=False)
    whitener = inverse(gaussians.root)
    own = found.own - padding[..., None] * np.eye(padding.shape[1])
    standard = positive(gaussians.root.mT @ own @ gaussians.root, 1e-9)
    return replace(
        whole,
        precision=whitener.mT @ standard @ whitener,
        cross=found.cross,
        shared_grad=weights @ gradients,
        hessian=derivatives.total_hessian(found),
    )


def _without_locals(whole: Quadratics, size: int) -> Quadratics:
    """The quadratic at its maximum over all but the first ``size`` coordinates."""
    if size == whole.mean.shape[1]:
        return whole
    split, local = slice(size), slice(size, None)

    def eliminated(matrix: Array) -> tuple[Array, Array, Array]:
        covariance = inverse(matrix[:, local, local])
        follows = matrix[:, split, local] @ covariance
        return matrix[:, split, split] - follows @ matrix[:, local, split], follows, covariance

    precision, follows, covariance = eliminated(whole.precision)
    grad, cross = whole.grad[:, local], whole.cross[:, local]
    step = times(covariance, grad)
    volume = log_determinant(whole.information[:, local, local])
    return Quadratics(
        mean=whole.mean[:, split],
        logp=whole.logp + ((grad * step).sum(axis=1) - volume) / 2,
        grad=whole.grad[:, split] - times(follows, grad),
        precision=precision,
        information=eliminated(whole.information)[0],
        cross=whole.cross[:, split] - follows @ cross,
        shared_grad=whole.shared_grad + np.einsum("gi,gip->p", step, cross),
        hessian=whole.hessian + np.tensordot(cross, covariance @ cross, ([0, 1], [0, 1])),
    )
