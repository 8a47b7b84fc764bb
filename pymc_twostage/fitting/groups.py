"""The groups of a result that ``pm.sample`` also returns."""

import warnings

import pymc as pm
import xarray as xr

from pymc_twostage.compat import dataset, group_of, inference_data
from pymc_twostage.fitting.request import Request
from pymc_twostage.graphs.walk import Array
from pymc_twostage.plan import Plan
from pymc_twostage.report import diagnostics
from pymc_twostage.stage2.run import Trace


def result_groups(
    plan: Plan, request: Request, draws: dict[str, Array], ess: dict[str, Array], trace: Trace
) -> dict[str, xr.Dataset]:
    coords = plan._blueprint.coords | request.options.get("coords", {})
    dims = plan._blueprint.dims | request.options.get("dims", {})
    groups = {
        "posterior": dataset(
            {name: draws[name] for name in request.graphs}, coords, dims, draws=True
        ),
        "sample_stats": dataset(
            {k: trace.by_chain(v) for k, v in trace.stats.items()}, {}, {}, draws=True
        ),
    }
    for name, compute in (
        ("log_likelihood", pm.stats.compute_log_likelihood),
        ("log_prior", pm.stats.compute_log_prior),
    ):
        if wanted := request.options.get(name):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Numba will use object mode")
                done = compute(
                    inference_data(groups), var_names=None if wanted is True else wanted,
                    model=plan._model, progressbar=False,
                )  # fmt: skip
            groups[name] = group_of(done, name)  # type: ignore[assignment]
    groups["posterior"] = groups["posterior"][request.names]
    observed = {} if request.placeholders else plan._observed
    constant = {k: v for k, v in plan._constant.items() if k not in request.placeholders}
    for name, arrays in (("observed_data", observed), ("constant_data", constant)):
        if arrays:
            groups[name] = dataset(arrays, coords, dims, draws=False)
    template = groups["posterior"].isel(chain=0, draw=0, drop=True)
    groups[diagnostics.POOL_ESS] = template.copy(data={name: ess[name] for name in request.names})
    return groups
