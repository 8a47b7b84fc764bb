"""Each kind of op on a tape, against the interpreter and finite differences."""

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.tape import Tape

ROWS = np.array([2, 0, 2, -1, 1, 2])
WIDE = np.random.default_rng(0).normal(size=(60, 4))
TALL = np.random.default_rng(0).normal(size=(250, 4))  # which a tape takes column by column
LEVEL = np.arange(250) % 4


def definite(a):
    return a @ a.mT + np.eye(4)


def stack(a):
    return pt.stack([definite(a), definite(a.T), definite(a * a)])


def scanned(a, v):
    def step(row, older, old, scale):
        return pt.tanh(older * scale) + old * row, (old**2).sum()

    past = [{"initial": a[:2], "taps": [-2, -1]}, None]
    path, sizes = pytensor.scan(step, a, past, v, return_updates=False)
    return path * sizes


def fused(a, v):
    x, y = ps.float64(), ps.float64()
    op = Elemwise(ps.Composite([x, y], [ps.exp(x) * ps.switch(y > 0, y, 2.0), ps.sin(y)]))
    return pt.concatenate([*op(a, v[None]), *op(a, pt.as_tensor(WIDE[:4]))])


def inner(a, v):
    x, y = a.type(), v.type()
    return pt.mul(*OpFromGraph([x, y], [x @ y, pt.exp(y)])(a, v))


# Functions of a 4 x 4 matrix and a vector of 4.
FORMS = {
    "broadcasts": lambda a, v: (a + v) * v[:, None] / (3 + v[0] ** 2) - a.T,
    "long": lambda a, v: pt.exp(a.ravel()[np.arange(90) % 16]) / (2 + pt.tile(v, 23)[:90] ** 2),
    "powers": lambda a, v: abs(a) ** v + a**3 + (a * a + 1) ** -0.5 + 2**v + (v + 9) ** -2,
    "extremes": lambda a, v: pt.maximum(a, v) * pt.minimum(a, 0.1) + pt.clip(a, v - 1, 0.8 + v),
    "rounding": lambda a, v: a % (v + 7) + a // 0.3 + pt.floor(v) + pt.round(a) + pt.sign(a),
    "casts": lambda a, v: (3 * a).astype("int64") * v + pt.floor(a).astype("bool"),
    "logic": lambda a, v: pt.switch(((a > v) | (a <= 0)) & ~(pt.neq(a, v) ^ (v >= 0)), a, v * v),
    "known switch": lambda a, v: pt.switch(WIDE[:4] > 0, a, v),
    "angles": lambda a, v: pt.arctan2(a, v),
    "incomplete": lambda a, v: pt.betainc(2.0, 3.0, pt.sigmoid(a)) * pt.gammaincc(2.5, pt.exp(v)),
    "hurdle": lambda a, v: pt.betainc(pt.exp(v), 1.0, pt.sigmoid(a)),
    "tall": lambda a, v: pt.switch(TALL > 0, a[LEVEL] * v, TALL[:, :1] / (2 + v**2)),
    "tall sums": lambda a, v: (TALL * a[LEVEL]).sum(1) * pt.tanh(TALL * v).sum() / 50,
    "tall stack": lambda a, v: (TALL[:, :3, None] * a[LEVEL][:, None] + v).max(-1).prod(-1),
    "tall softmax": lambda a, v: pt.special.log_softmax(TALL @ a + v, axis=1)[:, 1:],
    "gathers": lambda a, v: a[ROWS, ROWS[::-1]] * a[::-1, 1:][ROWS, 0] + v[ROWS],
    "mask": lambda a, v: a[WIDE[:4] > 0] ** 2,
    "set": lambda a, v: a[1:3, ::2].set(v[:2])[[0, 3]].set(v * v),
    "increment": lambda a, v: a[ROWS].inc(v**2)[1].inc(v)[ROWS, ROWS].inc(v[0]),
    "increment zeros": lambda a, v: pt.zeros(3)[ROWS].inc(a.ravel()[:6]) ** 2,
    "joins": lambda a, v: pt.concatenate([a, v[:, None], pt.ones((4, 2))], axis=1) ** 2,
    "split": lambda a, v: pt.split(a, [1, 3], n_splits=2, axis=1)[1] * pt.repeat(v, 3)[:3],
    "diagonals": lambda a, v: pt.diag(pt.diagonal(a) * v) + pt.tril(a) + pt.fill_diagonal(a, v[1]),
    "empty": lambda a, v: pt.exp(a[:0]).sum() + v[4:].prod() * v + pt.all(a[:0] > 0),
    "sums": lambda a, v: stack(a).sum((0, 2)) * a.mean(0) + a.sum() + a[ROWS].sum(1)[:4],
    "products": lambda a, v: a.prod(0) + v[:3].prod() + a[:3].cumprod(1) + a.cumsum()[5:9],
    "largest": lambda a, v: a[:3].max(0) * a.min() + pt.any(a > 1, 0) + pt.all(a > -1, 1),
    "softmax": lambda a, v: pt.special.softmax(a, axis=0) + pt.special.log_softmax(a, axis=None),
    "logsumexp": lambda a, v: pt.logsumexp(a, axis=1) * pt.logaddexp(v, a[0]),
    "small products": lambda a, v: (a @ v) * (v @ a) + v @ v,
    "large products": lambda a, v: pt.tanh(WIDE @ v) @ (WIDE @ a) + (WIDE @ a.T[::-1]).sum(0),
    "stacked products": lambda a, v: stack(a) @ a @ stack(a),
    "einsum": lambda a, v: pt.einsum("bij,j,ik->bk", stack(a), v, a),
    "cholesky": lambda a, v: (
        pt.linalg.cholesky(stack(a)) + pt.linalg.cholesky(definite(a), lower=False)
    ),
    "triangular": lambda a, v: pt.linalg.solve_triangular(stack(a), v, lower=True, b_ndim=1),
    "upper": lambda a, v: pt.linalg.solve_triangular(definite(a), stack(a), lower=False),
    "unit": lambda a, v: pt.linalg.solve_triangular(
        a, WIDE * v, lower=True, unit_diagonal=True, b_ndim=1
    ),
    "solve": lambda a, v: pt.linalg.solve(stack(a) + a, v, b_ndim=1),
    "solve definite": lambda a, v: pt.linalg.solve(definite(a), a, assume_a="pos"),
    "solve symmetric": lambda a, v: pt.linalg.solve(definite(a), v, assume_a="sym"),
    "known matrix": lambda a, v: pt.linalg.solve(WIDE[:4], a),
    "cho_solve": lambda a, v: pt.linalg.cho_solve((definite(a), False), v),
    "inverse": lambda a, v: pt.linalg.inv(stack(a) + a),
    "determinants": lambda a, v: pt.linalg.det(a) + pt.linalg.slogdet(stack(a) + a)[1],
    "vectorised": lambda a, v: pt.vectorize(lambda x: pt.join(0, x, v)[2:] ** 2, "(n)->(m)")(a),
    "scan": scanned,
    "composite": fused,
    "inner graph": inner,
}
UNARY = "abs sqrt exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan sinh cosh"
UNARY += " tanh arcsinh arctanh sigmoid softplus erf erfc erfcx erfinv erfcinv gamma gammaln i0"
for name in UNARY.split():
    FORMS[name] = lambda a, v, name=name: getattr(pt, name)(0.5 + pt.sin(v) / 3)
FORMS["arccosh"] = lambda a, v: pt.arccosh(2 + v * v)
FORMS["log1mexp"] = lambda a, v: pt.log1mexp(-a * a)


@pytest.mark.parametrize("name", FORMS)
def test_value_and_gradient(name):
    rng = np.random.default_rng(1)
    a, v = pt.dmatrix(), pt.dvector()
    out = FORMS[name](a, v)
    program, weights = Interpreter([a, v], [out]), out.type()

    def reference(x):
        return program(x[:16].reshape(4, 4), x[16:])[0]

    points = rng.normal(size=(2, 20))
    given = rng.normal(size=np.shape(reference(points[0])))
    shapes = {a: (4, 4), v: (4,)}
    weighted = Tape([out * weights, out], parameters=shapes, changing={weights: given})
    plain = Tape([out], parameters=shapes)  # whose first adjoints are known
    for x in points:
        np.testing.assert_allclose(weighted.values(x)[1], reference(x), rtol=1e-9, atol=1e-12)
        slopes = np.array([reference(x + h) - reference(x - h) for h in 1e-6 * np.eye(20)]) / 2e-6
        for tape, weight in [(weighted, given), (plain, 1)]:
            expected = (slopes * weight).reshape(20, -1).sum(axis=1)
            np.testing.assert_allclose(tape(x)[1], expected, atol=1e-6 * (1 + abs(expected).max()))


EXTREME = np.array([-1e300, -800, -40, -1e-300, 0, 1e-300, 40, 800, 1e300])


@pytest.mark.parametrize(
    "form",
    [
        lambda x: -pt.softplus(-x),
        lambda x: pt.log(pt.sigmoid(x)),
        lambda x: -pt.log(1 + pt.exp(-x)),
        lambda x: pt.special.log_softmax(pt.stack([x, 0 * x]), axis=0)[0],
    ],
)
def test_log_probabilities_at_extreme_logits(form):
    x = pt.dvector()
    value, gradient = Tape([form(x)], parameters={x: EXTREME.shape})(EXTREME)
    np.testing.assert_allclose(value, special.log_expit(EXTREME), rtol=1e-14, atol=1e-16)
    np.testing.assert_allclose(gradient, special.expit(-EXTREME), rtol=1e-14, atol=1e-16)


@pytest.mark.parametrize(
    "spoilt",
    [
        lambda a: pt.sqrt(a) * pt.log(a),
        lambda a: pt.log(a) @ pt.sqrt(a),
        lambda a: np.full((4, 4), np.nan) @ a,
        lambda a: pt.linalg.cholesky(a),
        lambda a: pt.linalg.inv(a),
        lambda a: pt.linalg.det(a) + pt.linalg.slogdet(a)[1],
        lambda a: pt.linalg.solve_triangular(a + 1, pt.log(a), lower=True),
    ],
)
def test_the_side_not_taken_stays_out_of_the_gradient(spoilt):
    a = pt.dmatrix()
    tape = Tape([pt.switch(a > 0, spoilt(a), 3 * a)], parameters={a: (4, 4)})
    value, gradient = tape(-np.ones(16))
    assert value.tolist() == [-3] * 16
    assert gradient.tolist() == [3] * 16


def test_nan_that_is_used_reaches_the_gradient():
    x = pt.dvector()
    _, gradient = Tape([pt.sqrt(x) ** 3], parameters={x: (2,)})([-1.0, 4.0])
    np.testing.assert_array_equal(gradient, [np.nan, 3])


@pytest.mark.parametrize("outside", [[], [0.0], [-2.5], [np.inf], [np.nan], [1e-310], [1e305]])
@pytest.mark.parametrize(
    ("name", "exact", "inside"),
    [
        ("exp", np.exp, np.linspace(-707, 708, 2001)),
        ("log", np.log, np.append(np.geomspace(1e-299, 1e299, 2001), 1 + np.geomspace(1e-15, 1))),
        ("log1p", np.log1p, np.append(np.geomspace(1e-299, 1e299, 2001), -np.geomspace(1e-9, 0.9))),
        ("gammaln", special.gammaln, np.geomspace(1e-20, 1e29, 2001)),
    ],
)
def test_long_arrays_have_the_values_of_numpy_and_scipy(name, exact, inside, outside):
    """They take polynomials, unless a value lies outside the domain of those."""
    x, points = pt.dvector(), np.append(inside, outside)
    values, slopes = Tape([getattr(pt, name)(x)], parameters={x: points.shape})(points)
    near_a_root = 2e-14 if name == "gammaln" else 0
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(values, exact(points), rtol=2e-13, atol=near_a_root)
    if name == "gammaln":
        np.testing.assert_allclose(slopes, special.psi(points), rtol=2e-13, atol=near_a_root)
