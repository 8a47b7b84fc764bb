"""Compiled densities that serve every model, and the header that tells them of one."""

import threading
from collections.abc import Callable
from functools import cache
from typing import cast

import numba
import numpy as np
from numba.core.ccallback import CFunc

from pymc_twostage.graphs.native import SIGNATURE
from pymc_twostage.graphs.walk import Array

_LOCK = threading.Lock()


def compiled_address(density: Callable[..., int]) -> int:
    """The address of ``density`` as a C function with ``SIGNATURE``.

    It is compiled once per installation.
    """
    with _LOCK:
        return cast(int, _compiled(density).address)


@cache
def _compiled(density: Callable[..., int]) -> CFunc:
    return numba.cfunc(SIGNATURE, cache=True, error_model="numpy")(density)


def layout_of(*names: str) -> np.dtype:
    """The record as which the function reads a ``Header`` with these fields."""
    return np.dtype([(name, np.int64) for name in names])


class Header:
    """The sizes and arrays that a compiled density reads, as one vector of integers.

    ``table`` has the fields in the order of ``layout``: integers, and the addresses of arrays. It
    is valid for as long as this object lives. An array that is not contiguous is copied.
    """

    def __init__(self, layout: np.dtype, **fields: Array | int) -> None:
        values = [fields[name] for name in layout.names or ()]
        self._kept = [np.ascontiguousarray(v) if isinstance(v, np.ndarray) else v for v in values]
        entries = [v.ctypes.data if isinstance(v, np.ndarray) else v for v in self._kept]
        self.table = np.array(entries, np.int64)
