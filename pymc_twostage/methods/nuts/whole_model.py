"""The density of a whole model over one vector, and what the transport map must know of it."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.families.row_kernels import kernel_parts
from pymc_twostage.graphs.binding import Evaluator, evaluator
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.linearity import linear_sources
from pymc_twostage.graphs.stable import NO_GRADIENT
from pymc_twostage.graphs.tape import Tape, Unsupported
from pymc_twostage.graphs.walk import Array, Var, checks_as_switches, substitute
from pymc_twostage.methods.nuts import restating
from pymc_twostage.methods.nuts.restating import Restated
from pymc_twostage.methods.nuts.scales import scales_of
from pymc_twostage.numerics.agreement import disagreeing, rounding_of
from pymc_twostage.numerics.matrices import unravelled
from pymc_twostage.results.assemble import computed_together
from pymc_twostage.rewrite.joint import Joint, Variable

# A tape is at most a nanosecond an operation slower than compiled code, which takes 20 s to make.
WORK_WORTH_COMPILING = 4e6
# The largest sd of a value without a root: if its gradient shows no curvature, as a multiple of its
# size plus one; and in any case under a transform that takes a bounded value to the real line.
REACH, BOUNDED_REACH = 10.0, 2.0
ROUNDING = 1e-10  # a share of a measured precision, which keeps a matrix of them regular
BOUNDING = ("log", "logodds", "interval", "simplex", "circular")


class WholeModel:
    """A joint density over a position ``x``, which has each variable's coordinates end to end.

    Those are its raw values, unless it is restated. The variables ``as_written`` get no root. With
    ``kernels``, a likelihood that seems to have a row kernel gets it in the ``density``.
    """

    def __init__(
        self, joint: Joint, as_written: Collection[Variable] = (), kernels: bool = False
    ) -> None:
        self.joint, self.variables, self.kernels = joint, list(joint.variables.values()), kernels
        shapes = [joint.env.shape(var.raw) for var in self.variables]
        self.inputs = {
            var: joint.env.declare(pt.tensor(dtype="float64", shape=shape), np.zeros(shape))
            for var, shape in zip(self.variables, shapes, strict=True)
        }
        self.length = sum(joint.env.point[own].size for own in self.inputs.values())
        self.places = dict(
            zip(self.variables, unravelled(np.arange(self.length), shapes), strict=True)
        )
        self.scales = scales_of(joint, self.places, as_written)

    @cached_property
    def continuous(self) -> Array:
        """1 at the continuous places of a position, and 0 at the discrete ones."""
        return np.concatenate(
            [np.full(at.size, not var.discrete) for var, at in self.places.items()]
        )

    def least_precision(self, x: Array, measured: Array) -> Array:
        """What each value is taken to have near ``x``, beside the ``measured`` precision."""
        least = np.where(measured > 0, ROUNDING * measured, (REACH * (1 + abs(x))) ** -2.0)
        for var in self.variables:
            if var.scale in BOUNDING:
                least[self.places[var]] = BOUNDED_REACH**-2
        return np.where(self.scales.prior > 0, self.scales.prior, least)

    def has_curved_location(self, var: Variable) -> bool:
        """Whether a centred variable's mean is other than linear in unconstrained variables."""
        plain = [other.value for other in self.variables if other.transform is None]
        sources = linear_sources(self.scales.centred[var].location, self.joint.env.is_data)
        return not set(sources) <= set(plain)

    @cached_property
    def _restated(self) -> dict[Variable, Restated]:
        found = {}
        for var, own in self.inputs.items():
            if var in self.scales.centred:
                found[var] = restating.standardised(var, own, self.scales.centred[var])
            elif restating.is_packed_factor(var):
                found[var] = restating.by_correlations(var, own)
            elif restating.lacks_its_logarithm(self.joint, var):
                found[var] = Restated(pt.exp(own), own, pt.log(var.raw))
            else:
                found[var] = Restated(own, pt.constant(0.0), var.raw)
        return found

    @cached_property
    def _known(self) -> dict[Var, Var]:
        """Each variable's raw value and value, from the inputs."""
        known: dict[Var, Var] = {}
        for var, restated in self._restated.items():
            [known[var.raw]] = substitute([restated.raw.astype(var.raw.dtype)], known)
            [known[var.value]] = substitute([var.backward], known)
        return known

    def of_inputs(self, graphs: list[Var]) -> list[Var]:
        """Graphs of the variables as graphs of ``inputs``, with their data as constants."""
        return self.joint.env.folded(substitute(graphs, self._known, checks_as_switches))

    def _terms(self, kernels: bool) -> Var:
        """The log density of each term, with the Jacobians of its variable."""
        parts = {
            name: list(kernel_parts(term, self.joint.env) if kernels else term.parts)
            for name, term in self.joint.terms.items()
        }
        for var, restated in self._restated.items():
            parts[var.name] += [var.jacobian, restated.log_jacobian]
        totals = [pt.add(0.0, *(p.sum().astype("float64") for p in own)) for own in parts.values()]
        return self.of_inputs([pt.stack(totals)])[0]

    @cached_property
    def _interpreted(self) -> Interpreter:
        return Interpreter(list(self.inputs.values()), [self._terms(kernels=False)])

    @np.errstate(all="ignore")
    def terms(self, x: Array) -> Array:
        """The log density of each term at a position, by the model's own graphs."""
        return self._interpreted(*(x[places] for places in self.places.values()))[0]

    @cached_property
    def density(self) -> Evaluator | None:
        """The terms up to constants, and their gradient. None if there is no gradient."""
        if any(var.discrete for var in self.variables):
            return None
        parameters = {own: own.type.shape for own in self.inputs.values()}
        if self.kernels:
            with suppress(Unsupported):  # kernels run only on a tape
                tape = Tape([self._terms(kernels=True)], parameters=parameters)
                if tape.work <= WORK_WORTH_COMPILING:
                    return tape
        try:
            density = evaluator(
                self._terms(kernels=False),
                parameters=parameters,
                changing={},
                fixed={},
                most_work=WORK_WORTH_COMPILING,
            )
            density(np.zeros(self.length))
        except NO_GRADIENT:
            return None
        return density

    def constant(self, positions: Array) -> float | None:
        """What ``density`` lacks, if it has the model's own terms at ``positions[point, x]``."""
        assert self.density is not None
        found, expected = self.density.at_each(positions)[0], list(map(self.terms, positions))
        if disagreeing(found, expected, rounding=rounding_of(v.raw for v in self.variables)).any():
            return None
        return float(np.sum(expected[-1] - found[-1]))

    @np.errstate(all="ignore")
    def position(self, raws: Mapping[str, Array]) -> Array:
        """That of some raw values, by their names in PyMC, and the initial point for the others."""
        env = self.joint.env
        point = {var.raw: raws.get(var.raw_name, env.point[var.raw]) for var in self.variables}
        graphs = [restated.own for restated in self._restated.values()]
        return np.concatenate(env.at(graphs, self.joint.point_from(point)), axis=None, dtype=float)

    @property
    def log_jacobian(self) -> Var:
        """What the restating adds to the model's log density, as a graph."""
        return pt.add(0.0, *(own.log_jacobian.sum() for own in self._restated.values()))

    def computed(self, graphs: list[Var], x: Array) -> list[Array]:
        """Graphs of the variables as ``[draw, ...]``, at the positions ``x[draw, :]``."""
        shapes = [places.shape for places in self.places.values()]
        draws = dict(zip(self.inputs.values(), unravelled(x, shapes), strict=True))
        return computed_together(self.joint.env, self.of_inputs(graphs), draws, len(x))

    def values(self, x: Array) -> dict[str, Array]:
        """Each variable on its own scale, by name."""
        found = self.computed([var.value for var in self.variables], x)
        return dict(zip(self.joint.variables, found, strict=True))
