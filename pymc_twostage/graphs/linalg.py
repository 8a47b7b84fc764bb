"""Linear algebra on stacks of matrices. One that fails gives NaN, and spoils no other."""

from functools import partial

import numpy as np
from pytensor.graph.op import Op
from pytensor.tensor.math import Dot
from scipy.linalg import lapack

from pymc_twostage.compat import (
    Cholesky,
    CholeskySolve,
    Det,
    MatrixInverse,
    SLogDet,
    Solve,
    SolveTriangular,
)
from pymc_twostage.graphs.walk import Array, Function


def stacked_form(op: Op) -> Function | None:
    """What ``op`` computes for any leading axes, if NumPy can do that without a loop."""
    kind = type(op)
    if kind is Dot:
        return np.matmul
    if kind is Det:
        return np.linalg.det
    if kind is SLogDet:
        return np.linalg.slogdet
    if kind is MatrixInverse:
        return partial(_each_or_nan, np.linalg.inv)
    if kind is Cholesky:
        return partial(_each_or_nan, partial(np.linalg.cholesky, upper=not op.lower))
    if kind is SolveTriangular:
        return _solver(op, partial(_solve_triangular, lower=op.lower, unit=op.unit_diagonal))
    if kind is CholeskySolve:
        return _solver(op, partial(_solve_factored, lower=op.lower))
    if kind is Solve and op.assume_a == "pos":
        return _solver(op, partial(_solve_positive, lower=op.lower))
    if kind is Solve and op.assume_a == "gen":
        return _solver(op, partial(_each_or_nan, np.linalg.solve))
    return None


def _each_or_nan(function: Function, *stacks: Array) -> Array:
    """NumPy refuses a whole stack for one bad matrix, so halve it until that one is alone."""
    try:
        return function(*stacks)
    except np.linalg.LinAlgError:
        batch = np.broadcast_shapes(*(stack.shape[:-2] for stack in stacks))
    shape = batch + stacks[-1].shape[-2:]
    count = int(np.prod(batch))
    if count <= 1:
        return np.full(shape, np.nan)
    full = [np.broadcast_to(stack, batch + stack.shape[-2:]) for stack in stacks]
    flat = [stack.reshape(count, *stack.shape[-2:]) for stack in full]
    halves = [slice(count // 2), slice(count // 2, None)]
    results = [_each_or_nan(function, *(stack[half] for stack in flat)) for half in halves]
    return np.concatenate(results).reshape(shape)


def _solver(op: Op, solve: Function) -> Function:
    """``solve`` takes matrices on the right; the op may take vectors."""

    def solve_vectors(matrix: Array, right: Array) -> Array:
        size = matrix.shape[-1]
        if size and matrix.size == size**2:  # one matrix for all: the vectors are its columns
            columns = solve(matrix.reshape(size, size), right.reshape(-1, size).T)
            return columns.T.reshape(right.shape)
        return solve(matrix, right[..., None])[..., 0]

    return solve_vectors if op.b_ndim == 1 else solve


def _solve_triangular(matrix: Array, right: Array, lower: bool, unit: bool = False) -> Array:
    """Substitution, one row at a time for the whole stack."""
    size = matrix.shape[-1]
    if matrix.ndim == right.ndim == 2 and right.size:
        solved, failed = lapack.dtrtrs(matrix, right, lower=lower, unitdiag=unit)
        return np.full(right.shape, np.nan) if failed else solved
    batch = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    solved = np.empty(batch + right.shape[-2:])
    diagonal = np.ones(size) if unit else np.diagonal(matrix, axis1=-2, axis2=-1)
    diagonal = np.where((diagonal == 0).any(axis=-1, keepdims=True), np.nan, diagonal)
    for row in range(size) if lower else reversed(range(size)):
        done = slice(row) if lower else slice(row + 1, None)
        known = np.einsum("...k,...kj->...j", matrix[..., row, done], solved[..., done, :])
        solved[..., row, :] = (right[..., row, :] - known) / diagonal[..., row, None]
    return solved


def _solve_factored(root: Array, right: Array, lower: bool) -> Array:
    below = root if lower else root.swapaxes(-1, -2)
    half = _solve_triangular(below, right, lower=True)
    return _solve_triangular(below.swapaxes(-1, -2), half, lower=False)


def _solve_positive(matrix: Array, right: Array, lower: bool) -> Array:
    root = _each_or_nan(partial(np.linalg.cholesky, upper=not lower), matrix)
    return _solve_factored(root, right, lower)
