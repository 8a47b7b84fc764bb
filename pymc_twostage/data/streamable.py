"""Whether a model means the same when ``data=`` gives it one group's rows at a time."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_twostage.aliases import Loader
from pymc_twostage.compat import without_c_compiler
from pymc_twostage.data.parquet import ParquetGroups
from pymc_twostage.data.row_proof import Across, RowAxis, RowProof
from pymc_twostage.data.streaming import row_data
from pymc_twostage.errors import SplitError, listing
from pymc_twostage.graphs.walk import Var, simplify, substitute
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Environment, Term
from pymc_twostage.rewrite.read import like, lowered
from pymc_twostage.rewrite.reading import deep_graphs

BEFOREHAND = (
    "Compute that column beforehand over all rows, and stream it as a pm.Data of its own; write "
    "a summary into the model as a number."
)


def ensure_streamable(blueprint: Blueprint, loader: Loader) -> None:
    """Raise ``SplitError`` unless the rows of ``loader`` can take the placeholders' place."""
    StreamedModel(blueprint, _supplied(blueprint, loader)).ensure_rowwise()


class StreamedModel:
    """The user's own graphs, with the names of the Data whose rows are placeholders.

    These ``columns`` are the Data that the groups' densities read row by row, those that the
    source ``supplied``, and any others along the same dim. The graphs are not the blueprint's,
    in which the rewrite has already made numbers of the dims' lengths.
    """

    def __init__(self, blueprint: Blueprint, supplied: Iterable[str] = ()) -> None:
        self.blueprint, self.model = blueprint, blueprint.model
        self.axes = row_data(blueprint.blocks)
        read = [var.name for columns in self.axes.values() for var in columns]
        known = [*read, *supplied]
        first_dims = {name: dims[0] for name, dims in blueprint.dims.items() if dims}
        dims = {first_dims.get(name) for name in known} - {None}
        data = [var.name for var in self.model.data_vars]
        along_dims = [name for name in data if first_dims.get(name) in dims]
        self.columns = list(dict.fromkeys([*known, *along_dims]))
        self.lengths = {self.model.dim_lengths[dim]: dim for dim in dims}

    def ensure_rowwise(self) -> None:
        """Prove that only the rows' own densities read the columns, each its own row."""
        model = self.model
        with deep_graphs(), without_c_compiler():
            terms = model.basic_RVs + model.potentials
            logps = model.logp(terms, sum=False)
            values = [model.rvs_to_values[rv] for rv in model.observed_RVs]
            starts = {
                rv: start
                for rv, start in model.rvs_to_initial_values.items()
                if isinstance(start, Variable)
            }
            roots = [*logps, *values, *starts.values()]
            proof, plain = self._proof(roots)
            for var, logp in zip(terms, logps, strict=True):
                if var in model.free_RVs:
                    self._ensure_unread(proof, plain[logp], f"The prior of {var.name!r}")
                else:
                    value = model.rvs_to_values.get(var)
                    self._ensure_term(proof, var.name, plain[logp], plain.get(value))
            for rv, start in starts.items():
                self._ensure_unread(proof, plain[start], f"The initval of {rv.name!r}")
            self._ensure_cut()

    def deterministics(self) -> tuple[list[str], list[str]]:
        """The Deterministics that read the columns: those with a value per row, and the others."""
        with deep_graphs(), without_c_compiler():
            graphs = self.model.replace_rvs_by_values(self.model.deterministics)
            proof, plain = self._proof(graphs)
            kinds = [proof.as_value(plain[graph]) for graph in graphs]
        named = list(zip((var.name for var in self.model.deterministics), kinds, strict=True))
        by_row = [name for name, kind in named if isinstance(kind, RowAxis)]
        return by_row, [name for name, kind in named if isinstance(kind, Across)]

    def _proof(self, graphs: list[Var]) -> tuple[RowProof, dict[Var, Var]]:
        """A proof over plain copies of the graphs, and the copy of each."""
        env, inputs, columns, lengths = Environment({}), {}, [], []
        shapes = self.model.eval_rv_shapes()
        for var in ancestors(graphs):
            is_data = isinstance(var, SharedVariable) and hasattr(var.type, "shape")
            if is_data or var in self.model.value_vars:
                name = self.lengths.get(var, var.name)
                plain = pt.TensorType(var.type.dtype, var.type.shape)(name)
                inputs[var] = like(var, plain)
                if is_data:
                    env.data[plain] = var.get_value(borrow=True)
                else:
                    env.point[plain] = np.zeros(shapes[var.name], var.type.dtype)
                if var in self.lengths:
                    lengths.append(plain)
                elif is_data and name in self.columns:
                    columns.append(plain)
        copies = substitute(lowered(substitute(graphs, inputs)), {}, simplify)
        return RowProof(env, columns, lengths), dict(zip(graphs, copies, strict=True))

    def _ensure_term(self, proof: RowProof, name: str, logp: Var, value: Var | None) -> None:
        """An observed variable or a Potential must be a sum of one term for each row."""
        for part in Term(name, "potential", extra=logp).parts:
            kind = proof.as_value(part)
            if isinstance(kind, Across):
                raise SplitError(
                    f"With data=, each row of {name!r} may depend on its own row only, as a worker "
                    f"sees one group at a time. But it {_clause(proof, kind)}. {BEFOREHAND}"
                )
            if kind and value is not None and not proof.kind(value):
                raise _cannot_supply(name)

    def _ensure_unread(self, proof: RowProof, graph: Var, subject: str) -> None:
        if proof.kind(graph):
            raise SplitError(
                f"{subject} reads {_behind(proof, graph)}, of which with data= the model holds "
                "only a placeholder. Only a likelihood with a per-group variable can read streamed "
                "rows, and no variable can have a value per row. Compute what it needs "
                "beforehand, and write that into the model as a number."
            )

    def _ensure_cut(self) -> None:
        """The rewrite must have handed all that reads the rows to the groups, row by row."""
        blueprint, sliced = self.blueprint, self.blueprint.blocks
        env = blueprint.joint.env
        proof = RowProof(env, [var for var in env.data if var.name in self.columns])
        for name, parts in blueprint.stage2_parts.items():
            for part in parts:
                self._ensure_unread(proof, part, repr(name))
        by_position = {slot.axis for slot in sliced.recipes.values() if slot.kind == "positions"}
        for term in sliced.template.terms:
            rows = sliced.recipes[term.owners].axis
            streams = rows is not None and rows in self.axes and _is_vector(rows.index)
            reads = any(map(proof.kind, blueprint.joint.terms[term.name].parts))
            if (term.kind == "observed" or reads) and (not streams or rows in by_position):
                raise _cannot_supply(term.name)


def _supplied(blueprint: Blueprint, loader: Loader) -> list[str]:
    """The Data that the source replaces, where the model alone leaves that in doubt.

    A Data that no row reads directly may be a table, or a column that is only summarised. If it
    is as long as a column, one group is read to find out.
    """
    data = {var.name: value for var, value in blueprint.joint.env.data.items() if np.ndim(value)}
    data |= {name: value for name, value in blueprint.snapshot.constant.items() if np.ndim(value)}
    if isinstance(loader, ParquetGroups):
        return [name for name in loader.columns if name in data]
    read = {var.name for columns in row_data(blueprint.blocks).values() for var in columns}
    lengths = {len(data[name]) for name in read or data}
    if any(len(value) in lengths for name, value in data.items() if name not in read):
        with suppress(Exception):  # the worker that reads this group will report it
            return [name for name in loader(blueprint.labels[0]) if name in data]
    return []


def _is_vector(index: Var | None) -> bool:
    return index is not None and all(index.broadcastable[1:])


def _behind(proof: RowProof, graph: Var) -> str:
    """The names of the columns that reach ``graph``, or else of whatever else does."""
    named = [var for var in ancestors([graph]) if var.name and not var.owner]
    names = [var.name for var in named if proof.kind(var)] or [var.name for var in named]
    return listing(dict.fromkeys(names)) or "an array that is no pm.Data"


def _clause(proof: RowProof, across: Across) -> str:
    return across.reason.replace("{}", _behind(proof, across.culprit))


def _cannot_supply(name: str) -> SplitError:
    return SplitError(
        f"data= cannot supply the rows of {name!r}. Declare its observed values, predictors and "
        "group index as pm.Data with one entry per row, and give no variable a value per row."
    )
