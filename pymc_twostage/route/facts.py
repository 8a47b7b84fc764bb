"""What the route knows of a model: counts and proofs, and never a timing."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import pytensor.scalar as ps
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_twostage.graphs.digest import runs_own_code
from pymc_twostage.graphs.linearity import is_matmul
from pymc_twostage.graphs.stable import is_real
from pymc_twostage.graphs.walk import made_by
from pymc_twostage.methods.linear import method as linear
from pymc_twostage.methods.sweeps.row_model import RowModel, is_crossed, row_model
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.poolable import why_no_pools

# Counting takes a pass over the rows. So many are large at the work of even a Normal's.
UNCOUNTED_ROWS, LEAST_ROW_WORK = 300_000, 10
# What an element costs with its gradient, in additions.
SPECIAL = {
    (ps.Exp, ps.Log, ps.Log1p, ps.Sigmoid, ps.Softplus, ps.Pow): 4,
    (ps.GammaLn, ps.Erf, ps.Erfc, ps.Erfcx): 20,
}


@dataclass(frozen=True)
class Facts:
    """Of a model that splits. Each is found when it is first asked for, as some read every row.

    ``asks_for_pools`` says that an argument such as ``store=`` has no meaning without them.
    """

    blueprint: Blueprint
    asks_for_pools: bool = False
    may_read_rows: bool = True  # whether an exact method may have all of them at once
    kernels: bool = True

    @property
    def can_pool(self) -> bool:
        return why_no_pools(self.blueprint) is None

    @property
    def can_sweep(self) -> bool:
        return isinstance(row_model(self.blueprint, self.kernels), RowModel)

    @property
    def has_concave_kernel(self) -> bool:
        """Whether sweeps have compiled its rows' family, and that gives each level one mode."""
        model = row_model(self.blueprint, self.kernels)
        kernels = model.density.likelihood.kernels if isinstance(model, RowModel) else ()
        return bool(kernels) and "student" not in kernels

    @property
    def values(self) -> int:
        """The scalars of all free variables."""
        return self.blueprint.size(list(self.blueprint.joint.variables.values()))

    @property
    def groups(self) -> int:
        return len(self.blueprint.labels)

    @property
    def rows_per_value(self) -> float:
        """The mean number of rows for each value that belongs to a group."""
        return self.blueprint.rows.sum() / self.blueprint.size(self.blueprint.pooled)

    @property
    def shared(self) -> int:
        """The scalars that all groups share in the likelihood."""
        return self.blueprint.shared_size

    @property
    def is_crossed(self) -> bool:
        return is_crossed(self.blueprint)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether NUTS alone can sample it, and no op runs the user's Python."""
        template = self.blueprint.blocks.template
        is_discrete = any(var.discrete for var in self.blueprint.joint.variables.values())
        return not (is_discrete or template.needs_compound_step or runs_own_code([template.logp]))

    @cached_property
    def work(self) -> int:
        """Roughly the additions that one gradient of the whole model is worth."""
        joint, total, rows = self.blueprint.joint, 0, int(self.blueprint.rows.sum())
        if rows > UNCOUNTED_ROWS:
            return LEAST_ROW_WORK * rows
        parts = [part for term in joint.terms.values() for part in term.parts]
        for node in reversed(list(toposort(parts))):  # one pass then finds the shapes of all
            out = node.outputs[0]
            if not is_real(out) or joint.env.is_data(out):
                continue
            if isinstance(node.op, Elemwise):
                weight = next((n for kind, n in SPECIAL.items() if made_by(out, kind)), 1)
                total += weight * prod(joint.env.shape(out))
            elif is_matmul(out):
                total += prod(joint.env.shape(out)) * joint.env.shape(node.inputs[0])[-1] // 4
        return total

    @cached_property
    def integral(self) -> linear.Cost | None:
        """What the model costs with its Normal effects integrated out, if it is linear."""
        return linear.cost(self.blueprint) if self.kernels else None
