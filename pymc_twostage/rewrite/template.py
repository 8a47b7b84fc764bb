"""The stage 1 model of any block of groups, as graphs that hold no data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable

from pymc_twostage.graphs.digest import graph_digest
from pymc_twostage.graphs.stable import has_gradient, is_real
from pymc_twostage.graphs.walk import Array, Var, dependents, substitute
from pymc_twostage.rewrite.joint import Joint, Term, Variable
from pymc_twostage.rewrite.proof.slicing import Slicer
from pymc_twostage.rewrite.proof.slots import Slot
from pymc_twostage.rewrite.refusals import refusing
from pymc_twostage.rewrite.roles import Roles
from pymc_twostage.rewrite.sharing import SharedParameter

BlockData = dict[Var, Array]  # a value for each slot


@dataclass(frozen=True, eq=False)
class BlockVariable:
    """A block's part of a per-group variable, with the group axis first.

    ``value``, ``raw``, ``backward``, ``forward`` and ``start`` are ``[slice, ...]``, and
    ``owners[slice]`` is the place of each slice's group in the block. ``jacobian`` and
    ``working_prior`` are ``[group]``.
    """

    name: str
    split: bool
    scale: str
    transform: Transform
    regular: bool  # one slice per group; otherwise the groups have different numbers
    value: Var
    raw: Var
    backward: Var
    forward: Var
    jacobian: Var  # per group
    working_prior: Var  # per group; None where it is flat, and for local variables
    discrete_prior: "BlockTerm | None"  # the same as a distribution, for PyMC to choose a step by
    owners: Var
    start: Var
    nested: bool  # whether its prior depends on other variables of the group

    @property
    def discrete(self) -> bool:
        """Whether the variable takes integers."""
        return not self.value.dtype.startswith("float")


@dataclass(frozen=True, eq=False)
class BlockTerm:
    """A block's part of a stage 1 term. Rows run along ``dim`` of ``value`` and ``params``.

    ``logp`` is ``[group]``, and ``owners[row]`` is the place of each row's group in the block.
    """

    name: str
    kind: str
    logp: Var  # per group
    owners: Var
    width: int  # the number of values for each entry of ``owners``
    op: RandomVariable = None  # the distribution, if the term is a plain one
    family: str | None = None
    value: Var = None
    params: tuple[Var, ...] = ()
    dim: int = 0


@dataclass(frozen=True, eq=False)
class Template:
    """A block's variables and terms, as graphs of ``shared`` values and of data ``slots``.

    One template serves blocks of any size: ``SlicedModel.data`` gives the slots' values for each.
    """

    variables: list[BlockVariable]
    terms: list[BlockTerm]
    shared: list[Var]
    size: Var  # the number of groups
    slots: list[Var]
    density_slots: list[Var]  # those that decide the stage 1 posterior under a flat prior

    @cached_property
    def logp(self) -> Var:
        """The likelihood and local priors of each group, on the variables' own scale."""
        return pt.add(pt.zeros(self.size, "float64"), *(term.logp for term in self.terms))

    @property
    def counted(self) -> list[BlockTerm]:
        """The terms whose values count as a group's rows."""
        observed = [term for term in self.terms if term.kind == "observed"]
        return observed or [term for term in self.terms if term.kind == "potential"]

    @cached_property
    def rows(self) -> Var:
        """A graph of the number of observed values in each group of the block."""
        zero = pt.zeros(self.size, "int64")
        return sum((zero[term.owners].inc(term.width) for term in self.counted), zero)

    @cached_property
    def differentiable(self) -> bool:
        """Whether each op of the user's own has a gradient. PyTensor's are taken on trust."""
        moving = dependents([self.logp], [*(var.value for var in self.variables), *self.shared])
        for node in toposort([self.logp]):
            op = getattr(node.op, "core_op", node.op)
            own = not type(op).__module__.startswith(("pytensor.", "pymc."))
            if own or isinstance(op, FromFunctionOp):
                reached = [n for n, var in enumerate(node.inputs) if var in moving and is_real(var)]
                if not all(has_gradient(node, n) for n in reached):
                    return False
        return True

    @property
    def needs_compound_step(self) -> bool:
        """Whether NUTS alone cannot sample a group."""
        return any(var.discrete for var in self.variables) or not self.differentiable

    @cached_property
    def digest(self) -> str:
        """A hash of the density's graph, which a stored pool must match to be reused."""
        inputs = [
            v for variable in self.variables for v in (variable.value, variable.raw)
        ] + self.shared
        outputs = [self.logp, *(variable.backward for variable in self.variables)]
        return graph_digest([*inputs, *self.density_slots], outputs)

    def on_raw(self, graphs: Sequence[Var]) -> list[Var]:
        """The graphs as functions of the unconstrained values."""
        values: dict[Var, Var] = {}
        for variable in self.variables:
            if variable.raw is not variable.value:
                [values[variable.value]] = substitute([variable.backward], values)
        return substitute(graphs, values)


def build_template(
    joint: Joint,
    roles: Roles,
    shared: Sequence[SharedParameter],
    working_priors: Mapping[str, Term],
    slicer: Slicer,
) -> tuple[Template, dict[Var, Slot]]:
    """The template, and how to fill each of its slots.

    The ``slicer`` decides whether it is for a block of groups or for exactly one.
    """
    pooled = [var for var in joint.variables.values() if var in (*roles.split, *roles.local)]
    terms = [_block_term(joint.terms[name], slicer) for name in roles.stage1]
    variables = [
        _block_variable(joint, var, var in roles.split, working_priors, slicer) for var in pooled
    ]
    size = slicer.length(slicer.tracer.root)
    recipes = {var: slot for slot, var in slicer.slots.items()}
    reached = ancestors(
        [*(t.logp for t in terms), *(variable.backward for variable in variables), size]
    )
    template = Template(
        variables=variables,
        terms=terms,
        shared=[slicer.leaf(parameter.placeholder) for parameter in shared],
        size=size,
        slots=list(recipes),
        density_slots=[var for var in reached if var in recipes],
    )
    return template, recipes


def _block_variable(
    joint: Joint, var: Variable, split: bool, working_priors: Mapping[str, Term], slicer: Slicer
) -> BlockVariable:
    """A per-group variable with its groups on the first axis, cut to a block."""
    at = slicer.tracer.seeds[var.value]
    prior = working_priors.get(var.name)

    def groups_first(graph: Var) -> Var:
        return pt.moveaxis(slicer.part(graph, at), at.dim, 0)

    start = np.moveaxis(joint.env.point[var.raw], at.dim, 0).astype(float)
    raw = slicer.leaf(var.raw)
    with refusing(var.name):
        return BlockVariable(
            name=var.name,
            split=split,
            scale=var.scale,
            transform=var.transform,
            regular=at.axis.is_groups,
            value=slicer.leaf(var.value),
            raw=raw,
            backward=groups_first(var.backward),
            forward=groups_first(var.forward),
            jacobian=slicer.per_group([var.jacobian]),
            working_prior=prior and slicer.per_group(prior.parts),
            discrete_prior=_block_term(prior, slicer) if prior and var.discrete else None,
            owners=slicer.owners(at.axis),
            start=slicer.slot(Slot("rows", at.axis, pt.constant(start)), "float64", raw.type.shape),
            nested=not split and bool(joint.env.reads(*joint.terms[var.name].roots) - {var.value}),
        )


def _block_term(term: Term, slicer: Slicer) -> BlockTerm:
    """A term cut to a block. A plain distribution also keeps its parts, for the kernels."""
    tracer, env = slicer.tracer, slicer.env
    with refusing(term.name):
        logp = slicer.per_group(term.parts)
        part = next(part for part in term.parts if tracer.layout(part))
        at = tracer.layout(part)
        assert at is not None
        owners = slicer.owners(at.axis)
        width = int(np.prod(np.delete(env.shape(part), at.dim)))
        bare = BlockTerm(term.name, term.kind, logp=logp, owners=owners, width=width)
        op = term.rv.owner.op if term.params and term.extra is None else None
        if op is None or op.batch_ndim(term.rv.owner) != part.ndim:
            return bare
        value, *params = (
            slicer.part(var, None if var.broadcastable[at.dim] else at)
            for var in (term.value, *term.params)
        )
    return replace(bare, op=op, family=term.family, value=value, params=tuple(params), dim=at.dim)
