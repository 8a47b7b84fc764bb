"""What each PyTensor op computes, as a function of NumPy arrays."""

from collections.abc import Sequence
from functools import partial, reduce, singledispatch
from operator import itemgetter

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.basic import Alloc, AllocEmpty, ExtractDiag, Join, MakeVector, ScalarFromTensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape, Shape, Shape_i

from pymc_twostage.compat import GATHERS, SCATTERS, IfElse
from pymc_twostage.graphs.elementwise import LARGE, SHORT, elementwise, is_tall
from pymc_twostage.graphs.indexing import indexing_form
from pymc_twostage.graphs.linalg import stacked_form
from pymc_twostage.graphs.walk import Array, Function, Var


@singledispatch
def numpy_form(op: Op, node: Apply) -> Function:
    """The function of NumPy arrays that ``node`` computes. Several outputs come as a list."""
    if all(var.ndim for var in node.inputs if isinstance(var.type, pt.TensorType)):
        if stacked := stacked_form(op):
            return stacked
    return _performed(op, node)


def _performed(op: Op, node: Apply) -> Function:
    """The op's own Python code."""
    dtypes = [v.dtype if type(v.type) is pt.TensorType else None for v in node.inputs]

    def perform(*values: Array) -> object:
        cells: list[list[Array | None]] = [[None] for _ in node.outputs]
        typed = [
            np.asarray(value, None if dtype == "float32" else dtype) if dtype else value
            for value, dtype in zip(values, dtypes, strict=True)
        ]
        op.perform(node, typed, cells)
        return cells[0][0] if len(cells) == 1 else [cell[0] for cell in cells]

    return perform


@numpy_form.register
def _elemwise(op: Elemwise, node: Apply) -> Function:
    return numpy_form(op.scalar_op, node)


numpy_form.register(ps.ScalarOp, elementwise)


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


@numpy_form.register(IfElse)
def _if_else(op: Op, node: Apply) -> Function:
    count = len(node.outputs)
    if count == 1:
        return lambda condition, yes, no: yes if condition else no
    return lambda condition, *branches: branches[:count] if condition else branches[count:]


_REDUCTIONS: dict[type, np.ufunc] = {
    ps.Add: np.add,
    ps.Mul: np.multiply,
    ps.AND: np.logical_and,
    ps.OR: np.logical_or,
    type(ps.maximum): np.maximum,
    type(ps.minimum): np.minimum,
}


@numpy_form.register
def _reduce(op: CAReduce, node: Apply) -> Function:
    """A sum, product, all, any, maximum or minimum, by the matching ufunc."""
    ndim, dtype = node.inputs[0].ndim, node.outputs[0].dtype
    if (op.axis == () or not ndim) and node.inputs[0].dtype == dtype:
        return np.asarray
    ufunc = _REDUCTIONS.get(type(op.scalar_op))
    if ufunc is None:
        return _performed(op, node)
    dtype = "float64" if dtype.startswith("float") else dtype
    general: Function = partial(ufunc.reduce, axis=op.axis, dtype=dtype)
    if ufunc in (np.maximum, np.minimum):
        general = _performed(op, node)  # which knows the result for an empty axis
    if ndim < 2 or op.axis not in [(ndim - 1,), (ndim - 2,)]:
        return general
    last = op.axis == (ndim - 1,)

    def over_short_rows(x: Array) -> Array:
        """NumPy is slow at reducing many short rows, along them or across them."""
        if not 1 < x.shape[-1] <= SHORT or x.dtype != dtype:
            return general(x)
        if ufunc is np.add and dtype == "float64":
            return x @ np.ones(x.shape[-1]) if last else np.ones(x.shape[-2]) @ x
        return reduce(ufunc, np.moveaxis(x, -1, 0)) if last and x.size >= LARGE else general(x)

    return over_short_rows


@numpy_form.register
def _empty(op: AllocEmpty, node: Apply) -> Function:
    return lambda *shape: np.zeros(shape, op.dtype)


@numpy_form.register
def _alloc(op: Alloc, node: Apply) -> Function:
    return lambda x, *shape: x if np.shape(x) == shape else np.broadcast_to(x, shape)


@numpy_form.register
def _vector(op: MakeVector, node: Apply) -> Function:
    return lambda *values: np.array(values, "float64" if op.dtype == "float32" else op.dtype)


@numpy_form.register
def _join(op: Join, node: Apply) -> Function:
    perform = _performed(op, node)
    if node.outputs[0].ndim != 2:
        return perform

    def join(*values: Array) -> Array:
        joined = perform(*values)
        return np.asfortranarray(joined) if is_tall(joined.shape) else joined

    return join


@numpy_form.register
def _scalar(op: ScalarFromTensor, node: Apply) -> Function:
    return np.dtype(node.outputs[0].dtype).type


@numpy_form.register
def _length(op: Shape_i, node: Apply) -> Function:
    return lambda x: np.int64(x.shape[op.i])


def _indexing(op: Op, node: Apply) -> Function:
    return indexing_form(node) or _performed(op, node)


for _kind in (*GATHERS, *SCATTERS):
    numpy_form.register(_kind, _indexing)


@numpy_form.register
def _random(op: RandomVariable, node: Apply) -> Function:
    def draw(rng: np.random.Generator, size: Array | None, *params: Array) -> tuple[object, Array]:
        shape = None if size is None else tuple(size)
        return rng, np.asarray(op.rng_fn(rng, *params, shape), op.dtype)

    return draw


@singledispatch
def batched_form(core: Op, node: Apply, batch: int) -> Function | None:
    """What a ``Blockwise`` of ``core`` computes over ``batch`` leading axes, without a loop.

    It is None for an op that has no such form.
    """
    return None


@batched_form.register
def _shapes(core: Shape, node: Apply, batch: int) -> Function:
    return lambda x: np.broadcast_to(x.shape[batch:], (*x.shape[:batch], x.ndim - batch))


@batched_form.register
def _reshapes(core: Reshape, node: Apply, batch: int) -> Function:
    """The results must form one array, so the first shape is that of them all."""

    def reshape(x: Array, shapes: Array) -> Array:
        x, _ = _same_batch([x, shapes], batch)
        return x.reshape(*x.shape[:batch], *shapes[(0,) * batch])

    return reshape


@batched_form.register
def _joins(core: Join, node: Apply, batch: int) -> Function:
    def join(*values: Array) -> Array:
        axis, *arrays = (core.axis, *values) if hasattr(core, "axis") else values
        axis = np.ravel(axis)[0] % (node.outputs[0].ndim - batch)
        return np.concatenate(_same_batch(arrays, batch), batch + axis)

    return join


@batched_form.register
def _running_totals(core: CumOp, node: Apply, batch: int) -> Function | None:
    function = np.cumsum if core.mode == "add" else np.cumprod
    is_forwards = core.axis is not None and core.axis >= 0
    return partial(function, axis=batch + core.axis) if is_forwards else None


@batched_form.register
def _diagonals(core: ExtractDiag, node: Apply, batch: int) -> Function:
    return lambda x: x.diagonal(core.offset, batch + core.axis1, batch + core.axis2)


def _same_batch(values: Sequence[Array], batch: int) -> list[Array]:
    """The arrays with their first ``batch`` axes broadcast against one another."""
    shape = np.broadcast_shapes(*(np.shape(x)[:batch] for x in values))
    return [np.broadcast_to(x, shape + np.shape(x)[batch:]) for x in values]


@numpy_form.register
def _blockwise(op: Blockwise, node: Apply) -> Function:
    core, batch = op.core_op, op.batch_ndim(node)
    if stacked := stacked_form(core) or batched_form(core, node, batch):
        return stacked
    arguments = [pt.tensor(dtype=v.dtype, shape=v.type.shape[batch:]) for v in node.inputs]
    if isinstance(core, (*GATHERS, *SCATTERS)):
        count = 1 if isinstance(core, GATHERS) else 2
        if all(all(var.broadcastable[:batch]) for var in node.inputs[count:]):
            return _same_index_for_all(core, arguments, count, batch)
    function = numpy_form(core, core.make_node(*arguments))
    return partial(_one_by_one, function, batch, len(node.outputs))


def _same_index_for_all(core: Op, arguments: list[Var], count: int, batch: int) -> Function:
    """An index leaves trailing axes alone, so the batch goes there for the while."""
    wide = [pt.tensor(dtype=v.dtype, shape=[None] * (v.ndim + batch)) for v in arguments[:count]]
    function = numpy_form(core, core.make_node(*wide, *arguments[count:]))
    front, back = range(batch), range(-batch, 0)

    def indexed(*values: Array) -> Array:
        arrays = _same_batch(values[:count], batch)
        index = [x.reshape(x.shape[batch:]) for x in values[count:]]
        result = function(*(np.moveaxis(x, front, back) for x in arrays), *index)
        return np.moveaxis(result, back, front)

    return indexed


def _one_by_one(
    function: Function, batch: int, n_outputs: int, *values: Array
) -> Array | list[Array]:
    """A loop over the batch. Where linear algebra fails, the results are NaN."""
    full = _same_batch(values, batch)
    shape = full[0].shape[:batch]
    rows, error = [], None
    for at in np.ndindex(shape):
        try:
            results = function(*(v[at] for v in full))
            rows.append(results if n_outputs > 1 else [results])
        except np.linalg.LinAlgError as failure:
            rows.append(None)
            error = failure
    if error:
        example = next((row for row in rows if row is not None), None)
        if example is None:
            raise error
        missing = [np.full(np.shape(result), np.nan) for result in example]
        rows = [missing if row is None else row for row in rows]
    columns = zip(*rows, strict=True)
    stacked = [np.reshape(column, shape + np.shape(column[0])) for column in columns]
    return stacked if n_outputs > 1 else stacked[0]
