"""Read the offset and the design matrix of expressions that are linear in some of their inputs."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.graphs.linearity import tangents
from pymc_twostage.graphs.staged import Staged
from pymc_twostage.graphs.walk import Array, Function, Var
from pymc_twostage.rewrite.joint import Environment, Term

NORMAL_FAMILIES = ("normal", "lognormal", "multivariate_normal")


class LinearForm:
    """Some ``outputs``, flattened and laid end to end, as ``offset + A x``.

    ``x`` holds the ``leaves``, which are variables or expressions of them. ``A`` is read from the
    graph's linear part, in which the offset does not occur: as ``f(1) - f(0)``, a small column
    beside a large offset would round to zero. It exists only if ``is_linear``, that is, if the
    graph proves each output affine in the leaves, with data alone as coefficients.
    """

    def __init__(self, env: Environment, outputs: Sequence[Var], leaves: Collection[Var]) -> None:
        self.env, self.outputs = env, outputs
        self.zeros = {leaf: np.zeros(env.shape(leaf)) for leaf in leaves}
        self._directions = {v: pt.tensor(dtype="float64", shape=v.type.shape) for v in leaves}
        linear = tangents(outputs, self._directions)
        self._tangents = [linear[output] for output in outputs if output in linear]
        self.is_linear = len(self._tangents) == len(outputs) and not env.reads(*self._tangents)

    def offset(self) -> Array:
        """The outputs where all leaves are zero."""
        return end_to_end(self.env.at(self.outputs, self.zeros))

    def change(self, steps: Mapping[Var, Array]) -> Array:
        """``A x``, where ``x`` has these values for some leaves, and zeros for the others."""
        return end_to_end(self._change(*(steps.get(v, zeros) for v, zeros in self.zeros.items())))

    def columns(self, leaf: Var, dim: int | None = None) -> Iterator[Array]:
        """The column of ``A`` for each element of a leaf.

        With ``dim``, the leaf has groups along that axis, and each column is the sum over the
        groups of those for one element. If no row sees two groups, nothing is lost by that.
        """
        step = np.zeros_like(self.zeros[leaf])
        view = step if dim is None else np.moveaxis(step, dim, -1)
        for element in np.ndindex(view.shape if dim is None else view.shape[:-1]):
            view[element] = 1
            yield self.change({leaf: step})
            view[element] = 0

    @cached_property
    def _change(self) -> Function:
        assert self.is_linear
        known = self.env.data | self.env.point
        program = Staged(list(known), list(self._directions.values()), self._tangents)
        return program.given(*known.values())


def residual_of(term: Term) -> Var:
    """The value of a term of the ``NORMAL_FAMILIES`` less its mean; for a LogNormal, its log.

    The term's parameters are that mean and its ``spread``, which is an sd or a covariance.
    """
    return (pt.log(term.value) if term.family == "lognormal" else term.value) - term.params[0]


def end_to_end(arrays: Sequence[Array]) -> Array:
    """The elements of all the arrays in a new vector, which the caller may change."""
    return np.concatenate(arrays, axis=None, dtype=float)
