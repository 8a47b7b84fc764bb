"""A likelihood that is one row kernel, as a C function."""

import numba
import numpy as np

from pymc_twostage.families.row_kernels import KINDS, fill_rows, floats
from pymc_twostage.graphs.header import Header, compiled_address, layout_of
from pymc_twostage.graphs.native import Pointer, call, pointer
from pymc_twostage.graphs.tape import Tape
from pymc_twostage.graphs.walk import Array

_HEADER = layout_of("kind", "count", "data", "address", "table", "size", "weight", "parameter")


class Regression:
    """A likelihood of one kernel, which runs on its predictor in place, without a tape's copies.

    It has the C function of a density. The ``scalars`` are a tape of the remaining predictors. It
    gives the kernel's parameter times a changing weight, and then the remaining log densities.
    """

    def __init__(self, kind: str, data: Array, scalars: Tape) -> None:
        self.kind, self.data, self.scalars = kind, data, scalars
        self.size, self.parameter = len(data) // 2 + scalars.size - 1, np.ones(1)
        self._header = Header(
            _HEADER,
            kind=KINDS.index(kind),
            count=len(data) // 2,
            data=data,
            address=scalars.address,
            table=scalars.table,
            size=scalars.size,
            weight=scalars.arrays[0],
            parameter=self.parameter,
        )
        self.table, self.address = self._header.table, compiled_address(_in_place)

    def __reduce__(self) -> tuple[type, tuple[str, Array, Tape]]:
        return Regression, (self.kind, self.data, self.scalars)


def _in_place(x: Pointer, table: Pointer, logp: Pointer, gradient: Pointer) -> int:
    """The C function of a `Regression`. The tape pulls back the rows' slope, given as a weight."""
    header = numba.carray(pointer(numba.carray(table, 1).ctypes.data), 1, _HEADER)[0]
    count, weight, scalars = header.count, floats(header.weight, 1), np.empty(header.size)
    eta, grad = numba.carray(x, count), numba.carray(gradient, count)
    rows = numba.carray(logp, count)
    others, their_grad = eta.ctypes.data + eta.nbytes, grad.ctypes.data + grad.nbytes
    weight[0] = 1.0
    if call(header.address, others, header.table, scalars.ctypes.data, their_grad):
        return 1
    floats(header.parameter, 1)[0] = scalars[0]
    weight[0] = fill_rows(header.kind, eta, floats(header.data, 2 * count), scalars[0], rows, grad)
    failure = call(header.address, others, header.table, scalars.ctypes.data, their_grad)
    for n in range(1, header.size):  # after the call, since Numba frees an array at its last use
        logp[count + n - 1] = scalars[n]
    return failure
