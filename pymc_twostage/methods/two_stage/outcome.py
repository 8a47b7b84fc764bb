"""From the draws of stage 2 to a result, with the error of its pools."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import numpy as np

from pymc_twostage.graphs.walk import Array
from pymc_twostage.methods.two_stage import problems
from pymc_twostage.methods.two_stage.drawn import pool_ess, stage2_values
from pymc_twostage.methods.two_stage.pools.pool import Pool
from pymc_twostage.methods.two_stage.stage2.correction import Correction, anchor_distance
from pymc_twostage.methods.two_stage.stage2.coverage import Coverage, assess, without_pools
from pymc_twostage.methods.two_stage.stage2.sampling import Trace
from pymc_twostage.methods.two_stage.stage2.target import Target
from pymc_twostage.methods.two_stage.summaries import group_table, stage1_sample
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.report import diagnostics
from pymc_twostage.report.problems import chain_problems, depth_problems
from pymc_twostage.results.assemble import assemble
from pymc_twostage.results.groups import result_groups
from pymc_twostage.results.request import Request
from pymc_twostage.results.result import Result
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.runtime.display import Progress
from pymc_twostage.samplers.settings import Stage2Settings

LP_OF_POOLS = "The log density of stage 2. It is not the model's own, as it reads no rows."
LP_OF_STAND_INS = "The model's log density up to a constant, with stand-ins for its likelihood."


@dataclass(frozen=True)
class Outcome:
    """The draws of stage 2. Their indices point into ``pools``, or into ``drawn`` if it is set."""

    target: Target
    pools: Sequence[Pool]
    trace: Trace
    correction: Correction
    drawn: Sequence[Pool] | None = None  # the groups' values, where NUTS ran on the stand-ins


def result_of(
    blueprint: Blueprint,
    outcome: Outcome,
    settings: Stage2Settings,
    *,
    request: Request,
    rng: np.random.Generator,
    progress: Progress,
) -> Result:
    """Compute the user's variables, estimate their pool error, and list what is in doubt."""
    progress.phase("Stage 2: assembling the result", 1)
    with progress.timing("result"):
        target = outcome.target
        pools = outcome.pools
        trace = outcome.trace
        names = [var.name for var in blueprint.pooled]
        graphs = {var.name: var.value for var in blueprint.commons} | request.graphs
        if outcome.drawn:
            coverage = without_pools(outcome.drawn, names, len(trace))
        else:
            coverage = assess(target, pools, trace, names=names, cores=settings.cores)
        tables = {} if outcome.drawn else target.tables
        values = stage2_values(blueprint, target, trace, outcome.drawn or pools, tables)
        flat = assemble(blueprint.predicted, values, graphs, len(trace), rng)
        ess = {name: pool_ess(blueprint, coverage, name, graphs[name], flat[name]) for name in flat}
        draws = {name: trace.by_chain(values) for name, values in flat.items()}
        found = _problems(blueprint, outcome, coverage, draws, ess, settings.cores)

        stats = {name: trace.by_chain(values) for name, values in trace.stats.items()}
        groups = result_groups(blueprint, request, draws, ess, stats)
        groups["sample_stats"]["lp"].attrs["description"] = (
            LP_OF_STAND_INS if outcome.drawn else LP_OF_POOLS
        )
        table = group_table(blueprint, pools, coverage)
        if outcome.drawn:  # the ESS of these "pools" is that of the posterior's own draws
            table = table.drop_vars(["acceptance", "pareto_k", "ess"]).rename(pool_ess="ess")
        groups[diagnostics.GROUPS] = table
        groups[diagnostics.STAGE1] = stage1_sample(blueprint, pools)
    progress.advance(1)
    return Result(groups, found, _shared_figures(blueprint, outcome))


def _shared_figures(blueprint: Blueprint, outcome: Outcome) -> dict[str, float]:
    if not (blueprint.shared or outcome.drawn):
        return {}
    figures = {name: float(value) for name, value in asdict(outcome.correction).items()}
    distance = anchor_distance(outcome.target, outcome.trace) if blueprint.shared else 0.0
    return figures | {"anchor_distance": distance}


def _problems(
    blueprint: Blueprint,
    outcome: Outcome,
    coverage: Coverage,
    draws: Mapping[str, Array],
    ess: Mapping[str, Array],
    cores: int,
) -> list[str]:
    """Of the pools, of their error in the common variables, of the chains, of the expansion."""
    found = []
    if not outcome.drawn:
        by_label = dict(zip(blueprint.labels, outcome.pools, strict=True))
        found += problems.pool_problems(by_label, coverage.ess, coverage.share, coverage.pareto_k)
    found += problems.common_problems({var.name: ess[var.name] for var in blueprint.commons})
    free = {*blueprint.snapshot.free, *blueprint.joint.variables}
    figures = {name: mixing(values, cores) for name, values in draws.items() if name in free}
    found += chain_problems(figures, outcome.trace.stats["diverging"])
    found += depth_problems(outcome.trace.stats)
    shared = [var.name for var in blueprint.roles.shared]
    return found + problems.approximation_problems(shared, _shared_figures(blueprint, outcome))
