"""Small matrices by the thousand, and large ones that may be mostly zeros."""

from collections.abc import Iterable
from math import prod
from typing import TypeAlias

import numpy as np
import scipy.sparse

from pymc_twostage.graphs.walk import Array

Matrix: TypeAlias = Array | scipy.sparse.csr_array

DENSE = 0.15  # the share of entries from which BLAS beats a sparse product


def unravelled(vectors: Array, shapes: Iterable[tuple[int, ...]]) -> list[Array]:
    """The arrays that lie end to end in ``vectors[..., n]``, each as ``[..., *shape]``."""
    parts, start = [], 0
    for shape in shapes:
        stop = start + prod(shape)
        parts.append(vectors[..., start:stop].reshape((*vectors.shape[:-1], *shape)))
        start = stop
    return parts


def times(matrices: Array, vectors: Array) -> Array:
    """Each of ``matrices[..., n, m]`` times its one of ``vectors[..., m]``, as ``[..., n]``."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def symmetric(matrices: Array) -> Array:
    """The symmetric part of each of ``matrices[..., n, n]``."""
    return (matrices + matrices.mT) / 2


def spectrum(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues ``[..., n]`` and eigenvectors ``[..., n, n]`` of the symmetric part."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0], np.ones_like(matrices)
    return np.linalg.eigh(symmetric(matrices))


def positive(matrices: Array, least: float = 0.0) -> Array:
    """The symmetric part with each eigenvalue made positive. What is not finite counts as 0."""
    sizes, axes = spectrum(np.where(np.isfinite(matrices), matrices, 0.0))
    return (axes * np.maximum(abs(sizes), least)[..., None, :]) @ axes.mT


def inverse(matrices: Array) -> Array:
    """The inverse of each of ``matrices[..., n, n]``."""
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def root(matrices: Array) -> Array:
    """The lower Cholesky factor of each of ``matrices[..., n, n]``."""
    return np.sqrt(matrices) if matrices.shape[-1] == 1 else np.linalg.cholesky(matrices)


def covariance_root(precision: Array) -> Array:
    """The lower Cholesky factor of each inverse of ``precision[..., n, n]``; NaN if one fails."""
    try:
        return root(inverse(precision))
    except np.linalg.LinAlgError:
        return np.nan * precision


def log_determinant(matrices: Array) -> Array:
    """The log of the absolute determinant ``[...]`` of each of ``matrices[..., n, n]``."""
    if matrices.shape[-1] == 1:
        return np.log(abs(matrices[..., 0, 0]))
    return np.linalg.slogdet(matrices)[1]


def concave(hessian: Array) -> Array:
    """One Hessian with its upward curves turned down, whatever the scales of its variables."""
    scale = np.sqrt(abs(np.diag(hessian)))
    scale = np.maximum(scale, np.sqrt(abs(hessian).max(axis=0)) * 1e-8 + 1e-150)
    scales = np.outer(scale, scale)
    return -positive(hessian / scales) * scales


def packed(matrix: Matrix) -> Matrix:
    """A matrix as an array or in sparse form, whichever multiplies a vector faster."""
    entries = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
    cells = matrix.shape[0] * matrix.shape[1]
    if entries < DENSE * cells and cells > 50_000:
        return scipy.sparse.csr_array(matrix)
    return dense(matrix)


def dense(matrix: Matrix) -> Array:
    """The matrix as a NumPy array, whether or not it is sparse."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def upper_factor(factor: Array) -> Array:
    """The upper triangular ``U`` with ``U' U = factor factor'``, for one matrix.

    In the coordinates that it whitens, a skew stays with few of them.
    """
    return np.asarray(np.linalg.qr(factor.T, mode="r"))
