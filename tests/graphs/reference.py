"""PyTensor's own answer, from its rewrites and the Python code of its ops."""

import numpy as np
import pytensor
from pytensor.compile.mode import Mode

from pymc_twostage.compat import without_c_compiler

AS_WRITTEN = Mode("py", None)
REWRITTEN = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt", "cxx_only")


def by_pytensor(outputs, values, mode=AS_WRITTEN):
    with without_c_compiler(), np.errstate(all="ignore"):
        function = pytensor.function(list(values), outputs, mode=mode, on_unused_input="ignore")
        return function(*values.values())
