"""NUTS for the common variables that no conjugate rule covers."""

from typing import Any

import numpy as np
from pymc.blocking import RaveledVars
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from pymc_twostage.compat import GradientFunction, TreeNUTS
from pymc_twostage.graphs.binding import address_of
from pymc_twostage.graphs.walk import Array
from pymc_twostage.numerics.newton import rescaled
from pymc_twostage.stage2.packing import Point
from pymc_twostage.stage2.trajectory import trajectory

WHITEN_AT = (0, 15, 60)  # tuning iterations at which the curvature is measured anew
MOST_WHITENED = 1500
# Levels above the split may make funnels. Small steps cost little where sums stand for the groups.
CAUTIOUS, CHEAP = 0.95, 250


class NUTS(TreeNUTS):
    """PyMC's NUTS, with compiled trajectories and in coordinates whitened during tuning."""

    def __init__(self, vars: Any, *, model: Any, **kwargs: Any) -> None:
        self.target, self.conditional = model.target, model.conditional
        size = self.conditional.size
        self.layout = (("whitened", (size,), size, np.dtype(float)),)
        super().__init__(
            vars,
            model=model,
            logp_dlogp_func=GradientFunction(self._density),
            potential=QuadPotentialDiagAdapt(
                size, np.zeros(size), np.ones(size), 20, dtype="float64"
            ),
            initial_point=model.start,
            step_scale=1.0,
            target_accept=CAUTIOUS if self.target.gaussian and size < CHEAP else 0.8,
            **kwargs,
        )
        self.reset_tuning()

    def reset_tuning(self, start: Any = None) -> None:
        super().reset_tuning()
        self.count, self.origin = 0, np.zeros(self.conditional.packing.size)
        self.paths = np.eye(len(self.origin), self.conditional.size)
        self.whitener, self.factor = np.eye(self.conditional.size), 0.1 * np.eye(len(self.origin))
        self.last: dict[str, Any] | None = None  # PyMC's statistics of the first draw after tuning
        self.tuned: tuple[Array, float] | None = None

    def _density(self, y: Array) -> tuple[float, Array]:
        logp, gradient = self.conditional.density(self.base + self.paths @ y)
        return logp[0], gradient @ self.paths

    def tree(self, momentum: Array, step: float, deepest: int) -> tuple[Array, bool, dict]:
        scale = np.sqrt(self.potential.velocity(np.ones(len(momentum))))
        paths = np.multiply(self.paths, scale, order="C")
        z, diverged, stats = self._trajectory(paths, momentum * scale, step, deepest)
        return z * scale, diverged, stats

    def _trajectory(
        self, paths: Array, momentum: Array, step: float, deepest: int
    ) -> tuple[Array, bool, dict]:
        density = self.conditional.density
        space = address_of(density), density.table, self.x, paths
        return trajectory(space, momentum, step, deepest, self.Emax, self.rng)

    def _tuned_step(self, last: dict[str, Any]) -> tuple[Array, list[dict[str, Any]]]:
        """Once nothing adapts, PyMC's bookkeeping would take longer than the trajectory."""
        if self.tuned is None:
            scale = np.sqrt(self.potential.velocity(np.ones(self.conditional.size)))
            self.tuned = np.multiply(self.paths, scale, order="C"), self.step_adapt.current(False)
        paths, step = self.tuned
        momentum = self.rng.standard_normal(paths.shape[1])
        z, diverged, stats = self._trajectory(paths, momentum, float(step), self.max_treedepth)
        self.divergences += diverged
        stats |= {"diverging": diverged, "divergences": self.divergences, "warning": None}
        stats["reached_max_treedepth"] = stats["depth"] == self.max_treedepth
        return self.x + paths @ z, [last | stats]

    def _whiten(self, x: Array) -> None:
        def density(points: Array) -> tuple[Array, Array]:
            logp, gradient = self.conditional.density(points[0])
            return logp, gradient[None]

        factor, size = self.factor[None], self.conditional.size
        with np.errstate(all="ignore"):
            for _ in range(12):
                factor, settled = rescaled(density, x[None], factor)
                if settled.all():
                    break
            else:
                return
        self.factor = factor[0]
        upper: Array = np.linalg.qr(factor[0].T, mode="r")  # a Cholesky factor, transposed
        self.paths = upper[:size].T
        self.whitener, self.origin = np.linalg.inv(self.paths[:size]), x
        self.step_adapt.reset()
        self.potential.reset()

    @np.errstate(invalid="ignore", over="ignore")  # a divergent trajectory may overflow
    def step(self, point: Point) -> tuple[dict[str, Array], Any]:
        packing, size = self.conditional.packing, self.conditional.size
        self.conditional.given(self.target, point)
        self.x = x = packing.pack(point)
        if self.last and not self.tune:
            x, stats = self._tuned_step(self.last)
            return packing.unpack(x, point), stats
        if self.tune and self.count in WHITEN_AT and len(x) <= MOST_WHITENED:
            self._whiten(x)
        self.count += 1
        y = self.whitener @ (x - self.origin)[:size]
        self.base = x - self.paths @ y
        moved, stats = self.astep(RaveledVars(y, self.layout))
        self.last = None if self.tune else stats[0]
        return packing.unpack(self.base + self.paths @ moved.data, point), stats
