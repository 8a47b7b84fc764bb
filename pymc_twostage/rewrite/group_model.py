"""One group's stage 1 model as an ordinary ``pm.Model``."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_twostage.graphs.evaluate import evaluate
from pymc_twostage.graphs.walk import Array, Var, substitute
from pymc_twostage.rewrite.joint import Variable
from pymc_twostage.rewrite.template import BlockTerm, BlockVariable, Template


class GraphTransform(Transform):
    """A transform given as graphs of two placeholders. With ``lead``, they have a first axis.

    ``graphs`` are the backward map, the forward map and the log Jacobian, over ``source.raw`` and
    ``source.value``.
    """

    def __init__(
        self, source: Variable | BlockVariable, graphs: list[Var], lead: bool = False
    ) -> None:
        self.name = source.scale
        self.raw = source.raw
        self.value = source.value
        self._backward, self._forward, self._jacobian = graphs
        self.lead = lead

    def _apply(self, graph: Var, placeholder: Var, value: Var) -> Var:
        [result] = substitute([graph], {placeholder: value[None] if self.lead else value})
        return result[0] if self.lead else result

    def backward(self, value: Var, *inputs: Var) -> Var:
        """The variable on its own scale, from its unconstrained ``value``."""
        return self._apply(self._backward, self.raw, value)

    def forward(self, value: Var, *inputs: Var) -> Var:
        """The unconstrained value, from the variable's own ``value``."""
        return self._apply(self._forward, self.value, value)

    def log_jac_det(self, value: Var, *inputs: Var) -> Var:
        """The log Jacobian of ``backward`` at an unconstrained ``value``, summed."""
        return self._apply(self._jacobian, self.raw, value).sum()


def is_portable(transform: Transform) -> bool:
    """Whether the transform works on plain tensors."""
    return not type(transform).__module__.startswith("pymc.dims")


class GroupModel:
    """One group's stage 1 density as a ``pm.Model``. ``load`` gives it another group's data.

    ``values`` has an array for each slot and shared parameter of the template. In ``model``, a
    variable with one slice for each group has no group axis.
    """

    def __init__(self, template: Template, values: Mapping[Var, Array]) -> None:
        self.template, self.model = template, pm.Model(model=None)
        self.holders = {
            var: pytensor.shared(np.asarray(values[var], var.dtype), shape=var.type.shape)
            for var in [*template.slots, *template.shared]
        }
        self.bound: dict[Var, Var] = dict(self.holders)
        terms = {term.name: term for term in template.terms}
        with self.model:
            for variable in template.variables:
                self._add_variable(
                    variable, terms.pop(variable.name, variable.discrete_prior), values
                )
            for term in terms.values():
                if term.op is None or term.kind != "observed":
                    pm.Potential(term.name, self.bind(term.logp)[0])
                else:
                    value = self.bind(term.value)
                    rv = self._distribution(term, value.shape, squeeze=False)
                    data = value if value.owner is None else value.eval()
                    self.model.register_rv(rv, term.name, observed=data)

    def load(self, values: Mapping[Var, Array]) -> None:
        """Give the model another group's ``values`` of the slots and shared parameters."""
        for var, holder in self.holders.items():
            holder.set_value(np.asarray(values[var], var.dtype))

    def bind(self, graph: Var) -> Var:
        """A graph of the template, restated over the PyMC model's variables and data."""
        return substitute([graph], self.bound)[0]

    def _distribution(self, term: BlockTerm, shape: Sequence[Var | int], squeeze: bool) -> Var:
        params = [self.bind(param) for param in term.params]
        params = [param.squeeze(term.dim) if squeeze else param for param in params]
        ndim = term.value.ndim - squeeze - term.op.ndim_supp
        rng = pytensor.shared(np.random.default_rng())
        return term.op.make_node(rng, [shape[d] for d in range(ndim)], *params).outputs[1]

    def _add_variable(
        self, variable: BlockVariable, prior: BlockTerm | None, values: Mapping[Var, Array]
    ) -> None:
        """With its prior as a distribution if that is plain, or else flat beside a Potential."""
        starts = {other.raw: values[other.start] for other in self.template.variables}
        [start] = evaluate(self.template.on_raw([variable.value]), {**values, **starts})
        start = np.asarray(start[0] if variable.regular else start, variable.value.dtype)
        graphs = substitute([variable.backward, variable.forward, variable.jacobian], self.holders)
        transform = variable.transform and GraphTransform(variable, graphs, variable.regular)
        plain = prior is not None and prior.op is not None and (variable.regular or prior.dim == 0)
        if prior is not None and plain:
            rv = self._distribution(prior, start.shape, variable.regular)
            transform = variable.transform if is_portable(variable.transform) else transform
        elif variable.discrete:
            rv = pm.DiscreteUniform.dist(-(2**14), 2**14, shape=start.shape)
        else:
            rv = (pm.HalfFlat if variable.scale == "log" else pm.Flat).dist(shape=start.shape)
        rv = self.model.register_rv(rv, variable.name, default_transform=transform, initval=start)
        self.bound[variable.value] = pt.cast(
            rv[None] if variable.regular else rv, variable.value.dtype
        )
        density = prior.logp if prior else variable.working_prior
        if density is not None and not plain:
            pm.Potential(f"{variable.name}_prior", self.bind(density)[0])
