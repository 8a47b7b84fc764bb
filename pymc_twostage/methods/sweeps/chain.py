"""A chain of sweeps: its climb, its tuning, and its draws, which go to a file as they are made."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from math import inf
from pathlib import Path

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.sweeps.chart import Chart, chart_of
from pymc_twostage.methods.sweeps.geometry import Geometry
from pymc_twostage.methods.sweeps.hamiltonian import USUAL, Options, Tuning, learning_rates
from pymc_twostage.methods.sweeps.sweep import Moves, hyperparameters, sweep, with_factor
from pymc_twostage.methods.sweeps.sweep_density import Evaluator, SweepDensity

MOST_CLIMBS = 40
WINDOWS = (0.0, 0.1, 0.3, 0.7, 1.0)  # shares of the tuning, between which the geometry is kept
SHORTEST_WINDOW = 5  # sweeps, from which their mean is a better reference than the last one
WATCHED = 200  # values of each factor whose mixing decides the sweeps for a draw
ROWS_AT_ONCE = 5_000_000  # in the sweeps of one call, after which a chain can be stopped
LOGP, ACCEPT = -2, -1  # the columns of a draw that follow x


class Sweeper:
    """The state of one chain, and its moves. It begins near the mode that is nearest its start."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        density: SweepDensity,
        rng: np.random.Generator,
        start: Array | None = None,
        options: Options = USUAL,
    ) -> None:
        self.density, self.rng, self.options = density, rng, options
        self.evaluator = Evaluator(density)
        self._climb(self._random_start() if start is None else start)
        if self._is_lost():
            self._climb(density.start)

        # The log sd of J levels has a curvature of 2 J given them, and about J as they follow.
        factors, x = density.arrangement.factors, self.state.x
        self.charts = [chart_of(self.evaluator, n) for n in range(len(factors))]
        lowers = [
            np.diag(factor.count**0.5 / np.exp(chart.powers * x[chart.places]))
            for factor, chart in zip(factors, self.charts, strict=True)
        ]
        centred = np.eye(len(hyperparameters(density))) * (2 * factors[0].count) ** 0.5
        self._begin_window(x, lowers, centred)

    def sweep(self, draws: int, sweeps: int = 1, tune: bool = False) -> Array:
        """``[draw, n + 2]``: after so many ``sweeps`` each, ``x``, its `LOGP` and the `ACCEPT`."""
        if not tune:
            return self._run(self.moves, self.options, np.zeros(draws), sweeps)
        counts = self.count + np.arange(draws)
        found = self._run(self.moves, self.options, learning_rates(counts), sweeps)
        self.count += draws
        self.weighted_sum += (counts + 1.0) @ found[:, :LOGP]  # later ones weigh more
        return found

    @np.errstate(all="ignore")
    def next_window(self) -> None:
        """Measure the geometry again, at the mean of the tuning sweeps since the last time."""
        if self.count >= SHORTEST_WINDOW:
            mean = self.weighted_sum / (self.count * (self.count + 1) / 2)
            is_possible = np.isfinite(self.evaluator.logp(self.evaluator.at(mean)))
            *lowers, centred = (tuning.learnt(self.count / 2) for tuning in self.tunings)
            self._begin_window(mean if is_possible else self.state.x, lowers, centred)

    def _begin_window(self, reference: Array, lowers: list[Array], centred: Array) -> None:
        geometry, factors = Geometry(self.evaluator, reference), None
        self.tunings = []
        for n, levels in enumerate(geometry.levels):
            scales = geometry.scales(n, self.charts[n], lowers[n])
            factors = with_factor(factors, levels, scales)
            self.tunings.append(scales.tuning)
        self.tunings.append(Tuning.of(centred))
        space = geometry.subspace(self.density.prior.scales, with_shears=True)
        self.moves = Moves(space, factors, hyperparameters(self.density), self.tunings[-1])
        self.count, self.weighted_sum = 0, np.zeros(len(reference))

    def _is_lost(self) -> bool:
        """Whether the climb ended lower than the model's initial point, by a nat a coordinate.

        From far away, greedy steps can lead to values so large that rounding stops every move.
        """
        initial = self.evaluator.logp(self.evaluator.at(self.density.start))
        return self.evaluator.logp(self.state) < initial - len(self.state.x)

    def _climb(self, start: Array) -> None:
        """Line searches for each move in turn, with the geometry measured anew for each round.

        Curvature measured on the steep side of an exponential would hold a chain there, so nothing
        is sampled before this has ended. The scales climb with their levels following, which is
        Laplace's approximation and has no funnel. They wait until the levels have been near a mode.
        """
        self.state, self.spare = self.evaluator.at(start), self.evaluator.at(start)
        places, last = hyperparameters(self.density), inf
        held, options = np.union1d(self.density.prior.scales, places), USUAL._replace(climbs=True)
        for _ in range(MOST_CLIMBS):
            geometry, factors = Geometry(self.evaluator, self.state.x), None
            for n, levels in enumerate(geometry.levels):
                chart = Chart.plain(self.density.prior.scales_of[n])
                scales = geometry.scales(n, chart, np.eye(len(chart.places)) * levels.x.levels**0.5)
                factors = with_factor(factors, levels, scales._replace(rate=float(last < inf)))
            space = geometry.subspace(held, with_shears=False)
            moves = Moves(space, factors, places, space.tuning)
            logp = self._run(moves, options, np.zeros(1), 1)[0, LOGP]
            if abs(logp - last) < 2 * len(self.state.x) ** 0.5:  # as much as a typical draw differs
                return
            last = logp

    def _run(self, moves: Moves, options: Options, rates: Array, sweeps: int) -> Array:
        draws, states = np.empty((len(rates), len(self.state.x) + 2)), (self.state, self.spare)
        if sweep(self.evaluator.compiled, moves, *states, options, self.rng, sweeps, rates, draws):
            self.spare, self.state = states
        draws[:, LOGP] += self.density.constant
        return draws

    def _random_start(self) -> Array:
        """A point of finite density."""
        for scale in (1, 1, 0.1, 0.1, 1e-3, 1e-3):
            state = self.evaluator.at(self.density.scattered(scale, self.rng))
            if np.isfinite(self.evaluator.logp(state) + state.grad.sum()):
                return state.x
        return self.density.start


class Chain:
    """Every draw is a row of the file at ``path``, and those at ``kept`` count.

    ``watched`` has their common variables, a sample of their levels, their `LOGP` and `ACCEPT`.
    """

    def __init__(
        self,
        density: SweepDensity,
        rng: np.random.Generator,
        start: Array | None,
        options: Options,
        path: Path,
    ) -> None:
        self.density, self.path, self.written = density, path, 0
        self._new_sweeper = partial(Sweeper, density, rng, start, options)
        self.columns = [*range(density.arrangement.common_size)]
        for factor in density.arrangement.factors:
            size = factor.count * factor.width
            chosen = np.random.default_rng(0).choice(size, min(size, WATCHED), replace=False)
            self.columns += list(factor.start + chosen)
        self.columns += [LOGP, ACCEPT]
        self.kept, self.watched = np.zeros(0, int), np.zeros((0, len(self.columns)))

    def tune(self, count: int) -> Iterator[int]:
        """It yields the sweeps that it makes, as it goes."""
        self.sweeper = self._new_sweeper()
        for start, stop in pairwise(int(share * count) for share in WINDOWS):
            self.sweeper.next_window()
            for batch in self._batches(stop - start, 1):
                yield len(self.sweeper.sweep(batch, tune=True))

    def extend(self, draws: int, sweeps: int) -> Iterator[int]:
        """Go on until so many draws count. It yields the sweeps that it makes, as it goes."""
        for count in self._batches(draws - len(self.kept), sweeps):
            found = self.sweeper.sweep(count, sweeps)
            with self.path.open("ab") as file:
                file.write(found.data)
            self.kept = np.append(self.kept, self.written + np.arange(count))
            self.watched = np.vstack([self.watched, found[:, self.columns]])
            self.written += count
            yield count * sweeps

    def _batches(self, draws: int, sweeps: int) -> list[int]:
        state = self.sweeper.state
        most = max(ROWS_AT_ONCE // (sweeps * (len(state.rows) + len(state.x))), 1)
        return [min(most, draws - done) for done in range(0, draws, most)]

    def thin(self, keep: slice) -> None:
        """Let only these of the draws count."""
        self.kept, self.watched = self.kept[keep], self.watched[keep]

    def read(self, draws: slice) -> Array:
        """Some of the draws that count, as ``[draw, n]``."""
        rows = self.kept[draws]
        values = np.empty((len(rows), self.density.arrangement.size + 2))
        with self.path.open("rb") as file:
            for row, value in zip(rows, values, strict=True):
                file.seek(row * value.nbytes)
                file.readinto(value.data)
        return values[:, :LOGP]
