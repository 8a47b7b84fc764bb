"""A model's density as arrays of entries, to be summed by group."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply
from scipy.sparse import csr_array

from pymc_twostage.graphs.walk import Array, Var, substitute, value_ancestors
from pymc_twostage.rewrite.joint import Environment, Joint, Term
from pymc_twostage.rewrite.proof.slicing import conditions


def has_rows(joint: Joint, term: Term) -> bool:
    """Whether a term is a likelihood.

    Beside observed variables, a Potential is one only if it reads an array of real numbers.
    """
    if term.kind != "potential":
        return term.kind == "observed"
    if not any(other.kind == "observed" for other in joint.terms.values()):
        return True
    leaves = [var for var in value_ancestors(term.parts) if not var.owner]
    arrays = [var for var in leaves if getattr(var, "ndim", 0) and joint.env.is_data(var)]
    return any(var.dtype.startswith("float") for var in arrays)


def entries(env: Environment, parts: Sequence[Var]) -> list[Var]:
    """Parts of a log density with their data as constants, and each entry checked by itself."""
    return env.folded(substitute(parts, {}, partial(_checked_by_entry, env)))


def _checked_by_entry(env: Environment, node: Apply) -> list[Var] | None:
    """PyMC tests all parameters at once, so that one group's bad value would fail all groups."""
    if not isinstance(node.op, CheckParameterValue):
        return None
    logp = node.inputs[0]
    shape = env.shape(logp)
    for test in conditions(node.inputs[1:]):
        lengths = zip(env.shape(test), shape, strict=False)
        is_aligned = test.ndim >= logp.ndim and all(n in (1, m) for n, m in lengths)
        others = tuple(range(logp.ndim if is_aligned else 0, test.ndim))
        logp = pt.switch(test.all(others) if others else test, logp, -np.inf)
    return [logp]


class GroupSums:
    """Sums arrays ``[draw, ...]`` into ``[draw, group]``.

    ``owners`` has, for each array, the group of every entry, or -1 for one that does not count.
    """

    def __init__(self, owners: Sequence[Array], groups: int) -> None:
        self.groups, self.matrices = groups, []
        for owner in map(np.ravel, owners):
            [counted] = np.nonzero(owner >= 0)
            ones = np.ones(len(counted)), (owner[counted], counted)
            self.matrices.append(csr_array(ones, shape=(groups, len(owner))))

    @property
    def counts(self) -> Array:
        """The number of entries in each group."""
        return sum((np.diff(matrix.indptr) for matrix in self.matrices), np.zeros(self.groups, int))

    def __call__(self, arrays: Sequence[Array]) -> Array:
        pairs = zip(self.matrices, arrays, strict=True)
        return sum(matrix @ array.reshape(len(array), -1).T for matrix, array in pairs).T  # type: ignore[union-attr]
