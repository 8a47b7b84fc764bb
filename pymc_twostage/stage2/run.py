"""Run the chains of stage 2."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.step_methods.compound import CompoundStep

from pymc_twostage.compat import start_chain
from pymc_twostage.display import Progress
from pymc_twostage.graphs.walk import Array
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.stage2.model import Stage2Model, starting_point
from pymc_twostage.stage2.processes import run_each
from pymc_twostage.stage2.steps import steps_for
from pymc_twostage.stage2.target import INDEX, Point

PILOT_TUNE, PILOT_DRAWS = 210, 250
KEPT_STATS = ("pool_accept", "pool_proposals", "conjugate_updates", "diverging", "step_size")


@dataclass(frozen=True)
class Trace:
    """Raw common values, pool indices and statistics, with chains laid end to end."""

    states: dict[str, Array]
    stats: dict[str, Array]
    chains: int

    def __len__(self) -> int:
        return len(next(iter(self.states.values())))

    def state(self, n: int) -> dict[str, Array]:
        return {name: values[n] for name, values in self.states.items()}

    def by_chain(self, values: Array) -> Array:
        return values.reshape(self.chains, len(self) // self.chains, *values.shape[1:])

    def take(self, rows: Array) -> "Trace":
        states, stats = (
            {k: v[rows] for k, v in table.items()} for table in (self.states, self.stats)
        )
        return Trace(states, stats, self.chains)


def pilot(blueprint: Blueprint, model: Stage2Model, rng: np.random.Generator) -> Trace:
    """One short chain, to judge the pools by."""
    step, states = CompoundStep(steps_for(model)), []
    point = starting_point(blueprint, model.target, rng)
    start_chain(step, rng.spawn(1)[0], PILOT_TUNE, PILOT_DRAWS)
    for n in range(-PILOT_TUNE, PILOT_DRAWS):
        if n == 0:
            step.stop_tuning()
        point, _ = step.step(point)
        states += [point] * (n >= 0)
    return Trace({name: np.array([state[name] for state in states]) for name in point}, {}, 1)


class _Chains:
    """Runs one chain at a time through ``pm.sample``, counting its draws where all can see."""

    def __init__(self, model: Stage2Model, draws: int, tune: int) -> None:
        self.model, self.steps, self.draws, self.tune = model, steps_for(model), draws, tune
        self.fresh = [step.sampling_state for step in self.steps]

    def run(self, start: Point, seed: int, on_draw: Callable[[], None]) -> tuple[dict, dict]:
        done = itertools.count(1)
        for step, state in zip(self.steps, self.fresh, strict=True):
            step.sampling_state = state

        def callback(trace: Any, draw: Any) -> None:
            on_draw()
            next(done)

        # All that pm.sample compiles here is the copying of a draw, which Python does as well.
        with warnings.catch_warnings(), pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            warnings.filterwarnings("ignore", "`return_inferencedata=False`")
            try:
                trace = pm.sample(
                    self.draws, tune=self.tune, chains=1, cores=1, step=self.steps,
                    initvals=self.model.target.initvals(start), random_seed=seed, model=self.model,
                    callback=callback, progressbar=False, quiet=True,
                    blas_cores=None, compute_convergence_checks=False, return_inferencedata=False,
                )  # fmt: skip
            except ValueError as error:
                if "Not enough samples" not in str(error):
                    raise
        if next(done) <= self.tune + self.draws:  # pm.sample swallows Ctrl-C
            raise KeyboardInterrupt
        stats = {k: trace.get_sampler_stats(k) for k in KEPT_STATS if k in trace.stat_names}
        if "depth" in trace.stat_names:
            stats["tree_depth"] = trace.get_sampler_stats("depth")  # ArviZ's name
        stats.setdefault("diverging", np.zeros(self.draws, dtype=bool))
        states = {name: trace.get_values(name) for name in start}
        return states | {INDEX: states[INDEX].astype(np.int32)}, stats


def run_chains(
    blueprint: Blueprint,
    model: Stage2Model,
    rng: np.random.Generator,
    progress: Progress,
    *,
    draws: int,
    tune: int,
    chains: int,
    cores: int,
    mp_ctx: Any = None,
) -> Trace:
    """``pm.sample`` on the stage 2 model, from overdispersed starts.

    Each chain is a call of its own. Given several, ``pm.sample`` passes every draw between
    processes, which takes longer than making it.
    """
    jobs = [
        (starting_point(blueprint, model.target, rng), int(rng.integers(2**63)))
        for _ in range(chains)
    ]
    progress.phase("Stage 2", chains * (tune + draws))
    runner, cores = _Chains(model, draws, tune), min(cores, chains)
    groups = len(blueprint.labels)
    results = run_each(runner, jobs, progress, cores=cores, groups=groups, mp_ctx=mp_ctx)
    states, stats = (
        {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        for tables in zip(*results, strict=True)
    )
    return Trace(states, stats, chains)
