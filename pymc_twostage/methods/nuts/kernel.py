"""The transport map and its adjoint, as one C function that wraps any compiled density.

All matrices of a level are ``[size, size]`` and row-major, and those of all levels lie end to end.
"""

from typing import Any

import numba
import numpy as np

from pymc_twostage.graphs.header import layout_of
from pymc_twostage.graphs.native import Pointer, call, doubles, integers, pointer

# What a call gives in ``logp`` and ``gradient``: the density and its gradient; the log Jacobian
# and the model's position; or, from such a position, the noise that gives it.
DENSITY, FORWARD, INVERSE = range(3)

VECTORS = ("e", "z", "u", "r", "t", "diagonal", "x", "x_bar", "e_bar", "z_bar", "u_bar", "q")
MATRICES = ("R", "M", "R_bar")  # like the vectors, room to work in
HEADER = layout_of(
    *("mode", "function", "table", "terms", "logps", "scales_function", "scales_table"),
    *("length", "hypers", "entries", "levels", "sizes", "order", "origin", "shear"),
    *("root", "curvature", "prior", "pull", "starts", "sources", "coupling"),
    *("scales_in", "scales_out"),
    *VECTORS,
    *MATRICES,
)
_inlined = numba.njit(forceinline=True, error_model="numpy", fastmath={"reassoc", "contract"})


@_inlined
def _forward(h: Any, size: int, first: int, at: int, s: Pointer) -> None:
    """One level's ``z`` and ``u`` from its noise, or its noise from ``z``.

    Its values start at ``first`` and its matrices at ``at``. It keeps ``R``, ``M = L'H``, ``r`` and
    ``t = R^-1 L'r`` for the adjoint.
    """
    root, H = integers(h.root, at), doubles(h.curvature, at)
    R, M, diagonal = doubles(h.R, at), doubles(h.M, at), doubles(h.diagonal, first)
    e, z, u = doubles(h.e, first), doubles(h.z, first), doubles(h.u, 0)
    r, t = doubles(h.r, first), doubles(h.t, first)
    starts, sources = integers(h.starts, first), integers(h.sources, 0)
    coupling, pull, prior = doubles(h.coupling, 0), doubles(h.pull, first), doubles(h.prior, first)
    for a in range(size * size):
        R[a] = M[a] = 0.0
    for a in range(size):
        total = pull[a]
        for c in range(starts[a], starts[a + 1]):
            total -= coupling[c] * u[sources[c]]
        r[a], t[a], R[a * size + a] = total, 0.0, prior[a]
    for a in range(size):
        for b in range(size):
            if root[a * size + b]:
                entry = s[root[a * size + b]]
                t[b] += entry * r[a]
                for c in range(size):
                    M[b * size + c] += entry * H[a * size + c]

    for a in range(size):
        for b in range(size):
            if root[b * size + a]:
                entry = s[root[b * size + a]]
                for c in range(a + 1):
                    R[a * size + c] += entry * M[c * size + b]
        for b in range(a + 1):
            total = R[a * size + b]
            for c in range(b):
                total -= R[a * size + c] * R[b * size + c]
            R[a * size + b] = np.sqrt(total) if a == b else total / R[b * size + b]
        total = t[a]
        for b in range(a):
            total -= R[a * size + b] * t[b]
        t[a] = total / R[a * size + a]
        diagonal[a] = R[a * size + a]

    if h.mode == INVERSE:
        for a in range(size):
            e[a] = -t[a]
            for b in range(a + 1):
                e[b] += R[a * size + b] * z[a]
    else:
        for a in range(size):
            z[a] = t[a] + e[a]
        for a in range(size - 1, -1, -1):
            z[a] /= R[a * size + a]
            for b in range(a):
                z[b] -= R[a * size + b] * z[a]
    for a in range(size):
        total = 0.0
        for b in range(size):
            total += s[root[a * size + b]] * z[b]
        u[first + a] = total


@_inlined
def _backward(h: Any, size: int, first: int, at: int, s: Pointer, s_bar: Pointer) -> None:
    """The adjoint of ``_forward`` and of its log Jacobian. A bar marks a derivative of the total.

    With ``z_bar`` increased by ``L'u_bar``, and ``q = R'^-1 e_bar``:

        e_bar = R^-1 z_bar
        R_bar = -z e_bar' - q t' - diag(1 / R)
        L_bar = u_bar z' + r q' + M'S
        r_bar = L q

    ``S = A_bar + A_bar'``, where ``A_bar`` comes from ``R_bar`` by running the Cholesky
    factorisation backwards (Murray 2016).
    """
    root, R, M = integers(h.root, at), doubles(h.R, at), doubles(h.M, at)
    z, r, t, q = doubles(h.z, first), doubles(h.r, first), doubles(h.t, first), doubles(h.q, 0)
    e_bar, z_bar, u_bar = doubles(h.e_bar, first), doubles(h.z_bar, first), doubles(h.u_bar, 0)
    R_bar, starts = doubles(h.R_bar, 0), integers(h.starts, first)
    sources, coupling = integers(h.sources, 0), doubles(h.coupling, 0)
    for a in range(size):
        for b in range(size):
            z_bar[b] += s[root[a * size + b]] * u_bar[first + a]
    for a in range(size):
        total = z_bar[a]
        for b in range(a):
            total -= R[a * size + b] * e_bar[b]
        e_bar[a] = q[a] = total / R[a * size + a]
    for a in range(size - 1, -1, -1):
        q[a] /= R[a * size + a]
        for b in range(a):
            q[b] -= R[a * size + b] * q[a]
        for b in range(a + 1):
            R_bar[a * size + b] = -z[a] * e_bar[b] - q[a] * t[b]
        R_bar[a * size + a] -= 1 / R[a * size + a]

    for a in range(size - 1, -1, -1):  # S takes the place of R_bar
        entry = R_bar[a * size + a] = R_bar[a * size + a] / R[a * size + a]
        for c in range(a):
            R_bar[a * size + c] -= entry * R[a * size + c]
        for b in range(a - 1, -1, -1):
            entry = R_bar[a * size + b] / R[b * size + b]
            for c in range(b + 1):
                R_bar[b * size + c] -= entry * R[a * size + c]
            for c in range(b):
                R_bar[a * size + c] -= entry * R[b * size + c]
            R_bar[a * size + b] = R_bar[b * size + a] = entry

    for a in range(size):
        r_bar = 0.0
        for b in range(size):
            if root[a * size + b]:
                total = u_bar[first + a] * z[b] + r[a] * q[b]
                for c in range(size):
                    total += R_bar[b * size + c] * M[c * size + a]
                s_bar[root[a * size + b]] += total
                r_bar += s[root[a * size + b]] * q[b]
        for c in range(starts[a], starts[a + 1]):
            u_bar[sources[c]] -= coupling[c] * r_bar


def transported(y: Pointer, table: Pointer, logp: Pointer, gradient: Pointer) -> int:
    """The density at ``y[length]``, with the C signature of a compiled one. See ``mode``.

    ``y`` has the hyperparameters, then the noise of each level, and ``order`` says where each lies
    in the model's vector. The scales function takes the hyperparameters, their knees, and the
    adjoints of their raw values and of the roots' entries ``s``. It is linear in those adjoints,
    so its gradient in them is the values.
    """
    h = numba.carray(pointer(numba.carray(table, 1).ctypes.data), 1, HEADER)[0]
    n, m, order, sizes = h.length, h.hypers, integers(h.order, 0), integers(h.sizes, 0)
    e, z, x = doubles(h.e, 0), doubles(h.z, 0), doubles(h.x, 0)
    e_bar, z_bar, x_bar = doubles(h.e_bar, 0), doubles(h.z_bar, 0), doubles(h.x_bar, 0)
    scales_in, scales_out = doubles(h.scales_in, 0), doubles(h.scales_out, 0)
    s, s_bar = doubles(h.scales_out, 3 * m), doubles(h.scales_in, 3 * m)
    origin, shear = doubles(h.origin, 0), doubles(h.shear, 0)
    diagonal, u_bar = doubles(h.diagonal, 0), doubles(h.u_bar, 0)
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
    first, at = m, 0
    for level in range(h.levels):
        size = sizes[level]
        if size == 1:  # with a size that it knows, the compiler drops all loops
            _forward(h, np.int64(1), first, at, s)
        elif size == 2:
            _forward(h, np.int64(2), first, at, s)
        else:
            _forward(h, size, first, at, s)
        first, at = first + size, at + size * size
    product = 1.0
    for i in range(m, n):
        product *= diagonal[i]
        if not 1e-100 < product < 1e100:
            log_jacobian, product = log_jacobian - np.log(product), 1.0
    logp[0] = log_jacobian - np.log(product)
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
        z_bar[i], u_bar[i] = x_bar[order[i]], 0.0
    for level in range(h.levels - 1, -1, -1):
        size = sizes[level]
        first, at = first - size, at - size * size
        if size == 1:
            _backward(h, np.int64(1), first, at, s, s_bar)
        elif size == 2:
            _backward(h, np.int64(2), first, at, s, s_bar)
        else:
            _backward(h, size, first, at, s, s_bar)
    for k in range(m):
        scales_in[2 * m + k] = z_bar[k]
    if call(h.scales_function, h.scales_in, h.scales_table, h.q, h.scales_out):
        return 1
    for i in range(n):
        gradient[i] = e_bar[i] = scales_out[i] if i < m else e_bar[i]
    for k in range(m):
        gradient[k] += _dot(doubles(h.shear, k * n), e_bar, n)
    return 0


@_inlined
def _dot(a: Pointer, b: Pointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total
