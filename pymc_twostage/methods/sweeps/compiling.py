"""How the sweeps' functions are compiled, once for each installation.

Numba optimises each function together with all that it calls, and makes machine code of that. For
a deep tree of calls it would do most of this work ten times over. So only the functions that
Python calls are finished, and the others are kept as LLVM's code for those to link.
"""

from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from pymc_twostage.graphs.vector_math import OPTIONS

NEWEST_NUMBA = (0, 68)  # whose private methods these are; a newer one compiles in its usual way


class _UnfinishedLibrary(JITCodeLibrary):
    """The code of a function that can be linked into others, and cannot be called."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)  # it has no address

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Unfinished(Compiler):
    """Numba's usual pipeline, into such a library."""

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _UnfinishedLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


_PIPELINE = _Unfinished if numba.version_info.short <= NEWEST_NUMBA else Compiler
INTERNAL = {**OPTIONS, "no_cfunc_wrapper": True, "pipeline_class": _PIPELINE}

# For the functions that Python calls, and for those that only compiled code does.
compiled = numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, **OPTIONS)
internal = numba.extending.register_jitable(**INTERNAL)
