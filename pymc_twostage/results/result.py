"""What a method returns, and the InferenceData that is made of it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import version

import xarray as xr

from pymc_twostage.compat import InferenceData, inference_data
from pymc_twostage.graphs.walk import Var
from pymc_twostage.report import diagnostics
from pymc_twostage.report.diagnostics import Attempt
from pymc_twostage.rewrite.blueprint import Blueprint
from pymc_twostage.rewrite.reading import Reading


@dataclass(frozen=True)
class Result:
    """What a method made: the groups of the InferenceData, and how far to trust them."""

    groups: dict[str, xr.Dataset]
    problems: list[str]  # the reasons to distrust it
    shared: dict[str, float] = field(default_factory=dict)  # the check of an approximation
    method: str = ""  # these two are the route's, unless the method knows better
    reason: str = ""
    abandoned: tuple[Attempt, ...] = ()
    tune: int | None = None  # if the method has revised the default


def as_inference_data(
    blueprint: Reading, result: Result, tune: int, seconds: Mapping[str, float]
) -> InferenceData:
    """The result with its record in the attributes, as text that survives netCDF."""
    groups, joint = dict(result.groups), blueprint.joint
    groups["posterior"] = groups["posterior"].assign_attrs(
        inference_library="pymc_twostage",
        inference_library_version=version("pymc_twostage"),
        sampling_time=sum(seconds.values()),
        tuning_steps=tune if result.tune is None else result.tune,
    )
    by_group = [name for name, graph in joint.outputs.items() if _is_by_group(blueprint, graph)]
    holder = diagnostics.GROUPS if diagnostics.GROUPS in groups else "posterior"
    groups[holder] = groups[holder].assign_attrs(
        method=result.method or "pools",
        reason=result.reason,
        abandoned=json.dumps(result.abandoned),
        problems=json.dumps(result.problems),
        shared=json.dumps(result.shared),
        seconds=json.dumps(seconds),
        by_group=json.dumps(by_group),
    )
    return inference_data(groups)


def _is_by_group(blueprint: Reading, graph: Var) -> bool:
    """Whether an output belongs to groups. An intercept may be computed from them, and does not."""
    if not isinstance(blueprint, Blueprint):
        return False
    own = graph.ndim > 0 or bool(blueprint.group_of)
    return own and blueprint.is_pooled(graph)
