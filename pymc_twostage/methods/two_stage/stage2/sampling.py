"""Run the chains of stage 2."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
from pymc.step_methods.compound import CompoundStep
from pymc.util import get_untransformed_name, is_transformed_name

from pymc_twostage.compat import start_chain
from pymc_twostage.errors import listing, warn
from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage.stage2.model import (
    Stage2Model,
    ensure_agreement,
    starting_point,
)
from pymc_twostage.methods.two_stage.stage2.processes import run_each
from pymc_twostage.methods.two_stage.stage2.steps import steps_for
from pymc_twostage.methods.two_stage.stage2.target import INDEX
from pymc_twostage.numerics.agreement import spaced
from pymc_twostage.numerics.packing import Point
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.linked.fields import ensure_room
from pymc_twostage.runtime.display import Progress
from pymc_twostage.samplers.settings import FLAGS, Stage2Settings
from pymc_twostage.thresholds import MANY_SCALARS

PILOT_TUNE, PILOT_DRAWS = 210, 250  # three windows of the pools' tuning, and draws for a rough sd
LONGEST_MEMORY = 6.5  # the most autocorrelation time of kept draws: 4,000 are then worth 600
# For each kept draw. They bound the time of a model that would not mix anyway, and a sweep with the
# many-candidate move costs several plain ones.
MOST_SWEEPS, MOST_ENSEMBLE_SWEEPS = 16, 2
SHORTEST_HISTORY = 50  # iterations of tuning; fewer cannot tell an autocorrelation
KEPT_STATS = {  # the step methods' statistics, and ArviZ's names for them
    "pool_logp": "lp",
    "depth": "tree_depth",
    "tree_size": "n_steps",
    "mean_tree_accept": "acceptance_rate",
} | {
    name: name
    for name in (
        *("pool_accept", "pool_proposals", "conjugate_updates", "step_size", "diverging"),
        *("energy", "energy_error", "max_energy_error", "reached_max_treedepth"),
    )
}


@dataclass(frozen=True)
class Trace:
    """Raw common values, pool indices and statistics, with chains laid end to end."""

    states: dict[str, Array]
    stats: dict[str, Array]
    chains: int
    many_candidates: bool = False  # whether a pilot run needed that move to mix

    def __len__(self) -> int:
        return len(next(iter(self.states.values())))

    def state(self, n: int) -> dict[str, Array]:
        """The point of draw ``n``."""
        return {name: values[n] for name, values in self.states.items()}

    def by_chain(self, values: Array) -> Array:
        """``values[draw, ...]`` of all chains end to end, as ``[chain, draw, ...]``."""
        return values.reshape(self.chains, len(self) // self.chains, *values.shape[1:])

    def take(self, rows: Array) -> "Trace":
        """The trace of the draws at ``rows``."""
        states = {name: values[rows] for name, values in self.states.items()}
        stats = {name: values[rows] for name, values in self.stats.items()}
        return Trace(states, stats, self.chains)


def _start(
    blueprint: Blueprint,
    model: Stage2Model,
    estimate: Point,
    given: Point,
    rng: np.random.Generator,
) -> Point:
    """Overdispersed, unless so many variables would spend all of tuning on their way back.

    The hyperparameters are centred on any raw values that the user has ``given`` for this chain.
    """
    hyper = [var.raw_name for var in blueprint.roles.hyper]
    given = {name: value for name, value in given.items() if name in hyper}
    point = starting_point(blueprint, model.target, rng, given=given)
    packing = model.target.continuous
    if packing.size < MANY_SCALARS or not estimate:
        return point
    near = packing.pack({**point, **estimate, **given}) + rng.uniform(-0.1, 0.1, packing.size)
    return packing.unpack(near, point)


def _warn_of_lost_starts(blueprint: Blueprint, starts: Sequence[Point]) -> None:
    """The pools and the anchor serve all chains, so only hyperparameters can start apart."""
    names = {name for start in starts for name in start}
    names -= {var.raw_name for var in blueprint.roles.hyper}
    lost = [
        get_untransformed_name(name) if is_transformed_name(name) else name
        for name in sorted(names)
        if not all(np.array_equal(start.get(name, ()), starts[0].get(name, ())) for start in starts)
    ]
    if lost:
        warn(
            f"initvals starts the chains apart in {listing(lost)}, but all chains share the pools, "
            'which were made from the first start. To look for other modes, use method="full".'
        )


def pilot(
    blueprint: Blueprint, model: Stage2Model, estimate: Point, rng: np.random.Generator
) -> Trace:
    """One short chain of stage 2, to judge the pools by."""
    ensure_room(blueprint)
    chains = _Chains(model, Stage2Settings(PILOT_DRAWS, PILOT_TUNE, 1, 1), most_sweeps=1)
    start = _start(blueprint, model, estimate, {}, rng)
    states, stats = chains.run(start, int(rng.integers(2**63)), lambda: None)
    return Trace(states, stats, chains=1, many_candidates=chains.many_candidates)


class _Chains:
    """Runs one chain at a time. ``pm.sample`` would take longer over a draw than its steps do."""

    def __init__(self, model: Stage2Model, settings: Stage2Settings, most_sweeps: int) -> None:
        self.step = CompoundStep(steps_for(model, settings.target_accept, settings.max_treedepth))
        self.packing = model.target.continuous
        self.draws = settings.draws
        self.tune = settings.tune
        self.most_sweeps = most_sweeps
        self.index_dtype = np.min_scalar_type(-model.target.sizes.max())
        self.fresh = self.step.sampling_state

    @property
    def many_candidates(self) -> bool:
        """Whether the last chain's tuning turned the many-candidate move on."""
        return self.step.methods[-1].tuning.ensemble is not None

    def run(self, start: Point, seed: int, on_draw: Callable[[], None]) -> tuple[dict, dict]:
        """The states and statistics of one chain. Tuning decides the sweeps for each draw."""
        step, point, history = self.step, dict(start), []
        step.sampling_state = self.fresh
        start_chain(step, np.random.default_rng(seed), self.tune, self.draws)
        for _ in range(self.tune):
            point, _ = step.step(point)
            history.append(self.packing.pack(point))
            on_draw()
        step.stop_tuning()
        most = MOST_ENSEMBLE_SWEEPS if self.many_candidates else MOST_SWEEPS
        sweeps = min(_sweeps_needed(np.array(history[self.tune // 2 :])), most, self.most_sweeps)

        states = {
            name: np.empty((self.draws, *x.shape), self.index_dtype if name == INDEX else x.dtype)
            for name, x in point.items()
        }
        rows = []
        for n in range(self.draws):
            flags: dict[str, bool] = {}
            for _ in range(sweeps):
                point, parts = step.step(point)
                stats = {name: value for part in parts for name, value in part.items()}
                flags |= {name: True for name in FLAGS if stats.get(name)}
            for name, value in point.items():
                states[name][n] = value
            rows.append({"diverging": False} | stats | flags)
            on_draw()
        kept = {
            new: [row[old] for row in rows] for old, new in KEPT_STATS.items() if old in rows[0]
        }
        kept["sweeps"] = [sweeps] * self.draws
        kept["ensemble"] = [self.many_candidates] * self.draws
        return states, {name: np.array(values) for name, values in kept.items()}


def _sweeps_needed(history: Array) -> int:
    """How often to run the steps for each draw, so that the slowest common variable mixes.

    Many small groups hold the hyperparameters in place, and one sweep moves them only a little.
    """
    if len(history) < SHORTEST_HISTORY or not history.size:
        return 1
    centred = history - history.mean(axis=0)
    variance = np.maximum((centred**2).sum(axis=0), 1e-300)
    first, fourth = ((centred[lag:] * centred[:-lag]).sum(axis=0) / variance for lag in (1, 4))
    beyond_noise = np.where(fourth > 0.3, fourth, 0) ** 0.25
    slowest = min(max(first.max(), beyond_noise.max(), 0) + 2 / len(history), 0.99)
    return ceil((1 + slowest) / (1 - slowest) / LONGEST_MEMORY)


def run_chains(
    blueprint: Blueprint,
    model: Stage2Model,
    estimate: Point,
    settings: Stage2Settings,
    rng: np.random.Generator,
    progress: Progress,
) -> Trace:
    """The draws of stage 2, from overdispersed starts, and checked against the model's graphs.

    ``estimate`` has any raw common values that are known.
    """
    ensure_room(blueprint)
    chains = settings.chains
    _warn_of_lost_starts(blueprint, settings.starts)
    jobs = [
        (_start(blueprint, model, estimate, given, rng), int(rng.integers(2**63)))
        for given in settings.starts or [{}] * chains
    ]
    progress.phase("Stage 2", chains * (settings.tune + settings.draws))
    results = run_each(
        _Chains(model, settings, MOST_SWEEPS),
        jobs,
        progress,
        cores=min(settings.cores, chains),
        groups=len(blueprint.labels),
        mp_ctx=settings.mp_ctx,
    )
    states, stats = zip(*results, strict=True)
    trace = Trace(_end_to_end(states), _end_to_end(stats), chains)
    ensure_agreement(model, [trace.state(n) for n in spaced(len(trace))])
    return trace


def _end_to_end(chains: Sequence[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([chain[name] for chain in chains]) for name in chains[0]}
