"""Run nutpie on a block's compiled density, in coordinates whitened group by group."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from pymc_twostage.compat import nutpie_model
from pymc_twostage.graphs.native import call, pointer
from pymc_twostage.graphs.walk import Array
from pymc_twostage.likelihood.density import BlockDensity

# In one or two dimensions NUTS turns round at once and half its draws are wasted, so standard
# Normal coordinates are added up to this number.
FEWEST_COORDINATES = 4


class Frame(NamedTuple):
    """``x = origin + y``, except that ``factor[g]`` first acts on ``y[whitened[g]]``."""

    origin: Array
    whitened: Array
    factor: Array

    def positions(self, y: Array) -> Array:
        shift = np.zeros((len(y), len(self.origin)))
        shift[:, : y.shape[1]] = y
        rotated = shift[:, self.whitened].swapaxes(0, 1) @ self.factor.mT
        shift[:, self.whitened] = rotated.swapaxes(0, 1)
        return self.origin + shift


class Chain(NamedTuple):
    draws: Array  # [draw, coordinate]
    diverging: Array  # [draw, group]


def _logp(size: Any, y_: Any, gradient_: Any, logp_: Any, header_: Any) -> int:
    header = numba.carray(header_, 10, np.int64)
    length, groups, d = header[2], header[3], header[4]
    whitened = numba.carray(pointer(header[5]), (groups, d), np.int64)
    factor = numba.carray(pointer(header[6]), (groups, d, d), np.float64)
    vectors = numba.carray(pointer(header[7]), (6, length), np.float64)
    heights = numba.carray(pointer(header[8]), groups, np.float64)
    y, gradient = numba.carray(y_, size), numba.carray(gradient_, size)
    origin, centre, precision, power = vectors[0], vectors[1], vectors[2], vectors[3]
    x, slope = vectors[4], vectors[5]
    free = header[9]
    for i in range(free):
        x[i] = origin[i] + y[i]
    for g in range(groups):
        for i in range(d):
            total = origin[whitened[g, i]]
            for j in range(d):
                total += factor[g, i, j] * y[whitened[g, j]]
            x[whitened[g, i]] = total
    if call(header[0], x.ctypes.data, header[1], heights.ctypes.data, slope.ctypes.data):
        return 1
    logp = 0.0
    for i in range(free, np.int64(size)):
        logp -= 0.5 * y[i] * y[i]
        gradient[i] = -y[i]
    for i in range(free):
        if precision[i]:
            offset = x[i] - centre[i]
            base = 1 + precision[i] * offset * offset
            logp -= 0.5 * power[i] * np.log(base)
            slope[i] -= power[i] * precision[i] * offset / base
        if not np.isfinite(slope[i]):
            return 3
        gradient[i] = slope[i]
    for g in range(groups):
        logp += heights[g]
        for j in range(d):
            total = 0.0
            for i in range(d):
                total += factor[g, i, j] * slope[whitened[g, i]]
            gradient[whitened[g, j]] = total
    logp_[0] = logp
    return 0 if np.isfinite(logp) else 4


def _copy(size: Any, same_size: Any, y: Any, out: Any, header: Any) -> int:
    for i in range(size):
        out[i] = y[i]
    return 0


@cache
def _callbacks() -> tuple[Any, Any]:
    """nutpie's two C callbacks. They serve every model, and stay in Numba's cache."""
    doubles, size, data = numba.types.CPointer(numba.float64), numba.uint64, numba.types.voidptr
    options: dict[str, Any] = {"cache": True, "error_model": "numpy"}
    return (
        numba.cfunc(numba.int64(size, doubles, doubles, doubles, data), **options)(_logp),
        numba.cfunc(numba.int64(size, size, doubles, doubles, data), **options)(_copy),
    )


_FIRST_USE = threading.Lock()


def run_chain(
    block: BlockDensity,
    frame: Frame,
    start: Callable[[np.random.Generator], Array],
    size: int,
    cancelled: threading.Event,
    **settings: Any,
) -> Chain:
    """One chain over the first ``size`` coordinates. The others stay at the frame's origin."""
    with _FIRST_USE:
        import nutpie

        callbacks = _callbacks()
    whitened, factor = np.ascontiguousarray(frame.whitened), np.ascontiguousarray(frame.factor)
    vectors = np.array(
        [frame.origin, block.centre, block.precision, block.power, *[frame.origin] * 2]
    )
    heights = np.empty(block.size)
    addresses = [array.ctypes.data for array in (whitened, factor, vectors, heights)]
    function = block.bound.native.address, block.bound.table.ctypes.data
    header = np.array([*function, len(frame.origin), *whitened.shape, *addresses, size], np.int64)
    spare = np.full(max(FEWEST_COORDINATES - size, 0), 0.5)
    model = nutpie_model(
        size + len(spare), *callbacks, header,
        lambda seed: np.append(start(np.random.default_rng(seed)), spare),
    )  # fmt: skip
    sampler = nutpie.sample(
        model, chains=1, cores=1, blocking=False, progress_bar=False, return_raw_trace=True,
        store_divergences=block.size > 1, **settings,
    )  # fmt: skip
    while True:
        try:
            [draws], [stats] = sampler.wait(timeout=0.2).get_arrow_trace()
            break
        except TimeoutError:
            if cancelled.is_set():
                sampler.cancel()
                raise CancelledError from None
    count = settings["draws"]
    y = _column(draws, "x", count).flatten().to_numpy().reshape(count, -1)[:, :size]
    diverged = np.flatnonzero(_column(stats, "diverging", count).to_numpy(zero_copy_only=False))
    diverging = np.zeros((count, block.size), dtype=bool)
    for n in diverged:
        end = _column(stats, "divergence_end", count)[n].as_py() if block.size > 1 else None
        diverging[n, _culprits(block, frame, y[n], end)] = True
    return Chain(frame.positions(y), diverging)


def _column(batch: Any, name: str, count: int) -> Any:
    import pyarrow

    return pyarrow.array(batch.column(name))[-count:]


def _culprits(block: BlockDensity, frame: Frame, draw: Array, end: list[float] | None) -> Any:
    """The group whose density collapsed at the end of a divergent trajectory; else all."""
    if end is None:
        return slice(None)
    with np.errstate(all="ignore"):
        before, after = (block(x)[0] for x in frame.positions(np.array([draw, end[: len(draw)]])))
    return np.argmax(np.nan_to_num(before - after, nan=np.inf))
