"""Run the chains of stage 2."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from pymc_twostage.compat import start_chain
from pymc_twostage.display import Progress
from pymc_twostage.graphs.walk import Array
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.stage2.model import Stage2Model, starting_point
from pymc_twostage.stage2.steps import steps_for

PILOT_TUNE, PILOT_DRAWS = 210, 250
KEPT_STATS = (
    "pool_accept",
    "pool_proposals",
    "conjugate_updates",
    "diverging",
    "step_size",
    "tree_depth",
)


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
    step, states = pm.CompoundStep(steps_for(model)), []
    point = starting_point(blueprint, model.target, rng)
    start_chain(step, rng.spawn(1)[0], PILOT_TUNE, PILOT_DRAWS)
    for n in range(-PILOT_TUNE, PILOT_DRAWS):
        if n == 0:
            step.stop_tuning()
        point, _ = step.step(point)
        states += [point] * (n >= 0)
    return Trace({name: np.array([state[name] for state in states]) for name in point}, {}, 1)


class _Interrupted(Exception):
    """pm.sample swallows a KeyboardInterrupt, and would go on to the next chain."""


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
    **options: Any,
) -> Trace:
    """``pm.sample`` on the stage 2 model, from overdispersed starts."""
    starts = [starting_point(blueprint, model.target, rng) for _ in range(chains)]
    counts = [0] * chains

    def count(trace: Any, draw: Any) -> None:
        if min(cores, chains) == 1 and draw.chain and counts[draw.chain - 1] < tune + draws:
            raise _Interrupted
        counts[draw.chain] += 1
        progress.advance(1)

    progress.phase("Stage 2", chains * (tune + draws))
    steps = steps_for(model)
    try:
        # All that pm.sample compiles here is the copying of a draw, which Python does as well.
        with warnings.catch_warnings(), pytensor.config.change_flags(mode="FAST_COMPILE"):
            warnings.filterwarnings("ignore", "`return_inferencedata=False`|.*use of fork")
            trace = pm.sample(
                draws, tune=tune, chains=chains, cores=cores, step=steps, initvals=starts,
                random_seed=rng, model=model, callback=count, progressbar=False, quiet=True,
                compute_convergence_checks=False, return_inferencedata=False, **options,
            )  # fmt: skip
    except _Interrupted:
        raise KeyboardInterrupt from None
    except ValueError:
        if not 0 < sum(counts) < chains * (tune + draws):
            raise
    if sum(counts) < chains * (tune + draws):
        raise KeyboardInterrupt
    stats = {name: trace.get_sampler_stats(name) for name in KEPT_STATS if name in trace.stat_names}
    stats.setdefault("diverging", np.zeros(chains * draws, dtype=bool))
    return Trace({name: trace.get_values(name) for name in starts[0]}, stats, chains)
