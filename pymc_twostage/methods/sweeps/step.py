"""The sweep as a PyMC step method, on the model as the user wrote it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import StatsType
from pymc.step_methods.compound import StepMethodState

from pymc_twostage.aliases import Seed
from pymc_twostage.compat import StepMethod
from pymc_twostage.graphs.evaluate import Interpreter
from pymc_twostage.graphs.walk import Array, Var, substitute
from pymc_twostage.methods.sweeps.chain import LOGP, Sweeper
from pymc_twostage.methods.sweeps.row_model import RowModel
from pymc_twostage.numerics.packing import Point
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.read import read

WINDOW_ENDS = {20 * 2**n for n in range(12)}  # a step is not told how long tuning will be


class RowSweep(StepMethod):
    """One sweep over the rows for each draw. ``plan.steps()`` makes it.

    It updates all free variables, in coordinates of its own. So it cannot be combined with other
    steps, and each chain starts near a mode that it finds itself, not at ``pm.sample``'s point.
    """

    name = "row_sweep"
    stats_dtypes_shapes: dict[str, Any] = {"model_logp": (np.float64, [])}  # noqa: RUF012
    _state_class = StepMethodState

    def __init__(
        self,
        vars: Sequence[Var],
        *,
        model: pm.Model,
        blueprint: Blueprint,
        restated: RowModel,
        rng: Seed | None = None,
        blocked: bool = True,
    ) -> None:
        self.vars = list(vars)
        self.density, self.predicted = restated.density, blueprint.predicted
        self.known = [var.value for var in blueprint.joint.variables.values()]
        effects = list(self.density.arrangement.positions)
        self.values = Interpreter(effects, list(restated.values.values()))
        self.log_volume = Interpreter(effects, [restated.log_volume])
        written = read(model)
        own = {var.value: blueprint.joint.outputs[name] for name, var in written.variables.items()}
        raws = written.env.folded([var.forward for var in written.variables.values()])
        inputs = [*self.known, *(var.value for var in self.predicted.variables.values())]
        self.raws = Interpreter(inputs, blueprint.joint.env.folded(substitute(raws, own)))
        self.set_rng(rng)

    def start_chain(self) -> None:
        self.tune = True
        self.chain: Sweeper | None = None

    reset_tuning = start_chain

    def step(self, point: Point) -> tuple[dict[str, Array], StatsType]:
        """The next point. Variables that nothing depends on are drawn from their priors."""
        if self.chain is None:
            self.chain, self.tuned = Sweeper(self.density, self.rng), 0
        [draw] = self.chain.sweep(1, tune=self.tune)
        self.tuned += self.tune
        if self.tune and self.tuned in WINDOW_ENDS:
            self.chain.next_window()
        effects = self.density.arrangement.unpack(draw)
        values = dict(zip(self.known, self.values(*effects.values()), strict=True))
        for name, var in self.predicted.variables.items():
            values[var.value] = self.predicted.simulator(name)(values, self.rng)
        raws = zip(self.vars, self.raws(*values.values()), strict=True)
        new = {var.name: np.asarray(raw, var.dtype) for var, raw in raws}
        return {**point, **new}, [
            {"model_logp": draw[LOGP] + self.log_volume(*effects.values())[0]}
        ]
