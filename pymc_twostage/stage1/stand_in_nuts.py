"""NUTS on a block of stand-ins."""

import numba
import numpy as np

from pymc_twostage.graphs.native import Pointer, pointer
from pymc_twostage.graphs.walk import Array
from pymc_twostage.likelihood.polynomial import Polynomials, at_each, log_density, scratch
from pymc_twostage.stage1.exact_nuts import Chain
from pymc_twostage.stage1.nutpie_chain import (
    Callback,
    ChainSettings,
    blamed,
    nutpie_chain,
    spare_logp,
)

# What the C function needs: sizes, and the addresses of arrays.
_SIZES = ("groups", "width", "split_width", "terms", "rows")
_ARRAYS = (*Polynomials._fields, "logps", "work")
_HEADER = np.dtype([(name, np.int64) for name in (*_SIZES, *_ARRAYS)])


def _logp(size: int, y: Pointer, gradient: Pointer, logp: Pointer, header: Pointer) -> int:
    """nutpie's callback. Coordinates beyond the groups' are standard Normal."""
    h = numba.carray(header, 1, _HEADER)[0]
    polynomials = Polynomials(
        numba.carray(pointer(h.parent), h.terms, np.int64),
        numba.carray(pointer(h.variable), h.terms, np.int64),
        numba.carray(pointer(h.coefficients), (h.terms, h.groups), np.float64),
        numba.carray(pointer(h.shift), (h.split_width, h.groups), np.float64),
        numba.carray(pointer(h.whitener), (h.split_width, h.width, h.groups), np.float64),
        numba.carray(pointer(h.power), (h.split_width, h.groups), np.float64),
        numba.carray(pointer(h.radius), 1, np.float64)[0],
    )
    logps = numba.carray(pointer(h.logps), h.groups, np.float64)
    work = numba.carray(pointer(h.work), (h.rows, h.groups), np.float64)
    shape = (h.width, h.groups)
    log_density(polynomials, numba.carray(y, shape), logps, numba.carray(gradient, shape), work)
    total = logps.sum() + spare_logp(h.width * h.groups, size, y, gradient)
    logp[0] = total
    return 0 if np.isfinite(total) else 4


def stand_in_chain(polynomials: Polynomials, run: ChainSettings, seed: int) -> Chain:
    """One chain, whose draws are standard coordinates as ``[draw, coordinate, group]``."""
    split_width, width, groups = polynomials.whitener.shape
    work = scratch(polynomials)
    arrays = {name: np.asarray(array) for name, array in polynomials._asdict().items()}
    callback = Callback(
        _logp,
        _HEADER,
        groups=groups,
        width=width,
        split_width=split_width,
        terms=len(polynomials.parent),
        rows=len(work),
        logps=np.empty(groups),
        work=work,
        **arrays,
    )

    def start(rng: np.random.Generator) -> Array:
        return rng.uniform(-2, 2, width * groups)

    def logps(y: Array) -> Array:
        return at_each(polynomials, y.reshape(1, width, groups))[0][0]

    chain = nutpie_chain(callback, start, run, size=width * groups, maxdepth=6, seed=seed)
    return Chain(chain.draws.reshape(-1, width, groups), blamed(chain, groups, logps))
