"""Compile a log density and its gradient to a C function, once per machine.

The function reads its data through a table of addresses and shapes, so one compilation
serves data of any length. It is cached under a hash of the graph as written. A warm start
therefore skips differentiation and PyTensor's rewrites as well as Numba.
"""

import ctypes
import itertools
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import cached_property
from math import prod
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias, cast

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pymc_twostage.compat import numba_function
from pymc_twostage.graphs.cache import CacheEntry
from pymc_twostage.graphs.digest import digest, graph_digest, runs_own_code
from pymc_twostage.graphs.stable import rewriting
from pymc_twostage.graphs.walk import Array, Var, rewritten

# What a C function gets from its caller. ``numba.carray`` views it as an array.
Pointer: TypeAlias = numba.types.CPointer
# What a Numba intrinsic returns: its signature, and the function that writes its code.
Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]

_DOUBLES = numba.types.CPointer(numba.float64)
# (parameters, table, log densities out, gradient out) -> 0, or 1 after an exception
SIGNATURE = numba.int64(_DOUBLES, numba.types.CPointer(numba.int64), _DOUBLES, _DOUBLES)
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4)
# The try block holds a single call, because Numba takes minutes to analyse a long one.
_MODULE = f"""import numba
import numpy as np
from {__name__} import pointer

@numba.njit
def write(values, out, at):
    for value in values.flat:
        out[at] = value
        at += 1
    return at

@numba.njit
def unpacked(x, table, logp, gradient):
    {{body}}

def density(x, table, logp, gradient):
    try:
        unpacked(x, table, logp, gradient)
    except Exception:
        return 1
    return 0
"""
_LOADED: dict[str, CFunc] = {}
_LOCK = threading.Lock()


@intrinsic
def pointer(_: Context, address: Type) -> Intrinsic:
    """An integer address as a pointer, in compiled code."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: list
    ) -> ir.Value:
        return builder.inttoptr(arguments[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(address), generate


def _typed_pointer(element: Type) -> Callable[[int, int], Pointer]:
    """A function, for compiled code, from an address and an offset in elements to a C pointer.

    A negative index on the pointer means what it does in C.
    """
    kind = numba.types.CPointer(element)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: list
    ) -> ir.Value:
        start = builder.inttoptr(arguments[0], context.get_value_type(kind))
        return builder.gep(start, arguments[1:])

    return intrinsic(lambda _, address, offset: (kind(numba.int64, numba.int64), generate))


doubles, integers = _typed_pointer(numba.float64), _typed_pointer(numba.int64)


@intrinsic
def call(_: Context, function: Type, x: Type, table: Type, logp: Type, gradient: Type) -> Intrinsic:
    """Call a compiled density, given five addresses."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: list
    ) -> ir.Value:
        address = context.get_value_type(numba.types.voidptr)
        kind = ir.FunctionType(ir.IntType(64), [address] * 4).as_pointer()
        pointers = [builder.inttoptr(argument, address) for argument in arguments[1:]]
        return builder.call(builder.inttoptr(arguments[0], kind), pointers)

    return numba.int64(function, x, table, logp, gradient), generate


class Native:
    """The vector ``logp``, and the gradient of its sum in ``parameters`` laid end to end.

    A graph with a custom op is compiled anew for each instance: the compiled code would call
    that very object, whose state may change, or an implementation that no hash covers.
    """

    def __init__(self, parameters: Sequence[Var], data: Sequence[Var], logp: Var) -> None:
        self.parameters = list(parameters)
        self.data = list(data)
        self.logp = logp
        self.cacheable = not runs_own_code([logp])
        graph = graph_digest([*parameters, *data], [logp]) if self.cacheable else uuid.uuid4().hex
        self.key = digest([graph, self._source(), pytensor.__version__])

    @property
    def is_cached(self) -> bool:
        """Whether `address` can be had without compiling."""
        return self.key in _LOADED or (self.cacheable and CacheEntry(self.key).is_complete)

    @property
    def address(self) -> int:
        with _LOCK:
            if self.key not in _LOADED:
                _LOADED[self.key] = self._load()
        return cast(int, _LOADED[self.key].address)

    def bind(self, shapes: Sequence[Sequence[int]], data: Sequence[Array], size: int) -> "Bound":
        """Fix the parameters' shapes, the data, and the length of ``logp``."""
        arrays = [np.asarray(a, v.dtype, order="C") for a, v in zip(data, self.data, strict=True)]
        given = [*shapes, *(array.shape for array in arrays)]
        for var, shape in zip([*self.parameters, *self.data], given, strict=True):
            if any(n not in (m, None) for m, n in zip(shape, var.type.shape, strict=True)):
                raise ValueError(f"An array of shape {shape} came where {var.type} is needed.")
        return Bound(self, shapes, arrays, size)

    def _source(self) -> str:
        """A module whose C function views its arrays through the table, and calls the graph."""
        cells = itertools.count()

        def shape(var: Var) -> str:
            return "(" + "".join(f"table[{next(cells)}], " for _ in range(var.ndim)) + ")"

        inputs = [*self.parameters, *self.data]
        views = []
        for n, var in enumerate(inputs):
            start = f"table[{next(cells)}]"
            start = f"numba.carray(x, 1).ctypes.data + {start}" if var in self.parameters else start
            views.append(f"a{n} = numba.carray(pointer({start}), {shape(var)}, np.{var.dtype})")
        count = len(self.parameters)
        body = [
            *views,
            f"results = graph({', '.join(f'a{n}' for n in range(len(inputs)))})",
            "write(results[0], logp, 0)",
            "at = 0",
            *(f"at = write(results[{n + 1}], gradient, at)" for n in range(count)),
        ]
        return _MODULE.format(body="\n    ".join(body).replace("np.bool)", "np.bool_)"))

    def _load(self) -> CFunc:
        """From the cache if its entry is sound; else compiled, into the cache where possible."""
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore", numba.NumbaWarning)
            warnings.filterwarnings("ignore", "Loop fusion failed")  # harmless, and not the user's
            entry = self._locked_entry(stack)
            if entry and entry.is_complete:
                with suppress(Exception):  # without `graph`, only a sound cache entry succeeds
                    compiled = numba.cfunc(SIGNATURE, cache=True)(_imported(entry.module).density)
                    entry.touch()
                    return compiled
            graph, calls_python = self._jitted()
            if entry and not calls_python:  # Numba cannot load again what calls into Python
                with suppress(OSError):
                    return self._compiled_into(entry, graph)
            scope = {"__name__": __name__, "graph": graph}
            exec(self._source(), scope)
            return numba.cfunc(SIGNATURE)(scope["density"])

    def _locked_entry(self, stack: ExitStack) -> CacheEntry | None:
        """This density's place in the cache, if it may have one and the cache can be written."""
        if not self.cacheable:
            return None
        entry = CacheEntry(self.key)
        try:
            stack.enter_context(entry.lock())
        except (OSError, NotImplementedError):
            return None
        return entry

    def _compiled_into(self, entry: CacheEntry, graph: Dispatcher) -> CFunc:
        with entry.writing(self._source()):
            module = _imported(entry.module)
            vars(module)["graph"] = graph
            compiled = numba.cfunc(SIGNATURE, cache=True)(module.density)
            entry.complete(numba.njit(cache=True)(module.density).stats.cache_path)
        return compiled

    def _jitted(self) -> tuple[Dispatcher, bool]:
        """The graph as a Numba function, and whether some op in it falls back on Python."""
        with rewriting(), warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", ".*object mode")
            [logp] = rewritten([self.logp], ["canonicalize", "stabilize", "local_elemwise_alloc"])
            gradients = pt.grad(logp.sum(), self.parameters, disconnected_inputs="ignore")
            outputs = [logp, *map(pt.atleast_1d, gradients)]
            inputs = [*self.parameters, *self.data]
            function = pytensor.function(inputs, outputs, mode="NUMBA", on_unused_input="ignore")
        for warning in caught:
            warnings.warn(warning.message, stacklevel=1)
        return numba_function(function), any("object mode" in str(w.message) for w in caught)


def _imported(path: Path) -> ModuleType:
    """The module in a file, run anew each time, as Numba remembers a failure."""
    module = sys.modules[path.stem] = ModuleType(path.stem)
    module.__file__ = str(path)
    exec(compile(path.read_text(), path, "exec"), vars(module))
    return module


class Bound:
    """A compiled density with its data. Calling it gives the log densities and gradient.

    It takes the parameters end to end as ``[length]``, and returns ``[size]`` and ``[length]``. Its
    ``table`` holds the address and shape of each of ``arrays``, which may be overwritten in place.
    """

    def __init__(
        self, native: Native, shapes: Sequence[Sequence[int]], arrays: list[Array], size: int
    ) -> None:
        self.native = native
        self.shapes = shapes
        self.arrays = arrays
        self.size = size
        offsets = np.cumsum([0, *map(prod, shapes)])
        self.length = int(offsets[-1])
        table: list[int] = []
        for offset, shape in zip(offsets, shapes, strict=False):
            table += [8 * offset, *shape]
        for array in arrays:
            table += [array.ctypes.data, *array.shape]
        self.table = np.array(table, dtype=np.int64)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Bound, (self.native, self.shapes, self.arrays, self.size)

    @cached_property
    def _call(self) -> Any:
        buffers = np.empty(self.length), np.empty(self.size), np.empty(self.length)
        addresses = [array.ctypes.data for array in (buffers[0], self.table, *buffers[1:])]
        return _PROTOTYPE(self.native.address), addresses, buffers

    def __call__(self, x: Array) -> tuple[Array, Array]:
        function, addresses, (point, logp, gradient) = self._call
        point[:] = x
        if function(*addresses):
            logp[:] = gradient[:] = np.nan
        return logp.copy(), gradient.copy()

    def at_each(self, points: Array) -> tuple[Array, Array]:
        """Log densities and gradients at many points, without the GIL."""
        points = np.ascontiguousarray(points, dtype=float)
        logp = np.empty((len(points), self.size))
        gradient = np.zeros(points.shape)
        call_at_each(self.native.address, self.table, points, logp, gradient)
        return logp, gradient


@numba.njit(cache=True, nogil=True)
def call_at_each(function: int, table: Array, points: Array, logp: Array, gradient: Array) -> None:
    """Fill ``logp[point, size]`` and ``gradient[point, length]`` at ``points[point, length]``."""
    for n in range(len(points)):
        outputs = logp[n].ctypes.data, gradient[n].ctypes.data
        if call(function, points[n].ctypes.data, table.ctypes.data, outputs[0], outputs[1]):
            for i in range(logp.shape[1]):
                logp[n, i] = np.nan
