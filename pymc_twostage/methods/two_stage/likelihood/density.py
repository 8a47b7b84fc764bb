"""The stage 1 density of any block of groups, as graphs."""

from collections.abc import Sequence
from math import prod

import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, explicit_graph_inputs
from pytensor.scan.op import Scan

from pymc_twostage.graphs.evaluate import Interpreter, over_draws
from pymc_twostage.graphs.native import Native
from pymc_twostage.graphs.once import built_once
from pymc_twostage.graphs.stable import gradients, stabilised
from pymc_twostage.graphs.staged import Staged
from pymc_twostage.graphs.walk import Var, made_by, substitute
from pymc_twostage.methods.two_stage.likelihood.collapse import collapse
from pymc_twostage.rewrite.blueprint import SlicedModel
from pymc_twostage.rewrite.template import BlockData
from pymc_twostage.thresholds import MOST_STAND_IN_COORDINATES


class Density:
    """The stage 1 log density of any block of groups, as graphs and programs without data.

    ``exact`` is the density as the rewrite gave it. ``fast`` differs by a constant, and uses
    sufficient statistics. Both are per group, over the unconstrained ``raws``. ``passes_rows``
    says whether even the fast form visits every row.
    """

    def __init__(self, sliced: SlicedModel, use_kernels: bool, sample: BlockData | None) -> None:
        self.template = template = sliced.template
        found = {
            term: collapse(template, sliced.recipes, term, sample) if use_kernels else None
            for term in template.terms
        }
        self.collapsed = [cheap for cheap in found.values() if cheap]
        self.passes_rows = any(not cheap and t.kind != "prior" for t, cheap in found.items())
        self.compound = template.needs_compound_step

        # `keep` is 0 for groups with a working prior of ours, which replaces the flat or given one.
        self.keep = pt.dvector()
        zero = pt.zeros(template.size, "float64")
        split = [variable for variable in template.variables if variable.split]
        given, lasting = (
            sum((p.working_prior for p in some if p.working_prior is not None), zero)
            for some in ([p for p in split if not p.discrete], [p for p in split if p.discrete])
        )
        jacobian = sum((p.jacobian for p in split if p.transform and not p.discrete), zero)
        local = sum((p.jacobian for p in template.variables if p.transform and not p.split), zero)
        self.priors = local + pt.switch(self.keep, given + jacobian, 0.0)
        fast = sum(((cheap or term).logp for term, cheap in found.items()), self.priors)
        self.raws = [pt.tensor(dtype="float64", shape=p.raw.type.shape) for p in template.variables]
        self.fast, self.exact = self.on_raws([fast, template.logp + self.priors])
        values = [variable.value for variable in template.variables]
        self.summaries = self.on_raws([given, lasting, jacobian, *values])

    def on_raws(self, graphs: Sequence[Var]) -> list[Var]:
        """Graphs of the template's variables, restated over the unconstrained ``raws``."""
        pairs = zip(self.template.variables, self.raws, strict=True)
        casts = {variable.raw: raw.astype(variable.raw.dtype) for variable, raw in pairs}
        return substitute(self.template.on_raw(graphs), casts)

    @property
    def parameters(self) -> list[Var]:
        """The inputs that make up a block's vector: the raw values, then the shared parameters."""
        return [*self.raws, *self.template.shared]

    @built_once
    def loops(self) -> bool:
        """Whether the density has a scan, whose many small steps NumPy is slow at."""
        return any(made_by(var, Scan) for var in ancestors([self.exact]))

    @built_once
    def coordinates(self) -> int | None:
        """The number of coordinates in a group; None unless it is fixed and suits a polynomial."""
        variables = self.template.variables
        if self.compound or not all(variable.regular for variable in variables):
            return None
        count = sum(prod(variable.raw.type.shape[1:]) for variable in variables)
        return count if count <= MOST_STAND_IN_COORDINATES else None

    @built_once
    def native(self) -> Native:
        """The fast form of the density, ready to be compiled."""
        data = [var for var in explicit_graph_inputs([self.fast]) if var not in self.parameters]
        return Native(self.parameters, data, self.fast)

    @built_once
    def _stable(self) -> Var:
        return stabilised([self.exact])[0]

    @built_once
    def logp(self) -> Staged:
        """A program of the exact log densities ``[group]``, from the data, then the parameters."""
        return Staged([self.keep, *self.template.slots], self.parameters, [self._stable])

    @built_once
    def logp_and_grad(self) -> Staged:
        """A program of the exact log densities and their gradients in the raw values.

        The data and the shared parameters are its slow inputs.
        """
        slow = [self.keep, *self.template.slots, *self.template.shared]
        return Staged(slow, self.raws, [self._stable, *gradients(self._stable.sum(), self.raws)])

    @built_once
    def compared(self) -> Interpreter:
        """From the parameters, then the data: what a check compares, each as ``[group]``.

        That is the exact density, each collapsed term as it is written, and then their cheap forms.
        """
        graphs = [self.template.logp + self.priors, *(cheap.term.logp for cheap in self.collapsed)]
        graphs = self.on_raws([*graphs, *(cheap.logp for cheap in self.collapsed)])
        data = [var for var in explicit_graph_inputs(graphs) if var not in self.parameters]
        return Interpreter([*self.parameters, *data], graphs)

    @built_once
    def rows(self) -> Interpreter:
        """A program of the number of observed values in each group, from the slots."""
        return Interpreter(self.template.slots, [self.template.rows])

    @built_once
    def describe(self) -> Interpreter:
        """From draws of the raw values: two given priors, the Jacobian, the values.

        The second prior is that of discrete split variables, which we never replace.
        """
        return over_draws(self.raws, [*self.template.shared, *self.template.slots], self.summaries)

    @built_once
    def unconstrain(self) -> Interpreter:
        """A program from draws of the variables to draws of their raw values."""
        variables = self.template.variables
        fixed = [*self.template.shared, *self.template.slots]
        return over_draws([p.value for p in variables], fixed, [p.forward for p in variables])
