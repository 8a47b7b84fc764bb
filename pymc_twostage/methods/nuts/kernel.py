"""The transport map and its adjoint, as one C function that wraps any compiled density.

It makes the levels in batches. Those of one batch have the same root ``L`` and do not follow each
other, so the innermost loop runs over them, in vector instructions. A batch's matrices are
``[size, size, level]``, its vectors ``[size, 1, level]``, and those of all batches lie end to end.
``U = R'`` is the upper Cholesky factor.
"""

from typing import Any

import numba
import numpy as np

from pymc_twostage.graphs.header import layout_of
from pymc_twostage.graphs.native import Pointer, call, doubles, integers, pointer
from pymc_twostage.graphs.vector_math import inlined
from pymc_twostage.graphs.walk import Array

# What a call gives in ``logp`` and ``gradient``: the density and its gradient; the log Jacobian
# and the model's position; or, from such a position, the noise that gives it.
DENSITY, FORWARD, INVERSE = range(3)

VECTORS = ("e", "z", "u", "r", "t", "pivots", "x", "x_bar", "e_bar", "u_bar", "r_bar", "q")
MATRICES = ("U", "M", "S")  # like the vectors, room to work in
HEADER = layout_of(
    *("mode", "function", "table", "terms", "logps", "scales_function", "scales_table"),
    *("length", "hypers", "entries", "batch_count", "batches", "order", "origin", "shear"),
    *("root", "curvature", "prior", "pull", "starts", "followers", "coupling"),
    *("scales_in", "scales_out"),
    *VECTORS,
    *MATRICES,
)
# Its size and number of levels, and where its vectors, its matrices and its root start.
Batch = tuple[int, int, int, int, int]


@inlined
def _vectors(address: int, batch: Batch) -> Array:
    return numba.carray(doubles(address, batch[2]), (batch[0], 1, batch[1]))


@inlined
def _matrices(address: int, batch: Batch) -> Array:
    return numba.carray(doubles(address, batch[3]), (batch[0], batch[0], batch[1]))


@inlined
def _scale(X: Array, a: int, pivots: Array) -> None:
    """Multiply row ``a`` by its pivot."""
    for c in range(X.shape[1]):
        for j in range(X.shape[2]):
            X[a, c, j] *= pivots[a, 0, j]


@inlined
def _eliminate(X: Array, a: int, b: int, U: Array) -> None:
    """From row ``a``, subtract row ``b`` times the entry of ``U`` that joins the two."""
    for c in range(X.shape[1]):
        for j in range(X.shape[2]):
            X[a, c, j] -= U[min(a, b), max(a, b), j] * X[b, c, j]


@inlined
def _solve_lower(U: Array, pivots: Array, X: Array) -> None:
    """Replace ``X`` by ``R^-1 X``. The ``pivots`` are the reciprocals of the diagonal."""
    for b in range(len(X)):
        _scale(X, b, pivots)
        for a in range(b + 1, len(X)):
            _eliminate(X, a, b, U)


@inlined
def _solve_upper(U: Array, pivots: Array, X: Array) -> None:
    """Replace ``X`` by ``U^-1 X``."""
    for b in range(len(X) - 1, -1, -1):
        _scale(X, b, pivots)
        for a in range(b):
            _eliminate(X, a, b, U)


@inlined
def _add_row(X: Array, a: int, entry: float, Y: Array, b: int) -> None:
    for c in range(X.shape[1]):
        for j in range(X.shape[2]):
            X[a, c, j] += entry * Y[b, c, j]


@inlined
def _forward(h: Any, batch: Batch, s: Pointer) -> None:
    """A batch's ``z`` and ``u`` from its noise, or its noise from ``z``.

    It keeps ``U``, ``M = L'H`` and ``t = R^-1 L'r`` for the adjoint, and passes ``u`` on to the
    ``r`` of later levels.
    """
    size, count, first, _, at = batch
    root = numba.carray(integers(h.root, at), (size, size))
    H, U, M = _matrices(h.curvature, batch), _matrices(h.U, batch), _matrices(h.M, batch)
    e, z, u = _vectors(h.e, batch), _vectors(h.z, batch), _vectors(h.u, batch)
    r, t = _vectors(h.r, batch), _vectors(h.t, batch)
    prior, pivots = _vectors(h.prior, batch), _vectors(h.pivots, batch)
    for i in range(size * size * count):
        U.flat[i] = M.flat[i] = 0.0
    for a in range(size):
        for b in range(size):
            if root[a, b]:
                _add_row(M, b, s[root[a, b]], H, a)
                _add_row(t, b, s[root[a, b]], r, a)
    for a in range(size):
        for b in range(size):
            if root[b, a]:
                entry = s[root[b, a]]
                for c in range(a, size):
                    for j in range(count):
                        U[a, c, j] += entry * M[c, b, j]

    for b in range(size):  # Cholesky's factorisation, with the prior's diagonal added
        for j in range(count):
            U[b, b, j] = np.sqrt(U[b, b, j] + prior[b, 0, j])
            pivots[b, 0, j] = 1 / U[b, b, j]
        for c in range(b + 1, size):
            for j in range(count):
                U[b, c, j] *= pivots[b, 0, j]
        for a in range(b + 1, size):
            for c in range(a, size):
                for j in range(count):
                    U[a, c, j] -= U[b, a, j] * U[b, c, j]
    _solve_lower(U, pivots, t)

    if h.mode == INVERSE:
        for a in range(size):
            for j in range(count):
                total = -t[a, 0, j]
                for b in range(a, size):
                    total += U[a, b, j] * z[b, 0, j]
                e[a, 0, j] = total
    else:
        for i in range(size * count):
            z.flat[i] = t.flat[i] + e.flat[i]
        _solve_upper(U, pivots, z)
    for a in range(size):
        for b in range(size):
            if root[a, b]:
                _add_row(u, a, s[root[a, b]], z, b)

    starts, followers = integers(h.starts, first), integers(h.followers, 0)
    coupling, later = doubles(h.coupling, 0), doubles(h.r, 0)
    for i in range(size * count):
        effect = u.flat[i]
        for c in range(starts[i], starts[i + 1]):
            later[followers[c]] -= coupling[c] * effect


@inlined
def _backward(h: Any, batch: Batch, s: Pointer, s_bar: Pointer) -> None:
    """The adjoint of ``_forward`` and of its log Jacobian. A bar marks a derivative of the total.

    ``e_bar`` comes in as the model's own ``z_bar``. With that increased by ``L'u_bar``, and
    ``q = U^-1 e_bar``:

        e_bar = R^-1 z_bar
        L_bar = u_bar z' + r q' + M'S
        r_bar = L q

    ``S = U^-1 B R^-1`` is twice the adjoint of ``R R'`` (Murray 2016), where the symmetric ``B``
    has the lower triangle of ``-(t + e) e_bar' - e_bar t' - I``.
    """
    size, count, first, _, at = batch
    root = numba.carray(integers(h.root, at), (size, size))
    U, M, S = _matrices(h.U, batch), _matrices(h.M, batch), _matrices(h.S, batch)
    e, z, r = _vectors(h.e, batch), _vectors(h.z, batch), _vectors(h.r, batch)
    t, q, pivots = _vectors(h.t, batch), _vectors(h.q, batch), _vectors(h.pivots, batch)
    e_bar, u_bar = _vectors(h.e_bar, batch), _vectors(h.u_bar, batch)
    r_bar = _vectors(h.r_bar, batch)
    starts, followers = integers(h.starts, first), integers(h.followers, 0)
    coupling, later = doubles(h.coupling, 0), doubles(h.r_bar, 0)
    for i in range(size * count):
        total = 0.0
        for c in range(starts[i], starts[i + 1]):
            total -= coupling[c] * later[followers[c]]
        u_bar.flat[i] = total

    for a in range(size):
        for b in range(size):
            if root[a, b]:
                _add_row(e_bar, b, s[root[a, b]], u_bar, a)
    _solve_lower(U, pivots, e_bar)
    for i in range(size * count):
        q.flat[i] = e_bar.flat[i]
    _solve_upper(U, pivots, q)

    for a in range(size):
        for b in range(a + 1):
            for j in range(count):
                own = (t[a, 0, j] + e[a, 0, j]) * e_bar[b, 0, j] + e_bar[a, 0, j] * t[b, 0, j]
                S[a, b, j] = S[b, a, j] = -own - (a == b)
    for _ in range(2):  # from the left, and then from the right
        _solve_upper(U, pivots, S)
        for a in range(size):
            for b in range(a):
                for j in range(count):
                    S[a, b, j], S[b, a, j] = S[b, a, j], S[a, b, j]

    for a in range(size):
        for b in range(size):
            if root[a, b]:
                total = 0.0
                for j in range(count):
                    total += u_bar[a, 0, j] * z[b, 0, j] + r[a, 0, j] * q[b, 0, j]
                for c in range(size):
                    for j in range(count):
                        total += S[b, c, j] * M[c, a, j]
                s_bar[root[a, b]] += total
                _add_row(r_bar, a, s[root[a, b]], q, b)


def transported(y: Pointer, table: Pointer, logp: Pointer, gradient: Pointer) -> int:
    """The density at ``y[length]``, with the C signature of a compiled one. See ``mode``.

    ``y`` has the hyperparameters, then the noise of each level, and ``order`` says where each lies
    in the model's vector. The scales function takes the hyperparameters, their knees, and the
    adjoints of their raw values and of the roots' entries ``s``. It is linear in those adjoints,
    so its gradient in them is the values.
    """
    h = numba.carray(pointer(numba.carray(table, 1).ctypes.data), 1, HEADER)[0]
    n, m, order = h.length, h.hypers, integers(h.order, 0)
    batches = numba.carray(integers(h.batches, 0), (h.batch_count, 5))
    e, z, x = doubles(h.e, 0), doubles(h.z, 0), doubles(h.x, 0)
    r, t, u, pull = doubles(h.r, 0), doubles(h.t, 0), doubles(h.u, 0), doubles(h.pull, 0)
    e_bar, r_bar, x_bar = doubles(h.e_bar, 0), doubles(h.r_bar, 0), doubles(h.x_bar, 0)
    scales_in, scales_out = doubles(h.scales_in, 0), doubles(h.scales_out, 0)
    s, s_bar = doubles(h.scales_out, 3 * m), doubles(h.scales_in, 3 * m)
    origin, shear = doubles(h.origin, 0), doubles(h.shear, 0)
    pivots, one = doubles(h.pivots, 0), np.int64(1)
    if h.mode == INVERSE:
        for i in range(n):
            e[i] = z[i] = y[i]
    else:
        for i in range(n):
            e[i] = origin[i] + y[i]
        for k in range(m):
            amount = y[k]
            for i in range(n):
                e[i] += shear[k * n + i] * amount

    for k in range(m):
        scales_in[k] = e[k]
    for k in range(2 * m, 3 * m + h.entries):
        scales_in[k] = 0.0
    if call(h.scales_function, h.scales_in, h.scales_table, h.q, h.scales_out):
        return 1
    log_jacobian = doubles(h.q, 0)[0]
    for i in range(n):
        r[i], t[i], u[i] = pull[i], 0.0, 0.0
    for k in range(h.batch_count):
        size, count, first, cells, at = batches[k]
        if count == 1:  # where the compiler knows this, it vectorises the next loop instead
            _forward(h, (size, one, first, cells, at), s)
        else:
            _forward(h, (size, count, first, cells, at), s)
    product = 1.0
    for i in range(m, n):
        product *= pivots[i]
        if not 1e-100 < product < 1e100:
            log_jacobian, product = log_jacobian + np.log(product), 1.0
    logp[0] = log_jacobian + np.log(product)
    for i in range(n):
        x[order[i]] = scales_out[2 * m + i] if i < m else z[i]
    if h.mode != DENSITY:
        for i in range(n):
            gradient[i] = x[i] if h.mode == FORWARD else e[i]
        return 0

    if call(h.function, h.x, h.table, h.logps, h.x_bar):
        return 1
    for k in range(h.terms):
        logp[0] += doubles(h.logps, 0)[k]
    for i in range(n):
        e_bar[i], r_bar[i] = x_bar[order[i]], 0.0
    for k in range(h.batch_count - 1, -1, -1):
        size, count, first, cells, at = batches[k]
        if count == 1:
            _backward(h, (size, one, first, cells, at), s, s_bar)
        else:
            _backward(h, (size, count, first, cells, at), s, s_bar)
    for k in range(m):
        scales_in[2 * m + k] = e_bar[k]
    if call(h.scales_function, h.scales_in, h.scales_table, h.q, h.scales_out):
        return 1
    for i in range(n):
        gradient[i] = e_bar[i] = scales_out[i] if i < m else e_bar[i]
    for k in range(m):
        gradient[k] += _dot(doubles(h.shear, k * n), e_bar, n)
    return 0


@inlined
def _dot(a: Pointer, b: Pointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total
