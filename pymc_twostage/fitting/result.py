"""Run stage 2 on finished pools, and return it as ``pm.sample`` would, with its diagnostics."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np

from pymc_twostage.compat import InferenceData, inference_data
from pymc_twostage.display import Progress
from pymc_twostage.fitting.groups import result_groups
from pymc_twostage.fitting.joint import JointDraws
from pymc_twostage.fitting.request import Request
from pymc_twostage.fitting.summaries import group_table, stage1_sample
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.plan import Plan
from pymc_twostage.pools.pool import Pool
from pymc_twostage.report import diagnostics, problems
from pymc_twostage.stage2.assemble import assemble, pool_ess
from pymc_twostage.stage2.correction import (
    Correction,
    TrueChange,
    anchor_distance,
    corrected,
    expansion_errors,
)
from pymc_twostage.stage2.coverage import assess, without_pools
from pymc_twostage.stage2.model import Stage2Model, stage2_model
from pymc_twostage.stage2.run import run_chains


class Clock(dict[str, float]):
    """Seconds spent, by stage."""

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self[stage] = self.get(stage, 0) + time.perf_counter() - start


def posterior(
    plan: Plan,
    pools: Sequence[Pool],
    request: Request,
    rng: np.random.Generator,
    progress: Progress,
    clock: Clock,
    true_change: TrueChange | None,
    model: Stage2Model | None,
    joint: JointDraws | None,
    **sampling: Any,
) -> tuple[InferenceData, list[str]]:
    """The result and the reasons to distrust it. ``true_change`` is the only way to the data."""
    blueprint, shared = plan._blueprint, dict[str, float]()
    with clock.timing("stage 2"):
        progress.phase("Preparing stage 2", 1)
        model = model or stage2_model(blueprint, plan._rules, pools, deterministics=False)
        target = model.target
        trace = joint.trace if joint else run_chains(blueprint, model, rng, progress, **sampling)
    with clock.timing("result"):
        correction = joint.correction if joint else Correction(pools[0].record.accuracy)
        if blueprint.features and true_change and not joint:
            errors = partial(expansion_errors, target, true_change)
            trace, correction = corrected(target, trace, errors, rng)
        if blueprint.features:
            shared = {key: float(value) for key, value in asdict(correction).items()}
            shared["anchor_distance"] = anchor_distance(target, trace)
        progress.phase("Stage 2: assembling the result", 1)
        names = [var.name for var in blueprint.pooled]
        if joint:
            coverage = without_pools(joint.pools, names, len(trace))
        else:
            coverage = assess(target, pools, names, trace, sampling["cores"])
        graphs = {var.name: var.value for var in blueprint.commons} | request.graphs
        source = (joint.pools, {}) if joint else (pools, target.tables)
        draws = assemble(blueprint, target, *source, trace, graphs, rng)
        ess = {
            name: pool_ess(blueprint, coverage, name, graphs[name], draws[name]) for name in draws
        }
        draws = {name: trace.by_chain(values) for name, values in draws.items()}

        table = group_table(blueprint, pools, coverage)
        free = [name for name in draws if name in plan._free or name in blueprint.joint.variables]
        by_label = dict(zip(blueprint.labels, pools, strict=True))
        thin = problems.pool_problems(by_label, coverage.ess, coverage.share, coverage.pareto_k)
        found = [
            *([] if joint else thin),
            *problems.common_problems({var.name: ess[var.name] for var in blueprint.commons}),
            *problems.chain_problems(
                {name: mixing(draws[name]) for name in free}, trace.stats["diverging"]
            ),
            *problems.shared_problems([var.name for var in blueprint.roles.shared], shared),
        ]
        groups = result_groups(plan, request, draws, ess, trace)
        groups[diagnostics.GROUPS] = table
        groups[diagnostics.STAGE1] = stage1_sample(blueprint, pools)
    progress.advance(1)
    groups["posterior"].attrs.update(
        inference_library="pymc_twostage",
        inference_library_version=version("pymc_twostage"),
        sampling_time=sum(clock.values()),
        tuning_steps=sampling["tune"],
    )
    table.attrs.update(
        problems=json.dumps(found), shared=json.dumps(shared), seconds=json.dumps(clock)
    )
    return inference_data(groups), found
