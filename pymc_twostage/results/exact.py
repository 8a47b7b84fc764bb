"""The result of a method without pools, whose only error is that of its chains."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_twostage.graphs.walk import Array, Var, substitute
from pymc_twostage.numerics.mixing import mixing
from pymc_twostage.report import diagnostics, problems
from pymc_twostage.report.diagnostics import users_name
from pymc_twostage.results.assemble import Sliceable, assemble
from pymc_twostage.results.groups import result_groups
from pymc_twostage.results.request import Request
from pymc_twostage.results.result import Result
from pymc_twostage.results.summaries import exact_group_table
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.joint import Joint
from pymc_twostage.rewrite.reading import Reading
from pymc_twostage.runtime.display import Progress


@dataclass(frozen=True)
class Draws:
    """What a sampler made, as ``[draw, ...]`` with its chains end to end.

    ``values`` has each variable of the blueprint, by name and on its own scale. One that is not an
    array is read only if the result needs it. It must be drawn exactly given the others, unless
    the values ``are_in_files``. If the sampler worked on another reading of the model, they are the
    variables of that ``reading``.
    """

    values: Mapping[str, Sliceable]
    stats: dict[str, Array]  # at least "lp" and "diverging"
    chains: int
    reading: Reading | None = None
    tune: int | None = None  # if the method has revised the default
    are_in_files: bool = False  # if so, large variables are checked as the result holds them


def exact_result(
    blueprint: Reading,
    draws: Draws,
    *,
    request: Request,
    rng: np.random.Generator,
    progress: Progress,
    cores: int,
) -> Result:
    """Compute the user's variables, and check the chains as any run of NUTS is checked."""
    progress.phase("Assembling the result", 1)
    with progress.timing("result"):
        reading, count = draws.reading or blueprint, len(draws.stats["diverging"])
        joint = reading.joint
        flat = assemble(
            reading.predicted,
            {var.value: draws.values[name] for name, var in joint.variables.items()},
            _restated(request.graphs, blueprint, joint),
            count,
            rng,
        )
        sampled = {
            k: values for k, values in draws.values.items() if isinstance(values, np.ndarray)
        }
        by_chain = {
            name: values.reshape(draws.chains, count // draws.chains, *values.shape[1:])
            for name, values in (sampled | flat).items()
        }
        filed = [name for name in draws.values if draws.are_in_files and name not in sampled]
        held = [users_name(_users_name(joint, name), flat) for name in filed]
        checked = [*sampled, *(name for name in held if name in flat)]
        figures = {name: mixing(by_chain[name], cores) for name in checked}
        named = {_users_name(joint, name): own for name, own in figures.items()}
        found = problems.chain_problems(named, draws.stats["diverging"], exact=True)
        found += problems.depth_problems(draws.stats, exact=True)

        unlimited = {name: np.full(values.shape[1:], np.inf) for name, values in flat.items()}
        stats = {name: values.reshape(draws.chains, -1) for name, values in draws.stats.items()}
        groups = result_groups(blueprint, request, by_chain, unlimited, stats)
        if isinstance(blueprint, Blueprint):
            groups[diagnostics.GROUPS] = exact_group_table(blueprint, by_chain, figures, cores)
    progress.advance(1)
    return Result(groups, found, tune=draws.tune)


def _users_name(joint: Joint, name: str) -> str:
    """A variable that the rewrite has made goes by the name of the one that it replaces."""
    is_ours = name in joint.variables and name not in joint.outputs
    return (joint.variables[name].origin or name) if is_ours else name


def _restated(graphs: Mapping[str, Var], blueprint: Reading, joint: Joint) -> dict[str, Var]:
    """The requested graphs over the variables of ``joint``.

    Each is one of the model's outputs, or is built on them, as Bambi's intercept is.
    """
    if joint is blueprint.joint:
        return dict(graphs)
    ours = blueprint.joint
    outputs = {graph: joint.outputs[k] for k, graph in ours.outputs.items() if k in joint.outputs}
    outputs |= {var: ours.env.constant(var) for var in ours.env.data}
    return {
        name: joint.outputs[name] if name in joint.outputs else substitute([graph], outputs)[0]
        for name, graph in graphs.items()
    }
