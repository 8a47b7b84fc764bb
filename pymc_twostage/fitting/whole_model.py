"""The density of the whole model, as the user wrote it, over one unconstrained vector."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.compat import without_c_compiler
from pymc_twostage.fitting.funnels import Coordinates, NonCentred, PartlyCentred, Softened
from pymc_twostage.graphs.binding import Evaluator, evaluator
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.walk import Array, Var, checks_as_switches, substitute
from pymc_twostage.results.assemble import computed, computed_together
from pymc_twostage.rewrite.blueprint import Blueprint, deep_graphs
from pymc_twostage.rewrite.joint import Joint, Variable
from pymc_twostage.rewrite.read import read
from pymc_twostage.stage2.conditional import without_gradient
from pymc_twostage.stage2.packing import Entry, Packing
from pymc_twostage.thresholds import WORK_WORTH_COMPILING

NORMALS = {"normal": "plain", "lognormal": "log", "multivariate_normal": "plain"}  # and scales


class _Graphs(NamedTuple):
    """Graphs of the ``inputs``, which are the variables' parts of a position."""

    inputs: list[Var]
    values: list[Var]  # of the variables, on their own scale
    reference: Var  # the log density from the model's own terms
    logp: Var  # the same, with closed forms for the priors of variables in other coordinates


@dataclass(frozen=True, eq=False)
class WholeModel:
    """The user's own variables, without the ``predicted`` ones, which no data depend on.

    A position ``x`` holds their raw values end to end, except that a variable with ``coordinates``
    has those in its place.
    """

    blueprint: Blueprint
    joint: Joint
    predicted: Joint
    coordinates: Mapping[Variable, Coordinates] = field(default_factory=dict)

    @classmethod
    def of(cls, blueprint: Blueprint) -> "WholeModel":
        with deep_graphs(), without_c_compiler():
            written = read(blueprint.model)

        def part(predicted: bool) -> Joint:
            def own(table: Mapping) -> dict:
                simulated = blueprint.predicted.variables
                return {k: v for k, v in table.items() if (k in simulated) == predicted}

            return replace(written, variables=own(written.variables), terms=own(written.terms))

        return cls(blueprint, part(False), part(True))

    @property
    def variables(self) -> list[Variable]:
        return list(self.joint.variables.values())

    @cached_property
    def packing(self) -> Packing:
        shape = self.joint.env.shape
        return Packing([Entry(v.name, shape(v.raw), v.raw.dtype) for v in self.variables])

    @cached_property
    def continuous(self) -> Array:
        """1 at the continuous entries of a position, and 0 at the discrete ones."""
        return self.packing.pack({var.name: not var.discrete for var in self.variables})

    @property
    def is_smooth(self) -> bool:
        """Whether NUTS alone can sample it."""
        blueprint = self.blueprint
        differentiable = blueprint.blocks.template.differentiable
        return bool(self.continuous.all()) and differentiable and not without_gradient(blueprint)

    @cached_property
    def centred(self) -> tuple[Variable, ...]:
        """The variables with a Normal prior whose scale is itself unknown, as in a funnel."""
        found = []
        for var in self.variables:
            term = self.joint.terms[var.name]
            if NORMALS.get(str(term.family)) == var.scale and term.value is var.value:
                if not self.joint.env.is_data(term.params[1]):
                    found.append(var)
        return tuple(found)

    def adapted(self, x: Array) -> tuple["WholeModel", Array]:
        """The same posterior in coordinates without a funnel, and the draws ``x`` in those."""
        known = dict(zip((var.value for var in self.variables), self._graphs.values, strict=True))
        draws, new = self._by_input(x), x.copy()
        coordinates: dict[Variable, Coordinates] = {}
        for var, place in zip(self.variables, self.packing.places.values(), strict=True):
            if kind := self._kind_for(var):
                graphs = substitute([var.forward, *self._parameters(var)], known)
                own, z = kind.fitted(*computed_together(self.joint.env, graphs, draws, len(x)))
                coordinates |= {} if own is None else {var: own}
                new[:, place] = z.reshape(len(x), -1)
        return replace(self, coordinates=coordinates), new

    def _kind_for(self, var: Variable) -> type[Coordinates] | None:
        if var not in self.centred:
            return Softened if var.scale == "log" else None
        is_vector = self.joint.terms[var.name].family == "multivariate_normal"
        return NonCentred if is_vector else PartlyCentred

    def _parameters(self, var: Variable) -> list[Var]:
        """Those of its prior, if its coordinates depend on them."""
        return list(self.joint.terms[var.name].params) if var in self.centred else []

    def position(self, point: Mapping[Var, Array]) -> Array:
        """The position, as written, of a point in the blueprint's variables."""
        split = self.blueprint.joint
        values = split.env.at([split.outputs[var.name] for var in self.variables], point)
        own = {var.value: value for var, value in zip(self.variables, values, strict=True)}
        with np.errstate(all="ignore"):
            raws = self.joint.env.at([var.forward for var in self.variables], own)
        return self.packing.pack(dict(zip(self.joint.variables, raws, strict=True)))

    @cached_property
    def _graphs(self) -> _Graphs:
        joint = self.joint
        inputs = [pt.tensor(dtype="float64", shape=entry.shape) for entry in self.packing.places]
        parts = {name: list(term.parts) for name, term in joint.terms.items()}
        known, closed_forms = dict[Var, Var](), dict[str, list[Var]]()
        with deep_graphs():
            for var, own in zip(self.variables, inputs, strict=True):
                joint.env.declare(own, np.zeros(own.type.shape))
                parts[var.name].append(var.jacobian)
                if var in self.coordinates:
                    params = substitute(self._parameters(var), known)
                    own, log_jacobian, logp = self.coordinates[var].placed(own, *params)
                    parts[var.name].append(log_jacobian)
                    closed_forms |= {} if logp is None else {var.name: [logp]}
                known[var.raw] = own.astype(var.raw.dtype)
                [known[var.value]] = substitute([var.backward], known)
            totals = [
                pt.add(0.0, *(p.sum().astype("float64") for some in form.values() for p in some))
                for form in (parts, parts | closed_forms)
            ]
            totals = substitute(totals, known, checks_as_switches)
            *values, reference, logp = joint.env.folded(
                [*(known[v.value] for v in self.variables), *totals]
            )
        return _Graphs(inputs, values, reference, logp)

    @cached_property
    def _interpreted(self) -> Interpreter:
        return Interpreter(self._graphs.inputs, [self._graphs.reference])

    @np.errstate(all="ignore")
    def logp(self, x: Array) -> float:
        """The log density of a position, by the model's own graphs."""
        parts = [x[place].reshape(entry.shape) for entry, place in self.packing.places.items()]
        return float(self._interpreted(*parts)[0])

    def logp_at_each(self, values: Mapping[str, Array]) -> Array:
        """The log density at draws of the variables, on their own scale."""
        parts = [part.sum() for term in self.joint.terms.values() for part in term.parts]
        draws = {var.value: values[var.name] for var in self.variables}
        return computed(
            self.joint.env, pt.add(0.0, *parts), draws, len(values[self.variables[0].name])
        )

    def density(self, positions: Array) -> Evaluator | None:
        """The density for NUTS, or None if it differs from ``logp`` at any of these positions.

        Agreement shows that the closed forms are right, and that the tape or the compiler has no
        wrong rule for the ops on the branches that these positions take.
        """
        inputs, logp = self._graphs.inputs, self._graphs.logp
        parameters = {var: var.type.shape for var in inputs}
        with deep_graphs():
            density = evaluator(
                logp, parameters=parameters, changing={}, fixed={}, most_work=WORK_WORTH_COMPILING
            )
        single = any(var.raw.dtype == "float32" for var in self.variables)
        for x in positions:
            found, expected = density(x)[0][0], self.logp(x)
            close = np.isclose(found, expected, rtol=1e-3 if single else 1e-6, atol=1e-4)
            if np.isfinite(expected) and not close:
                return None
        return density

    def values(self, x: Array) -> dict[str, Array]:
        """Each variable on its own scale, ``[draw, ...]``, from positions ``[draw, x]``."""
        found = computed_together(self.joint.env, self._graphs.values, self._by_input(x), len(x))
        return dict(zip(self.joint.variables, found, strict=True))

    def _by_input(self, x: Array) -> dict[Var, Array]:
        places = zip(self._graphs.inputs, self.packing.places.items(), strict=True)
        return {var: x[:, place].reshape(len(x), *entry.shape) for var, (entry, place) in places}
