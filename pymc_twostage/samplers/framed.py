"""nutpie's callback for any density with a C function, in whitened coordinates."""

from typing import NamedTuple

import numba
import numpy as np

from pymc_twostage.graphs.binding import NativeDensity, address_of
from pymc_twostage.graphs.header import Header, layout_of
from pymc_twostage.graphs.native import Pointer, call, pointer
from pymc_twostage.graphs.walk import Array
from pymc_twostage.samplers.priors import Priors, compiled_student_t

# nutpie panics if it restarts its tuning where a gradient is exactly zero, as on the flat top of a
# Laplace likelihood. Any force that depends on the position alone leaves NUTS exact.
FLAT_FORCE = 0.05

_HEADER = layout_of(
    *("function", "table", "length", "free", "groups", "width", "split_width"),
    *("whitened", "columns", "vectors", "own", "logps", "split", "centre", "whitener", "power"),
)


class Frame(NamedTuple):
    """The map from NUTS's coordinates ``y`` to the density's vector ``x``.

    It is ``x = origin + y``, except that ``root[g]`` first acts on ``y[whitened[g]]``.
    ``whitened`` is ``[group, coordinate]``, and ``root`` has a square matrix for each group.
    """

    origin: Array
    whitened: Array
    root: Array

    @classmethod
    def plain(cls, length: int, groups: int) -> "Frame":
        """The one with ``x = y``."""
        return cls(np.zeros(length), np.empty((groups, 0), int), np.empty((groups, 0, 0)))

    def positions(self, y: Array) -> Array:
        shift = np.zeros((len(y), len(self.origin)))
        shift[:, : y.shape[1]] = y
        rotated = shift[:, self.whitened].swapaxes(0, 1) @ self.root.mT
        shift[:, self.whitened] = rotated.swapaxes(0, 1)
        return self.origin + shift


def framed(
    density: NativeDensity, frame: Frame, free: int, working: tuple[Array, Priors] | None = None
) -> Header:
    """What ``callback`` needs for the sum of the density's groups. It serves one chain.

    NUTS moves the first ``free`` places of the vector, and the rest stay at the frame's origin.
    ``working`` has places ``[group, coordinate]``, and the working priors to add for them.
    """
    groups, width = frame.whitened.shape
    split, priors = working or (np.empty((groups, 0), int), Priors.of([None] * groups, 0))
    return Header(
        _HEADER,
        function=address_of(density),
        table=density.table,
        length=len(frame.origin),
        free=free,
        groups=groups,
        width=width,
        split_width=split.shape[1],
        whitened=frame.whitened,
        columns=frame.root.mT,
        vectors=np.tile(frame.origin, (3, 1)),
        own=np.empty(width),
        logps=np.empty(groups),
        split=split,
        centre=priors.centre,
        whitener=priors.whitener,
        power=priors.power,
    )


@numba.njit(fastmath={"reassoc"})
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


def callback(size: int, y_: Pointer, gradient_: Pointer, logp_: Pointer, header_: Pointer) -> int:
    """Leave the frame, call the density, add the working priors, and take the gradient back.

    It fills ``gradient_[size]`` and ``logp_[0]`` at ``y_[size]``. It returns 0, or a positive code
    for a point that has no density, which nutpie treats as a divergence. Coordinates beyond the
    free ones are standard Normal.
    """
    h = numba.carray(header_, 1, _HEADER)[0]
    groups, d, s = h.groups, h.width, h.split_width
    whitened = numba.carray(pointer(h.whitened), (groups, d), np.int64)
    columns = numba.carray(pointer(h.columns), (groups, d, d), np.float64)
    vectors = numba.carray(pointer(h.vectors), (3, h.length), np.float64)
    own = numba.carray(pointer(h.own), d, np.float64)
    logps = numba.carray(pointer(h.logps), groups, np.float64)
    split = numba.carray(pointer(h.split), (groups, s), np.int64)
    centre = numba.carray(pointer(h.centre), (groups, s), np.float64)
    whitener = numba.carray(pointer(h.whitener), (groups, s, s), np.float64)
    power = numba.carray(pointer(h.power), (groups, s), np.float64)
    y, gradient = numba.carray(y_, size), numba.carray(gradient_, size)
    origin = vectors[0]
    x = vectors[1]
    grad = vectors[2]
    for i in range(h.free):
        x[i] = origin[i] + y[i]
    for g in range(groups):
        for i in range(d):
            own[i] = origin[whitened[g, i]]
        for j in range(d):
            column, amount = columns[g, j], y[whitened[g, j]]
            for i in range(d):
                own[i] += column[i] * amount
        for i in range(d):
            x[whitened[g, i]] = own[i]
    if call(h.function, x.ctypes.data, h.table, logps.ctypes.data, grad.ctypes.data):
        return 1
    logp = 0.0
    for i in range(h.free, len(y)):
        logp -= 0.5 * y[i] * y[i]
        gradient[i] = -y[i]
    for g in range(groups):
        logp += logps[g]
        for i in range(s):
            if power[g, i]:
                t = 0.0
                for j in range(s):
                    t += whitener[g, i, j] * (x[split[g, j]] - centre[g, j])
                prior, prior_grad = compiled_student_t(t, power[g, i])
                logp += prior
                for j in range(s):
                    grad[split[g, j]] += whitener[g, i, j] * prior_grad
    for i in range(h.free):
        if not np.isfinite(grad[i]):
            return 3
        gradient[i] = grad[i]
    for g in range(groups):
        for i in range(d):
            own[i] = grad[whitened[g, i]]
        for j in range(d):
            gradient[whitened[g, j]] = _dot(columns[g, j], own)
    for i in range(h.free):
        if gradient[i] == 0:
            gradient[i] = FLAT_FORCE
    logp_[0] = logp
    return 0 if np.isfinite(logp) else 4
