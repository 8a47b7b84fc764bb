"""Run the chains of stage 2."""

import itertools
import multiprocessing
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ProcessPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
from pymc.step_methods.compound import CompoundStep
from threadpoolctl import threadpool_limits

from pymc_twostage.compat import start_chain
from pymc_twostage.display import Progress
from pymc_twostage.graphs.walk import Array
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.stage2.model import Stage2Model, starting_point
from pymc_twostage.stage2.steps import steps_for
from pymc_twostage.stage2.target import INDEX, Point

PILOT_TUNE, PILOT_DRAWS = 210, 250
WORTH_SPAWNING = 1000  # groups from which a new interpreter per chain pays for itself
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


_IN_PROCESS: dict[str, Any] = {}


def _set_up(chains: _Chains | bytes, counts: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    _IN_PROCESS.update(chains=pickle.loads(chains) if isinstance(chains, bytes) else chains)
    _IN_PROCESS.update(counts=counts, blas=threadpool_limits(1))


def _run_in_process(chain: int, start: Point, seed: int) -> tuple[dict, dict]:
    counts = _IN_PROCESS["counts"]

    def count() -> None:
        if counts[-1]:
            raise CancelledError
        counts[chain] += 1

    return _IN_PROCESS["chains"].run(start, seed, count)


def _in_parallel(
    chains: _Chains, jobs: Sequence[tuple[Point, int]], cores: int, context: Any, progress: Progress
) -> list[tuple[dict, dict]]:
    counts = context.RawArray("q", len(jobs) + 1)  # the last entry tells the chains to stop
    parcel = chains if context.get_start_method() == "fork" else cloudpickle.dumps(chains)
    with ProcessPoolExecutor(cores, context, _set_up, (parcel, counts)) as processes:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*fork")
                futures = [processes.submit(_run_in_process, n, *job) for n, job in enumerate(jobs)]
            while (state := wait(futures, 0.25, FIRST_EXCEPTION)).not_done:
                for future in state.done:
                    future.result()
                progress.advance(sum(counts) - progress.done)
            progress.advance(progress.total - progress.done)
            return [future.result() for future in futures]
        finally:
            counts[-1] = 1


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
    if mp_ctx is None and sys.platform == "linux":
        mp_ctx = "fork"
    elif mp_ctx is None and len(blueprint.labels) >= WORTH_SPAWNING:
        mp_ctx = "spawn"
    if cores > 1 and mp_ctx and not multiprocessing.current_process().daemon:
        context = multiprocessing.get_context(mp_ctx) if isinstance(mp_ctx, str) else mp_ctx
        results = _in_parallel(runner, jobs, cores, context, progress)
    else:
        results = [runner.run(*job, lambda: progress.advance(1)) for job in jobs]
    states, stats = (
        {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        for tables in zip(*results, strict=True)
    )
    return Trace(states, stats, chains)
