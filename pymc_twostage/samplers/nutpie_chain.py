"""One chain of nutpie on a C function of ours."""

import inspect
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np
import pyarrow
from numba.core.ccallback import CFunc

from pymc_twostage.compat import nutpie_model
from pymc_twostage.graphs.header import Header
from pymc_twostage.graphs.native import Pointer
from pymc_twostage.graphs.walk import Array
from pymc_twostage.samplers.framed import callback

# In one or two dimensions NUTS turns round at once and half its draws are wasted, so standard
# Normal coordinates are added up to this number.
FEWEST_COORDINATES = 4

_DOUBLES, _SIZE, _DATA = numba.types.CPointer(numba.float64), numba.uint64, numba.types.voidptr
_FIRST_USE = threading.Lock()


@dataclass(frozen=True)
class ChainSettings:
    """How to run each chain of a block."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    cancelled: threading.Event


@dataclass(frozen=True)
class RawChain:
    """One chain in the sampler's own coordinates. ``draws`` is ``[draw, coordinate]``."""

    draws: Array
    divergences: dict[int, Array]  # by draw: where the trajectory ended, if that is known
    statistics: dict[str, Array]


def _copy(size: int, same_size: int, y: Pointer, out: Pointer, header: Pointer) -> int:
    for i in range(size):
        out[i] = y[i]
    return 0


@cache
def _callbacks() -> tuple[CFunc, CFunc]:
    """nutpie's two C callbacks. They serve every model, and stay in Numba's cache."""
    options: dict[str, Any] = {"cache": True, "error_model": "numpy"}
    return (
        numba.cfunc(numba.int64(_SIZE, _DOUBLES, _DOUBLES, _DOUBLES, _DATA), **options)(callback),
        numba.cfunc(numba.int64(_SIZE, _SIZE, _DOUBLES, _DOUBLES, _DATA), **options)(_copy),
    )


def nutpie_chain(
    header: Header,
    start: Callable[[np.random.Generator], Array],
    run: ChainSettings,
    *,
    size: int,
    maxdepth: int,
    seed: int,
    statistics: Sequence[str] = (),
    on_progress: Callable[[int], None] | None = None,
) -> RawChain:
    """One chain on the density of a ``header`` from ``framed``.

    ``start`` gives an initial point of length ``size``, and the draws are ``[draw, size]``.
    ``on_progress`` gets the number of finished iterations now and then, if nutpie tells it.
    """
    with _FIRST_USE:
        import nutpie

        callbacks = _callbacks()
    spare = np.full(max(FEWEST_COORDINATES - size, 0), 0.5)

    def initial_point(seed: int) -> Array:
        return np.append(start(np.random.default_rng(seed)), spare)

    finished, options = [0], dict[str, Any]()
    if on_progress and "progress_callback" in inspect.signature(nutpie.sample).parameters:
        options["progress_callback"] = lambda chains: finished.append(chains[0].finished_draws)
    if run.cancelled.is_set():
        raise CancelledError
    sampler = nutpie.sample(
        nutpie_model(size + len(spare), *callbacks, header.table, initial_point),
        draws=run.draws,
        tune=run.tune,
        target_accept=run.target_accept,
        maxdepth=maxdepth,
        seed=seed,
        chains=1,
        cores=1,
        blocking=False,
        progress_bar=False,
        return_raw_trace=True,
        store_divergences=True,
        **options,
    )
    while True:
        try:
            [draws], [stats] = sampler.wait(timeout=0.2).get_arrow_trace()
            break
        except TimeoutError:
            if run.cancelled.is_set():
                sampler.cancel()
                raise CancelledError from None
            if on_progress:
                on_progress(finished[-1])
        except KeyboardInterrupt:  # the chain must stop before its arrays are freed
            sampler.cancel()
            raise
    y = _column(draws, "x", run.draws).flatten().to_numpy().reshape(run.draws, -1)[:, :size]
    diverging = _column(stats, "diverging", run.draws).to_numpy(zero_copy_only=False)
    ends = _column(stats, "divergence_end", run.draws)
    found = {n: ends[n].as_py() for n in np.flatnonzero(diverging).tolist()}
    kept = {
        name: _column(stats, name, run.draws).to_numpy(zero_copy_only=False) for name in statistics
    }
    return RawChain(y, {n: end and np.array(end[:size]) for n, end in found.items()}, kept)


def _column(batch: pyarrow.RecordBatch, name: str, count: int) -> pyarrow.Array:
    return pyarrow.array(batch.column(name))[-count:]


@np.errstate(all="ignore")
def blamed(chain: RawChain, groups: int, logps: Callable[[Array], Array]) -> Array:
    """``[draw, group]``: the group whose density collapsed in a divergence; if unknown, all."""
    diverging = np.zeros((len(chain.draws), groups), dtype=bool)
    for n, end in chain.divergences.items():
        if end is None:
            diverging[n] = True
        else:
            fall = logps(chain.draws[n]) - logps(end)
            diverging[n, np.argmax(np.nan_to_num(fall, nan=np.inf))] = True
    return diverging
