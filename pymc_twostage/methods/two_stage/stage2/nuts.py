"""NUTS for the common variables that no conjugate rule covers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import StatsType
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt
from pymc.step_methods.step_sizes import DualAverageAdaptation
from pymc.util import get_value_vars_from_user_vars

from pymc_twostage.aliases import Seed
from pymc_twostage.compat import StepMethod
from pymc_twostage.errors import warn
from pymc_twostage.graphs.binding import address_of
from pymc_twostage.graphs.walk import Array, Var
from pymc_twostage.methods.two_stage.stage2.trajectory import STATS, trajectory
from pymc_twostage.numerics.matrices import upper_factor
from pymc_twostage.numerics.newton import rescaled
from pymc_twostage.numerics.packing import Point

WHITEN_AT = (0, 15, 60)  # tuning iterations at which the curvature is measured anew
MOST_WHITENED = 1500  # scalars; whitening takes two gradients for each, and a cubic factorisation
EARLY, EARLY_DEPTH, DEPTH, LARGEST_ENERGY_ERROR = 200, 8, 10, 1000.0  # as in pm.NUTS
MOST_DEPTH = 15  # a trajectory sets aside room for all its states
# Levels above the split may make funnels. Small steps cost little where sums stand for the groups.
CAUTIOUS, CHEAP = 0.95, 250


class NUTS(StepMethod):
    """Compiled trajectories under PyMC's adaptation, in coordinates whitened during tuning.

    A draw moves along ``paths``, whose rows beyond the moved variables carry the means along.
    """

    name = "nuts"
    stats_dtypes_shapes: dict[str, Any] = {  # noqa: RUF012
        **{name: (np.float64, []) for name in (*STATS, "step_size")},
        **{name: (bool, []) for name in ("diverging", "reached_max_treedepth")},
        "depth": (np.int64, []),
    }
    _state_class = StepMethodState

    def __init__(
        self,
        vars: Sequence[Var],
        *,
        model: pm.Model,
        target_accept: float | None = None,
        max_treedepth: int | None = None,
        rng: Seed | None = None,
        blocked: bool = True,
    ) -> None:
        self.vars = get_value_vars_from_user_vars(vars, model)
        self.target, self.conditional = model.target, model.conditional
        cheap = self.target.gaussian and self.conditional.size < CHEAP
        self.target_accept = target_accept or (CAUTIOUS if cheap else 0.8)
        self.max_treedepth = min(max_treedepth or DEPTH, MOST_DEPTH)
        if (max_treedepth or 0) > MOST_DEPTH:
            warn(f"Stage 2 takes a max_treedepth of at most {MOST_DEPTH}, and uses that.")
        self.set_rng(rng)

    def start_chain(self) -> None:
        """Forget all tuning, so that a new chain can begin."""
        size, moved = self.conditional.packing.size, self.conditional.size
        self.tune = True
        self.count = 0
        self.root = 0.1 * np.eye(size)
        self._restart(np.eye(size, moved), np.zeros(size))

    reset_tuning = start_chain

    def _restart(self, paths: Array, origin: Array) -> None:
        size = paths.shape[1]
        self.paths, self.origin = np.ascontiguousarray(paths), origin
        self.whitener = np.linalg.inv(paths[:size])
        self.scale = np.ones(size)
        self.scaled = self.paths
        self.sizes = DualAverageAdaptation(size**-0.25, self.target_accept, 0.05, 0.75, 10)
        self.masses = QuadPotentialDiagAdapt(
            size, np.zeros(size), np.ones(size), 20, dtype="float64"
        )

    def _whiten(self, x: Array) -> None:
        def density(points: Array) -> tuple[Array, Array]:
            logp, gradient = self.conditional.density(points[0])
            return logp, gradient[None]

        root = self.root[None]
        for _ in range(12):
            root, settled = rescaled(density, x[None], root)
            if settled.all():
                self.root = root[0]
                upper = upper_factor(self.root)
                self._restart(upper[: self.conditional.size].T, x)
                return

    def _adapt(self, x: Array, acceptance: float) -> None:
        self.sizes.update(acceptance, True)
        self.masses.update(self.whitener @ (x - self.origin)[: len(self.whitener)], None, True)
        scale = np.sqrt(self.masses.velocity(np.ones(len(self.whitener))))
        if (scale != self.scale).any():
            self.scale, self.scaled = scale, self.paths * scale

    @np.errstate(all="ignore")  # a divergent trajectory may overflow
    def step(self, point: Point) -> tuple[dict[str, Array], StatsType]:
        """One trajectory, given the pool indices and the variables that other steps move."""
        packing = self.conditional.packing
        density = self.conditional.density
        self.conditional.given(self.target, point)
        x = packing.pack(point)
        if self.tune and self.count in WHITEN_AT and len(x) <= MOST_WHITENED:
            self._whiten(x)
        is_early = self.tune and self.count < EARLY
        deepest = min(self.max_treedepth, EARLY_DEPTH) if is_early else self.max_treedepth
        step = float(self.sizes.current(self.tune))
        momentum = self.rng.normal(size=len(self.scale))
        space = address_of(density), density.table, x, self.scaled
        z, diverged, stats = trajectory(
            space, momentum, step, deepest, LARGEST_ENERGY_ERROR, self.rng
        )
        x = x + self.scaled @ z
        if self.tune:
            self._adapt(x, stats["mean_tree_accept"])
        self.count += 1
        stats["step_size"], stats["diverging"] = step, diverged
        stats["reached_max_treedepth"] = stats["depth"] == self.max_treedepth
        return packing.unpack(x, point), [stats]
