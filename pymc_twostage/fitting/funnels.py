"""Coordinates without a funnel, for a variable with a prior ``N(m, s)``, and for its unknown scale.

Suppose that the rest of the model adds ``h x - H x² / 2`` to the log density of an element ``x``.
With ``k = 1 / (1 + H s²)``, its conditional posterior is then ``N(m + k s² (h - H m), k s²)``, and
its coordinate ``z`` is ``x`` standardised by that. So ``z`` is non-centred where ``s`` is small,
and centred where it is large. Any ``h`` and ``H >= 0`` give the same posterior.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.walk import Array, Var

LOG_ROOT_2PI = np.log(2 * np.pi) / 2
SKEWED = 1.5  # how many times longer than its upper tail the lower one of a logarithm must be


class Placed(NamedTuple):
    """Graphs of ``z``, element by element."""

    raw: Var
    log_jacobian: Var
    logp: Var | None = None  # the prior and the Jacobian together, accurate as ``s`` vanishes


class PartlyCentred(NamedTuple):
    """``h`` and ``H`` for each element of a Normal variable."""

    grad: Array
    precision: Array

    @classmethod
    def fitted(cls, raw: Array, mean: Array, sd: Array) -> tuple["PartlyCentred", Array]:
        """From posterior draws ``[draw, ...]``. Also returns those draws as ``z``.

        The variance of ``(x - m) / s`` estimates ``k``, and ``h`` gives ``z`` a mean of zero.
        """
        residual = (raw - mean) / sd
        share = np.nan_to_num(residual.var(axis=0)).clip(1e-9, 1)
        precision = (1 / share - 1) / np.median(sd, axis=0) ** 2
        root = (1 + precision * sd**2) ** -0.5
        without_grad = residual / root + root * sd * precision * mean
        grad = without_grad.mean(axis=0) / (root * sd).mean(axis=0) * (precision > 0)
        return cls(grad, precision), without_grad - root * sd * grad

    def placed(self, z: Var, mean: Var, sd: Var) -> Placed:
        share = 1 / (1 + self.precision * sd**2)
        residual = share * sd * (self.grad - self.precision * mean) + pt.sqrt(share) * z
        log_root = pt.log(share) / 2
        return Placed(
            mean + sd * residual, pt.log(sd) + log_root, log_root - residual**2 / 2 - LOG_ROOT_2PI
        )


class NonCentred:
    """For an MvNormal, which is non-centred as a whole or not at all."""

    @classmethod
    def fitted(
        cls, raw: Array, mean: Array, covariance: Array
    ) -> tuple["NonCentred | None", Array]:
        """Non-centred if the prior decides most elements more than the rows do."""
        z = np.linalg.solve(np.linalg.cholesky(covariance), (raw - mean)[..., None])[..., 0]
        return (cls(), z) if np.median(z.var(axis=0)) > 0.5 else (None, raw)

    def placed(self, z: Var, mean: Var, covariance: Var) -> Placed:
        root = pt.linalg.cholesky(covariance)
        log_jacobian = pt.log(pt.diagonal(root, axis1=-2, axis2=-1)) + pt.zeros_like(z)
        return Placed(
            mean + (root * z[..., None, :]).sum(axis=-1), log_jacobian, -(z**2) / 2 - LOG_ROOT_2PI
        )


class Softened(NamedTuple):
    """A scale that may be near zero, as ``s = knee * softplus(z)``.

    Its logarithm would have a long flat tail below and a wall above, and no step size suits both.
    ``z`` is that logarithm under the knee, and ``s`` itself above it.
    """

    knee: Array

    @classmethod
    def fitted(cls, raw: Array) -> tuple["Softened | None", Array]:
        """From draws of ``log s``. An element without that skew gets a knee far above them."""
        low, middle, high = np.quantile(raw, [0.05, 0.5, 0.95], axis=0)
        skewed, scale = middle - low > SKEWED * (high - middle), np.exp(raw)
        knee = np.where(skewed, (np.exp(high) - np.exp(low)) / 10, 100 * scale.max(axis=0))
        z = scale / knee + np.log(-np.expm1(-scale / knee))
        return (cls(knee), z) if skewed.any() and np.isfinite(z).all() else (None, raw)

    def placed(self, z: Var) -> Placed:
        log_softplus = pt.log(pt.softplus(z))
        return Placed(np.log(self.knee) + log_softplus, -pt.softplus(-z) - log_softplus)


Coordinates = PartlyCentred | NonCentred | Softened
