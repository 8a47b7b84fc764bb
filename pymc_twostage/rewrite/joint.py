"""A model as plain graphs: its variables, the terms of its log density, and their data."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.linearity import is_matmul
from pymc_twostage.graphs.walk import Array, Var, made_by, simplify, substitute


@dataclass(frozen=True, eq=False)
class Variable:
    """A free variable. ``value`` and ``raw`` stand for it on its own scale and unconstrained.

    Both are placeholders in the shape of the whole variable, and ``backward``, ``forward`` and
    ``jacobian`` are graphs over them.
    """

    name: str
    dims: tuple[str | None, ...]
    value: Var
    raw: Var
    transform: Transform = None  # None for a variable that is unconstrained as it is
    backward: Var = None  # value, from raw
    forward: Var = None  # raw, from value
    jacobian: Var = None  # from raw
    origin: str | None = None  # the variable that this is the centred version of
    members: tuple[str, ...] = ()  # the variables, written in a loop, that this one stacks

    @classmethod
    def plain(cls, name: str, dims: tuple[str | None, ...], value: Var) -> "Variable":
        return cls(
            name, dims, value, raw=value, backward=value, forward=value, jacobian=pt.constant(0.0)
        )

    @property
    def discrete(self) -> bool:
        return not self.value.dtype.startswith("float")

    @property
    def scale(self) -> str:
        """``"plain"``, or the name of the transform."""
        return self.transform.name if self.transform else "plain"

    @property
    def raw_name(self) -> str:
        return f"{self.name}_{self.scale}__" if self.transform else self.name


@dataclass(frozen=True, eq=False)
class Term:
    """One factor of the density: that of ``rv`` at ``value``, plus ``extra``.

    ``draw`` simulates the variable from its prior, where the term is one.
    """

    name: str
    kind: str  # "prior", "observed" or "potential"
    rv: Var = None
    value: Var = None
    extra: Var = None
    draw: Var = None
    members: tuple[str, ...] = ()  # the terms, written in a loop, that this one joins

    @cached_property
    def parts(self) -> list[Var]:
        """Arrays whose elements add up to the log density."""
        totals = [] if self.extra is None else [self.extra]
        if self.rv is not None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                totals.append(pm.logp(self.rv, self.value))
        return [part for total in substitute(totals, {}, simplify) for part in _summands(total)]

    @property
    def roots(self) -> list[Var]:
        """The expressions that the user handed to the distribution or the Potential."""
        arguments = [] if self.rv is None else [*self.rv.owner.inputs, self.value]
        return arguments if self.extra is None else [*arguments, self.extra]

    @property
    def family(self) -> str | None:
        """PyTensor's name of the distribution, if that alone makes the term."""
        if self.rv is None or self.extra is not None:
            return None
        op = self.rv.owner.op
        builtin = type(op).__module__.startswith(("pytensor.", "pymc.")) and op.name
        return op.name if builtin and "Custom" not in type(op).__name__ else None

    @property
    def is_plain(self) -> bool:
        """Whether it is a built-in distribution that takes whole arrays of parameters."""
        return self.family is not None and isinstance(self.rv.owner.op, RandomVariable)

    @property
    def params(self) -> list[Var]:
        op = None if self.rv is None else self.rv.owner.op
        return list(op.dist_params(self.rv.owner)) if isinstance(op, RandomVariable) else []


def _summands(total: Var) -> list[Var]:
    """Undo the sums that users and distributions take, which would hide the rows."""
    if made_by(total, Sum) and total.ndim == 0:
        return _summands(total.owner.inputs[0])
    if not all(total.broadcastable):
        return [total]
    if is_matmul(total):  # of two vectors
        left, right = total.owner.inputs
        return [left * right.mT]
    if not made_by(total, ps.Add | ps.Sub | ps.Neg | ps.Mul | ps.TrueDiv | DimShuffle):
        return [total]
    inputs = total.owner.inputs
    split = [_summands(var) for var in inputs]
    has_rows = [not all(all(part.broadcastable) for part in parts) for parts in split]
    if not any(has_rows) and (total.ndim or made_by(total, DimShuffle)):
        return [total]
    if made_by(total, ps.Add | DimShuffle):
        return [part for parts in split for part in parts]
    if made_by(total, ps.Sub):
        return split[0] + [-part for part in split[1]]
    for n, parts in enumerate(split[:1] if made_by(total, ps.TrueDiv) else split):
        if has_rows[n]:
            return [total.owner.op(*inputs[:n], part, *inputs[n + 1 :]) for part in parts]
    return [total]


@dataclass(eq=False)
class Environment:
    """The data and one point, from which any expression's shape or value follows.

    ``data`` and ``point`` map placeholders to arrays. Shapes are read at the point and kept, so
    they must not depend on the parameters' values.
    """

    data: dict[Var, Array]
    point: dict[Var, Array] = field(default_factory=dict)
    definitions: dict[Var, Var] = field(default_factory=dict)  # new variables, from earlier ones
    _reads: dict[Var, frozenset[Var]] = field(default_factory=dict)
    _shapes: dict[Var, tuple[int, ...]] = field(default_factory=dict)
    _values: dict[Var, Array] = field(default_factory=dict)

    def reads(self, *variables: Var) -> frozenset[Var]:
        """The parameters whose values reach the variables."""
        for var in variables:
            if var not in self._reads:
                if var.owner is None:
                    self._reads[var] = frozenset([var] if var in self.point else [])
                else:
                    inputs = [] if made_by(var, Shape | Shape_i) else var.owner.inputs
                    self._reads[var] = self.reads(*inputs)
        return frozenset().union(*(self._reads[var] for var in variables))

    def is_data(self, var: Var) -> bool:
        return not self.reads(var)

    def at(self, outputs: Sequence[Var], point: Mapping[Var, Array] | None = None) -> list[Array]:
        """Values at the example point, or with some of it overridden."""
        known = {**self.data, **self.point, **(point or {})}
        inputs = [var for var in ancestors(outputs, blockers=known) if var in known]
        return Interpreter(inputs, outputs)(*(known[var] for var in inputs), shapes=self._shapes)

    def value(self, var: Var) -> Array:
        if isinstance(var, Constant):
            return var.data
        if var not in self._values:
            [self._values[var]] = self.at([var])
        return self._values[var]

    def shape(self, var: Var) -> tuple[int, ...]:
        static = getattr(var.type, "shape", ())
        if None not in static:
            return static
        if var not in self._shapes:
            self._shapes[var] = np.shape(self.at([var])[0])
        return self._shapes[var]

    def declare(self, var: Var, example: Array) -> Var:
        self.point[var] = np.asarray(example)
        return var

    def define(self, var: Var, graph: Var) -> Var:
        """Declare a variable that stands for ``graph``, so that the user's draws give its own."""
        self.definitions[var] = graph
        return self.declare(var, self.at([graph])[0])

    def folded(self, outputs: Sequence[Var], fold: Callable[[Var], Var] | None = None) -> list[Var]:
        """``outputs`` with each largest data-only expression made a constant, or by ``fold``."""
        found: dict[Var, Var] = {}
        seen, stack = set(), list(outputs)
        while stack:
            var = stack.pop()
            if var in seen:
                continue
            seen.add(var)
            if self.is_data(var):
                found[var] = (fold or self.constant)(var)
            elif var.owner:
                stack.extend(var.owner.inputs)
        return substitute(outputs, found)

    def constant(self, var: Var) -> Var:
        if isinstance(var, Constant):
            return var
        value = self.value(var)
        if isinstance(value, np.random.Generator):
            return var
        if isinstance(var.type, pt.TensorType):
            return pt.constant(np.asarray(value, var.dtype))
        return var.type.make_constant(value)


@dataclass(frozen=True, eq=False)
class Joint:
    """A model's whole density, as variables and terms by name, with the parents first.

    ``outputs`` gives every free variable and Deterministic of the user's model, as a graph of these
    variables. ``env`` has their data.
    """

    variables: dict[str, Variable]
    terms: dict[str, Term]
    outputs: dict[str, Var]
    env: Environment
    log_volume: dict[str, Var] = field(default_factory=dict)  # of each change of variables

    def read_by(self, *expressions: Var) -> list[Variable]:
        found = self.env.reads(*expressions)
        return [var for var in self.variables.values() if var.value in found]

    def parents(self, name: str) -> list[Variable]:
        return [var for var in self.read_by(*self.terms[name].roots) if var.name != name]

    def mapped(
        self, change: Callable[[list[Var]], list[Var]], terms: Iterable[str] | None = None
    ) -> "Joint":
        """With ``change`` applied to the named terms; by default to all graphs.

        ``change`` gets all those graphs in one list, so that they go on sharing their parts, and
        returns the new ones in the same order. The result is a new joint with the same ``env``.
        """
        holders: list[tuple[Any, tuple[str, ...]]] = [
            (self.terms[name], ("rv", "value", "extra", "draw"))
            for name in (self.terms if terms is None else terms)
        ]
        tables = [self.outputs, self.log_volume] if terms is None else []
        if terms is None:
            holders += [(v, ("backward", "forward", "jacobian")) for v in self.variables.values()]
        old = [getattr(holder, key) for holder, keys in holders for key in keys]
        old = [var for var in old if var is not None] + [v for t in tables for v in t.values()]
        new = dict(zip(old, change(old), strict=True))
        terms_, variables = dict(self.terms), dict(self.variables)
        for holder, keys in holders:
            updates = {key: new.get(getattr(holder, key)) for key in keys}
            if any(var is not getattr(holder, key) for key, var in updates.items()):
                table: dict[str, Any] = terms_ if isinstance(holder, Term) else variables
                table[holder.name] = replace(holder, **updates)
        outputs, log_volume = (
            {name: new[var] if tables else var for name, var in table.items()}
            for table in (self.outputs, self.log_volume)
        )
        return Joint(variables, terms_, outputs, self.env, log_volume)

    def naturals(self, variables: Iterable[Variable]) -> dict[Var, Var]:
        """Each variable's value from the raw values alone, even where bounds are variables."""
        found: dict[Var, Var] = {}
        for var in variables:
            if var.transform:
                [found[var.value]] = substitute([var.backward], found)
        return found

    def point_from(self, raws: Mapping[Var, Array]) -> dict[Var, Array]:
        """Raw and natural values of all variables."""
        point = dict(raws)
        for var in self.variables.values():
            if var.backward is not var.value:
                [point[var.value]] = self.env.at([var.backward], point)
        return point

    def jittered(self, rng: np.random.Generator, scale: float) -> dict[Var, Array]:
        """A random point around the example point."""
        raws = {var.raw: self.env.point[var.raw] for var in self.variables.values()}
        for var in self.variables.values():
            if not var.discrete:
                raws[var.raw] = raws[var.raw] + rng.uniform(-scale, scale, raws[var.raw].shape)
        return self.point_from(raws)

    def simulator(self, name: str) -> Callable[[Mapping[Var, Array], np.random.Generator], Array]:
        """A function that draws a variable from its prior, given values of its parents."""
        known = self.env.data | self.env.point
        sources = [var for var, value in known.items() if isinstance(value, np.random.Generator)]
        interpreter = Interpreter(list(known), [self.terms[name].draw])

        def simulate(values: Mapping[Var, Array], rng: np.random.Generator) -> Array:
            given: dict[Var, Any] = {**known, **values, **dict.fromkeys(sources, rng)}
            return interpreter(*(given[var] for var in known))[0]

        return simulate
