"""What each PyTensor op computes, as a function of NumPy arrays."""

from collections.abc import Callable, Sequence
from functools import partial, reduce, singledispatch
from importlib import import_module
from operator import itemgetter
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Constant
from pytensor.tensor.basic import Alloc, AllocEmpty, MakeVector, ScalarFromTensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.op import RandomVariable
from scipy.linalg import lapack

from pymc_twostage.compat import (
    GATHERS,
    SCATTERS,
    Cholesky,
    MatrixInverse,
    SolveTriangular,
    indices,
)
from pymc_twostage.graphs.walk import Array, Var, made_by

Function = Callable[..., Any]


def stable_form(node: Apply, given: Sequence[Var]) -> tuple[Function, list[Var]]:
    """A node's function and arguments, with ``log(p)`` and ``log(1 - p)`` taken from a logit."""
    out, p, sign = node.outputs[0], None, 1.0
    if made_by(out, ps.Log | ps.Log1p):
        p = node.inputs[0]
        if made_by(out, ps.Log1p):
            p, sign = (p.owner.inputs[0] if made_by(p, ps.Neg) else None), -1.0
        elif made_by(p, ps.Sub) and _constant(p.owner.inputs[0]) == 1:
            p, sign = p.owner.inputs[1], -1.0
    if p is not None and made_by(p, ps.Sigmoid) and {p, node.inputs[0]}.isdisjoint(given):
        return (lambda logit: -np.logaddexp(0, -sign * logit)), p.owner.inputs
    return numpy_form(node.op, node), node.inputs


def _constant(var: Var) -> float | None:
    while made_by(var, DimShuffle):
        var = var.owner.inputs[0]
    return var.data.item() if isinstance(var, Constant) and var.data.size == 1 else None


@singledispatch
def numpy_form(op: Any, node: Apply) -> Function:
    """The function of NumPy arrays that ``node`` computes."""
    dtypes = [v.dtype if isinstance(v.type, pt.TensorType) else None for v in node.inputs]

    def perform(*values: Array) -> Any:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        typed = [
            np.asarray(value, None if dtype == "float32" else dtype) if dtype else value
            for value, dtype in zip(values, dtypes, strict=True)
        ]
        op.perform(node, typed, cells)
        return cells[0][0] if len(cells) == 1 else [cell[0] for cell in cells]

    return perform


@numpy_form.register
def _elemwise(op: Elemwise, node: Apply) -> Function:
    scalar, dtype = op.scalar_op, node.outputs[0].dtype
    function: Function
    if isinstance(scalar, ps.Cast):
        return lambda x: np.asarray(x, "float64" if dtype == "float32" else dtype)
    if isinstance(scalar, ps.Switch):
        return np.where
    if isinstance(scalar, ps.Second):
        return lambda like, value: np.broadcast_arrays(like, value)[1]
    if isinstance(scalar, ps.Identity):
        return np.asarray
    if isinstance(scalar, ps.Pow) and dtype[0] == "f" and _constant(node.inputs[1]) in (2, 0.5):
        power: Function = np.square if _constant(node.inputs[1]) == 2 else np.sqrt
        return lambda x, _: power(x, dtype="float64")
    if isinstance(scalar, ps.Softplus):
        return lambda x: np.logaddexp(0.0, x)
    if not getattr(scalar, "nfunc_spec", None):
        return np.vectorize(scalar.impl, otypes=[out.dtype for out in node.outputs])
    module, _, name = scalar.nfunc_spec[0].rpartition(".")
    function = ufunc = getattr(import_module(module or "numpy"), name)
    if len(node.inputs) != scalar.nfunc_spec[1]:
        function = lambda *values: reduce(ufunc, values)  # noqa: E731
    if dtype[0] == "f" and all(var.dtype != "float64" for var in node.inputs):
        return lambda *values: function(*[np.asarray(value, "float64") for value in values])
    return function


@numpy_form.register
def _dimshuffle(op: DimShuffle, node: Apply) -> Function:
    order = [*op.shuffle, *op.drop]
    index = (*(None if d == "x" else slice(None) for d in op.new_order), *[0] * len(op.drop), ...)
    if order == sorted(order) and node.inputs[0].ndim:
        return itemgetter(index)
    return lambda x: np.asarray(x).transpose(order)[index]


@numpy_form.register
def _check(op: CheckParameterValue, node: Apply) -> Function:
    return lambda x, *conditions: x if all(conditions) else np.full_like(x, -np.inf, "float64")


def _sum_last(x: Array) -> Array:
    """NumPy is slow at summing many short rows, and BLAS is not."""
    short = x.shape[-1] < 16 and x.dtype == "float64"
    return x @ np.ones(x.shape[-1]) if short else x.sum(axis=-1)


@numpy_form.register
def _reduce(op: CAReduce, node: Apply) -> Function:
    ufuncs: dict[type, Any] = {ps.Add: np.add, ps.AND: np.logical_and, ps.OR: np.logical_or}
    if (op.axis == () or not node.inputs[0].ndim) and node.inputs[0].dtype == node.outputs[0].dtype:
        return np.asarray
    if ufunc := ufuncs.get(type(op.scalar_op)):
        if op.axis == (node.inputs[0].ndim - 1,) and ufunc is np.add and node.inputs[0].ndim > 1:
            return _sum_last
        return partial(ufunc.reduce, axis=op.axis)
    return numpy_form.dispatch(object)(op, node)


@numpy_form.register
def _empty(op: AllocEmpty, node: Apply) -> Function:
    return lambda *shape: np.zeros(shape, op.dtype)


@numpy_form.register
def _alloc(op: Alloc, node: Apply) -> Function:
    return lambda x, *shape: x if np.shape(x) == shape else np.broadcast_to(x, shape)


@numpy_form.register
def _vector(op: MakeVector, node: Apply) -> Function:
    return lambda *values: np.array(values, op.dtype)


@numpy_form.register
def _scalar(op: ScalarFromTensor, node: Apply) -> Function:
    return np.dtype(node.outputs[0].dtype).type


def _indexing(op: Any, node: Apply) -> Function:
    """NumPy's own brackets, where the index is constant."""
    entries = indices(node)
    parts = [
        p for e in entries for p in ((e.start, e.stop, e.step) if isinstance(e, slice) else [e])
    ]
    if not all(isinstance(part, Constant | int | None) for part in parts):
        return numpy_form.dispatch(object)(op, node)

    def plain(entry: Any) -> Any:
        if isinstance(entry, slice):
            return slice(plain(entry.start), plain(entry.stop), plain(entry.step))
        return getattr(entry, "data", entry)

    index = (*map(plain, entries), ...)
    if isinstance(op, GATHERS):
        return lambda x, *_: x[index]
    if not op.set_instead_of_inc:
        return numpy_form.dispatch(object)(op, node)

    def assigned(x: Array, values: Array, *_: Array) -> Array:
        x = np.array(x)
        x[index] = values
        return x

    return assigned


for _kind in (*GATHERS, *SCATTERS):
    numpy_form.register(_kind, _indexing)


@numpy_form.register
def _random(op: RandomVariable, node: Apply) -> Function:
    def draw(rng: np.random.Generator, size: Array, *params: Array) -> Any:
        size = None if size is None else tuple(size)
        return rng, np.asarray(op.rng_fn(rng, *params, size), op.dtype)

    return draw


def _solve_triangular(op: Any, matrix: Array, right: Array) -> Array:
    if op.b_ndim == 1 and matrix.size == matrix.shape[-1] ** 2 and not op.unit_diagonal:
        square = matrix.reshape(matrix.shape[-2:])  # one matrix for the whole batch
        inverse, failed = lapack.dtrtrs(square, np.eye(len(square)), op.lower)
        solved = right.reshape(-1, len(square)) @ (np.nan * inverse if failed else inverse).T
        return solved.reshape(right.shape)
    matrix = np.tril(matrix) if op.lower else np.triu(matrix)
    if op.unit_diagonal:
        matrix = np.where(np.eye(matrix.shape[-1]), 1.0, matrix)
    if op.b_ndim == 1:
        return np.linalg.solve(matrix, right[..., None])[..., 0]
    return np.linalg.solve(matrix, right)


_BATCHED: dict[type, Function] = {
    Dot: lambda op, a, b: a @ b,
    MatrixInverse: lambda op, a: np.linalg.inv(a),
    Cholesky: lambda op, a: np.linalg.cholesky(a, upper=not op.lower),
    SolveTriangular: _solve_triangular,
}


@numpy_form.register
def _blockwise(op: Blockwise, node: Apply) -> Function:
    core, batch = op.core_op, op.batch_ndim(node)
    if batched := _BATCHED.get(type(core)):

        def linear_algebra(*values: Array) -> Array:
            try:
                return batched(core, *values)
            except np.linalg.LinAlgError:
                return np.full(np.shape(values[-1]), np.nan)

        return linear_algebra
    arguments = [pt.tensor(dtype=v.dtype, shape=v.type.shape[batch:]) for v in node.inputs]
    function = numpy_form(core, core.make_node(*arguments))

    def loop(*values: Array) -> Any:
        shape = np.broadcast_shapes(*(np.shape(v)[:batch] for v in values))
        full = [np.broadcast_to(v, shape + np.shape(v)[batch:]) for v in values]
        results = [function(*(v[at] for v in full)) for at in np.ndindex(shape)]
        columns = zip(*results, strict=True) if len(node.outputs) > 1 else [results]
        stacked = [np.reshape(column, shape + np.shape(column[0])) for column in columns]
        return stacked if len(stacked) > 1 else stacked[0]

    return loop
