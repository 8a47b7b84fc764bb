"""How a compiled function that serves every model is told the sizes and arrays of one."""

import numpy as np

from pymc_twostage.graphs.walk import Array


def layout_of(*names: str) -> np.dtype:
    """The record as which the function reads a ``Header`` with these fields."""
    return np.dtype([(name, np.int64) for name in names])


class Header:
    """``table`` has the fields in the order of ``layout``: integers, and the addresses of arrays.

    It is valid for as long as this object lives. An array that is not contiguous is copied.
    """

    def __init__(self, layout: np.dtype, **fields: Array | int) -> None:
        values = [fields[name] for name in layout.names or ()]
        self._kept = [np.ascontiguousarray(v) if isinstance(v, np.ndarray) else v for v in values]
        entries = [v.ctypes.data if isinstance(v, np.ndarray) else v for v in self._kept]
        self.table = np.array(entries, np.int64)
