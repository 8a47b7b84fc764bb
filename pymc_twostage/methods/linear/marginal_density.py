"""The log density of the common variables with the groups integrated out, as a C function."""

import numba
import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.header import Header, compiled_address, layout_of
from pymc_twostage.graphs.native import Pointer, call, call_at_each, pointer
from pymc_twostage.graphs.tape import Tape
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.linear.elimination import LEVEL, Forest, differentiate, eliminate
from pymc_twostage.methods.linear.linear_model import LinearModel
from pymc_twostage.methods.linear.sums import Sums, condensed

_HEADER = layout_of("machine", "first", "second", "size", "weights", "slopes", "levels", "depth")


def _logp(x: Pointer, table: Pointer, logp: Pointer, gradient: Pointer) -> int:
    """One tape gives the weights. The other adds the rest, and takes their slopes back to ``x``."""
    h = numba.carray(pointer(numba.carray(table, 1).ctypes.data), 1, _HEADER)[0]
    weights = numba.carray(pointer(h.weights), h.size, np.float64)
    slopes = numba.carray(pointer(h.slopes), h.size, np.float64)
    levels = numba.carray(pointer(h.levels), h.depth, LEVEL)
    point = numba.carray(x, 1).ctypes.data
    out = numba.carray(gradient, 1).ctypes.data
    if call(h.machine, point, h.first, h.weights, out):
        return 1
    log_determinant, least = eliminate(levels, weights)
    differentiate(levels, slopes)
    if call(h.machine, point, h.second, numba.carray(logp, 1).ctypes.data, out):
        return 1
    logp[0] -= (log_determinant + least) / 2
    return 0


class MarginalDensity:
    """The log density of a linear model's raw common values, with the effects integrated out.

    It is called on those values end to end, as a ``Tape`` is. ``weights`` is the tape of the sums'
    weights, and ``work`` roughly counts the operations of a call. One instance serves one thread at
    a time.
    """

    def __init__(self, model: LinearModel, sums: Sums) -> None:
        parameters = {var.raw: model.joint.env.shape(var.raw) for var in model.commons}
        weights = Tape([sums.weights], parameters=parameters)
        # At the present weights this term is zero, and its gradient is that of the integral.
        present, slopes = pt.vector(dtype="float64"), pt.vector(dtype="float64")
        logp = sums.logp + (slopes * (sums.weights - present)).sum()
        changing = {present: np.zeros(weights.size), slopes: np.zeros(weights.size)}
        rest = Tape([logp], parameters=parameters, changing=changing)
        self.__setstate__((weights, rest, Forest(condensed(sums.levels))))

    def __getstate__(self) -> tuple[Tape, Tape, Forest]:
        return self.weights, self._rest, self.forest

    def __setstate__(self, state: tuple[Tape, Tape, Forest]) -> None:
        self.weights, self._rest, self.forest = state
        self.length = self.weights.length
        self.work = self.weights.work + self._rest.work + self.forest.work
        present, slopes = self._rest.arrays
        self._header = Header(
            _HEADER,
            machine=self.weights.address,
            first=self.weights.table,
            second=self._rest.table,
            size=self.weights.size,
            weights=present,
            slopes=slopes,
            levels=self.forest.table,
            depth=len(self.forest.table),
        )
        self.table = self._header.table

    @property
    def address(self) -> int:
        """The address of a C function with ``native.SIGNATURE``, to be called with ``table``."""
        return compiled_address(_logp)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The log density, in an array of one element, and its gradient. NaN after a failure."""
        logp, gradient = np.empty((1, 1)), np.full((1, self.length), np.nan)
        call_at_each(self.address, self.table, np.array(x, float, ndmin=2), logp, gradient)
        return logp[0], gradient[0]
