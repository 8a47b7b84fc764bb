"""The interpreter's forms of ops against PyTensor's own Python code for them."""

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.scan.utils import until
from pytensor.tensor.basic import ExtractDiag
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.shape import Reshape, Shape
from scipy import special

from pymc_twostage.graphs.elementwise import LARGE
from pymc_twostage.graphs.evaluate import evaluate, over_draws
from tests.graphs.reference import by_pytensor


def inputs(*arrays):
    return {pt.tensor(dtype=a.dtype, shape=[None] * a.ndim): a for a in map(np.asarray, arrays)}


def assert_agrees(outputs, values, rtol=1e-10):
    before = [array.copy() for array in values.values()]
    pairs = zip(evaluate(outputs, values), by_pytensor(outputs, values), strict=True)
    for n, (ours, theirs) in enumerate(pairs):
        assert np.shape(ours) == theirs.shape, n
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=1e-13, err_msg=f"output {n}")
    for array, copy in zip(values.values(), before, strict=True):
        np.testing.assert_array_equal(array, copy)


UNARY = [pt.sigmoid, pt.softplus, pt.erfcx, pt.tanh, pt.sqrt, pt.log1p, pt.sign, pt.abs]
UNARY += [lambda x: pt.log1mexp(-abs(x)), lambda x: x**2, lambda x: pt.clip(x, -3, 2)]
POSITIVE = [pt.gammaln, pt.psi, pt.tri_gamma, pt.log, lambda x: x**0.5, lambda x: x**-1.0]


def test_scalar_ops_at_extreme_values():
    sizes = np.array([0, 1e-300, 1e-17, 0.5, 1, 2.5, 19, 37, 700, 750, 1e18, np.inf])
    values = inputs(np.r_[sizes, -sizes, np.nan], sizes[2:])
    x, positive = values
    rounded = pt.round(x, mode="half_away_from_zero")
    assert_agrees([rounded, *(f(x) for f in UNARY), *(f(positive) for f in POSITIVE)], values)


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint8", "int16"])
def test_small_integers_neither_overflow_nor_lose_digits(dtype):
    rng = np.random.default_rng(0)
    small = rng.integers(1, 128, (2, 300, 2)).astype(dtype)
    values = inputs(*small)
    doubles = inputs(*small.astype(float))

    def graphs(a, b):
        results = [f(a) for f in (pt.exp, pt.sqrt, pt.log, pt.sigmoid, pt.softplus, pt.gammaln)]
        results += [a / b, pt.mul(a, b, np.pi), a.sum(), a.sum(axis=1), a.mean(axis=0), a**0.5]
        return [*results, pt.arctan2(a, b), pt.add(a, b, np.pi), a[:4].prod(), a.max(axis=1)]

    expected = by_pytensor(graphs(*doubles), doubles)
    for ours, theirs in zip(evaluate(graphs(*values), values), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_short_cuts_for_large_arrays():
    rng = np.random.default_rng(0)
    counts = rng.poisson(4, LARGE)
    values = inputs(counts, rng.normal(size=LARGE), rng.normal(size=(LARGE, 3)))
    y, x, tall = values
    outer = x[:, None] * np.arange(3.0)
    joined = pt.concatenate([outer, tall], axis=1)
    outputs = [pt.switch(y < 0, 0, x), pt.switch(y >= 0, y, x), pt.switch(y < 0, x, 1), joined]
    outputs += [f(axis=a) for m in (tall, outer) for f in (m.sum, m.max, m.prod) for a in (0, 1)]
    outputs += [(tall > 0).any(axis=1), joined[pt.arange(LARGE), y % 6].inc(x), outer.ravel()]
    assert_agrees(outputs, values)
    assert evaluate([joined], values)[0].flags.c_contiguous
    nearly = counts + 0.1 + 1e-9 * (np.arange(LARGE) == 99)
    for array in (counts + 0.1, nearly, np.r_[counts, np.nan], np.r_[counts, np.inf]):
        np.testing.assert_array_equal(evaluate([pt.psi(x)], {x: array})[0], special.psi(array))


def test_indexing():
    rng = np.random.default_rng(0)
    values = inputs(rng.normal(size=(4, 5, 3)), [2, 0, 2, -1], np.uint8([1, 1, 0, 2]), 2)
    x, i, j, k = values
    vector, mask = x[:, 0, 0], x[..., 0] > 0
    parts = [vector[i], vector[j], x[i], x[:, i], x[..., j], x[i, j], x[i, :, j], x[i[:, None], j]]
    parts += [x[k], x[1:k], x[::-1, k], x[k, i], x[mask], x[:, :k, j], vector[k], x[None, j]]
    outputs = [*parts, *(part.inc(pt.sin(part)) for part in parts[:-1])]
    outputs += [part.set(7) for part in parts[:-1]] + [x[i].inc(1), vector[j[:0]].inc(1)]
    outputs += [pt.inc_subtensor(x[j], 1, ignore_duplicates=True), i[j].inc(3)]
    assert_agrees(outputs, values)
    draws = rng.normal(size=(2, 4, 5, 3))
    simple = [outputs[n] for n in (0, 2, 3, 4, 5, 8, 9, 10, 24, 25, 26, 40)]
    batched = over_draws([x], [i, j, k], simple)
    rest = [values[var] for var in (i, j, k)]
    expected = evaluate(simple, values | {x: draws[1]})
    for ours, theirs in zip(batched(draws, *rest), expected, strict=True):
        np.testing.assert_allclose(ours[1], theirs)


@pytest.mark.parametrize("position", [4, -5])
def test_an_index_out_of_range_is_an_error(position):
    x, i = values = inputs(np.zeros(4), [0, position])
    for output in (x[i], x[i].inc(np.ones(2))):
        with pytest.raises(IndexError):
            evaluate([output], values)


def linear_algebra(a, b):
    solve, triangular = pt.linalg.solve, pt.linalg.solve_triangular
    return [
        *(pt.linalg.cholesky(a, lower=lower) for lower in (True, False)),
        *(triangular(a, b, lower=lower, b_ndim=1) for lower in (True, False)),
        *(solve(a, b, assume_a=kind, b_ndim=1) for kind in ("gen", "pos")),
        *(pt.linalg.cho_solve((a, lower), a) for lower in (True, False)),
        solve(a, a + 1),
        pt.linalg.inv(a),
    ]


def test_one_failed_matrix_spoils_no_other():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(5, 3, 6))
    stack, right = roots @ roots.swapaxes(1, 2), rng.normal(size=(5, 3))
    a, b = values = inputs(stack, right)
    others = [pt.linalg.solve_triangular(a, a, unit_diagonal=True), pt.linalg.det(a)]
    assert_agrees([*linear_algebra(a, b), *linear_algebra(a[0], b), *others], values)
    sound = evaluate(linear_algebra(a, b), values)
    stack[3] = 0
    for found, expected in zip(evaluate(linear_algebra(a, b), values), sound, strict=True):
        assert np.isnan(found[3]).all()
        np.testing.assert_allclose(np.delete(found, 3, 0), np.delete(expected, 3, 0))


def test_scans_with_gradients_and_early_stops():
    x, rho = values = inputs(np.random.default_rng(0).normal(size=(7, 2)), 0.6)

    def scan(step, **options):
        return pytensor.scan(step, non_sequences=[rho], return_updates=False, **options)

    second_order, squares = scan(
        lambda e, old, new, rho: (rho * pt.tanh(new) - 0.2 * old + e, new**2),
        sequences=[x],
        outputs_info=[{"initial": x[:2], "taps": [-2, -1]}, None],
    )
    halved = scan(lambda v, rho: (v * rho, until(v < 0.1)), outputs_info=[rho], n_steps=50)
    costs = [second_order.sum() + squares[-1].sum(), halved.sum() + x.sum()]
    slopes = [slope for cost in costs for slope in pt.grad(cost, [x, rho])]
    assert_agrees([second_order, squares, halved, *slopes], values)


def test_fused_and_looping_scalar_ops_and_conditionals():
    a, b = ps.float64(), ps.float64()
    fused = Elemwise(ps.Composite([a, b], [ps.exp(a) * b + 2, ps.sqr(a)]))
    x, y = values = inputs([0.5, 2.0, 9.0], [3.0, 0.4, 7.0])
    slopes = [pt.grad(pt.gammainc(x, y).sum(), x), pt.grad(pt.betainc(x, y, 0.3).sum(), y)]
    assert_agrees([*fused(x[:, None], y), *slopes], values)
    chosen = [pytensor.ifelse(x[n] > 1, x, y) for n in (0, 1)]
    np.testing.assert_array_equal(evaluate(chosen, values), [values[y], values[x]])


BATCHED = {
    "shape": lambda x, y: Blockwise(Shape(), "(a,b)->(c)")(x),
    "reshape": lambda x, y: Blockwise(Reshape(1), "(a,b),(c)->(d)")(x, [-1]),
    "running product": lambda x, y: Blockwise(CumOp(1, "mul"), "(a,b)->(a,b)")(x),
    "diagonal": lambda x, y: Blockwise(ExtractDiag(1, 0, 1), "(a,b)->(c)")(x),
    "join": lambda x, y: over_stacks(lambda a, b: pt.concatenate([a, b], axis=-1), x, y),
    "log-sum-exp": lambda x, y: over_stacks(lambda a: pt.logsumexp(a, axis=1), x),
    "own graph": lambda x, y: over_stacks(lambda a: OpFromGraph([a], [a.sum(axis=0)])(a), x),
}


def over_stacks(function, *stacks):
    matrices = [pt.dmatrix() for _ in stacks]
    return vectorize_graph(function(*matrices), dict(zip(matrices, stacks, strict=True)))


@pytest.mark.parametrize("name", BATCHED)
def test_an_op_over_draws_needs_no_loop(name, monkeypatch):
    monkeypatch.delattr("pymc_twostage.graphs.numpy_forms._one_by_one")
    rng = np.random.default_rng(0)
    x, y = pt.dtensor3(), pt.tensor(shape=(1, None, None))
    values = {x: rng.normal(size=(5, 3, 4)), y: rng.normal(size=(1, 3, 2))}
    assert_agrees([BATCHED[name](x, y)], values)


def test_an_op_without_a_stacked_form_is_looped_over():
    stack = pt.dtensor3()
    matrix = pt.dmatrix()
    output = vectorize_graph(pt.linalg.expm(matrix), {matrix: stack})
    assert_agrees([output], {stack: np.random.default_rng(0).normal(size=(3, 2, 2))})
