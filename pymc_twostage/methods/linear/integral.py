"""A blueprint with its groups integrated out: its density, its groups' draws, and their check."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_twostage.compat import without_c_compiler
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.tape import Unsupported
from pymc_twostage.graphs.walk import Array, Var, substitute
from pymc_twostage.methods.linear.elimination import Forest
from pymc_twostage.methods.linear.group_draws import GroupDraws, common_values
from pymc_twostage.methods.linear.linear_model import LinearModel, recognise, whole_joint
from pymc_twostage.methods.linear.marginal_density import MarginalDensity
from pymc_twostage.methods.linear.sums import sums_of
from pymc_twostage.methods.linear.terms import NotLinear
from pymc_twostage.results.assemble import computed
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.reading import deep_graphs


@dataclass(frozen=True, eq=False)
class Integral:
    """A linear mixed model with its groups' effects integrated out.

    ``density`` is that of the common variables, and ``forest`` draws the effects given those.
    ``whole`` gives the parts of the blueprint's own density from its variables' values, to check
    both by.
    """

    model: LinearModel
    density: MarginalDensity
    forest: Forest
    whole: Interpreter
    volume: Var

    @classmethod
    def of(cls, blueprint: Blueprint) -> "Integral":
        """The integral of a linear mixed model with nesting. Any other raises ``NotLinear``."""
        with deep_graphs(), without_c_compiler():
            joint = whole_joint(blueprint)
            model = recognise(blueprint, joint)
            sums = sums_of(model)
            try:
                density = MarginalDensity(model, sums)
            except Unsupported as error:
                raise NotLinear(f"its priors would have to be compiled, for {error}") from error
            variables = joint.variables.values()
            parts = [part for term in joint.terms.values() for part in term.parts]
            parts += [substitute([var.jacobian], {var.raw: var.forward})[0] for var in variables]
            parts += [-volume for volume in model.joint.log_volume.values()]
            totals = joint.env.folded([part.sum() for part in parts])
        volume = pt.add(0.0, *blueprint.joint.log_volume.values(), *model.joint.log_volume.values())
        whole = Interpreter([var.value for var in variables], totals)
        return cls(model, density, Forest(sums.levels), whole, volume)

    def start(self, given: Mapping[str, Array]) -> Array:
        """The raw common values that are ``given`` by name, or else those of the initial point."""
        point = self.model.joint.env.point
        raws = [given.get(var.raw_name, point[var.raw]) for var in self.model.commons]
        return np.concatenate(raws, axis=None, dtype=float)

    def log_volume(self, groups: GroupDraws, count: int) -> Array:
        """What takes each draw's log density to that of the variables as the user wrote them."""
        return computed(self.model.joint.env, self.volume, groups.commons, count)

    def groups(self, x: Array, seed: int, cores: int = 1) -> GroupDraws:
        """One draw of the groups for each of the raw common values ``x[draw, coordinate]``."""
        weights, _ = self.density.weights.at_each(x)
        commons = common_values(self.model, x)
        return GroupDraws(
            self.model, (self.forest, self.density.forest), weights, commons, seed=seed, cores=cores
        )

    def both_sides(self, x: Array, seed: int) -> tuple[Array, Array]:
        """The two sides of ``log p(c) + log p(u | c) = log p(c, u)`` at each ``c`` of ``x``.

        The right side is the model's own density on all rows, at a draw of the groups ``u``. The
        identity fails at almost every draw unless both the integral and the draws are right.
        """
        groups = self.groups(x, seed)
        draws = zip(*(values[:] for values in groups.values().values()), strict=True)
        found = [self.density(c)[0][0] for c in x] + groups.log_densities()
        return found, np.array([np.sum(self.whole(*v), dtype=float) for v in draws])
