"""A log density with its data, ready for a sampler: on a tape, or compiled if that pays."""

from collections.abc import Mapping
from math import inf, prod
from typing import Protocol

import numpy as np

from pymc_twostage.graphs.native import Bound, Native
from pymc_twostage.graphs.tape import Tape, Unsupported
from pymc_twostage.graphs.walk import Array, Var

# Both give the log densities and gradient at a vector, and have a C function for samplers.
Evaluator = Tape | Bound


class SelfContained(Protocol):
    """A density with a C function of ``native.SIGNATURE``. A deep copy serves another thread."""

    @property
    def address(self) -> int:
        """The address of the C function."""

    @property
    def table(self) -> Array:
        """The array that the C function must be called with."""

    @property
    def length(self) -> int:
        """The number of values in the density's vector."""

    def __call__(self, x: Array) -> tuple[Array, Array]: ...


NativeDensity = SelfContained | Bound


def evaluator(
    logp: Var,
    *,
    parameters: Mapping[Var, tuple[int, ...]],
    changing: Mapping[Var, Array],
    fixed: Mapping[Var, Array],
    most_work: float = inf,
) -> Evaluator:
    """``logp``, or a vector of its terms. The result's first ``arrays`` are the ``changing`` ones.

    It is compiled only if no tape can hold it, or if one call takes over ``most_work``.
    """
    try:
        tape = Tape([logp], parameters=parameters, changing=changing, fixed=fixed)
        if tape.work <= most_work:
            return tape
    except Unsupported:
        pass
    native = Native(list(parameters), [*changing, *fixed], logp.ravel())
    copies = [np.array(value) for value in changing.values()]
    return native.bind(list(parameters.values()), [*copies, *fixed.values()], prod(logp.type.shape))


def address_of(function: NativeDensity) -> int:
    """The address of a C function with ``native.SIGNATURE``, which takes ``function.table``."""
    return function.native.address if isinstance(function, Bound) else function.address
