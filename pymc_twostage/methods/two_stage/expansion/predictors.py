"""Where shared parameters meet the rows linearly, as in ``X @ beta`` or ``effect[item]``.

The derivative in such a predictor, row by row, gives those in all the scalars behind it, for
every group, in one pass. Any other shared scalar is called direct, and takes passes of its own.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.linearity import tangents
from pymc_twostage.graphs.once import built_once
from pymc_twostage.graphs.stable import gradients, stabilised
from pymc_twostage.graphs.staged import Staged
from pymc_twostage.graphs.walk import Array, Var, dependents, inputs_of, substitute, value_ancestors
from pymc_twostage.methods.two_stage.likelihood.density import Density
from pymc_twostage.rewrite.blueprint import SlicedModel


@dataclass(frozen=True, eq=False)
class Predictor:
    """A linear predictor: an array ``value`` that is linear in functions of the shared scalars.

    Its rows run along ``dim``, and ``owners`` gives each one's group. ``tangent`` is its change as
    those functions change.
    """

    value: Var
    tangent: Var
    dim: int
    owners: Var


class Predictors:
    """The stage 1 density with a nudge added to each predictor. It holds no data."""

    def __init__(self, density: Density, sliced: SlicedModel, direct: Collection[Var]) -> None:
        self.density, self.template = density, density.template
        logp, direct = self.template.logp + density.priors, set(direct)
        while True:
            linear = [parameter for parameter in self.template.shared if parameter not in direct]
            self.directions, entangled = _sources(logp, sliced, linear, direct)
            self.found = _predictors(logp, sliced, self.directions)
            blockers = [predictor.value for predictor in self.found]
            beyond = set(linear) & {*value_ancestors([logp], blockers), *entangled}
            if not beyond:
                break
            direct |= beyond
        self.direct = [parameter for parameter in self.template.shared if parameter in direct]
        self.linear = linear
        self.nudges = [pt.tensor(dtype="float64", shape=p.value.type.shape) for p in self.found]
        for predictor, nudge in reversed(list(zip(self.found, self.nudges, strict=True))):
            [logp] = substitute([logp], {predictor.value: predictor.value + nudge})
        [self._nudged] = density.on_raws([logp])

    @built_once
    def is_direct(self) -> Array:
        """Whether each shared scalar takes passes of its own, as ``[scalar]``."""
        shared = self.template.shared
        sizes = [prod(parameter.type.shape) for parameter in shared]
        return np.repeat([parameter in self.direct for parameter in shared], sizes)

    def _staged(self, more: Sequence[Var], outputs: Sequence[Var]) -> Staged:
        slow = [self.density.keep, *self.template.slots, *self.linear]
        return Staged(slow, [*self.density.raws, *self.direct, *more], outputs)

    @built_once
    def first_order(self) -> Staged:
        """A program of the groups' log densities and their gradients, in one pass.

        The gradients are in each raw value, each direct parameter and each nudge. The data and the
        linear parameters are its slow inputs.
        """
        [logp] = stabilised([self._nudged])
        inputs = [*self.density.raws, *self.direct, *self.nudges]
        return self._staged(self.nudges, [logp, *gradients(logp.sum(), inputs)])

    @built_once
    def logp(self) -> Staged:
        """A program of the log densities ``[group]``, from the raw values and direct parameters."""
        return self._staged([], self.density.logp.outputs)

    @built_once
    def sources(self) -> Interpreter:
        """A program of the last functions of the shared parameters before they meet the rows."""
        return Interpreter([*self.template.shared, *self.template.slots], list(self.directions))

    @built_once
    def changes(self) -> Staged:
        """A program of each predictor's value, then its change, from a change in each source."""
        graphs = [*(p.value for p in self.found), *(p.tangent for p in self.found)]
        slow = [*self.density.parameters, *self.template.slots]
        return Staged(slow, list(self.directions.values()), self.density.on_raws(graphs))


def _sources(
    logp: Var, sliced: SlicedModel, linear: Sequence[Var], direct: Collection[Var]
) -> tuple[dict[Var, Var], set[Var]]:
    """The last functions of the ``linear`` parameters before rows come in, with directions.

    Also the inputs of those among them that read a direct parameter as well.
    """
    variables = sliced.template.variables
    by_row = {var for var, slot in sliced.recipes.items() if slot.axis}
    by_row |= {var for variable in variables for var in (variable.value, variable.raw)}
    moving = dependents([logp], linear)
    live = set(value_ancestors([logp]))
    sources, entangled = dict[Var, Var](), set[Var]()
    for node in toposort([logp]):
        if by_row.isdisjoint(node.inputs):
            continue
        by_row.update(node.outputs)
        for var in node.inputs:
            if var in moving and var in live and var not in by_row:
                read = inputs_of(var)
                if read.isdisjoint(direct) and str(var.type.dtype).startswith("float"):
                    sources.setdefault(var, var.type())
                else:
                    entangled |= read
    return sources, entangled


def _predictors(logp: Var, sliced: SlicedModel, directions: dict[Var, Var]) -> list[Predictor]:
    """The last arrays of rows that are linear in the sources, with data alone as factors."""
    template = sliced.template
    layouts = sliced.slicer.layouts()
    allowed = {*directions.values(), *template.slots}
    owners = [*(t.owners for t in template.terms), *(p.owners for p in template.variables)]
    axes = {own: sliced.recipes[own].axis for own in owners}
    linear = {
        var: tangent
        for var, tangent in tangents([logp], directions).items()
        if inputs_of(tangent) <= allowed
    }
    moving, found = dependents([logp], directions), {}
    for node in toposort([logp]):  # a predictor ends before it is repeated, as against cutpoints
        out = node.outputs[0]
        sources = [var for var in node.inputs if var in moving]
        if out in linear and out not in directions:
            repeats = any(layouts.get(v) and _long_axes(v) < _long_axes(out) for v in sources)
            if repeats or not all(var in linear for var in sources):
                del linear[out]
    for node in toposort([logp]):
        if node.outputs[0] in linear or node.outputs[0] not in moving:
            continue
        for var in node.inputs:
            at = layouts.get(var) if var in linear else None
            rows = [own for own, axis in axes.items() if at and axis and at.axis.matches(axis)]
            if at and rows:
                found[var] = at.dim, rows[0]
    predictors: list[Predictor] = []
    for var in (out for node in toposort([logp]) for out in node.outputs if out in found):
        # A nudge to an earlier predictor already reaches this one.
        earlier = {linear[p.value]: pt.zeros_like(p.value) for p in predictors}
        [tangent] = substitute([linear[var]], earlier)
        predictors.append(Predictor(var, tangent, *found[var]))
    return predictors


def _long_axes(var: Var) -> int:
    return var.type.broadcastable.count(False)
